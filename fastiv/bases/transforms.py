"""Smooth increasing maps to [0, 1]. Each is called as ``map(values, derivative)``."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..rows.column_statistics import standard_deviation
from ..rows.quantiles import quantiles
from ..rows.sample import Sample
from .axis import Transform


@dataclass(frozen=True)
class NormalTransform:
    mean: float
    deviation: float

    def __call__(self, values: Floats, derivative: int) -> Floats:
        from scipy.special import ndtr

        z = (values - self.mean) / self.deviation
        if not derivative:
            return ndtr(z)
        hermite = (1, -z, z * z - 1)[derivative - 1]
        return hermite * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / self.deviation**derivative


def learn_transform(sample: Sample, name: str, kind: str) -> Transform:
    """Return the normal distribution function, or a smoothed empirical one, for a variable."""
    if kind == "normal":
        return NormalTransform(sample.mean(name), standard_deviation(sample, name))
    from scipy.interpolate import PchipInterpolator

    # Few quantiles keep the map's slope, which enters derivatives of g, from being noise.
    rows = sample.weight if sample.profile.whole_weights else sample.nobs
    pieces = 2 ** int(np.clip(np.log2(rows) / 3, 2, 6))
    levels = np.linspace(0, 1, pieces + 1)
    values, tie = np.unique(quantiles(sample, name, levels), return_inverse=True)
    return PchipInterpolator(values, np.bincount(tie, levels) / np.bincount(tie))
