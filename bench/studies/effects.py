"""Effects by group on random problems: coverage, and the size and power of the equality test."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import fastiv as fi
from fastiv.simulate import _random_problems as kinds

from .random_problems import FIRST_SEED, central_points, true_slopes
from .running import covers, generator, header, row

FORMULAS = {"[x + g ~ w + g]": "+", "[x * g ~ w * g]": "*"}
DIFFERENCES = ("none", "line", "curve")


class Grouped(NamedTuple):
    """A random problem with two to four groups, in each of which g(x) has a term added."""

    problem: fi.simulate.RandomProblem
    data: pd.DataFrame
    added: list  # each group's function of x

    def formula(self, operator="+"):
        """Put the groups into the bracket, joined by + or by *."""
        before, rest = self.problem.formula.split("[x ~ ")
        instruments, after = rest.split("]")
        return f"{before}[x {operator} g ~ ({instruments}) {operator} g]{after}"

    def truth(self, group):
        return lambda x: self.problem.truth(x) + self.added[group](x)

    def group_means(self, function):
        """Average function(the group's curve, its rows' x) within each group."""
        return np.array(
            [
                np.average(function(self.truth(k), own.x.to_numpy()), weights=own.get("weight"))
                for k, (_, own) in enumerate(self.data.groupby("g"))
            ]
        )


def grouped_problem(seed, difference, size=None, **given):
    """Draw the groups apart from all else: by row, or in half of the clustered samples by cluster.

    `size` is the standard deviation of what is added. By default it is 0.03 to 1.
    """
    problem, rng = fi.simulate.random_problem(rng=seed, **given), generator("groups", seed)
    data, count = problem.data.copy(), rng.integers(2, 5)
    shares = rng.uniform(1, 3, count)
    codes = rng.choice(count, len(data), p=shares / shares.sum())
    if "unit" in data and rng.random() < 0.5:
        codes = codes[data.unit]
    x, size = data.x.to_numpy(), 0.03 * 33 ** rng.random() if size is None else size

    def addition():
        kind = rng.choice(kinds.CURVES[1:]) if difference == "curve" else "line"
        curve = kinds._curve(kind, x, size * rng.uniform(0.5, 1.5) * (difference != "none"), rng)
        level = rng.normal()
        return lambda points: level + curve(points)

    added = [np.zeros_like, *(addition() for _ in range(1, count))]
    data["y"] += np.choose(codes, [own(x) for own in added])
    data["g"] = np.array(list("abcd"))[codes]
    return Grouped(problem, data, added)


def _fitted(operator, grouped, seed):
    return fi.smooth_iv(
        grouped.formula(operator), grouped.data, rng=seed, **grouped.problem.options
    )


def _holds(result, truth):
    low, high = result.conf_int()
    return low <= truth <= high


def judge(operator, first_seed, seed):
    """The sampling and the kind of difference; then whether each interval or band covers."""
    difference = DIFFERENCES[seed % 3]
    grouped = grouped_problem(first_seed + seed, difference)
    data, fit = grouped.data, _fitted(operator, grouped, seed)
    weights = data.get("weight", pd.Series(1.0, data.index)).groupby(data.g).sum()

    slopes = fit.average_derivative(data, by="g", rows="fixed")
    slope = grouped.group_means(lambda g, x: true_slopes(g, x, fit))
    # The policy moves each row a third of the way to the median, or to the count nearest that.
    median, is_count = data.x.median(), grouped.problem.traits["regressor"] == "count"

    def policy(x):
        moved = x + (median - x) / 3 * (x < median)
        return np.ceil(moved) if is_count else moved

    change = {"x": lambda frame: policy(frame.x)}
    effects = fit.average_effect(data, change, by="g", rows="fixed")
    effect = grouped.group_means(lambda g, x: g(policy(x)) - g(x))

    points = central_points(data.x)
    band = fit.band(points, between={"g": ("a", "b")}, reference=_reference(fit, points))
    gap = grouped.added[1](points)
    gap = gap - (0 if _reference(fit, points) is None else gap[len(points) // 2])
    return [
        kinds.SAMPLING.index(grouped.problem.traits["sampling"]),
        seed % 3,
        _holds(fit.average_effect(data, change, rows="fixed"), np.average(effect, weights=weights)),
        _holds(effects["b"], effect[1]),
        _holds(effects["b"] - effects["a"], effect[1] - effect[0]),
        _holds(slopes["b"] - slopes["a"], slope[1] - slope[0]),
        covers(band.assign(lower=band.lower - 1e-9, upper=band.upper + 1e-9), gap).all(),
        np.mean(band.upper - band.lower),
        np.sqrt(np.mean((band.estimate - gap) ** 2)),
    ]


def _reference(fit, points):
    """With absorbed groups, only the difference from a reference point is identified."""
    return points[len(points) // 2] if fit._domain.variable("g").is_trait else None


def rejections(operator, sampling, is_null, first_seed, seed):
    """Whether the curve's test of equality rejects, and whether 2SLS's does.

    Under the null the curve is any. Otherwise the curves are lines, whose slopes differ by about
    two or three of 2SLS's standard errors.
    """
    draw = partial(grouped_problem, first_seed + seed, sampling=sampling)
    if is_null:
        grouped = draw("none")
    else:
        flat = draw("line", 0, curve="line")
        slopes = _line(flat).average_derivative(flat.data, "x", by="g")
        size = 2.5 * (slopes["b"] - slopes["a"]).std_error * flat.data.x.std()
        grouped = draw("line", size, curve="line")
    fits = _fitted(operator, grouped, seed), _line(grouped)
    tests = (fit.average_derivative(grouped.data, "x", by="g").equality for fit in fits)
    return [test.pvalue < 0.05 for test in tests]


def _line(grouped):
    return fi.linear_iv(grouped.formula("*"), grouped.data, **grouped.problem.options)


def coverage(run, first_seed=FIRST_SEED):
    header(
        "Model",
        "Problems",
        "Policy effect",
        "In one group",
        "Difference of two",
        "Difference of slopes",
        "`between` band",
        "Its width",
        "Its error",
    )
    for name, operator in FORMULAS.items():
        found = run(1200, judge, operator, first_seed)
        sampling, difference = found[:, :2].T
        parts = {"**All**": np.ones(len(found), bool)}
        parts |= {kind: sampling == k for k, kind in enumerate(kinds.SAMPLING)}
        parts |= {f"difference: {kind}": difference == k for k, kind in enumerate(DIFFERENCES)}
        for label, chosen in parts.items():
            if chosen.any():
                own = found[chosen]
                row(f"`{name}`", label, *own[:, 2:7].mean(0), *np.exp(np.log(own[:, 7:]).mean(0)))


def equality(run, first_seed=FIRST_SEED):
    header("Model", "Sampling", "Size", "2SLS's", "Power", "2SLS's")
    for (name, operator), (k, sampling) in product(FORMULAS.items(), enumerate(kinds.SAMPLING)):
        size, power = (
            run(count, rejections, operator, sampling, is_null, first_seed + 1000 * k).mean(axis=0)
            for count, is_null in ((600, True), (300, False))
        )
        row(f"`{name}`", sampling, *size, *power)
