"""Problems drawn at random, on which a method's coverage, width and error are judged together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._checks import choice, integer
from .._types import Floats, Seed
from ._drawing import Simulation, uniform

T = TypeVar("T")
Function = Callable[[Any], Any]
CURVES = ("line", "bend", "s-curve", "wave", "kink", "step", "bump")
CONFOUNDING = ("none", "linear", "curved", "factor", "rough", "market", "mismeasured", "hiding")
REGRESSORS = ("plain", "skewed", "bounded", "floored", "count", "censored", "heaped")
INSTRUMENTS = ("continuous", "discrete", "binary", "several")
SAMPLING = ("independent", "weighted", "clustered", "panel")


@dataclass(frozen=True, eq=False)
class RandomProblem(Simulation):
    """A simulated sample, with what a fit needs beside its formula and what was drawn.

    Attributes
    ----------
    options : dict
        ``weights`` and ``cluster``, if the design has them.
    traits : dict
        The rows, strength and signal, and the kind of each of the design's parts.
    """

    options: dict[str, str] = field(default_factory=dict)
    traits: dict[str, Any] = field(default_factory=dict)


def random_problem(
    n: int | None = None,
    *,
    curve: str | None = None,
    confounding: str | None = None,
    regressor: str | None = None,
    instrument: str | None = None,
    sampling: str | None = None,
    rng: Seed = None,
) -> RandomProblem:
    """y = g(x) + u with valid instruments, where whatever is not given is drawn at random.

    The first stage's correlation is between 0.15 and 0.9, and g's standard deviation is 0.1 to 2
    times the error's. The shocks may be skewed, heavy-tailed or heteroscedastic, and there may be
    two controls. ``truth`` has those and any fixed effects at their means.

    Parameters
    ----------
    n : int, optional
        By default between 600 and 40,000.
    curve : "line", "bend", "s-curve", "wave", "kink", "step" or "bump", optional
    confounding : str, optional
        u is unrelated to x ("none"), a "linear" or "curved" function of x's own shock, or a noisy
        "factor" in it. Under "rough", E[u | x] has detail of its own. In a "market", x is the price
        at which a supply meets the demand g + u. A "mismeasured" x is g's argument plus noise,
        with u adjusted to keep the instruments valid for g(x). "hiding" cancels half to all of g's
        shape in the regression.
    regressor : str, optional
        "plain", "skewed", "bounded", "floored" (with a soft lower limit), a "count", "censored"
        at zero, or "heaped" on round values by rows whose errors differ. A market's is plain.
    instrument : "continuous", "discrete", "binary" or "several", optional
    sampling : "independent", "weighted", "clustered" or "panel", optional

    Examples
    --------
    >>> problem = fi.simulate.random_problem(2000, curve="kink", sampling="panel", rng=0)
    >>> problem.options
    {'cluster': 'unit'}
    """
    rng = np.random.default_rng(rng)

    def kind(option: str, given: str | None, kinds: Sequence[str], odds: Sequence[int]) -> str:
        drawn = kinds[rng.choice(len(kinds), p=np.divide(odds, sum(odds)))]
        return choice(option, given, None, *kinds) or drawn

    drawn_rows = int(600 * (40_000 / 600) ** rng.random())
    traits: dict[str, Any] = {
        "n": drawn_rows if n is None else integer("n", n, 20, 10**9),
        "curve": kind("curve", curve, CURVES, (2, 3, 1, 1, 1, 1, 1)),
        "confounding": kind("confounding", confounding, CONFOUNDING, (1, 2, 1, 1, 1, 2, 1, 1)),
        "regressor": kind("regressor", regressor, REGRESSORS, (2, 2, 2, 1, 1, 1, 1)),
        "instrument": kind("instrument", instrument, INSTRUMENTS, (6, 1, 1, 2)),
        "sampling": kind("sampling", sampling, SAMPLING, (5, 2, 2, 1)),
        "signal": 0.1 * 20 ** rng.random(),
    }
    if traits["confounding"] == "market":
        traits["regressor"] = "plain"
    rows = _Rows.draw(traits["n"], traits["sampling"], rng)
    weakest = np.clip(np.sqrt(100 / rows.effective_size), 0.15, 0.8)
    traits["strength"] = rng.uniform(weakest, 0.9)

    instruments, index = _instruments(rows, traits["instrument"])
    x, g, u = _structure(rows, index, traits)
    controls = {}
    if rng.random() < 0.3:
        controls = {"c1": index / 2 + rows.normal(), "c2": rows.normal()}
    linear = controls["c1"] - controls["c2"] / 2 if controls else np.zeros(rows.n)
    if "period" in rows.columns:
        linear = linear + rows.unit_means(x + u) + np.sin(rows.columns["period"])
    level = np.average(linear, weights=rows.columns.get("weight"))

    data = pd.DataFrame({"y": g(x) + linear + u, "x": x, **instruments, **controls, **rows.columns})
    formula = "y ~ " + " + ".join([*controls, f"[x ~ {' + '.join(instruments)}]"])
    formula += " | unit + period" if "period" in rows.columns else ""
    roles = {"weights": "weight", "cluster": "unit"}
    options = {option: name for option, name in roles.items() if name in rows.columns}
    return RandomProblem(data, formula, lambda x: g(np.asarray(x)) + level, {}, options, traits)


@dataclass(frozen=True, eq=False)
class _Rows:
    """The sampling design, which draws the shocks."""

    n: int
    rng: np.random.Generator
    columns: dict[str, Any]  # any of weight, unit and period
    effective_size: float  # about how many independent rows these are

    @classmethod
    def draw(cls, n: int, sampling: str, rng: np.random.Generator) -> "_Rows":
        if sampling == "weighted":
            return cls(n, rng, {"weight": np.exp(0.7 * rng.normal(size=n))}, 0.6 * n)
        if sampling == "clustered":
            count = int(rng.integers(50, 300))
            return cls(n, rng, {"unit": rng.integers(count, size=n)}, min(n, 5 * count))
        if sampling == "panel":
            unit, period = np.divmod(np.arange(n), rng.integers(3, 11))
            return cls(n, rng, {"unit": unit, "period": period}, 0.5 * n)
        return cls(n, rng, {}, n)

    def pick(self, *options: T) -> T:
        return options[self.rng.integers(len(options))]

    def normal(self) -> Floats:
        """Draw a standard normal shock, of whose variance a unit shares a fifth."""
        own = self.rng.normal(size=self.n)
        if "unit" not in self.columns:
            return own
        shared = self.rng.normal(size=self.columns["unit"].max() + 1)[self.columns["unit"]]
        return 0.8**0.5 * own + 0.2**0.5 * shared

    def law(self) -> Function:
        """Pick a map from a standard normal to a shock of mean zero and variance about one."""
        laws: tuple[Function, ...] = (
            np.asarray,
            lambda z: 12**0.5 * (uniform(z) - 0.5),
            lambda z: (np.exp(0.35 * z - 0.35**2 / 2) - 1) / 0.36,
            lambda z: (z + 0.1 * z**3) / 1.32,
        )
        return self.pick(*laws)

    def unit_means(self, values: Floats) -> Floats:
        unit = self.columns["unit"]
        return (np.bincount(unit, values) / np.bincount(unit))[unit]


def _instruments(rows: _Rows, kind: str) -> tuple[dict[str, Floats], Floats]:
    """Return the instruments' columns, and the standardised index through which they move x."""
    if kind == "several":
        columns = {f"w{j}": rows.normal() for j in range(1, rows.rng.integers(3, 7))}
        index = sum(rows.rng.uniform(0.3, 1) * column for column in columns.values())
    else:
        index = rows.law()(rows.normal())
        if kind != "continuous":
            values = 2 if kind == "binary" else rows.rng.integers(3, 7)
            index = 1.0 * np.digitize(index, np.quantile(index, np.arange(1, values) / values))
        columns = {"w": index}
    return columns, (index - np.mean(index)) / np.std(index)


