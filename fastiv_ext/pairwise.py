"""Kernel sums over all pairs of points, a tile at a time.

Points are arrays (variable, point), already divided by their bandwidths. The kernel is the product
over variables of a polynomial in u², times exp(−u²/2) if `gaussian` and otherwise cut off at
|u| = 1, where u is source minus target. A row of `powers` gives the exponents of a monomial in u.
`terms` holds the polynomial's four coefficients, from the constant up.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ._jit import jit

Floats = NDArray[np.float64]
HEIGHT, WIDTH = 64, 512  # of a tile: targets × sources
_TAYLOR = tuple((-0.5 / 64) ** k / math.factorial(k) for k in range(7, -1, -1))


@jit
def _squared_distances(row: Floats, target: Floats, sources: Floats, j0: int) -> None:
    """Fill `row` with squared distances from `target`, summing three variables for each store."""
    whole = len(target) // 3 * 3
    for k in range(0, whole, 3):
        x, y, z = sources[k, j0:], sources[k + 1, j0:], sources[k + 2, j0:]
        p, q, r = target[k], target[k + 1], target[k + 2]
        for j in range(len(row)):
            own = (x[j] - p) ** 2 + (y[j] - q) ** 2 + (z[j] - r) ** 2
            row[j] = row[j] + own if k else own
    for k in range(whole, len(target)):
        x, p = sources[k, j0:], target[k]
        for j in range(len(row)):
            row[j] = row[j] + (x[j] - p) ** 2 if k else (x[j] - p) ** 2


@jit
def _gaussians(squares: Floats) -> None:
    """Compute exp(−square / 2) in place, as the 64th power of a Taylor polynomial.

    Unlike a library call, that vectorises. The error is below 1e-13 of the peak. Short loops keep
    more rows in flight.
    """
    for j in range(len(squares)):
        value = 0.0
        for coefficient in _TAYLOR:
            value = value * squares[j] + coefficient
        squares[j] = value if squares[j] < 81.0 else 0.0
    for j in range(len(squares)):
        value = squares[j]
        for _ in range(6):
            value *= value
        squares[j] = value


@jit
def _fill(
    tile: Floats, targets: Floats, sources: Floats, i0: int, j0: int, terms: Floats, gaussian: bool
) -> None:
    """Fill `tile` with the kernel between the targets from `i0` on and the sources from `j0`."""
    width = tile.shape[1]
    a, b, c, d = terms[0], terms[1], terms[2], terms[3]
    for i in range(len(tile)):
        row = tile[i]
        if gaussian:
            _squared_distances(row, targets[:, i0 + i], sources, j0)
            _gaussians(row)
        else:
            row[:] = 1.0
        edge = 81.0 if gaussian else 1.0
        for k in range(len(targets) if b else 0):
            source, at = sources[k, j0:], targets[k, i0 + i]
            for j in range(width):
                square = (source[j] - at) ** 2
                row[j] *= a + square * (b + square * (c + square * d)) if square < edge else 0.0


@jit
def _times_monomial(
    tile: Floats, targets: Floats, sources: Floats, i0: int, j0: int, power: NDArray[np.intp]
) -> Floats:
    """Return the tile times the monomial in u with these exponents."""
    result = tile.copy() if power.any() else tile
    for k in range(len(power)):
        source = sources[k, j0 : j0 + tile.shape[1]]
        for _ in range(power[k]):
            for i in range(len(tile)):
                row, at = result[i], targets[k, i0 + i]
                for j in range(len(row)):
                    row[j] *= source[j] - at
    return result


@jit
def sums_at(
    targets: Floats,
    sources: Floats,
    values: Floats,
    powers: NDArray[np.intp],
    terms: Floats,
    gaussian: bool,
) -> Floats:
    """Return Σ over sources of kernel × monomial × values, with axes (monomial, target, column)."""
    m, n = targets.shape[1], sources.shape[1]
    sums, space = np.zeros((len(powers), m, values.shape[1])), np.empty(HEIGHT * WIDTH)
    for i0 in range(0, m, HEIGHT):
        for j0 in range(0, n, WIDTH):
            height, width = min(HEIGHT, m - i0), min(WIDTH, n - j0)
            tile = space[: height * width].reshape(height, width)
            _fill(tile, targets, sources, i0, j0, terms, gaussian)
            for p in range(len(powers)):
                weights = _times_monomial(tile, targets, sources, i0, j0, powers[p])
                sums[p, i0 : i0 + height] += np.dot(weights, values[j0 : j0 + width])
    return sums


@jit
def _both_ways(
    weights: Floats, values: Floats, sums: Floats, i0: int, j0: int, sign: float
) -> None:
    """Add a tile's pairs to the sums of both their points, reading the tile once for both.

    This suits few columns. `values` and `sums` are arrays (column, point).
    """
    height, width = weights.shape
    for c in range(len(values)):
        theirs, back = values[c, j0 : j0 + width], sums[c, j0 : j0 + width]
        for i in range(0, height, 2):  # two rows to a store; an odd one out is paired with nothing
            k, paired = min(i + 1, height - 1), 1.0 * (i + 1 < height)
            upper, lower, first, second = weights[i], weights[k], 0.0, 0.0
            above, below = sign * values[c, i0 + i], sign * paired * values[c, i0 + k]
            for j in range(width):
                first += upper[j] * theirs[j]
                second += lower[j] * theirs[j]
                back[j] += upper[j] * above + lower[j] * below
            sums[c, i0 + i] += first
            sums[c, i0 + k] += paired * second


@jit
def sums_over_others(
    points: Floats,
    values: Floats,
    powers: NDArray[np.intp],
    terms: Floats,
    gaussian: bool,
    share: int,
    shares: int,
) -> Floats:
    """Return one of `shares` additive parts of the leave-one-out kernel sums at each point.

    Each pair is visited once and added in both directions.
    """
    n, columns = values.shape
    few, space = columns <= 3, np.empty(HEIGHT * WIDTH)
    across = np.ascontiguousarray(values[: n * few].T)
    narrow, wide = np.zeros((len(powers), columns, n * few)), np.zeros((len(powers), n, columns))
    stripe = 4 if few else HEIGHT  # four rows stay in the first-level cache
    for i0 in range(share * stripe, n, shares * stripe):
        for j0 in range(i0, n, WIDTH):
            height, width = min(stripe, n - i0), min(WIDTH, n - j0)
            tile = space[: height * width].reshape(height, width)
            _fill(tile, points, points, i0, j0, terms, gaussian)
            for i in range(height if i0 == j0 else 0):
                tile[i, : i + 1] = 0.0
            for p in range(len(powers)):
                weights = _times_monomial(tile, points, points, i0, j0, powers[p])
                sign = -1.0 if powers[p].sum() % 2 else 1.0
                if few:
                    _both_ways(weights, across, narrow[p], i0, j0, sign)
                else:
                    wide[p, i0 : i0 + height] += np.dot(weights, values[j0 : j0 + width])
                    wide[p, j0 : j0 + width] += sign * np.dot(weights.T, values[i0 : i0 + height])
    if few:
        for p in range(len(powers)):
            wide[p] = narrow[p].T
    return wide
