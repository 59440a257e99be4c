"""smooth_iv's coverage on data that are not one continuous regressor in independent rows."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, ndtr, ndtri, stdtrit

import fastiv as fi

from .running import covers, generator, header, rmse, row
from .trials import CENTRAL, POINTS

SIZES = (1_000, 10_000)
# The map from a standard normal to x, and g.
REGRESSORS = {
    "Half of x at zero": (lambda z: np.maximum(z, 0), np.sqrt),
    "A gap in x": (lambda z: z + 3 * (z > 0), lambda x: np.sin(x / 1.5)),
    "x a count": (lambda z: np.floor(np.exp(1 + z)), np.log1p),
    "x with three values": (lambda z: np.digitize(z, [-0.5, 0.5]), lambda x: x**2 / 2),
    "Cauchy x": (lambda z: stdtrit(1, ndtr(z)), np.arctan),
}
# How the rows come: the fit's options.
SAMPLING = {
    "Log-normal weights": {"weights": "weight"},
    "12 clusters": {"cluster": "group"},
    "A time series": {"lags": 10},
}
# The map to both regressors, g, and whether the second regressor is exogenous.
SURFACES = {
    "sin 4x₁ + 2x₂², uniform": (ndtr, lambda a, b: np.sin(4 * a) + 2 * b**2, False),
    "x₁^0.4 x₂^0.5, log-normal": (lambda z: np.exp(0.8 * z), lambda a, b: a**0.4 * b**0.5, False),
    "sin(x₁ + x₂), normal, x₂ exogenous": (np.asarray, lambda a, b: np.sin(a + b), True),
}


class Case(NamedTuple):
    """One sample, with the points at which a fit is judged and g there."""

    formula: str
    data: pd.DataFrame
    points: np.ndarray
    truth: np.ndarray
    options: tuple = ()  # of the fit, as pairs

    def fit(self, rng):
        return fi.smooth_iv(self.formula, self.data, rng=rng, **dict(self.options))


def one_regressor(name, n, rng):
    to_x, g = REGRESSORS.get(name, (np.asarray, np.sin))
    shocks, group = rng.standard_normal((3, n)), np.arange(n) % 12
    if name == "12 clusters":
        shocks = (shocks + rng.standard_normal((3, 12))[:, group]) / np.sqrt(2)
    elif name == "A time series":
        shocks = lfilter([0.8], [1, -0.6], shocks)
    a, v, e = shocks
    x, points = to_x(0.8 * a + 0.6 * v), to_x(CENTRAL)
    columns = {"x": x, "w": a, "group": group, "weight": rng.lognormal(size=n)}
    data = pd.DataFrame({"y": g(x) + 0.3 * v + 0.4 * e, **columns})
    return Case("y ~ [x ~ w]", data, points, g(points), tuple(SAMPLING.get(name, {}).items()))


def regression(curve, n, rng):
    design, points = fi.simulate.trial(n, curve=curve, rng=rng), POINTS[curve]
    data = design.data.assign(y=design.truth(design.data.x) + rng.normal(0, 0.5, n))
    return Case("y ~ [x ~ x]", data, points, design.truth(points))


def rare_outcome(n, rng):
    x = rng.standard_normal(n)
    data = pd.DataFrame({"y": 1.0 * (rng.random(n) < 0.03 * expit(2 * x)), "x": x})
    return Case("y ~ [x ~ x]", data, CENTRAL, 0.03 * expit(2 * CENTRAL))


def absorbed_regressor(n, rng):
    (a, v, e), group = rng.standard_normal((3, n)), np.arange(n) % 40
    x = rng.standard_normal(40)[group] + 0.05 * (0.8 * a + 0.6 * v)
    data = pd.DataFrame({"y": x**2 + 0.06 * v + 0.08 * e, "x": x, "w": a, "group": group})
    points = np.quantile(x, ndtr(CENTRAL))
    return Case("y ~ C(group) + [x ~ w]", data, points, points**2)


def surface(name, n, rng):
    to_x, g, exogenous = SURFACES[name]
    a1, other, v1, v2, e = rng.standard_normal((5, n))
    a2 = 0.3 * a1 + 0.91**0.5 * other
    x1, x2 = to_x(0.8 * a1 + 0.6 * v1), to_x(a2 if exogenous else 0.8 * a2 + 0.6 * v2)
    y = g(x1, x2) + 0.25 * v1 + 0.2 * v2 + 0.4 * e
    data = pd.DataFrame({"y": y, "x1": x1, "x2": x2, "w1": a1, "w2": a2})
    points = np.array(list(product(to_x(ndtri(np.linspace(0.05, 0.95, 8))), repeat=2)))
    formula = f"y ~ [x1 + x2 ~ w1 + {'x2' if exogenous else 'w2'}]"
    return Case(formula, data, points, g(*points.T))


def _judged(case):
    band = case.fit(0).band(case.points)
    return covers(band, case.truth).all(), rmse(band["estimate"], case.truth)


def _replicate(make, name, n, seed):
    return _judged(make(n, generator(name, n, seed)))


def _replicate_regression(n, seed):
    """The seeds take `trial`'s curves in turn."""
    return _judged(regression(list(POINTS)[seed % len(POINTS)], n, generator(n, seed)))


def coverage(run):
    def report(label, replications, function, *arguments):
        found = [run(replications, function, *arguments, n) for n in SIZES]
        row(label, *(f"{f[:, 0].mean():.3f} ({np.median(f[:, 1]):.3f})" for f in found))

    header("Data", *(f"n = {n:,}" for n in SIZES))
    for name in REGRESSORS | SAMPLING:
        report(name, 400, _replicate, partial(one_regressor, name), name)
    report("Dummies absorb nearly all of x", 400, _replicate, absorbed_regressor, "absorbed")
    report(
        "Regression, an outcome that is 1 in 1.5% of rows", 400, _replicate, rare_outcome, "rare"
    )
    report("Regression, the 14 curves", 700, _replicate_regression)
    for name in SURFACES:
        report(name, 200, _replicate, partial(surface, name), name)
