/* Four doubles at a time: AVX2 registers where the build enables them, plain C elsewhere. */
#ifndef FASTIV_SIMD_H
#define FASTIV_SIMD_H

#if defined(__AVX2__) && defined(__FMA__)
#include <immintrin.h>
typedef __m256d v4;
#define v_make _mm256_setr_pd
#define v_load _mm256_loadu_pd
#define v_store _mm256_storeu_pd
#define v_add _mm256_add_pd
#define v_mul _mm256_mul_pd
#define v_fma _mm256_fmadd_pd
#define v_min _mm256_min_pd
#define v_max _mm256_max_pd
#define v_all _mm256_set1_pd
/* The sums of four vectors' lanes, as one vector. */
static inline v4 v_sums(v4 a, v4 b, v4 c, v4 d) {
    const v4 ab = _mm256_add_pd(_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b));
    const v4 cd = _mm256_add_pd(_mm256_unpacklo_pd(c, d), _mm256_unpackhi_pd(c, d));
    return _mm256_add_pd(_mm256_blend_pd(ab, cd, 12), _mm256_permute2f128_pd(ab, cd, 0x21));
}
#else
typedef struct { double lane[4]; } v4;
#define LANES(value) v4 r; for (int i = 0; i < 4; i++) r.lane[i] = (value); return r
static inline v4 v_make(double a, double b, double c, double d) { v4 r = {{a, b, c, d}}; return r; }
static inline v4 v_load(const double *p) { LANES(p[i]); }
static inline void v_store(double *p, v4 a) { for (int i = 0; i < 4; i++) p[i] = a.lane[i]; }
static inline v4 v_add(v4 a, v4 b) { LANES(a.lane[i] + b.lane[i]); }
static inline v4 v_mul(v4 a, v4 b) { LANES(a.lane[i] * b.lane[i]); }
static inline v4 v_fma(v4 a, v4 b, v4 c) { LANES(a.lane[i] * b.lane[i] + c.lane[i]); }
static inline v4 v_min(v4 a, v4 b) { LANES(a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i]); }
static inline v4 v_max(v4 a, v4 b) { LANES(a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i]); }
static inline v4 v_all(double a) { LANES(a); }
#define TOTAL(a) ((a.lane[0] + a.lane[1]) + (a.lane[2] + a.lane[3]))
static inline v4 v_sums(v4 a, v4 b, v4 c, v4 d) {
    return v_make(TOTAL(a), TOTAL(b), TOTAL(c), TOTAL(d));
}
#endif

#if defined(__GNUC__)
#define prefetch __builtin_prefetch
#else
#define prefetch(address) ((void)0)
#endif

/* p[0..3] += a * b */
static inline void v_accumulate(double *p, v4 a, v4 b) { v_store(p, v_fma(a, b, v_load(p))); }

static inline double v_sum(v4 a) {
    double lane[4];
    v_store(lane, a);
    return (lane[0] + lane[2]) + (lane[1] + lane[3]);
}

static inline int cpu_has_avx2(void) {
#if defined(__x86_64__) && defined(__GNUC__)
    __builtin_cpu_init();
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

#endif
