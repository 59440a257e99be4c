"""Linear models: least squares, two-stage least squares, LIML, GMM and the ridge."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from ..._checks import choice, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Later, PanelColumns
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import FirstStage, linear_stage
from ...diagnostics.strength import classical_covariance, robust_covariance
from ...formulas.reading import Model, read_sample
from ...moments.linear_model import linear_moments
from ...moments.score_covariance import ScoreCovariance
from ...moments.span import Span
from ...results.fixed_effects import FixedEffects
from ...results.reporting import check_and_report
from ...results.sieve_fit import coefficient_table, linearise
from ...rows.column_statistics import binary_values
from ...rows.sample import Sample
from ...solvers.two_stage import Solution, two_stage
from ._covariance_notes import describe_covariance, few_clusters, unreliable_errors
from ._jackknife import Jackknife, LostInstrument
from ._linear_result import LinearResult
from ._reduced_form import InstrumentDiagnostics, start_instrument_diagnostics
from ._solving import solve
from ._weighting import ridge_weighting

TITLES = {
    "2sls": "Two-stage least squares",
    "gmm": "Two-step GMM",
    "liml": "Limited-information maximum likelihood",
}


@entry_point
def linear_iv(
    model: Model,
    data: Data | None = None,
    *,
    method: Literal["2sls", "gmm", "liml"] = "2sls",
    ridge: float = 0.0,
    cov: Literal["robust", "classical", "jackknife", "driscoll-kraay"] = "robust",
    lags: int | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> LinearResult:
    """Estimate y = x′β + u with E[wu] = 0; without a bracket, by least squares.

    With one binary treatment, one binary instrument and no controls, the slope is the local average
    treatment effect (LATE), given independence, the exclusion restriction and monotonicity.

    Parameters
    ----------
    model, data, lags, weights, cluster, panel
        As for `sieve_iv`.
    method : "2sls", "gmm" or "liml"
        "gmm" is the efficient two-step estimator. "liml" has less bias with many weak instruments.
    ridge : float
        α added to the variance of each standardised excluded instrument, for many instruments.
    cov : "robust", "classical", "jackknife" or "driscoll-kraay"
        "robust" is heteroscedasticity-robust, or cluster-robust with `cluster`. Neither it nor
        "classical" has a small-sample correction. The jackknife leaves out each cluster, or else
        each row, and its confidence intervals use Student's t. Use it with few or unequal clusters.
        "driscoll-kraay" is for a long `panel` whose units share shocks: it is Newey–West on each
        period's sum of scores. For T periods, `lags` is by default 4 (T / 100)^(2/9), rounded down.

    Returns
    -------
    LinearResult

    References
    ----------
    Florens (2010), §2, equations (2.7) and (2.8). Anderson and Rubin (1949). MacKinnon, Nielsen
    and Webb (2023) for the jackknife. Driscoll and Kraay (1998).

    Examples
    --------
    >>> data = fi.simulate.hermite(50_000, dgp=1, rng=0).data  # the slope is 1
    >>> round(float(fi.linear_iv("y ~ [x ~ w]", data).params["x"]), 1)
    1.0
    """
    choice("method", method, *TITLES)
    choice("cov", cov, "robust", "classical", "jackknife", "driscoll-kraay")
    ridge = positive("ridge", ridge, or_zero=True)
    by_period = cov == "driscoll-kraay"
    if by_period and (panel is None or cluster is not None):
        raise FastIVError("cov='driscoll-kraay' needs panel=(unit, time), and takes no cluster.")
    sample = read_sample(
        model, data, weights, cluster, panel, lags=lags, by_period=by_period, absorbs=True
    )
    if by_period and lags is None:
        lags = int(4 * (sample.sampling_units / 100) ** (2 / 9))  # Newey and West (1994)
    _check_options(sample, method=method, ridge=ridge, cov=cov, lags=lags)
    linear_model = linear_moments(sample, many=bool(ridge))
    moments, span = linear_model.moments, linear_model.span()
    stage = linear_stage(sample, span, span.instruments)
    jackknife = Jackknife.of(sample, span) if cov == "jackknife" else None
    weighting = ridge_weighting(moments, linear_model.instruments, ridge) if ridge else None
    first = two_stage(moments, weighting=weighting)
    pending = _start_diagnostics(sample, span, stage, first, cov=jackknife or cov, lags=lags)
    fit = solve(sample, linear_model, first, method=method, ridge=ridge, cov=cov, lags=lags)
    solution, diagnostics = fit.solution, pending()

    linear = span.linear
    shown = slice(1 if sample.layout.absorbed else 0, None)  # the effects hold the constant
    labels, units = linear.labels[shown], linear.to_units()
    estimates = units @ solution.coefficients
    estimates[0] += moments.sieve.outcome.shift
    if jackknife:
        residual = span.outcome - span.regressors @ solution.coefficients
        covariance = ScoreCovariance(
            (jackknife.coefficients(residual, units[shown], liml=method == "liml"),)
        )
    else:
        covariance = fit.covariance.of(units[shown])
    table = coefficient_table(sample, labels, estimates[shown], covariance.matrix(), lags)
    if cov != "robust":
        table = replace(table, kind=cov, df=sample.sampling_units - 1 if jackknife else None)

    notes = unreliable_errors(sample, linear.subset(np.arange(linear.size)[shown]), covariance)
    if not jackknife:
        notes += few_clusters(sample)
    test = fit.overidentification
    about = check_and_report(
        TITLES[method] if sample.layout.regressors else "Least squares",
        sample,
        Diagnostics(
            linear.size,
            diagnostics.strength,
            corrected=bool(jackknife),
            sandwiched_controls=not jackknife,
        ),
        ("Instruments", ", ".join(sample.layout.excluded)),
        ("Ridge", f"{ridge:g}" if ridge else ""),
        ("LIML's kappa", f"{fit.kappa:.6g}" if method == "liml" else ""),
        ("Anderson–Rubin 95% set", diagnostics.describe_if_weak()),
        ("Overidentification", f"{test.statistic:.3f} (p = {test.pvalue:.3f})" if test else ""),
        notes=notes,
        covariance=describe_covariance(sample, cov, lags),
    )
    terms = slice(int(sample.layout.intercept), None)
    has_effects = bool(sample.layout.absorbed)
    return LinearResult(
        nobs=sample.nobs,
        first_stage_f=pd.Series(stage.classical, dtype=float, name="first_stage_f"),
        overidentification=test,
        _about=about,
        _coefficients=table,
        _reduced_form=diagnostics.reduced_form,
        _layout=sample.layout,
        _reader=sample.reader,
        _controls=linear.subset(np.arange(linear.size)[terms]),
        _effects=FixedEffects.of(sample, moments.sieve, solution.coefficients)
        if has_effects
        else None,
        _linearisation=linearise(sample, solution, lags, units[terms]),
        _mean_outcome=moments.sieve.outcome.shift + float(linear.means @ solution.coefficients),
        _binary=binary_values(sample, sample.layout.regressors),
    )


def _check_options(
    sample: Sample, *, method: str, ridge: float, cov: str, lags: int | None
) -> None:
    if sample.layout.by_period and (lags or 0) >= sample.cluster_codes[0]:
        raise FastIVError(f"lags must be fewer than the {sample.cluster_codes[0]:,} periods.")
    if cov == "classical" and (method == "gmm" or lags or sample.clusters):
        raise FastIVError("cov='classical' does not go with clusters, lags or method='gmm'.")
    if cov == "jackknife" and (method == "gmm" or lags or ridge or sample.layout.clusters[1:]):
        raise FastIVError(
            "cov='jackknife' does not go with two ways of clustering, lags, ridge or method='gmm'."
        )
    if ridge and (method != "2sls" or not sample.layout.excluded):
        raise FastIVError("ridge needs instruments, and method='2sls'.")


def _start_diagnostics(
    sample: Sample,
    span: Span,
    stage: FirstStage,
    first: Solution,
    *,
    cov: Jackknife | str,
    lags: int | None,
) -> Later[InstrumentDiagnostics]:
    """Start the weak-instrument diagnostics, under the covariance estimator that the fit uses.

    The robust one replaces the jackknife if leaving out some cluster removes all of an instrument's
    variation.
    """
    start = partial(start_instrument_diagnostics, sample, span, stage, first.coefficients)
    if cov == "classical":
        return start(covariance=classical_covariance(sample, stage), kind="classical")
    if isinstance(cov, Jackknife):
        with suppress(LostInstrument):
            return start(covariance=cov.reduced_form, kind="jackknife")
    robust = partial(robust_covariance, sample, stage, lags, len(stage.targets) == 1)
    return start(covariance=robust, kind="robust")
