"""Ten designs that were written after smooth_iv was settled, and have not been used to tune it.

Change the method for their sake, and they must be replaced by new ones.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import entr, expit, log_ndtr, ndtr

import fastiv as fi

from .trials import CENTRAL, compare


def _exponential(z):
    return -log_ndtr(-z)


# The map from a standard normal to x, and g.
DESIGNS = {
    "Gompertz curve, Laplace x": (
        lambda z: np.sign(z) * (_exponential(np.abs(z)) - np.log(2)),
        lambda x: 2 * np.exp(-np.exp(-x)),
    ),
    "Hyperbola, Fréchet x": (lambda z: _exponential(-z) ** -0.4, lambda x: 2 / x),
    "Steep step, Kumaraswamy x": (
        lambda z: (1 - ndtr(-z) ** 0.2) ** 0.5,
        lambda x: np.arctan(15 * (x - 0.3)) / 2,
    ),
    "Early peak, Rayleigh x": (lambda z: _exponential(z) ** 0.5, lambda x: 8 * x * np.exp(-2 * x)),
    "Two steps, triangular x": (
        lambda z: ndtr(z) ** 0.5,
        lambda x: expit(25 * (x - 0.4)) + expit(25 * (x - 0.8)),
    ),
    "Damped wave, Weibull x": (
        lambda z: _exponential(z) ** (2 / 3),
        lambda x: 2 * np.exp(-x) * np.sin(3 * x),
    ),
    "Tax schedule, log-logistic x": (
        lambda z: (ndtr(z) / ndtr(-z)) ** 0.3,
        lambda x: 2 * x - 0.8 * np.maximum(x - 0.75, 0) - 0.7 * np.maximum(x - 1.6, 0),
    ),
    "Catenary, bimodal x": (lambda z: z / 2 + np.tanh(3 * z), lambda x: np.cosh(x - 0.3) / 2),
    "Entropy, arcsine x": (
        lambda z: np.sin(np.pi / 2 * (0.001 + 0.998 * ndtr(z))) ** 2,
        lambda x: 2 * (entr(x) + entr(1 - x)),
    ),
    "Signed power, left-skewed x": (
        lambda z: np.log(_exponential(z)),
        lambda x: x * np.sqrt(np.abs(x)) / 2,
    ),
}


def simulated(name, n, strength, rng):
    """Unlike in `fastiv.simulate.trial`, w has a marginal of its own and the error is skewed."""
    to_x, g = DESIGNS[name]
    a, v, e = rng.standard_normal((3, n))
    x = to_x(strength * a + np.sqrt(1 - strength**2) * v)
    u = 0.3 * v + 0.4 * (_exponential(e) - 1)
    data = pd.DataFrame({"y": g(x) + u, "x": x, "w": np.exp(a / 2)})
    return fi.simulate.Simulation(data, "y ~ [x ~ w]", g), to_x(CENTRAL), {}


def curves(run):
    cells = list(product((2_000, 30_000), (0.55, 0.85)))
    compare(run, 100, simulated, {name: [(name, *cell) for cell in cells] for name in DESIGNS})
