"""smooth_iv's confidence band and average derivative, on the designs of docs/studies.md."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import fastiv as fi
from bench.studies import clusters, other_data, random_problems, trials
from tests.simulations.monte_carlo import (
    CONSERVATIVE,
    assert_coverage,
    assert_rate,
    band,
    pooled,
    scalar,
    simulate,
    typical,
)

pytestmark = pytest.mark.slow
MODEL = "y ~ [x ~ w]"
# The lowest coverage that is expected of one curve: that of a narrow feature, such as the bump or
# the sigmoid's slope, and of the average derivative of sine-log in these sizes of sample.
WORST = {"g": 0.55, "slope": 0.55, "average": 0.75}


def curve_and_slopes(fit, data, g, points):
    x = data[fit.band(points[:1]).columns[0]].to_numpy(float)
    return {
        "g": band(fit, points, g(points)),
        "slope": band(fit, points, trials.derivative(g, points), deriv=1),
        "average": scalar(fit.average_derivative(data), trials.derivative(g, x).mean()),
    }


@pytest.mark.long
def test_fourteen_curves_beside_sieve_iv():
    def sample(seed, cell):
        design, points, _ = trials.simulated(*cell, None, seed)
        smooth = fi.smooth_iv(design.formula, design.data, rng=seed)
        sieve = fi.sieve_iv(design.formula, design.data, rng=seed)
        return {
            **curve_and_slopes(smooth, design.data, design.truth, points),
            "sieve": band(sieve, points, design.truth(points)),
        }

    cells = [(curve, *size) for curve in trials.POINTS for size in ((1000, 0.8), (10_000, 0.5))]
    found = simulate(sample, 20, cells, warns=1)
    assert_coverage(found["g"], (0.969, 1), worst=WORST["g"], se_ratio=1.55)
    assert_coverage(found["slope"], (0.955, 1), worst=WORST["slope"], se_ratio=2.49)
    assert_coverage(found["average"], (0.957, 1), worst=WORST["average"], se_ratio=1.25)
    assert np.mean([one.coverage for one in pooled(found["sieve"])]) < 0.9
    assert typical(found["g"], "error") < 0.8 * typical(found["sieve"], "error")
    assert typical(found["g"], "width") < 1.6 * typical(found["sieve"], "width")


@pytest.mark.parametrize(
    ("setting", "se_ratios"),
    [
        ("heteroscedastic", (1.68, 2.56, 1.4)),
        ("controls", (1.6, 2.39, 1.37)),
        ("300-clusters", (1.55, 2.56, 1.25)),
        ("40-clusters", (1.33, 2.39, 1.27)),
        ("five-values", (1.76, 2.78, 1.54)),
        ("rough-confounding", (1.46, 2.3, 1.29)),
        ("eight-instruments", (1.55, 2.09, 1.49)),
        ("weak", (1.44, 1.91, 1.16)),
    ],
)
@pytest.mark.long
def test_hard_settings(setting, se_ratios):
    """Rough confounding is where the docs advise "any". The default has a test of its own there."""
    confounding = "any" if setting == "rough-confounding" else "generic"

    def sample(seed, curve):
        design, points, options = trials.simulated(curve, 1000, 0.65, setting, seed)
        fit = fi.smooth_iv(
            design.formula, design.data, confounding=confounding, rng=seed, **options
        )
        return curve_and_slopes(fit, design.data, design.truth, points)

    found = simulate(sample, 15, trials.POINTS, warns=1)
    for name, se_ratio in zip(found, se_ratios, strict=True):
        assert_coverage(found[name], CONSERVATIVE, worst=WORST[name], se_ratio=se_ratio)


def test_the_default_under_rough_confounding():
    """The confounding's waves hide the bump, which the band then misses."""

    def sample(seed, curve):
        design, points, _ = trials.simulated(curve, 1000, 0.65, "rough-confounding", seed)
        fit = fi.smooth_iv(design.formula, design.data, rng=seed)
        return {"g": band(fit, points, design.truth(points))}

    found = simulate(sample, 15, trials.POINTS, warns=1)
    assert_rate({"all": [one.coverage for one in pooled(found["g"])]}, (0.895, 0.95))


def test_random_problems_beside_the_instruments_alone():
    def sample(seed):
        _, generic, alone = random_problems.judge(seed)
        ratios = dict(
            zip(("width", "error", "std_error"), np.subtract(generic, alone)[2:], strict=True)
        )
        return {"band": generic[0], "average": generic[1], **ratios}

    found = simulate(sample, 400, warns=1)
    assert_rate(found["band"], (0.95, 0.97))
    assert_rate(found["average"], (0.95, 0.97))
    for name, most in (("width", 0.65), ("error", 0.85), ("std_error", 0.72)):
        assert np.exp(np.mean(pooled(found[name]))) < most


