"""The optimal linear IV approximation to a nonparametric function."""

from typing import Literal

import numpy as np
import pandas as pd

from ..._checks import choice, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Floats, PanelColumns
from ...bases.families import Basis
from ...bases.sieve import describe, reported
from ...diagnostics.checks import Diagnostics
from ...diagnostics.first_stage import oliva_stage
from ...diagnostics.oliva_identification import identification_tests, identification_warning
from ...diagnostics.strength import start_strength
from ...formulas.reading import Model, read_sample, require_bracket
from ...moments.fixed_effects.effects import residualised
from ...moments.score_covariance import ScoreCovariance
from ...moments.scores import covariance_label, dense_design, dense_scores, score_covariance
from ...moments.span import Span
from ...moments.variables import variables
from ...results.reporting import check_and_report
from ...results.sieve_fit import coefficient_table, design_domain
from ...rows.blocks import Block
from ...rows.sample import Sample
from ...solvers.oliva_steps import (
    Importance,
    Side,
    TwoStep,
    importance_weights,
    penalty_grid,
    two_step,
)
from ...solvers.projection import orthonormal
from ._oliva_partialling import Partialled
from ._oliva_result import Functions, OlivaResult, identification_result


@entry_point
def oliva(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    penalty: float | None = None,
    curve_penalty: float | Literal["auto"] | None = None,
    partial_out: bool = False,
    importance: Importance = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> OlivaResult:
    """Estimate the β that minimises E[(g(x) − x′β)²], whether or not g is linear or identified.

    The first step solves E[h(w) | x] = x by Tikhonov regularisation, and the second is IV with
    the instrument h.

    Parameters
    ----------
    model, data, weights, cluster, panel
        As for `sieve_iv`, with one outcome.
    basis, instrument_basis : basis or dict of bases, optional
        By default cubic splines on quantile knots, additive in several instruments, and
        indicators for discrete variables. For ĝ the two splines swap their numbers of segments.
    penalty : float, optional
        The first step's Tikhonov regularisation parameter λ. Any tuning that is not given is chosen
        by generalised cross-validation.
    curve_penalty : float or "auto", optional
        λ for ĝ, which enters only the standard errors and `curve`. By default it is `penalty`.
        "auto" is ĝ's own generalised cross-validation.
    partial_out : bool
        Solve E[h | V] = V, where V is x with the controls partialled out, as in §3.3. That suits a
        g whose nonlinear part is a function of V. `curve` then takes V plus x's mean.
    importance : str or callable, optional
        Weights the criterion by a function of x: a column's name, or a function with one array
        argument for each of the bracket's regressors. It does not go with `partial_out` or with
        absorbed fixed effects.

    Returns
    -------
    OlivaResult
        β in `params`, and beside ordinary and two-stage least squares in `comparison`.

    References
    ----------
    Escanciano and Li (2020), §3, equations (16) and (24) to (26).

    Examples
    --------
    >>> data = fi.simulate.hermite(50_000, dgp=3, rng=0).data  # cubic g, best linear slope 1
    >>> fi.oliva("y ~ [x ~ w]", data).comparison.loc["x"].round(1).to_dict()
    {'oliva': 1.0, 'ols': 1.3, '2sls': 0.8}
    """
    if not (importance is None or isinstance(importance, str) or callable(importance)):
        raise FastIVError("importance must be a column's name or a function of the regressors.")
    extra = (importance,) if isinstance(importance, str) else ()
    sample = read_sample(model, data, weights, cluster, panel, extra=extra, absorbs=True)
    if importance is not None and sample.layout.absorbed:
        raise FastIVError("importance does not go with absorbed effects; write them as C(name).")
    require_bracket(sample)
    if choice("partial_out", partial_out, True, False) and importance is not None:
        raise FastIVError("importance is a function of x, so it does not go with partial_out.")
    partialled = Partialled.of(sample) if partial_out else None
    sample = partialled.sample if partialled else sample
    fit = two_step(sample, basis, instrument_basis, penalty, importance)
    curve, penalty_on_curve = fit.curve(_curve_penalties(curve_penalty, fit))
    span, linear, level = fit.span, fit.span.linear, sample.mean(sample.layout.outcome)
    units = linear.to_units()
    if partialled:
        units = partialled.to_regressors(linear.labels) @ units
    origin = np.append(level, np.zeros(linear.size - 1))  # the intercept gets the mean back
    influence = units @ np.linalg.inv(span.products(fit.instrument, span.regressors))
    shown = slice(1 if sample.layout.absorbed else 0, None)  # the effects hold the constant
    strength = start_strength(sample, oliva_stage(sample, fit))
    covariance = _score_covariance(sample, fit, curve, importance).of(influence[shown]).matrix()

    estimates = {"oliva": fit.coefficients, "ols": _iv(span, span.regressors)}
    estimates["2sls"] = _iv(span, np.hstack([span.exogenous, span.instruments]))
    in_units = np.array([*estimates.values()]).dot(units.T).T + origin[:, None]
    comparison = pd.DataFrame(in_units, linear.labels, list(estimates))
    w_design = fit.instrument_side.designs[fit.sizes[0]]
    x_design = fit.regressor_side.designs[fit.sizes[1]]
    bracket = slice(1, linear.size - fit.instrument_side.controls.shape[1])
    uncentred = fit.instrument[:, bracket] + fit.instrument[:, :1] * linear.offsets[bracket]
    reported_instrument = uncentred / linear.scales[bracket]
    reported_curve = curve + level * fit.regressor_side.exogenous[:, 0]
    how_chosen = " (generalised cross-validation)" if penalty is None else ""
    tests = identification_tests(sample, fit) if importance is None else []
    warning = identification_warning(tests)
    about = check_and_report(
        "Optimal linear IV approximation",
        sample,
        Diagnostics(linear.size, strength(), warnings=(warning,), sandwiched_controls=True),
        ("Basis", describe(x_design)),
        ("Instruments", describe(w_design)),
        ("Penalty", f"{fit.penalty:.3g}{how_chosen}"),
        ("Curve's penalty", "" if curve_penalty is None else f"{penalty_on_curve:.3g}"),
        ("Partialled out", "the controls, from the basis' argument" if partialled else ""),
        covariance=covariance_label(sample),
    )
    return OlivaResult(
        nobs=sample.nobs,
        basis=reported(x_design),
        instrument_basis=reported(w_design),
        penalty=fit.penalty,
        curve_penalty=penalty_on_curve,
        identification=identification_result(about, sample.nobs, tests),
        comparison=comparison.iloc[shown],
        _about=about,
        _coefficients=coefficient_table(
            sample, linear.labels[shown], (units @ fit.coefficients + origin)[shown], covariance
        ),
        _curve=_function(sample, span, fit.regressor_side, reported_curve[:, None]),
        _instrument=_function(sample, span, fit.instrument_side, reported_instrument),
    )


def _curve_penalties(given: float | str | None, fit: TwoStep) -> Floats:
    """Return the candidates for ĝ's penalty."""
    if isinstance(given, str) and given == "auto":
        return penalty_grid(fit.nobs)
    return np.array(
        [fit.penalty if given is None else positive("curve_penalty", given, or_zero=True)]
    )


def _iv(span: Span, instruments: Floats) -> Floats:
    """Return the two-stage least-squares coefficients, or NaN if the instruments are too few."""
    basis = orthonormal(span.gram, instruments)
    cross, outcome = span.products(basis, span.regressors), span.products(basis, span.outcome)
    slopes, _, rank, _ = np.linalg.lstsq(cross, outcome, rcond=None)
    return slopes if rank == len(slopes) else slopes * np.nan


def _function(sample: Sample, span: Span, side: Side, functions: Floats) -> Functions:
    """Express functions (in columns) on one side's basis, with the controls at their means."""
    means = span.linear.means[span.linear.size - side.controls.shape[1] :]
    level = np.outer(side.finest.constant, means @ side.controls.T @ functions)
    return Functions(
        design_domain(sample, side.finest), side.finest, side.columns.T @ functions + level
    )


def _score_covariance(
    sample: Sample, fit: TwoStep, curve: Floats, importance: Importance
) -> ScoreCovariance:
    """Estimate the covariance of the scores m = (y − x′β) h − (g − x′β)(h − x), equation (16).

    Without importance weights h = x for the controls, whose scores then stay sparse.
    """
    span, size = fit.span, fit.span.linear.size
    dense = size if importance is not None else size - fit.instrument_side.controls.shape[1]
    line = span.regressors @ fit.coefficients
    wanted = np.column_stack(
        [span.outcome - curve, curve - line, fit.instrument[:, :dense], span.regressors[:, :dense]]
    )

    parts = variables(sample, span.design, wanted)

    def factors(block: Block) -> tuple[Block, list[Floats]]:
        error, gap, h, x = np.split(parts(block), [1, 2, 2 + dense], axis=1)
        if importance is not None:
            gap = gap * importance_weights(importance, sample.layout.regressors, block)[:, None]
        # m rearranged: (y − g) h + (g − x′β) x.
        factors = [np.ones(len(block)), (error + gap)[:, 0]]
        return dense_scores(block, error * h + gap * x), factors[: len(designs)]

    designs = [dense_design(dense)]
    if dense < size:
        designs.append(
            residualised(sample, span.linear.design.subset(slice(dense, None)).without_unused())
        )
    return score_covariance(sample, designs, factors)
