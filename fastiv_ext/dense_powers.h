/* A tile of dense rows, times one another and times the powers of a position in a cell. */
#ifndef FASTIV_DENSE_POWERS_H
#define FASTIV_DENSE_POWERS_H

#include "patch.h"

typedef struct {
    const double *values, *weights; /* the weights are by row, or NULL */
    ptrdiff_t count, stride; /* the stride is a multiple of four */
} Tile;

UNROLLED void powers_of_size(
    const Tile t, const double *values, const int *cell, const double *position, double *sums,
    const int order, const int vectors
) {
    for (ptrdiff_t r = 0; r < t.count; r++) {
        double *own = sums + cell[r] * order * t.stride;
        v4 row[3], power = v_all(t.weights ? t.weights[r] : 1);
        const v4 at = v_all(position[r]);
        for (int v = 0; v < vectors; v++) row[v] = v_load(values + r * t.stride + 4 * v);
        for (int k = 0; k < order; k++) {
            for (int v = 0; v < vectors; v++) v_accumulate(own + 4 * v, power, row[v]);
            power = v_mul(power, at);
            own += t.stride;
        }
    }
}

/* Add weight * position^k * row to sums[cell][k], for k below an `order` of 4 or 5. */
static void add_dense_powers(
    const Tile *t, const int *cell, const double *position, double *sums, int order
) {
#define CALL(o, n) powers_of_size(*t, t->values + j, cell, position, sums + j, o, n)
#define SIZES(o) if (left > 8) CALL(o, 3); else if (left > 4) CALL(o, 2); else CALL(o, 1);
    for (ptrdiff_t j = 0, left = t->stride; left > 0; j += 12, left -= 12) {
        if (order == 4) { SIZES(4) } else { SIZES(5) }
    }
#undef SIZES
#undef CALL
}

UNROLLED void gram_of_size(
    const Tile t, const double *left, const double *right, double *gram, const int vectors
) {
    v4 sums[4][3];
    for (int i = 0; i < 4; i++) sums[i][0] = sums[i][1] = sums[i][2] = v_all(0);
    for (ptrdiff_t r = 0; r < t.count; r++) {
        v4 row[3];
        for (int v = 0; v < vectors; v++) row[v] = v_load(right + r * t.stride + 4 * v);
        if (t.weights)
            for (int v = 0; v < vectors; v++) row[v] = v_mul(row[v], v_all(t.weights[r]));
        for (int i = 0; i < 4; i++) {
            const v4 entry = v_all(left[r * t.stride + i]);
            for (int v = 0; v < vectors; v++) sums[i][v] = v_fma(entry, row[v], sums[i][v]);
        }
    }
    for (int i = 0; i < 4; i++) {
        double *own = gram + i * t.stride;
        for (int v = 0; v < vectors; v++) v_accumulate(own + 4 * v, v_all(1), sums[i][v]);
    }
}

/* Add weight * row * row' to a square matrix, from its diagonal on. */
static void add_dense_gram(const Tile *t, double *gram) {
#define CALL(n) gram_of_size(*t, t->values + i, t->values + j, gram + i * t->stride + j, n)
    for (ptrdiff_t i = 0; i < t->stride; i += 4) {
        for (ptrdiff_t j = i, left = t->stride - i; left > 0; j += 12, left -= 12) {
            if (left > 8) CALL(3); else if (left > 4) CALL(2); else CALL(1);
        }
    }
#undef CALL
}

#endif
