"""Default curves and tests on the designs of tests/hard.py."""

import warnings

import numpy as np

import fastiv as fi
from tests.hard import SETTINGS, central, draw

from .running import covers, header, row


def curve(x):
    return x / 2 + np.sin(1.5 * np.arcsinh(x))


def slope(function, x):
    return (function(x + 1e-6) - function(x - 1e-6)) / 2e-6


def holds(fit, points, truth):
    return covers(fit.band(points), truth).all()


def contains(estimate, truth):
    low, high = estimate.conf_int()
    return low <= truth <= high


def mean_fit(name, setting, seed, **design):
    data = draw(setting, seed, **design)
    data["y"] = curve(data.x) + data.linear + data.u
    fit = getattr(fi, name)(f"y ~ {setting.terms} [x ~ w]", data, rng=seed, **setting.options)
    points = central(data.x)
    return {
        "band": holds(fit, points, curve(points) + data.linear.mean()),
        "average derivative": contains(fit.average_derivative(data), slope(curve, data.x).mean()),
    }


def smooth_iv(setting, seed):
    return mean_fit("smooth_iv", setting, seed)


def control_function(setting, seed):
    return mean_fit("control_function", setting, seed, additive=True)


def control_function_misused(setting, seed):
    """Unless x is normal, its first stage is not additive, and a warning is the right outcome."""
    return mean_fit("control_function", setting, seed)


def local_sieve_iv(setting, seed):
    """z is correlated with the instrument, and moves both the level and the slope."""
    data = draw(setting, seed, n=2000)
    data["y"] = curve(data.x) + 2 * data.z + (data.z - 0.5) * data.x / 2 + data.linear + data.u
    model = f"y ~ z + {setting.terms} [x ~ w]"
    fit = fi.local_sieve_iv(model, data, given="z", at=0.5, rng=seed, **setting.options)
    weights = np.maximum(1 - ((data.z - 0.5) / fit.bandwidth) ** 2, 0) ** 2
    points, level = central(data.x[weights > 0]), 1 + np.average(data.linear, weights=weights)
    average = np.average(slope(curve, data.x), weights=weights)
    return {
        "band": holds(fit, points, curve(points) + level),
        "average derivative": contains(fit.average_derivative(data), average),
    }


def quantile_iv(setting, seed):
    """The error is skewed, and with unequal variances its scale rises with x."""
    data = draw(setting._replace(kind="plain") if "variances" in setting.kind else setting, seed)

    def quantile_curve(x, normal):
        scale = 1 + np.tanh(x) / 2 if "variances" in setting.kind else 1
        return curve(x) + scale * np.expm1(normal / 2)

    data["y"] = quantile_curve(data.x, 2 * data.u) + data.linear
    model, points = f"y ~ {setting.terms} [x ~ w]", central(data.x)
    fit = fi.quantile_iv(model, data, quantile=[0.1, 0.5, 0.9], rng=seed, **setting.options)
    truths = (
        quantile_curve(points, normal) + data.linear.mean() for normal in (-1.2816, 0, 1.2816)
    )
    return {
        f"band at {q}": holds(fit[q], points, truth) for q, truth in zip(fit, truths, strict=True)
    }


def single_index_iv(setting, seed):
    data = draw(setting, seed)
    index = data.x - data.x2 / 2
    data["y"] = curve(index) + data.linear + data.u
    model = f"y ~ {setting.terms} [x + x2 ~ w + w2]"
    fit, points = fi.single_index_iv(model, data, rng=seed, **setting.options), central(index)
    return {
        "band": holds(fit, points, curve(points) + data.linear.mean()),
        "β": covers(fit.conf_int().loc["x2"], -0.5),
    }


def transformation_iv(setting, seed):
    data = draw(setting, seed)
    data["y"] = np.sinh(0.6 * (data.x + data.x2 / 2 + data.linear / 2 + data.u))
    model = f"y ~ {setting.terms} [x + x2 ~ w + w2]"
    fit, points = fi.transformation_iv(model, data, rng=seed, **setting.options), central(data.y)
    return {
        "band": holds(fit, points, np.arcsinh(points) / 0.6),
        "β": covers(fit.conf_int().loc["x2"], 0.5),
    }


def rejects(name, setting, data, y, **options):
    test = getattr(fi, name)(
        f"y ~ {setting.terms} [x ~ w]", data.assign(y=y), **setting.options, **options
    )
    return test.pvalue < 0.05


def parametric_test(setting, seed):
    data = draw(setting, seed)
    return {"size": rejects("parametric_test", setting, data, data.x + data.linear + data.u)}


def no_effect_test(setting, seed):
    data = draw(setting, seed)
    return {"size": rejects("no_effect_test", setting, data, data.linear + data.u)}


def exogeneity_test(setting, seed):
    data = draw(setting, seed, endogeneity=0)
    y = curve(data.x) + data.linear + data.u
    return {"size": rejects("exogeneity_test", setting, data, y)}


def validity_test(setting, seed):
    data = draw(setting, seed)
    return {
        "size": rejects("validity_test", setting, data, np.sin(2 * data.x) + data.linear + data.u)
    }


def hausman_test(setting, seed):
    """With clusters, the rows also have skewed weights."""
    data = draw(setting, seed, endogeneity=0)
    data["pop"], weights = np.exp(data.w2), {"weights": "pop"} if setting.options else {}
    return {
        "size": rejects("hausman_test", setting, data, data.x + data.linear + data.u, **weights)
    }


TRIALS = (
    smooth_iv,
    local_sieve_iv,
    control_function,
    quantile_iv,
    single_index_iv,
    transformation_iv,
    control_function_misused,
)
TESTS = (parametric_test, no_effect_test, exogeneity_test, validity_test, hausman_test)


def outcomes(trial, setting, seed):
    """What the trial reports, and whether it was warned of anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = trial(setting, seed)
    return {**found, "warned": any("fitted range" not in str(w.message) for w in caught)}


def _values(trial, setting, seed):
    return list(outcomes(trial, setting, seed).values())


def crossed(run, trials=TRIALS, replications=100):
    header("Function", "Share", "Mean", "Least", "Most", "The least is with")
    for trial in trials:
        rates = np.array([run(replications, _values, trial, own).mean(axis=0) for own in SETTINGS])
        for name, own in zip(outcomes(trial, SETTINGS[0], 0), rates.T, strict=True):
            where = "" if name == "warned" else SETTINGS[own.argmin()]
            row(trial.__name__, name, own.mean(), own.min(), own.max(), where)


def sizes(run):
    crossed(run, TESTS, 150)
