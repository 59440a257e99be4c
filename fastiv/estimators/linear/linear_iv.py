"""Linear models: least squares, two-stage least squares, GMM and the ridge."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..._checks import choice, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Data, Floats
from ...bases.linear_terms import Linear
from ...formulas.reading import Model, read_sample
from ...inference.checks import DERIVED, Diagnostics
from ...inference.reference_laws import chi_square_tail
from ...inference.sandwich import moment_covariance
from ...inference.strength import (
    linear_first_stage,
)
from ...moments.gram import Moments
from ...moments.linear_model import linear_moments
from ...moments.scores import check_lags, covariance_label
from ...results.door import check_and_report
from ...results.parameters import ParameterResult
from ...results.scalars import TestResult
from ...results.sieve_fit import coefficient_table
from ...rows.sample import Sample
from ...solvers.two_stage import Solution, two_stage
from ...solvers.whitening import whiten


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearResult(ParameterResult):
    """A linear fit.

    Attributes
    ----------
    first_stage_f : Series
        The classical F of the excluded instruments, for each endogenous regressor.
    overidentification : TestResult or None
        Hansen's J, or Sargan's statistic with ``cov="classical"``. None when the model is just
        identified, with a ridge, or when the moments' covariance is singular.
    """

    first_stage_f: pd.Series
    overidentification: TestResult | None


@entry_point
def linear_iv(
    model: Model,
    data: Data | None = None,
    *,
    method: Literal["2sls", "gmm"] = "2sls",
    ridge: float = 0.0,
    cov: Literal["robust", "classical"] = "robust",
    lags: int | None = None,
    weights: str | None = None,
    cluster: str | None = None,
) -> LinearResult:
    """Estimate y = x′β + u with E[wu] = 0; without a bracket, by least squares.

    Parameters
    ----------
    model, data, lags, weights, cluster
        As for `sieve_iv`.
    method : "2sls" or "gmm"
        "gmm" is the efficient two-step estimator.
    ridge : float
        α added to the variance of each standardised excluded instrument, for many instruments.
    cov : "robust" or "classical"
        No covariance has a small-sample correction.

    Returns
    -------
    LinearResult

    References
    ----------
    Florens (2010), §2, equations (2.7) and (2.8).

    Examples
    --------
    >>> data = fi.simulate.hermite(50_000, dgp=1, rng=0).data  # the slope is 1
    >>> round(float(fi.linear_iv("y ~ [x ~ w]", data).params["x"]), 1)
    1.0
    """
    gmm = choice("method", method, "2sls", "gmm") == "gmm"
    classical = choice("cov", cov, "robust", "classical") == "classical"
    ridge = positive("ridge", ridge, or_zero=True)
    sample = read_sample(model, data, weights, cluster)
    check_lags(sample, lags)
    if classical and (gmm or lags or sample.clusters):
        raise FastIVError("cov='classical' does not go with clusters, lags or method='gmm'.")
    if ridge and (gmm or not sample.layout.excluded):
        raise FastIVError("ridge needs instruments, and method='2sls'.")
    linear_model = linear_moments(sample, many=bool(ridge))
    moments, span = linear_model.moments, linear_model.span()

    def spread(fit: Solution) -> Floats:
        if classical:
            return moments.mean_square(fit.coefficients) * moments.instrument_gram / sample.nobs
        return moment_covariance(sample, moments.sieve, fit.coefficients, lags)

    weighting = _ridge(moments, linear_model.instruments, ridge) if ridge else None
    solution = two_stage(moments, weighting=weighting)
    middle, test = spread(solution), None
    rank, efficient = whiten(moments.instrument_gram).shape[1], whiten(middle * sample.nobs)
    if gmm and efficient.shape[1] < rank:
        raise FastIVError(
            f"GMM needs a regular covariance of its {rank} moments, but that has rank "
            f"{efficient.shape[1]}: too few clusters, or an exact fit. Use method='2sls'."
        )
    if not ridge and efficient.shape[1] >= rank > len(solution.coefficients):
        second = two_stage(moments, weighting=efficient)
        test = _overidentification(
            sample, second, efficient, rank, "Sargan" if classical else "Hansen"
        )
        if gmm:
            solution, middle = second, spread(second)

    linear = span.linear
    units = linear.to_units()
    estimates, influence = units @ solution.coefficients, units @ solution.influence
    estimates[0] += moments.sieve.outcome.shift
    table = coefficient_table(
        sample, linear.labels, estimates, influence @ middle @ influence.T, lags
    )
    strength = linear_first_stage(span, span.instruments, sample.nobs)
    title = "Two-step GMM" if gmm else "Two-stage least squares"
    about = check_and_report(
        title if sample.layout.regressors else "Least squares",
        sample,
        Diagnostics(linear.size, strength),
        ("Instruments", ", ".join(sample.layout.excluded)),
        ("Ridge", f"{ridge:g}" if ridge else ""),
        ("Covariance", "classical" if classical else covariance_label(sample, lags)),
        ("Overidentification", f"{test.statistic:.3f} (p = {test.pvalue:.3f})" if test else ""),
    )
    return LinearResult(
        nobs=sample.nobs,
        first_stage_f=pd.Series(strength, dtype=float, name="first_stage_f"),
        overidentification=test,
        _about=about,
        _coefficients=replace(table, kind="classical") if classical else table,
    )


def _ridge(moments: Moments, instruments: Linear, ridge: float) -> Floats:
    gram = moments.instrument_gram
    variances = np.diag(gram)[: instruments.size] - instruments.means**2
    return whiten(gram + np.diag(np.pad(ridge * variances, (0, len(gram) - len(variances)))))


def _overidentification(
    sample: Sample, fit: Solution, weighting: Floats, rank: int, name: str
) -> TestResult:
    left = fit.misfit @ weighting
    statistic, freedom = sample.nobs * float(left @ left), rank - len(fit.coefficients)
    about = check_and_report(
        f"{name}'s test of overidentification",
        sample,
        DERIVED,
        ("Degrees of freedom", str(freedom)),
    )
    null = "the error of the linear model is uncorrelated with all the instruments"
    return TestResult.of(
        about, null, statistic, chi_square_tail(statistic, freedom), nobs=sample.nobs
    )
