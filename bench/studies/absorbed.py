"""Panels with unit and period effects: the kernel tests' size, and the control function's band."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fastiv as fi

from .random_problems import FIRST_SEED
from .running import covers, generator, header, rmse, row

MODEL = "y ~ [x ~ w] | unit + period"
# By name: units, periods, the shocks' autocorrelation, and the options of the fit.
PANELS = {
    "1,000 × 2": (1000, 2, 0.0, {}),
    "600 × 3": (600, 3, 0.0, {}),
    "500 × 4, clustered": (500, 4, 0.5, {"cluster": "unit"}),
    "200 × 10, clustered": (200, 10, 0.5, {"cluster": "unit"}),
    "20 × 100": (20, 100, 0.0, {}),
    "20 × 100, lags=8": (20, 100, 0.5, {"panel": ("unit", "period"), "lags": 8}),
}
TESTS = ("parametric_test", "no_effect_test", "exogeneity_test")
OTHER_TESTS = {"validity_test": {}, "hausman_test": {}, "shape_test": {"shape": "increasing"}}
CONFOUNDINGS = {
    "line": lambda v: 0.6 * v,
    "square": lambda v: 0.6 * v + 0.3 * (v**2 - 1),
    "kink": lambda v: np.maximum(v, 0) - 0.4,
}


def draw(name, rng, effect_size=1.0):
    """x = w + v + effects. The effects are in w too, and a tenth of the rows are missing."""
    units, periods, correlation, _ = PANELS[name]
    shocks = rng.normal(size=(3, units, periods + 20))
    shocks = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)[..., 20:]
    w, v, e = shocks.reshape(3, -1)
    unit, period = np.divmod(np.arange(units * periods), periods)
    shared, own = rng.normal(size=(2, units))[:, unit]
    shared = shared + rng.normal(size=periods)[period] / 2
    w = w + shared / 2
    x = 0.8 * w + 0.6 * v + effect_size * (own + shared) / 3
    columns = {"x": x, "w": w, "v": v, "e": e, "effect": 2 * own + shared}
    data = pd.DataFrame({**columns, "unit": unit, "period": period})
    return data.sample(frac=0.9, random_state=rng)


def rejects(test, name, is_false, seed):
    """The errors' standard deviation grows with |w|."""
    data = draw(name, generator(test, name, FIRST_SEED + seed))
    x, noise = data.x, data.e * (0.5 + 0.4 * np.abs(data.w))
    confounded = 0.6 * data.v + noise
    signals = {
        "parametric_test": x + 0.1 * is_false * x**2 + confounded,
        "no_effect_test": 0.15 * is_false * x + confounded,
        "exogeneity_test": np.sin(x) + 0.2 * is_false * data.v + noise,
        "validity_test": np.sin(x) + is_false * (np.abs(data.w) < 0.3) + confounded,
        "hausman_test": x + 0.2 * is_false * data.v + noise,
        "shape_test": -0.15 * is_false * x + confounded,
    }
    data["y"] = signals[test] + data.effect
    options = PANELS[name][3] | OTHER_TESTS.get(test, {})
    return getattr(fi, test)(MODEL, data, **options).pvalue < 0.05


def size(run):
    header("Units × periods", *TESTS)
    for name in PANELS:
        row(name, *(_size_and_power(run, test, name) for test in TESTS))
    print()
    header("Units × periods", *OTHER_TESTS)
    name = "20 × 100, lags=8"
    row(name, *(_size_and_power(run, test, name) for test in OTHER_TESTS))


def _size_and_power(run, test, name):
    rates = run(1000, rejects, test, name, 0).mean(), run(200, rejects, test, name, 1).mean()
    return "{:.3f} ({:.2f})".format(*rates)


def control_band(name, confounding, effect_size, seed):
    """The band is for g(x) − g(0), as the level is that of the effects' mean."""
    data = draw(name, generator(name, confounding, effect_size, FIRST_SEED + seed), effect_size)
    data["y"] = np.sin(data.x) + data.effect + CONFOUNDINGS[confounding](data.v) + 0.5 * data.e
    fit = fi.control_function(MODEL, data, cluster=PANELS[name][3].get("cluster"), rng=seed)
    points = np.linspace(*np.quantile(data.x, [0.02, 0.98]), 25)
    band, slope = fit.band(points, reference=0), fit.average_derivative(data)
    level = fit.band(points)
    has_rows = data.groupby("unit").x.transform("size") > 1
    return (
        covers(band, np.sin(points)).all(),
        covers(level, np.sin(points) + data.effect[has_rows].mean()).all(),
        abs(slope.estimate - np.cos(data.x).mean()) < 1.96 * slope.std_error,
        (band.upper - band.lower).mean(),
        rmse(band.estimate, np.sin(points)),
    )


def control_function(run):
    names = "g(x) − g(0)", "g", "Mean slope", "Width", "Error"
    header("Units × periods", "Confounding", "Effects in x", *names)
    for name in list(PANELS)[:-1]:
        for confounding, effect_size in (("line", 1), ("square", 1), ("kink", 0)):
            found = run(400, control_band, name, confounding, effect_size).mean(axis=0)
            row(name, confounding, "yes" if effect_size else "no", *found)
