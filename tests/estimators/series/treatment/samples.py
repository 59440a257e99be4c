"""A Roy model with spare variables of every kind, and a short way to fit it."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import fastiv as fi

MODEL = "y ~ c + [x ~ w]"
U = np.array([0.05, 0.3, 0.5, 0.8])


def true_curve(u):
    return 1.5 - 2 * u


def sample(n=3000, seed=0, strength=0.7):
    rng = np.random.default_rng(seed)
    w, w2, c, v, e = rng.normal(size=(5, n))
    kind, place = rng.integers(3, size=n), rng.integers(12, size=n)
    x = 1.0 * (v < strength * w + 0.2 * w2 + 0.3 * c + 0.1 * kind - 0.2)
    y = 0.5 * c + 0.1 * place + 0.5 * v + x * (true_curve(ndtr(v)) + 0.4 * c) + 0.5 * e
    columns = {"y": y, "x": x, "w": w, "w2": w2, "c": c, "place": place}
    return pd.DataFrame(columns).assign(
        kind=np.array(list("abc"))[kind], pop=rng.uniform(0.5, 2, n), g=np.arange(n) % 300
    )


DATA = sample()


def fit(model=MODEL, data=DATA, **options):
    return fi.marginal_treatment_effect(model, data, **{"rng": 0, **options})
