"""Panels whose effects are correlated with everything, and dense ways of taking them out."""

import numpy as np
import pandas as pd

SHAPES = ("balanced", "unbalanced", "poorly connected")


def panel(shape="unbalanced", n=1200, seed=0):
    """Workers `a` in firms `b` and years `t`. x = w + v and y = sin x + c / 2 + effects + error.

    In a poorly connected panel the firms form a chain, which a few workers move along.
    """
    rng = np.random.default_rng(seed)
    if shape == "balanced":
        a, b = np.divmod(np.arange(n), 12)
    elif shape == "unbalanced":
        a, b = (n / 5 * rng.random(n) ** 2).astype(int), (25 * rng.random(n) ** 2).astype(int)
    else:
        a = np.arange(n) // 5
        b = a // 4 + ((a % 4 == 0) & (np.arange(n) % 5 < 2))
    t = rng.integers(6, size=n)
    effect = sum(rng.normal(size=codes.max() + 1)[codes] for codes in (a, b, t)) / 2
    w, w2, v, e, c = rng.normal(size=(5, n)) + np.outer([1, -1, 0, 0, 1], effect) / 2
    x = w + 0.4 * w2 + 0.6 * v + 0.3 * effect
    y = np.sin(x) + c / 2 + effect + 0.3 * v + 0.3 * e * (1 + np.abs(w))
    columns = {"y": y, "x": x, "w": w, "w2": w2, "c": c, "a": a, "b": b, "t": t}
    others = {"pop": rng.uniform(0.5, 3, n), "g": rng.integers(40, size=n), "h": a % 30}
    return pd.DataFrame({**columns, **others})


def without_singletons(data, factors):
    while True:
        alone = np.any([data.groupby(f)[f].transform("size") == 1 for f in factors], axis=0)
        if not alone.any():
            return data
        data = data[~alone]


def dummies(data, factors):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in factors])


def residualise(columns, given, weights=None):
    """The residuals of a weighted regression on `given`."""
    columns = np.asarray(columns, dtype=float).reshape(len(given), -1)
    root = np.sqrt(np.ones(len(given)) if weights is None else np.asarray(weights))[:, None]
    return columns - given @ np.linalg.lstsq(root * given, root * columns, rcond=1e-11)[0]


def dated(units=50, periods=12, kept=0.85, seed=0):
    """Shuffled rows of firms and years from 2000, with gaps. No firm has the year 2004."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(units * periods), periods)
    w, v, e, c = rng.normal(size=(4, units, periods)).cumsum(axis=2).reshape(4, -1) / 2
    shock = rng.normal(size=periods)[year]
    columns = {"y": w + 1.5 * v + e + shock, "x": w + v, "w": w, "c": c}
    labels = {"firm": 7 * firm + 3, "year": 2000 + year, "kind": rng.choice(list("abc"), len(w))}
    data = pd.DataFrame({**columns, **labels, "count": rng.integers(9, size=len(w))})
    return data[year != 4].sample(frac=kept, random_state=rng).reset_index(drop=True)
