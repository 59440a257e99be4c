/* A small matrix product whose sums stay in registers: stores are what limit the other loops. */
#ifndef FASTIV_PATCH_H
#define FASTIV_PATCH_H

#include <stddef.h>
#include "simd.h"

#if defined(__GNUC__)
#define UNROLLED static inline __attribute__((always_inline))
#else
#define UNROLLED static inline
#endif

typedef struct {
    const int *rows; /* the rows to sum over */
    ptrdiff_t count, left_stride, right_stride, pitch;
    const double *weights; /* by row, or NULL */
} Group;

UNROLLED void patch_of_size(
    const Group *g, const double *left, const double *right, double *first, double *second,
    const int height, const int vectors
) {
    v4 sums[6][2];
    for (int i = 0; i < height; i++) sums[i][0] = sums[i][1] = v_all(0);
    for (ptrdiff_t k = 0; k < g->count; k++) {
        const ptrdiff_t r = g->rows[k];
        const double *a = left + r * g->left_stride, *b = right + r * g->right_stride;
        v4 near = v_load(b), far = vectors > 1 ? v_load(b + 4) : near;
        if (g->weights) {
            near = v_mul(near, v_all(g->weights[r]));
            far = v_mul(far, v_all(g->weights[r]));
        }
        for (int i = 0; i < height; i++) {
            sums[i][0] = v_fma(v_all(a[i]), near, sums[i][0]);
            if (vectors > 1) sums[i][1] = v_fma(v_all(a[i]), far, sums[i][1]);
        }
    }
    for (int i = 0; i < height; i++) {
        v_store(first + i * g->pitch, v_add(v_load(first + i * g->pitch), sums[i][0]));
        if (vectors > 1)
            v_store(second + i * g->pitch, v_add(v_load(second + i * g->pitch), sums[i][1]));
    }
}

/* Add `height` (1 to 6) entries of the left rows times four of the right rows to `first`, and
   times the next four to `second` unless that is NULL. */
static void add_patch(
    const Group *g, const double *left, const double *right, double *first, double *second,
    int height
) {
#define CASE(h) case h: \
    if (second) patch_of_size(g, left, right, first, second, h, 2); \
    else patch_of_size(g, left, right, first, second, h, 1); \
    break;
    switch (height) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) }
#undef CASE
}

UNROLLED void dots_of_size(
    const double *values, ptrdiff_t stride, ptrdiff_t width, const double *coefficients,
    double *out, ptrdiff_t pitch, const int vectors
) {
    v4 sums[4][3];
    for (int r = 0; r < 4; r++)
        for (int v = 0; v < vectors; v++) sums[r][v] = v_load(out + r * pitch + 4 * v);
    for (ptrdiff_t i = 0; i < width; i++) {
        v4 row[3];
        for (int v = 0; v < vectors; v++) row[v] = v_load(coefficients + i * pitch + 4 * v);
        for (int r = 0; r < 4; r++) {
            const v4 entry = v_all(values[r * stride + i]);
            for (int v = 0; v < vectors; v++) sums[r][v] = v_fma(entry, row[v], sums[r][v]);
        }
    }
    for (int r = 0; r < 4; r++)
        for (int v = 0; v < vectors; v++) v_store(out + r * pitch + 4 * v, sums[r][v]);
}

/* Add `count` dense rows, a multiple of four, times a matrix with `pitch` columns to `out`. */
static void add_dense_dots(
    const double *values, ptrdiff_t count, ptrdiff_t stride, ptrdiff_t width,
    const double *coefficients, double *out, ptrdiff_t pitch
) {
#define CALL(n) dots_of_size( \
    values + r * stride, stride, width, coefficients + j, out + r * pitch + j, pitch, n)
    for (ptrdiff_t j = 0, left = pitch; left > 0; j += 12, left -= 12) {
        for (ptrdiff_t r = 0; r < count; r += 4) {
            if (left > 8) CALL(3); else if (left > 4) CALL(2); else CALL(1);
        }
    }
#undef CALL
}

#endif
