"""From moment conditions to a posterior: a moment pass, a score pass, and the engine."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import IdentificationError
from ..._types import Floats
from ...moments.collinearity import independent_columns
from ...moments.gram import Moments, accumulate
from ...quasi_bayes.cross_products import CrossProducts
from ...quasi_bayes.estimate import Estimate, FitStatistics
from ...quasi_bayes.partialling import PartialledMoments
from ...quasi_bayes.problem import Problem
from ...quasi_bayes.terms import Term
from ...rows.clusterings import nested_dummies, nested_factors
from ...rows.levels import free_rows
from ...rows.sample import Sample
from ...solvers.two_stage import SINGULAR, check_controls_apart
from ...solvers.whitening import whiten
from ..moment_covariance import residual_moment_covariance
from .conditions import MomentConditions


@dataclass(frozen=True, eq=False)
class PosteriorFit:
    """The engine's estimate, on a sieve's own regressors and instruments."""

    moments: Moments
    terms: tuple[Term, ...]
    estimate: Estimate
    coefficients: Floats  # of the terms, which hold the constant, and then of the controls
    influence: Floats  # the coefficients are this times the mean of instruments × outcome
    covariance: Floats
    remainder: Floats  # the covariance less the uncorrected sandwich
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

    @classmethod
    def of(
        cls,
        sample: Sample,
        terms: tuple[Term, ...],
        moments: Moments,
        *,
        all_instruments: bool = False,
    ) -> "MeasuredModel":
        """Hand the moments to the engine. With `all_instruments` it keeps the weak ones too."""
        problem = Problem.of(terms, partial_out(sample, moments, all_instruments=all_instruments))
        _check_identified(problem)
        return cls(sample, moments, problem)

    def fit(self, lags: int | None = None, bias_multiplier: float = 1.0) -> PosteriorFit:
        """Measure the moments' covariance at the pilot estimate, in one pass, and solve."""
        problem, partialled = self.problem, self.problem.moments
        pilot = problem.pilot()
        moment_covariance = residual_moment_covariance(
            self.sample,
            self.moments.sieve,
            partialled.coefficients(pilot),
            partialled.residual_variance(pilot),
            lags,
        )
        weighting = problem.mean_weighting(moment_covariance)
        estimate = problem.solve(weighting, bias_multiplier)

        covariance = estimate.covariance + self._level_covariance(estimate.posterior.mean)
        sandwich = estimate.sampling_covariance / moment_covariance.correction
        return PosteriorFit(
            moments=self.moments,
            terms=problem.terms,
            estimate=estimate,
            coefficients=estimate.coefficients,
            influence=estimate.influence @ weighting.instruments.T,
            covariance=covariance,
            remainder=covariance - sandwich,
            outcome_deviation=partialled.outcome_deviation,
            lags=lags,
        )

    def _level_covariance(self, curve: Floats) -> Floats | float:
        """Return the covariance that the errors' mean adds to the curve's level.

        A sandwich misses it when fixed effects make each cluster's residuals sum to zero.
        """
        sample, partialled = self.sample, self.problem.moments
        if not nested_factors(sample):
            return 0.0
        dummies = nested_dummies(sample, self.moments.sieve.controls.owners)
        share_left = max(1 - dummies / sample.nobs, 0.5)
        variance = partialled.residual_variance(curve) / share_left / sample.effective_rows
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
    moments = accumulate(sample, conditions.sieve, screened=screened)
    return MeasuredModel.of(sample, conditions.terms, moments, all_instruments=all_instruments)


def partial_out(
    sample: Sample, moments: Moments, *, all_instruments: bool = False
) -> PartialledMoments:
    """Partial the constant and the controls out of a sieve's moments, and choose instruments."""
    check_controls_apart(moments)
    products = CrossProducts(
        instruments=moments.sieve.instruments,
        regressors=moments.sieve.regressors,
        gram=moments.gram,
        raw_gram=moments.raw_metric,
        nobs=sample.nobs,
        free_rows=free_rows(sample),
        sampling_units=sample.sampling_units,
    )
    return PartialledMoments.of(products, all_instruments=all_instruments)


def _check_identified(problem: Problem) -> None:
    """Refuse a model unless the instruments identify every direction that has a flat prior."""
    partialled, lines = problem.moments, problem.prior.lines()
    products = partialled.products
    lengths = np.sum(lines * (products.raw_term_gram @ lines), axis=0)
    gram = lines.T @ partialled.gram[:-1, :-1] @ lines
    if len(independent_columns(gram, lengths)) < len(gram):
        raise IdentificationError("The regressors are collinear. Remove the redundant one.")
    correlations = np.linalg.svd(partialled.operator @ lines @ whiten(gram), compute_uv=False)
    if (found := np.count_nonzero(correlations > SINGULAR)) < len(gram):
        raise IdentificationError(
            f"Given any controls, the instruments ({', '.join(products.instruments.variables)}) "
            f"determine only {found} of the {len(gram)} slopes or levels of "
            f"{', '.join(products.regressors.variables)}. Use more instruments, or see "
            "chesher_bounds and misspecification_bounds."
        )
