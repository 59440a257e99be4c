"""What smooth_iv's default takes from the regression, and what it says of that."""

import warnings
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastiv as fi
from fastiv.quasi_bayes import specification
from tests import hard
from tests.dense import close, controls
from tests.dense_borrowing import borrow
from tests.dense_smooth import smooth

pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying restrictions")
# The package drops the least likely members and the least informative moments. The dense version
# does not.
NO_SHORTCUTS = {"NEGLIGIBLE_WEIGHT": 0.0, "SPARE_MOMENTS_USED": 1000}


def flat(result):
    return " ".join(result.summary().split())


def width(fit, points=None):
    band = fit.band(points)
    return np.mean(band.upper - band.lower)


def compare_with_dense(make, dense_arguments, points):
    with mock.patch.dict(vars(specification), NO_SHORTCUTS):
        exact = make()
    y, *arguments, options = dense_arguments
    dense = borrow(smooth(exact, y, *arguments, **options, borrows=True).pieces, y)
    quick = make()
    for deriv, (estimate, error) in enumerate((dense.curve(points), dense.slope(points))):
        band = exact.band(points, deriv=deriv)
        close(band.estimate, estimate, 1e-6)
        close(band.std_error, error, 1e-6)
        band = quick.band(points, deriv=deriv)
        assert (np.abs(band.estimate - estimate) < 0.2 * error).all()
        np.testing.assert_allclose(band.std_error, error, 0.1)
    close(exact.params, dense.controls()[0], 1e-6)
    close(exact.std_errors, dense.controls()[1], 1e-6)


@pytest.mark.parametrize(
    ("change", "instruments", "options"),
    [
        ("x = x", ["w"], {}),
        ("x = exp(x)", ["w"], {"weights": "pop"}),
        ("x = -x**3 - x", ["w"], {"weights": "pop", "cluster": "group"}),
        ("y = y + sin(group) * w", ["w"], {"cluster": "group"}),
        ("x = exp(x)", ["w", "w2", "w3"], {"weights": "pop", "lags": 4}),
        ("y = y + sin(9 * w)", ["w"], {}),  # an invalid instrument
    ],
)
def test_it_equals_the_dense_version(rich, change, instruments, options):
    data = rich.eval(change).eval("w3 = w * w2")
    model = f"y ~ c + kind + [x ~ {' + '.join(instruments)}]"
    columns = {
        key: data[name].to_numpy() if key != "lags" else name for key, name in options.items()
    }
    given = {name: data[name].to_numpy() for name in instruments}
    arguments = data.y.to_numpy(), data.x.to_numpy(), given, controls(data), columns
    points = np.quantile(data.x, np.linspace(0, 1, 11))
    compare_with_dense(lambda: fi.smooth_iv(model, data, **options), arguments, points)


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_passes_for_one_instrument_equal_it_too(rich, count, is_weighted):
    y, x, w, weights = rich[["y", "x", "w", "pop"]].to_numpy(float).T
    exog, weights = rich[["c", "x2"]].to_numpy()[:, :count], weights if is_weighted else None
    arrays = fi.Arrays(y, x, w, exog=exog if count else None, weights=weights)
    arguments = y, x, {"w": w}, exog, {"weights": weights}
    compare_with_dense(lambda: fi.smooth_iv(arrays), arguments, np.r_[-1.5, 0, 2])


def test_the_engel_curve_falls_in_every_quarter(real):
    data, model = real("engel95"), "food ~ nkids + [logexp ~ logwages]"
    fit = fi.smooth_iv(model, data, rng=0)
    assert len(fit.mean_slopes) == 5 and (fit.mean_slopes.upper < 0).all()
    assert width(fit) < 0.6 * width(fi.smooth_iv(model, data, confounding="any", rng=0))


def test_the_tests_use_the_instruments_alone(rich):
    fits = [fi.smooth_iv("y ~ c + [x ~ w]", rich, confounding=own) for own in ("generic", "any")]
    for name in ("overidentification", "linearity"):
        close(*(getattr(fit, name).statistic for fit in fits), 1e-6)


def test_the_summary_says_when_the_regression_and_the_instruments_differ():
    for setting, is_said in ((None, False), ("rough-confounding", True)):
        design = fi.simulate.trial(10_000, curve="line", setting=setting, rng=0)
        summary = flat(fi.smooth_iv(design.formula, design.data))
        assert "does not happen to cancel" in summary
        assert (
            "The regression shows bends that the instruments alone do not" in summary
        ) == is_said
    assert "cancel" not in flat(fi.smooth_iv(design.formula, design.data, confounding="any"))


def test_a_binary_instrument_gives_one_slope(rich):
    data = rich.assign(w=rich.w > 0)
    fit = fi.smooth_iv("y ~ c + [x ~ w]", data)
    assert "A binary instrument gives one slope" in flat(fit)
    by_instrument = pd.Series(fit.residuals(data)).groupby(data.w).mean()
    assert by_instrument.abs().max() < 0.1 * fit.residuals(data).std() / np.sqrt(len(data))
    assert "binary instrument" not in flat(fi.smooth_iv("y ~ c + [x ~ w]", rich))


