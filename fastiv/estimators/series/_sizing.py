"""The steps that every series estimator shares: placing the sieve, and choosing its size."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_ENTRIES, fits_in_memory
from ..._errors import FastIVError
from ..._matrices import block_diag
from ..._types import Later
from ...bases.families import Basis
from ...bases.linear_terms import linear_terms
from ...bases.sieve import (
    Sieve,
    check_order,
    is_unsized,
    largest_category,
    place_sieves,
    regressor_families,
)
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import sieve_stage
from ...diagnostics.strength import Strength, start_strength
from ...formulas.syntax.absorbing import absorb_advice
from ...inference.bootstrap.multiplier import Bootstrap, Draws, Multiplier
from ...inference.bootstrap.pairs import pairs_bootstrap
from ...inference.sandwich import sandwich
from ...inference.size_choice import (
    CAPS,
    MOST_INSTRUMENTS,
    Choice,
    candidates,
    choose_size,
    doublings,
)
from ...moments.gram import Moments, accumulate
from ...moments.outcomes import outcome_moments
from ...moments.scores import covariance_label
from ...results.report import Facts
from ...results.sieve_fit import Description, SieveFit, curve_multiplier, sieve_facts, to_curve
from ...rows.sample import Sample
from ...solvers.traits import pinned, with_traits
from ...solvers.two_stage import Solution, padded_penalty, two_stage
from ...solvers.whitening import square_root
from ._penalty_weight import likeliest_penalty
from ._ridge import ridge_solution


@dataclass
class Placement:
    """A sample with the user's bases. It screens the controls once, however many passes follow."""

    sample: Sample
    basis: Basis | None
    instrument_basis: Basis | None
    combine: str | None = None
    signed: Sample | None = None  # the same rows under weights that may be negative
    # For one of several outcomes: a `measure` whose moment pass they all share.
    shared: Callable[[list[int]], tuple[Moments, list[Sieve]]] | None = None

    def __post_init__(self) -> None:
        self.controls = linear_terms(self.sample, self.sample.layout.controls)
        self.is_unsized = any(map(is_unsized, regressor_families(self.sample, self.basis).values()))

    def sieves(self, segments: list[int]) -> list[Sieve]:
        bases = self.basis, self.instrument_basis, self.combine
        sieves = place_sieves(
            self.sample, *bases, self.controls, segments, most_instruments=MOST_INSTRUMENTS
        )
        check_order(self.sample, sieves[0])
        return sieves

    def measure(self, segments: list[int]) -> tuple[Moments, list[Sieve]]:
        """Return a sieve for each number of segments, and the moments of the finest."""
        if self.shared:
            moments, sieves = self.shared(segments)
        else:
            sieves = self.sieves(segments)
            moments = accumulate(self.sample, sieves[-1])
        self.controls, moments = moments.sieve.controls, with_traits(self.sample, moments)
        if self.signed is not None:
            gram = accumulate(self.signed, moments.sieve, screened=False).gram
            moments = replace(moments, gram=gram, positive=moments.gram)
        return pinned(self.sample, moments), sieves

    def by_outcome(self) -> list["Placement"]:
        """Return a placement for each of the sample's outcomes. They share their moment passes."""
        samples = self.sample.by_outcome()
        if len(samples) == 1:
            return [self]
        first = Placement(samples[0], self.basis, self.instrument_basis, self.combine)

        @cache
        def measured(segments: tuple[int, ...]) -> tuple[list[Moments], list[Sieve]]:
            sieves = first.sieves(list(segments))
            moments = accumulate(samples[0], sieves[-1])
            first.controls = moments.sieve.controls
            return outcome_moments(self.sample, moments), sieves

        def of_outcome(place: int, segments: list[int]) -> tuple[Moments, list[Sieve]]:
            moments, sieves = measured(tuple(segments))
            outcome = moments[place].sieve.outcome
            return moments[place], [replace(sieve, outcome=outcome) for sieve in sieves]

        return [
            replace(first, sample=own, shared=partial(of_outcome, place))
            for place, own in enumerate(samples)
        ]

    def moments(self, segments: int = 1) -> Moments:
        return self.measure([segments])[0]

    def largest(self) -> Moments:
        """Return the moments at the given size, or else at the largest candidate size."""
        if not self.is_unsized:
            return self.moments()
        return candidates(*self.measure(doublings(CAPS[0])), self.sample.nobs)[-1].moments

    def choose(
        self,
        draws: Draws,
        lags: int | None = None,
        before_scores: Callable[[Moments], None] | None = None,
    ) -> Choice:
        self._refuse_many_dummies()
        return choose_size(self.signed or self.sample, self.measure, draws, lags, before_scores)

    def _refuse_many_dummies(self) -> None:
        """Refuse a choice of size whose joint covariance would be too large.

        Each candidate brings all the controls into it. Where that could pass the limit, the
        candidates are counted at once, with the largest category absorbed.
        """
        sample, segments = self.sample, doublings(CAPS[0])
        layout, name = sample.layout, largest_category(sample)
        if (
            name is None
            or layout.absorbed
            or (len(segments) * self.controls.size) ** 2 <= MAX_ENTRIES
        ):
            return
        quick = replace(sample, layout=replace(layout, controls=(), absorbed={name: (name,)}))
        placement = Placement(quick, self.basis, self.instrument_basis, self.combine)
        count = len(candidates(*placement.measure(segments), sample.nobs))
        what = f"The joint covariance of {count} sizes, each with {self.controls.size:,} controls,"
        fits_in_memory((count * self.controls.size) ** 2, what, absorb_advice(name))


