"""Many instruments and few clusters: UJIVE, Fuller, the leave-out curve and the wild bootstrap."""

import numpy as np
import pandas as pd

import fastiv as fi

from .running import covers, header, rmse, row

FIRST_SEED = 100_000  # those below were used to settle the methods
METHODS = "2sls", "fuller", "ujive"
# By name: the options of `cases`, the absorbed effects, and the fit's options.
JUDGES = {
    "500 judges of 30, F ≈ 9": ({}, "", {}),
    "F ≈ 2": ({"leniency": 0.18}, "", {}),
    "F ≈ 2, variances that differ by judge": ({"leniency": 0.2, "uneven": True}, "", {}),
    "A binary treatment": ({"binary": True}, "", {}),
    "Two judges to a court, absorbed": ({"courts": 250}, " | court", {}),
    "Clusters of 5 before one judge": ({"shared": 0.7}, "", {"cluster": "day"}),
    "Clusters of 30 before any judge": ({"shared": 0.7, "mixed": True}, "", {"cluster": "day"}),
    "The same, absorbed": ({"shared": 0.7, "mixed": True}, " | day", {"cluster": "day"}),
    "3,000 judges of 5": ({"judges": 3000, "each": 5}, "", {}),
}
CURVES = {
    "line": lambda x: x,
    "wave": np.sin,
    "kink": np.abs,
}


