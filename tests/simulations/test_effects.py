"""Effects by group: their coverage of the population's, and the test of their equality."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi

from .monte_carlo import assert_coverage, assert_rate, band, pooled, scalar, simulate

pytestmark = pytest.mark.slow
ROWS, PERIODS = 1200, 6
DESIGNS = {"independent": ("", {}), "panel": ("| unit", {"cluster": "unit"})}
POINTS = np.linspace(-1.5, 1.5, 13)


def draw(seed, design, curve):
    """x is standard normal, and b marks a third of the rows or, in the panel, of the units."""
    rng = np.random.default_rng(seed)
    unit = np.arange(ROWS) // (PERIODS if design == "panel" else 1)
    w, v, e = 0.8 * rng.normal(size=(3, ROWS)) + 0.6 * rng.normal(size=(3, ROWS))[:, unit]
    b, x = 1 * (rng.random(ROWS) < 1 / 3)[unit], 0.8 * w + 0.6 * v
    y = curve(x, b) + (v + e * (1 + b)) / 3
    return pd.DataFrame({"y": y, "x": x, "w": w, "b": b, "unit": unit})


def test_averages_differences_and_the_band_between_cover():
    def sample(seed, design):
        (bar, options), data = DESIGNS[design], draw(seed, design, lambda x, b: x + b * x**2 / 2)
        fit = fi.smooth_iv(f"y ~ [x + b ~ w + b] {bar}", data, rng=seed, **options)
        change = {"x": lambda frame: frame.x / 2}  # which takes 3/8 from the mean of x² / 2
        groups = fit.average_effect(data, change, by="b")
        gap = POINTS**2 / 2 - 2
        return {
            "average": scalar(fit.average_effect(data, change), -1 / 8),
            "difference": scalar(groups[1] - groups[0], -3 / 8),
            "band": band(fit, POINTS, gap, between={"b": (0, 1)}, reference=2),
        }

    found = simulate(sample, 120, list(DESIGNS), warns=0.02)
    assert_coverage(found["average"], (0.95, 0.97), se_ratio=1.05)
    assert_coverage(found["difference"], (0.95, 0.97), se_ratio=1.15)
    assert_coverage(found["band"], (0.95, 1), se_ratio=1.35)


@pytest.mark.long
def test_equality_has_its_size_and_nearly_the_power_of_2sls():
    def sample(seed, design):
        bar, options = DESIGNS[design]

        def rejects(estimator, bracket, curve):
            data = draw(seed, design, curve)
            fit = estimator(f"y ~ {bracket} {bar}", data, **options)
            return fit.average_derivative(data, "x", by="b").equality.pvalue < 0.05

        def lines(x, b):
            return x * (1 + 0.2 * b)

        return {
            "size": rejects(fi.smooth_iv, "[x + b ~ w + b]", lambda x, b: np.tanh(x)),
            "power": rejects(fi.smooth_iv, "[x + b ~ w + b]", lines),
            "2sls": rejects(fi.linear_iv, "[x + x:b ~ w + w:b]", lines),
        }

    found = simulate(sample, 150, list(DESIGNS), warns=0.02)
    assert_rate(found["size"], 0.05, floor=0.02, ceiling=0.08)
    assert np.mean(pooled(found["power"])) > 0.9 * np.mean(pooled(found["2sls"])) > 0.5
