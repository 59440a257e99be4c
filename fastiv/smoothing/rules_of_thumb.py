"""Bandwidths by rule of thumb."""

import numpy as np

from ..rows.column_statistics import quantiles, standard_deviation
from ..rows.sample import Sample


def spread(sample: Sample, name: str) -> float:
    """The smaller of the standard deviation and the normal-scaled interquartile range. Where ties
    make the latter vanish, the former."""
    deviation = standard_deviation(sample, name)
    middle = float(np.diff(quantiles(sample, name, [0.25, 0.75]))[0]) / 1.349
    return min(deviation, middle) if middle > 1e-9 * deviation else deviation


def rule_of_thumb(sample: Sample, name: str, dimensions: int = 1) -> float:
    """Silverman's, for the Gaussian kernel."""
    return 1.06 * spread(sample, name) * sample.nobs ** (-1 / (4 + dimensions))
