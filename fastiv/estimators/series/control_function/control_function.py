"""The control-function estimator of a triangular model."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ...._checks import choice
from ...._config import entry_point
from ...._errors import FastIVError
from ...._types import Cluster, Data, PanelColumns, Seed
from ....bases.families import Basis, Indicator
from ....bases.sieve import describe, regressor_families
from ....diagnostics.checks import Diagnostics
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.strength import start_strength
from ....formulas.reading import Model, read_curve, require_bracket
from ....inference.bootstrap.multiplier import Draws
from ....moments.controls import SMALLEST_CURVE
from ....moments.scores import covariance_label
from ....results.report import Facts
from ....results.series_curves import PosteriorCurve
from ....results.sieve_fit import Description, SieveFit
from ....rows.sample import Sample
from .._under_prior import corrected_label, smoothing_bases, wants_prior
from ._first_stage import Residuals, first_stage
from ._second_stage import SecondStage, by_least_squares, under_prior
from ._two_step import first_stage_bias, two_step
from ._variance_check import start_variance_check


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ControlFunctionCurve(PosteriorCurve):
    """The curve g from `control_function`. Its `overidentification` and `linearity` are None."""

    def _test_facts(self) -> Facts:
        return ()


@entry_point
def control_function(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    confounding: Literal["any"] | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> ControlFunctionCurve:
    """Estimate g in y = g(x) + u, x = m(w) + v, assuming E[u | x, v] = E[u | v].

    The outcome is regressed on a basis in x plus a spline in each first-stage residual. The
    assumption neither implies nor follows from E[u | w] = 0, which `sieve_iv` assumes. By
    default g and the correction have `smooth_iv`'s bases and prior. A regressor with at most four
    values gets a linear correction, which for a binary one gives two-stage least squares. Fixed
    effects are absorbed in both stages.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome.
    basis, instrument_basis : basis or dict of bases, optional
        With either, the second stage is least squares. A variable that is given no basis gets a
        cubic spline on quantile knots, sized by generalised cross-validation. Unless
        `instrument_basis` is given or a regressor is discrete, the first stage also takes those
        powers and products of the controls that pass Schwarz's criterion.
    confounding : "any", optional
        It is here for code that passes it to every fit under the prior. The correction is this
        method's own model of the confounding, so "generic" is refused.

    Returns
    -------
    ControlFunctionCurve
        Its variance includes that of the first stage. Under the prior it has
        `effective_parameters`, but no tests.

    References
    ----------
    Horowitz (2011), §1.2; Newey, Powell and Vella (1999).

    Examples
    --------
    >>> data = fi.simulate.triangular(20_000, rng=0).data  # g(x) = sin x
    >>> fi.control_function("y ~ [x ~ w]", data).curve([1.57]).round(1)
    array([1.])
    """
    if choice("confounding", confounding, None, "generic", "any") == "generic":
        raise FastIVError(
            "control_function has its own model of the confounding, a function of the first "
            "stage's error. Leave confounding out, or use smooth_iv."
        )
    plan = Draws.of(draws, rng)
    sample = read_curve(model, data, weights, cluster, panel, absorbs=True)
    require_bracket(sample)
    layout = sample.layout
    if not layout.endogenous or set(layout.endogenous) & set(layout.levels):
        raise FastIVError("control_function needs a numeric endogenous regressor; see sieve_iv.")
    is_default = wants_prior(basis, instrument_basis)
    families = regressor_families(sample, None)
    is_discrete = any(isinstance(families[name], Indicator) for name in layout.endogenous)
    has_prior = is_default and not is_discrete

    is_given = instrument_basis is not None and not is_default
    residuals = first_stage(
        sample,
        instrument_basis,
        exact_knots=is_given,
        linear_controls=is_given or is_discrete,
        for_short_panels=has_prior,
    )
    warning = partial(_few_values, sample) if is_discrete else start_variance_check(residuals)
    if has_prior:
        second = under_prior(residuals, basis)
    else:
        second = by_least_squares(residuals, basis, linear=is_discrete)

    moments = second.plain_moments()
    stage = sieve_stage(sample, moments)
    strength = start_strength(sample, stage)
    coefficients, covariance, slopes = two_step(residuals, second.regression)
    if has_prior:
        bias = first_stage_bias(residuals, second.regression.basis, slopes, stage.classical)
        covariance += np.outer(bias, bias)

    diagnostics = Diagnostics(
        coefficients=residuals.controls.size + SMALLEST_CURVE if has_prior else len(coefficients),
        first_stage=strength(),
        corrected=has_prior,
        warnings=(warning(),),
    )
    label = corrected_label(sample) if has_prior else covariance_label(sample)
    description = Description("Control function", _facts(residuals, second), label)
    bases = smoothing_bases(moments.sieve) if has_prior else None
    fit = SieveFit.with_multiplier(moments, coefficients, covariance, plan)
    return ControlFunctionCurve(
        **fit.fields(sample, description, diagnostics, bases), _fit_statistics=second.statistics
    )


def _facts(residuals: Residuals, second: SecondStage) -> Facts:
    first, regression, controls = residuals.first, second.regression, residuals.controls
    products = first.design.size - first.basis.size - controls.size
    corrections = regression.design.size - regression.basis.size - controls.size
    return (
        ("Basis", second.description),
        ("Instruments", describe(first.basis)),
        ("First stage", f"also {products} power(s) or product(s) of controls" if products else ""),
        ("Correction", f"{corrections} spline functions of the first-stage residuals"),
    )


def _few_values(sample: Sample) -> str | None:
    """Return a warning about a discrete regressor that is not binary, as its fit is not 2SLS."""
    for x in sample.layout.endogenous:
        values = sample.few_values(x)
        if values is not None and len(values) > 2:
            return (
                f"{x} takes {len(values)} values, so it is hardly a function of the instruments "
                "plus an independent error. The differences between its levels are then biased "
                "beyond the band. Use smooth_iv or discrete_iv."
            )
    return None
