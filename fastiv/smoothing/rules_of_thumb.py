"""Bandwidths by rule of thumb."""

import numpy as np

from ..rows.column_statistics import start_deviation
from ..rows.quantiles import quantiles, rough_quantiles
from ..rows.sample import Sample

BRIDGE = 0.4  # the least bandwidth, as a share of the widest step between neighbouring quantiles


def robust_scale(sample: Sample, name: str) -> float:
    """Return the smaller of the standard deviation and the interquartile range / 1.349.

    Where ties make the interquartile range vanish, return the standard deviation.
    """
    deviation = start_deviation(sample, name)
    lower, upper = quantiles(sample, name, [0.25, 0.75])
    return _capped(deviation(), float(upper - lower) / 1.349)


def _capped(deviation: float, from_quantiles: float) -> float:
    """Return the smaller of two scales, unless ties make the one from quantiles vanish."""
    return min(deviation, from_quantiles) if from_quantiles > 1e-9 * deviation else deviation


def rule_of_thumb(sample: Sample, name: str, dimensions: int = 1) -> float:
    """Return Silverman's rule-of-thumb bandwidth for the Gaussian kernel."""
    return 1.06 * robust_scale(sample, name) * sample.nobs ** (-1 / (4 + dimensions))


def bridging_rule(
    sample: Sample, name: str, dimensions: int = 1, rows: float | None = None
) -> float:
    """Return Silverman's bandwidth, widened to suit the sparsest part of the central 96% of rows.

    A skewed variable's quartiles are too close for its tail, so the scale is the standard
    deviation, unless outliers inflate that. The bandwidth must also reach across each stretch that
    holds √n rows, which may be a gap, or one step of a count. `rows` is the effective sample size,
    if that is less than the number of rows.
    """
    levels = np.linspace(0.02, 0.98, int(np.sqrt(sample.nobs)) + 1)
    deviation = start_deviation(sample, name)
    places = rough_quantiles(sample, {name: levels})[name]
    scale = _capped(deviation(), float(np.ptp(places)) / 3)
    silverman = 1.06 * scale * (rows or sample.nobs) ** (-1 / (4 + dimensions))
    return max(silverman, BRIDGE * float(np.diff(places).max()))
