"""Curves in several regressors: differences between groups, averages, shapes, discontinuities."""

import json

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from tests.dense import close
from tests.results.test_effects import WITH_GROUPS, draw, fit_with

POINTS = np.linspace(-1.5, 1.5, 7)


@pytest.fixture(scope="module")
def data():
    return draw().eval("b = 1 * (z > 0.5)").eval("y = x + b * (1 + x**2 / 2) + u")


@pytest.mark.parametrize("name", WITH_GROUPS)
def test_between_is_the_difference_of_two_curves(name, data):
    fit = fit_with(name, "y ~ [x + b ~ w + b]", data, rng=0)
    band = fit.band(POINTS, between={"b": (0, 1)})
    curves = [fit.curve({"x": POINTS, "b": np.full(7, at)}) for at in (0, 1)]
    close(band.estimate, curves[1] - curves[0], 1e-9)
    contrast = fit.contrast({"x": POINTS[2], "b": 0}, {"x": POINTS[2], "b": 1})
    close(band.std_error[2], contrast.std_error, 1e-8)
    if name not in ("kernel_iv", "partially_linear_iv"):  # whose bands leave out their bias
        assert (abs(band.estimate - 1 - POINTS**2 / 2) < 4 * band.std_error).all()
    pointwise = fit.band(POINTS, between={"b": (0, 1)}, uniform=False)
    assert list(band) == ["x", "estimate", "std_error", "lower", "upper"]
    assert (band.upper > pointwise.upper).all()

    ax = fit.plot(between={"b": (0, 1)})
    x, drawn = ax.lines[0].get_data()
    close(drawn, fit.band(x, between={"b": (0, 1)}).estimate)
    assert "b = 1 less b = 0" in ax.get_ylabel()


def test_an_absorbed_traits_difference_has_no_level():
    data = draw().eval("y = x + x * t + sin(firm) + u")
    fit = fi.smooth_iv("y ~ [x + t ~ w + t] | firm", data, rng=0)
    with pytest.warns(fi.FastIVWarning, match="up to a constant"):
        fit.band(POINTS, between={"t": (0, 1)})
    band = fit.band(POINTS, between={"t": (0, 1)}, reference=POINTS[0])
    assert (abs(band.estimate - (POINTS - POINTS[0])) <= 4 * band.std_error + 1e-12).all()


@pytest.mark.parametrize("between", [{"b": 1}, {"b": (0, 1), "x": (0, 1)}, "b", {"q": (0, 1)}])
def test_between_needs_one_regressor_and_two_values(between, data):
    with pytest.raises(fi.FastIVError, match=r"between must|no regressor"):
        fi.smooth_iv("y ~ [x + b ~ w + b]", data).band(between=between)


@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv", "quantile_iv", "control_function"])
def test_a_curve_in_some_regressors_is_averaged_over_the_others(name, data):
    weighted = data.eval("y = y + x * c**2").eval("pop = 1 + z")
    fit = fit_with(name, "y ~ [x + c ~ w + c]", weighted, weights="pop")
    means = [
        np.average(fit.predict(weighted.assign(x=at)), weights=weighted["pop"]) for at in POINTS
    ]
    close(fit.curve({"x": POINTS}), means, 1e-8)
    assert "averaged over c" in fit.plot()[0].get_ylabel()


@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv"])
def test_a_shape_may_hold_in_one_regressor(name, data):
    bent = data.eval("y = exp(x / 2) / 5 + cos(2 * c) + u")
    fit = fit_with(name, "y ~ [x + c ~ w + c]", bent, shape={"x": "increasing"})
    grid = np.meshgrid(np.linspace(-2.4, 2.4, 30), POINTS, indexing="ij")
    values = fit.curve(np.column_stack([own.ravel() for own in grid])).reshape(30, 7)
    assert np.diff(values, axis=0).min() > -1e-7
    assert np.diff(values, axis=1).min() < -0.5
    with pytest.raises(fi.FastIVError, match="'q'"):
        fit_with(name, "y ~ [x + c ~ w + c]", bent, shape={"q": "increasing"})


def test_a_shape_test_takes_a_shape_for_each_regressor(data):
    def pvalue(formula="y ~ [x + c ~ w + c]", **shape):
        return fi.shape_test(formula, data.eval("y = x - c + u"), shape=shape, rng=0).pvalue

    assert pvalue(x="increasing", c="decreasing") > 0.1
    assert pvalue(x="increasing", c="increasing") < 0.01
    with pytest.raises(fi.FastIVError, match=r"bs\(c, df=6\)"):
        pvalue(x="decreasing")
    assert pvalue("y ~ bs(c, df=6) + [x ~ w]", x="decreasing") < 0.01


def discontinuity():
    data = draw().rename(columns={"c": "r"}).eval("above = 1 * (r > 0)")
    return data.eval("d = 1 * (3 * above + 2 * u + x / 2 > 1.5)").eval("y = d + r + d * r / 2 + u")


@pytest.mark.parametrize("controls", ["r", "r + I(r**2)"])
def test_a_fuzzy_discontinuity_is_2sls_as_it_is_usually_written(controls):
    formula, data = f"y ~ {controls} + [d + d:r ~ above + above:r]", discontinuity()
    fit, line = fi.smooth_iv(formula, data), fi.linear_iv(formula, data)
    jump = fit.contrast({"d": 0, "r": 0}, {"d": 1, "r": 0})
    close(jump.estimate, line.params["d"], 1e-7)
    close(jump.std_error, line.std_errors["d"], 0.02)
    assert list(fit.band())[:2] == ["d", "r"]


def test_each_side_is_drawn_only_where_it_has_data():
    fit = fi.smooth_iv("y ~ r + [above + above:r ~ above + above:r]", discontinuity())
    sides = {line.get_label(): line.get_xdata() for line in fit.plot(wrt="r").lines}
    assert sides["above = 0"].max() < 0 < sides["above = 1"].min()


def test_mortgages_is_near_2sls(data_folder):
    model = json.loads((data_folder / "more_models.json").read_text())["mortgages"]
    data = pd.read_csv(data_folder / model["file"])
    effect = fi.smooth_iv(model["formula"], data).average_derivative(data)
    assert (effect.estimate, effect.std_error) == pytest.approx((0.170, 0.046), rel=0.02)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
@pytest.mark.parametrize("name", ["bail", "bartik", "cereal", "insurance", "labsup", "patents"])
def test_real_subgroups_are_near_2sls(name, data_folder):
    model = json.loads((data_folder / "more_models.json").read_text())[name]
    data, group = pd.read_csv(data_folder / model["file"]), model["subgroup"]
    before, rest = model["formula"].split("[")
    (x, instruments), after = rest.split("]")[0].split("~"), rest.split("]")[1]
    formula = f"{before}[({x}) * {group} ~ ({instruments}) * {group}]{after}"
    curve, line = (
        own(formula, data, **model["options"]).average_derivative(data, x.strip(), by=group)
        for own in (fi.smooth_iv, fi.linear_iv)
    )
    assert (abs(curve.params - line.params) < line.std_errors).all()
    assert (curve.std_errors < 2.1 * line.std_errors).all()


def test_a_legend_keeps_a_name_that_starts_with_an_underscore():
    data = fi.simulate.varying(1000, rng=0).data.rename(columns={"z": "_z"})
    ax = fi.smooth_iv("y ~ [x + _z ~ w + _z]", data, rng=0).plot(by="_z")
    assert sum("_z" in text.get_text() for text in ax.get_legend().get_texts()) == 3
