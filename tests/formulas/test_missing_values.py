"""Terms are computed on all the rows, in their order, and incomplete rows go at the end."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.dense import close, same_fit, same_slope
from tests.storage import FRAMES, IN_MEMORY, SOURCES, base


def gappy(*names, n=300):
    data, rng = base(n), np.random.default_rng(1)
    for name in names:
        data.loc[rng.random(n) < 1 / 3, name] = None
    return data


def fitted(controls, data):
    return fi.linear_iv(f"y ~ {controls} + [x ~ w]", data)


@pytest.mark.parametrize("source", IN_MEMORY)
def test_a_comparison_is_missing_where_its_column_is_even_beside_a_lag(store):
    data = gappy("c")
    by_hand = data.assign(a=(data.c > 0).where(data.c.notna()).astype(float), b=data.z.shift())
    same_fit(fitted("I(c > 0) + lag(z)", store(data)), fitted("a + b", by_hand))


@pytest.mark.parametrize("source", ["pandas", "nullable", "polars", "parquet", "dask"])
@pytest.mark.parametrize(
    "term",
    [
        "I(c > 0)",
        "C(c > 0)",
        "I(c != 1):z",
        "I(g == 'a')",
        "I(g != 'a')",
        "g.isin(['a', 'b'])",
        "np.where(c > 0, z, 0)",
        "I((c > 0) | (z > 0))",
        "I(~(g == 'a'))",
        "np.sign(c)",
        "I(c**0 * z)",
        "g.str.upper()",
        "np.digitize(c, [-1, 0, 1])",
    ],
)
def test_no_function_makes_a_value_of_a_missing_one(store, term):
    data = gappy("g" if "'a'" in term or "g." in term else "c")
    same_fit(fitted(term, store(data)), fitted(term, data.dropna()))


@pytest.mark.parametrize("source", SOURCES)
def test_a_formula_can_ask_about_missing_values(store):
    data = gappy("c")
    by_hand = data.assign(a=data.c.fillna(0), b=1.0 * data.c.isna())
    rows, expected = store(data), fitted("a + b", by_hand)
    assert expected.nobs == len(data)
    same_fit(fitted("c.fillna(0) + c.isna()", rows), expected)
    same_fit(fitted("np.where(np.isnan(c), 0, c) + np.isnan(c)", rows), expected)


@pytest.mark.parametrize("source", FRAMES)
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("center(lag(c))", lambda d: d.c.shift()),
        ("lag(center(c), 2)", lambda d: d.c.shift(2)),
        ("lag(lag(c), -3)", lambda d: d.c.shift().shift(-3)),
        ("lag(g)", lambda d: d.g.shift()),
        ("C(lag(g))", lambda d: d.g.shift()),
        ("I(lag(c) > 0)", lambda d: (1.0 * (d.c > 0)).shift()),
        ("I(z.rolling(3).mean())", lambda d: d.z.rolling(3).mean()),
        ("I(z.diff())", lambda d: d.z.diff()),
        ("I(z.cumsum())", lambda d: d.z.cumsum()),
        ("I(z.rank())", lambda d: d.z.rank()),
        ("I(z > z.median())", lambda d: d.z > d.z.median()),
        ("I(z.groupby(g).shift())", lambda d: d.z.groupby(d.g).shift()),
        ("I(z.groupby(g).transform('mean'))", lambda d: d.z.groupby(d.g).transform("mean")),
        (
            "I(z.groupby(g).rolling(2).sum())",
            lambda d: d.z.groupby(d.g).rolling(2).sum().droplevel(0),
        ),
    ],
)
def test_windows_are_taken_before_rows_are_dropped(store, term, column):
    data = gappy("y")
    same_slope(fitted(term, store(data)), fitted("a", data.assign(a=column(data))))


@pytest.mark.parametrize("source", SOURCES)
def test_a_transform_learns_from_the_rows_that_are_used(store):
    data = gappy("y").assign(c=lambda d: np.exp(d.c))
    data.loc[data.y.first_valid_index(), "c"] = -1
    used = data[data.c > 0].dropna()
    logs = np.log(used.c)
    by_hand = used.assign(a=(logs - logs.mean()) / logs.std())
    fit = fitted("scale(log(c))", store(data))
    same_fit(fit, fitted("a", by_hand))
    assert f"{len(data) - len(used)} dropped" in fit.summary()


@pytest.mark.parametrize("source", FRAMES)
def test_predictions_are_missing_only_where_an_input_is(store):
    data, model = gappy("c", "g", "y"), "y ~ I(c > 0) + g + lag(z) + [x ~ w]"
    options = {"basis": fi.BSpline(3, 1), "rng": 0}
    by_hand = data.assign(a=(1.0 * (data.c > 0)).where(data.c.notna()), b=data.z.shift())
    inside = data.assign(x=data.x.clip(-1, 1))
    expected = fi.sieve_iv("y ~ a + g + b + [x ~ w]", by_hand, **options)
    expected = np.asarray(expected.predict(by_hand.assign(x=inside.x)))
    found = np.asarray(fi.sieve_iv(model, data, **options).predict(store(inside)))
    absent = by_hand[["a", "g", "b"]].isna().any(axis=1)
    assert (pd.isna(found) == absent).all()
    close(found[~absent], expected[~absent])


def test_a_level_that_only_dropped_rows_have_is_no_level():
    data = gappy("y")
    data.loc[data.y.isna(), "g"] = "_first"
    for controls in ("g", "g:c", "g * k"):
        fit, expected = fitted(controls, data), fitted(controls, data.dropna())
        pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-9)


@pytest.mark.parametrize("source", ["pandas", "polars", "parquet", "dask", "csv"])
@pytest.mark.parametrize("term", ["c", "C(c)", "center(c) + g"])
def test_an_empty_column_is_named(store, term):
    with pytest.raises(fi.FastIVError, match="No rows are left: 'c' is missing in every row"):
        fi.linear_iv(f"y ~ {term} + [x ~ w]", store(base(50).assign(c=np.nan)))
