"""Regression tests of exogeneity in a linear model."""

from typing import Literal

import numpy as np

from .._checks import choice
from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._types import Cluster, Data, Floats, PanelColumns
from ..bases.families import Basis
from ..diagnostics.checks import Diagnostics
from ..diagnostics.first_stage import linear_stage, oliva_stage
from ..diagnostics.oliva_identification import identification_tests, identification_warning
from ..diagnostics.strength import classical_covariance, start_strength
from ..formulas.reading import Model, read_sample, require_bracket
from ..inference.reference_laws import chi_square_tail
from ..moments.linear_model import linear_moments
from ..moments.scores import covariance_label, row_covariance
from ..moments.variables import variables
from ..results.hypothesis import TestResult
from ..results.reporting import check_and_report
from ..rows.blocks import Block
from ..solvers.oliva_steps import two_step
from ..solvers.projection import orthonormal, project
from ..solvers.two_stage import two_stage
from ..solvers.whitening import whiten


@entry_point
def hausman_test(
    model: Model,
    data: Data | None = None,
    *,
    against: Literal["oliva", "2sls"] = "oliva",
    cov: Literal["robust", "classical"] = "robust",
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    penalty: float | None = None,
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> TestResult:
    """Test exogeneity by adding the first-stage residuals to the least-squares regression.

    In y = x′β + v′ρ + e, where v holds the endogenous regressors' first-stage residuals, the null
    is ρ = 0. This is the regression form of the Durbin–Wu–Hausman test.

    Parameters
    ----------
    model, data, lags, weights, cluster, panel
        As for `sieve_iv`.
    against : "oliva" or "2sls"
        The first stage's instrument. With "oliva" the test stays valid when g is not linear;
        "2sls" is the classical test.
    cov : "robust" or "classical"
        The covariance of ρ's estimate. With clusters, lags or weights, the robust one is taken
        under the null. The classical one does not go with clusters or lags.
    basis, instrument_basis, penalty
        As for `oliva`, and only with ``against="oliva"``.

    Returns
    -------
    TestResult
        The Wald statistic, which for one regressor is the square of t.

    References
    ----------
    Escanciano and Li (2020), §4.

    Examples
    --------
    >>> data = fi.simulate.hermite(5_000, dgp=2, rho=0.9, rng=0).data
    >>> fi.hausman_test("y ~ [x ~ w]", data).pvalue < 0.01
    True
    """
    is_oliva = choice("against", against, "oliva", "2sls") == "oliva"
    classical = choice("cov", cov, "robust", "classical") == "classical"
    if not is_oliva and any(option is not None for option in (basis, instrument_basis, penalty)):
        raise FastIVError("basis, instrument_basis and penalty belong to against='oliva'.")
    sample = read_sample(model, data, weights, cluster, panel, lags=lags, absorbs=True)
    require_bracket(sample, nonparametric=is_oliva)
    if classical and (sample.clusters or lags):
        raise FastIVError("cov='classical' does not go with clusters or lags.")
    if is_oliva:
        fit = two_step(sample, basis, instrument_basis, penalty)
        span, instruments, stage = fit.span, fit.instrument, oliva_stage(sample, fit)
        warning = identification_warning(identification_tests(sample, fit))
    else:
        linear_model = linear_moments(sample)
        two_stage(linear_model.moments)  # refuses a model that is not identified
        span, warning = linear_model.span(), None
        instruments, stage = span.instruments, linear_stage(sample, span, span.instruments)

    gram, endogenous = span.gram, span.regressors[:, span.endogenous]
    residuals = endogenous - project(gram, endogenous, np.hstack([span.exogenous, instruments]))
    added = residuals - project(gram, residuals, span.regressors)
    lengths = np.diag(span.products(added, added)) / np.diag(span.products(endogenous, endogenous))
    if not len(lengths) or lengths.min() < 1e-11:
        raise IdentificationError(
            "The instruments fit the regressors exactly; there is nothing to test."
        )
    added = orthonormal(gram, added)
    slopes = span.products(added, span.outcome)
    error = span.outcome - project(gram, span.outcome, np.hstack([span.regressors, added]))
    variance = float(span.products(error, error))
    if variance <= 1e-13 * span.products(span.outcome, span.outcome):
        raise FastIVError("The regression fits the outcome exactly; there is nothing to test.")

    if not classical and (sample.clusters or lags or sample.layout.weights):
        # Use the residuals under the null: a few high-leverage clusters or rows would otherwise
        # dominate the added terms' fit, which shrinks their own residuals.
        error = error + added @ slopes
    factors = variables(sample, span.design, np.column_stack([error, added]))

    def scores(block: Block) -> Floats:
        values = factors(block)
        return values[:, 1:] * values[:, :1]

    count = len(slopes)
    strength = start_strength(
        sample, stage, lags, classical_covariance(sample, stage) if classical else None
    )
    covariance = (
        variance / sample.nobs * np.eye(count)
        if classical
        else row_covariance(sample, count, scores, lags)
    )
    root = whiten(covariance)
    statistic = float(np.sum((slopes @ root) ** 2))
    about = check_and_report(
        "Robust Hausman test" if is_oliva else "Classical Hausman test",
        sample,
        Diagnostics(span.linear.size + count, strength(), warnings=(warning,)),
        covariance="classical" if classical else covariance_label(sample, lags),
    )
    null = sample.layout.exogeneity
    df = root.shape[1]
    pvalue = chi_square_tail(statistic, max(df, 1))
    return TestResult.of(about, null, statistic, pvalue, nobs=sample.nobs, df=df)
