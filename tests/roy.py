"""Random Roy models: a binary treatment whose effect varies with the resistance to it.

Each draws its own size, instrument, link, controls, selection, noise and clustering. The true
effects are sums over a large population from the same model.
"""

import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

SHAPES = ("flat", "straight", "curved")
SUPPORTS = ("narrow", "wide")
EFFECTS = ("ATE", "ATT", "ATU", "LATE")
POPULATION = 100_000
GRID = (np.arange(2000) + 0.5) / 2000
LINKS = {
    "logit": lambda t: expit(1.6 * t),
    "probit": ndtr,
    "linear": lambda t: np.clip(0.5 + 0.3 * t, 0.01, 0.99),
}
INSTRUMENTS = {
    "binary": lambda t: 2.0 * (t > 0) - 1,
    "discrete": lambda t: (np.digitize(t, [-0.8, -0.25, 0.25, 0.8]) - 2) / 1.4,
    "uniform": lambda t: 3.5 * ndtr(t) - 1.75,
    "normal": lambda t: t,
    "skewed": lambda t: 1.7 * (np.exp(0.5 * t) - 1.13),
}
BENDS = {
    "parabola": lambda u, at: (u - at) ** 2,
    "normal score": lambda u, at: ndtri(u),
    "wave": lambda u, at: np.sin(2 * np.pi * (u + at)),
    "threshold": lambda u, at: expit(12 * (u - at)),
    "exponential": lambda u, at: np.exp(-4 * np.abs(u - round(at))),
}


class Curve(NamedTuple):
    """A function of u with mean zero, and this standard deviation (which has a sign)."""

    kind: str
    at: float
    size: float

    def __call__(self, u):
        shape = BENDS.get(self.kind, lambda u, at: u)
        on_grid = shape(GRID, self.at)
        return self.size * (shape(np.asarray(u), self.at) - on_grid.mean()) / on_grid.std()


class Roy(NamedTuple):
    data: pd.DataFrame
    formula: str
    options: dict
    mte: object  # at the controls' means in the data
    untreated: object  # the untreated outcome's mean, likewise
    effects: dict  # with the "policy" that raises every propensity by 0.05


def _pick(rng, options):
    return list(options)[rng.integers(len(options))]


def _curves(rng, shape):
    """The untreated outcome's mean, and the effect's, less their levels."""

    def curve(kind, least, most):
        return Curve(kind, rng.uniform(0.2, 0.8), rng.choice([-1, 1]) * rng.uniform(least, most))

    selection = curve(_pick(rng, ["line", "line", *BENDS]), 0, 0.8)
    gain = curve(_pick(rng, BENDS) if shape == "curved" else "line", 0.2, 1.0)
    return selection, gain._replace(size=0) if shape == "flat" else gain


def true_effects(gain, level, p, instrument):
    """The effects in a population, whose rows have these propensities and mean gains."""
    integral = np.append(0, np.cumsum(gain(GRID))) / len(GRID)

    def total(p):
        return p * level + np.interp(p, np.linspace(0, 1, len(integral)), integral)

    after = np.minimum(p + 0.05, 1)
    return {
        "ATE": np.mean(level),
        "ATT": total(p).mean() / p.mean(),
        "ATU": (level - total(p)).mean() / (1 - p).mean(),
        "LATE": instrument @ total(p) / (instrument @ p),
        "policy": (total(after) - total(p)).sum() / (after - p).sum(),
    }


def _net_of(values, controls):
    design = np.column_stack([np.ones(len(values)), controls])
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def _generator(*cell):
    return np.random.default_rng(zlib.crc32(repr(cell).encode()))


def _regressors(rng, rows, count, instrument, groups=None, between=0.0):
    """An instrument and controls that are correlated with it: normal, binary and skewed."""
    t = rng.normal(size=(rows, count + 1))
    if groups is not None:
        shares = np.append(between, np.full(count, 0.5))
        t = np.sqrt(1 - shares) * t + np.sqrt(shares) * rng.normal(size=t.shape)[groups]
    w, c = INSTRUMENTS[instrument](t[:, 0]), 0.3 * t[:, :1] + 0.954 * t[:, 1:]
    c[:, 1:2], c[:, 2:] = c[:, 1:2] > 0.3, np.exp(0.5 * c[:, 2:]) - 1
    return w, c


