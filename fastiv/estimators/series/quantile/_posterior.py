"""A quantile curve under the prior. Near the coefficients θ₀ its moments m are linear,

    J θ₀ − m(θ₀) ≈ J θ + noise,

so each Gauss–Newton step goes to the posterior mean of that linear model, and the last one gives
the covariance. Under generic confounding, `_borrowing.py` then refits the terms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats, Later
from ....inference.moment_covariance import start_moment_covariance
from ....inference.series_posterior.conditions import MomentConditions
from ....inference.series_posterior.fitting import MeasuredModel, measure
from ....quasi_bayes import specification as spec
from ....quasi_bayes.estimate import Estimate
from ....quasi_bayes.moment_covariance import MomentCovariance
from ....quasi_bayes.problem import Problem, Weighting
from ....rows.sample import Sample
from ....solvers.gauss_newton import Damping, Linearised, gauss_newton, smaller_than
from ._borrowing import borrowing_fit
from ._equations import Centre, Equations, Solved
from ._start import rescaled_start


class _Reached(NamedTuple):
    point: Floats
    last: Linearised[Estimate]  # from which the point was reached
    steps: int


@dataclass(frozen=True, eq=False)
class QuantileProblem:
    """The part of the work that all the quantiles share."""

    measured: MeasuredModel  # the mean model of the winsorised outcome
    # The moments' covariance for independent rows whose errors have the variance one.
    unit_covariance: Later[MomentCovariance]
    # That of instruments × the signs of a centre's residuals, which is measured once.
    sign_covariance: Callable[[Centre], MomentCovariance]
    individuals: float  # the effective number of rows, or the units that have several rows each
    is_clustered: bool  # whether the individuals depend on one another
    generic: MomentConditions | None  # if the curve's bends may borrow from a regression
    generic_mean: Later[Floats]  # the coefficients of a mean fit that does so

    @classmethod
    def of(
        cls, sample: Sample, winsorised: Sample, conditions: MomentConditions, units: int | None
    ) -> "QuantileProblem":
        measured = measure(winsorised, conditions._replace(is_generic=False, heaps=None))
        borrows = conditions.is_generic and measured.problem.prior.has_endogenous_bends
        sieve = measured.moments.sieve
        covariance = start_moment_covariance(
            sample.unclustered(),
            sieve,
            sieve.all_instruments,
            lambda block: np.ones(len(block)),
            1.0,
        )

        def sign_covariance(centre: Centre) -> MomentCovariance:
            signs = partial(centre.signs, sieve)
            return start_moment_covariance(sample, sieve, sieve.all_instruments, signs, 1.0)()

        def generic_mean() -> Floats:
            screened = conditions._replace(controls=sieve.controls)
            return measure(winsorised, screened, screened=False).fit().coefficients

        return cls(
            measured=measured,
            unit_covariance=cache(covariance),
            sign_covariance=cache(sign_covariance),
            individuals=units or sample.effective_rows,
            is_clustered=sample.sampling_units < (units or sample.nobs),
            generic=conditions if borrows else None,
            generic_mean=cache(generic_mean),
        )

    @property
    def problem(self) -> Problem:
        return self.measured.problem

    def mean_fit(self) -> Floats:
        """Return the coefficients of a fit of the mean, from which every quantile starts."""
        if self.is_clustered:  # the pilot estimate would fit the clusters' own errors
            return self.measured.fit().coefficients
        return self.problem.moments.coefficients(self.problem.pilot())

    def solve(self, equations: Equations, given: float | None) -> Solved:
        """Solve at the `given` bandwidth, or at one that suits the quantile."""
        sample, sieve, variance = equations.sample, equations.moments.sieve, equations.variance
        independent = self.unit_covariance().scaled(variance)

        def robust_weighting(covariance: MomentCovariance) -> Weighting:
            baseline = variance / self.individuals if self.is_clustered else None
            covariance = replace(covariance, independent_variance=baseline)
            # Where few rows lie beyond a quantile, their scores understate its variance.
            return self.problem.nonlinear_weighting(covariance, floor=independent)

        if self.is_clustered:
            # Under weights for independent rows the rough curve would fit the clusters' own
            # errors, and the covariance that is then measured there would miss them.
            weighting = robust_weighting(self.sign_covariance(equations.centre).scaled(variance))
        else:
            weighting = self.problem.nonlinear_weighting(independent)

        def solve_roughly(start: Floats, bandwidth: float) -> Floats:
            tolerance = spec.QUANTILE_ROUGH_STEP
            return self._iterate(equations, weighting, start, bandwidth, tolerance).point

        point, bandwidth = equations.approach(solve_roughly, equations.centre.coefficients, given)
        if sample.clusters or equations.target.is_counted:
            errors = partial(equations.errors, point, bandwidth)
            robust = start_moment_covariance(sample, sieve, sieve.all_instruments, errors, variance)
            weighting = robust_weighting(robust())
        reached = self._iterate(equations, weighting, point, bandwidth, spec.QUANTILE_SMALL_STEP)
        solved = Solved(
            coefficients=reached.point,
            covariance=reached.last.fit.covariance,
            bandwidth=bandwidth,
            steps=reached.steps,
            converged=reached.last.size < spec.QUANTILE_LARGE_STEP,
            statistics=reached.last.fit.statistics(),
        )
        rows_beyond = self.individuals * min(equations.target.rank, 1 - equations.target.rank)
        if self.generic is None or rows_beyond < spec.FEWEST_ROWS_TO_BORROW:
            return solved
        return self._borrowed(equations, self.generic, weighting, solved)

    def _borrowed(
        self, equations: Equations, conditions: MomentConditions, weighting: Weighting, own: Solved
    ) -> Solved:
        """Take the terms from the working outcome's fit, and the rest from the equations.

        So the constant and the controls have the equations' own Jacobian, and the tests use the
        instruments alone.
        """
        assert own.statistics is not None
        partialled, bandwidth = self.problem.moments, own.bandwidth
        start = self._working_start(equations, weighting, own)
        fit = borrowing_fit(equations, conditions, partialled, start, bandwidth)
        linear = self._linearise(equations, weighting, bandwidth, fit.coefficients).fit.moments
        completion, offset, influence = linear.nuisance
        terms = slice(completion.shape[1])
        through_terms = completion @ fit.covariance[terms, terms] @ completion.T
        return own._replace(
            coefficients=completion @ fit.coefficients[terms] + offset,
            covariance=through_terms + linear.covariance.of(influence.T).matrix,
            statistics=own.statistics._replace(
                effective_parameters=fit.statistics.effective_parameters,
                disagreement=fit.statistics.disagreement,
            ),
        )

    def _working_start(self, equations: Equations, weighting: Weighting, own: Solved) -> Floats:
        """Return the instruments' own curve if it is precise, or else one made from the mean's.

        Where an imprecise curve strays from all the rows, the indicator cannot say how far. The
        working outcome would then carry that curve's errors into the regression.
        """
        gram = equations.moments.regressor_gram
        if np.sum(gram * own.covariance) < (spec.PRECISE_START * equations.centre.scale) ** 2:
            return own.coefficients
        mean = self.generic_mean()
        return rescaled_start(equations, self.problem, weighting, mean, own.bandwidth)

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
        rule = Damping(smaller_than(tolerance), spec.QUANTILE_REGROWTH)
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


def _bias_multiplier(level: float) -> float:
    """Return the multiple of the squared regularisation bias: 1 at the median, more in a tail."""
    tail_share = (2 * level - 1) ** 2
    return 1 + (spec.TAIL_BIAS_MULTIPLIER - 1) * tail_share
