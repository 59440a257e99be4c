"""A row that a dummy would fit exactly is dropped, and the dummy with it."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests import catalogue
from tests.dense import close, same_fit, same_slope
from tests.storage import SOURCES, base


def firms():
    """100 firms of ten rows and 500 of one, with firm effects in w and y."""
    firm = np.r_[np.repeat(np.arange(100), 10), 100:600]
    data, effect = base(1500), 2 * np.random.default_rng(1).normal(size=600)[firm]
    return data.assign(firm=firm, w=data.w + effect, x=data.x + effect, y=data.y + 3 * effect)


@pytest.mark.parametrize("source", SOURCES)
def test_singleton_firms_do_not_join_the_base_level(store):
    data = firms()
    with pytest.warns(fi.FastIVWarning, match="Dropped 500 rows"):
        fit = fi.linear_iv("y ~ C(firm) + [x ~ w]", store(data))
    within = data[["y", "x", "w"]] - data[["y", "x", "w"]].groupby(data.firm).transform("mean")
    close(fit.params["x"], within.w @ within.y / (within.w @ within.x))
    assert fit.nobs == 1000 and "500 dropped (fitted exactly by a dummy)" in fit.summary()


@pytest.mark.parametrize("name", [n for n in catalogue.ALL if not n.endswith("r_bounds")])
def test_every_function_drops_them(name):
    data = catalogue.base(name, 300).assign(g=np.r_[0, 5, 9, np.arange(297) % 2 + 1])
    model = catalogue.formula(name, "C(g) +")
    with pytest.warns(fi.FastIVWarning, match=r"3 rows .* C\(g\)\[0\]"):
        result = catalogue.run(name, data, model)
    close(catalogue.numbers(result), catalogue.numbers(catalogue.run(name, data[3:], model)))


@pytest.mark.parametrize("source", ["pandas", "parquet"])
@pytest.mark.parametrize(
    ("controls", "lone", "rest"),
    [
        ("a + b", [0, 1], "a + b"),  # the second is alone only without the first
        ("C(n):C(m)", [2], "C(m + n)"),
        ("c + spike", [3], "c"),
        ("c + I(spike == 0)", [3], "c"),
        ("C(a) * c", [0], "C(a) * c"),
    ],
)
def test_other_ways_to_be_alone(store, controls, lone, rest):
    data = base(300).assign(a=lambda d: d.g, b=lambda d: d.k, spike=0.0)
    data = data.assign(m=data.index % 2, n=0)
    data.loc[0, "a"], data.loc[:1, "b"], data.loc[3, "spike"] = "alone", "pair", 7.0
    data.loc[(data.index % 4 == 1) | (data.index == 2), "n"] = 1
    with pytest.warns(fi.FastIVWarning, match=f"Dropped {len(lone)} row"):
        fit = fi.linear_iv(f"y ~ {controls} + [x ~ w]", store(data))
    same_slope(fit, fi.linear_iv(f"y ~ {rest} + [x ~ w]", data.drop(lone)))


def test_a_row_is_alone_among_the_rows_that_are_used():
    data = base(300).assign(pop=2.0)
    data.loc[:2, "g"] = "few"
    data.loc[0, "y"], data.loc[1, "pop"] = np.nan, 0
    with pytest.warns(fi.FastIVWarning, match="Dropped 1 row"):
        fit = fi.linear_iv("y ~ g + [x ~ w]", data, weights="pop")
    same_fit(fit, fi.linear_iv("y ~ g + [x ~ w]", data[3:]))


def test_dummies_in_arrays():
    data = firms()[900:1010]
    dummies = pd.get_dummies(data.firm, drop_first=True)
    with pytest.warns(fi.FastIVWarning, match="Dropped 10 rows"):
        fit = fi.linear_iv(fi.Arrays(data.y, data.x, data.w, dummies))
    same_fit(fit, fi.linear_iv("y ~ C(firm) + [x ~ w]", data[:100]))


def test_the_fitted_data_still_serve_afterwards():
    data, model = firms(), "y ~ C(firm) + [x ~ w]"
    data.loc[1000:, "x"] *= 0.1
    options = {"basis": fi.BSpline(2, 1), "rng": 0}
    with pytest.warns(fi.FastIVWarning, match="Dropped 500 rows"):
        fit = fi.sieve_iv(model, data, **options)
    expected = fi.sieve_iv(model, data[:1000], **options)
    close(
        fit.average_derivative(data).conf_int(), expected.average_derivative(data[:1000]).conf_int()
    )
    found = np.asarray(fit.predict(data))
    close(found[:1000], expected.predict(data[:1000]))
    assert np.isnan(found[1000:]).all()


def test_nothing_but_singleton_rows():
    with pytest.raises(fi.FastIVError, match="No rows are left"):
        fi.linear_iv("y ~ C(firm) + [x ~ w]", firms()[1000:])
