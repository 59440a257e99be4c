"""Bases so rich that a prior, and not their size, decides how smooth the fit is.

Each side has a term for every variable, and then a coarser tensor product for each pair. The terms
overlap, which a prior does not mind.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from .._checks import choice
from .._errors import FastIVError
from .._types import Floats
from ..rows.quantiles import rough_quantiles
from ..rows.sample import Sample
from .axis import Axis
from .design import Column, Design, Term
from .families import BSpline, Indicator
from .linear_terms import linear_terms
from .placing import place, spline_on
from .sieve import Sieve, centred_outcome, check_rows, regressor_families

TAIL_LEVELS = np.array([0.002, 0.008])  # of extra knots at each end, if five rows lie beyond
MOST_INTERACTING = 6  # variables on a side
INTERACTION_BUDGET = 450  # functions for all the pairs of a side together
MOST_KINKS = 64
MOST_FUNCTIONS = 1500  # of g: the posterior's cost is cubic in them


def rich_sieve(sample: Sample, combine: str | None = None, plain: Sequence[str] = ()) -> Sieve:
    """Cubic splines for the regressors and quadratic ones for the instruments, on quantiles.

    The regressors in `plain` get one polynomial piece, and interact only coarsely.
    """
    layout = sample.layout
    interact = _interacts(sample, choice("combine", combine, None, "tensor", "additive"))
    curved = [name for name in layout.regressors if name not in plain]
    levels = {name: _regressor_levels(sample) for name in curved}
    levels |= {name: _instrument_levels(sample) for name in layout.excluded}
    knots = rough_quantiles(
        sample, {name: at for name, at in levels.items() if sample.few_values(name) is None}
    )
    axes = {name: _regressor_axis(sample, name, knots.get(name)) for name in curved}
    axes |= {name: _polynomial_axis(sample, name, 3) for name in plain}
    axes |= {name: _instrument_axis(sample, name, knots.get(name)) for name in layout.excluded}

    right: list[Term] = [(axes[name],) for name in layout.regressors]
    left = [_instrument_term(sample, axes[name]) for name in layout.instruments]
    if interact and max(len(right), len(left)) > 1:
        segments = _interaction_segments(sample)
        coarse = {name: _coarsened(sample, axis, segments) for name, axis in axes.items()}
        coarse |= {name: _polynomial_axis(sample, name, 2) for name in plain}
        right += combinations([coarse[name] for name in layout.regressors], 2)
        if plain:  # each further instrument function leans the fit toward least squares
            coarse |= {name: _coarsened(sample, axes[name], 1) for name in layout.excluded}
        left += _instrument_pairs(sample, [coarse[name] for name in layout.instruments])

    controls = linear_terms(sample, layout.controls)
    sieve = Sieve(Design.of(*right), Design.of(*left), controls, centred_outcome(sample))
    if sieve.regressors.size > MOST_FUNCTIONS:
        raise FastIVError(
            f"g would have {sieve.regressors.size:,} functions, and the limit is "
            f"{MOST_FUNCTIONS:,}. Use combine='additive', or make some regressors controls."
        )
    check_rows(
        sample,
        max(sieve.all_instruments.size, sieve.all_regressors.size),
        "Use fewer variables, or linear_iv.",
    )
    return sieve


def kinked_sieve(sample: Sample) -> Sieve:
    """Additive, with the instruments of `rich_sieve`. g is linear between knots so close that a
    step or a kink anywhere has nearly the moments of one at a knot."""
    layout, tails = sample.layout, TAIL_LEVELS[TAIL_LEVELS * sample.nobs >= 5]
    count = int(np.clip(2 * sample.nobs ** (1 / 3) / len(layout.regressors), 2, MOST_KINKS))
    kinks = np.concatenate([tails, np.arange(1, count) / count, 1 - tails])
    levels: dict[str, Floats] = dict.fromkeys(layout.regressors, kinks)
    levels |= {name: _instrument_levels(sample) for name in layout.excluded}
    continuous = {name: at for name, at in levels.items() if sample.few_values(name) is None}
    knots = rough_quantiles(sample, continuous)
    axes = {name: _instrument_axis(sample, name, knots.get(name)) for name in layout.excluded}
    for name in layout.regressors:
        is_continuous = name in knots and name not in layout.levels
        axes[name] = (
            spline_on(sample, name, 1, knots[name])
            if is_continuous
            else place(sample, name, Indicator())
        )
    right = Design.of(*((axes[name],) for name in layout.regressors))
    left = Design.of(*(_instrument_term(sample, axes[name]) for name in layout.instruments))
    sieve = Sieve(right, left, linear_terms(sample, layout.controls), centred_outcome(sample))
    check_rows(
        sample, max(sieve.all_instruments.size, sieve.all_regressors.size), "Use fewer variables."
    )
    return sieve


def with_lines(sample: Sample, sieve: Sieve, names: Sequence[str]) -> Sieve:
    """With more regressors, which enter linearly or as dummies, and which no prior shrinks."""
    axes = [
        place(sample, name, Indicator())
        if name in sample.layout.levels
        else _polynomial_axis(sample, name, 1)
        for name in names
    ]
    return replace(sieve, regressors=sieve.regressors + Design.of(*((axis,) for axis in axes)))


def _polynomial_axis(sample: Sample, name: str, degree: int) -> Axis:
    values = sample.few_values(name)
    highest = degree if values is None else min(degree, len(values) - 1)
    return spline_on(sample, name, highest, np.empty(0))


def _interacts(sample: Sample, combine: str | None) -> bool:
    count = len(sample.layout.regressors)
    if combine == "tensor" and count > MOST_INTERACTING:
        raise FastIVError(
            f"At most {MOST_INTERACTING} regressors can interact, not {count}. Use "
            "combine='additive', or make some of them controls."
        )
    return combine != "additive" and count <= MOST_INTERACTING


def _regressor_levels(sample: Sample) -> Floats:
    """Twenty central knots, or fewer in a small sample. A simple regression can see finer detail
    than any instrument, so it has more, and they crowd toward the ends."""
    layout, nobs = sample.layout, sample.nobs
    if not layout.endogenous and len(layout.regressors) == 1:
        count = max(min(nobs // 10, round(6 * nobs**0.25), 100), 1)
        levels = np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2
        return levels[np.minimum(levels, 1 - levels) >= min(3 / nobs, 0.4)]
    count = min(20, max(nobs // (10 * len(layout.regressors)), 1))
    central = (np.arange(count) + 0.5) / count
    tails = TAIL_LEVELS[(TAIL_LEVELS * nobs >= 5) & (central[0] / 2 > TAIL_LEVELS)]
    return np.concatenate([tails, central, 1 - tails[::-1]])


def _instrument_levels(sample: Sample) -> Floats:
    """m^0.3 segments for m rows or clusters, shared among the instruments, and two short ends."""
    instruments = len(sample.layout.excluded) or 1
    count = int(np.clip(round(sample.sampling_units**0.3 / math.sqrt(instruments)), 2, 24))
    return np.concatenate([[0.25], np.arange(1, count), [count - 0.25]]) / count


def _regressor_axis(sample: Sample, name: str, knots: Floats | None) -> Axis:
    if isinstance(regressor_families(sample, None)[name], Indicator):
        return place(sample, name, Indicator())
    values = sample.few_values(name)
    if values is not None:
        return spline_on(sample, name, 3, values)
    assert knots is not None
    return spline_on(sample, name, 3, _bridged(knots))


def _bridged(knots: Floats) -> Floats:
    """With more knots across a gap in the data, so that the band can widen there."""
    first, last = knots[[len(knots) // 10, -1 - len(knots) // 10]]
    central = np.unique(knots[(knots >= first) & (knots <= last)])
    bridges = []
    for start, end in pairwise(central.tolist()):
        pieces = min(math.ceil(2 * math.pi * (end - start) / (last - first)), 4)
        bridges += [start + k * ((end - start) / pieces) for k in range(1, pieces)]
    return np.append(knots, bridges)


def _instrument_axis(sample: Sample, name: str, knots: Floats | None) -> Axis:
    return place(sample, name, Indicator()) if knots is None else spline_on(sample, name, 2, knots)


def _instrument_term(sample: Sample, axis: Axis) -> Term:
    """A binary instrument is a plain column, since many of those are summed together at once.
    The first instrument's term holds the constant."""
    layout = sample.layout
    if axis.size == 2 and axis.name in layout.excluded and axis.name != layout.instruments[0]:
        return Column(axis.name, axis.low, 1 / (axis.high - axis.low))
    return (axis,)


