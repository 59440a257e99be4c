"""Linear models: least squares, two-stage least squares, GMM and the ridge."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..._checks import choice, positive
from ..._config import entry_point
from ..._errors import FastIVError, IdentificationError
from ..._types import Data, Floats
from ...bases.linear_terms import INTERCEPT, NOTHING, Linear, linear_terms
from ...bases.sieve import Sieve, centred_outcome, check_rows
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.reference_laws import chi_square_tail
from ...inference.sandwich import moment_covariance
from ...inference.strength import describe_first_stage, f_statistic, weakness_notes
from ...moments.gram import Moments, accumulate
from ...moments.scores import check_lags, covariance_label, warn_of_few_clusters
from ...results.parameters import ParameterResult, TestResult
from ...results.report import About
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
    moments, regressors, instruments = linear_moments(sample, many=bool(ridge))

    def spread(fit: Solution) -> Floats:
        if classical:
            return moments.mean_square(fit.coefficients) * moments.instrument_gram / sample.nobs
        return moment_covariance(sample, moments.sieve, fit.coefficients, lags)

    solution = two_stage(moments, weighting=_ridge(moments, instruments, ridge) if ridge else None)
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

    linear = regressors + moments.sieve.controls
    units = linear.to_units()
    estimates, influence = units @ solution.coefficients, units @ solution.influence
    estimates[0] += moments.sieve.outcome.shift
    warn_of_few_clusters(sample, linear.size)
    table = coefficient_table(
        sample, linear.labels, estimates, influence @ middle @ influence.T, lags
    )
    strength = _first_stage(moments, regressors, instruments, sample.nobs)
    title = "Two-step GMM" if gmm else "Two-stage least squares"
    about = About.fit(
        title if sample.layout.regressors else "Least squares",
        sample,
        ("Instruments", ", ".join(sample.layout.excluded)),
        ("Ridge", f"{ridge:g}" if ridge else ""),
        ("Covariance", "classical" if classical else covariance_label(sample, lags)),
        ("First-stage F", describe_first_stage(strength)),
        ("Overidentification", f"{test.statistic:.3f} (p = {test.pvalue:.3f})" if test else ""),
        notes=weakness_notes(strength),
    )
    return LinearResult(
        nobs=sample.nobs,
        first_stage_f=pd.Series(strength, dtype=float, name="first_stage_f"),
        overidentification=test,
        _about=about,
        _coefficients=replace(table, kind="classical") if classical else table,
    )


def linear_moments(sample: Sample, *, many: bool = False) -> tuple[Moments, Linear, Linear]:
    """The moments, and the bracket's two sides, each led by the constant if there is one."""
    layout = sample.layout
    if layout.regressors or layout.instruments:
        require_bracket(sample, nonparametric=False)
    constant = INTERCEPT if layout.intercept else NOTHING
    regressors = constant + linear_terms(sample, layout.regressors)
    instruments = constant + linear_terms(sample, layout.instruments)
    controls = linear_terms(sample, layout.controls, controls=True, saturate=not layout.intercept)
    if not regressors.size + controls.size:
        raise FastIVError("The model has no regressors.")
    if instruments.size < regressors.size:
        raise IdentificationError(
            f"The regressors {', '.join(layout.endogenous)} need at least as many instruments; "
            f"there are {regressors.size - instruments.size} too few."
        )
    check_rows(sample, (regressors if many else instruments).size + controls.size)
    sieve = Sieve(regressors.design, instruments.design, controls, centred_outcome(sample))
    return accumulate(sample, sieve), regressors, instruments


def _ridge(moments: Moments, instruments: Linear, ridge: float) -> Floats:
    gram = moments.instrument_gram
    variances = np.diag(gram)[: instruments.size] - instruments.means**2
    return whiten(gram + np.diag(np.pad(ridge * variances, (0, len(gram) - len(variances)))))


def _first_stage(
    moments: Moments, regressors: Linear, instruments: Linear, nobs: int
) -> dict[str, float]:
    unit = np.eye(len(moments.gram))[:, moments.right]
    labels = regressors.labels
    endogenous = [j for j, label in enumerate(labels) if label not in instruments.labels]
    exogenous = np.delete(unit, endogenous, axis=1)
    return {labels[j]: f_statistic(moments, exogenous, unit[:, j], nobs) for j in endogenous}


def _overidentification(
    sample: Sample, fit: Solution, weighting: Floats, rank: int, name: str
) -> TestResult:
    left = fit.misfit @ weighting
    statistic, freedom = sample.nobs * float(left @ left), rank - len(fit.coefficients)
    about = About.fit(
        f"{name}'s test of overidentification", sample, ("Degrees of freedom", str(freedom))
    )
    null = "the error of the linear model is uncorrelated with all the instruments"
    return TestResult.of(
        about, null, statistic, chi_square_tail(statistic, freedom), nobs=sample.nobs
    )
