"""Designs from applied work that are hard on a default, as when one group is weak."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import fastiv as fi

from .monte_carlo import (
    CONSERVATIVE,
    FALSE_WARNINGS,
    Interval,
    assert_coverage,
    assert_rate,
    band,
    coefficient,
    scalar,
    simulate,
)

pytestmark = pytest.mark.slow


def two_groups(seed, strength):
    """The slope is 0.5 in both. The first stage is 0.7, but `strength` in a fifth of the rows."""
    rng = np.random.default_rng(seed)
    (w, v, e), g = rng.normal(size=(3, 4000)), 1 * (rng.random(4000) < 0.2)
    x = np.where(g, strength, 0.7) * w + v
    return pd.DataFrame({"y": 0.5 * x + 0.6 * v + 0.7 * e, "x": x, "w": w, "g": g})


def test_a_group_with_a_weak_first_stage():
    def sample(seed):
        data = two_groups(seed, 0.12)
        fit = fi.smooth_iv("y ~ [x + g ~ w + g]", data, rng=seed)
        slopes = fit.average_derivative(data, "x", by="g")
        return {"slope": scalar(slopes[1], 0.5), "rejects": slopes.equality.pvalue < 0.05}

    found = simulate(sample, 100, warns=0.5)
    assert_coverage(found["slope"], width=0.98)
    assert_rate(found["rejects"], 0.05)


def test_a_first_stage_whose_instrument_is_set_by_cluster():
    def sample(seed):
        rng, state = np.random.default_rng(seed), np.arange(3000) % 40
        (w, shared), (v, e) = rng.normal(size=(2, 40))[:, state], rng.normal(size=(2, 3000))
        x = np.tanh(w) + 0.3 * shared + v
        data = pd.DataFrame({"y": x + v + e, "x": x, "w": w, "state": state})
        stage = fi.smooth_iv("x ~ [w ~ w]", data, cluster="state", rng=seed)
        points = np.quantile(w, np.linspace(0.03, 0.97, 20), method="nearest")
        return {"band": band(stage, points, np.tanh(points))}

    found = simulate(sample, 150, warns=FALSE_WARNINGS)
    assert_coverage(found["band"], CONSERVATIVE, se_ratio=1.14, width=0.71)


def test_a_low_quantile_of_an_error_that_multiplies_the_curve():
    def sample(seed):
        w, v, e = np.random.default_rng(seed).normal(size=(3, 3000))
        x, u = np.exp((w + v) / 2), 0.5 * v + 0.75**0.5 * e
        arrays, slope = fi.Arrays(x * np.exp(u / 2), x, w), np.exp(norm.ppf(0.1) / 2)
        fit = fi.quantile_iv(arrays, quantile=0.1, rng=seed)
        return {"slope": scalar(fit.average_derivative(arrays), slope)}

    found = simulate(sample, 40, warns=0.1)
    assert_coverage(found["slope"], 0.9, width=0.095)


def test_a_constant_treatment_effect_when_absorbed_levels_shift_the_take_up():
    def sample(seed):
        rng, level = np.random.default_rng(seed), np.arange(60_000) % 20
        (v, e, c, w), effect = rng.normal(size=(4, 60_000)), rng.normal(size=20)[level]
        x = 1 * (v < 0.5 * effect + 0.3 * w + 0.3 * c)
        y = x + c + effect + 0.6 * v + 0.8 * e
        data = pd.DataFrame({"y": y, "x": x, "w": w, "c": c, "level": level})
        fit = fi.marginal_treatment_effect("y ~ c + [x ~ w] | level", data, rng=seed)
        return {"ATE": coefficient(fit.effects, "ATE", 1), "rejects": fit.flatness.pvalue < 0.05}

    found = simulate(sample, 40, warns=0.1)
    assert_coverage(found["ATE"], CONSERVATIVE, se_ratio=1.26, width=0.27)
    assert_rate(found["rejects"], 0.05)


def test_a_hazard_with_a_strong_control_and_a_fixed_end_of_follow_up():
    def sample(seed):
        rng, units = np.random.default_rng(seed), 5000
        wait, (c, v), w = (
            rng.exponential(size=units),
            rng.normal(size=(2, units)),
            rng.random(units),
        )
        x = 1 * (2 * w - 1 + 0.3 * np.log(wait) + 0.4 * v > 0)
        time = wait * np.exp(0.7 * x - 0.6 * c)
        columns = {"time": np.minimum(time, 2), "ended": time < 2, "x": x, "w": w > 0.5, "c": c}
        data = pd.DataFrame(columns).assign(begin=0.0, id=np.arange(units))
        options = {"start": "begin", "event": "ended", "unit": "id", "hazard": 0.3}
        fit = fi.duration_iv("time ~ c + [x ~ w]", data, **options, rng=seed)
        ratio = fit.log_hazard.band({"time": [0.5]}, between={"x": (0, 1)}, uniform=False).iloc[0]
        return {"ratio": Interval(*ratio[["estimate", "std_error", "lower", "upper"]], -0.7)}

    found = simulate(sample, 30, warns=0.1)
    assert_coverage(found["ratio"], CONSERVATIVE, se_ratio=1.18, width=0.61)
