"""A quick cut of the studies in bench/. The limits allow for the few samples."""

import numpy as np
import pytest

from bench.studies import other_data, rivals, trials

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")


def pooled(make, cells, samples, methods=("smooth_iv",)):
    found = [
        trials.summarise([trials.judge(make, cell, seed, methods) for seed in range(samples)])
        for cell in cells
    ]
    return [dict(zip(trials.MEASURES, row, strict=True)) for row in trials.pooled(found)]


def test_many_curves():
    cells = [
        (curve, *cell, None) for curve in trials.POINTS for cell in ((1000, 0.8), (10**4, 0.5))
    ]
    ours, sieve = pooled(trials.simulated, cells, 4, trials.METHODS)
    assert min(ours["g"], ours["slope"]) > 0.9 > sieve["g"]
    assert ours["error"] < 0.8 * sieve["error"] and ours["width"] < 1.6 * sieve["width"]


@pytest.mark.parametrize("setting", trials.SETTINGS)
def test_hard_settings(setting):
    (ours,) = pooled(trials.simulated, [(curve, 1000, 0.65, setting) for curve in trials.POINTS], 2)
    assert min(ours["g"], ours["slope"], ours["average"]) > 0.8


def test_real_regressors(data_folder):
    (ours,) = pooled(trials.planted, [(name, "tanh") for name in trials.DATA_SETS], 4)
    assert min(ours["g"], ours["slope"], ours["average"]) > 0.85


@pytest.mark.parametrize("name", other_data.REGRESSORS | other_data.SAMPLING)
def test_odd_regressors_and_dependent_rows(name):
    assert sum(other_data.one_regressor(name, 4000, seed)[0] for seed in range(12)) >= 9


@pytest.mark.parametrize("study", [other_data.rare_outcome, other_data.absorbed_regressor])
def test_a_rare_outcome_and_controls_that_absorb_x(study):
    assert sum(study(2000, seed)[0] for seed in range(20)) >= 16


def test_regression():
    assert np.mean([other_data.regression(2000, seed)[0] for seed in range(42)]) > 0.85


@pytest.mark.parametrize("name", other_data.SURFACES)
def test_two_regressors(name):
    covered, error = np.transpose([other_data.surface(name, 1000, seed) for seed in range(4)])
    assert covered.sum() >= 3 and np.median(error) < 0.15


def test_the_error_falls_with_the_rows_when_x_is_skewed():
    small, large = (pooled(trials.simulated, [("log", n, 0.8, None)], 5)[0] for n in (10**3, 10**5))
    assert large["error"] < min(small["error"] / 4, 0.02)


def test_demand_beside_the_published_rival():
    assert rivals.squared_error("demand", 1000, 0) < rivals.KIV["demand"][0] / 3
