"""The estimate under generic confounding, which borrows g's bends from the ordinary regression.

Where the instruments do not identify the regression's detail, no data can say whether it is g's or
the confounding's. So the estimate mixes two posteriors with fixed weights: the joint one, which
uses the regression's moments, and the instruments' own, which takes from them only a ceiling on
the size of g's bends.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._matrices import block_diag
from .._pool import both
from .._products import congruent, times
from .._types import Floats
from . import specification as spec
from .estimate import FitStatistics, by_term
from .joint_moments import JointMoments, Pilots
from .joint_posterior import JointPosterior, bend_scales, joint_posterior
from .kinks import kink_errors
from .linear_moments import LinearMoments, Nuisance
from .moment_covariance import MomentCovariance
from .overidentification import ChiSquare
from .posterior import Posterior
from .problem import Problem, Weighting, many_instrument_gradient
from .regression import Regression


@dataclass(frozen=True, eq=False)
class BorrowedEstimate:
    """The mixture's mean, with a covariance that holds in repeated samples."""

    curve: Floats  # the terms' coefficients, without the constant
    coefficients: Floats  # the terms', which hold the constant, and then the controls'
    covariance: Floats
    sampling_covariance: Floats  # without the allowances for bias
    influence: Floats  # of the instruments' moments, with the regression's held fixed
    response: Floats  # to a function of the instruments in the error, which moves both
    effective_parameters: dict[str, float]
    _statistics: FitStatistics

    def statistics(self) -> FitStatistics:
        return self._statistics


def borrowed_estimate(
    problem: Problem,
    regression: Regression,
    pilots: Pilots,
    weighting: Weighting,
    covariance: MomentCovariance,
) -> BorrowedEstimate:
    """Mix the two posteriors. `covariance` is that of `joint_moments.py`'s original moments.

    The mixture's covariance is the weighted mean of the two covariances, plus the squares of the
    many-instrument bias, of a share of the two means' difference, and of the error at kinks. The J
    tests use the instruments alone.
    """
    partialled, count = weighting.moments, weighting.instruments.shape[1]
    alone = problem.solve(weighting)
    moments = JointMoments.of(problem, partialled, regression, pilots, covariance)
    is_long = len(problem.prior.parts) > spec.MOST_PARTS_IN_FULL
    statistics, scales = both(alone.statistics, partial(bend_scales, moments), is_long=is_long)
    if (inflation := _overdispersion(statistics.overidentification)) > 1:
        covariance = covariance.inflated(len(partialled.target), inflation)
        alone = problem.solve(weighting._replace(covariance=covariance.among(slice(count))))
        moments = JointMoments.of(problem, partialled, regression, pilots, covariance)

    amplitudes, joint_of = joint_posterior(moments, scales, len(pilots.model))
    own, nuisance = alone.moments, alone.moments.nuisance
    multiplier = spec.BORROWED_BIAS_MULTIPLIER
    joint, capped = both(
        lambda: _Component.of(joint_of(), moments, nuisance, covariance, multiplier),
        lambda: _Component.of(alone.model.posterior(amplitudes), own, nuisance, covariance, 1.0),
        is_long=is_long,
    )
    mixed = _Component.mixture(joint, capped)

    gradient = many_instrument_gradient(weighting, mixed.curve, own_row_multiplier=1)
    bias, difference = mixed.posterior_covariance @ gradient, joint.curve - capped.curve
    std_errors = np.sqrt(np.maximum(mixed.covariance.diagonal(), 0))
    at_kinks = kink_errors(problem.terms, mixed.curve, std_errors)
    errors = [bias, spec.DIFFERENCE_SHARE * difference, at_kinks]
    shifts = nuisance.completion @ np.column_stack(errors)
    influence, of_regression = mixed.influence[:, :count], mixed.influence[:, count:]
    through_regression = np.pad(
        of_regression @ moments.cross.T, ((0, 0), (0, count - len(moments.cross)))
    )
    gram = partialled.gram[:-1, :-1]
    return BorrowedEstimate(
        curve=mixed.curve,
        coefficients=nuisance.completion @ mixed.curve + nuisance.offset,
        covariance=mixed.covariance + shifts @ shifts.T,
        sampling_covariance=covariance.of(mixed.influence.T).matrix,
        influence=influence,
        response=influence + through_regression,
        effective_parameters=by_term(problem.terms, mixed.leverages),
        _statistics=statistics._replace(
            effective_parameters=1 + float(mixed.leverages.sum()),
            disagreement=_distance(difference, capped.posterior_covariance, gram),
        ),
    )


class _Component(NamedTuple):
    """One of the mixture's two posteriors, or their weighted mean."""

    curve: Floats
    posterior_covariance: Floats
    leverages: Floats  # each of the curve's coefficients' share of the effective parameters
    influence: Floats  # from the original moments to all the coefficients
    covariance: Floats  # of all the coefficients: sampling error and regularisation bias

    @classmethod
    def of(
        cls,
        posterior: JointPosterior | Posterior,
        moments: JointMoments | LinearMoments,
        nuisance: Nuisance,
        covariance: MomentCovariance,
        bias_multiplier: float,
    ) -> "_Component":
        """Complete a posterior of the terms, with the covariance that `Estimate` describes."""
        mean, whole, of_whitened = posterior.mean, posterior.covariance, posterior.influence
        completion, size = nuisance.completion, len(covariance.uncorrected)

        influence = block_diag(
            nuisance.influence, np.empty((0, size - nuisance.influence.shape[1]))
        )
        read = slice(moments.whitener.shape[1])  # the moments beyond have no influence
        influence[:, read] += times(times(completion, of_whitened), moments.whitener)
        squared_bias = congruent(posterior.squared_bias, completion.T)
        sampling = covariance.among(read).of(influence[:, read].T).matrix
        return cls(
            curve=mean,
            posterior_covariance=whole,
            leverages=np.sum(of_whitened * moments.operator[:, : len(mean)].T, axis=1),
            influence=influence,
            covariance=sampling + bias_multiplier * squared_bias,
        )

    @classmethod
    def mixture(cls, joint: "_Component", capped: "_Component") -> "_Component":
        pairs, weight = zip(joint, capped, strict=True), spec.OWN_POSTERIOR_WEIGHT
        return cls(*((1 - weight) * first + weight * second for first, second in pairs))


def _overdispersion(test: ChiSquare | None) -> float:
    """Return the factor for the moments' covariance when the J statistic is large.

    It is about J / df, but counts only the part of J that is more than c standard deviations above
    its mean, for c = `CHANCE_DEVIATIONS`:

        1 + max(J − df − c √(2 df), 0) / df.
    """
    if test is None:
        return 1.0
    beyond_chance = test.statistic - test.df - spec.CHANCE_DEVIATIONS * np.sqrt(2 * test.df)
    return 1 + max(float(beyond_chance), 0) / test.df


def _distance(difference: Floats, covariance: Floats, gram: Floats) -> float:
    """Return a function's root mean square in the data, over that of an estimate's error."""
    variance = max(float(np.sum(gram * covariance)), 1e-300)
    return float(np.sqrt(max(difference @ gram @ difference, 0) / variance))
