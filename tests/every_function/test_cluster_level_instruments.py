"""An instrument that varies between clusters alone gives a first stage few observations."""

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from bench.studies.clusters import CURVES, between_clusters

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")


def draw(seed, clusters, instruments, n=3000):
    """g(x) = x / 2."""
    return between_clusters(CURVES["line"], clusters, instruments, np.random.default_rng(seed), n)


def ratios(function, samples, **options):
    """The average derivative's errors, over its standard errors."""
    slopes = (function(model, data, **options).average_derivative(data) for model, data in samples)
    return np.array([(slope.estimate - 0.5) / slope.std_error for slope in slopes])


@pytest.mark.parametrize(
    ("name", "clusters", "instruments"), [("smooth_iv", 100, 2), ("control_function", 50, 1)]
)
def test_the_slope_does_not_lean_toward_least_squares(name, clusters, instruments):
    samples = (draw(seed, clusters, instruments) for seed in range(60))
    found = ratios(getattr(fi, name), samples, cluster="g")
    assert found.mean() < 0.85 and np.mean(np.abs(found) < 1.96) >= 0.82


def test_a_control_function_allows_for_many_dummies_as_instruments():
    def judges(seed, n=5000):
        rng = np.random.default_rng(seed)
        judge, (v, e) = rng.integers(50, size=n), rng.normal(size=(2, n))
        x = 0.45 * rng.normal(size=50)[judge] + v
        return "y ~ [x ~ C(w)]", pd.DataFrame({"y": x / 2 + 0.8 * v + 0.6 * e, "x": x, "w": judge})

    assert np.mean(np.abs(ratios(fi.control_function, map(judges, range(60)))) < 1.96) >= 0.88


@pytest.mark.parametrize("name", ["smooth_iv", "linear_iv", "oliva"])
@pytest.mark.parametrize(("treated", "is_noted"), [(2, True), (5, False)])
def test_a_control_in_two_clusters_is_noted(name, treated, is_noted):
    model, data = draw(0, 50, 1)
    data["policy"] = 1 - (data.g < treated)
    fit = getattr(fi, name)(model.replace("[", "policy + ["), data, cluster="g")
    assert any("variation of 'policy'" in note for note in fit._about.notes) == is_noted


def test_a_narrow_rejection_of_validity_with_few_clusters_is_doubted():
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
