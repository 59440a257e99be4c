"""smooth_iv's error beside KIV's (Singh, Sahani and Gretton 2019), on that paper's designs."""

from itertools import product

import numpy as np
import pandas as pd

import fastiv as fi

from .running import header, rmse, row

SIZES = (1_000, 5_000, 10_000)
# Median mean squared errors, computed from the authors' result files.
KIV = {
    "sigmoid": (0.060, 0.029, 0.025),
    "line": (0.047, 0.015, 0.013),
    "demand": (4947, 3006, 2624),
}
DEMAND_GRID = pd.DataFrame(
    product(np.linspace(10, 25, 20), np.linspace(0, 10, 20), range(1, 8)), columns=["p", "t", "s"]
)


def squared_error(name, n, seed):
    if name == "demand":
        design, points = fi.simulate.demand(n, rng=seed), DEMAND_GRID
    else:
        design = fi.simulate.trial(n, curve=name, strength=0.5**0.5, noise=1, rng=seed)
        points = pd.DataFrame({"x": np.linspace(0, 1, 1000)})
    fit = fi.smooth_iv(design.formula, design.data, rng=seed)
    return rmse(fit.predict(points), design.truth(**points)) ** 2


def errors(run):
    header("Design", *(f"n = {n:,}" for n in SIZES))
    for name, published in KIV.items():
        replications = 40 if name == "demand" else 400
        ours = [np.median(run(replications, squared_error, name, n)) for n in SIZES]
        digits = ",.0f" if name == "demand" else ".4f"
        row(name, *(f"{a:{digits}} ({b:,})" for a, b in zip(ours, published, strict=True)))
