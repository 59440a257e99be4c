"""Rejection rates of the specification tests, at the 5% level."""

import warnings
from itertools import product

import numpy as np
import pytest

import fastiv as fi
from bench.studies import hard, trials
from bench.studies.specification import rejects
from tests.estimators.linear.test_oliva import first_stage
from tests.hard import Setting
from tests.hypotheses.test_integrated_statistic import correlated
from tests.hypotheses.test_shape_test import design, with_an_exogenous_step
from tests.simulations.monte_carlo import (
    assert_coverage,
    assert_rate,
    coefficient,
    pooled,
    simulate,
)

pytestmark = pytest.mark.slow
LEVEL = 0.05
# validity_test is conservative: 0.03 is its documented size over the hard designs.
VALIDITY_SIZE = (0.03, LEVEL)
POWER = {"parametric_test": 0.985, "no_effect_test": 0.99, "exogeneity_test": 0.99}
POWER |= {"validity_test": 0.98}


@pytest.mark.parametrize("name", POWER)
@pytest.mark.long
def test_size_with_heteroscedastic_errors(name):
    found = simulate(lambda seed: {"rejects": rejects(name, 500, "heteroscedastic", 0, seed)}, 400)
    assert_rate(found["rejects"], LEVEL, floor=0.015)


@pytest.mark.parametrize("name", POWER)
def test_power_against_a_large_departure(name):
    found = simulate(lambda seed: {"rejects": rejects(name, 500, "independent", 1, seed)}, 60)
    assert_rate(found["rejects"], (POWER[name], 1), floor=0.9)


@pytest.mark.parametrize(
    ("name", "controls"), [("exogeneity_test", 1), ("exogeneity_test", 8), ("no_effect_test", 2)]
)
def test_size_with_controls_that_matter(name, controls):
    is_exogenous = name == "exogeneity_test"

    def sample(seed):
        model, data = correlated(seed, controls, endogeneity=0 if is_exogenous else 0.6)
        data["y"] = is_exogenous * data.x + data.linear + data.u
        pvalue = getattr(fi, name)(model, data).pvalue
        return {"pvalue": pvalue, "rejects": pvalue < LEVEL, "rejects at 50%": pvalue < 0.5}

    found = simulate(sample, 150)
    assert_rate(found["rejects"], LEVEL)
    assert_rate(found["rejects at 50%"], 0.5)
    assert 0.35 < np.mean(pooled(found["pvalue"])) < 0.65


@pytest.mark.parametrize("name", ["exogeneity_test", "no_effect_test"])
def test_power_with_eight_controls(name):
    def sample(seed):
        model, data = correlated(seed, 8, 800, 0.5)
        test = getattr(fi, name)(model, data.eval("y = 0.4 * x + linear + u"))
        return {"rejects": test.pvalue < LEVEL}

    assert np.mean(pooled(simulate(sample, 60)["rejects"])) >= 0.8


def test_validity_test_takes_no_curve_that_a_small_basis_misses_for_a_violation():
    def sample(seed, cell):
        n, g = cell
        w, v, e = np.random.default_rng(seed).normal(size=(3, n))
        x = 0.9 * w + 0.436 * v
        test = fi.validity_test(fi.Arrays(g(2 * x) + 0.3 * v + 0.4 * e, x, w))
        return {"rejects": test.pvalue < LEVEL}

    found = simulate(sample, 200, [(1000, np.sin), (20_000, np.sin), (2000, np.abs)])
    assert_rate(found["rejects"], VALIDITY_SIZE)


def test_validity_test_seldom_rejects_a_bent_curve_in_few_clusters_without_a_warning():
    def sample(seed, clusters):
        rng, group = np.random.default_rng(seed), np.arange(2000) % clusters
        w, v, e = 0.8 * rng.normal(size=(3, 2000)) + 0.6 * rng.normal(size=(3, clusters))[:, group]
        x = 0.9 * w + 0.6 * v
        model = fi.Arrays(np.sin(2 * x) + 0.6 * v + 0.8 * e, x, w, cluster=group)
        try:
            with warnings.catch_warnings(action="error", category=fi.FastIVWarning):
                return {"rejects": fi.validity_test(model).pvalue < LEVEL}
        except (fi.IdentificationError, fi.FastIVWarning):
            return {"rejects": False}

    assert_rate(simulate(sample, 250, [20, 50])["rejects"], (0, LEVEL))


