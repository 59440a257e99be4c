"""A quantile curve under the prior. Near the coefficients θ₀ its moments m are linear,

    J θ₀ − m(θ₀) ≈ J θ + noise,

so each step takes the posterior mean of that linear model, and the last one gives the covariance.
"""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...._types import Floats, Later
from ....inference.moment_noise import MomentNoise, start_noise
from ....inference.posterior_fit import misfit
from ....rows.sample import Sample
from ....solvers.net_moments import NetMoments
from ....solvers.posterior import positive_part, posterior
from ....solvers.priors import Prior
from ....solvers.projection import orthonormal
from ._equations import Equations, Solved

MOST_STEPS, REGROWTH = 40, 1.3
# Lengths of a step in the whitened moments, whose noise is 1 in each direction.
ROUGH_STEP, SMALL_STEP, LARGE_STEP = 2.0, 0.1, 1.5


def _allowance(level: float) -> float:
    """For the prior's share of the variance: 1 at the median, and toward 2 in the tails. Where x is
    thin too, an outer quantile rests on a handful of rows, and on the prior for the rest."""
    return 2 - 4 * level * (1 - level)


class _Weighting(NamedTuple):
    whitener: Floats  # from the moments of the sieve's left side
    covariance: Floats  # of the whitened moments


class _Step(NamedTuple):
    coefficients: Floats
    size: float
    influence: Floats  # on the whitened target
    left_open: Floats  # the covariance that the moments leave to the prior
    misfit_pvalue: float | None


class _Reached(NamedTuple):
    point: Floats
    last: _Step
    steps: int


@dataclass(frozen=True, eq=False)
class QuantilePrior:
    """What all the quantiles share."""

    sample: Sample
    net: NetMoments
    prior: Prior
    # For independent rows whose errors have the variance one, which needs no residuals.
    independent: Later[MomentNoise]

    @classmethod
    def of(cls, sample: Sample, net: NetMoments, prior: Prior) -> "QuantilePrior":
        sieve, rows = net.moments.sieve, sample.unclustered()
        noise = start_noise(
            rows, sieve, sieve.all_instruments, lambda block: np.ones(len(block)), 1.0
        )
        return cls(sample, net, prior, cache(noise))

    @cached_property
    def instruments(self) -> Floats:
        """Orthonormal: the chosen functions, then the constant and the controls."""
        moments = self.net.moments
        given = orthonormal(moments.instrument_gram, self.net.given())
        return np.hstack([self.net.instruments, given])

    def _covariance(self, noise: MomentNoise) -> Floats:
        return noise.factor * self.instruments.T @ noise.covariance @ self.instruments

    def _weighting(self, noise: MomentNoise, covariance: Floats) -> _Weighting:
        whitener = noise.whitener(covariance, floor=0.0)
        return _Weighting(whitener @ self.instruments.T, whitener @ covariance @ whitener.T)

    def solve(self, equations: Equations, given: float | None) -> Solved:
        least = equations.variance * self._covariance(self.independent())
        weighting = self._weighting(self.independent(), least)
        point, bandwidth = equations.approach(
            lambda start, width: (
                self._iterate(equations, weighting, start, width, ROUGH_STEP).point
            ),
            equations.centre.coefficients,
            given,
        )
        if self.sample.clusters or equations.target.is_counted:
            sieve, errors = self.net.moments.sieve, partial(equations.errors, point, bandwidth)
            noise = start_noise(
                self.sample, sieve, sieve.all_instruments, errors, equations.variance
            )()
            # Where few rows lie beyond a quantile, their scores understate its variance.
            weighting = self._weighting(
                noise, least + positive_part(self._covariance(noise) - least)
            )
        point, last, steps = self._iterate(equations, weighting, point, bandwidth, SMALL_STEP)
        sampling = last.influence @ weighting.covariance @ last.influence.T
        covariance = sampling + _allowance(equations.target.rank) * last.left_open
        converged = last.size < LARGE_STEP
        return Solved(point, covariance, bandwidth, steps, converged, last.misfit_pvalue)

    def _iterate(
        self,
        equations: Equations,
        weighting: _Weighting,
        point: Floats,
        bandwidth: float,
        aim: float,
    ) -> _Reached:
        """Steps are shortened whenever they turn back, and lengthen again otherwise. They move
        the curve by at most its residuals' spread on average."""
        gram, length, last_move = self.net.moments.regressor_gram, 1.0, np.zeros(len(point))
        for steps in range(1, MOST_STEPS + 1):
            step = self._step(equations, weighting, point, bandwidth)
            move = step.coefficients - point
            length = length / 2 if move @ gram @ last_move < 0 else min(REGROWTH * length, 1)
            distance = np.sqrt(max(move @ gram @ move, 0)) / equations.centre.spread
            point, last_move = point + length / max(distance, 1) * move, move
            if length * step.size < aim:
                return _Reached(point, step, steps)
        return _Reached(point, step, MOST_STEPS)

    def _step(
        self, equations: Equations, weighting: _Weighting, point: Floats, bandwidth: float
    ) -> _Step:
        """θ = (b, 0) + lift a, where b has the prior and a, on the constant and controls, has none.
        With the whitened A = J lift = Q₁R, the moments along Q₁ go to a, and the rest, Q₂, to b:

            a = R⁻¹Q₁′(target − J b).
        """
        values, jacobian = equations.at(point, bandwidth, cautious=True)
        operator = weighting.whitener @ (jacobian + equations.least_jacobian)
        target = operator @ point - weighting.whitener @ values
        lift, size = self.net.lift, self.net.operator.shape[1]
        q, r = np.linalg.qr(operator @ lift, "complete")
        own, rest = np.split(q, [lift.shape[1]], axis=1)
        to_free = lift @ solve_triangular(r[: lift.shape[1]], own.T)
        of_curve = rest.T @ operator[:, :size]
        found = posterior(of_curve, rest.T @ target, 1.0, self.prior)

        completion = np.eye(len(point), size) - to_free @ operator[:, :size]
        influence = completion @ found.influence @ rest.T + to_free
        left_open = found.covariance - found.influence @ found.influence.T
        coefficients = influence @ target
        unmet = misfit(
            rest.T @ target, of_curve @ found.influence, rest.T @ weighting.covariance @ rest
        )
        return _Step(
            coefficients=coefficients,
            size=float(np.linalg.norm(operator @ (coefficients - point))),
            influence=influence,
            left_open=completion @ left_open @ completion.T,
            misfit_pvalue=unmet.pvalue if unmet else None,
        )
