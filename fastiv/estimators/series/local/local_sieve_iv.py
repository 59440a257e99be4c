"""The sieve estimator at one value of an exogenous variable."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ...._checks import choice
from ...._config import entry_point
from ...._errors import FastIVError, IdentificationError
from ...._types import Cluster, Data, PanelColumns, Seed
from ....bases.families import Basis
from ....bases.linear_terms import linear_terms
from ....diagnostics.checks import Diagnostics
from ....formulas.reading import Model, read_curve, require_bracket
from ....inference.bootstrap.multiplier import Draws, studentised
from ....inference.series_posterior.conditions import GivenBases
from ....inference.size_choice import even_grid
from ....moments.controls import SMALLEST_CURVE
from ....moments.gram import accumulate, with_controls
from ....quasi_bayes.estimate import FitStatistics
from ....results.model import Linearisation
from ....results.series_curves import PosteriorCurve
from ....results.sieve_fit import Description, SeriesFields, SieveFit, linearise, to_reported
from ....rows.dropping import without_singletons
from ....rows.sample import Sample
from ....smoothing.kernel_functions import window_kernel_named
from ....solvers.two_stage import two_stage
from .._sizing import Placement, fit_sieve
from .._under_prior import (
    assumption_notes,
    corrected_label,
    posterior_facts,
    read_confounding,
    smoothing_bases,
    wants_prior,
)
from ._surface import Surface, fit_surface
from ._window import Window, read_window

TITLE = "Local sieve instrumental variables"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LocalCurve(PosteriorCurve):
    """The curve g at one value of an exogenous variable. Its averages use the rows near that value.

    Attributes
    ----------
    bandwidth : float or None
        In that variable's units, or None if the fit used only the rows at that value.
    """

    bandwidth: float | None
    _window: Window

    def _columns_to_average(self) -> tuple[str, ...]:
        return (self._window.name,)

    def _rows_to_average(self, sample: Sample) -> Sample:
        return self._window(sample)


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
    confounding: Literal["generic", "any"] | None = None,
    bootstrap: Literal["multiplier", "pairs"] = "multiplier",
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> LocalCurve:
    """Estimate x ↦ g(x, z₀) in y = g(x, z) + u, E[u | w, z] = 0, by kernel weights in z.

    By default it fits g(x, z) near z₀ with `smooth_iv`'s bases and prior, so that the band allows
    for z's own effect among those rows, and for regularisation bias.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome and no absorbed fixed effects.
    basis, instrument_basis, bootstrap
        As for `sieve_iv`. With a basis or the pairs bootstrap the fit is the weighted `sieve_iv` of
        equation (4.7), which takes g to be the same at every z near z₀.
    given : str
        z: one of the model's controls.
    at : float or label
        z₀. Near an end of z's range, (4.7) has a boundary kernel.
    bandwidth : float, optional
        In z's units. By default Silverman's rule; for a z with at most ten values, or a
        categorical one, the fit uses the rows with z = z₀.
    kernel : "biweight", "epanechnikov", "triweight", "gaussian" or "uniform"
        The shape of the weights in z.
    confounding : "generic" or "any", optional
        As for `smooth_iv`. Under the prior it is "generic" by default; without it that is refused.

    Returns
    -------
    LocalCurve
        g(x, z₀) as a curve in x.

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
    plan, shape = Draws.of(draws, rng), window_kernel_named(kernel)
    pairs = choice("bootstrap", bootstrap, "multiplier", "pairs") == "pairs"
    whole = read_curve(
        model, data, weights, cluster, panel, in_memory="bootstrap='pairs'" if pairs else None
    )
    require_bracket(whole)
    window = read_window(whole, given, at, shape, bandwidth)
    if window.bandwidth is None and kernel != "biweight":
        raise FastIVError(
            f"{given!r} is discrete, so no kernel is used unless you give a bandwidth."
        )
    near = _rows_near(whole, window)
    require_bracket(near)
    under_prior = wants_prior(basis, instrument_basis) and not pairs
    assumed = read_confounding(confounding, under_prior=under_prior)
    where = f"{given} = {at}: {near.nobs:,} of {whole.nobs:,} rows"
    if window.bandwidth is not None:
        kind = "boundary kernel" if window.slope and not under_prior else "kernel"
        where += f", {kernel} {kind}, bandwidth {window.bandwidth:.4g}"

    if under_prior:
        surface = fit_surface(near, window, GivenBases(basis, instrument_basis), assumed)
        fields, linearisation, statistics = _section(near, window, surface, plan, where)
    else:
        signed = window.signed(near)
        placement = Placement(
            near, basis, instrument_basis, signed=signed if window.slope else None
        )
        sized = fit_sieve(placement, plan, pairs=pairs)
        diagnostics = sized.diagnostics(_effect_in_window(near, window, sized.fit))
        description = sized.description(TITLE, near, (("Given", where),))
        fields = sized.fit.fields(near, description, diagnostics)
        linearisation, statistics = linearise(signed, sized.solution, None), None
    fields["_layout"] = whole.layout  # new data have z among their controls
    return LocalCurve(
        **fields,
        bandwidth=window.bandwidth,
        _window=window,
        _linearisation=linearisation,
        _fit_statistics=statistics,
    )


def _rows_near(whole: Sample, window: Window) -> Sample:
    """Return the rows in the window, with z moved from the controls to the bases' variables."""
    controls = tuple(name for name in whole.layout.controls if name != window.name)
    layout = replace(whole.layout, controls=controls, expanded=(window.name,))
    return without_singletons(window.positive(whole, layout)).counted_as(whole)


def _section(
    near: Sample, window: Window, surface: Surface, draws: Draws, where: str
) -> tuple[SeriesFields, Linearisation, FitStatistics]:
    """Report the window's fit of g(x, z) at z₀."""
    fit, section = surface.fit, surface.section
    coefficients, covariance = section @ fit.coefficients, section @ fit.covariance @ section.T
    curve = SieveFit.with_multiplier(surface.moments, coefficients, covariance, draws)

    sieve = surface.moments.sieve
    linearisation = linearise(near, fit, None, to_reported(sieve) @ section)
    if window.slope:  # averages have the boundary kernel's weights, which the fit had not
        linearisation = replace(linearisation, influence=None)
    diagnostics = Diagnostics(
        coefficients=sieve.controls.size + SMALLEST_CURVE,
        first_stage=surface.strength,
        overidentification=fit.statistics.overidentification,
    )
    facts = (("Given", where), *posterior_facts(fit.terms, sieve, fit.statistics))
    description = Description(TITLE, facts, corrected_label(near), assumption_notes(fit.statistics))
    fields = curve.fields(near, description, diagnostics, smoothing_bases(sieve))
    return fields, linearisation, fit.statistics


def _effect_in_window(near: Sample, window: Window, fit: SieveFit) -> str | None:
    """Return a warning if z has an effect of its own within the window.

    It is given if a line in z among the controls moves the centred curve by two standard errors.
    """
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
