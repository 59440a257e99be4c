"""The pairs bootstrap's loops: draw counts, and sum rows under many sets of counts."""

import numpy as np
from numpy.typing import NDArray

from ._jit import jit

TILE = 256


@jit
def draw_counts(
    keys: NDArray[np.uint64], totals: NDArray[np.int64], units: int
) -> NDArray[np.uint8]:
    """How often each unit is among `totals[d]` uniform picks, as an array (draw, unit).

    Draw d has its own SplitMix64 stream, which starts at `keys[d]`. An output gives four picks if
    `units` is a power of two up to 2¹⁶, and otherwise one.
    """
    counts = np.zeros((len(keys), units), dtype=np.uint8)
    size, mask = np.uint64(units), np.uint64(units - 1)
    for d in range(len(keys)):
        state, row = keys[d], counts[d]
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
    return counts


@jit
def _tile(counts: NDArray[np.uint8], first: int, last: int) -> NDArray[np.float64]:
    tile = np.empty((len(counts), last - first))
    for d in range(len(counts)):
        source, target = counts[d, first:last], tile[d]
        for r in range(last - first):
            target[r] = source[r]
    return tile


@jit
def counted_sums(
    counts: NDArray[np.uint8],
    runs: NDArray[np.intp],
    places: NDArray[np.intp],
    products: NDArray[np.float64],
    size: int,
) -> NDArray[np.float64]:
    """For each draw, Σ count × the row's products, added at their places.

    Rows `runs[k]` to `runs[k + 1]` share `places[k]`, so a run is one matrix product.
    """
    sums = np.zeros((size, len(counts)))
    for k in range(len(runs) - 1):
        for first in range(runs[k], runs[k + 1], TILE):
            last = min(first + TILE, runs[k + 1])
            part = np.dot(products[first:last].T, _tile(counts, first, last).T)
            for j in range(len(part)):
                sums[places[k, j]] += part[j]
    return sums.T


@jit
def counted_scores(
    counts: NDArray[np.uint8],
    runs: NDArray[np.intp],
    columns: NDArray[np.intp],
    values: NDArray[np.float64],
    coefficients: NDArray[np.float64],
    places: NDArray[np.intp],
    products: NDArray[np.float64],
    size: int,
) -> NDArray[np.float64]:
    """Like `counted_sums`, with each count times the square of the draw's own residual.

    A row's residual is its `values`, in the run's `columns`, times the draw's `coefficients`.
    """
    sums = np.zeros((size, len(counts)))
    local = np.empty((len(counts), columns.shape[1]))
    for k in range(len(runs) - 1):
        for j in range(columns.shape[1]):
            local[:, j] = coefficients[:, columns[k, j]]
        for first in range(runs[k], runs[k + 1], TILE):
            last = min(first + TILE, runs[k + 1])
            tile = np.dot(local, values[first:last].T)
            for d in range(len(counts)):
                source, target = counts[d, first:last], tile[d]
                for r in range(last - first):
                    target[r] *= target[r] * source[r]
            part = np.dot(products[first:last].T, tile.T)
            for j in range(len(part)):
                sums[places[k, j]] += part[j]
    return sums.T
