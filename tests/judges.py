"""A design in which judges are the instruments, and leaving out by hand."""

import numpy as np
import pandas as pd


def cases(judges=250, each=6, seed=0, strength=0.8):
    """Judges sit in five courts. A day is a cluster, and a type crosses everything."""
    rng, n = np.random.default_rng(seed), judges * each
    judge = rng.permutation(np.arange(n) % judges)
    day, kind = rng.integers(n // 4, size=n), rng.integers(6, size=n)
    c, w, v, v2, e = rng.normal(size=(5, n))
    leniency, severity = strength * rng.normal(size=(2, judges))[:, judge]
    x = leniency + 0.3 * w + 0.4 * c + 0.1 * kind + v
    x2 = severity + 0.3 * x + v2
    y = x + 0.3 * c + 0.1 * kind + 0.6 * v + e * (0.6 + 0.3 * np.abs(c))
    codes = {"judge": judge, "court": judge % 5, "day": day, "month": day % 7, "kind": kind}
    columns = {"y": y, "x": x, "x2": x2, "w": w, "c": c, "pop": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(columns | codes)


def fit_without(x, columns, weights, groups):
    """Each group's fitted values from a regression on the other groups' rows."""
    fitted, roots = np.empty_like(x), np.sqrt(weights)[:, None]
    for group in np.unique(groups):
        own = groups == group
        slopes = np.linalg.lstsq((roots * columns)[~own], (roots * x)[~own], rcond=1e-9)[0]
        fitted[own] = columns[own] @ slopes
    return fitted


def leave_out_instrument(x, instruments, controls, weights, groups):
    both = np.hstack([instruments, controls])
    return fit_without(x, both, weights, groups) - fit_without(x, controls, weights, groups)
