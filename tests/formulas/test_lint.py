"""Formula lint: formulas that would run, but not as they were meant."""

import re

import numpy as np
import pytest

import fastiv as fi
from tests.dense import same_fit
from tests.storage import base

DATA = base(300).assign(age=20 + np.arange(300) % 40, y0=lambda d: d.c + d.z)


@pytest.mark.parametrize("source", ["pandas", "polars", "parquet", "dask"])
@pytest.mark.parametrize(
    ("model", "advice"),
    [
        ("y ~ I(age^2) + [x ~ w]", "Write ** for ^"),
        ("y ~ log(c^2) + [x ~ w]", "Write ** for ^"),
        ("y ~ [x ~ I(age^3)]", "Write ** for ^"),
        ("y ~ I((age > 30)^2) + [x ~ w]", "Write ** for ^"),
        ("y ~ log(age)**2 + [x ~ w]", "I(log(age)**2)"),
        ("y ~ [x ~ w + np.exp(w)^2]", "I(np.exp(w)**2)"),
        ("y ~ c*c + [x ~ w]", "I(c**2)"),
        ("y ~ c:c + [x ~ w]", "I(c**2)"),
        ("y - y0 ~ [x ~ w]", "I(y - y0)"),
        ("y ~ c - z + [x ~ w]", "I(c - z)"),
        ("y ~ [x - c ~ w]", "I(x - c)"),
        ("y / y0 ~ [x ~ w]", "I(...)"),
        ("y / y0 ~ [x ~ w]", "I(...)"),
        ("y ~ 1/age + [x ~ w]", "I(1 / age)"),
        ("y ~ I(c.groupby(level=0).shift()) + [x ~ w]", "Group by its name"),
        ("y ~ c.groupby(g).shift() + [x ~ w]", "chain of methods in I(...)"),
        ("y ~ sqrt(age) + [x ~ w]", "np.sqrt"),
    ],
)
def test_a_refused_formula_shows_what_to_write(store, model, advice):
    with pytest.raises(fi.FastIVError, match=re.escape(advice)):
        fi.linear_iv(model, store(DATA))


@pytest.mark.parametrize(
    ("controls", "advice"),
    [
        ("age + age**2", "I(age**2)"),
        ("age^2", "I(age**2)"),
        ("c / age", "I(c / age)"),
        ("age / (c + z)", "I(age / (c + z))"),
        ("c:age:age", "I(age**2)"),
        ("age * c * age", "I(age**2)"),
        ("c + x:c", "[x + x:c ~ w + w:c]"),
        ("I(g == 'a'):x", "[x + I(g == 'a'):x ~ w + w:I(g == 'a')]"),
        ("I(x**2)", "[x + I(x ** 2) ~ w + another instrument]"),
        ("I(y > 0)", "made from the outcome"),
    ],
)
def test_a_suspect_term_is_warned_of(controls, advice):
    with pytest.warns(fi.FastIVWarning, match=re.escape(advice)):
        fi.linear_iv(f"y ~ {controls} + [x ~ w]", DATA)


@pytest.mark.parametrize(
    ("model", "meant"),
    [
        ("y ~ I((c > 0) ^ (z > 0)) + [x ~ w]", "y ~ I((c > 0) != (z > 0)) + [x ~ w]"),
        ("y ~ (c + z)**2 + [x ~ w]", "y ~ c + z + c:z + [x ~ w]"),
        ("y ~ c * z - z + [x ~ w]", "y ~ c + c:z + [x ~ w]"),
        ("y ~ c - 1 + [x ~ w]", "y ~ 0 + c + [x ~ w]"),
        ("y ~ g / c + [x ~ w]", "y ~ g + g:c + [x ~ w]"),
        ("y ~ c + [x + x:c ~ w + w:c]", "y ~ c + [x + I(x * c) ~ w + I(w * c)]"),
        ("y ~ lag(x) + lag(y) + [x ~ w]", "y ~ x.shift() + y.shift() + [x ~ w]"),
        ("y ~ [I(2 * x) ~ x]", "y ~ I(2 * x)"),
        ("y ~ exp10(c) + [x ~ w]", "y ~ I(10**c) + [x ~ w]"),
    ],
)
def test_what_is_meant_as_it_stands_passes_in_silence(model, meant):
    same_fit(fi.linear_iv(model, DATA), fi.linear_iv(meant, DATA))


@pytest.mark.parametrize(
    "name", ["scale", "e", "C", "I", "np", "max", "my c", "class", "it's", "0", "."]
)
def test_a_column_may_have_any_name(name):
    data, quoted = DATA.rename(columns={"c": name}), f"`{name}`"
    fit = fi.linear_iv(f"y ~ {quoted} + scale(np.exp({quoted})) + C(g) + [x ~ w]", data)
    same_fit(fit, fi.linear_iv("y ~ c + scale(np.exp(c)) + C(g) + [x ~ w]", DATA))


@pytest.mark.parametrize("instrument", ["log(y + 20)", "y:c", "x:w", "I(x**2)"])
def test_an_instrument_made_from_what_is_endogenous_is_warned_of(instrument):
    with pytest.warns(fi.FastIVWarning, match="The instrument .* is made from [xy]"):
        fi.linear_iv(f"y ~ [x ~ w + {instrument}]", DATA)


@pytest.mark.parametrize(
    ("controls", "advice"),
    [("c#z", "Write a:b"), ("c^z", "after a bar"), ("(c = z)", "'='. Instr")],
)
def test_another_package_s_notation_is_pointed_out(controls, advice):
    with pytest.raises(fi.FastIVError, match=re.escape(advice)):
        fi.linear_iv(f"y ~ {controls} + [x ~ w]", base(200))


def test_the_documented_panel_lag_skips_missing_periods():
    rows = np.arange(600)
    data = base(600).assign(firm=rows // 12, year=rows % 12)[rows % 7 > 0]
    before = data[["firm", "year", "c"]].assign(year=data.year + 1).rename(columns={"c": "before"})
    lag = "I(c.groupby(firm).shift().where(year.groupby(firm).diff() == 1))"
    fit = fi.linear_iv(f"y ~ {lag} + [x ~ w] | firm", data)
    merged = fi.linear_iv("y ~ before + [x ~ w] | firm", data.merge(before))
    np.testing.assert_allclose(fit.params, merged.params, rtol=1e-9)