def adaptive_multiplier(choice: Choice, draws: Draws) -> Multiplier:
    """Return the multiplier bootstrap over all the sizes that the uniform band must allow for."""
    sieves = [choice.solutions[j].moments.sieve for j in choice.in_band]
    step = block_diag(*map(to_curve, sieves))
    joint = step @ choice.covariance[: step.shape[1], : step.shape[1]] @ step.T
    ends = np.cumsum([sieve.regressors.size for sieve in sieves]).tolist()
    bases = tuple(
        (sieve.regressors, slice(end - sieve.regressors.size, end))
        for sieve, end in zip(sieves, ends, strict=True)
    )
    return Multiplier(draws, square_root(joint), bases, bases[choice.chosen][1], choice.margin)


def describe_choice(choice: Choice) -> str:
    sizes = ", ".join(str(s.moments.sieve.regressors.size) for s in choice.solutions)
    if len(choice.solutions) == 1:
        return "the smallest; the data support no larger one"
    return f"chosen from the data among {sizes} functions (threshold {choice.threshold:.2f})"


class Sized(NamedTuple):
    """A series fit at its given or chosen size, with what its summary needs."""

    fit: SieveFit
    solution: Solution
    facts: Facts  # the summary's lines on the size, the penalty and the bands
    penalty: float
    strength: Strength

    def description(
        self, title: str, sample: Sample, facts: Facts = (), notes: tuple[str, ...] = ()
    ) -> Description:
        """Describe the fit, with an estimator's own `facts` after those on the sieve."""
        every_fact = (*sieve_facts(self.fit.moments.sieve), *self.facts, *facts)
        return Description(title, every_fact, covariance_label(sample, self.fit.lags), notes)

    def with_fact(self, label: str, text: str) -> "Sized":
        return self._replace(facts=tuple({**dict(self.facts), label: text}.items()))

    def diagnostics(self, *warnings: str | None) -> Diagnostics:
        count = len(self.fit.coefficients)
        return Diagnostics(count, self.strength, lags=self.fit.lags, warnings=warnings)


def fit_sieve(
    placement: Placement,
    draws: Draws,
    *,
    pairs: bool,
    lags: int | None = None,
    penalty: float | None = 0.0,
    penalty_order: int = 2,
    ridge: float = 0.0,
) -> Sized:
    """Choose the size, and return the solution with its covariance and bootstrap.

    A penalty of None is chosen from the data.
    """
    errors: Bootstrap
    sample, roughness, margin = placement.signed or placement.sample, None, 0.0
    strengths: list[Later[Strength]] = []

    def start(moments: Moments) -> None:
        stage = sieve_stage(placement.sample, moments)
        strengths.append(start_strength(placement.sample, stage, lags))

    if ridge and placement.is_unsized:
        raise FastIVError("ridge needs a basis of a given size, such as fastiv.BSpline(3, 3).")
    if placement.is_unsized and penalty == 0:
        chosen = placement.choose(draws, lags, start)
        solution, place = chosen.solution, chosen.places[chosen.chosen]
        covariance, margin = chosen.covariance[place, place], chosen.margin
        errors, size = adaptive_multiplier(chosen, draws), describe_choice(chosen)
    else:
        moments = placement.largest()
        if penalty != 0:
            roughness = moments.sieve.regressors.roughness(penalty_order)
            penalty = penalty or likeliest_penalty(moments, roughness, sample.nobs)
            roughness = penalty * roughness
        if ridge:
            solution, roughness = ridge_solution(moments, ridge)
        else:
            solution = two_stage(moments, roughness)
        start(moments)
        covariance = sandwich(sample, solution, lags)
        errors = curve_multiplier(moments.sieve, covariance, draws)
        size = "the largest candidate" if placement.is_unsized else "given"

    moments, bands = solution.moments, f"multiplier bootstrap, {draws.count:,} draws"
    strength = strengths[-1]()
    if placement.is_unsized:  # the classical F is that of the size taken
        strength = replace(strength, classical=sieve_stage(placement.sample, moments).classical)
    if pairs and moments.traits:
        raise FastIVError(
            f"The pairs bootstrap cannot resample a model in which {', '.join(moments.traits)} "
            "only interacts, as its own effect is absorbed. Use bootstrap='multiplier'."
        )
    if pairs:
        padded = None if roughness is None else padded_penalty(moments, roughness)
        errors = pairs_bootstrap(
            sample,
            solution,
            to_curve(moments.sieve),
            draws,
            lags=lags,
            penalty=padded,
            margin=margin,
        )
        bands = f"pairs bootstrap, {draws.count:,} draws, {errors.singular} singular"
    if penalty:
        tuning = ("Penalty", f"{penalty:.3g} on derivative {penalty_order}")
    elif ridge:
        tuning = ("Ridge", f"{ridge:.3g}, which shrinks g toward zero")
    else:
        tuning = ("Ill-posedness", f"{1 / solution.singular_values[-1]:.3g} (1 in a regression)")
    fit = SieveFit(moments, solution.coefficients, covariance, errors, lags)
    facts = ("Size", size), tuning, ("Bands", bands)
    return Sized(fit, solution, facts, penalty or 0.0, strength)
