"""Reference distributions."""

import math
from statistics import NormalDist

import numpy as np

from .._types import Floats


def describe_pvalue(pvalue: float) -> str:
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.2g}"


def normal_quantile(level: float) -> float:
    """Return the two-sided critical value of the standard normal distribution."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def chi_square_tail(statistic: float, df: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, max(statistic, 0.0)))


def weighted_chi_square_tail(statistic: float, weights: Floats) -> float:
    """Return P(Σ weights × independent χ²₁ > statistic), for non-negative weights.

    This is Imhof's inversion integral with its path moved through the saddle point and bent to
    the right, where the integrand decays at once and does not oscillate. So the tail keeps its
    relative accuracy far out.
    """
    from scipy.optimize import brentq

    weights = weights[weights > 1e-14 * weights.max(initial=0)]
    if not len(weights) or statistic <= 1e-30 * weights.max():
        return 1.0
    x, weights = statistic / weights.max(), weights / weights.max()
    if x > 1500 + 4 * len(weights):
        return 0.0
    # The pole at zero gives a saddle on either side of it; each yields the tail on its side.
    upper = x > weights.sum()
    ends = (1e-12, 0.5 - 1e-12) if upper else (-(len(weights) + 4) / x, -1e-12)
    saddle = brentq(lambda s: (weights / (1 - 2 * weights * s)).sum() - x - 1 / s, *ends)
    width = (2 * (weights**2 / (1 - 2 * weights * saddle) ** 2).sum() + saddle**-2) ** -0.5
    step = 0.04
    t = np.arange(0, 12, step)
    path = saddle + width * (0.5 * (np.cosh(t) - 1) + 1j * np.sinh(t))
    logarithm = -0.5 * np.log(1 - 2 * np.outer(path, weights)).sum(axis=1) - path * x
    terms = (np.exp(logarithm) / path * width * (0.5 * np.sinh(t) + 1j * np.cosh(t))).imag
    integral = (terms.sum() - terms[0] / 2) * step / math.pi
    return float(np.clip(integral if upper else 1 + integral, 0, 1))


def imbens_manski(width: float, error: float, level: float) -> float:
    """Return the Imbens–Manski critical value for a parameter whose bounds are `width` apart.

    `error` is the bounds' standard error.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtr

    gap = min(max(width, 0) / error, 50) if error else 50
    return float(brentq(lambda c: ndtr(c + gap) - ndtr(-c) - level, -10, 10))
