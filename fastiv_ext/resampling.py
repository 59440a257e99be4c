"""The pairs bootstrap's loops: draw counts, and sum rows under many sets of counts."""

import numpy as np
from numpy.typing import NDArray

from ._jit import jit

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
TILE = 1 << 15  # products that are held at a time
MOST_ROWS = 512  # in a tile
SKEW = 8  # spare numbers in each row of a tile, or the rows would compete for one set of the cache


@jit
def draw_counts(keys: NDArray[np.uint64], totals: Indices, counts: NDArray[np.uint8]) -> None:
    """Fill `counts` (draw, unit) with how often each unit is among `totals[d]` uniform picks.

    Draw d has its own SplitMix64 stream, which starts at `keys[d]`. An output gives four picks if
    the units are a power of two up to 2¹⁶, and otherwise one.
    """
    units = counts.shape[1]
    size, mask = np.uint64(units), np.uint64(units - 1)
    for d in range(len(keys)):
        state, row = keys[d], counts[d]
        row[:] = 0
        quartets = totals[d] // 4 if units <= 1 << 16 and not size & mask else 0
        for output in range(totals[d] - 3 * quartets):
            state += np.uint64(0x9E3779B97F4A7C15)
            bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            bits ^= bits >> np.uint64(31)
            if output < quartets:
                for quarter in range(4):
                    row[(bits >> np.uint64(16 * quarter)) & mask] += 1
            else:
                row[((bits >> np.uint64(20)) * size) >> np.uint64(44)] += 1


@jit
def _add_products(
    sums: Floats, first_draw: int, factors: Floats, products: Floats, places: Indices, rows: int
) -> None:
    """Add Σ factor × product to `sums` for four draws.

    Three products are taken at a time, so that the twelve sums stay in registers.
    """
    for p in range(0, len(places), 3):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = 0.0
        for r in range(rows):
            a, b, c = products[p, r], products[p + 1, r], products[p + 2, r]
            k = factors[0, r]
            a0, b0, c0 = a0 + k * a, b0 + k * b, c0 + k * c
            k = factors[1, r]
            a1, b1, c1 = a1 + k * a, b1 + k * b, c1 + k * c
            k = factors[2, r]
            a2, b2, c2 = a2 + k * a, b2 + k * b, c2 + k * c
            k = factors[3, r]
            a3, b3, c3 = a3 + k * a, b3 + k * b, c3 + k * c
        for j, found in enumerate(((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3))):
            if p + j < len(places):
                for d in range(4):
                    sums[first_draw + d, places[p + j]] += found[d]


@jit
def _times_squared_residuals(factors: Floats, values: Floats, slopes: Floats, rows: int) -> None:
    """Multiply four draws' factors by their squared residuals, in place.

    The residuals are `slopes` (draw × column) times `values`, taken five columns at a time. The
    last four rows of `factors` are scratch space.
    """
    for d in range(4):
        own, residuals = factors[d], factors[4 + d]
        for j in range(0, slopes.shape[1], 5):
            a, b, c, e, f = slopes[d, j : j + 5]
            is_first, is_last = j == 0, j + 5 == slopes.shape[1]
            for r in range(rows):
                total = a * values[j, r] + b * values[j + 1, r] + c * values[j + 2, r]
                total += e * values[j + 3, r] + f * values[j + 4, r]
                if not is_first:
                    total += residuals[r]
                if is_last:
                    own[r] *= total * total
                else:
                    residuals[r] = total


@jit
def counted_sums(
    counts: NDArray[np.uint8],
    runs: Indices,
    values: Floats,
    pairs: Indices,
    places: Indices,
    size: int,
    columns: Indices,
    coefficients: Floats,
) -> Floats:
    """Return each draw's Σ count × product, for every product at its place (draws × `size`).

    `values` is an array (variable, row), and a product is that of one of its `pairs`. The rows from
    `runs[k]` to `runs[k + 1]` share `places[k]`.

    If there are `columns`, each count is multiplied by the square of the draw's own residual: the
    last variables times the draw's `coefficients` in `columns[k]`.
    """
    draws, width = len(counts), columns.shape[1]
    most = max(min(TILE // len(pairs) // 16 * 16, MOST_ROWS), 64)
    sums = np.zeros((draws + 3, size))
    products, factors = np.zeros((len(pairs) + 2, most + SKEW)), np.empty((8, most + SKEW))
    padded = (width + 4) // 5 * 5
    terms, slopes = np.zeros((padded, most + SKEW)), np.zeros((4, padded))
    for k in range(len(runs) - 1):
        for first in range(runs[k], runs[k + 1], most):
            rows = min(most, runs[k + 1] - first)
            for p in range(len(pairs)):
                left, right = values[pairs[p, 0], first:], values[pairs[p, 1], first:]
                for r in range(rows):
                    products[p, r] = left[r] * right[r]
            for j in range(width):
                terms[j, :rows] = values[len(values) - width + j, first : first + rows]
            for first_draw in range(0, draws, 4):
                for d in range(4):
                    draw = min(first_draw + d, draws - 1)
                    own = counts[draw, first:]
                    for r in range(rows):
                        factors[d, r] = own[r]
                    for j in range(width):
                        slopes[d, j] = coefficients[draw, columns[k, j]]
                if width:
                    _times_squared_residuals(factors, terms, slopes, rows)
                _add_products(sums, first_draw, factors, products, places[k], rows)
    return sums[:draws]
