"""What is worked out from a fit respects its shape, and sieve_iv warns as smooth_iv does."""

import warnings
from functools import partial

import numpy as np
import pytest
from scipy.stats import chi2

import fastiv as fi
from tests import dense
from tests.dense import close

POINTS = np.linspace(0.02, 0.98, 30)
SIEVE = partial(fi.sieve_iv, basis=fi.BSpline(3, 2), instrument_basis=fi.BSpline(3, 4))
FITS = [fi.smooth_iv, SIEVE, partial(SIEVE, bootstrap="pairs"), partial(SIEVE, include_bias=True)]


def flat(seed=0, n=1500):
    data = fi.simulate.benchmark(n, g=np.zeros_like, rng=seed).data
    return data.assign(high=data.w > 0.5)


@pytest.mark.parametrize("estimator", FITS)
@pytest.mark.parametrize(("shape", "deriv", "sign"), [("increasing", 1, 1), ("concave", 2, -1)])
def test_every_bootstrap_curve_has_the_shape(estimator, shape, deriv, sign):
    fit = estimator("y ~ [x ~ w]", flat().eval("y = y + 1e4"), shape=shape, draws=99, rng=0)
    derivatives = fit.bootstrap_curves(POINTS, deriv)
    assert (sign * derivatives).min() > -1e-6
    assert derivatives.std(axis=0).max() > 0.01
    close(fit.bootstrap_curves(POINTS).mean(axis=0) - 1e4 + 1, fit.curve(POINTS) - 1e4 + 1, 0.2)


@pytest.mark.parametrize("estimator", FITS[:2])
def test_an_interval_is_the_unrestricted_one_less_what_the_shape_rules_out(estimator):
    data = flat()
    shaped, free = (estimator("y ~ [x ~ w]", data, shape=own) for own in ("increasing", None))
    for question in (
        lambda fit: fit.contrast(0.2, 0.7),
        lambda fit: fit.average_derivative(data, rows="fixed"),
        lambda fit: fit.average_effect(data, {"x": (0.1, 0.5)}),
    ):
        low, high = question(free).conf_int()
        assert low < 0
        close(question(shaped).conf_int(), [0, max(high, question(shaped).estimate)], 1e-6)
        close((2 - question(shaped)).conf_int()[1], 2)
        close(question(shaped).pvalue, question(free).pvalue, 1e-6)
    assert (shaped.average_derivative(data, by="high").conf_int().lower > -1e-12).all()
    # Neither a level nor a difference of slopes has a known sign.
    assert (shaped.contrast(0.2, 0.4) - shaped.contrast(0.6, 0.8)).conf_int()[0] < 0
    close(*(fit.functional(data, 1.0).conf_int() for fit in (shaped, free)), 0.1)


def test_convexity_signs_a_difference_of_slopes():
    fit = fi.smooth_iv("y ~ [x ~ w]", flat(), shape="convex")
    assert (fit.contrast(0.6, 0.8) - fit.contrast(0.2, 0.4)).conf_int()[0] == pytest.approx(0)
    assert fit.contrast(0.2, 0.4).conf_int()[0] < 0


def test_the_mean_slopes_respect_the_shape():
    assert (fi.smooth_iv("y ~ [x ~ w]", flat(), shape="decreasing").mean_slopes.upper < 1e-12).all()


def test_sieve_iv_warns_of_a_contradicted_shape():
    with pytest.warns(fi.FastIVWarning, match="contradict the shape"):
        SIEVE("y ~ [x ~ w]", flat().eval("y = y - x"), shape="increasing")


@pytest.mark.parametrize("include_bias", [False, True])
def test_sieve_iv_warns_of_an_invalid_instrument(include_bias):
    data = flat(n=5000).eval("y = y + 0.2 * sin(14 * w)")
    with pytest.warns(fi.FastIVWarning, match="overidentifying restrictions are rejected"):
        fi.sieve_iv("y ~ [x ~ w]", data, basis=fi.BSpline(3, 1), include_bias=include_bias)


def test_the_warnings_p_value_is_about_hansens():
    data = flat(n=5000).eval("y = y + 0.06 * sin(14 * w)")
    psi, b = dense.spline(data.x, 3, 2)(data.x), dense.spline(data.w, 3, 4)(data.w)
    scores = b * (data.y - psi @ dense.two_stage(data.y, psi, b)[0]).to_numpy()[:, None]
    root = np.linalg.inv(np.linalg.cholesky(scores.T @ scores))
    statistic = np.linalg.lstsq(root @ b.T @ psi, root @ b.T @ data.y, rcond=None)[1][0]
    with pytest.warns(fi.FastIVWarning, match="overidentifying") as caught:
        SIEVE("y ~ [x ~ w]", data)
    found = float(str(caught[0].message).split("p = ")[1].split(")")[0])
    assert chi2.isf(found, 2) == pytest.approx(statistic, rel=0.1)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("kind", ["heteroscedastic", "clustered"])
def test_a_true_model_is_seldom_warned_of(kind):
    from bench.studies.running import dependent

    options = {"cluster": "group"} if kind == "clustered" else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(400):
            data = dependent(1000, kind, seed).eval("y = u")
            SIEVE("y ~ [x ~ w]", data, shape="increasing", **options)
    messages = [str(own.message) for own in caught]
    # At a true rate of 1%, more than 11 of 400 has a chance under 0.001.
    assert sum("overidentifying" in message for message in messages) <= 11
    assert sum("contradict" in message for message in messages) <= 11


@pytest.mark.parametrize("tuning", [{"ridge": 1e-5}, {"penalty": 1e-2, "penalty_order": 0}])
def test_a_penaltys_bias_does_not_count_against_a_true_shape(tuning):
    data = fi.simulate.benchmark(2000, g=np.sqrt, rng=0).data
    fit = SIEVE("y ~ [x ~ w]", data, shape="increasing", **tuning)
    assert "contradict" not in fit.summary()
    with pytest.warns(fi.FastIVWarning, match="contradict the shape"):
        SIEVE("y ~ [x ~ w]", data, shape="decreasing", **tuning)
