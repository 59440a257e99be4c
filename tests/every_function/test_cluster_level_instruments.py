"""An instrument that varies between clusters alone gives a first stage few observations."""

import numpy as np
import pytest

import fastiv as fi
from bench.studies.clusters import CURVES, between_clusters

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")


def draw(seed, clusters, instruments, n=3000):
    """g(x) = x / 2."""
    return between_clusters(CURVES["line"], clusters, instruments, np.random.default_rng(seed), n)


@pytest.mark.parametrize("name", ["smooth_iv", "linear_iv", "oliva"])
@pytest.mark.parametrize(("treated", "is_noted"), [(2, True), (5, False)])
def test_a_control_in_two_clusters_is_noted(name, treated, is_noted):
    model, data = draw(0, 50, 1)
    data["policy"] = 1 - (data.g < treated)
    fit = getattr(fi, name)(model.replace("[", "policy + ["), data, cluster="g")
    assert any("variation of 'policy'" in note for note in fit._about.notes) == is_noted


def test_a_narrow_rejection_of_validity_with_few_clusters_is_called_weak_evidence():
    seen = set()
    for seed in range(60):
        test = fi.validity_test(*draw(seed, 20, 1, n=1000), cluster="g")
        is_narrow = 0.01 <= test.pvalue < 0.05
        assert any("weak evidence" in note for note in test._about.notes) == is_narrow
        seen.add(is_narrow)
    assert seen == {True, False}


@pytest.mark.parametrize("name", ["quantile_iv", "duration_iv"])
def test_a_quantile_curve_does_not_fit_the_clusters_own_errors(name):
    """The truth is a line, and a fit that takes the rows as independent has some 10 parameters."""
    for seed in range(8):
        model, data = draw(seed, 50, 4)
        fit = getattr(fi, name)(model, data.eval("y = y + 10"), cluster="g")
        assert fit.effective_parameters < 6


def test_a_cluster_for_each_row_is_no_clustering_to_a_quantile_fit():
    model, data = draw(0, 1000, 1, n=1000)
    plain = fi.quantile_iv(model, data)
    singletons = fi.quantile_iv(model, data.assign(g=data.index), cluster="g")
    points = np.array([-1.0, 0, 1])
    errors = plain.band(points).std_error.to_numpy()
    assert (np.abs(singletons.curve(points) - plain.curve(points)) < errors / 2).all()
