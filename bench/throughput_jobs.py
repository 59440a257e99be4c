"""Many outcomes, many instruments, many draws, and many small fits."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import fastiv as fi

from .timing import faster, in_turns, memory, within

CONTROLS = " + ".join(f"c{j}" for j in range(20))


def quietly(function, *arguments, **options):
    def call():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(*arguments, **options)

    return call


def outcome_data(count, rows=400_000):
    rng = np.random.default_rng(0)
    controls = {f"c{j}": rng.normal(size=rows) for j in range(20)}
    w, v, unit = rng.normal(size=rows), rng.normal(size=rows), rng.integers(rows // 20, size=rows)
    x = w + v / 2 + controls["c0"] / 2
    ys = {f"y{j}": np.sin(x + j) + v / 2 + rng.normal(size=rows) for j in range(count)}
    factors = {"unit": unit, "period": rng.integers(100, size=rows)}
    return pd.DataFrame({"x": x, "w": w, **controls, **ys, **factors}), list(ys)


def together(function, data, names, effects=""):
    return quietly(function, f"{' + '.join(names)} ~ {CONTROLS} + [x ~ w] {effects}", data)


def one_by_one(function, data, names, effects=""):
    return lambda: [together(function, data, [name], effects)() for name in names]


def pyfixest_outcomes(data, names):
    """Ten outcomes to a call, as all hundred take more than 23 GB."""
    import pyfixest as pf

    for first in range(0, len(names), 10):
        own = names[first : first + 10]
        formula = f"{' + '.join(own)} ~ {CONTROLS} | unit + period | x ~ w"
        frame = data.drop(columns=[name for name in names if name not in own])
        pf.feols(formula, frame, vcov="hetero", lean=True, copy_data=False, store_data=False)


def outcomes():
    data, names = outcome_data(100)
    job, effects = "100 outcomes, 20 controls, n = 400,000", "| unit + period"
    for function, target in ((fi.smooth_iv, 4), (fi.linear_iv, None)):
        times = in_turns(together(function, data, names), one_by_one(function, data, names), 3, 30)
        faster(f"{function.__name__}, {job}", "a loop of itself", times, target)
    ours = together(fi.linear_iv, data, names, effects)
    times = in_turns(ours, quietly(pyfixest_outcomes, data, names), 3, 15)
    faster(f"linear_iv, {job}, 20,000 × 100 levels", "pyfixest", times, 20)


def judge_data(judges, cases=100, strength=0.5):
    rng, rows = np.random.default_rng(0), judges * cases
    judge, v = rng.integers(judges, size=rows), rng.normal(size=rows)
    w, c = strength * rng.normal(size=judges)[judge], rng.normal(size=rows)
    x = w + v + c / 2
    y = x + c + v / 2 + rng.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "w": x + rng.normal(size=rows), "c": c, "judge": judge})


def judges():
    for kind, strength in (("strong", 0.5), ("weak", 0.05)):
        data = judge_data(3000, strength=strength)
        for function, options, target in (
            (fi.linear_iv, {}, 3),
            (fi.linear_iv, {"method": "ujive"}, 3),
            (fi.smooth_iv, {}, 3),
        ):
            ours = quietly(function, "y ~ c + [x ~ C(judge)]", data, **options)
            absorbed = quietly(function, "y ~ c + [x ~ w] | judge", data)
            name = " ".join([function.__name__, *map(str.upper, options.values())])
            job = f"{name}, 3,000 {kind} judges, n = 300,000"
            within(job, "the same column absorbed", in_turns(ours, absorbed, 7), target)


def cluster_data(rows=1_000_000, clusters=50):
    rng = np.random.default_rng(0)
    group = rng.integers(clusters, size=rows)
    w, v, u, *controls = rng.normal(size=(8, rows)) + rng.normal(size=(8, clusters))[:, group] / 3
    columns = {f"c{j}": own for j, own in enumerate(controls)}
    return pd.DataFrame({"y": w + 1.5 * v + u, "x": w + v, "w": w, "group": group, **columns})


def wild_table(formula, data, draws):
    return fi.linear_iv(formula, data, cluster="group", cov="wild", draws=draws, rng=0).tidy()


def wild():
    data = cluster_data()
    for name, controls in (("no controls", ""), ("five controls", "c0 + c1 + c2 + c3 + c4 + ")):
        formula = f"y ~ {controls}[x ~ w]"
        plain = partial(fi.linear_iv, formula, data, cluster="group")
        times = in_turns(partial(wild_table, formula, data, 9999), plain, 7)
        job = f"9,999 wild draws with an interval, {name}, n = 1 million, 50 clusters"
        within(job, "the plain clustered fit", times, 3)


def wide_arrays(regressors, instruments, rows=20_000):
    rng = np.random.default_rng(0)
    w, v = rng.normal(size=(rows, instruments)), rng.normal(size=(rows, regressors))
    shares = np.arange(instruments)[:, None] % regressors == np.arange(regressors)
    x = w @ shares / np.sqrt(shares.sum(axis=0)) + v
    return fi.Arrays(np.sin(x).sum(axis=1) + v[:, 0] / 2 + rng.normal(size=rows), x, w)


def widths():
    plain = quietly(fi.smooth_iv, wide_arrays(1, 1))
    for name, shape, target in (
        ("three regressors", (3, 3), 20),
        ("six regressors", (6, 6), 150),
        ("300 instruments", (1, 300), 50),
    ):
        times = in_turns(quietly(fi.smooth_iv, wide_arrays(*shape)), plain, 5)
        within(f"smooth_iv, {name}, n = 20,000", "one regressor and one instrument", times, target)


def small_fits():
    """A fit on 200 rows is all overhead, so it is set beside a few lines of NumPy."""
    y, x, w = (np.ravel(own) for own in list(vars(wide_arrays(1, 1, 200)).values())[:3])

    def by_hand():
        z, regressors = np.column_stack([np.ones(200), w]), np.column_stack([np.ones(200), x])
        influence = np.linalg.solve(z.T @ regressors, z.T)
        scores = influence * (y - regressors @ (influence @ y))
        return scores @ scores.T

    times = in_turns(quietly(fi.linear_iv, fi.Arrays(y, x, w)), by_hand, 5)
    within("linear_iv on arrays, n = 200", "the slope and its sandwich in NumPy", times)


def growth():
    data, names = outcome_data(1000, 40_000)
    clustered, model = cluster_data(100_000), "y ~ c + [x ~ C(judge)]"
    pairs = {
        "smooth_iv, 1,000 outcomes, n = 40,000": [
            together(fi.smooth_iv, data, own) for own in (names, names[:100])
        ],
        "linear_iv, 30,000 judges, n = 3 million": [
            quietly(fi.linear_iv, model, judge_data(count)) for count in (30_000, 3000)
        ],
        "UJIVE, 1 million judges, n = 5 million": [
            quietly(fi.linear_iv, model, judge_data(count, 5), method="ujive")
            for count in (10**6, 10**5)
        ],
        "99,999 wild draws with an interval, 50 clusters": [
            partial(wild_table, "y ~ [x ~ w]", clustered, draws) for draws in (99_999, 9999)
        ],
    }
    for job, (large, small) in pairs.items():
        within(job, "a tenth of the job", in_turns(large, small, 3, 10), 11)
        memory(job, large, None)
        memory("a tenth of that job", small, None)
