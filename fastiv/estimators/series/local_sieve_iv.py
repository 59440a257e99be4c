"""The sieve estimator at one value of an exogenous variable."""

from dataclasses import replace
from typing import Any, Literal

from ..._checks import choice, finite, positive
from ..._config import entry_point
from ..._errors import FastIVError
from ..._types import Cluster, Data, Seed
from ...bases.families import Basis, BSpline
from ...formulas.reading import Model, read_sample, require_bracket
from ...inference.bands import Draws
from ...results.curve import CurveResult
from ...results.sieve_fit import linearise
from ...rows.column_statistics import distinct_values
from ...rows.dropping import without_lone_rows
from ...rows.profile import FEW
from ...rows.sample import Sample
from ...smoothing.kernel_functions import Kernel, kernel_named
from ...smoothing.rules_of_thumb import rule_of_thumb
from ...smoothing.window import Window
from ...sources.columns import level_codes
from ...sources.conversion import read_column
from ._sizing import Placement, fit_sieve


@entry_point
def local_sieve_iv(
    model: Model,
    data: Data | None = None,
    *,
    given: str,
    at: Any,
    bandwidth: float | None = None,
    kernel: str = "biweight",
    basis: Basis = BSpline(),
    instrument_basis: Basis | None = None,
    bootstrap: Literal["multiplier", "pairs"] = "multiplier",
    weights: str | None = None,
    cluster: Cluster = None,
    draws: int = 999,
    rng: Seed = None,
) -> CurveResult:
    """Estimate x ↦ g(x, z₀) in y = g(x, z) + u, E[u | w, z] = 0, by kernel weights in z.

    Parameters
    ----------
    model, data, basis, instrument_basis, bootstrap, weights, cluster, draws, rng
        As for `sieve_iv`.
    given : str
        z: one of the model's controls.
    at : float or label
        z₀. Near an end of z's range a boundary kernel is used.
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
    controls = tuple(name for name in whole.layout.controls if name != window.name)
    near = without_lone_rows(window.positive(whole, replace(whole.layout, controls=controls)))
    require_bracket(near)
    signed = window.signed(near)

    placement = Placement(near, basis, instrument_basis, signed=signed if window.slope else None)
    fit, solution, facts, _ = fit_sieve(placement, plan, pairs=pairs)
    where = f"{given} = {at}: {near.nobs:,} of {whole.nobs:,} rows"
    if window.bandwidth is not None:
        where += (
            f", {kernel}{' boundary' * bool(window.slope)} kernel, bandwidth {window.bandwidth:.4g}"
        )
    return fit.result(
        "Local sieve instrumental variables",
        near.counted_as(whole),
        (("Given", where), *facts),
        bandwidth=window.bandwidth,
        _layout=whole.layout,
        _localise=window,
        _given=(window.name,),
        _linearisation=linearise(signed, solution, None),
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
    at, (low, high) = finite("at", at), sample.range(name)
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
