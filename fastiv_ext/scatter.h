/* Small products of two rows, added to the sums of the row's own cell. Each cell's sums are
   aligned and apart from the others', so no load waits for a store that it half overlaps. */
#ifndef FASTIV_SCATTER_H
#define FASTIV_SCATTER_H

#include "patch.h"

typedef struct {
    const int *places; /* by row: where its cell's sums start */
    ptrdiff_t count, left_stride, right_stride;
    const double *weights; /* by row, or NULL */
} Scatter;

UNROLLED void scatter_of_size(
    const Scatter s, const double *left, const double *right, double *sums,
    const int height, const int vectors
) {
    for (ptrdiff_t r = 0; r < s.count; r++) {
        double *own = sums + s.places[r];
        v4 b[3];
        for (int v = 0; v < vectors; v++) b[v] = v_load(right + r * s.right_stride + 4 * v);
        if (s.weights)
            for (int v = 0; v < vectors; v++) b[v] = v_mul(b[v], v_all(s.weights[r]));
        for (int i = 0; i < height; i++) {
            const v4 a = v_all(left[r * s.left_stride + i]);
            for (int v = 0; v < vectors; v++) v_accumulate(own + i * s.right_stride + 4 * v, a, b[v]);
        }
    }
}

/* Add `height` (1 to 5) entries of the left rows times `vectors` (1 to 3) of the right rows. */
static void scatter_patch(
    const Scatter *s, const double *left, const double *right, double *sums, int height, int vectors
) {
#define CASE(h) case h: \
    if (vectors == 1) scatter_of_size(*s, left, right, sums, h, 1); \
    else if (vectors == 2) scatter_of_size(*s, left, right, sums, h, 2); \
    else scatter_of_size(*s, left, right, sums, h, 3); \
    break;
    switch (height) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) }
#undef CASE
}

#endif
