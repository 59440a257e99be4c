"""The moment pass: every mean product that a linear or sieve estimator needs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._errors import warn
from .._matrices import block_diag
from .._types import Floats, Later
from ..bases.design import Design
from ..bases.linear_terms import Linear
from ..bases.sieve import Sieve
from ..rows.blocks import Block
from ..rows.passes import in_parts
from ..rows.sample import Sample
from . import powers
from .collinearity import screen
from .fixed_effects.absorbed import (
    absorbed_columns,
    absorbed_outcome,
    check_bracket,
    describe_effects,
    listed,
)
from .fixed_effects.effects import residualised_products


def cross(block: Block, left: Design, right: Design | None, weights: Floats | None) -> Floats:
    """Return left′ diag(weights) right on one block. If `right` is None, it is `left`."""
    product = kernels.cross(
        left.bind(block), right.bind(block) if right else None, len(block), weights
    )
    return np.ascontiguousarray(product[left.kept][:, (right or left).kept])


def mean_products(sample: Sample, left: Design, right: Design | None = None) -> Floats:
    """Return the weighted mean of left′ right, with any fixed effects partialled out."""
    if sample.layout.absorbed:
        assert right is None
        return residualised_products(sample, left).partialled
    return start_products(sample, left, right)()


def start_products(sample: Sample, left: Design, right: Design | None = None) -> Later[Floats]:
    """Schedule the weighted mean of left′ right for the next pass, and return a deferred result.

    Fixed effects are not partialled out.
    """
    products = partial(in_parts, lambda own: cross(own, left, right, own.weights), left.width)
    sums = sample.reduce_later(products)
    return lambda: sums() / sample.weight


@dataclass(frozen=True, eq=False)
class Moments:
    """The weighted mean products of a sieve's columns.

    The instrument and regressor blocks that its properties return both end with the controls.
    """

    sieve: Sieve
    gram: Floats  # of [instruments, regressors, controls, outcome]
    # If some weights are negative: the same matrix under positive weights, for computing norms.
    positive: Floats | None = None
    # If there are fixed effects: the same matrix before they were partialled out.
    before_effects: Floats | None = None
    traits: Mapping[str, Floats] = field(default_factory=dict)  # see `solvers.traits`

    @cached_property
    def of_instruments(self) -> dict[str, Any]:
        """What solvers have worked out from the instruments' Gram matrix alone."""
        return {}

    @property
    def design(self) -> Design:
        return self.sieve.whole

    @property
    def raw_metric(self) -> Floats:
        """Return the Gram matrix used for norms, before any fixed effects are partialled out.

        It is what `metric` would be if the effects were among the controls.
        """
        return self.metric if self.before_effects is None else self.before_effects

    @property
    def absorbed_traits(self) -> list[str]:
        """The exogenous regressors whose main effects are wholly absorbed."""
        return [name for name, remaining in self.traits.items() if not remaining.size]

    def transformed(self, sieve: Sieve, change: Callable[[Floats], Floats]) -> "Moments":
        """Return the moments of another sieve, by applying `change` to each Gram matrix."""
        positive, raw = (
            m if m is None else change(m) for m in (self.positive, self.before_effects)
        )
        return Moments(sieve, change(self.gram), positive, raw, self.traits)

    def among(self, sieve: Sieve, places: np.ndarray) -> "Moments":
        """Return the moments of a sieve that has only the columns at these places."""
        return self.transformed(sieve, lambda matrix: matrix[np.ix_(places, places)])

    @property
    def metric(self) -> Floats:
        """The Gram matrix used for norms, which is positive semidefinite whatever the weights."""
        return self.gram if self.positive is None else self.positive

    @cached_property
    def instrument_columns(self) -> np.ndarray:
        count = self.sieve.instruments.size
        columns = np.arange(count + self.sieve.controls.size)
        columns[count:] += self.sieve.regressors.size
        return columns

    @property
    def regressor_columns(self) -> slice:
        return slice(self.sieve.instruments.size, -1)

    @property
    def instrument_gram(self) -> Floats:
        return self.metric[self.instrument_columns[:, None], self.instrument_columns]

    @property
    def regressor_gram(self) -> Floats:
        return self.metric[self.regressor_columns, self.regressor_columns]

    @cached_property
    def regressor_means(self) -> Floats:
        """Return the means of the basis functions of g."""
        design = self.sieve.regressors
        return design.constant @ self.regressor_gram[: design.size, : design.size]

    @property
    def cross(self) -> Floats:
        """The mean of instruments × regressors."""
        return self.gram[self.instrument_columns, self.regressor_columns]

    @property
    def instrument_outcome(self) -> Floats:
        return self.gram[self.instrument_columns, -1]

    def mean_square(self, coefficients: Floats) -> float:
        """Return the mean squared residual of a fit."""
        signed, first = np.append(-coefficients, 1), self.regressor_columns.start
        return max(float(signed @ self.metric[first:, first:] @ signed), 0.0)

    def coarsen(self, sieve: Sieve) -> "Moments":
        """Return the moments of a coarser, nested sieve, by knot insertion and without a pass."""
        fine = self.sieve
        if sieve.regressors is fine.regressors and sieve.instruments is fine.instruments:
            return self
        step = block_diag(
            fine.instruments.refine(sieve.instruments),
            fine.regressors.refine(sieve.regressors),
            np.eye(fine.controls.size + 1),
        )
        return self.transformed(replace(sieve, controls=fine.controls), lambda m: step.T @ m @ step)


