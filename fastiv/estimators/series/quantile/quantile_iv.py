"""The nonseparable model, one quantile at a time."""

from collections.abc import Sequence
from typing import Literal

from ...._checks import fraction
from ...._config import entry_point
from ...._types import Cluster, Data, PanelColumns, Seed
from ....bases.families import Basis
from ....formulas.reading import Model, read_curve, require_bracket
from ....inference.bootstrap.multiplier import Draws
from ....results.quantile_curves import QuantileCurve, QuantileResult
from ._curves import Tuning, fit_curves, read_levels
from ._equations import Target
from ._outcome import Outcome


@entry_point
def quantile_iv(
    model: Model,
    data: Data | None = None,
    *,
    quantile: float | Sequence[float] = 0.5,
    basis: Basis | None = None,
    instrument_basis: Basis | None = None,
    penalty: float | None = None,
    bandwidth: float | None = None,
    confounding: Literal["generic", "any"] | None = None,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
    draws: int = 999,
    rng: Seed = None,
) -> QuantileCurve | QuantileResult:
    """Estimate φ(·, τ) in y = φ(x, u), from P(y ≤ φ(x, τ) | w) = τ.

    φ increases in u, which is uniform and independent of w. The indicator is smoothed, and the
    equation is solved by damped Gauss–Newton steps, by default with `smooth_iv`'s bases and prior.
    They start from the mean fit, for which y is winsorised.

    Parameters
    ----------
    model, data, weights, cluster, panel, draws, rng
        As for `sieve_iv`, with one outcome and no absorbed fixed effects. Each quantile has its
        own coefficients for the controls.
    quantile : float or sequence of floats
        The level τ, between 0 and 1.
    basis, instrument_basis : basis or dict of bases, optional
        With either, or with a penalty, the fit is least squares on a sieve, as in `sieve_iv`. A
        spline without ``segments`` gets twice as many as `sieve_iv` chooses, if the data allow.
    penalty : float, optional
        The Tikhonov weight on the squared curvature of φ minus the mean fit, measured in the
        residuals' scale. On a sieve it is 1e-4 / n by default, which only steadies the steps.
    bandwidth : float, optional
        The half-width of the smoothed indicator, in y's units. By default each quantile has its
        own, which holds a share of the rows that falls as n^(−1/3).
    confounding : "generic" or "any", optional
        As for `smooth_iv`. Under the prior it is "generic" by default.

    Returns
    -------
    QuantileCurve or QuantileResult
        For a sequence of levels, a mapping from each to its curve. The curves do not cross.

    References
    ----------
    Florens (2010), §4, equations (4.2) and (4.7) to (4.9).

    Examples
    --------
    >>> data = fi.simulate.location_scale(20_000, rng=0).data
    >>> fit = fi.quantile_iv("y ~ [x ~ w]", data, quantile=[0.25, 0.75], rng=0)
    >>> fit.curve([0.5]).round(1)
    array([[0.6, 1.2]])
    """
    levels, is_several = read_levels("quantile", quantile, fraction)
    plan, sample = Draws.of(draws, rng), read_curve(model, data, weights, cluster, panel)
    require_bracket(sample)
    targets = [Target.of_quantile(level) for level in levels]
    tuning = Tuning(basis, instrument_basis, penalty, bandwidth, confounding)
    title = "Quantile instrumental variables"
    curves = fit_curves(sample, Outcome.of(sample), targets, tuning, plan, title=title)
    return QuantileResult.of(curves) if is_several else curves[0]
