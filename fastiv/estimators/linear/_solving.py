"""The last step of `linear_iv`: the estimate, its covariance and the J test."""

from typing import NamedTuple

from ..._errors import FastIVError
from ..._types import Floats
from ...diagnostics.checks import DERIVED
from ...inference.reference_laws import chi_square_tail
from ...inference.sandwich import moment_covariance
from ...moments.linear_model import LinearModel
from ...moments.score_covariance import ScoreCovariance
from ...results.hypothesis import TestResult
from ...results.reporting import check_and_report
from ...rows.sample import Sample
from ...solvers.two_stage import Solution, two_stage
from ...solvers.whitening import whiten
from ._liml import liml
from ._weighting import efficient_weighting


class Fit(NamedTuple):
    solution: Solution
    covariance: ScoreCovariance  # of its coefficients, classical or else robust
    overidentification: TestResult | None
    kappa: float


def solve(
    sample: Sample,
    model: LinearModel,
    first: Solution,
    *,
    method: str,
    ridge: float,
    cov: str,
    lags: int | None,
) -> Fit:
    """Compute the final estimate, its covariance and the overidentification (J) test.

    `first` is the first-step fit: two-stage least squares, or the ridge.
    """
    moments, classical = model.moments, cov == "classical"
    gram = moments.instrument_gram

    def of_moments(fit: Solution) -> ScoreCovariance:
        if classical:
            return ScoreCovariance((moments.mean_square(fit.coefficients) * gram / sample.nobs,))
        return moment_covariance(sample, moments.sieve, fit.coefficients, lags)

    solution, kappa = liml(first) if method == "liml" else (first, 1.0)
    middle, test, rank = of_moments(solution), None, whiten(gram).shape[1]
    if not ridge and rank > len(first.coefficients):
        efficient = efficient_weighting(gram, middle.matrix() * sample.nobs, model.exogenous())
        if efficient is not None:
            second = two_stage(moments, weighting=efficient)
            tested, name = (solution, "Sargan") if classical else (second, "Hansen")
            test = _overidentification(sample, tested, efficient, rank, name)
            if method == "gmm":
                solution, middle = second, of_moments(second)
        elif method == "gmm":
            raise FastIVError(
                f"GMM needs a regular covariance of its {rank} moments, but that is singular: "
                "too few clusters, or an exact fit. Use method='2sls'."
            )
    if method == "liml" and classical:
        variance = moments.mean_square(solution.coefficients) / sample.nobs
        return Fit(
            solution, ScoreCovariance((variance * solution.root @ solution.root.T,)), test, kappa
        )
    return Fit(solution, middle.of(solution.influence), test, kappa)


def _overidentification(
    sample: Sample, fit: Solution, weighting: Floats, rank: int, name: str
) -> TestResult:
    weighted = fit.residual_moments @ weighting
    statistic = sample.nobs * float(weighted @ weighted)
    df = rank - len(fit.coefficients)
    about = check_and_report(f"{name}'s test of overidentification", sample, DERIVED)
    null = "the error of the linear model is uncorrelated with all the instruments"
    pvalue = chi_square_tail(statistic, df)
    return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs, df=df)
