"""Coverage with many judges, and the wild bootstrap's size with few unequal clusters."""

import numpy as np
import pytest

import fastiv as fi
from bench.studies import many_instruments as study

from .monte_carlo import assert_coverage, assert_rate, coefficient, simulate

pytestmark = pytest.mark.slow
DESIGNS = ["500 judges of 30, F ≈ 9", "F ≈ 2", "Two judges to a court, absorbed"]


def test_ujive_covers_and_the_many_instrument_tests_have_their_size():
    def sample(seed, name):
        design, effects, _ = study.JUDGES[name]
        data, model = study.cases(seed, **design), "y ~ c + [x ~ C(judge)]" + effects
        fit, fuller = (fi.linear_iv(model, data, method=own) for own in ("ujive", "fuller"))
        return {
            "slope": coefficient(fit, "x", 1.0),
            "set": study.holds_one(fuller.anderson_rubin()),
            "rejects": fuller.overidentification.pvalue < 0.05,
        }

    found = simulate(sample, 80, DESIGNS, warns=1)
    assert_coverage(found["slope"], bias=0.4)
    assert_rate(found["set"], 0.95)
    assert_rate(found["rejects"], 0.05)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_the_curve_covers():
    found = np.array([study.curve_trial(DESIGNS[0], seed) for seed in range(30)], dtype=float)
    assert_rate({"band": found[:, 0]}, (0.95, 1))
    assert found[:, 1].mean() < 1.0 and found[:, 2].mean() < 0.11


def test_the_wild_bootstrap_has_its_size():
    def sample(seed, clusters):
        data, options = study.unequal(seed, clusters, n=600), {"draws": 199, "rng": seed}
        fit = fi.linear_iv("y ~ c + [x ~ w0]", data, cluster="group", cov="wild", **options)
        return {"rejects": fit.pvalues.x <= 0.05}

    assert_rate(simulate(sample, 250, [10, 20], warns=1)["rejects"], 0.05)
