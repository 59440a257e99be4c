"""With unit and period effects: the kernel tests' size, and the control function's band."""

import numpy as np
import pytest

import fastiv as fi
from bench.studies.absorbed import CONFOUNDINGS, MODEL, PANELS, TESTS, draw, rejects

from .monte_carlo import assert_coverage, assert_rate, band, simulate

pytestmark = pytest.mark.slow
SHORT_AND_LONG = ["1,000 × 2", "500 × 4, clustered", "20 × 100, lags=8"]


@pytest.mark.parametrize("test", TESTS)
def test_size_and_power(test):
    def rejections(is_false, samples):
        def sample(seed, name):
            return {"rejects": rejects(test, name, is_false, seed)}

        return simulate(sample, samples, SHORT_AND_LONG)["rejects"]

    assert_rate(rejections(0, 50), (0.04, 0.07))
    assert_rate(rejections(1, 6), (0.8, 1))


def test_the_control_function_in_a_short_panel_whose_confounding_bends():
    """Without the products of the residual and its effect, g is biased."""
    name, points = "500 × 4, clustered", np.linspace(-1.8, 1.8, 13)

    def sample(seed):
        data = draw(name, np.random.default_rng(seed), effect_size=0)
        data["y"] = np.sin(data.x) + data.effect + CONFOUNDINGS["square"](data.v) + data.e / 2
        fit = fi.control_function(MODEL, data, rng=seed, **PANELS[name][3])
        return {"g": band(fit, points, np.sin(points) - np.sin(0.1), reference=0.1)}

    found = simulate(sample, 60)["g"]
    assert_coverage(found, (0.95, 1), se_ratio=1.05, bias=0.6, width=0.35)
