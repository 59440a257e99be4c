"""The derivatives of a formula's terms in a column, by differences. A term can be any code."""

from collections.abc import Callable, Mapping

import numpy as np

from ..._types import Floats

STEP = 6e-6  # about the cube root of the precision, which is best for a central difference
# One-sided differences that are further apart than this share of their sum lie across a jump.
DISAGREEMENT = 0.1


def tangents(
    terms: Callable[[Floats], Mapping[str, Floats]],
    values: Floats,
    *,
    row_by_row: bool = True,
    limits: tuple[float, float] = (-np.inf, np.inf),
    deviation: float | None = None,
) -> dict[str, Floats]:
    """Differentiate functions of one column at its `values`.

    A jump counts for nothing. Unless the functions work `row_by_row`, all the rows take the same
    step. No step crosses the `limits`, such as a spline's.
    `deviation` is the column's standard deviation, if these values do not show it.
    """
    values = np.asarray(values, dtype=float)
    step = STEP * _scale(values, row_by_row, deviation)
    below, above = around(values, step, limits)
    at, lower, upper = terms(values), terms(below), terms(above)
    with np.errstate(all="ignore"):
        return {
            name: _slope(
                np.subtract(at[name], lower[name], dtype=float) / (values - below),
                np.subtract(upper[name], at[name], dtype=float) / (above - values),
            )
            for name in at
        }


def around(
    values: Floats, step: Floats | float, limits: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return the values a step below and above, but not across a limit."""
    low = np.where(values >= limits[0], limits[0], -np.inf)
    high = np.where(values <= limits[1], limits[1], np.inf)
    return np.maximum(values - step, low), np.minimum(values + step, high)


def _scale(values: Floats, row_by_row: bool, deviation: float | None) -> Floats | float:
    """Return the distance over which a function of the column is likely to bend.

    It is the column's standard deviation, or less near the zero of a positive one, where a
    logarithm bends fast.
    """
    known = values[np.isfinite(values)]
    if not len(known):
        return 1.0
    size = float(np.abs(known).max())
    if deviation is None:
        deviation = max(float(known.std()), 1e-8 * size) if np.ptp(known) else size or 1.0
    if not row_by_row or known.min() < 0:
        return deviation
    return np.where(values > 1e-12 * deviation, np.minimum(values, deviation), deviation)


def _slope(backward: Floats, forward: Floats) -> Floats:
    """Return the mean of the one-sided differences, or the smaller if they disagree.

    Where one of them is undefined, it is the other.
    """
    backward = np.where(np.isfinite(backward), backward, forward)
    forward = np.where(np.isfinite(forward), forward, backward)
    sizes = np.abs(backward), np.abs(forward)
    smaller = np.sign(forward) * np.minimum(*sizes) * (backward * forward > 0)
    disagree = np.abs(forward - backward) > DISAGREEMENT * (sizes[0] + sizes[1])
    return np.where(disagree, smaller, (backward + forward) / 2)
