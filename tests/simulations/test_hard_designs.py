"""Default fits with correlated controls, and either a skewed regressor or clusters.

The models are those of the study `hard` in docs/studies.md.
"""

import numpy as np
import pytest
from scipy.special import ndtri

import fastiv as fi
from bench.studies.hard import binned, curve, slope
from tests.hard import Setting, central, draw
from tests.simulations.monte_carlo import (
    CONSERVATIVE,
    assert_coverage,
    band,
    coefficient,
    scalar,
    simulate,
)

pytestmark = pytest.mark.slow
SETTINGS = Setting("skewed", 2), Setting("normal", 2, "clusters")
MODEL, TWO_REGRESSORS = "y ~ c0 + c1 + [x ~ w]", "y ~ c0 + c1 + [x + x2 ~ w + w2]"


def in_both_settings(sample):
    return simulate(sample, 100, SETTINGS, warns=0.05)


def test_local_sieve_iv():
    def sample(seed, setting):
        data = draw(setting, seed, n=2000)
        data["y"] = curve(data.x) + 2 * data.z + (data.z - 0.5) * data.x / 2 + data.linear + data.u
        model = "y ~ z + c0 + c1 + [x ~ w]"
        fit = fi.local_sieve_iv(model, data, given="z", at=0.5, rng=seed, **setting.options)
        weights = np.maximum(1 - ((data.z - 0.5) / fit.bandwidth) ** 2, 0) ** 2
        points = central(data.x[weights > 0])
        level = 1 + np.average(data.linear, weights=weights)
        average = np.average(slope(curve, data.x), weights=weights)
        return {
            "g": band(fit, points, curve(points) + level),
            "average": scalar(fit.average_derivative(data), average),
        }

    found = in_both_settings(sample)
    assert_coverage(found["g"], CONSERVATIVE, se_ratio=1.39)
    assert_coverage(found["average"], CONSERVATIVE, worst=0.91, se_ratio=1.14)


def test_control_function():
    def sample(seed, setting):
        data = draw(setting, seed, additive=True)
        data["y"] = curve(data.x) + data.linear + data.u
        fit = fi.control_function(MODEL, data, rng=seed, **setting.options)
        points = central(data.x)
        return {
            "g": band(fit, points, curve(points) + data.linear.mean()),
            "average": scalar(fit.average_derivative(data), slope(curve, data.x).mean()),
        }

    found = in_both_settings(sample)
    assert_coverage(found["g"], CONSERVATIVE, se_ratio=1.08)
    assert_coverage(found["average"], CONSERVATIVE, se_ratio=1.17)


@pytest.mark.long
def test_quantile_iv_with_a_skewed_error():
    def sample(seed, setting):
        data = draw(setting, seed)
        data["y"] = curve(data.x) + np.expm1(data.u) + data.linear
        fit = fi.quantile_iv(MODEL, data, quantile=[0.1, 0.5, 0.9], rng=seed, **setting.options)
        points = central(data.x)
        median = curve(points) + data.linear.mean()
        return {q: band(fit[q], points, median + np.expm1(ndtri(q) / 2)) for q in fit}

    found = in_both_settings(sample)
    assert_coverage(found[0.1], CONSERVATIVE, se_ratio=1.67)
    assert_coverage(found[0.5], CONSERVATIVE, se_ratio=1.48)
    assert_coverage(found[0.9], CONSERVATIVE, se_ratio=1.53)


def test_single_index_iv():
    def sample(seed, setting):
        data = draw(setting, seed)
        index = data.x - data.x2 / 2
        data["y"] = curve(index) + data.linear + data.u
        fit = fi.single_index_iv(TWO_REGRESSORS, data, rng=seed, **setting.options)
        points = central(index)
        return {
            "g": band(fit, points, curve(points) + data.linear.mean()),
            "slope": coefficient(fit, "x2", -0.5),
        }

    found = in_both_settings(sample)
    assert_coverage(found["g"], CONSERVATIVE, se_ratio=1.33)
    assert_coverage(found["slope"], worst=0.90)


def test_transformation_iv():
    def sample(seed, setting):
        data = draw(setting, seed)
        data["y"] = np.sinh(0.6 * (data.x + data.x2 / 2 + data.linear / 2 + data.u))
        fit = fi.transformation_iv(TWO_REGRESSORS, data, rng=seed, **setting.options)
        points = central(data.y)
        return {
            "transformation": band(fit, points, np.arcsinh(points) / 0.6),
            "slope": coefficient(fit, "x2", 0.5),
        }

    found = in_both_settings(sample)
    assert_coverage(found["transformation"], CONSERVATIVE, worst=0.94, se_ratio=1.25)
    assert_coverage(found["slope"], worst=0.91)


def test_oliva():
    def sample(seed, setting):
        data = draw(setting, seed)
        data["y"] = data.x + data.linear + data.u
        return {"slope": coefficient(fi.oliva(MODEL, data, **setting.options), "x", 1)}

    assert_coverage(in_both_settings(sample)["slope"], worst=0.93)


def test_discrete_iv():
    def sample(seed, setting):
        data = binned(setting, seed)
        fit = fi.discrete_iv(MODEL, data, **setting.options)
        return {"g(2)": coefficient(fit, "x[2]", 2 + data.linear.mean())}

    assert_coverage(in_both_settings(sample)["g(2)"], worst=0.91)
