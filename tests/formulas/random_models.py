"""Random formulas on random data, each with the float64 columns that it should stand for."""

from collections.abc import Callable
from decimal import Decimal
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

ROWS = 400
WHOLE = [pa.int16(), pa.int32(), pa.int64(), pa.uint16(), pa.uint64(), pa.float32(), pa.float64()]
REAL = [pa.float32(), pa.float64(), pa.decimal128(14, 8)]
NUMBER_TYPES = {
    **dict.fromkeys(("y", "x", "w", "c", "my z"), REAL),
    "a": [pa.int8(), pa.uint8(), *WHOLE],
    "b": WHOLE,
    "d": [pa.bool_(), pa.int8(), pa.uint8(), pa.float32()],
    "pop": [pa.uint8(), pa.int64(), pa.float32()],
}
LEVELS = {"g": 4, "k": 2, "town": 60}


class Factor(NamedTuple):
    text: str
    values: Callable  # from the float64 table, with NaN where it is missing
    columns: Callable = lambda values, taught: [values]  # `taught` are those of the complete rows
    is_category: bool = False
    is_window: bool = False


def dummies(values, taught):
    return [1.0 * (values == level) for level in np.unique(taught)]


def centred(values, taught):
    return [values - taught.mean()]


def scaled(values, taught):
    return [(values - taught.mean()) / taught.std(ddof=1)]


def orthogonal(values, taught):
    """Each power, less its regression on the lower ones."""
    columns = []
    for degree in (1, 2):
        slopes = np.polyfit(taught, taught**degree, degree - 1)
        columns.append(values**degree - np.polyval(slopes, values))
    return columns


def where(condition, *columns):
    """As 0 and 1, and missing wherever one of the columns is."""
    return (1.0 * condition).where(sum(columns).notna())


