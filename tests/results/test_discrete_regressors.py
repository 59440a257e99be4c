"""Counts and mass points: curves at a regressor's own values, and differences for derivatives."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastiv as fi
from tests.dense import close

CONFOUNDING = pytest.mark.parametrize("confounding", ["generic", "any"])


def draw(to_x, n=4000):
    w, v, e = np.random.default_rng(0).normal(size=(3, n))
    x = to_x((w + v) / np.sqrt(2))
    return pd.DataFrame({"y": np.sqrt(1 + x) + (v + e) / 4, "x": x, "w": w})


def count(mean):
    return lambda normal: 2 + stats.poisson.ppf(stats.norm.cdf(normal), mean)


@CONFOUNDING
@pytest.mark.parametrize("model", ["y ~ [x ~ w]", "y ~ [x ~ x]"])
@pytest.mark.parametrize("mean", [0.6, 12])
def test_a_count_is_reported_at_its_own_values(confounding, model, mean):
    data = draw(count(mean))
    fit, values = fi.smooth_iv(model, data, confounding=confounding), np.unique(data.x)
    close(fit.band().x, values)
    assert set(fit.plot().lines[0].get_xdata()) <= set(values)

    curve = fit.curve(values)
    close(fit.curve((values[:-1] + values[1:]) / 2), (curve[:-1] + curve[1:]) / 2)
    steps = np.diff(curve) / np.diff(values)
    close(fit.curve(values, 1), [*steps, steps[-1]])
    close(fit.curve(values[1:2], 2) * (values[3] - values[1]) / 2, [steps[2] - steps[1]])

    average = fit.average_derivative(data)
    close(average.estimate, np.mean(fit.curve(data.x, 1)))
    assert average.std_error < 0.05 and "change to its next value" in average.summary()
    close(fit.mean_slopes.estimate.iloc[0], average.estimate, 1e-3)


def test_a_number_with_three_values_has_differences_too():
    data = draw(lambda normal: np.digitize(normal, [-0.5, 0.5]) ** 2.0)
    fit = fi.smooth_iv("y ~ [x ~ w]", data)
    first, second = np.diff(fit.curve([0, 1, 4])) / [1, 3]
    close(fit.average_derivative(data).estimate, np.where(data.x == 0, first, second).mean())


def test_a_shape_holds_at_the_values():
    data = draw(count(3))
    fit = fi.smooth_iv("y ~ [x ~ w]", data, shape=("increasing", "concave"))
    assert fit.band(deriv=1).estimate.min() > -1e-9 and fit.band(deriv=2).estimate.max() < 1e-9


@CONFOUNDING
@pytest.mark.parametrize("sign", [1, -1])
def test_a_mass_at_an_end_makes_no_balloon(confounding, sign):
    data = draw(lambda normal: np.maximum(normal, 0)).eval(f"x = {sign} * x")
    fit = fi.smooth_iv("y ~ [x ~ w]", data, confounding=confounding)
    errors = fit.band(sign * np.linspace(0, 0.5, 101)).std_error
    assert errors.max() < 3 * errors.iloc[-1]

    average = fit.average_derivative(data)
    start, end = map(float, average.summary().split("mean one from ")[1][:-1].split(" to "))
    assert 0.2 < np.mean(data.x.between(start, end, "neither")) < 0.3
    close(fit.curve([0], 1), np.diff(fit.curve([start, end])) / (end - start), 1e-3)
    truth = np.where(
        data.x == 0, (np.sqrt(1 + end - start) - 1) / (end - start), 0.5 / np.sqrt(1 + abs(data.x))
    )
    assert abs(sign * average.estimate - truth.mean()) < 2 * average.std_error < truth.mean() / 2


@pytest.mark.parametrize("n", [4000, 40_000])
def test_a_mass_inside_the_range_has_the_slope_across_it(n):
    data = draw(lambda normal: np.where(np.abs(normal) < 0.3, 1, np.exp(normal / 2)), n)
    fit = fi.smooth_iv("y ~ [x ~ w]", data)
    assert "Many rows have x = 1." in fit.summary()
    assert fit.band([1], deriv=1).std_error[0] < fit.band([1.01], deriv=1).std_error[0]


def test_the_hours_that_a_child_costs(data_folder):
    model = json.loads((data_folder / "more_models.json").read_text())["labsup"]
    data = pd.read_csv(data_folder / model["file"])
    effect = fi.smooth_iv(model["formula"], data).average_derivative(data)
    assert effect.std_error < 3 * 1.28 and abs(effect.estimate + 2.99) < effect.std_error


@pytest.mark.parametrize("model", ["y ~ c + [x ~ w]", "y ~ [x + x2 ~ w + w2] | kind"])
def test_the_mean_slopes_are_those_of_the_rows(rich, model):
    fit = fi.smooth_iv(model, rich, weights="pop")
    slopes, average = fit.mean_slopes.loc["x"], fit.average_derivative(rich, "x")
    assert abs(slopes.estimate["all rows"] - average.estimate) < 0.1 * average.std_error
    assert 0.7 < slopes.std_error["all rows"] / average.std_error < 1.1
    for label, row in slopes.iloc[1:].iterrows():
        start, end = map(float, label.split(" to "))
        contrast = fit.contrast({"x": start}, {"x": end})
        close(
            row[["estimate", "std_error"]] * (end - start), [contrast.estimate, contrast.std_error]
        )


@pytest.mark.parametrize("regressor", ["count", "censored", "heaped"])
def test_a_sorted_file_gives_the_same_curve(regressor, tmp_path):
    kinds = {"regressor": regressor, "confounding": "linear", "sampling": "independent"}
    problem = fi.simulate.random_problem(60_000, rng=3, **kinds)
    problem.data.sort_values("x").to_parquet(tmp_path / "rows.parquet", row_group_size=9000)
    loaded = fi.smooth_iv(problem.formula, problem.data, rng=0)
    streamed = fi.smooth_iv(problem.formula, tmp_path / "rows.parquet", rng=0)
    close(streamed.band().iloc[:, :3], loaded.band().iloc[:, :3].to_numpy(), 1e-7)


def test_the_logarithm_of_a_count_is_labelled_with_few_digits():
    w, v, e = np.random.default_rng(0).normal(size=(3, 3000))
    x = np.log(np.clip(np.round(12 + 3 * w + 2 * v), 1, None))
    fit = fi.smooth_iv(fi.Arrays(x + v + e, x, w), rng=0)
    median = np.log(12)
    assert f"to {median:.4g} " in fit.summary() and f"{median:.10g}" not in fit.summary()


def test_a_count_that_is_mostly_zero_points_to_contrasts():
    w, v, e = np.random.default_rng(0).normal(size=(3, 3000))
    x = np.maximum(np.round(4 * (w + v) - 3), 0)
    fit = fi.smooth_iv(fi.Arrays(0.1 * x + v + e, x, w), rng=0)
    assert "Most rows have x = 0" in " ".join(fit.summary().split())
    assert fit.contrast(0, 6).std_error / 6 < fit.mean_slopes.std_error.iloc[0]
