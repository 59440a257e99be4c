"""The moment pass: every mean product that a linear or sieve estimator needs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fastiv_ext import kernels

from .._errors import warn
from .._types import Floats
from ..bases.design import Design
from ..bases.linear_terms import Linear
from ..bases.sieve import Sieve
from ..rows.blocks import Block
from ..rows.sample import Sample
from . import powers
from .collinearity import screen


def cross(block: Block, left: Design, right: Design | None, weights: Floats | None) -> Floats:
    """left′ diag(weights) right on one block; `right` None is `left` again."""
    product = kernels.cross(
        left.bind(block), right.bind(block) if right else None, len(block), weights
    )
    return product[np.ix_(left.keep, (right or left).keep)]


def mean_products(sample: Sample, left: Design, right: Design | None = None) -> Floats:
    return sample.reduce(lambda block: cross(block, left, right, block.weights)) / sample.weight


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means of products. Both sides end with the controls."""

    sieve: Sieve
    gram: Floats  # of [instruments, regressors, controls, outcome]
    # Where some weights are negative: the same matrix under positive ones, to measure lengths by.
    positive: Floats | None = None

    @property
    def metric(self) -> Floats:
        return self.gram if self.positive is None else self.positive

    @property
    def left(self) -> np.ndarray:
        count = self.sieve.instruments.size
        return np.r_[:count, count + self.sieve.regressors.size : len(self.gram) - 1]

    @property
    def right(self) -> slice:
        return slice(self.sieve.instruments.size, -1)

    @property
    def instrument_gram(self) -> Floats:
        return self.metric[np.ix_(self.left, self.left)]

    @property
    def regressor_gram(self) -> Floats:
        return self.metric[self.right, self.right]

    @property
    def regressor_means(self) -> Floats:
        """Of the basis functions of g."""
        design = self.sieve.regressors
        return design.constant @ self.regressor_gram[: design.size, : design.size]

    @property
    def cross(self) -> Floats:
        return self.gram[self.left, self.right]

    @property
    def instrument_outcome(self) -> Floats:
        return self.gram[self.left, -1]

    def mean_square(self, coefficients: Floats) -> float:
        """The mean squared residual of a fit."""
        signed, first = np.append(-coefficients, 1), self.right.start
        return max(float(signed @ self.metric[first:, first:] @ signed), 0.0)

    def coarsen(self, sieve: Sieve) -> "Moments":
        """The moments of a nested sieve, by knot insertion and without another pass."""
        own = self.sieve
        if sieve.regressors is own.regressors and sieve.instruments is own.instruments:
            return self
        step = block_diag(
            own.instruments.refine(sieve.instruments),
            own.regressors.refine(sieve.regressors),
            np.eye(own.controls.size + 1),
        )
        positive = None if self.positive is None else step.T @ self.positive @ step
        return Moments(replace(sieve, controls=own.controls), step.T @ self.gram @ step, positive)


def accumulate(sample: Sample, sieve: Sieve, *, screened: bool = True) -> Moments:
    if powers.suits(sieve):
        return Moments(sieve, powers.joint_gram(sample, sieve) / sample.weight)
    right = sieve.right + Design.of(sieve.outcome)
    if sieve.instruments.terms == sieve.regressors.terms:  # a regression: one side is enough
        places: Any = np.r_[: sieve.instruments.size, : right.size]
        gram = mean_products(sample, right)[np.ix_(places, places)]
    else:
        gram = mean_products(sample, sieve.instruments + right)
    moments = Moments(sieve, gram)
    return _screened(sample, moments) if screened else moments


def own_products(sample: Sample, linear: Linear) -> Floats:
    return mean_products(sample, linear.design)


def _screened(sample: Sample, moments: Moments) -> Moments:
    """Drop, by name, each control that is a combination of the constant and those before it."""
    given = moments.sieve.controls
    first = len(moments.gram) - 1 - given.size
    gram = moments.gram[first:-1, first:-1]
    controls, kept = screen(sample, given, gram, partial(own_products, sample))
    if len(kept) < given.size:
        lost = ", ".join(repr(label) for j, label in enumerate(given.labels) if j not in kept)
        warn(f"Dropped as constant, or as a combination of the other controls: {lost}.")
    elif controls is given:
        return moments
    sieve = replace(moments.sieve, controls=controls.subset(kept))
    if controls is not given:
        return accumulate(sample, sieve, screened=False)
    places = np.r_[:first, first + np.array(kept, dtype=int), -1]
    return Moments(sieve, moments.gram[np.ix_(places, places)])
