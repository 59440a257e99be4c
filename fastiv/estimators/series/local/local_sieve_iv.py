"""The sieve estimator at one value of an exogenous variable."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ...._checks import choice, finite, positive
from ...._config import entry_point
from ...._errors import FastIVError, IdentificationError
from ...._matrices import block_diag
from ...._types import Cluster, Data, Seed
from ....bases.families import Basis
from ....bases.linear_terms import linear_terms
from ....bases.rewriting import held_at, without_variable
from ....bases.rich_sieve import rich_sieve
from ....diagnostics.checks import Diagnostics
from ....diagnostics.first_stage import sieve_stage
from ....diagnostics.strength import start_strength
from ....formulas.reading import Model, read_sample, require_bracket
from ....inference.bootstrap.multiplier import Draws, studentised
from ....inference.posterior_fit import fit_posterior, pose
from ....inference.size_choice import even_grid
from ....moments.collinearity import independent_columns
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import Moments, accumulate, with_controls
from ....results.curve import CurveResult
from ....results.sieve_fit import SieveFit, linearise, to_curve
from ....rows.column_statistics import distinct_values
from ....rows.dropping import without_lone_rows
from ....rows.profile import FEW
from ....rows.sample import Sample
from ....smoothing.kernel_functions import Kernel, kernel_named
from ....smoothing.rules_of_thumb import rule_of_thumb
from ....solvers.projection import project
from ....solvers.two_stage import two_stage
from ....sources.columns import level_codes
from ....sources.conversion import read_column
from .._sizing import Placement, fit_sieve, multiplier
from .._under_prior import UNSEEN_NOTE, corrected_label, posterior_facts, rich_tuning, wants_prior
from ._window import Window

TITLE = "Local sieve instrumental variables"
FEWEST_FOR_INTERACTIONS = 60  # rows
# A window's few rows often pass for a plane, and the prior then leaves too little bias open.
ALLOWANCE = 2.0


@entry_point
def local_sieve_iv(
    model: Model,
    data: Data | None = None,
    *,
    given: str,
    at: Any,
    bandwidth: float | None = None,
    kernel: str = "biweight",
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    bootstrap: Literal["multiplier", "pairs"] = "multiplier",
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> CurveResult:
    """Estimate x ↦ g(x, z₀) in y = g(x, z) + u, E[u | w, z] = 0, by kernel weights in z.

    By default it fits g(x, z) near z₀ with `smooth_iv`'s bases and prior, so that the band allows
    for z's own effect among those rows, and for what the instruments cannot see.

    Parameters
    ----------
    model, data, weights, cluster, draws, rng
        As for `sieve_iv`.
    basis, instrument_basis, bootstrap : optional
        With a basis or the pairs bootstrap the fit is the weighted `sieve_iv` of equation (4.7),
        which takes g to be the same at every z near z₀.
    given : str
        z: one of the model's controls.
    at : float or label
        z₀. Near an end of z's range, (4.7) has a boundary kernel.
    bandwidth : float, optional
        In z's units. By default Silverman's rule; for a z with at most ten values, or a
        categorical one, the fit uses the rows with z = z₀.
    kernel : "biweight", "epanechnikov", "triweight" or "gaussian"

    Returns
    -------
    CurveResult

    References
    ----------
    Horowitz (2011), §4.2, equation (4.7).

    Examples
    --------
    >>> data = fi.simulate.varying(20_000, rng=0).data  # g(x, z) = x + 2xz
    >>> fit = fi.local_sieve_iv("y ~ z + [x ~ w]", data, given="z", at=0.5, basis=fi.Legendre(2))
    >>> round(fit.average_derivative(data).estimate, 1)
    2.0
    """
    plan, shape = Draws.of(draws, rng), kernel_named(kernel, second_order=True)
    pairs = choice("bootstrap", bootstrap, "multiplier", "pairs") == "pairs"
    whole = read_sample(
        model, data, weights, cluster, in_memory="bootstrap='pairs'" if pairs else None
    )
    require_bracket(whole)
    window = _window(whole, given, at, shape, bandwidth)
    if window.bandwidth is None and kernel != "biweight":
        raise FastIVError(
            f"{given!r} is discrete, so no kernel is used unless you give a bandwidth."
        )
    near = _rows_near(whole, window)
    require_bracket(near)
    under_prior = wants_prior(basis, instrument_basis) and not pairs
    where = f"{given} = {at}: {near.nobs:,} of {whole.nobs:,} rows"
    if window.bandwidth is not None:
        kind = "boundary kernel" if window.slope and not under_prior else "kernel"
        where += f", {kernel} {kind}, bandwidth {window.bandwidth:.4g}"
    fields: dict[str, Any] = {
        "bandwidth": window.bandwidth,
        "_layout": whole.layout,
        "_localise": window,
        "_given": (window.name,),
    }
    if under_prior:
        return _under_prior(near, window, plan, where, fields)

    signed = window.signed(near)
    placement = Placement(near, basis, instrument_basis, signed=signed if window.slope else None)
    fit, solution, facts, _ = fit_sieve(placement, plan, pairs=pairs)
    return fit.result(
        TITLE,
        near,
        (("Given", where), *facts),
        warnings=(_effect_in_window(near, window, fit),),
        _linearisation=linearise(signed, solution, None),
        **fields,
    )


def _rows_near(whole: Sample, window: Window) -> Sample:
    """Without z among the controls. It is profiled as a regressor, which it may yet become."""
    layout = whole.layout
    controls = tuple(name for name in layout.controls if name != window.name)
    roles = replace(layout, regressors=(*layout.regressors, window.name), controls=controls)
    near = without_lone_rows(window.positive(whole, roles))
    roles = replace(near.layout, regressors=layout.regressors)
    return replace(near, layout=roles).counted_as(whole)


def _under_prior(
    near: Sample, window: Window, draws: Draws, where: str, fields: dict[str, Any]
) -> CurveResult:
    """z joins both sides of the bracket with a cubic, and the surface is read off at z₀."""
    layout, z = near.layout, () if near.is_constant(window.name) else (window.name,)
    roles = replace(layout, regressors=layout.regressors + z, instruments=layout.instruments + z)
    both = replace(near.stored(), layout=roles)
    combine = "additive" if z and near.nobs < FEWEST_FOR_INTERACTIONS else None
    surface = accumulate(both, rich_sieve(both, combine, plain=z))
    if z and surface.sieve.controls.size:
        surface = _without_functions_of(window.name, surface)
    net, prior = pose(both, surface)
    strength = start_strength(both, sieve_stage(both, surface))
    found = fit_posterior(both, net, prior, allowance=ALLOWANCE if z else 1.0)

    sieve, controls = surface.sieve, np.eye(surface.sieve.controls.size)
    regressors, places = without_variable(sieve.regressors, window.name)
    step = block_diag(held_at(sieve.regressors, window.name, window.at), controls)
    count = sieve.instruments.size
    kept = np.r_[:count, count + places, count + sieve.regressors.size : len(surface.gram)]
    moments = Moments(replace(sieve, regressors=regressors), surface.gram[np.ix_(kept, kept)])
    covariance = step @ found.covariance @ step.T
    bootstrap = multiplier(moments.sieve, covariance, draws)
    fit = SieveFit(moments, step @ found.coefficients, covariance, bootstrap)

    linearisation = linearise(near, found, None, found.remainder, to_curve(moments.sieve) @ step)
    if window.slope:  # averages have the boundary kernel's weights, which the fit had not
        linearisation = replace(linearisation, influence=None)
    diagnostics = Diagnostics(
        coefficients=len(controls) + SMALLEST_CURVE,
        first_stage=strength(),
        misfit_pvalue=found.misfit_pvalue,
    )
    facts = (
        ("Given", where),
        *posterior_facts(found),
        ("Covariance", corrected_label(near)),
    )
    fields |= {**rich_tuning(moments.sieve), "_linearisation": linearisation}
    return fit.checked(TITLE, near, diagnostics, facts, [UNSEEN_NOTE], **fields)


def _without_functions_of(name: str, moments: Moments) -> Moments:
    """Without the controls, such as z², that z's cubic holds already. They become part of g."""
    design, gram = moments.sieve.regressors, moments.regressor_gram
    unit = np.eye(len(gram))
    cubic = unit[:, : design.size] @ design.lift(name, np.eye(design.axis(name).size))
    controls = unit[:, design.size :]
    left = controls - project(gram, controls, cubic)
    kept = independent_columns(left.T @ gram @ left, 1000 * np.diag(gram)[design.size :])
    return with_controls(moments, kept)


