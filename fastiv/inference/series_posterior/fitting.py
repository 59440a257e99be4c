"""From moment conditions to a posterior: a moment pass, a score pass, and the engine."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._matrices import block_diag
from ..._pool import both
from ..._products import times
from ..._types import Floats
from ...moments.collinearity import independent_columns
from ...moments.gram import Moments, accumulate, with_regressors
from ...moments.outcomes import outcome_moments
from ...quasi_bayes import specification as spec
from ...quasi_bayes.borrowing import BorrowedEstimate, borrowed_estimate
from ...quasi_bayes.estimate import Estimate, FitStatistics
from ...quasi_bayes.joint_moments import Pilots
from ...quasi_bayes.moment_covariance import MomentCovariance
from ...quasi_bayes.problem import Problem
from ...quasi_bayes.regression import Regression
from ...quasi_bayes.terms import Term
from ...rows.clusterings import nested_factors
from ...rows.sample import Sample
from ...solvers.traits import with_traits
from ..moment_covariance import PilotFit, level_variance, pilot_covariances, with_leverage
from .conditions import MomentConditions
from .identification import cross_products, identified_problem


@dataclass(frozen=True, eq=False)
class PosteriorFit:
    """The engine's estimate, on a sieve's own regressors and instruments."""

    moments: Moments
    terms: tuple[Term, ...]
    estimate: Estimate | BorrowedEstimate
    coefficients: Floats  # of the terms, which hold the constant, and then of the controls
    influence: Floats  # how they move with the mean of instruments × error, all else fixed
    covariance: Floats
    sandwich: Floats  # the part of it that is the uncorrected sandwich of that influence
    scored_at: Floats  # the coefficients whose residuals that sandwich takes
    score_means: Floats  # which it subtracts from instruments × those residuals
    response: Floats  # the influence when E[u | w] is not zero, which moves the regression too
    outcome_deviation: float  # given the controls
    lags: int | None

    @cached_property
    def statistics(self) -> FitStatistics:
        return self.estimate.statistics()


@dataclass(frozen=True, eq=False)
class MeasuredModel:
    """A model whose moment pass is done, and which is known to be identified."""

    sample: Sample
    moments: Moments
    problem: Problem
    regression_moments: Moments | None  # with any heaps. None if g's bends may not borrow
    is_generic: bool

    @classmethod
    def of(
        cls,
        sample: Sample,
        conditions: MomentConditions,
        with_heaps: Moments,
        *,
        all_instruments: bool = False,
    ) -> "MeasuredModel":
        """Hand the moments to the engine. With `all_instruments` it keeps the weak ones too."""
        size = sum(term.size for term in conditions.terms)
        moments = with_regressors(with_heaps, range(size)) if conditions.heaps else with_heaps
        moments = with_traits(sample, moments)
        problem = identified_problem(
            sample,
            conditions.terms,
            moments,
            all_instruments=all_instruments,
            by_group=conditions.is_generic,
        )
        if not (conditions.is_generic and problem.prior.has_endogenous_bends):
            return cls(sample, moments, problem, None, conditions.is_generic)
        return cls(sample, moments, problem, _with_independent_heaps(with_heaps, size), True)

    def for_outcome(self, sample: Sample, with_heaps: Moments) -> "MeasuredModel":
        """Return the model of another outcome in the same rows, given the moment pass for it."""
        size = self.moments.sieve.regressors.size
        has_heaps = with_heaps.sieve.regressors.size > size
        moments = with_regressors(with_heaps, range(size)) if has_heaps else with_heaps
        moments = replace(moments, traits=self.moments.traits)
        regression = self.regression_moments and _with_independent_heaps(with_heaps, size)
        problem = self.problem.for_outcome(cross_products(sample, moments))
        return MeasuredModel(sample, moments, problem, regression, self.is_generic)

    @property
    def _is_generic_regression(self) -> bool:
        """Whether this is a regression that takes a borrowing fit's care over dependent rows."""
        return self.is_generic and not self.problem.moments.products.endogenous

    @cached_property
    def _regression(self) -> Regression | None:
        moments = self.regression_moments
        return None if moments is None else Regression.of(cross_products(self.sample, moments))

    @cached_property
    def _pilots(self) -> Pilots:
        problem, regression = self.problem, self._regression
        if regression is None:
            units = self.sample.sampling_units if self._is_generic_regression else None
            return Pilots(problem.pilot(units), np.empty(0))
        of_model = partial(problem.pilot, self.sample.sampling_units)
        is_long = len(problem.prior.parts) > spec.MOST_PARTS_IN_FULL
        return Pilots(*both(of_model, partial(regression.pilot, problem.prior), is_long=is_long))

    @cached_property
    def pilot(self) -> PilotFit:
        """The fits at whose residuals the moments' covariance is to be measured."""
        partialled, (model, of_regression) = self.problem.moments, self._pilots
        coefficients, variance = partialled.coefficients(model), partialled.residual_variance(model)
        if self._regression is None or self.regression_moments is None:
            return PilotFit(self.moments, coefficients[:, None], variance)
        padded = np.insert(coefficients, len(model), np.zeros(len(of_regression) - len(model)))
        fits = np.column_stack([padded, self._regression.coefficients(of_regression)])
        return PilotFit(self.regression_moments, fits, variance)

    def fit(self, lags: int | None = None, bias_multiplier: float = 1.0) -> PosteriorFit:
        """Measure the moments' covariance at the pilot estimate, in one pass, and solve."""
        (covariance,) = pilot_covariances(self.sample, [self.pilot], lags)
        return self.solve(covariance, lags, bias_multiplier)

    def solve(
        self, moment_covariance: MomentCovariance, lags: int | None, bias_multiplier: float = 1.0
    ) -> PosteriorFit:
        """Return the posterior. `bias_multiplier` is for one from the instruments alone."""
        if self._regression is not None:
            return self._borrowing_fit(self._regression, moment_covariance, lags)
        problem, partialled = self.problem, self.problem.moments
        if self._is_generic_regression:
            design_effect = moment_covariance.design_effect(partialled.instruments)
            moment_covariance = with_leverage(moment_covariance, design_effect)
        weighting = problem.mean_weighting(moment_covariance)
        estimate = problem.solve(weighting, bias_multiplier)

        covariance = estimate.covariance + self._level_covariance(estimate.posterior.mean)
        sandwich = estimate.sampling_covariance / moment_covariance.correction
        influence = times(estimate.influence, weighting.instruments.T)
        return PosteriorFit(
            moments=self.moments,
            terms=problem.terms,
            estimate=estimate,
            coefficients=estimate.coefficients,
            influence=influence,
            covariance=covariance,
            sandwich=sandwich,
            scored_at=estimate.coefficients,
            score_means=np.zeros(influence.shape[1]),
            response=influence,
            outcome_deviation=partialled.outcome_deviation,
            lags=lags,
        )

    def _borrowing_fit(
        self, regression: Regression, joint: MomentCovariance, lags: int | None
    ) -> PosteriorFit:
        """Use both sets of moments. `joint` is the covariance of them together."""
        problem, partialled, pilots = self.problem, self.problem.moments, self._pilots
        pilot = partialled.coefficients(pilots.model)
        own = slice(len(partialled.instruments))
        joint = with_leverage(joint, joint.among(own).design_effect(partialled.instruments))
        weighting = problem.sparing_weighting(joint.among(own))
        joint = joint.of(block_diag(weighting.instruments, regression.functions))
        estimate = borrowed_estimate(problem, regression, pilots, weighting, joint)

        covariance = estimate.covariance + self._level_covariance(estimate.curve)
        influence = estimate.influence
        means = self.moments.instrument_outcome - self.moments.cross @ pilot
        return PosteriorFit(
            moments=self.moments,
            terms=problem.terms,
            estimate=estimate,
            coefficients=estimate.coefficients,
            influence=times(influence, weighting.instruments.T),
            covariance=covariance,
            sandwich=weighting.covariance.of(influence.T).uncorrected,
            scored_at=pilot,
            score_means=means if self.sample.clusters else np.zeros_like(means),
            response=times(estimate.response, weighting.instruments.T),
            outcome_deviation=partialled.outcome_deviation,
            lags=lags,
        )

    def _level_covariance(self, curve: Floats) -> Floats | float:
        """Return what `level_variance` adds to the coefficients' covariance."""
        if not nested_factors(self.sample):
            return 0.0
        partialled, controls = self.problem.moments, self.moments.sieve.controls
        variance = level_variance(self.sample, controls, partialled.residual_variance(curve))
        level = partialled.products.nuisance_directions[:, 0]
        return variance * np.outer(level, level)


