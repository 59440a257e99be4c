"""What a question costs, beside the fit that it is asked of."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import fastiv as fi

from .timing import in_turns, within

ROWS = 10**6


def effects():
    with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
        _effects()


def _effects():
    data = fi.simulate.benchmark(ROWS, rng=0).data
    data["group"] = np.random.default_rng(0).integers(10, size=ROWS)
    data["name"] = data.group.map("region {}".format)
    bare, grouped = "y ~ [x ~ w]", "y ~ [x + C(group) ~ w + C(group)]"
    dearer = {"x": lambda frame: 1.1 * frame.x}  # which takes 9% of the rows beyond the data
    jobs = (
        ("A shift in x, by ten groups", bare, {"x": 0.01}, "group"),
        ("x times 1.1, by ten groups", bare, dearer, "group"),
        ("x times 1.1, by ten groups with text labels", bare, dearer, "name"),
        ("x times 1.1, by ten groups that each have a curve", grouped, dearer, "group"),
    )
    for label, formula, change, by in jobs:
        fit = partial(fi.smooth_iv, formula, data)
        average = partial(fit().average_effect, data, change, by=by)
        within(f"{label}, n = 1 million", "its smooth_iv", in_turns(average, fit, 10), 2)
    fit = partial(fi.smooth_iv, bare, data)
    slopes = partial(fit().average_derivative, data, by="group")
    within(
        "The average derivative by ten groups, n = 1 million",
        "its smooth_iv",
        in_turns(slopes, fit, 10),
        2,
    )
    times = in_turns(partial(fi.reduced_form, bare, data), fit, 5)
    within("reduced_form, n = 1 million", "smooth_iv", times)


def treatment():
    with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
        _treatment()


def _treatment():
    """The treatment is whether a continuous regressor is positive. smooth_iv fits either one."""
    rng = np.random.default_rng(0)
    controls = {f"c{j}": rng.normal(size=ROWS) for j in range(10)}
    w, v, e = rng.normal(size=(3, ROWS))
    x = w + 0.3 * controls["c0"] + v
    data = pd.DataFrame(
        {"y": (x > 0) * (1 - v) + v + e, "x": x, "d": 1.0 * (x > 0), "w": w, **controls}
    )
    model = f"y ~ {' + '.join(controls)} + [{{}} ~ w]".format
    curve = partial(fi.marginal_treatment_effect, model("d"), data)
    job = "marginal_treatment_effect, ten controls, n = 1 million"
    for regressor, name in (("a continuous regressor", "x"), ("the treatment", "d")):
        times = in_turns(curve, partial(fi.smooth_iv, model(name), data), 10, budget=8)
        within(job, f"smooth_iv on {regressor}", times, 4)
    times = in_turns(partial(curve().policy_effect, data, {"w": 0.1}), curve, 5)
    within("policy_effect on the same rows", "its fit", times)
