"""The nonseparable, index, transformation, dynamic and functional models."""

import numpy as np
from scipy.integrate import trapezoid

import fastiv as fi

from .running import header, rmse, row

POINTS = np.linspace(0.1, 0.9, 33)
LINES = {"single_index": np.linspace(-0.2, 0.7, 33), "transformation": np.linspace(-1, 1.2, 33)}


def _error(name, n, naive, seed):
    """With `naive`, the regressors are their own instruments."""
    design = getattr(fi.simulate, name)(n, rng=seed)
    data, formula, truth = design.data, design.formula, design.truth
    if name == "functional":
        fit = fi.functional_iv(
            **{**data, "instruments": data["curves" if naive else "instruments"]}, penalty_order=2
        )
        return trapezoid((fit.curve(data["grid"]) - truth(data["grid"])) ** 2, data["grid"]) ** 0.5
    if naive:
        left = formula.split("[")[1].split("~")[0]
        formula = f"{formula.split('[')[0]}[{left} ~ {left}]"
    if name == "location_scale":
        return rmse(
            fi.quantile_iv(formula, data, quantile=0.25, rng=seed).curve(POINTS),
            truth(POINTS, 0.25),
        )
    if name == "duration":
        return rmse(
            fi.quantile_iv(formula, data, quantile=1 - np.exp(-1), rng=seed).curve([0, 1]),
            truth([0, 1], 1),
        )
    if name == "additive":
        points = np.column_stack([POINTS, POINTS])
        return rmse(
            fi.sieve_iv(formula, data, combine="additive", rng=seed).curve(points), truth(*points.T)
        )
    if name == "markov":
        return rmse(fi.sieve_iv(formula, data, lags=4, rng=seed).curve(POINTS), truth(POINTS))
    if name == "panel":
        data["change"] = data.groupby("unit")["level"].diff()
        return rmse(
            fi.local_sieve_iv(formula, data, given="period", at=2, rng=seed).curve(POINTS),
            truth(POINTS, 2),
        )
    return rmse(getattr(fi, f"{name}_iv")(formula, data).curve(LINES[name]), truth(LINES[name]))


def consistency(run):
    header("Design", "n = 2,000", "20,000", "200,000", "Ignoring endogeneity, 200,000")
    for name in (
        "location_scale",
        "single_index",
        "transformation",
        "additive",
        "markov",
        "panel",
        "duration",
        "functional",
    ):
        cases = [(2_000, False, 20), (20_000, False, 20), (200_000, False, 10), (200_000, True, 4)]
        row(name, *(np.median(run(count, _error, name, n, naive)) for n, naive, count in cases))
