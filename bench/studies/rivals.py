"""smooth_iv's error beside those published for three other methods, on their own designs."""

from itertools import product

import numpy as np
import pandas as pd

import fastiv as fi

from .running import generator, header, rmse, row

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


def kiv_design(curve, n, seed):
    return fi.simulate.trial(n, curve=curve, strength=0.5**0.5, noise=1, rng=seed)


def squared_error(name, n, seed):
    if name == "demand":
        design, points = fi.simulate.demand(n, rng=seed), DEMAND_GRID
    else:
        design = kiv_design(name, n, seed)
        points = pd.DataFrame({"x": np.linspace(0, 1, 1000)})
    fit = fi.smooth_iv(design.formula, design.data, rng=seed)
    return rmse(fit.predict(points), design.truth(**points)) ** 2


def errors(run):
    header("Design", *(f"n = {n:,}" for n in SIZES))
    for name, published in KIV.items():
        replications = 8 if name == "demand" else 400
        ours = [np.median(run(replications, squared_error, name, n)) for n in SIZES]
        digits = ",.0f" if name == "demand" else ".4f"
        row(name, *(f"{a:{digits}} ({b:,})" for a, b in zip(ours, published, strict=True)))


# Zhang, Imaizumi, Schölkopf and Muandet's curves, with MMR-IV's mean squared errors.
MMR = {
    "absolute value": (np.abs, 0.011),
    "line": (np.positive, 0.001),
    "sine": (np.sin, 0.006),
    "step": (lambda x: 1.0 * (x > 0), 0.020),
}
# DML-IV's median mean squared errors on the noisy demand design (Shao et al. 2024), by rows.
DML = {1_000: 0.207, 2_000: 0.130, 5_000: 0.062, 10_000: 0.036}


def mmr_sample(name, n, rng):
    w, (e, a, b) = rng.uniform(-3, 3, (n, 2)), rng.normal(size=(3, n))
    x = w[:, 0] + e + 0.1 * a
    return MMR[name][0](x) + e + 0.1 * b, x, w


def mmr_error(name, seed, n=4000):
    """The mean squared error at fresh draws of x, over y's variance."""
    y, x, w = mmr_sample(name, 2 * n, generator("mmr", name, seed))
    fit = fi.smooth_iv(fi.Arrays(y[:n], x[:n], w[:n]))
    return rmse(fit.curve(x[n:]), MMR[name][0](x[n:])) ** 2 / y.var()


def noisy_demand_error(n, seed):
    """The curve is standardised, and the error's correlation with the price's shock is 0.9."""
    design = fi.simulate.demand(n, rng=100 + seed)
    data, noise = design.data, generator("noisy demand", n, seed).normal(size=n)
    season = (design.truth(0, data.t, 1) - 100) / 10
    shock = data.p - 25 - (data.c + 3) * season
    y = (design.truth(data.p, data.t, data.s) + 292.1) / 158 + 0.9 * shock + 0.19**0.5 * noise
    fit = fi.smooth_iv(design.formula, data.assign(y=y))
    return rmse(fit.predict(DEMAND_GRID), (design.truth(**DEMAND_GRID) + 292.1) / 158) ** 2


def newer_rivals(run):
    header("MMR-IV's design", *MMR)
    row("n = 4,000", *(f"{run(100, mmr_error, k).mean():.4f} ({MMR[k][1]})" for k in MMR))
    print()
    header("DML-IV's design", *(f"n = {n:,}" for n in DML))
    medians = (np.median(run(8, noisy_demand_error, n)) for n in DML)
    row("Noisy demand", *(f"{a:.3f} ({b})" for a, b in zip(medians, DML.values(), strict=True)))
