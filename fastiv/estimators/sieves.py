"""The steps that every series estimator shares: placing the sieve, and choosing its size."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._types import Floats
from ..bases.families import Basis
from ..bases.linear import linear_terms
from ..bases.sieve import Sieve, check_order, is_open, place_sieves, regressor_families
from ..data.sample import Sample
from ..inference.bands import Draws, Multiplier
from ..inference.size_choice import CAPS, MOST_INSTRUMENTS, Choice, candidates, choose_size, doublings
from ..moments.gram import Moments, accumulate
from ..results.assembly import to_curve
from ..solvers.two_stage import Solution
from ..solvers.whitening import square_root


@dataclass
class Placement:
    """A sample with the user's bases. It screens the controls once, however many passes follow."""

    sample: Sample
    basis: Basis | None
    instrument_basis: Basis | None
    combine: str | None = None
    check: bool = True  # whether to refuse a sieve with fewer instruments than regressors

    def __post_init__(self) -> None:
        self.controls = linear_terms(self.sample, self.sample.layout.controls, controls=True)
        self.is_open = any(map(is_open, regressor_families(self.sample, self.basis).values()))

    def measure(self, segments: list[int]) -> tuple[Moments, list[Sieve]]:
        """A sieve for each number of segments, and the moments of the finest."""
        bases = self.basis, self.instrument_basis, self.combine
        sieves = place_sieves(self.sample, *bases, self.controls, segments, MOST_INSTRUMENTS)
        if self.check:
            check_order(self.sample, sieves[0])
        moments = accumulate(self.sample, sieves[-1])
        self.controls = moments.sieve.controls
        return moments, sieves

    def moments(self, segments: int = 1) -> Moments:
        return self.measure([segments])[0]

    def largest(self) -> Moments:
        """At the given size, or else at the largest candidate for a choice of size."""
        if not self.is_open:
            return self.moments()
        return candidates(*self.measure(doublings(CAPS[0])), self.sample.nobs)[-1].moments

    def choose(self, draws: Draws, lags: int | None = None) -> Choice:
        return choose_size(self.sample, self.measure, draws, lags)


def multiplier(solution: Solution | Moments, covariance: Floats, draws: Draws) -> Multiplier:
    """The bootstrap of the curve, from the covariance of all the coefficients."""
    sieve = (solution.moments if isinstance(solution, Solution) else solution).sieve
    step = to_curve(sieve)
    return Multiplier.single(draws, sieve.regressors, step @ covariance @ step.T)


def adaptive_multiplier(choice: Choice, draws: Draws) -> Multiplier:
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
