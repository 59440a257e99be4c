"""Inference with few or unequal clusters, and with instruments that vary only between them."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from bench.studies import clusters
from bench.studies.running import covers
from tests.every_function.test_cluster_level_instruments import draw
from tests.every_function.test_hard_panels import states
from tests.simulations.monte_carlo import (
    TOLERANCE,
    assert_coverage,
    assert_rate,
    coefficient,
    pooled,
    scalar,
    simulate,
)

pytestmark = pytest.mark.slow
MODEL, UNEQUAL = "y ~ c + [x ~ w]", "20, sizes 1 to 55"


def anderson_rubin(fit):
    """Whether the set holds the slope of one, and its length."""
    pieces = fit.anderson_rubin()
    return {"covers": covers(pieces, 1).any(), "length": (pieces.upper - pieces.lower).sum()}


def test_the_anderson_rubin_set_with_a_useless_instrument_that_is_constant_in_unequal_clusters():
    """With the residuals of the regression on the instrument, it would cover 82% of the time."""

    def sample(seed):
        data = clusters.clustered(UNEQUAL, 0, 1, np.random.default_rng(seed))
        return anderson_rubin(fi.linear_iv(MODEL, data, cluster="group"))

    found = simulate(sample, 800, warns=1)
    assert_rate(found["covers"], (0.95, 0.962))


def test_the_anderson_rubin_set_with_a_spare_instrument_in_one_cluster():
    def sample(seed):
        model = "y ~ [x ~ z + treated] | g + t"
        return anderson_rubin(fi.linear_iv(model, states(seed), cluster="g", cov="jackknife"))

    found = simulate(sample, 300, warns=1)
    assert_rate(found["covers"], 0.975, floor=0.9)
    assert np.median(pooled(found["length"])) < TOLERANCE * 0.225


def test_the_jackknife_covers_where_the_cluster_robust_interval_does_not():
    def sample(seed):
        data = clusters.clustered(UNEQUAL, 1.5, 0.5, np.random.default_rng(seed))
        return {
            cov: coefficient(fi.linear_iv(MODEL, data, cluster="group", cov=cov), "x", 1)
            for cov in ("jackknife", "robust")
        }

    found = simulate(sample, 500, warns=1)
    assert_coverage(found["jackknife"], 0.941, floor=0.9, se_ratio=0.92)
    assert_coverage(found["robust"], 0.828, ceiling=0.9, se_ratio=0.66)


@pytest.mark.parametrize("name", ["linear_iv", "smooth_iv"])
def test_noise_is_called_weak_and_a_strong_instrument_is_not(name):
    def sample(seed):
        return {
            "noise": clusters.is_flagged(name, "40 equal", 0, seed),
            "strong": clusters.is_flagged(name, "40 equal", 1.5, seed),
        }

    found = simulate(sample, 100)
    assert_rate(found["noise"], (0.99, 1))
    assert_rate(found["strong"], 0)


@pytest.mark.parametrize(
    ("name", "count", "instruments", "rate", "se_ratio"),
    [("smooth_iv", 100, 2, 0.89, 0.77), ("control_function", 50, 1, 0.89, 0.72)],
)
def test_many_instrument_bias_with_cluster_level_instruments(
    name, count, instruments, rate, se_ratio
):
    """The allowance for the bias does not bring the average derivative's interval to 95%."""

    def sample(seed):
        model, data = draw(seed, count, instruments)
        fit = getattr(fi, name)(model, data, cluster="g")
        return {"average": scalar(fit.average_derivative(data), 0.5)}

    found = simulate(sample, 200, warns=1)
    assert_coverage(found["average"], rate, floor=0.82, se_ratio=se_ratio, bias=0.85)


def test_quantile_contrasts_with_four_instruments_that_vary_only_between_50_clusters():
    """The rates, the width and the error are those of the study `cluster-instruments`."""

    def sample(seed, curve):
        g, rng = clusters.CURVES[curve], np.random.default_rng(seed)
        fit = fi.quantile_iv(*clusters.between_clusters(g, 50, 4, rng), cluster="g")
        return {(a, b): scalar(fit.contrast(a, b), g(b) - g(a)) for a, b in clusters.CONTRASTS}

    found = simulate(sample, 150, ["line", "sine"], warns=1)
    limits = {"floor": 0.9, "worst": 0.93, "width": 1.9, "error": 0.54}
    assert_coverage(found[-1, 1], (0.93, 0.99), se_ratio=1.18, **limits)
    assert_coverage(found[0, 1], (0.98, 1), se_ratio=1.58, **limits)
    assert_coverage(found[-2, 2], (0.93, 0.98), se_ratio=1.28, **limits)


def test_a_control_function_allows_for_many_dummies_as_instruments():
    def sample(seed):
        rng = np.random.default_rng(seed)
        judge = rng.integers(50, size=5000)
        v, e = rng.normal(size=(2, 5000))
        x = 0.45 * rng.normal(size=50)[judge] + v
        data = pd.DataFrame({"y": x / 2 + 0.8 * v + 0.6 * e, "x": x, "w": judge})
        fit = fi.control_function("y ~ [x ~ C(w)]", data)
        return {"average": scalar(fit.average_derivative(data), 0.5)}

    found = simulate(sample, 200, warns=1)
    assert_coverage(found["average"], 0.89, floor=0.88, se_ratio=0.84)
