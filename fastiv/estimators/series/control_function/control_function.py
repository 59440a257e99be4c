"""The control-function estimator of a triangular model."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...._config import entry_point
from ...._errors import FastIVError
from ...._types import Cluster, Data, Later, Seed
from ....bases.design import Design
from ....bases.families import Basis, BSpline, Indicator
from ....bases.rewriting import without_variable
from ....bases.rich_sieve import rich_sieve
from ....bases.sieve import (
    QUANTILE_SPLINE,
    Sieve,
    centred_outcome,
    check_rows,
    describe,
    is_open,
    place_side,
    regressor_families,
)
from ....diagnostics.checks import Diagnostics
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.strength import start_strength
from ....formulas.reading import Model, read_sample, require_bracket
from ....inference.bootstrap.multiplier import Draws
from ....inference.posterior_fit import fit_posterior, pose
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import Moments, accumulate, start_moments
from ....moments.scores import covariance_label
from ....results.curve import CurveResult
from ....results.sieve_fit import SieveFit
from ....rows.sample import Sample
from .._sizing import multiplier
from .._under_prior import corrected_label, describe_terms, rich_tuning, wants_prior
from ._first_stage import Residuals, first_stage, start_evenness
from ._regressions import Regression, best_regression, measured, segment_counts
from ._two_step import first_stage_lean, two_step


@entry_point
def control_function(
    model: Model,
    data: Data | None = None,
    *,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> CurveResult:
    """Estimate g in y = g(x) + u, x = m(w) + v, assuming E[u | x, v] = E[u | v].

    The outcome is regressed on a basis in x plus a spline in each first-stage residual. The
    assumption neither implies nor follows from E[u | w] = 0, which `sieve_iv` makes. By
    default g and the correction have `smooth_iv`'s bases and prior. A regressor with at most four
    values gets a linear correction, which for a binary one gives two-stage least squares.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`.
    basis, instrument_basis : optional
        With either, the second stage is least squares. What they leave open is a cubic spline on
        quantile knots, sized by generalised cross-validation. Without `instrument_basis`, the
        first stage also takes those powers and products of the controls that matter.

    Returns
    -------
    CurveResult
        Its variance includes that of the first stage.

    References
    ----------
    Horowitz (2011), §1.2; Newey, Powell and Vella (1999).

    Examples
    --------
    >>> data = fi.simulate.triangular(20_000, rng=0).data  # g(x) = sin x
    >>> fi.control_function("y ~ [x ~ w]", data).curve([1.57]).round(1)
    array([1.])
    """
    plan, sample = Draws.of(draws, rng), read_sample(model, data, weights, cluster)
    require_bracket(sample)
    layout = sample.layout
    if not layout.endogenous or set(layout.endogenous) & set(layout.levels):
        raise FastIVError("control_function needs a numeric endogenous regressor; see sieve_iv.")
    is_default = wants_prior(basis, instrument_basis)
    if is_default:
        basis = instrument_basis = None
    defaults = regressor_families(sample, None)
    is_discrete = any(isinstance(defaults[name], Indicator) for name in layout.endogenous)
    is_linear = is_discrete or instrument_basis is not None
    residuals = first_stage(sample, instrument_basis, linear_controls=is_linear)
    controls = residuals.controls
    doubt = partial(_few_values, sample) if is_discrete else start_evenness(residuals)
    under_prior = is_default and not is_discrete
    if under_prior:
        second, plain = _under_prior(residuals)
    else:
        second = _least_squares(residuals, basis, linear=is_discrete)
        plain = _start_plain_moments(residuals, second.basis)
    moments = plain()
    stage = sieve_stage(sample, moments)
    strength = start_strength(sample, stage)
    coefficients, covariance, slopes = two_step(residuals, second)
    if under_prior:
        lean = first_stage_lean(residuals, second.basis, slopes, stage.classical)
        covariance += np.outer(lean, lean)

    sieve = moments.sieve
    fit = SieveFit(moments, coefficients, covariance, multiplier(sieve, covariance, plan))
    diagnostics = Diagnostics(
        coefficients=controls.size + SMALLEST_CURVE if under_prior else len(coefficients),
        first_stage=strength(),
        warnings=(doubt(),),
    )
    size = second.design.size - second.basis.size - controls.size
    products = residuals.first.design.size - sieve.all_instruments.size
    facts = (
        ("Basis", describe_terms(second.basis) if under_prior else describe(second.basis)),
        ("Instruments", describe(sieve.instruments)),
        ("First stage", f"also {products} power(s) or product(s) of controls" if products else ""),
        ("Covariance", corrected_label(sample) if under_prior else covariance_label(sample)),
        ("Correction", f"{size} spline functions of the first-stage residuals"),
    )
    tuning = rich_tuning(sieve) if under_prior else {}
    return fit.checked("Control function", sample, diagnostics, facts, (), **tuning)


def _start_plain_moments(residuals: Residuals, curve: Design) -> Later[Moments]:
    """Those of g's basis and the first stage's, without the residuals."""
    sample = residuals.sample
    sieve = Sieve(curve, residuals.first.basis, residuals.controls, centred_outcome(sample))
    return start_moments(sample, sieve)


def _under_prior(residuals: Residuals) -> tuple[Regression, Later[Moments]]:
    """The regressors may interact with one another, but the corrections only add."""
    sample, names = residuals.sample, residuals.names
    layout, variables = sample.layout, sample.layout.regressors + names
    combine = "additive" if len(layout.regressors) == 1 else None
    rich = rich_sieve(replace(sample, layout=replace(layout, regressors=variables)), combine)
    curve = rich.regressors
    for name in names:
        curve = without_variable(curve, name)[0]
    design = curve + Design.of(*((rich.regressors.axis(name),) for name in names))
    roles = replace(sample, layout=replace(layout, regressors=variables, instruments=variables))
    plain = _start_plain_moments(residuals, curve)
    sieve = Sieve(design, design, residuals.controls, rich.outcome)
    moments = accumulate(roles, sieve, screened=False)
    found = fit_posterior(roles, *pose(roles, moments))
    second = Regression(
        basis=curve,
        design=moments.sieve.all_regressors,
        gram=moments.regressor_gram,
        influence=found.influence,
        coefficients=found.coefficients[:, None],
        remainder=found.remainder,
    )
    return second, plain


def _least_squares(residuals: Residuals, basis: Basis | None, *, linear: bool) -> Regression:
    sample, controls = residuals.sample, residuals.controls
    counts = segment_counts(sample)
    families = regressor_families(sample, basis, QUANTILE_SPLINE)
    curves = place_side(sample, families, counts)
    check_rows(sample, curves[0].size + controls.size + 3 * len(residuals.names))
    splines = dict.fromkeys(residuals.names, BSpline(1, 1) if linear else QUANTILE_SPLINE)
    corrections = place_side(sample, splines, counts, "additive")
    others = [side.subset(slice(1, None)) + controls.design for side in corrections]
    outcome = Design.of(centred_outcome(sample))

    def best(designs: list[tuple[Design, Design]]) -> Regression:
        return best_regression(sample, measured(sample, designs, outcome), full_rank=True)

    # The two splines grow together to settle g's size; the correction's is then chosen for it.
    curve = curves[0]
    if any(map(is_open, families.values())):
        curve = best(list(zip(curves, others, strict=True))).basis
    return best([(curve, other) for other in (others[:1] if linear else others)])


def _few_values(sample: Sample) -> str | None:
    """A doubt about a regressor that is discrete but not binary, for which the fit is not 2SLS."""
    for x in sample.layout.endogenous:
        values = sample.few_values(x)
        if values is not None and len(values) > 2:
            return (
                f"{x} takes {len(values)} values, so it is hardly a function of the instruments "
                "plus an independent error. The differences between its levels are then biased "
                "beyond the band. Use smooth_iv or discrete_iv."
            )
    return None
