"""Designs like users' data: skewed regressors, correlated controls, unequal variances, clusters."""

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

LAWS = {
    "uniform": lambda t: 3.5 * ndtr(t) - 1.75,
    "normal": lambda t: t,
    "skewed": lambda t: np.exp(0.7 * t) - 1,
}
CLUSTER_SIZE = 10


class Setting(NamedTuple):
    law: str = "normal"
    controls: int = 0
    kind: str = "plain"  # or "unequal variances", "clusters" or "discrete instruments"

    @property
    def terms(self):
        """The controls, ready to stand before a bracket."""
        return "".join(f"c{j} + " for j in range(self.controls))

    @property
    def options(self):
        return {"cluster": "group"} if self.kind == "clusters" else {}

    def __str__(self):
        return f"{self.law} x, {self.controls} controls, {self.kind}"


SETTINGS = (
    *(Setting(law, controls) for law in LAWS for controls in (0, 2, 8)),
    *(
        Setting(law, controls, kind)
        for kind in ("unequal variances", "clusters", "discrete instruments")
        for law, controls in (("normal", 2), ("skewed", 0))
    ),
)


def draw(setting, seed, n=1000, endogeneity=0.6, additive=False):
    """With s the controls' standardised sum, w = 0.6s + 0.8a, and x has its law through the index
    0.7w + 0.4s + 0.6v. If `additive`, x gets the law through w instead, and v is added to it.

    x2 and w2 are a second such pair. The error u has the variance 1/4, and is correlated with v and
    v2. The column `linear` is the controls' part of an outcome.
    """
    rng = np.random.default_rng([zlib.crc32(repr(tuple(setting)).encode()), seed])
    shocks, group = rng.normal(size=(5 + setting.controls, n)), np.arange(n) // CLUSTER_SIZE
    if setting.kind == "clusters":
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=(len(shocks), group[-1] + 1))[:, group]
    (a, a2, v, v2, e), controls = shocks[:5], shocks[5:]
    s = controls.sum(axis=0) / np.sqrt(max(setting.controls, 1))
    w, w2 = (0.6 * s + 0.8 * a if setting.controls else a), a2
    if setting.kind == "discrete instruments":
        w, w2 = (np.clip(np.round(1.5 * own), -3, 3) / 1.5 for own in (w, w2))
    law, v2 = LAWS[setting.law], 0.5 * v + 0.866 * v2
    if additive:
        x = 0.8 * law(w) + 0.4 * s + 0.5 * v
    else:
        x = law((0.7 * w + 0.4 * s + 0.6 * v) / (1.16 if setting.controls else 0.92))
    u = 0.5 * (endogeneity * v + (1 - endogeneity**2) ** 0.5 * e)
    if setting.kind == "unequal variances":
        own = 0.5 * (1 - endogeneity**2) ** 0.5 * e if additive else u
        u = u + own * (0.7 * np.abs(w) - 0.6)
    columns = {"x": x, "w": w, "x2": law(0.8 * w2 + 0.6 * v2), "w2": w2, "u": u, "linear": s}
    named = {f"c{j}": own for j, own in enumerate(controls)}
    return pd.DataFrame(
        {**columns, **named, "z": 0.5 * a + 0.866 * rng.normal(size=n), "group": group}
    )


def central(values, count=25):
    return np.quantile(values, np.linspace(0.02, 0.98, count))
