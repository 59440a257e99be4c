"""Clusters, weak instruments and panels: who is warned, and what covers."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import fastiv as fi
from tests import catalogue

from .running import covers, generator, header, row

# By name: how many clusters, and the log of the ratio of the largest one's size to the smallest's.
CLUSTERINGS = {"40 equal": (40, 0), "20, sizes 1 to 7": (20, 2), "20, sizes 1 to 55": (20, 4)}
CURVES = {"line": lambda x: x / 2, "sine": np.sin, "square": lambda x: x**2 / 4, "kink": np.abs}
# By name: units, rows, and the options of the fit.
PANELS = {
    "500 units × 4": (500, 2000, {"cluster": "unit"}),
    "2,000 units × 2": (2000, 4000, {"cluster": "unit"}),
    "40 units × 100": (40, 4000, {"cluster": "unit"}),
    "2,000 units × 10, two-way clusters": (2000, 20_000, {"cluster": ["unit", "period"]}),
    "1,000 units × 3, not clustered": (1000, 3000, {}),
}


def clustered(clustering, strength, shared, rng, n=2000):
    """y = x + c + u and x = strength × w + v. `shared` is the share of each instrument's variance
    that lies between clusters; that of the errors is a third."""
    count, growth = CLUSTERINGS[clustering]
    shares = np.cumsum(np.exp(np.linspace(0, growth, count)))
    group = np.searchsorted(shares / shares[-1], (np.arange(n) + 0.5) / n)

    def draw(between):
        common = rng.normal(size=count)[group]
        return between**0.5 * common + (1 - between) ** 0.5 * rng.normal(size=n)

    w, w2, w3, v, c = draw(shared), draw(shared), draw(shared), draw(1 / 3), draw(1 / 3)
    x = strength * w + v
    y = x + c + 0.6 * v + 0.8 * draw(1 / 3)
    columns = {"y": y, "x": x, "w": w, "w2": w2, "w3": w3, "c": c, "z": draw(0)}
    return pd.DataFrame({**columns, "group": group})


def is_flagged(name, clustering, strength, seed):
    """Whether the function warns of weak instruments, or refuses them."""
    data = clustered(clustering, strength, 1, generator(clustering, strength, seed))
    if name in catalogue.DISCRETE:
        shock, offered = data.x - strength * data.w, data.w > data.w.mean()
        data["x"], data["w"] = 1 * (strength * (2 * offered - 1) + shock > 0), 1 * offered
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            getattr(fi, name)(catalogue.formula(name), data, cluster="group", **_needed(name))
        except fi.IdentificationError:
            return True
    return any("instruments are weak" in str(warning.message) for warning in caught)


def _needed(name):
    """The options that have no default."""
    given = catalogue.OPTIONS.get(name, {})
    return {key: given[key] for key in given.keys() - {"basis", "iterations"}}


def flags(run):
    cells = [(clustering, strength) for clustering in CLUSTERINGS for strength in (0, 1.5)]
    header("", *(f"{'Strong' if strength else 'Noise'}: {name}" for name, strength in cells))
    for name in catalogue.ALL:
        if name not in ("manski_pepper_bounds", "chesher_bounds"):
            row(name, *(run(200, is_flagged, name, *cell).mean() for cell in cells))


def set_covers(clustering, shared, instruments, seed):
    """With useless instruments: the robust and the jackknife set, and the usual interval."""
    data = clustered(clustering, 0, shared, generator(clustering, shared, instruments, seed))
    fit = partial(fi.linear_iv, f"y ~ c + [x ~ {instruments}]", data, cluster="group")
    robust, jackknife = fit(), fit(cov="jackknife")
    sets = [covers(own.anderson_rubin(), 1).any() for own in (robust, jackknife)]
    return *sets, covers(robust.conf_int().loc["x"], 1)


def unclustered_set_covers(kind, seed):
    """With a useless instrument, for rows that are independent, serial or clustered two ways."""
    rng, n = generator(kind, seed), 500
    first, second = rng.integers(30, size=(2, n))
    shocks, options = rng.normal(size=(3, n)), {}
    if kind == "serial":
        shocks, options = lfilter([1], [1, -0.5], shocks), {"lags": 8}
    elif kind == "two-way":
        shocks += rng.normal(size=(3, 30))[:, first] + rng.normal(size=(3, 30))[:, second]
        options = {"cluster": ["first", "second"]}
    w, v, e = shocks
    if kind == "skewed and heteroscedastic":
        w, v, e = np.exp(w), v * (0.5 + np.abs(w)), e * (0.5 + np.abs(w))
    data = {"y": 1.8 * v + 0.6 * e, "x": v, "w": w, "first": first, "second": second}
    fit = fi.linear_iv("y ~ [x ~ w]", data, **options)
    return covers(fit.anderson_rubin(), 1).any(), covers(fit.conf_int().loc["x"], 1)


def interval_covers(clustering, shared, effects, seed):
    data = clustered(clustering, 1.5, shared, generator(clustering, shared, effects, seed))
    fit = partial(fi.linear_iv, f"y ~ c + [x ~ w] {effects}", data, cluster="group")
    return [covers(fit(cov=cov).conf_int().loc["x"], 1) for cov in ("jackknife", "robust")]


def few_clusters(run):
    header("500 rows", "Set", "Usual interval")
    for kind in ("independent", "skewed and heteroscedastic", "serial", "two-way"):
        row(kind, *run(2000, unclustered_set_covers, kind).mean(axis=0))
    print()
    header("Clusters", "w between them", "Instruments", "Set", "Jackknife set", "Usual interval")
    for clustering in CLUSTERINGS:
        for shared in (0, 1):
            for names in ("w", "w + w2 + w3"):
                rates = run(2000, set_covers, clustering, shared, names).mean(axis=0)
                row(clustering, f"{shared:.0%}", len(names.split("+")), *rates)
    print()
    header("Clusters", "w between them", "Effects", "Jackknife", "Robust")
    for clustering in CLUSTERINGS:
        for shared, effects in ((0.5, ""), (1, ""), (0.5, "| group")):
            rates = run(2000, interval_covers, clustering, shared, effects).mean(axis=0)
            row(clustering, f"{shared:.0%}", "absorbed" if effects else "none", *rates)


def correlated_panel(name, g, rng):
    """The data, and the effects' mean. Unit and period effects enter w, x and y. With clusters, the
    shocks in w and u are correlated within a unit beyond its effect."""
    units, n, options = PANELS[name]
    unit, turn = np.divmod(np.arange(n), n // units)
    period = turn if "period" not in options.get("cluster", ()) else rng.integers(50, size=n)
    effect = rng.normal(size=units)[unit] + rng.normal(size=period.max() + 1)[period] / 2
    trends = rng.normal(size=(2, units))[:, unit] * (turn - turn.mean()) / turn.std()
    own, v, e = rng.normal(size=(3, n))
    if options:
        own, e = 0.8 * np.array([own, e]) + 0.6 * trends
    w = 0.8 * own + 0.6 * effect
    x = 0.7 * w + 0.5 * v + 0.3 * effect
    y = g(x) + effect + 0.3 * v + 0.3 * e * (1 + np.abs(w) / 2)
    data = pd.DataFrame({"y": y, "x": x, "w": w, "unit": unit, "period": period})
    return data, effect.mean()


def panel_covers(name, curve, seed):
    """For g, its slope and its average slope."""
    g, options = CURVES[curve], PANELS[name][2]
    data, level = correlated_panel(name, g, generator(name, curve, seed))
    fit, x = fi.smooth_iv("y ~ [x ~ w] | unit + period", data, rng=seed, **options), data.x
    points = np.quantile(x, np.linspace(0.02, 0.98, 49))

    def slope(at):
        return (g(at + 1e-6) - g(at - 1e-6)) / 2e-6

    low, high = fit.average_derivative(data).conf_int()
    return (
        covers(fit.band(points), g(points) + level).all(),
        covers(fit.band(points, deriv=1), slope(points)).all(),
        low <= slope(x).mean() <= high,
    )


def panels(run):
    header("Panel", *(f"g: {curve}" for curve in CURVES), "g′", "Average derivative")
    for name in PANELS:
        rates = np.array([run(300, panel_covers, name, curve).mean(axis=0) for curve in CURVES])
        row(name, *rates[:, 0], *rates[:, 1:].mean(axis=0))


def between_clusters(g, clusters, instruments, rng, n=3000):
    """A model and its data. The instruments, and half of the confounder's variance, lie between
    the clusters. The error's mean and median are zero."""
    group = rng.integers(clusters, size=n)
    w = rng.normal(size=(instruments, clusters))[:, group]
    v = 0.7 * rng.normal(size=n) + 0.7 * rng.normal(size=clusters)[group]
    x = w.sum(axis=0) / np.sqrt(instruments) + v
    y = g(x) + 0.7 * v + 0.7 * rng.normal(size=n)
    named = {f"w{j}": own for j, own in enumerate(w)}
    return f"y ~ [x ~ {' + '.join(named)}]", pd.DataFrame({"y": y, "x": x, "g": group, **named})


CONTRASTS = (-1, 1), (0, 1), (-2, 2)  # x has a standard deviation of 1.4


def contrast_errors(name, curve, seed):
    """Each contrast's error and standard error, with four instruments and 50 clusters."""
    g = CURVES[curve]
    model, data = between_clusters(g, 50, 4, generator("between", curve, seed))
    fit = getattr(fi, name)(model, data, cluster="g")
    found = {(a, b): fit.contrast(a, b) for a, b in CONTRASTS}
    return [(own.estimate - g(b) + g(a), own.std_error) for (a, b), own in found.items()]


def cluster_instruments(run):
    header("Function", "g", *(f"From {a} to {b}" for a, b in CONTRASTS), "Width", "Error")
    for name in ("quantile_iv", "smooth_iv"):
        for curve in ("line", "sine", "square"):
            errors, std_errors = run(500, contrast_errors, name, curve).T
            rates = np.mean(np.abs(errors) < 1.96 * std_errors, axis=1)
            row(name, curve, *rates, np.median(2 * 1.96 * std_errors), np.sqrt(np.mean(errors**2)))