def cases(
    seed,
    g=CURVES["line"],
    *,
    judges=500,
    each=30,
    leniency=0.5,
    uneven=False,
    binary=False,
    courts=1,
    shared=0.0,
    mixed=False,
):
    """The two stages' errors have the correlation 0.7. `shared` of their scale is a day's."""
    rng, n = np.random.default_rng(FIRST_SEED + seed), judges * each
    day = np.arange(n) // (30 if mixed else 5)
    judge = np.arange(n) // each
    judge = rng.permutation(judge) if mixed else judge
    if uneven:  # a quarter of the judges hear half of the cases, and have larger errors
        judge = np.where(judge < judges / 2, judge // 2, judge)
    of_days = shared * rng.normal(size=(2, day[-1] + 1))[:, day]
    v, e = of_days + np.sqrt(1 - shared**2) * rng.normal(size=(2, n))
    scale = np.where(judge < judges / 2, 1.3, 0.6) if uneven else 1.0
    c, court = rng.normal(size=n), judge % courts
    of_courts = (courts > 1) * rng.normal(size=courts)[court] / 2
    x = leniency * rng.normal(size=judges)[judge] + 0.3 * c + of_courts + scale * v
    x = 1.0 * (x > 0) if binary else x
    y = g(x) + c + of_courts - of_courts.mean() + scale * (0.7 * v + 0.7 * e)
    return pd.DataFrame({"y": y, "x": x, "c": c, "judge": judge, "court": court, "day": day})


def holds_one(intervals):
    return bool(covers(intervals, 1.0).any())


def judge_trial(name, seed):
    """Each method's coverage, width and error; the sets' coverage, and the J test's rejection."""
    design, effects, options = JUDGES[name]
    data, model = cases(seed, **design), "y ~ c + [x ~ C(judge)]" + effects
    fits = [fi.linear_iv(model, data, method=method, **options) for method in METHODS]
    found = []
    for fit in fits:
        found += [holds_one(fit.conf_int().loc[["x"]]), 3.92 * fit.std_errors.x, fit.params.x - 1]
    sets = (holds_one(fit.anderson_rubin()) for fit in (fits[0], fits[-1]))
    return *found, *sets, fits[0].overidentification.pvalue < 0.05


def judges(run):
    header("Design", "2SLS", "Fuller", "UJIVE", "Set", "UJIVE's set", "J rejects")
    for name in JUDGES:
        found = run(1000, judge_trial, name)
        cells = [
            f"{own[:, 0].mean():.3f} ({np.median(own[:, 1]):.3f}, {rmse(own[:, 2], 0):.3f})"
            for own in np.split(found[:, :9], 3, axis=1)
        ]
        row(name, *cells, *found[:, 9:].mean(axis=0))


def numeric(seed, g, count=300, n=10_000):
    rng = np.random.default_rng(FIRST_SEED + seed)
    w, (v, e) = rng.normal(size=(n, count)), rng.normal(size=(2, n))
    x = w @ rng.normal(size=count) * 0.5 / np.sqrt(count) + v
    return fi.Arrays(g(x) + 0.7 * v + 0.7 * e, x, w)


CURVE_DESIGNS = {
    **{name: own for name, own in JUDGES.items() if "binary" not in name},
    "120 judges of 100": ({"judges": 120, "each": 100}, "", {}),
    "The same, with all the dummies": (
        {"judges": 120, "each": 100},
        "",
        {"reduce_instruments": False},
    ),
    "300 numeric instruments, 10,000 rows": None,
}


def curve_trial(name, seed):
    """The uniform band's coverage and width and the error, and the mean slope's coverage."""
    g = list(CURVES.values())[seed % len(CURVES)]
    if CURVE_DESIGNS[name] is None:
        data = numeric(seed, g)
        fit, x = fi.smooth_iv(data, rng=seed), data.endog
    else:
        design, effects, options = CURVE_DESIGNS[name]
        data = cases(seed, g, **design)
        fit = fi.smooth_iv("y ~ c + [x ~ C(judge)]" + effects, data, rng=seed, **options)
        x = data.x.to_numpy()
    points = np.quantile(x, np.linspace(0.02, 0.98, 25))
    band, truth = fit.band(points, reference=np.median(x)), g(points) - g(np.median(x))
    slope, mean_slope = fit.mean_slopes.iloc[0], np.mean(g(x + 1e-6) - g(x - 1e-6)) / 2e-6
    is_inside = covers(band, truth) | (band.std_error < 1e-9)
    width = (band.upper - band.lower).mean()
    return is_inside.all(), width, rmse(band.estimate, truth), covers(slope, mean_slope)


def curves(run):
    header("Design", "Band covers", "Width", "Error", "Mean slope covers")
    for name in CURVE_DESIGNS:
        row(name, *run(300, curve_trial, name).mean(axis=0))


def unequal(seed, clusters, *, strength=1.0, between=0.5, instruments=1, n=2000):
    """The largest cluster is about 15 times the smallest. A share `between` of the instruments'
    variance is the clusters', and so is 0.3 of the errors', whose scale differs among them."""
    rng = np.random.default_rng(FIRST_SEED + seed)
    sizes = np.exp(3 * np.arange(clusters) / clusters)
    group = np.repeat(np.arange(clusters), np.round(n * sizes / sizes.sum()).astype(int))

    def shocks(count, share):
        common = np.sqrt(share) * rng.normal(size=(count, clusters))[:, group]
        return common + np.sqrt(1 - share) * rng.normal(size=(count, len(group)))

    w, (v, e, c) = shocks(instruments, between), shocks(3, 0.3)
    x = strength * w.sum(axis=0) / np.sqrt(instruments) + v
    u = (0.7 * v + 0.7 * e) * rng.uniform(0.5, 1.5, clusters)[group]
    columns = {f"w{j}": own for j, own in enumerate(w)}
    period = rng.integers(8, size=len(group))
    return pd.DataFrame({"y": c + u, "x": x, "c": c, "group": group, "period": period, **columns})


WILD = {
    "One instrument": ("y ~ c + [x ~ w0]", {}),
    "It varies only between clusters": ("y ~ c + [x ~ w0]", {"between": 1.0}),
    "It is weak": ("y ~ c + [x ~ w0]", {"strength": 0.15}),
    "Three instruments": ("y ~ c + [x ~ w0 + w1 + w2]", {"instruments": 3}),
    "Cluster and period effects": ("y ~ c + [x ~ w0] | group + period", {}),
    "Least squares": ("y ~ c + w0", {}),
}


def wild_trial(name, clusters, seed):
    """Whether each covariance rejects a true zero at 5%, and the width of its interval."""
    model, design = WILD[name]
    data, term = unequal(seed, clusters, **design), "x" if "[" in model else "w0"
    found = []
    for options in ({}, {"cov": "jackknife"}, {"cov": "wild", "draws": 999, "rng": seed}):
        own = fi.linear_iv(model, data, cluster="group", **options).tidy().loc[term]
        found += [own.pvalue <= 0.05, own.upper - own.lower]
    return found


def wild(run):
    header("Design", "Clusters", "Cluster-robust", "Jackknife", "Wild")
    for name in WILD:
        for clusters in (10, 20):
            parts = np.split(run(1000, wild_trial, name, clusters), 3, axis=1)
            row(
                name,
                clusters,
                *(f"{p[:, 0].mean():.3f} ({np.nanmedian(p[:, 1]):.2f})" for p in parts),
            )
