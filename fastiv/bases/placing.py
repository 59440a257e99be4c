"""Place a family of functions on a variable of the sample."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._checks import MAX_COLUMNS
from .._errors import FastIVError
from .._types import Floats
from ..rows.column_statistics import distinct_values
from ..rows.quantiles import Finder, exact_quantiles
from ..rows.sample import Sample
from .axis import Axis, constant_table
from .families import BSpline, Cosine, Family, Indicator, Legendre
from .transforms import learn_transform


def place(sample: Sample, name: str, family: Family) -> Axis:
    """Return a family's functions on one variable. A spline without segments gets one."""
    if isinstance(family, Indicator):
        return _indicators(sample, name)
    if name in sample.layout.levels:
        raise FastIVError(f"{name!r} is categorical, so its basis must be Indicator().")
    if isinstance(family, BSpline):
        return nested_axes(sample, {name: family}, {name: [1]})[name][0]
    low, high = sample.range(name)
    table = _global_table(family)
    return Axis(name, family, low, high, np.array([low, high]), len(table), table, family.size, 0)


def nested_axes(
    sample: Sample,
    families: Mapping[str, Family],
    segments: Mapping[str, list[int]],
    find_knots: Finder = exact_quantiles,
) -> dict[str, list[Axis]]:
    """Return, for each variable, an axis for each of its numbers of segments.

    A family that has a size of its own keeps it. All the quantiles are found at once.
    """
    counts, levels = {}, {}
    for name, family in families.items():
        if isinstance(family, BSpline) and name not in sample.layout.levels:
            wanted = [min(count, MAX_COLUMNS) for count in segments[name]]
            counts[name] = [family.segments] if family.segments else wanted
            if family.knots == "quantile":
                levels[name] = np.concatenate([np.arange(1, c) / c for c in counts[name]])
    knots = find_knots(sample, levels) if levels else {}
    axes = {}
    for name, family in families.items():
        if isinstance(family, BSpline) and name in counts:
            own = _nested_splines(sample, name, family, counts[name], knots.get(name))
        else:
            own = [place(sample, name, family)]
        axes[name] = own * (len(segments[name]) // len(own))
    return axes


def _nested_splines(
    sample: Sample, name: str, family: BSpline, counts: list[int], quantiles: Floats | None
) -> list[Axis]:
    """Return a spline for each count of segments.

    `quantiles` are the inner knots for each count in turn, if the family asks for those.
    """
    low, high = sample.range(name)
    transform = learn_transform(sample, name, family.transform) if family.transform else None
    if quantiles is not None:
        interiors = np.split(quantiles, np.cumsum([count - 1 for count in counts])[:-1])
    else:
        interiors = [np.array(() if family.knots == "uniform" else family.knots)] * len(counts)
    axes = []
    for count, interior in zip(counts, interiors, strict=True):
        breaks = np.concatenate([[low], interior[(interior > low) & (interior < high)], [high]])
        breaks = np.unique(transform(breaks, 0) if transform else breaks)
        segments = count if family.knots == "uniform" else len(breaks) - 1
        if (breaks[-1] - breaks[0]) / segments < 64 * np.spacing(np.abs(breaks).max()):
            raise FastIVError(f"{name!r} varies only in its last digits; subtract its mean.")
        shape = np.arange(segments + 1.0) if family.knots == "uniform" else breaks
        table = kernels.bspline_table(shape, family.degree)
        sized = replace(family, segments=count)
        axes.append(
            Axis(name, sized, low, high, breaks, segments, table, family.degree + 1, 1, transform)
        )
    return axes


def spline_on(sample: Sample, name: str, degree: int, knots: Floats) -> Axis:
    """Return a spline on these knots.

    Knots that nearly coincide with another or with an end are merged.
    """
    low, high = sample.range(name)
    rounding = 64 * np.spacing(max(abs(low), abs(high)))
    inside = np.unique(knots[(knots > low + rounding) & (knots < high - rounding)])
    inside = inside[np.diff(inside, prepend=-np.inf) > rounding]
    return place(sample, name, BSpline(degree, knots=[low, *inside, high]))


def spline_between(name: str, degree: int, breaks: Floats) -> Axis:
    """Return a spline on these increasing breakpoints, for a variable that no sample holds."""
    family, table = BSpline(degree, knots=breaks.tolist()), kernels.bspline_table(breaks, degree)
    return Axis(name, family, breaks[0], breaks[-1], breaks, len(breaks) - 1, table, degree + 1, 1)


def line_axis(axis: Axis) -> Axis:
    """Return a basis for the lines in an axis' variable, or for a category's levels."""
    if axis.is_category or (axis.size == 2 and isinstance(axis.family, Indicator)):
        return axis
    breaks = np.array([axis.low, axis.high])
    table = kernels.bspline_table(np.arange(2.0), 1)
    return Axis(axis.name, BSpline(1, 1), axis.low, axis.high, breaks, 1, table, 2, 1)


def _indicators(sample: Sample, name: str) -> Axis:
    values = distinct_values(sample, name, MAX_COLUMNS)
    if values is None:
        raise FastIVError(
            f"{name!r} has over {MAX_COLUMNS:,} distinct values, too many to treat as discrete."
        )
    return replace(indicator_axis(name, values), is_category=name in sample.layout.levels)


def indicator_axis(name: str, values: Floats) -> Axis:
    """Return a dummy for each of these increasing values."""
    steps = np.diff(values)
    margin = steps[0] / 2 if len(steps) else 0.5
    is_uneven = len(set(steps)) > 1  # even cells need only their two outer breaks
    between = values[:-1] + steps / 2 if is_uneven else np.empty(0)
    breaks = np.concatenate([[values[0] - margin], between, [values[-1] + margin]])
    low, high = values[0], values[-1]
    return Axis(
        name, Indicator(), low, high, breaks, len(values), constant_table(), 1, 1, None, values
    )


@lru_cache(maxsize=32)
def _global_table(family: Legendre | Cosine) -> Floats:
    """Return a global basis' Taylor expansions, on cells short enough for full precision."""
    size = family.size
    if isinstance(family, Legendre):
        cells, order = 1 if size <= 8 else size, size
    else:
        cells, order = 8 * size, 12
    centres = (np.arange(cells) + 0.5) / cells
    table = np.zeros((cells, order, -(-size // 4) * 4))
    legendre: Any = np.polynomial.legendre
    for k in range(order):
        if isinstance(family, Legendre):
            slopes = legendre.legder(np.diag(np.sqrt(2 * np.arange(size) + 1)), k, scl=2)
            derivative = legendre.legval(2 * centres - 1, slopes).T
        else:
            frequency = np.pi * np.arange(size)
            derivative = frequency**k * np.cos(np.outer(centres, frequency) + k * np.pi / 2)
        table[:, k, :size] = derivative / math.factorial(k) / float(cells) ** k
    return table