def _effect_in_window(near: Sample, window: Window, fit: SieveFit) -> str | None:
    """A doubt, if a line in z among the controls would move the curve's shape by over two standard
    errors."""
    if near.is_constant(window.name):
        return None
    sieve, size = fit.moments.sieve, fit.moments.sieve.regressors.size
    controlled = replace(sieve, controls=sieve.controls + linear_terms(near, (window.name,)))
    moments = accumulate(near, controlled, screened=False)
    try:
        plain = two_stage(with_controls(moments, range(sieve.controls.size)))
        other = two_stage(moments)
    except IdentificationError:
        return None
    rows = sieve.regressors.matrix(even_grid(sieve.regressors, 20))
    contrasts = studentised(rows - fit.moments.regressor_means, fit.covariance[:size, :size])
    if np.abs(contrasts @ (plain.coefficients[:size] - other.coefficients[:size])).max() < 2:
        return None
    return (
        f"{window.name} has an effect of its own among the rows near {window.at:g}, which biases "
        "the curve beyond its band. Narrow the bandwidth, or use the default basis and bootstrap, "
        "which allow for it."
    )


def _window(sample: Sample, given: str, at: Any, kernel: Kernel, bandwidth: float | None) -> Window:
    layout = sample.layout
    name = f"C({given})" if f"C({given})" in layout.controls else given
    if not isinstance(name, str) or name not in layout.controls:
        raise FastIVError(
            f"given must name one of the model's controls, as in 'y ~ {given} + [x ~ w]'."
        )
    if name in layout.levels:
        if bandwidth is not None:
            raise FastIVError(f"{given!r} is categorical, so it takes no bandwidth.")
        code = level_codes(given, read_column("at", [at]), layout.levels[name])[0]
        return Window(name, code, kernel, None, 0)
    at = finite("at", at)
    low, high = sample.range(name)
    if not low <= at <= high:
        raise FastIVError(f"at={at:g} is outside the range of {given!r}, {low:g} to {high:g}.")
    if low == high or (bandwidth is None and distinct_values(sample, name, FEW) is not None):
        return Window(name, at, kernel, None, 0)
    if bandwidth is None:
        bandwidth = kernel.equivalent * rule_of_thumb(sample, name)
    bandwidth = positive("bandwidth", bandwidth)
    if bandwidth > 100 * (high - low):  # the weights are flat, and have no boundary to correct
        return Window(name, at, kernel, bandwidth, 0)
    level, tilt = kernel.boundary_tilt((low - at) / bandwidth, (high - at) / bandwidth)
    slope = float(tilt / level)
    return Window(name, at, kernel, bandwidth, slope / bandwidth if abs(slope) > 1e-6 else 0)
