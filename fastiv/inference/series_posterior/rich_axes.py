"""Splines so rich that the prior, and not their size, decides how smooth a fit is."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._types import Floats
from ...bases.axis import Axis
from ...bases.design import Column
from ...bases.design import Term as DesignTerm
from ...bases.families import BSpline, Indicator
from ...bases.placing import place, spline_on
from ...bases.sieve import regressor_families
from ...quasi_bayes import specification as spec
from ...rows.quantiles import rough_quantiles
from ...rows.sample import Sample

CUBIC, QUADRATIC = 3, 2


def tail_levels(nobs: int) -> Floats:
    """Return the quantiles of the extra knots in the lower tail that have enough rows beyond."""
    levels = np.array(spec.TAIL_KNOTS)
    return levels[levels * nobs >= spec.ROWS_BEYOND_KNOT]


def regressor_levels(nobs: int, regressors: int, *, is_fine: bool = False) -> Floats:
    """Return the quantiles at which one of a model's regressors has its knots.

    If the spline `is_fine`, their number goes on growing with the rows.
    """
    most = spec.CENTRAL_KNOTS
    if is_fine:
        wanted = round(spec.EXOGENOUS_KNOT_FACTOR * nobs**0.25)
        most = max(most, min(wanted, spec.MOST_EXOGENOUS_KNOTS))
    count = int(np.clip(nobs // (spec.ROWS_PER_KNOT * regressors), 1, most))
    central = (np.arange(count) + 0.5) / count
    tails = tail_levels(nobs)
    tails = tails[tails < central[0] / 2]
    return np.concatenate([tails, central, 1 - tails[::-1]])


def regression_levels(nobs: int) -> Floats:
    """Return the quantiles of the knots in a simple regression.

    It resolves finer detail than any instrument, so it has more knots, crowded toward the ends.
    """
    wanted = round(spec.REGRESSION_KNOT_FACTOR * nobs**0.25)
    count = max(min(nobs // spec.ROWS_PER_KNOT, wanted, spec.MOST_REGRESSION_KNOTS), 1)
    levels = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
    return levels[np.minimum(levels, 1 - levels) >= min(3 / nobs, 0.4)]


def instrument_levels(sampling_units: int, instruments: int) -> Floats:
    """Return the quantiles of each excluded instrument's knots: even ones, and two short ends."""
    wanted = round(sampling_units**spec.INSTRUMENT_SEGMENT_POWER / math.sqrt(max(instruments, 1)))
    count = int(np.clip(wanted, 2, spec.MOST_INSTRUMENT_SEGMENTS))
    return np.concatenate([[0.25], np.arange(1, count), [count - 0.25]]) / count


def find_knots(sample: Sample, levels: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return each continuous variable's quantiles at its `levels`, in one pass."""
    continuous = {name: at for name, at in levels.items() if sample.few_values(name) is None}
    return rough_quantiles(sample, continuous)


def regressor_axis(sample: Sample, name: str, degree: int, knots: Floats | None) -> Axis:
    """Place a spline, or indicators. A variable without `knots` has one at each value."""
    if isinstance(regressor_families(sample, None, names=[name])[name], Indicator):
        return place(sample, name, Indicator())
    at = sample.few_values(name) if knots is None else _with_gaps_bridged(knots)
    assert at is not None
    return spline_on(sample, name, degree, at)


def instrument_axis(sample: Sample, name: str, degree: int, knots: Floats | None) -> Axis:
    """Place a spline, or indicators for a discrete variable, which has no `knots`."""
    if knots is None:
        return place(sample, name, Indicator())
    return spline_on(sample, name, degree, knots)


def polynomial_axis(sample: Sample, name: str, degree: int) -> Axis:
    """Place one polynomial piece, of a lower degree if the variable has too few values."""
    values = sample.few_values(name)
    highest = degree if values is None else min(degree, len(values) - 1)
    return spline_on(sample, name, highest, np.empty(0))


def coarsened(sample: Sample, axis: Axis, segments: int) -> Axis:
    """Return the spline on a subset of the axis' knots, picked alike from both ends."""
    if not isinstance(axis.family, BSpline) or axis.segments <= segments:
        return axis
    lower = np.round(np.arange(segments // 2 + 1) * axis.segments / segments).astype(int)
    kept = np.union1d(lower, axis.segments - lower)
    coarse = spline_on(sample, axis.name, axis.family.degree, axis.edges[kept])
    return replace(coarse, support=axis.support, mass_points=axis.mass_points)


def instrument_terms(axes: list[Axis], regressors: tuple[str, ...]) -> list[DesignTerm]:
    """Return a design's term for each instrument. The first holds the constant.

    Any other binary excluded instrument is a plain column: the kernels sum many of those at once.
    """

    def term(axis: Axis) -> DesignTerm:
        if axis.size == 2 and axis.name not in regressors:
            return Column(axis.name, axis.low, 1 / (axis.high - axis.low))
        return (axis,)

    first, *others = axes
    return [(first,), *map(term, others)]


def _with_gaps_bridged(knots: Floats) -> Floats:
    """Add knots across any gap in the data, so that the confidence band can widen there."""
    first, last = knots[[len(knots) // 10, -1 - len(knots) // 10]]
    central = np.unique(knots[(knots >= first) & (knots <= last)])
    bridges = []
    for start, end in pairwise(central.tolist()):
        wanted = math.ceil(spec.GAP_PIECES_PER_RANGE * (end - start) / (last - first))
        pieces = min(wanted, spec.MOST_GAP_PIECES)
        bridges += [start + k * ((end - start) / pieces) for k in range(1, pieces)]
    return np.append(knots, bridges)
