"""The moment conditions that an estimator states: its outcome, terms, controls and instruments.

By default each side has a term for every variable, and a coarser tensor product for each pair.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._checks import choice
from ..._errors import FastIVError
from ...bases.axis import Axis
from ...bases.design import Column, Design
from ...bases.families import Basis, Indicator, SmoothingSpline
from ...bases.linear_terms import Linear, linear_terms
from ...bases.placing import place
from ...bases.sieve import Sieve, centred_outcome, check_rows
from ...quasi_bayes import specification as spec
from ...quasi_bayes.terms import FreeLevels, Interaction, Term, design_of, main_effect
from ...rows.sample import Sample
from . import rich_axes

MOST_FUNCTIONS = 1500  # of the terms: the posterior's cost is cubic in them


class MomentConditions(NamedTuple):
    """E[(outcome − Σ terms − controls′γ) × (instruments, controls)] = 0.

    A variable that the terms read and the instruments do not is endogenous.
    """

    outcome: Column
    terms: tuple[Term, ...]
    controls: Linear
    instruments: Design

    @property
    def sieve(self) -> Sieve:
        return Sieve(design_of(self.terms), self.instruments, self.controls, self.outcome)

    def with_linear_terms(self, sample: Sample, names: Sequence[str]) -> "MomentConditions":
        """Add regressors that enter linearly or as dummies, and that no prior shrinks."""
        added = (FreeLevels(_linear_axis(sample, name)) for name in names)
        return self._replace(terms=(*self.terms, *added))


class GivenBases(NamedTuple):
    """A user's `basis` and `instrument_basis`."""

    regressors: Basis | None = None
    instruments: Basis | None = None


DEFAULT_BASES = GivenBases()


def rich_conditions(
    sample: Sample,
    *,
    regressors: tuple[str, ...] | None = None,
    instruments: tuple[str, ...] | None = None,
    controls: tuple[str, ...] | None = None,
    cubics: tuple[str, ...] = (),
    combine: str | None = None,
    given: GivenBases = DEFAULT_BASES,
) -> MomentConditions:
    """State a model on rich bases. Its variables are the formula's, unless others are named.

    Regressors get cubic splines on quantiles and excluded instruments quadratic ones, unless the
    `given` smoothing splines have other degrees. `cubics` are further exogenous regressors, which
    get one polynomial piece and interact only coarsely.
    """
    layout = sample.layout
    regressors = (layout.regressors if regressors is None else regressors) + cubics
    instruments = (layout.instruments if instruments is None else instruments) + cubics
    interact = _interacts(len(regressors), choice("combine", combine, None, "tensor", "additive"))
    regressor_axes, instrument_axes = _place_axes(sample, regressors, instruments, cubics, given)

    terms = list(map(main_effect, regressor_axes))
    instrument_terms = rich_axes.instrument_terms(instrument_axes, regressors)
    if interact and max(len(regressors), len(instruments)) > 1:
        coarse = _coarse_axes(sample, [*regressor_axes, *instrument_axes], regressors, cubics)
        terms += map(Interaction, combinations([coarse[axis] for axis in regressor_axes], 2))
        coarse_instruments = [coarse[axis] for axis in instrument_axes]
        instrument_terms += _instrument_pairs(sample.nobs, coarse_instruments, regressors)

    conditions = MomentConditions(
        outcome=centred_outcome(sample),
        terms=tuple(terms),
        controls=linear_terms(sample, layout.controls if controls is None else controls),
        instruments=Design.of(*instrument_terms),
    )
    _check_size(sample, conditions.sieve)
    return conditions