def _structure(
    rows: _Rows, index: Floats, traits: dict[str, Any]
) -> tuple[Floats, Function, Floats]:
    """Return x, g and u, where E[u | index] = 0."""
    from scipy.special import ndtri

    strength, confounding, rng = traits["strength"], traits["confounding"], rows.rng
    v_loading = np.sqrt(1 - strength**2)
    law = rows.law()
    heteroscedasticity = rows.pick(0, 0, 0.3)  # of the first stage
    v = law(rows.normal())
    v_quantiles = law(ndtri((np.arange(400) + 0.5) / 400))  # for expectations over v
    e = rows.law()(rows.normal()) * np.exp(rows.pick(0, 0, 0.5) * np.tanh(index))
    e /= e.std()
    to_x = _marginal(traits["regressor"], rng)

    def first_stage(index: Floats, v: Floats) -> Floats:
        return to_x(strength * index + v_loading * v * np.exp(heteroscedasticity * np.tanh(index)))

    def given_index(values: Callable[[Floats], Floats]) -> Floats:
        """Return E[values | index], where `values` maps index points to points × v_quantiles."""
        grid = np.unique(np.quantile(index, np.linspace(0, 1, 400), method="nearest"))
        return np.interp(index, grid, values(grid[:, None]).mean(axis=1))

    def residual(f: Function) -> Floats:
        """Return f(x) − E[f(x) | index]."""
        return f(x) - given_index(lambda at: f(first_stage(at, v_quantiles)))

    x = first_stage(index, v)
    g = _curve(traits["curve"], x, traits["signal"], rng)
    if confounding == "market":
        return _market(strength * index, v_loading, v, e, g, rng)
    if confounding == "hiding":
        u = e - rng.uniform(0.5, 1) * residual(g)
    elif confounding == "mismeasured":  # y depends on x as it would be with a part of its shock
        part = rng.uniform(0.3, 0.9)
        g_at_true_x = g(first_stage(index, part * v))
        expected = given_index(lambda at: g(first_stage(at, part * v_quantiles)))
        u = e + g_at_true_x - expected - residual(g)
    else:
        confounder = _confounder(confounding, rows, v, v_quantiles, index)
        if confounder is None:
            confounder = residual(_curve(rows.pick(*CURVES[3:]), x, 1, rng))
        correlation = rng.uniform(0.2, 0.7) * rows.pick(-1, 1)
        u = correlation * confounder / confounder.std() + np.sqrt(1 - correlation**2) * e
    if traits["regressor"] == "heaped":
        share = rng.uniform(0.1, 0.4)
        is_heaped = rng.random(rows.n) < share
        return np.where(is_heaped, x.round(), x), g, u + rng.normal() * (is_heaped - share)
    return x, g, u


