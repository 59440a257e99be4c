"""The marginal treatment effect's coverage and size, on random Roy models."""

from functools import partial

import numpy as np
import pytest

import fastiv as fi
from bench.studies.treatment import CELLS, polynomial_error, within_support
from tests import roy

from .monte_carlo import CONSERVATIVE, assert_coverage, assert_rate, band, coefficient, simulate

pytestmark = pytest.mark.slow
# By name: the design, and the curve's standard errors over its errors, measured on other seeds.
DESIGNS = {
    "random": (partial(roy.random_model, rows=4000), 1.07),
    "judges": (partial(roy.judge_model, judges=80, cases=80, courts=8), 1.05),
    "small levels": (partial(roy.absorbed_model, levels=600, each=10), 1.22),
}


def fitted(model):
    return fi.marginal_treatment_effect(model.formula, model.data, rng=0, **model.options)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_band_and_the_effects_cover(name):
    design, se_ratio = DESIGNS[name]

    def sample(seed):
        model = design(*CELLS[seed % len(CELLS)], seed)
        fit = fitted(model)
        u = within_support(fit)
        effects = {own: coefficient(fit.effects, own, model.effects[own]) for own in roy.EFFECTS}
        return {"band": band(fit, u, model.mte(u)), **effects}

    found = simulate(sample, 72, warns=0.05)
    assert_coverage(found["band"], CONSERVATIVE, se_ratio=se_ratio)
    assert_coverage(found["LATE"])
    for own in ("ATE", "ATT", "ATU"):
        assert_rate({own: [one.coverage for one in found[own][None]]}, CONSERVATIVE)


def test_the_flatness_test_has_its_size_and_the_error_is_below_a_quadratics():
    def sample(seed):
        model = roy.random_model("flat", roy.SUPPORTS[seed % 2], seed, rows=3000)
        fit = fitted(model)
        if fit.flatness is None:
            return {}
        found, u = {"rejects": fit.flatness.pvalue < 0.05}, within_support(fit)
        if seed < 40:
            found["ratio"] = band(fit, u, model.mte(u)).error / polynomial_error(model, u, 2)
        return found

    found = simulate(sample, 130, warns=0.3)  # a quadratic's effects can be impossibly large
    assert_rate(found["rejects"], 0.05)
    assert np.nanmean(np.log(found["ratio"][None])) < np.log(0.85)
