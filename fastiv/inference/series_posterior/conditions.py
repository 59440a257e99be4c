"""The moment conditions that an estimator states: its outcome, terms, controls and instruments.

By default each side has a term for every variable, and `interactions` among them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..._calls import offers
from ..._checks import MAX_ENTRIES, choice
from ..._errors import FastIVError
from ..._types import Floats
from ...bases.axis import Axis
from ...bases.design import Column, Design
from ...bases.families import Basis, Indicator, SmoothingSpline
from ...bases.linear_terms import Linear, linear_terms
from ...bases.placing import place
from ...bases.sieve import Sieve, absorbing_advice, centred_outcome, check_rows
from ...quasi_bayes import specification as spec
from ...quasi_bayes.terms import FreeLevels, Term, design_of, main_effect
from ...rows.column_statistics import binary_values
from ...rows.sample import Sample
from . import mass_points, rich_axes
from .interactions import Interactions

MOST_FUNCTIONS = 1500  # of the terms: the posterior's cost is cubic in them


class MomentConditions(NamedTuple):
    """E[(outcome − Σ terms − controls′γ) × (instruments, controls)] = 0.

    A variable that the terms read and the instruments do not is endogenous.
    """

    outcome: Column
    terms: tuple[Term, ...]
    controls: Linear
    instruments: Design
    # Under generic confounding g's bends may borrow from the regression, in which the confounding
    # has a free value at each of the heaps.
    is_generic: bool = False
    heaps: Design | None = None

    @property
    def sieve(self) -> Sieve:
        return Sieve(design_of(self.terms), self.instruments, self.controls, self.outcome)

    @property
    def sieve_with_heaps(self) -> Sieve:
        """The sieve of the moment pass, in which any heaps' indicators follow the terms' basis."""
        sieve = self.sieve
        return replace(sieve, regressors=sieve.regressors + self.heaps) if self.heaps else sieve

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
    confounding: str = "any",
    in_pairs_only: bool = False,
    frees_slopes: bool = False,
    given: GivenBases = DEFAULT_BASES,
) -> MomentConditions:
    """State a model on rich bases. Its variables are the formula's, unless others are named.

    Regressors get cubic splines on quantiles and excluded instruments quadratic ones, unless the
    `given` smoothing splines have other degrees. `cubics` are further exogenous regressors, which
    get one polynomial piece and interact only coarsely. Three regressors interact only under
    generic confounding, and unless `in_pairs_only`. The variables of a formula's products interact
    with one another in just those. With `frees_slopes`, generic confounding and no `combine`, a
    regressor's slope is not shrunk across the groups of another.
    """
    layout = sample.layout
    regressors = (layout.regressors if regressors is None else regressors) + cubics
    instruments = (layout.instruments if instruments is None else instruments) + cubics
    interact = _interacts(len(regressors), choice("combine", combine, None, "tensor", "additive"))
    is_generic = choice("confounding", confounding, "generic", "any") == "generic"
    endogenous = [name for name in regressors if name not in instruments]
    heaps = mass_points.start_heap_design(sample, endogenous if is_generic else [])
    in_threes = interact and is_generic and not (in_pairs_only or cubics)
    form = layout.form
    is_explicit = bool(form.products_among(regressors)) and combine != "tensor"
    in_threes &= not is_explicit
    levels = _knot_levels(sample, regressors, instruments, in_threes)
    regressor_axes, instrument_axes = _place_axes(
        sample, regressors, instruments, cubics, given, levels
    )

    terms = list(map(main_effect, regressor_axes))
    instrument_terms = rich_axes.instrument_terms(instrument_axes, regressors)
    frees_slopes &= is_generic and combine is None
    interactions = Interactions(
        sample, regressor_axes, instrument_axes, cubics, in_threes, frees_slopes
    )
    if is_explicit:
        terms += interactions.written_terms()
        instrument_terms += interactions.written_instruments()
    if interact and max(len(regressors), len(instruments)) > 1:
        multiplied = {name for names in (*form.products, form.linear) for name in names}

        def is_wanted(axes: tuple[Axis, ...]) -> bool:
            return not is_explicit or any(axis.name not in multiplied for axis in axes)

        terms += [term for term in interactions.terms() if is_wanted(term.axes)]
        instrument_terms += [axes for axes in interactions.instruments() if is_wanted(axes)]

    conditions = MomentConditions(
        outcome=centred_outcome(sample),
        terms=tuple(terms),
        controls=linear_terms(sample, layout.controls if controls is None else controls),
        instruments=Design.of(*instrument_terms),
        is_generic=is_generic,
        heaps=heaps(),
    )
    _check_size(sample, conditions.sieve, borrows=is_generic and bool(endogenous))
    return conditions


def _knot_levels(
    sample: Sample, regressors: tuple[str, ...], instruments: tuple[str, ...], in_threes: bool
) -> dict[str, Floats]:
    """Return the quantiles at which each variable has its knots, if it is continuous."""
    excluded = [name for name in instruments if name not in regressors]
    of_excluded = rich_axes.instrument_levels(sample.sampling_units, len(excluded))

    def of_regressor(name: str) -> Floats:
        is_exogenous = name in instruments
        if is_exogenous and len(regressors) == 1:
            return rich_axes.regression_levels(sample.nobs)
        is_fine = is_exogenous and in_threes and len(regressors) == 3
        return rich_axes.regressor_levels(sample.nobs, len(regressors), is_fine=is_fine)

    return {name: of_regressor(name) for name in regressors} | dict.fromkeys(excluded, of_excluded)


def _place_axes(
    sample: Sample,
    regressors: tuple[str, ...],
    instruments: tuple[str, ...],
    cubics: tuple[str, ...],
    given: GivenBases,
    levels: Mapping[str, Floats],
) -> tuple[list[Axis], list[Axis]]:
    """Return an axis for each regressor and for each instrument.

    An exogenous regressor has the same one on both sides.
    """
    curved = [name for name in regressors if name not in cubics]
    excluded = [name for name in instruments if name not in regressors]
    reported = [name for name in curved if name in sample.layout.regressors]
    supports = {name: mass_points.start_support(sample, name) for name in reported}
    linear = sample.layout.form.linear
    wanted = {name: levels[name] for name in curved + excluded if name not in linear}
    knots = rich_axes.find_knots(sample, wanted)

    axes = {name: rich_axes.polynomial_axis(sample, name, rich_axes.CUBIC) for name in cubics}
    for name in curved:
        degree = _degree(given.regressors, name, rich_axes.CUBIC)
        axes[name] = (
            _linear_axis(sample, name)
            if name in linear
            else rich_axes.regressor_axis(sample, name, degree, knots.get(name))
        )
    for name, support in supports.items():
        axes[name] = mass_points.with_ties(axes[name], support(), levels[name], knots.get(name))
    for name in excluded:
        degree = _degree(given.instruments, name, rich_axes.QUADRATIC)
        axes[name] = rich_axes.instrument_axis(sample, name, degree, knots.get(name))
    return [axes[name] for name in regressors], [axes[name] for name in instruments]


def _degree(basis: Basis | None, name: str, default: int) -> int:
    """Return the degree of the smoothing spline that a variable is given, if it is given one."""
    family = basis.get(name) if isinstance(basis, Mapping) else basis
    return family.degree if isinstance(family, SmoothingSpline) else default


def _linear_axis(sample: Sample, name: str) -> Axis:
    if name in sample.layout.levels or binary_values(sample, (name,)):
        return place(sample, name, Indicator())
    return rich_axes.polynomial_axis(sample, name, 1)


def _interacts(regressors: int, combine: str | None) -> bool:
    if combine == "tensor" and regressors > spec.MOST_INTERACTING:
        raise FastIVError(
            f"At most {spec.MOST_INTERACTING} regressors can interact, not {regressors}. Use "
            "combine='additive', or make some of them controls."
        )
    return combine != "additive" and regressors <= spec.MOST_INTERACTING


def _check_size(sample: Sample, sieve: Sieve, *, borrows: bool) -> None:
    if sieve.regressors.size > MOST_FUNCTIONS:
        raise FastIVError(
            f"g would have {sieve.regressors.size:,} functions, and the limit is "
            f"{MOST_FUNCTIONS:,}. Make some regressors controls"
            + (", or use combine='additive'." if offers("combine") else ".")
        )
    columns = max(sieve.all_instruments.size, sieve.all_regressors.size)
    check_rows(sample, columns, "Use fewer variables, or linear_iv.")
    both = sieve.all_instruments.full_size + sieve.all_regressors.full_size + 2
    if borrows and both > (most := math.isqrt(MAX_ENTRIES)):
        raise FastIVError(
            f"The model would have {both:,} columns on its two sides together, and the limit is "
            f"{most:,}. Use fewer variables, or linear_iv.{absorbing_advice(sample)}"
        )
