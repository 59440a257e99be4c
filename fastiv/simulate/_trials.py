"""Designs that are hard on a curve's estimate and on its confidence band."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import choice, fraction, positive
from .._errors import FastIVError
from .._types import Data, Floats, Seed
from ..formulas.syntax.parsing import parse
from ..sources.clusters import cluster_codes
from ..sources.columns import as_numbers
from ..sources.frames import as_pandas, read_columns
from ._drawing import Simulation, normals, simulation, sine, uniform


def _skewed(normal: Floats) -> Floats:
    return np.exp(0.8 * normal)


def _signed_log(t: Any) -> Any:
    return np.sign(t) * np.log1p(np.abs(t))


# For each of `trial`'s curves: the map from a standard normal to x and to w, and g.
_CURVES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "line": (uniform, lambda x: 4 * x - 2),
    "sine": (uniform, sine),
    "sigmoid": (uniform, lambda x: _signed_log(16 * x - 8)),
    "sine-log": (uniform, lambda x: sine(x) * np.log(x)),
    "bump": (uniform, lambda x: x + np.exp(-50 * (x - 0.4) ** 2)),
    "kink": (uniform, lambda x: 2 * np.abs(x - 0.6)),
    "ripple": (uniform, lambda x: x + 0.15 * np.sin(7 * x)),
    "exponential": (uniform, lambda x: np.exp(3 * x) / 8),
    "newey-powell": (np.asarray, lambda x: _signed_log(x - 1)),
    "square": (np.asarray, lambda x: x**2 / np.sqrt(2)),
    "normal-sine": (np.asarray, lambda x: np.sin(1.5 * x)),
    "normal-line": (np.asarray, lambda x: x),
    "log": (_skewed, np.log),
    "saturating": (_skewed, lambda x: 2 * x / (1 + x)),
}
SETTINGS = (
    "heteroscedastic",
    "controls",
    "300-clusters",
    "40-clusters",
    "five-values",
    "rough-confounding",
    "eight-instruments",
    "weak",
)


def trial(
    n: int,
    *,
    curve: str = "sine",
    setting: str | None = None,
    strength: float = 0.65,
    noise: float = 0.5,
    rng: Seed = None,
) -> Simulation:
    """y = g(x) + u, for fourteen curves in settings that are hard on a confidence band.

    With independent standard normal a, v and e, x is a map of z and w the same map of a, where
    z = strength × a + √(1 − strength²) v and u = noise × (0.5 v + √0.75 e).

    Parameters
    ----------
    curve : str
        With a uniform x: "line", "sine", "sigmoid", "sine-log", "bump", "kink", "ripple" or
        "exponential". With a normal one: "newey-powell", "square", "normal-sine" or "normal-line".
        With a log-normal one: "log" or "saturating".
    setting : str, optional
        "heteroscedastic": u's standard deviation rises with w. "controls": three, which move x, w
        and y; ``truth`` has them at their means. "300-clusters", "40-clusters": half of each
        shock's variance is shared within the column ``group``. "five-values": w is a's quintile.
        "rough-confounding": E[u | x] oscillates. "eight-instruments": a is their scaled sum.
        "weak": the strength is √(20 / n), whatever is given.

    Examples
    --------
    >>> fi.simulate.trial(100, curve="log", setting="controls", rng=0).formula
    'y ~ c1 + c2 + c3 + [x ~ w]'
    """
    to_x, g = _CURVES[choice("curve", curve, *_CURVES)]
    choice("setting", setting, None, *SETTINGS)
    strength, noise = fraction("strength", strength), positive("noise", noise)
    rng = np.random.default_rng(rng)
    shocks, others = normals(3, n, rng), {}
    if setting in ("300-clusters", "40-clusters"):
        count = int(setting.removesuffix("-clusters"))
        others["group"] = np.arange(n) % count
        shocks = (shocks + normals(3, count, rng)[:, others["group"]]) / np.sqrt(2)
    elif setting == "weak":
        strength = min(20 / n, 0.5) ** 0.5
    a, v, e = shocks
    z = strength * a + np.sqrt(1 - strength**2) * v
    u = noise * (0.5 * v + 0.75**0.5 * e)
    instruments, controls, linear = {"w": to_x(a)}, {}, np.zeros(n)
    if setting == "heteroscedastic":
        u *= 0.3 + 1.7 * uniform(a) ** 2
    elif setting == "controls":
        c1, c2, c3 = normals(3, n, rng)
        z, instruments = 0.9 * z + 0.436 * c1, {"w": a + 0.5 * c2}
        controls, linear = {"c1": c1, "c2": c2, "c3": c3}, c1 - 2 * c2 + 0.5 * c3
    elif setting == "five-values":
        instruments = {"w": np.floor(5 * uniform(a))}
    elif setting == "rough-confounding":
        given_w = np.sin(4 * strength * a) * np.exp(-8 * (1 - strength**2))  # E[sin 4z | a]
        u = 0.8 * noise * (np.sin(4 * z) - given_w + e)
    elif setting == "eight-instruments":
        parts = normals(8, n, rng)
        parts += a / np.sqrt(8) - parts.mean(axis=0)
        instruments = {f"w{j}": part for j, part in enumerate(parts, 1)}
    x, level = to_x(z), linear.mean()
    formula = "y ~ " + " + ".join([*controls, f"[x ~ {' + '.join(instruments)}]"])
    columns = {"y": g(x) + linear + u, "x": x, **instruments, **controls, **others}
    return simulation(formula, lambda x: g(np.asarray(x)) + level, **columns)


def planted(
    data: Data,
    formula: str,
    *,
    g: Callable[..., Any] = np.tanh,
    cluster: str | None = None,
    rng: Seed = None,
) -> Simulation:
    """Simulate an outcome with a known curve on your own regressor, instruments and controls.

    The outcome becomes g((x − its median) / its standard deviation) plus a normal error with the
    standard deviation 0.5, of whose variance 36% is shared within each `cluster`. The error is
    independent of x, so this shows what the instruments can resolve, and not their validity.

    Examples
    --------
    >>> rows = fi.simulate.triangular(100, rng=0).data
    >>> float(fi.simulate.planted(rows, "y ~ [x ~ w]").truth(rows.x.median()))
    0.0
    """
    outcomes, regressors = parse(formula).roles[:2]
    factors = [factor for term in outcomes + regressors for factor in term.factors]
    names = [factor.expr for factor in factors if factor.eval_method.value == "lookup"]
    if not len(names) == len(factors) == 2:
        raise FastIVError("planted needs an outcome and one regressor that are plain columns.")
    rows, rng = as_pandas(data), np.random.default_rng(rng)
    x = as_numbers(names[1], read_columns(data, names[1:])[names[1]]).astype(float)
    centre, deviation = np.nanmedian(x), np.nanstd(x)
    error = normals(1, len(rows), rng)[0]
    if cluster is not None:
        codes = cluster_codes(read_columns(data, [cluster])[cluster])
        error = 0.8 * error + 0.6 * normals(1, codes.max() + 1, rng)[0, codes]

    def truth(x: Any) -> Any:
        return g((np.asarray(x) - centre) / deviation)

    return Simulation(rows.assign(**{names[0]: truth(x) + error / 2}), formula, truth)


def demand(n: int, *, rng: Seed = None) -> Simulation:
    """Airline demand, from Hartford, Lewis, Leyton-Brown and Taddy (2017). ``truth(p, t, s)``.

    Sales are 100 + (10 + p) s ψ(t) − 2p plus an error, for the price p, the season t and the type
    of customer s. The cost c is the instrument.
    """

    def season(t: Any) -> Any:
        return 2 * ((t - 5) ** 4 / 600 + np.exp(-4 * (t - 5) ** 2) + t / 10 - 2)

    def truth(p: Any, t: Any, s: Any) -> Any:
        return 100 + (10 + p) * s * season(t) - 2 * p

    c, v, e, when, who = normals(5, n, rng)
    t, s = 10 * uniform(when), np.ceil(7 * uniform(who))
    p = 25 + (c + 3) * season(t) + v
    y = truth(p, t, s) + 0.5 * v + 0.75 * e
    return simulation("y ~ [p + t + s ~ c + t + s]", truth, y=y, p=p, t=t, s=s, c=c)