@pytest.mark.parametrize("name", ["smooth_iv", "quantile_iv"])
@pytest.mark.parametrize("setting", ["heteroscedastic", "300-clusters"])
@pytest.mark.long
def test_a_fits_own_tests_of_linearity_and_overidentification(name, setting):
    def sample(seed, curve):
        design, _, options = trials.simulated(curve, 2000, 0.8, setting, seed)
        fit = getattr(fi, name)(design.formula, design.data, **options)
        return {
            "linearity": fit.linearity.pvalue < LEVEL,
            "overidentification": fit.overidentification.pvalue < LEVEL,
        }

    found = simulate(sample, 200, ["normal-line", "normal-sine"], warns=0.01)
    assert_rate({"line": found["linearity"]["normal-line"]}, LEVEL)
    assert_rate({"sine": found["linearity"]["normal-sine"]}, (0.95, 1))
    assert_rate(found["overidentification"], (0, LEVEL))


def test_only_the_robust_hausman_test_survives_a_cubic_g_and_olivas_interval_covers():
    """The rates are those of Escanciano and Li's third design, at 1,000 rows."""

    def sample(seed):
        model, data = "y ~ [x ~ w]", fi.simulate.hermite(1000, dgp=3, rho=0, rng=seed).data
        return {
            "slope": coefficient(fi.oliva(model, data), "x", 1),
            "robust": fi.hausman_test(model, data, against="oliva").pvalue < LEVEL,
            "classical": fi.hausman_test(model, data, against="2sls").pvalue < LEVEL,
        }

    found = simulate(sample, 300)
    assert_coverage(found["slope"], (0.934, 0.95))
    assert_rate(found["robust"], (0.003, LEVEL), ceiling=0.07)
    assert np.mean(pooled(found["classical"])) > 0.3


def test_the_hausman_tests_size_with_clusters_and_skewed_weights():
    setting = Setting("skewed", 0, "clusters")
    found = simulate(lambda seed: hard.hausman_test(setting, seed), 500, warns=1)
    assert_rate(found["size"], LEVEL, ceiling=0.08)


def test_a_normal_instrument_passes_olivas_check_of_its_first_stage():
    def sample(seed):
        fit = fi.oliva("y ~ [x ~ w]", first_stage(lambda a: a, seed=seed))
        return {"noted": "approximation error" in fit.summary()}

    assert_rate(simulate(sample, 100)["noted"], 0)


SHAPE_SETTINGS = {"plain": {}, "40 clusters": {"clusters": 40}, "weak": {"strength": 0.1}}


def shape_rejections(nulls):
    def sample(seed, cell):
        (curve, shape), setting = cell
        model = design(curve, seed, **SHAPE_SETTINGS[setting])
        return {"rejects": fi.shape_test(model, shape=shape, draws=99, rng=seed).pvalue < LEVEL}

    cells = list(product(nulls, SHAPE_SETTINGS))
    # The weak instrument, in a third of the samples, is warned of.
    return simulate(sample, 200, cells, warns=1 / 3)["rejects"]


def test_the_shape_tests_size_at_the_boundary_of_the_null():
    """With 99 draws, a p-value below 0.05 has a chance of 0.04."""
    rejections = shape_rejections([("constant", "increasing"), ("line", "convex")])
    assert_rate(rejections, (0.04, LEVEL), worst=0.028)


def test_the_shape_test_is_conservative_inside_the_null():
    rejections = shape_rejections([("step", "decreasing"), ("kink", "convex")])
    assert_rate(rejections, (0, 0.01))


def test_a_step_in_an_exogenous_regressor_is_inside_the_shape_tests_null():
    def sample(seed):
        test = fi.shape_test(with_an_exogenous_step(seed), shape="increasing", draws=99, rng=seed)
        return {"rejects": test.pvalue < LEVEL}

    assert_rate(simulate(sample, 200)["rejects"], (0, LEVEL), ceiling=0.1)