def measure(
    sample: Sample,
    conditions: MomentConditions,
    *,
    screened: bool = True,
    all_instruments: bool = False,
) -> MeasuredModel:
    """Make the moment pass. If it is `screened`, redundant controls are dropped with a warning."""
    moments = accumulate(sample, conditions.sieve_with_heaps, screened=screened)
    return MeasuredModel.of(sample, conditions, moments, all_instruments=all_instruments)


def measure_outcomes(sample: Sample, conditions: MomentConditions) -> list[MeasuredModel]:
    """Do as `measure` does for each of the sample's outcomes, in two passes for all."""
    samples = sample.by_outcome()
    moments = outcome_moments(sample, accumulate(samples[0], conditions.sieve_with_heaps))
    first = MeasuredModel.of(samples[0], conditions, moments[0])
    return [first, *map(first.for_outcome, samples[1:], moments[1:])]


def _with_independent_heaps(moments: Moments, size: int) -> Moments:
    """Drop the heaps that the controls or fixed effects hold already. `size` is the terms'."""
    design, gram = moments.sieve.regressors, moments.regressor_gram
    if design.size == size:
        return moments
    unit = np.eye(len(gram))
    constant = unit[:, : design.size] @ design.constant
    columns = np.column_stack([constant, unit[:, design.size :], unit[:, size : design.size]])
    raw = moments.raw_metric[moments.regressor_columns, moments.regressor_columns]
    raw_squares = np.sum(columns * (raw @ columns), axis=0)
    kept = independent_columns(columns.T @ gram @ columns, raw_squares)
    first = 1 + moments.sieve.controls.size
    return with_regressors(moments, [*range(size), *(size + j - first for j in kept if j >= first)])