def _place_axes(
    sample: Sample,
    regressors: tuple[str, ...],
    instruments: tuple[str, ...],
    cubics: tuple[str, ...],
    given: GivenBases,
) -> tuple[list[Axis], list[Axis]]:
    """Return an axis for each regressor and for each instrument.

    An exogenous regressor has the same one on both sides.
    """
    curved = [name for name in regressors if name not in cubics]
    excluded = [name for name in instruments if name not in regressors]
    if len(regressors) == 1 and regressors[0] in instruments:
        regressor_levels = rich_axes.regression_levels(sample.nobs)
    else:
        regressor_levels = rich_axes.regressor_levels(sample.nobs, len(regressors))
    instrument_levels = rich_axes.instrument_levels(sample.sampling_units, len(excluded))
    levels = dict.fromkeys(curved, regressor_levels) | dict.fromkeys(excluded, instrument_levels)
    knots = rich_axes.find_knots(sample, levels)

    axes = {name: rich_axes.polynomial_axis(sample, name, rich_axes.CUBIC) for name in cubics}
    for name in curved:
        degree = _degree(given.regressors, name, rich_axes.CUBIC)
        axes[name] = rich_axes.regressor_axis(sample, name, degree, knots.get(name))
    for name in excluded:
        degree = _degree(given.instruments, name, rich_axes.QUADRATIC)
        axes[name] = rich_axes.instrument_axis(sample, name, degree, knots.get(name))
    return [axes[name] for name in regressors], [axes[name] for name in instruments]


def _degree(basis: Basis | None, name: str, default: int) -> int:
    """Return the degree of the smoothing spline that a variable is given, if it is given one."""
    family = basis.get(name) if isinstance(basis, Mapping) else basis
    return family.degree if isinstance(family, SmoothingSpline) else default


def _linear_axis(sample: Sample, name: str) -> Axis:
    if name in sample.layout.levels:
        return place(sample, name, Indicator())
    return rich_axes.polynomial_axis(sample, name, 1)


def _interacts(regressors: int, combine: str | None) -> bool:
    if combine == "tensor" and regressors > spec.MOST_INTERACTING:
        raise FastIVError(
            f"At most {spec.MOST_INTERACTING} regressors can interact, not {regressors}. Use "
            "combine='additive', or make some of them controls."
        )
    return combine != "additive" and regressors <= spec.MOST_INTERACTING


def _coarse_axes(
    sample: Sample, axes: list[Axis], regressors: tuple[str, ...], cubics: tuple[str, ...]
) -> dict[Axis, Axis]:
    """Return the coarser axis that stands for each axis in the pairs."""
    segments = _interaction_segments(sample.nobs, len(regressors))

    def coarse(axis: Axis) -> Axis:
        if axis.name in cubics:
            return rich_axes.polynomial_axis(sample, axis.name, 2)
        if cubics and axis.name not in regressors:  # each function adds many-instrument bias
            return rich_axes.coarsened(sample, axis, 1)
        return rich_axes.coarsened(sample, axis, segments)

    return {axis: coarse(axis) for axis in dict.fromkeys(axes)}


def _interaction_segments(nobs: int, regressors: int) -> int:
    pairs = math.comb(regressors, 2)
    if not pairs:
        return 2  # for two instruments of one regressor
    functions = min(nobs / spec.ROWS_PER_INTERACTION, spec.INTERACTION_BUDGET) / pairs
    segments = math.isqrt(int(functions)) - rich_axes.CUBIC
    return int(np.clip(segments, 1, spec.MOST_INTERACTION_SEGMENTS))


def _instrument_pairs(
    nobs: int, axes: Sequence[Axis], regressors: tuple[str, ...]
) -> list[tuple[Axis, Axis]]:
    """Return the pairs of instruments whose tensor product is an instrument too.

    Exogenous regressors always interact, as they do in g. Excluded instruments do so when they are
    few: two for one regressor, and as many as regressors may be for several.
    """
    are_few = len(axes) <= (2 if len(regressors) == 1 else spec.MOST_INTERACTING)
    budget = min(nobs / spec.ROWS_PER_INSTRUMENT_PAIR, spec.INTERACTION_BUDGET)
    pairs = []
    for first, second in combinations(axes, 2):
        are_exogenous = first.name in regressors and second.name in regressors
        if are_exogenous or (are_few and first.size * second.size <= budget):
            pairs.append((first, second))
    return pairs


def _check_size(sample: Sample, sieve: Sieve) -> None:
    if sieve.regressors.size > MOST_FUNCTIONS:
        raise FastIVError(
            f"g would have {sieve.regressors.size:,} functions, and the limit is "
            f"{MOST_FUNCTIONS:,}. Use combine='additive', or make some regressors controls."
        )
    columns = max(sieve.all_instruments.size, sieve.all_regressors.size)
    check_rows(sample, columns, "Use fewer variables, or linear_iv.")