def _marginal(kind: str, rng: np.random.Generator) -> Function:
    """Return the map from a standardised latent variable to x."""
    place = rng.uniform(-0.5, 0.8)
    maps: dict[str, Function] = {
        "skewed": lambda z: np.exp(0.6 * np.clip(z, -6, 6)),
        "bounded": uniform,
        "floored": lambda z: np.logaddexp(0, 2 * z),
        "count": lambda z: np.floor(np.exp(0.6 * np.clip(z, -4, 4) + 1 + place)),
        "censored": lambda z: np.maximum(z + 0.3 + place, 0),
    }
    return maps.get(kind, np.asarray)


def _curve(kind: str, x: Floats, deviation: float, rng: np.random.Generator) -> Function:
    """Draw a curve of this kind, with mean zero and this standard deviation on x."""
    low, at, high = np.quantile(x, [0.1, rng.uniform(0.3, 0.75), 0.9])
    unit = (high - low) / 2.56 or 1.0  # the standard deviation, if x is normal
    sharpness = rng.random()
    slope, phase, sign = 0.4 * rng.normal(), rng.uniform(0, 2 * np.pi), rng.choice([-1, 1])
    bends = (
        lambda t: np.exp((0.2 + 0.5 * sharpness) * np.minimum(t, 4)),
        lambda t: np.hypot(t, 2 - sharpness),
        lambda t: np.log(np.maximum(t + (at - x.min()) / unit + 2.2 - 2 * sharpness, 0.1)),
        lambda t: t + (sharpness - 0.5) * t**2 / 2,
    )
    shapes: dict[str, Function] = {
        "line": np.asarray,
        "bend": bends[rng.integers(len(bends))],
        "s-curve": lambda t: np.tanh((0.5 + 1.5 * sharpness) * t),
        "wave": lambda t: np.sin((0.8 + 1.4 * sharpness) * t + phase) + slope * t,
        "kink": lambda t: np.abs(t) / 2 + (0.5 + slope) * t,
        "step": lambda t: np.tanh((4 + 6 * sharpness) * t) / 2 + slope * t,
        "bump": lambda t: np.exp(-((t / (1 - 0.55 * sharpness)) ** 2)) + slope * t / 2,
    }
    shape = shapes[kind]
    values = shape((x - at) / unit)
    mean, scale = values.mean(), sign * deviation / (values.std() or 1.0)
    return lambda points: scale * (shape((points - at) / unit) - mean)


def _confounder(
    kind: str, rows: _Rows, v: Floats, v_quantiles: Floats, index: Floats
) -> Floats | None:
    """Return the part of the error that depends on x's own shock, unless it is rough."""
    if kind == "curved":
        bends: list[Function] = [np.abs, np.tanh, lambda t: np.sin(2 * t), lambda t: t + 0.3 * t**2]
        bent = rows.pick(*bends)
        return bent(v) - bent(v_quantiles).mean()
    if kind == "factor":
        mean = np.tanh(v_quantiles[:, None] + rows.rng.normal(size=(len(v_quantiles), 500))).mean()
        return (np.tanh(v + rows.rng.normal(size=rows.n)) - mean) * (1 + np.tanh(index) / 2)
    return {"none": rows.normal(), "linear": v}.get(kind)


def _market(
    shift: Floats, v_loading: float, v: Floats, u: Floats, g: Function, rng: np.random.Generator
) -> tuple[Floats, Function, Floats]:
    """Return the price that clears a market, with the demand curve and its shock.

    Supply is linear, and demand is flattened if that is needed for the two to cross once.
    """
    of_demand = rng.uniform(0.3, 0.9)  # its shock's correlation with the price's own
    supply_slope, prices = 1 / (v_loading * of_demand), np.linspace(-50, 50, 20_001)
    steepest = max(np.max(np.gradient(g(prices), prices)), 1e-9)
    flattening = min(1, 0.7 * supply_slope / steepest)
    cost = shift + v_loading * np.sqrt(1 - of_demand**2) * v
    excess_supply = supply_slope * prices - flattening * g(prices)
    price = np.interp(supply_slope * cost + u, excess_supply, prices)
    return price, lambda points: flattening * g(points), u
