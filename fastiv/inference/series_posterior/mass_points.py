"""Ties in a regressor: a discrete support, mass points, and heaps such as rounding makes."""

from dataclasses import replace

import numpy as np

from fastiv_ext import kernels

from ..._types import Floats, Later
from ...bases.axis import Axis
from ...bases.design import Design
from ...bases.differences import MassPoint
from ...bases.families import BSpline
from ...quasi_bayes import specification as spec
from ...rows.column_statistics import start_distinct_values
from ...rows.heaps import start_heaps
from ...rows.quantiles import NEAR_CELLS
from ...rows.sample import Sample


def start_support(sample: Sample, name: str) -> Later[Floats | None]:
    """Schedule the search for a discrete number's values. A category or a continuous one has none.

    It counts as discrete if it has few values, each shared by several clusters or rows.
    """
    if name in sample.layout.levels:
        return lambda: None
    if (few := sample.few_values(name)) is not None:
        return lambda: few
    most = min(spec.MOST_DISCRETE_VALUES, sample.sampling_units // spec.UNITS_PER_DISCRETE_VALUE)
    return start_distinct_values(sample, name, max(most, 1))


def with_ties(axis: Axis, support: Floats | None, levels: Floats, knots: Floats | None) -> Axis:
    """Mark a regressor's axis as discrete, or else with any mass points.

    `knots` are the regressor's quantiles at `levels`.
    """
    if support is not None or knots is None:
        return replace(axis, support=support)
    levels, knots = np.r_[0, levels, 1], np.r_[axis.low, knots, axis.high]
    values, first, count = np.unique(knots, return_index=True, return_counts=True)
    below, above = levels[first], levels[first + count - 1]
    points = []
    for k in np.flatnonzero(above - below >= spec.LEAST_MASS):
        is_at_end = values[k] in (axis.low, axis.high)
        reach = spec.SHARE_BESIDE_MASS / (1 if is_at_end else 2)
        start = knots[levels <= max(below[k] - reach, 0)][-1]
        end = knots[levels >= min(above[k] + reach, 1)][0]
        tolerance = (axis.high - axis.low) / NEAR_CELLS  # the quantiles' own
        points.append(MassPoint(float(values[k]), tolerance, float(start), float(end)))
    return replace(axis, mass_points=tuple(points)) if points else axis


def start_heap_design(sample: Sample, names: list[str]) -> Later[Design | None]:
    """Schedule the search for these variables' heaps, and return their indicators, if any.

    A variable with few values has none, since its curve is nearly free at each.
    """
    least = max(spec.LEAST_HEAP_ROWS, spec.LEAST_HEAP_SHARE * sample.nobs)
    searches = {
        name: start_heaps(sample, name, least_rows=least, prominence=spec.HEAP_PROMINENCE)
        for name in names
        if sample.few_values(name) is None
    }

    def design() -> Design | None:
        found = ((name, search()) for name, search in searches.items())
        designs = [_indicators(sample, name, heaps) for name, heaps in found if len(heaps)]
        return sum(designs[1:], designs[0]) if designs else None

    return design


def _indicators(sample: Sample, name: str, heaps: Floats) -> Design:
    """Return the indicators of these intervals, which are every other cell of a step function."""
    low, high = sample.range(name)
    margin = (high - low) / 100
    breaks = np.concatenate([[low - margin], heaps.ravel(), [high + margin]])
    table, segments = kernels.bspline_table(breaks, 0), len(breaks) - 1
    axis = Axis(name, BSpline(0), low, high, breaks, segments, table, 1, 1)
    return Design.of((axis,)).subset(slice(1, None, 2))
