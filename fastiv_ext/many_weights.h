/* Sums over a few rows of many products times many sets of weights: a small matrix product. */
#ifndef FASTIV_MANY_WEIGHTS_H
#define FASTIV_MANY_WEIGHTS_H

#include "patch.h"

enum { CHUNK = 128, PANEL_SETS = 12 }; /* so a panel of weights stays in the first-level cache */

/* Copy some rows of the weights into panels, each of which has twelve sets for all those rows. */
static void pack_weights(
    const double *weights, ptrdiff_t sets, const int *rows, ptrdiff_t count, double *panels
) {
    for (ptrdiff_t r = 0; r < count; r++) {
        const double *row = weights + rows[r] * sets;
        double *own = panels + r * PANEL_SETS;
        for (ptrdiff_t j = 0; j < sets; j += PANEL_SETS, own += count * PANEL_SETS)
            for (int v = 0; v < PANEL_SETS && j + v < sets; v += 4)
                v_store(own + v, v_load(row + j + v));
    }
}

UNROLLED void weighted_of_size(
    const double *products, ptrdiff_t count, const double *panel, double *const *sums,
    ptrdiff_t first, const int vectors
) {
    v4 totals[4][3];
    for (int i = 0; i < 4; i++) totals[i][0] = totals[i][1] = totals[i][2] = v_all(0);
    for (ptrdiff_t r = 0; r < count; r++) {
        v4 row[3];
        for (int v = 0; v < vectors; v++) row[v] = v_load(panel + r * PANEL_SETS + 4 * v);
        for (int i = 0; i < 4; i++) {
            const v4 entry = v_all(products[i * CHUNK + r]);
            for (int v = 0; v < vectors; v++) totals[i][v] = v_fma(entry, row[v], totals[i][v]);
        }
    }
    for (int i = 0; i < 4; i++)
        for (int v = 0; v < vectors; v++) {
            double *own = sums[i] + first + 4 * v;
            v_store(own, v_add(v_load(own), totals[i][v]));
        }
}

/* Add products[i] @ weights to sums[i], for a multiple of four products of CHUNK numbers each. */
static void add_weighted(
    const double *products, ptrdiff_t product_count, ptrdiff_t count, const double *panels,
    ptrdiff_t sets, double *const *sums
) {
#define CALL(n) weighted_of_size(products + i * CHUNK, count, panels + j * count, sums + i, j, n)
    for (ptrdiff_t j = 0, left = sets; left > 0; j += PANEL_SETS, left -= PANEL_SETS) {
        for (ptrdiff_t i = 0; i < product_count; i += 4) {
            if (left > 8) CALL(3); else if (left > 4) CALL(2); else CALL(1);
        }
    }
#undef CALL
}

#endif
