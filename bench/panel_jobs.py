"""The models that people run: controls, clusters, several instruments and fixed effects."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import fastiv as fi

from .main_job import sample
from .timing import faster, in_turns, memory, within

CONTROLS = " + ".join(f"c{j}" for j in range(5))
PANEL = f"y ~ {CONTROLS} + [x ~ w] | unit + period"


def with_band(*arguments, **options):
    return fi.smooth_iv(*arguments, **options).band()


def model_cases(n):
    """By name: the arrays, and the most that they may cost over the bare model."""
    (y, x, w), rng = sample(n), np.random.default_rng(0)
    controls, cluster = rng.normal(size=(n, 10)), rng.integers(10_000, size=n)
    return {
        "one control": (fi.Arrays(y, x, w, controls[:, 0].copy()), 2),
        "10,000 clusters": (fi.Arrays(y, x, w, cluster=cluster), 2.5),
        "ten controls and clusters": (fi.Arrays(y, x, w, controls, cluster=cluster), 2),
        "two instruments": (fi.Arrays(y, x, np.array([w, rng.random(n)]).T), 2.5),
    }


def models(n=1_000_000):
    bare = partial(with_band, fi.Arrays(*sample(n)))
    for name, (arrays, target) in model_cases(n).items():
        times = in_turns(partial(with_band, arrays), bare, 15)
        within(f"smooth_iv, {name}, n = 1 million", "the bare model", times, target)


def panel(rows, units, periods=1000, *, movers=None):
    """Rows in random order. With `movers`, the periods are firms on a ring, and only that share of
    the rows lies in a firm next to the unit's own, so the levels are poorly connected."""
    rng = np.random.default_rng(0)
    unit, period = rng.integers(units, size=rows), rng.integers(periods, size=rows)
    if movers:
        period = (unit + (rng.random(rows) < movers)) % periods
    effect = (rng.normal(size=units)[unit] + rng.normal(size=periods)[period]) / 2
    controls = {f"c{j}": rng.normal(size=rows) + effect / 2 for j in range(5)}
    w, v = rng.normal(size=rows) + effect / 2, rng.normal(size=rows)
    x = w + v / 2 + effect / 2
    y = np.sin(x) + sum(controls.values()) / 5 + effect + v / 2 + rng.normal(size=rows) / 2
    return pd.DataFrame({"y": y, "x": x, "w": w, **controls, "unit": unit, "period": period})


def pyfixest_line(data):
    import pyfixest as pf

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pf.feols(f"y ~ {CONTROLS} | unit + period | x ~ w", data, vcov={"CRV1": "unit"})


def panels():
    functions = {"linear_iv": (fi.linear_iv, 5), "smooth_iv with its band": (with_band, 8)}
    small, job = panel(10**6, 50_000), "n = 1 million, 50,000 × 1,000 levels"
    ours = fi.linear_iv(PANEL, small, cluster="unit").params.x
    assert np.isclose(ours, pyfixest_line(small).coef().x, 1e-6)
    for name, (function, target) in functions.items():
        fit = partial(function, PANEL, small, cluster="unit")
        times = in_turns(fit, partial(pyfixest_line, small), 5, 20)
        faster(f"{name}, {job}", "pyfixest's line", times, target)
    sparse = panel(10**6, 50_000, movers=0.05)
    fit = partial(fi.linear_iv, PANEL, sparse, cluster="unit")
    times = in_turns(fit, partial(fi.linear_iv, PANEL, small, cluster="unit"), 5)
    name = f"linear_iv, {job}, poorly connected"
    within(name, "well connected", times)
    small, large = panel(10**6, 10**5), panel(10**7, 10**6)
    for name, (function, _) in functions.items():
        fits = [partial(function, PANEL, data, cluster="unit") for data in (large, small)]
        job = f"{name}, n = 10 million, 1 million × 1,000 levels"
        within(job, "a tenth of the rows and units", in_turns(*fits, 5, 30), 12)
        memory(job, fits[0], 2000)


def lags(units=100_000, periods=10):
    """A lag that the fit works out, against the same lag stored as a column, and against none."""
    ordered = panel(units * periods, units)
    ordered["unit"], ordered["period"] = np.divmod(np.arange(len(ordered)), periods)
    ordered["stored"] = ordered.groupby("unit").c0.shift()
    frames = {"sorted": ordered, "shuffled": ordered.sample(frac=1, random_state=0)}
    for order, data in frames.items():
        for name, function in (("linear_iv", fi.linear_iv), ("smooth_iv", fi.smooth_iv)):
            lagged = partial(function, "y ~ lag(c0) + [x ~ w]", data, panel=("unit", "period"))
            job = f"{name} with a panel's lag, n = 1 million, {order}"
            for control, other in (("stored", "the lag as a column"), ("c0", "no lag")):
                plain = partial(function, f"y ~ {control} + [x ~ w]", data)
                within(job, other, in_turns(lagged, plain, 15), 2)
