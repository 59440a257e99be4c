"""A quick cut of the studies of clusters and panels in bench/. The limits allow for few samples."""

import numpy as np
import pytest

import fastiv as fi
from bench.studies import clusters
from bench.studies.running import covers

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
UNEQUAL = "20, sizes 1 to 55"


def test_the_set_covers_with_a_useless_instrument_that_is_constant_in_unequal_clusters():
    """With the residuals of the regression on the instrument, it would cover 82% of the time."""
    samples = (clusters.clustered(UNEQUAL, 0, 1, np.random.default_rng(k)) for k in range(600))
    fits = (fi.linear_iv("y ~ c + [x ~ w]", data, cluster="group") for data in samples)
    assert 0.91 < np.mean([covers(fit.anderson_rubin(), 1).any() for fit in fits]) < 0.99


def test_the_jackknife_covers_where_the_robust_interval_does_not():
    found = [clusters.interval_covers(UNEQUAL, 0.5, "", seed) for seed in range(150)]
    jackknife, robust = np.mean(found, axis=0)
    assert jackknife > 0.9 > robust


def test_few_clusters_are_pointed_to_the_jackknife():
    data = clusters.clustered(UNEQUAL, 1, 0, np.random.default_rng(0))
    for cov in ("robust", "jackknife"):
        summary = fi.linear_iv("y ~ [x ~ w]", data, cluster="group", cov=cov).summary()
        assert ("With so few clusters" in summary) == (cov == "robust")


@pytest.mark.parametrize("name", ["linear_iv", "smooth_iv"])
def test_noise_is_flagged_and_a_strong_instrument_is_not(name):
    noise, strong = (
        np.mean([clusters.is_flagged(name, "40 equal", strength, seed) for seed in range(30)])
        for strength in (0, 1.5)
    )
    assert noise > 0.85 and strong < 0.05


def test_the_band_covers_on_panels_with_correlated_effects():
    found = [
        clusters.panel_covers(name, curve, seed)
        for name in clusters.PANELS
        for curve in ("sine", "square")
        for seed in range(4)
    ]
    assert np.mean(found, axis=0).min() >= 0.9
