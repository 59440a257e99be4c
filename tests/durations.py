"""Spells and repeated events whose frailty also moves the regressor."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

MODEL = "time ~ [x ~ w]"
KINDS = ("uncensored", "censored", "repeated", "repeated and censored")
MOST_EVENTS = 14


def clock(x, u):
    """The time at which the integrated hazard is u."""
    return np.exp(np.sin(2 * np.asarray(x)) / 2) * u**0.7


def draw(kind, n, seed, binary=False):
    """The rows, and duration_iv's options. The first wait is correlated with x's own shock.

    Censoring cuts off 30% of the single spells. It ends the follow-up of repeated events at a time
    between 0.5 and 5, which otherwise is 4 for all.
    """
    rng = np.random.default_rng([seed, n, KINDS.index(kind)])
    a, v, e = rng.normal(size=(3, n))
    x, w = ndtr(0.8 * a + 0.6 * v), ndtr(a)
    if binary:
        x, w = 1.0 * (x > 0.5), 1.0 * (w > 0.5)
    waits = rng.exponential(size=(n, MOST_EVENTS))
    waits[:, 0] = -np.log(ndtr(0.6 * v + 0.8 * e))
    times = clock(x[:, None], waits.cumsum(axis=1))
    if "repeated" not in kind:
        end = rng.exponential(3.4, n) if kind == "censored" else np.full(n, np.inf)
        columns = {"time": np.minimum(times[:, 0], end), "ended": times[:, 0] <= end}
        return pd.DataFrame({**columns, "x": x, "w": w}), {"event": "ended"}
    end = rng.uniform(0.5, 5, n) if "censored" in kind else np.full(n, 4.0)
    owners, places = np.nonzero(times <= end[:, None])
    owner = np.append(owners, np.arange(n))
    columns = {
        "time": np.append(times[owners, places], end),
        "ended": np.arange(len(owner)) < len(owners),
    }
    rows = pd.DataFrame({**columns, "x": x[owner], "w": w[owner], "id": owner})
    return rows, {"event": "ended", "unit": "id"}
