/* Four doubles at a time: one AVX2 register, two of SSE2 or NEON, or plain C elsewhere. */
#ifndef FASTIV_SIMD_H
#define FASTIV_SIMD_H

#include <stddef.h>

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
/* Store the i-th lanes of four vectors as the row at p + i * stride. */
static inline void v_store_lanes(double *p, ptrdiff_t stride, v4 a, v4 b, v4 c, v4 d) {
    const v4 even_ab = _mm256_unpacklo_pd(a, b), odd_ab = _mm256_unpackhi_pd(a, b);
    const v4 even_cd = _mm256_unpacklo_pd(c, d), odd_cd = _mm256_unpackhi_pd(c, d);
    v_store(p, _mm256_permute2f128_pd(even_ab, even_cd, 0x20));
    v_store(p + stride, _mm256_permute2f128_pd(odd_ab, odd_cd, 0x20));
    v_store(p + 2 * stride, _mm256_permute2f128_pd(even_ab, even_cd, 0x31));
    v_store(p + 3 * stride, _mm256_permute2f128_pd(odd_ab, odd_cd, 0x31));
}
#elif defined(__SSE2__) || defined(_M_X64) || defined(__aarch64__)
#if defined(__aarch64__)
#include <arm_neon.h>
typedef float64x2_t v2;
#define h_load vld1q_f64
#define h_store vst1q_f64
#define h_add vaddq_f64
#define h_mul vmulq_f64
#define h_min vminq_f64
#define h_max vmaxq_f64
#define h_all vdupq_n_f64
#define h_make(a, b) vcombine_f64(vdup_n_f64(a), vdup_n_f64(b))
#define h_fma(a, b, c) vfmaq_f64(c, a, b)
#define h_sums vpaddq_f64
#else
#include <emmintrin.h>
typedef __m128d v2;
#define h_load _mm_loadu_pd
#define h_store _mm_storeu_pd
#define h_add _mm_add_pd
#define h_mul _mm_mul_pd
#define h_min _mm_min_pd
#define h_max _mm_max_pd
#define h_all _mm_set1_pd
#define h_make _mm_setr_pd
#define h_fma(a, b, c) h_add(h_mul(a, b), c)
#define h_sums(a, b) h_add(_mm_unpacklo_pd(a, b), _mm_unpackhi_pd(a, b))
#endif
typedef struct { v2 low, high; } v4;
#define HALVES(low, high) v4 r = {low, high}; return r
#define BOTH(f) HALVES(f(a.low, b.low), f(a.high, b.high))
static inline v4 v_make(double a, double b, double c, double d) { HALVES(h_make(a, b), h_make(c, d)); }
static inline v4 v_load(const double *p) { HALVES(h_load(p), h_load(p + 2)); }
static inline void v_store(double *p, v4 a) { h_store(p, a.low); h_store(p + 2, a.high); }
static inline v4 v_add(v4 a, v4 b) { BOTH(h_add); }
static inline v4 v_mul(v4 a, v4 b) { BOTH(h_mul); }
static inline v4 v_min(v4 a, v4 b) { BOTH(h_min); }
static inline v4 v_max(v4 a, v4 b) { BOTH(h_max); }
static inline v4 v_fma(v4 a, v4 b, v4 c) { HALVES(h_fma(a.low, b.low, c.low), h_fma(a.high, b.high, c.high)); }
static inline v4 v_all(double a) { HALVES(h_all(a), h_all(a)); }
static inline v4 v_sums(v4 a, v4 b, v4 c, v4 d) {
    HALVES(h_sums(h_add(a.low, a.high), h_add(b.low, b.high)),
           h_sums(h_add(c.low, c.high), h_add(d.low, d.high)));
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

#if !(defined(__AVX2__) && defined(__FMA__))
static inline void v_store_lanes(double *p, ptrdiff_t stride, v4 a, v4 b, v4 c, v4 d) {
    double lanes[4][4];
    v_store(lanes[0], a), v_store(lanes[1], b), v_store(lanes[2], c), v_store(lanes[3], d);
    for (int i = 0; i < 4; i++)
        v_store(p + i * stride, v_make(lanes[0][i], lanes[1][i], lanes[2][i], lanes[3][i]));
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