def test_a_curve_planted_in_real_data(data_folder):
    def sample(seed, name):
        design, points, options = trials.planted(name, "tanh", seed)
        fit = fi.smooth_iv(design.formula, design.data, rng=seed, **options)
        return curve_and_slopes(fit, design.data, design.truth, points)

    found = simulate(sample, 30, trials.DATA_SETS, warns=1)
    assert_coverage(found["g"], CONSERVATIVE, se_ratio=1.2, error=0.082, width=0.516)
    assert_coverage(found["slope"], CONSERVATIVE, se_ratio=2.0)
    assert_coverage(found["average"], CONSERVATIVE, se_ratio=1.38)


def bands(make_case, samples, designs=None):
    """The confidence bands for samples of one of the study `other-data`'s cases."""

    def sample(seed, *design):
        case = make_case(*design, rng=np.random.default_rng(seed))
        return {"g": band(case.fit(seed), case.points, case.truth)}

    return simulate(sample, samples, designs, warns=1)["g"]


# Each error is the documented one at 1,000 rows, which 4,000 should not exceed.
@pytest.mark.parametrize(
    ("name", "rate", "se_ratio", "error"),
    [
        ("Half of x at zero", CONSERVATIVE, 1.22, 0.042),
        ("A gap in x", CONSERVATIVE, 1.65, 0.043),
        ("x a count", CONSERVATIVE, 1.54, 0.036),
        ("x with three values", (0.935, 0.965), 1, 0.032),
        ("Cauchy x", CONSERVATIVE, 1.52, 0.072),
        ("Log-normal weights", CONSERVATIVE, 1.7, 0.059),
        ("12 clusters", CONSERVATIVE, 1.41, 0.135),
        ("A time series", CONSERVATIVE, 1.62, 0.050),
    ],
)
@pytest.mark.long
def test_odd_regressors_and_dependent_rows(name, rate, se_ratio, error):
    found = bands(partial(other_data.one_regressor, name, 4000), 200)
    assert_coverage(found, rate, se_ratio=se_ratio, error=error)


def test_a_rare_binary_outcome():
    found = bands(partial(other_data.rare_outcome, 2000), 200)
    assert_coverage(found, (0.927, 0.965), se_ratio=1.04, error=0.005)


def test_dummies_that_absorb_nearly_all_of_x():
    found = bands(partial(other_data.absorbed_regressor, 2000), 200)
    assert_coverage(found, CONSERVATIVE, se_ratio=2.17, error=0.199)


def test_regression_on_the_fourteen_curves():
    found = bands(partial(other_data.regression, n=2000), 25, trials.POINTS)
    assert_coverage(found, (0.963, 0.971), worst=WORST["g"], se_ratio=1.09, error=0.033)


@pytest.mark.long
def test_two_regressors():
    found = bands(partial(other_data.surface, n=1000), 50, other_data.SURFACES)
    assert_coverage(found, CONSERVATIVE, se_ratio=1.5, error=0.084)
    for intervals in found.values():
        assert np.median([one.error for one in intervals]) < 0.15


def test_panels_with_correlated_effects():
    def sample(seed, cell):
        name, curve = cell
        g, options = clusters.CURVES[curve], clusters.PANELS[name][2]
        data, level = clusters.correlated_panel(name, g, np.random.default_rng(seed))
        fit = fi.smooth_iv(f"{MODEL} | unit + period", data, rng=seed, **options)
        points = np.quantile(data.x, np.linspace(0.02, 0.98, 49))
        return curve_and_slopes(fit, data, lambda x: g(x) + level, points)

    cells = list(product(clusters.PANELS, ("sine", "square")))
    found = simulate(sample, 25, cells, warns=1)
    assert_coverage(found["g"], CONSERVATIVE, se_ratio=1.6)
    assert_coverage(found["slope"], CONSERVATIVE, se_ratio=2.9)
    assert_coverage(found["average"], CONSERVATIVE, se_ratio=1.27)


def overidentification_is_rejected(seed, direct_effect):
    design = fi.simulate.trial(2000, setting="eight-instruments", rng=seed)
    data = design.data.eval(f"y = y + {direct_effect} * w1")
    return {"rejected": fi.smooth_iv(design.formula, data).overidentification.pvalue < 0.01}


def test_valid_instruments_pass_the_overidentification_test():
    found = simulate(overidentification_is_rejected, 200, [0], warns=0.01)
    assert_rate(found["rejected"], (0, 0.01), ceiling=0.05)


def test_a_violated_exclusion_restriction_fails_the_overidentification_test():
    found = simulate(overidentification_is_rejected, 40, [0.1], warns=1)
    assert_rate(found["rejected"], (0.92, 1))
