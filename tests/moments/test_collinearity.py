"""A control is dropped if it repeats others, and never because it only seems to."""

import warnings

import numpy as np
import pytest

import fastiv as fi
from tests import catalogue
from tests.dense import close, same_slope
from tests.storage import SOURCES, base

CUBIC = "yr + I(yr**2) + I(yr**3)"


def yearly(n=2000, first=2000, span=21):
    """A cubic trend in w and y."""
    data = base(n).assign(yr=first + np.arange(n) % span)
    trend = 4 * np.linspace(-1, 1, span)[data.yr - first] ** 3
    return data.assign(w=data.w + trend, x=data.x + trend, y=data.y + 3 * trend)


def fitted(controls, data, **options):
    return fi.linear_iv(f"y ~ {controls} + [x ~ w]", data, **options)


@pytest.mark.parametrize("source", SOURCES)
def test_powers_of_a_year_are_its_polynomial(store):
    data = yearly(600)
    same_slope(fitted(CUBIC, store(data)), fitted("poly(yr, 3)", data), 1e-7)


def test_the_coefficients_are_those_of_the_powers():
    data = yearly()
    fit = fitted(CUBIC, data)
    centred = fitted("t + I(t**2) + I(t**3)", data.eval("t = yr - 2010"))
    names = ["Intercept", "t", "I(t ** 2)", "I(t ** 3)"]
    expected = np.polynomial.Polynomial(centred.params[names])(np.polynomial.Polynomial([-2010, 1]))
    found = fit.params[["Intercept", "yr", "I(yr ** 2)", "I(yr ** 3)"]]
    np.testing.assert_allclose(found, expected.coef, rtol=1e-6)
    close(fit.std_errors["I(yr ** 3)"], centred.std_errors["I(t ** 3)"], 1e-6)


@pytest.mark.parametrize(
    ("raw", "sound"),
    [
        ("poly(yr, 3, raw=True)", "poly(yr, 3)"),
        ("I(yr**3) + yr + I(yr**2)", "poly(yr, 3)"),
        ("yr + square + cube", "poly(yr, 3)"),
        (f"{CUBIC} + I(yr**4)", "poly(yr, 4)"),
        (f"g * ({CUBIC})", "g * poly(yr, 3)"),
        ("g + g:yr + g:I(yr**2)", "g * poly(yr, 2)"),
        (f"0 + g + {CUBIC}", "g + poly(yr, 3)"),
        (f"c * ({CUBIC})", "c * poly(yr, 3)"),
        ("yr + log(yr) + I(yr**2)", "poly(yr, 2) + rest"),
        ("yr + I(yr**2) + log(yr)", "poly(yr, 2) + rest"),
        ("stamp * c", "z * c"),
        ("g * stamp", "g * z"),
    ],
)
def test_relatives(raw, sound):
    data = yearly().eval("square = yr**2").eval("cube = yr**3").eval("stamp = z + 1e7")
    t = (data.yr - 2010) / 2010
    data["rest"] = 1e7 * (t**3 / 3 - t**4 / 4 + t**5 / 5)
    same_slope(fitted(raw, data), fitted(sound, data), 1e-5)


@pytest.mark.parametrize(
    "name", [n for n in catalogue.OPTIONS if not n.endswith(("y_test", "c_test", "t_test"))]
)
def test_every_function_keeps_the_cube(name):
    data = catalogue.base(name, 400).assign(yr=2000 + np.arange(400) % 21)
    data["y"] += ((data.yr - 2010) / 10) ** 3
    raw, sound = (
        catalogue.run(name, data, catalogue.formula(name, f"{controls} +"))
        for controls in (CUBIC, "poly(yr, 3)")
    )
    if name == "transformation_iv":  # whose level depends on the controls' origin
        close(np.diff(raw.band().estimate), np.diff(sound.band().estimate), 1e-5)
    elif hasattr(raw, "band"):
        close(raw.band().estimate, sound.band().estimate, 1e-5)
        close(raw.band().std_error, sound.band().std_error, 1e-5)
    elif hasattr(raw, "params"):
        same_slope(raw, sound, 1e-5)
    else:
        close(catalogue.numbers(raw), catalogue.numbers(sound), 1e-5)


def test_powers_inside_the_bracket():
    data = base().eval("a = x + 2000").eval("b = w + 2000")
    fit = fi.linear_iv("y ~ [a + I(a**2) ~ b + I(b**2) + I(b**3)]", data)
    expected = fi.linear_iv("y ~ [x + I(x**2) ~ w + I(w**2) + I(w**3)]", data)
    close(fit.params["I(a ** 2)"], expected.params["I(x ** 2)"], 1e-4)


@pytest.mark.parametrize(
    ("controls", "data"),
    [
        ("poly(yr, 6, raw=True)", yearly()),
        ("yr + I(yr**2) + I(yr**3)", yearly(first=20_200_101)),
        ("yr + square + cube", yearly().eval("square = yr**2").eval("cube = yr**3")),
    ],
)
def test_where_precision_forbids_it_the_error_says_to_centre(controls, data):
    data = data.astype({"cube": "float32"}) if "cube" in data else data
    with pytest.raises(fi.FastIVError, match=r"far from zero\. Centre"):
        fitted(controls, data)


@pytest.mark.parametrize(
    ("controls", "rest"),
    [
        ("c + z + I(c + z)", "c + z"),
        ("yr + c + I(yr - c)", "yr + c"),
        ("s1 + s2 + s3", "s1 + s2"),  # shares, rounded to single precision
        ("l1 + l2 + total", "l1 + l2"),  # the same, far from zero
        ("yr + born + I(yr - born)", "yr + born"),
        (f"C(yr) + {CUBIC}", "C(yr)"),
        (f"{CUBIC} + I(2 * yr**3)", CUBIC),
        ("two + I(two**2)", "two"),
        ("three + I(three**2) + I(three**3)", "C(three)"),
    ],
)
def test_true_repeats_are_dropped(controls, rest):
    data = yearly().eval("two = 2000 + yr % 2").eval("three = 2000 + yr % 3")
    data[["s1", "s2", "s3"]] = np.random.default_rng(0).dirichlet([2, 3, 4], 2000).astype("f")
    data[["l1", "l2", "total"]] = (50 + np.c_[data.c, data.z, data.c + data.z]).astype("f")
    data["born"] = 1950 + np.arange(2000) % 31
    with pytest.warns(fi.FastIVWarning, match="Dropped as constant"):
        fit = fitted(controls, data)
    same_slope(fit, fitted(rest, data), 1e-6)


@pytest.mark.parametrize("name", [n for n in catalogue.ALL if not n.endswith("r_bounds")])
def test_a_control_that_varies_by_rounding_alone_is_a_constant(name):
    data = catalogue.base(name, 300)
    data = data.assign(one=(data.c + 7.1) * (1 / (data.c + 7.1)))
    assert data.one.nunique() > 1
    model = catalogue.formula(name, "c + one +")
    with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
        rounded, exact = (catalogue.run(name, rows, model) for rows in (data, data.assign(one=1.0)))
    close(catalogue.numbers(rounded), catalogue.numbers(exact), 1e-7)


@pytest.mark.parametrize("bracket", ["I(c * (1 / c)) ~ w", "x ~ I(c * (1 / c))"])
def test_nor_does_rounding_make_a_regressor_or_instrument(bracket):
    with pytest.raises(fi.IdentificationError, match="must vary"):
        fi.linear_iv(f"y ~ [{bracket}]", base())