def test_the_worst_case_bias_counts_what_an_invalid_instrument_does_to_the_regression():
    """Adding a small multiple of w to y can move the estimate by no more than the bound."""
    data = fi.simulate.trial(20_000, curve="normal-line", strength=0.8, rng=0).data
    shifted = data.assign(y=data.y + 1e-3 * (data.w - data.w.mean()) / data.w.std())
    before, after = (fi.smooth_iv("y ~ [x ~ w]", d).average_derivative(d) for d in (data, shifted))
    assert 0.8 < (after.estimate - before.estimate) / before.worst_case_bias(1e-3) < 1.02


@pytest.mark.parametrize("n", [5_000, 50_000])
def test_heaped_rows_that_differ_from_the_rest_leave_no_spikes(n):
    w, v, e, luck = np.random.default_rng(0).normal(size=(4, n))
    is_heaped = luck > 0.5
    x = np.where(is_heaped, np.round(w + v), w + v)
    data = pd.DataFrame({"y": x + v / 2 + e + is_heaped, "x": x, "w": w})
    fit = fi.smooth_iv("y ~ [x ~ w]", data)
    heaps = np.r_[-1.0, 0, 1]
    spikes = fit.curve(heaps) - (fit.curve(heaps - 0.3) + fit.curve(heaps + 0.3)) / 2
    assert np.abs(spikes).max() < 0.05
    marked = fi.smooth_iv("y ~ zero + [x ~ w]", data.assign(zero=x == 0))
    assert np.isfinite(marked.band().std_error).all()


def test_a_saturated_model_equals_2sls():
    w, g, v, e = np.random.default_rng(0).normal(size=(4, 400))
    data = pd.DataFrame({"w": w > 0, "g": g > 0, "x": w + v > 0}).astype(float)
    data["y"] = data.x * (1 + 4 * data.g) + 3 * (v + e)
    line = fi.linear_iv("y ~ g + [x + x:g ~ w + w:g]", data).params
    for confounding in ("generic", "any"):
        fit = fi.smooth_iv("y ~ [x + g ~ w + g]", data, confounding=confounding)
        effects = [fit.contrast([0, group], [1, group]).estimate for group in (0, 1)]
        close(effects, [line["x"], line["x"] + line["x:g"]])


def test_cells_that_the_data_do_not_determine_keep_a_prior():
    w, g, v, e = np.random.default_rng(0).normal(size=(4, 2000))
    data = pd.DataFrame({"w": (w > 0) & (g > 0), "g": g > 0, "x": w + v > 0}).astype(float)
    fit = fi.smooth_iv("y ~ [x + g ~ w + g]", data.assign(y=data.x + v + e))
    assert fit.contrast([0, 0], [1, 0]).std_error > 2 * fit.contrast([0, 1], [1, 1]).std_error


@pytest.mark.slow
def test_three_regressors_interact():
    design = fi.simulate.demand(2000, rng=0)
    truth, errors = design.truth(*design.data[["p", "t", "s"]].to_numpy().T), {}
    for confounding in ("generic", "any"):
        fit = fi.smooth_iv(design.formula, design.data, confounding=confounding)
        errors[confounding] = np.mean((fit.predict(design.data) - truth) ** 2)
        assert ("only in pairs" in flat(fit)) == (confounding == "any")
        assert (fit.band().std_error > 0).all()
    assert errors["generic"] < errors["any"] / 3


@pytest.mark.slow
def test_confounding_where_the_instrument_is_weak_is_not_given_to_g():
    """In some seasons the cost hardly moves the price. The error is at a low price in those."""
    design = fi.simulate.demand(10_000, rng=1)
    data, noise = design.data, np.random.default_rng(2).normal(size=10_000)
    season = (design.truth(0, data.t, 1) - 100) / 10
    shock = data.p - 25 - (data.c + 3) * season
    y = design.truth(data.p, data.t, data.s) / 158 + 0.9 * shock + 0.44 * noise
    grid = pd.DataFrame(product([15], [8.5, 9, 9.5], range(1, 8)), columns=["p", "t", "s"])
    fitted = fi.smooth_iv(design.formula, data.assign(y=y)).predict(grid)
    assert abs(np.mean(fitted - design.truth(**grid) / 158)) < 0.3


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("local_sieve_iv", {"given": "c", "at": 0}),
        ("single_index_iv", {}),
        ("quantile_iv", {}),
        ("duration_iv", {}),
        ("transformation_iv", {}),
    ],
)
def test_the_other_fits_take_the_option(rich, name, options):
    function, model = getattr(fi, name), "y ~ c + [x + x2 ~ w + w2]"
    assert ("cancel" in flat(function(model, rich, **options))) == (name != "transformation_iv")
    assert "cancel" in flat(function(model, rich, confounding="generic", **options))
    assert "cancel" not in flat(function(model, rich, confounding="any", **options))
    with pytest.raises(fi.FastIVError, match="needs the default prior"):
        function(model, rich, confounding="generic", basis=fi.Legendre(3), **options)


