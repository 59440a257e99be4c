"""A quantile curve under the prior. Near the coefficients θ₀ its moments m are linear,

    J θ₀ − m(θ₀) ≈ J θ + noise,

so each Gauss–Newton step goes to the posterior mean of that linear model, and the last one gives
the covariance.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....bases.sieve import Sieve
from ....inference.moment_covariance import start_moment_covariance
from ....quasi_bayes import specification as spec
from ....quasi_bayes.estimate import Estimate
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....quasi_bayes.problem import Problem, Weighting
from ....rows.sample import Sample
from ....solvers.gauss_newton import Damping, Linearised, gauss_newton
from ._equations import Equations, Solved


class _Reached(NamedTuple):
    point: Floats
    last: Linearised[Estimate]  # from which the point was reached
    steps: int


@dataclass(frozen=True, eq=False)
class QuantileProblem:
    """The part of the work that all the quantiles share."""

    problem: Problem
    # The moments' covariance for independent rows whose errors have the variance one.
    unit_covariance: Later[MomentCovariance]

    @classmethod
    def of(cls, sample: Sample, sieve: Sieve, problem: Problem) -> "QuantileProblem":
        covariance = start_moment_covariance(
            sample.unclustered(),
            sieve,
            sieve.all_instruments,
            lambda block: np.ones(len(block)),
            1.0,
        )
        return cls(problem, cache(covariance))

    def solve(self, equations: Equations, given: float | None) -> Solved:
        """Solve at the `given` bandwidth, or at one that suits the quantile."""
        unit = self.unit_covariance()
        independent = replace(unit, uncorrected=equations.variance * unit.uncorrected)
        weighting = self.problem.nonlinear_weighting(independent)

        def solve_roughly(start: Floats, bandwidth: float) -> Floats:
            return self._iterate(
                equations, weighting, start, bandwidth, spec.QUANTILE_ROUGH_STEP
            ).point

        point, bandwidth = equations.approach(solve_roughly, equations.centre.coefficients, given)
        if equations.sample.clusters or equations.target.is_counted:
            robust = _robust_covariance(equations, point, bandwidth)
            # Where few rows lie beyond a quantile, their scores understate its variance.
            weighting = self.problem.nonlinear_weighting(robust, floor=independent)
        reached = self._iterate(equations, weighting, point, bandwidth, spec.QUANTILE_SMALL_STEP)
        return Solved(
            coefficients=reached.point,
            covariance=reached.last.fit.covariance,
            bandwidth=bandwidth,
            steps=reached.steps,
            converged=reached.last.size < spec.QUANTILE_LARGE_STEP,
            statistics=reached.last.fit.statistics(),
        )

    def _iterate(
        self,
        equations: Equations,
        weighting: Weighting,
        start: Floats,
        bandwidth: float,
        tolerance: float,
    ) -> _Reached:
        """Step until a damped step moves the whitened moments by less than `tolerance`."""
        linearise = partial(self._linearise, equations, weighting, bandwidth)
        rule = Damping(lambda size, length: length * size < tolerance, spec.QUANTILE_REGROWTH)
        last, steps = gauss_newton(
            lambda point, _: linearise(point), linearise(start), rule, spec.QUANTILE_STEPS
        )
        # The last, small step needs no pass of its own.
        return _Reached(last.point + rule.length * last.reach * last.step, last, steps + 1)

    def _linearise(
        self, equations: Equations, weighting: Weighting, bandwidth: float, point: Floats
    ) -> Linearised[Estimate]:
        values, jacobian = equations.at(point, bandwidth, conservative=True)
        jacobian += equations.least_jacobian
        multiplier = _bias_multiplier(equations.target.rank)
        estimate = self.problem.solve_linearised(
            weighting, jacobian, jacobian @ point - values, multiplier
        )

        step, gram = estimate.coefficients - point, equations.moments.regressor_gram
        size = weighting.length_of(jacobian @ step)
        # A step may move the curve by at most the residuals' scale, in root mean square.
        distance = np.sqrt(max(step @ gram @ step, 0)) / equations.centre.scale
        return Linearised(point, step, size, gram, estimate, reach=1 / max(distance, 1))


def _robust_covariance(equations: Equations, point: Floats, bandwidth: float) -> MomentCovariance:
    sample, sieve = equations.sample, equations.moments.sieve
    errors = partial(equations.errors, point, bandwidth)
    measured = start_moment_covariance(
        sample, sieve, sieve.all_instruments, errors, equations.variance
    )
    return replace(measured(), independent_variance=None)


def _bias_multiplier(level: float) -> float:
    """Return the multiple of the squared regularisation bias: 1 at the median, more in a tail."""
    tail_share = (2 * level - 1) ** 2
    return 1 + (spec.TAIL_BIAS_MULTIPLIER - 1) * tail_share