def _interaction_segments(sample: Sample) -> int:
    pairs = math.comb(len(sample.layout.regressors), 2)
    if not pairs:
        return 2  # two instruments for one regressor
    functions = min(sample.nobs / 4, INTERACTION_BUDGET) / pairs
    return int(np.clip(math.isqrt(int(functions)) - 3, 1, 9))


def _coarsened(sample: Sample, axis: Axis, segments: int) -> Axis:
    """The spline on some of the axis' knots, picked alike from both ends."""
    if not isinstance(axis.family, BSpline) or axis.segments <= segments:
        return axis
    lower = np.round(np.arange(segments // 2 + 1) * axis.segments / segments).astype(int)
    kept = np.union1d(lower, axis.segments - lower)
    return spline_on(sample, axis.name, axis.family.degree, axis.edges[kept])


def _instrument_pairs(sample: Sample, axes: Sequence[Axis]) -> list[Term]:
    """Exogenous regressors always interact, as they do in g. Excluded instruments do so when they
    are few: two for one regressor, and six with the exogenous ones for several."""
    layout = sample.layout
    few = len(axes) <= (2 if len(layout.regressors) == 1 else MOST_INTERACTING)
    budget = min(sample.nobs / 3, INTERACTION_BUDGET)
    pairs: list[Term] = []
    for first, second in combinations(axes, 2):
        exogenous = {first.name, second.name} <= set(layout.regressors)
        if exogenous or (few and first.size * second.size <= budget):
            pairs.append((first, second))
    return pairs