def accumulate(
    sample: Sample, sieve: Sieve, *, screened: bool = True, may_be_absorbed: Collection[str] = ()
) -> Moments:
    """Make the moment pass.

    If it is `screened`, redundant controls are dropped, and a regressor that the fixed effects
    absorb is refused, unless it interacts or `may_be_absorbed`.
    """
    if powers.suits(sample, sieve):
        moments = Moments(sieve, powers.joint_gram(sample, sieve) / sample.weight)
        return _screened(sample, moments) if screened and sieve.controls.size else moments
    design = sieve.whole
    places: Any = slice(None)
    if sieve.instruments.terms == sieve.regressors.terms:  # a regression: the regressors suffice
        design, places = sieve.structural, np.r_[: sieve.instruments.size, : sieve.structural.size]
    both: Any = places if isinstance(places, slice) else np.ix_(places, places)
    if not sample.layout.absorbed:
        moments = Moments(sieve, mean_products(sample, design)[both])
        return _screened(sample, moments) if screened else moments
    partialled, raw, means = residualised_products(sample, design)
    moments = Moments(sieve, partialled[both], before_effects=raw[both])
    if not screened:
        return moments
    return _screened(sample, _without_absorbed(sample, moments, means[places], may_be_absorbed))


def start_moments(sample: Sample, sieve: Sieve) -> Later[Moments]:
    """Schedule the sieve's moments for the next pass, and return a deferred result.

    The controls must already be free of collinearity, and there must be no fixed effects.
    """
    gram = start_products(sample, sieve.whole)
    return lambda: Moments(sieve, gram())


def linear_gram(sample: Sample, linear: Linear) -> Floats:
    return mean_products(sample, linear.design)


def with_controls(moments: Moments, kept: Any) -> Moments:
    """Keep only these of the controls' columns."""
    controls = moments.sieve.controls
    first = len(moments.gram) - 1 - controls.size
    places = np.r_[:first, first + np.array(kept, dtype=int), -1]
    return moments.among(replace(moments.sieve, controls=controls.subset(kept)), places)


def with_regressors(moments: Moments, kept: Any) -> Moments:
    """Keep only these of the regressors' functions."""
    sieve, kept = moments.sieve, np.array(kept, dtype=int)
    first, last = sieve.instruments.size, sieve.instruments.size + sieve.regressors.size
    places = np.r_[:first, first + kept, last : len(moments.gram)]
    sieve = replace(sieve, regressors=sieve.regressors.subset(kept).without_unused())
    return moments.among(sieve, places)


def _without_absorbed(
    sample: Sample, moments: Moments, means: Floats, exempt: Collection[str]
) -> Moments:
    """Drop, with a warning, the controls that the fixed effects absorb.

    Raise an error if they absorb the outcome, a regressor or all the excluded instruments.
    """
    sieve, partialled, raw = moments.sieve, moments.gram, moments.raw_metric
    exempt = {*exempt, *sieve.regressors.interacting.intersection(sample.layout.instruments)}
    check_bracket(sample, (sieve.instruments, sieve.regressors), partialled, raw, means, exempt)
    *absorbed, is_outcome = absorbed_columns(partialled, raw, means)[-1 - sieve.controls.size :]
    if is_outcome:
        raise absorbed_outcome(sample, sample.layout.outcome)
    if not any(absorbed):
        return moments
    labels = [sieve.controls.labels[j] for j in np.flatnonzero(absorbed)]
    warn(f"Dropped as absorbed by {describe_effects(sample)}: {listed(labels)}.")
    return with_controls(moments, np.flatnonzero(np.logical_not(absorbed)))


def _screened(sample: Sample, moments: Moments) -> Moments:
    """Drop, with a warning, each control that is collinear with the constant and earlier ones."""
    given = moments.sieve.controls
    if not given.size:
        return moments
    first = len(moments.gram) - 1 - given.size
    gram = moments.gram[first:-1, first:-1]
    controls, kept = screen(sample, given, gram, partial(linear_gram, sample))
    if len(kept) < given.size:
        lost = ", ".join(repr(label) for j, label in enumerate(given.labels) if j not in kept)
        others = "the other controls"
        if sample.layout.absorbed:
            others += f" and {describe_effects(sample)}"
        warn(f"Dropped as constant, or as a combination of {others}: {lost}.")
    if controls is not given:
        sieve = replace(moments.sieve, controls=controls.subset(kept))
        return accumulate(sample, sieve, screened=False)
    return moments if len(kept) == given.size else with_controls(moments, kept)
