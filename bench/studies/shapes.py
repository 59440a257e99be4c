"""The size and power of shape_test."""

import numpy as np
from scipy.special import ndtr

import fastiv as fi

from .running import header, row

# g, and a shape.
NULLS = {
    "a constant, decreasing": (np.zeros_like, "decreasing"),
    "a line, convex": (np.positive, "convex"),
    "a step, decreasing": (lambda x: -2.0 * (x > 0.6), "decreasing"),
    "a kink, convex": (lambda x: 6 * np.abs(x - 0.6), "convex"),
    "0.3x, decreasing (false)": (lambda x: 0.3 * x, "decreasing"),
    "2x², concave (false)": (lambda x: 2 * x**2, "concave"),
}
# The rows, the first stage's correlation, and the clusters.
SETTINGS = {
    "n = 1,000": (1000, 0.7, None),
    "n = 5,000": (5000, 0.7, None),
    "50 clusters": (1000, 0.7, 50),
    "Weak instrument": (1000, 0.1, None),
}


def _rejects(null, setting, seed):
    (g, shape), (n, strength, clusters) = NULLS[null], SETTINGS[setting]
    rng = np.random.default_rng(seed)
    shocks, group = rng.normal(size=(3, n)), np.arange(n) % (clusters or n)
    if clusters:
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=(3, clusters))[:, group]
    a, v, e = shocks
    x, u = ndtr(strength * a + np.sqrt(1 - strength**2) * v), 0.5 * v + 0.75**0.5 * e
    model = fi.Arrays(g(x) + u, x, ndtr(a), cluster=group if clusters else None)
    return fi.shape_test(model, shape=shape, rng=seed).pvalue < 0.05


def rejections(run):
    header("g and the null", *SETTINGS)
    for null in NULLS:
        row(null, *(run(500, _rejects, null, setting).mean() for setting in SETTINGS))