NUMBERS = [
    Factor("a", lambda t: t.a),
    Factor("b", lambda t: t.b),
    Factor("c", lambda t: t.c),
    Factor("`my z`", lambda t: t["my z"]),
    Factor("I(a**2)", lambda t: t.a**2),
    Factor("I(b**3)", lambda t: t.b**3),
    Factor("I(a * b)", lambda t: t.a * t.b),
    Factor("I(a - b)", lambda t: t.a - t.b),
    Factor("I(-a)", lambda t: -t.a),
    Factor("I(b // 7 % 5)", lambda t: t.b // 7 % 5),
    Factor("I(a / b)", lambda t: t.a / t.b),
    Factor("I(a**-1)", lambda t: 1 / t.a),
    Factor("I(d + d + a)", lambda t: 2 * t.d + t.a),
    Factor("I(1 - d)", lambda t: 1 - t.d),
    Factor("log(a)", lambda t: np.log(t.a)),
    Factor("log(c + 1.7)", lambda t: np.log((t.c + 1.7).where(t.c > -1.7))),
    Factor("np.sqrt(b)", lambda t: np.sqrt(t.b)),
    Factor("np.square(b)", lambda t: t.b**2),
    Factor("np.maximum(c, 0)", lambda t: t.c.clip(lower=0)),
    Factor("I(c > 0)", lambda t: where(t.c > 0, t.c)),
    Factor("I(a != 7 * (a // 7))", lambda t: where(t.a % 7 > 0, t.a)),
    Factor("I((a > 40) & ~(c > 0))", lambda t: where((t.a > 40) & (t.c <= 0), t.a, t.c)),
    Factor("np.where(c > 0, a, 0)", lambda t: t.a.where(t.c > 0, 0).where(t.c.notna())),
    Factor("I(c.fillna(1))", lambda t: t.c.fillna(1)),
    Factor("I(c.replace(np.nan, 1))", lambda t: t.c.fillna(1)),
    Factor("I(d.map({True: 3, False: 1}))", lambda t: 1 + 2 * t.d),
    Factor("I(d.map({0: True, 1: False}))", lambda t: 1 - t.d),
    Factor("center(a)", lambda t: t.a, centred),
    Factor("center(`my z`)", lambda t: t["my z"], centred),
    Factor("scale(b)", lambda t: t.b, scaled),
    Factor("scale(a * a)", lambda t: t.a**2, scaled),
    Factor("scale(c, 1, 2)", lambda t: (t.c - 1) / 2),
    Factor("scale(log(c + 2.1))", lambda t: np.log((t.c + 2.1).where(t.c > -2.1)), scaled),
    Factor("I(center(b)**2)", lambda t: t.b, lambda v, taught: [(v - taught.mean()) ** 2]),
    Factor("poly(a, 2)", lambda t: t.a, orthogonal),
    Factor("poly(b, 2, raw=True)", lambda t: t.b, lambda v, taught: [v, v**2]),
    Factor("lag(a)", lambda t: t.a.shift(), is_window=True),
    Factor("lag(c, -2)", lambda t: t.c.shift(-2), is_window=True),
    Factor("lag(b * b)", lambda t: t.b.shift() ** 2, is_window=True),
    Factor("lag(c > 0)", lambda t: where(t.c > 0, t.c).shift(), is_window=True),
    Factor("center(lag(b))", lambda t: t.b.shift(), centred, is_window=True),
    Factor("I(a.diff())", lambda t: t.a.diff(), is_window=True),
    Factor("I(b.rolling(2).mean())", lambda t: (t.b + t.b.shift()) / 2, is_window=True),
    Factor("I(a - a.mean())", lambda t: t.a - t.a.mean(), is_window=True),
    Factor(
        "I(b.groupby(g).shift())",
        lambda t: t.b.groupby(t.g).shift().where(t.g.notna()),
        is_window=True,
    ),
]
CATEGORIES = [
    Factor("C(g)", lambda t: t.g, dummies, is_category=True),
    Factor("C(k)", lambda t: t.k, dummies, is_category=True),
    Factor("C(d)", lambda t: t.d, dummies, is_category=True),
    Factor("C(g, contr.sum)", lambda t: t.g, dummies, is_category=True),
    Factor("C(a // 45)", lambda t: t.a // 45, dummies, is_category=True),
    Factor("C(c > 0.3)", lambda t: where(t.c > 0.3, t.c), dummies, is_category=True),
    Factor("C(g.ffill())", lambda t: t.g.ffill(), dummies, is_category=True, is_window=True),
    Factor("C(lag(g))", lambda t: t.g.shift(), dummies, is_category=True, is_window=True),
]
OUTCOMES = [
    Factor("y", lambda t: t.y),
    Factor("I(y * a)", lambda t: t.y * t.a),
    Factor("log(y + 4.1)", lambda t: np.log((t.y + 4.1).where(t.y > -4.1))),
]


def draw_values(rng):
    """Every value is exact in each type that may hold it. Labels are their ranks."""
    w, v, e, c, z = np.round(256 * rng.normal(size=(5, ROWS))) / 256
    table = pd.DataFrame({"y": w + 1.5 * v + e, "x": w + v, "w": w, "c": c, "my z": z})
    table["y"] = np.floor(256 * table.y) / 256
    ranges = {"a": (1, 120), "b": (200, 30_000), "d": (0, 2), "pop": (0, 6)}
    for name, (low, high) in (ranges | {name: (0, n) for name, n in LEVELS.items()}).items():
        table[name] = rng.integers(low, high, ROWS).astype(float)
    if rng.random() < 0.3:
        table.loc[rng.choice(ROWS, 2), "g"] = [4, 5]  # each alone in its category
    for name in table:
        if rng.random() < 0.3:
            table.loc[rng.random(ROWS) < 0.06, name] = np.nan
    if rng.random() < 0.1:  # in the whole of a stream's first piece
        table.loc[: ROWS // 3, rng.choice(list(table))] = np.nan
    return table


def draw_storage(rng, table, source):
    """As Arrow columns, of the types that the source can hold."""
    is_plain_file = source in ("csv", "xlsx", "dta")
    columns = {}
    for name, types in NUMBER_TYPES.items():
        kind = pick(rng, [t for t in types if not (is_plain_file and t in REAL[::2])])
        if pa.types.is_decimal(kind):
            exact = [None if np.isnan(value) else Decimal(value) for value in table[name]]
            columns[name] = pa.array(exact, kind)
        elif source == "dta" and kind in (pa.bool_(), pa.uint64()):
            columns[name] = pa.array(table[name])
        else:
            as_null = not pa.types.is_floating(kind) or rng.random() < 0.5
            columns[name] = pa.array(table[name].to_numpy(), from_pandas=as_null).cast(kind)
    for name in LEVELS:
        ranks = pa.array(table[name]).cast(pa.int8())
        texts = pa.array([f"level {rank:02}" for rank in range(60)])
        ways = [ranks, ranks.cast(pa.float64()), texts.take(ranks)]
        if source not in ("xlsx", "dta"):  # which hold every number as a float
            ways.append(pa.array(10**17 + np.arange(60)).take(ranks))
        if not is_plain_file:
            ways.append(texts.take(ranks).dictionary_encode())
            ways.append(pa.DictionaryArray.from_arrays(ranks, texts, ordered=True))
        columns[name] = pick(rng, ways)
    return pa.table(columns)


def pick(rng, options):
    return options[rng.integers(len(options))]


class Model(NamedTuple):
    outcome: Factor
    controls: list  # of terms, which are tuples of factors
    instruments: list
    constant: bool
    options: dict

    @property
    def formula(self):
        controls, instruments = (
            " + ".join(":".join(factor.text for factor in term) for term in terms)
            for terms in (self.controls, self.instruments)
        )
        return f"{self.outcome.text} ~ {int(self.constant)} + {controls} + [x ~ {instruments}]"

    @property
    def factors(self):
        terms = (*self.controls, *self.instruments)
        return [self.outcome, *(factor for term in terms for factor in term)]


def draw_model(rng):
    numbers = [NUMBERS[k] for k in rng.choice(len(NUMBERS), 3, replace=False)]
    categories = [CATEGORIES[k] for k in rng.choice(len(CATEGORIES), 2, replace=False)]
    pool, terms = numbers + categories, {}
    for _ in range(rng.integers(1, 5)):
        chosen = rng.choice(5, pick(rng, [1, 1, 1, 2, 2, 3]), replace=False)
        terms[frozenset(chosen)] = tuple(pool[k] for k in chosen)
    w = Factor("w", lambda t: t.w)
    instruments = [(w,), (w, pick(rng, pool))][: rng.integers(1, 3)]
    options = {"weights": "pop", "cluster": "town"}
    return Model(
        pick(rng, OUTCOMES),
        list(terms.values()),
        instruments,
        constant=rng.random() < 0.7,
        options={key: name for key, name in options.items() if rng.random() < 0.3},
    )


class Columns(NamedTuple):
    rows: pd.DataFrame  # those used, with y as the outcome
    controls: np.ndarray  # a dummy for every cell, so they may repeat one another
    instruments: np.ndarray


def by_hand(model, table):
    values = {factor.text: factor.values(table).to_numpy() for factor in model.factors}
    used = [*values.values(), table.x, *(table[name] for name in model.options.values())]
    complete = ~np.isnan(used).any(axis=0)
    if "weights" in model.options:
        complete &= table["pop"].to_numpy() > 0
    keep = complete.copy()
    while (lone := singleton_rows(model, values, keep)).any():
        keep &= ~lone

    def columns(terms):
        for term in terms:
            parts = [f.columns(values[f.text], values[f.text][complete]) for f in term]
            yield from (np.prod(chosen, axis=0)[keep] for chosen in product(*parts))

    rows = table.assign(y=values[model.outcome.text])[keep]
    constant = [np.ones(keep.sum())] if model.constant else []
    controls, instruments = [*constant, *columns(model.controls)], [*columns(model.instruments)]
    return Columns(rows, np.column_stack(controls), np.column_stack(instruments))


def singleton_rows(model, values, keep):
    lone = np.zeros(ROWS, dtype=bool)
    for term in model.controls:
        cells = pd.DataFrame({f.text: values[f.text][keep] for f in term if f.is_category})
        if len(cells.columns):
            lone[keep] |= ~cells.duplicated(keep=False).to_numpy()
    return lone
