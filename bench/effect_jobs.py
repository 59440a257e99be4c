"""What a question costs, beside the fit that it is asked of."""

import warnings
from functools import partial

import numpy as np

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