def random_model(shape, support, seed, rows=None, clusters=None, misfit=0, is_binary=False):
    """Draw a model and a sample from it.

    With `clusters`, there are so many, and the instrument varies only between them. With a
    `misfit`, the outcome bends so much in a control that the formula takes as linear.
    """
    rng = _generator("roy", shape, support, seed, rows, clusters, misfit, is_binary)
    n, is_wide = rows or int(2000 * 20 ** rng.uniform()), support == "wide"
    instrument, link = _pick(rng, INSTRUMENTS), LINKS[_pick(rng, LINKS)]
    count = 1 if misfit else _pick(rng, [0, 1, 3])
    size = n // clusters + 1 if clusters else _pick(rng, [1, 1, 1, 20])
    centre = rng.uniform(-0.6, 0.6)
    strength = rng.uniform(0.6, 1.0) if is_wide else rng.uniform(0.17, 0.3)
    on_treatment = rng.uniform(-1, 1, count) * (0.8 if misfit else 0.4 if is_wide else 0.1)
    on_outcome, on_gain = rng.uniform(-0.6, 0.6, count), rng.uniform(-0.3, 0.3, count)
    (selection, gain), ate = _curves(rng, shape), rng.normal(0, 0.5)

    group = np.arange(n) // size
    w, c = _regressors(rng, n, count, instrument, group, 1.0 if clusters else 0.5)
    v, e = 0.95 * rng.normal(size=(2, n)) + 0.312 * rng.normal(size=(2, n))[:, group]
    p, u = link(centre + strength * w + c @ on_treatment), ndtr(v)
    x = u < p
    noises = [e, (np.exp(0.7 * e) - 1.278) / 1.016, e * (0.4 + p + x / 3)]
    untreated = c @ on_outcome
    if misfit:
        bend = Curve(_pick(rng, BENDS), rng.uniform(0.2, 0.8), misfit)
        untreated += bend(ndtr(c[:, 0]).clip(0.001, 0.999))
    signal = untreated + selection(u) + x * (ate + c @ on_gain + gain(u))
    y = signal + 0.3 * 6 ** rng.uniform() * _pick(rng, noises)
    if is_binary:  # two values, whose mean is the signal
        y = np.where(rng.uniform(-7, 7, n) < signal, 7.0, -7.0)
    controls = {f"c{j}": column for j, column in enumerate(c.T)}
    data = pd.DataFrame({"y": y, "x": 1.0 * x, "w": w, "group": group, **controls})

    level = ate + c.mean(axis=0) @ on_gain
    w, c = _regressors(rng, max(POPULATION, 4 * n), count, instrument)
    p = link(centre + strength * w + c @ on_treatment)
    return Roy(
        data,
        f"y ~ {' + '.join([*controls, '[x ~ w]'])}",
        {"cluster": "group"} if size > 1 else {},
        lambda u: level + gain(u),
        lambda u: untreated.mean() + selection(u),
        true_effects(gain, ate + c @ on_gain, p, _net_of(w, c)),
    )


def judge_model(shape, support, seed, judges=200, cases=200, courts=0, cluster=None):
    """Judges differ in leniency. With `courts` they sit in those, whose effects are absorbed.

    The true effects are those for these very judges and courts.
    """
    rng = _generator("judges", shape, support, seed, judges, cases, courts)
    n, spread = judges * cases, 0.6 if support == "wide" else 0.22
    (selection, gain), ate = _curves(rng, shape), rng.normal(0, 0.5)
    judge = rng.permutation(np.arange(n) % judges)
    court, c = judge % max(courts, 1), rng.normal(size=n)
    on_treatment, on_outcome = rng.normal(size=(2, max(courts, 1)))[:, court] * bool(courts)
    leniency = spread * rng.normal(size=judges)[judge]
    p = ndtr(rng.uniform(-0.4, 0.4) + leniency + 0.15 * c + 0.15 * on_treatment)
    u = rng.uniform(size=n)
    x, level = u < p, ate + 0.2 * c
    y = 0.5 * c + 0.5 * on_outcome + selection(u) + x * (level + gain(u)) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": 1.0 * x, "c": c, "judge": judge, "court": court})
    by_judge = data.assign(p=p).groupby("judge").p.transform("mean")
    instrument = _net_of((by_judge - by_judge.groupby(court).transform("mean")).to_numpy(), c)
    return Roy(
        data,
        "y ~ c + [x ~ C(judge)]" + " | court" * bool(courts),
        {"cluster": cluster} if cluster else {},
        lambda u: level.mean() + gain(u),
        lambda u: np.mean(0.5 * c + 0.5 * on_outcome) + selection(u),
        true_effects(gain, level, p, instrument),
    )


def absorbed_model(shape, support, seed, levels=100, each=200, between=0.1, cluster=None):
    """Each level has its own effect on the instrument, the propensity and both outcomes."""
    rng = _generator("absorbed", shape, support, seed, levels, each)
    n, strength = levels * each, 0.25 if support == "wide" else 0.1
    (selection, gain), ate = _curves(rng, shape), rng.normal(0, 0.5)
    place, year = np.arange(n) % levels, rng.integers(5, size=n)
    own, (c, w) = rng.uniform(-1, 1, levels)[place], rng.uniform(-1, 1, (2, n))
    w = w + 0.3 * own
    p = 0.5 + strength * w + 0.04 * c + between * own + 0.01 * (year - 2)
    p = np.clip(p, 0.01, 0.99)
    u = rng.uniform(size=n)
    x, level = u < p, ate + 0.3 * c
    effects = own + 0.5 * rng.normal(size=levels)[place] + 0.1 * year
    y = 0.5 * c + effects + selection(u) + x * (level + gain(u)) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": 1.0 * x, "c": c, "w": w, "place": place, "year": year})
    within = (data.w - data.groupby("place").w.transform("mean")).to_numpy()
    return Roy(
        data,
        "y ~ c + [x ~ w] | place + year",
        {"cluster": cluster} if cluster else {},
        lambda u: level.mean() + gain(u),
        lambda u: np.mean(0.5 * c + effects) + selection(u),
        true_effects(gain, level, p, _net_of(within, c)),
    )
