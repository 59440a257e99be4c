"""The last step of `linear_iv`: each outcome's estimate, its covariance and the J test."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import FastIVError
from ..._types import Floats
from ...diagnostics.checks import DERIVED
from ...inference.reference_laws import chi_square_tail
from ...inference.sandwich import outcome_covariances
from ...moments.score_covariance import ScoreCovariance
from ...results.hypothesis import TestResult
from ...results.reporting import check_and_report
from ...rows.sample import Sample
from ...solvers.two_stage import Solution, two_stage
from ._instruments import Equation, Instruments, PointEstimate
from ._weighting import efficient_weighting


class Fit(NamedTuple):
    estimate: PointEstimate
    covariance: ScoreCovariance  # of its coefficients, classical or else robust
    overidentification: TestResult | None


def solve(
    instruments: Instruments, equations: Sequence[Equation], estimates: Sequence[PointEstimate]
) -> list[Fit]:
    """Return each outcome's fit, from one score pass. GMM's second step takes another."""
    options = instruments.options
    middles = _moment_covariances(instruments, equations, estimates)
    steps = [
        _second_step(instruments, *own) for own in zip(equations, estimates, middles, strict=True)
    ]
    if options.method == "gmm" and steps[0] is not None:
        estimates = [PointEstimate(step.solution) for step in steps if step]
        middles = _moment_covariances(instruments, equations, estimates)

    def covariance(fit: Solution, middle: ScoreCovariance) -> ScoreCovariance:
        if not (options.is_k_class and options.cov == "classical"):
            return middle.of(fit.influence)
        variance = fit.moments.mean_square(fit.coefficients) / instruments.sample.nobs
        return ScoreCovariance((variance * fit.root @ fit.root.T,))

    return [
        Fit(estimate, covariance(estimate.solution, middle), step.test if step else None)
        for estimate, middle, step in zip(estimates, middles, steps, strict=True)
    ]


def _moment_covariances(
    instruments: Instruments, equations: Sequence[Equation], estimates: Sequence[PointEstimate]
) -> list[ScoreCovariance]:
    sample, fits = instruments.sample, [estimate.solution for estimate in estimates]
    if instruments.options.cov == "classical":
        variances = (fit.moments.mean_square(fit.coefficients) / sample.nobs for fit in fits)
        return [ScoreCovariance((own * fits[0].moments.instrument_gram,)) for own in variances]
    robust = outcome_covariances(sample, fits, instruments.options.lags)
    return list(map(instruments.completed, equations, fits, robust))


class _SecondStep(NamedTuple):
    solution: Solution  # efficient GMM
    test: TestResult


def _second_step(
    instruments: Instruments, equation: Equation, estimate: PointEstimate, middle: ScoreCovariance
) -> _SecondStep | None:
    """Return efficient GMM and the J test.

    It is None with a ridge, in a just-identified model, or if the moments' covariance is singular.
    """
    options, sample, moments = instruments.options, equation.sample, equation.model.moments
    rank = equation.first.instrument_rank
    if options.ridge or (df := rank - len(equation.first.coefficients)) < 1:
        return None
    efficient = efficient_weighting(
        moments, middle.matrix() * sample.nobs, equation.model.exogenous()
    )
    if efficient is None and options.method == "gmm":
        raise FastIVError(
            f"GMM needs a regular covariance of its {rank} moments, but that is singular: "
            "too few clusters, or an exact fit. Use method='2sls'."
        )
    if efficient is None:
        return None
    second = two_stage(moments, weighting=efficient)
    is_classical = options.cov == "classical"
    weighted: Floats = (estimate.solution if is_classical else second).residual_moments @ efficient
    name = "Sargan's" if is_classical else "Hansen's"
    statistic = sample.nobs * weighted @ weighted
    return _SecondStep(second, overidentification_test(sample, name, statistic, df))


def overidentification_test(sample: Sample, name: str, statistic: float, df: float) -> TestResult:
    about = check_and_report(f"{name} test of overidentification", sample, DERIVED)
    null = "the error of the linear model is uncorrelated with all the instruments"
    pvalue = chi_square_tail(statistic, df)
    return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs, df=df)