def test_the_control_function_has_its_own_model_of_the_confounding(rich):
    fit = partial(fi.control_function, "y ~ [x ~ w]", rich)
    close(fit(confounding="any").curve([0]), fit().curve([0]))
    with pytest.raises(fi.FastIVError, match="its own model"):
        fit(confounding="generic")


def confounded(g, n, seed):
    w, v, e = np.random.default_rng(seed).normal(size=(3, n))
    x = 0.7 * w + 0.7 * v
    return fi.Arrays(g(x) + 0.3 * v + 0.4 * e, x, w)


def test_the_band_for_the_slope_covers_beside_a_kink():
    points = np.linspace(-1.95, 1.95, 40)
    fits = [fi.smooth_iv(confounded(np.abs, 4000, seed), rng=0) for seed in range(20)]
    bands, truth = [fit.band(points, deriv=1) for fit in fits], np.sign(points)
    assert np.mean([((b.lower < truth) & (truth < b.upper)).all() for b in bands]) >= 0.8
    assert np.mean([b.upper - b.lower for b in bands]) < 3


@pytest.mark.parametrize("level", [0.25, 0.5])
@pytest.mark.parametrize("height", [1, 0.2])
def test_a_quantile_curve_gains_from_borrowing(level, height):
    """With so strong an instrument, the gain is mostly in the error."""
    points, found = np.linspace(-1.8, 1.8, 19), {"generic": [], "any": []}
    truth = height * np.tanh(2 * points) + stats.norm.ppf(level, scale=0.5)
    for seed, confounding in product(range(8), found):
        arrays = confounded(lambda x: height * np.tanh(2 * x), 3000, seed)
        band = fi.quantile_iv(arrays, quantile=level, confounding=confounding, rng=0).band(points)
        errors, reach = abs(band.estimate - truth), band.upper - band.estimate
        found[confounding].append([(errors < reach).all(), errors.mean(), reach.mean()])
    covered, error, reach = np.mean(found["generic"], axis=0)
    _, own_error, own_reach = np.mean(found["any"], axis=0)
    assert covered >= 7 / 8
    assert error < 0.9 * own_error
    assert reach < own_reach


def test_a_quantile_curve_borrows_alike_for_a_category_and_its_dummy():
    w, v, e, z = np.random.default_rng(0).normal(size=(4, 3000))
    data = pd.DataFrame({"t": 1.0 * (w + v > 0), "z": z, "w": w})
    data["y"] = data.t * (1 + z / 2) + np.sin(z) + 0.5 * v + 0.5 * e
    at = pd.DataFrame({"t": [0.0, 1.0], "z": [0.5, 0.5]})
    plain, labelled = (
        fi.quantile_iv(f"y ~ [{t} + z ~ w + z]", data).band(at) for t in ("t", "C(t)")
    )
    assert (abs(plain.estimate - labelled.estimate) < plain.std_error / 4).all()
    assert (abs(plain.estimate - np.sin(0.5) - [0, 1.25]) < 3 * plain.std_error).all()


@pytest.mark.parametrize("last_digits", range(4))
def test_a_wild_tail_in_the_instruments_own_quantile_curve_does_not_move_the_level(last_digits):
    """Here rounding decides whether that curve converges, and where it is at the largest x."""
    data = hard.draw(hard.Setting("skewed"), 1017)
    curve = data.x / 2 + np.sin(1.5 * np.arcsinh(data.x))
    data["y"] = (curve + (1 + np.tanh(data.x) / 2) * np.expm1(data.u)) * (1 + 1e-13 * last_digits)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = fi.quantile_iv("y ~ [x ~ w]", data, quantile=0.1)
    assert ["did not converge" in str(w.message) for w in caught] == [True] * (not fit.converged)
    assert abs(fit.curve([0]) - np.expm1(stats.norm.ppf(0.1) / 2)) < 0.15


def test_a_quantile_with_very_few_rows_beyond_it_does_not_borrow():
    fit = partial(fi.quantile_iv, confounded(np.sin, 500, 0), quantile=0.97)
    close(fit().curve([0, 1]), fit(confounding="any").curve([0, 1]))
    assert "cancel" not in flat(fit())


def test_the_band_for_a_smooth_curve_narrows_with_the_noise():
    w, v, e = np.random.default_rng(0).normal(size=(3, 3000))
    x, points = 0.7 * w + 0.7 * v, np.linspace(-1.5, 1.5, 7)
    arrays = fi.Arrays(np.sin(x) + (v + e) / 140, x, w)
    generic, own = (fi.smooth_iv(arrays, confounding=c, rng=0) for c in ("generic", "any"))
    assert width(generic, points) < width(own, points)


def test_a_quantile_curve_s_tests_use_the_instruments_alone(rich):
    fits = [fi.quantile_iv("y ~ c + [x ~ w]", rich, confounding=own) for own in ("generic", "any")]
    close(*(fit.overidentification.statistic for fit in fits))
    close(*(fit.linearity.statistic for fit in fits))


def test_an_unknown_assumption_is_refused(rich):
    with pytest.raises(fi.FastIVError, match="confounding"):
        fi.smooth_iv("y ~ [x ~ w]", rich, confounding="none")
