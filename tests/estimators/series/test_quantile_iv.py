import numpy as np
import pytest
from scipy.optimize import least_squares

import fastiv as fi
from tests import dense
from tests.dense import close


def test_quantile_iv_minimises_the_smoothed_criterion(rich):
    regressors = np.column_stack([np.vander(rich.x, 4), rich.c])
    instruments = np.linalg.qr(np.column_stack([np.vander(rich.w, 6), rich.c]))[0]
    step = (15 / 16 * np.polynomial.Polynomial([1, 0, -1]) ** 2).integ(lbnd=-1)

    def moments(beta):
        return step(np.clip((regressors @ beta - rich.y.to_numpy()) / 0.5, -1, 1)) - 0.3

    best = least_squares(
        lambda beta: moments(beta) @ instruments,
        dense.two_stage(rich.y, regressors, instruments)[0],
        "3-point",
        xtol=1e-13,
        ftol=1e-13,
    )
    fit = fi.quantile_iv(
        "y ~ c + [x ~ w]",
        rich,
        quantile=0.3,
        basis=fi.Legendre(4),
        instrument_basis=fi.Legendre(6),
        penalty=0,
        bandwidth=0.5,
    )
    covariance = dense.score_covariance(
        moments(best.x)[:, None] * instruments @ np.linalg.pinv(best.jac).T
    )
    assert fit.converged
    close(fit.predict(rich), regressors @ best.x, 1e-4)
    close(fit.std_errors, np.sqrt(covariance[-1:, -1]), 1e-3)


def test_quantile_curves_do_not_cross():
    design = fi.simulate.location_scale(800, rng=0)
    fit = fi.quantile_iv(
        design.formula, design.data, quantile=np.linspace(0.4, 0.6, 11), basis=fi.BSpline(3, 3)
    )
    points = np.linspace(design.data.x.min(), design.data.x.max(), 200)
    fitted = np.column_stack(
        [
            fi.quantile_iv(design.formula, design.data, quantile=q, basis=fi.BSpline(3, 3)).curve(
                points
            )
            for q in fit
        ]
    )
    assert (np.diff(fitted) < 0).any() and (np.diff(fit.curve(points)) >= 0).all()
    close(fit.band(points).estimate, np.sort(fitted).T.ravel())


@pytest.mark.parametrize("basis", [None, fi.BSpline()])
def test_a_fit_that_does_not_converge_says_so(rich, monkeypatch, basis):
    monkeypatch.setattr("fastiv.solvers.gauss_newton.MOST_STEPS", 1)
    monkeypatch.setattr("fastiv.quasi_bayes.specification.QUANTILE_STEPS", 0)
    monkeypatch.setattr("fastiv.quasi_bayes.specification.BANDWIDTH_ROUNDS", 1)
    with pytest.warns(fi.FastIVWarning, match="did not converge"):
        fit = fi.quantile_iv("y ~ [x ~ w]", rich, quantile=0.1, basis=basis)
    assert not fit.converged and "did not converge" in fit.summary()


def treated(seed, outcome, n=2000):
    """A binary x and instrument. The outcome is a function of x and a standard normal."""
    a, v, e = np.random.default_rng(seed).normal(size=(3, n))
    x = 1.0 * (1.5 * (a > 0) - 0.75 + v > 0)
    return {"y": outcome(x, 0.6 * v + 0.8 * e), "x": x, "w": 1.0 * (a > 0)}


def sloped(seed, outcome, n=5000):
    w, v, e = np.random.default_rng(seed).normal(size=(3, n))
    x = 0.7 * w + 0.6 * v
    return {"y": outcome(x, 0.6 * v + 0.8 * e), "x": x, "w": w}


@pytest.mark.parametrize("basis", [None, fi.BSpline(), fi.Legendre(2)])
@pytest.mark.parametrize("outlier", [9_999_999, 1e15])
def test_an_outlier_does_not_move_the_median(basis, outlier):
    data = sloped(0, lambda x, u: 2 + x + u, 2000)
    spoilt = {**data, "y": np.where(data["y"] == data["y"].max(), outlier, data["y"])}
    clean, other = (
        fi.quantile_iv("y ~ [x ~ w]", own, basis=basis, rng=0).band([-1, 0, 1])
        for own in (data, spoilt)
    )
    assert (np.abs(other.estimate - clean.estimate) < 0.25 * clean.std_error).all()
    np.testing.assert_allclose(other.std_error, clean.std_error, 0.1)


@pytest.mark.parametrize("basis", [None, fi.Legendre(2)])
def test_a_small_group_far_beyond_the_winsorising_limits_is_found(basis):
    a, v, e = np.random.default_rng(0).normal(size=(3, 2000))
    w = 1.0 * (a > 1.3)
    data = {"y": 100 * w * (v > 0) + 0.6 * v + 0.8 * e, "x": w * (v > 0), "w": w}
    np.testing.assert_allclose(
        fi.quantile_iv("y ~ [x ~ w]", data, basis=basis).curve([0, 1]), [0, 100], atol=0.6
    )


def test_the_default_on_two_cells_is_their_sample_quantiles():
    data = treated(0, lambda x, u: (1 + x) * u, 20_000)
    band = fi.quantile_iv("y ~ [x ~ x]", data, quantile=0.25).band([0, 1])
    for cell, row in band.iterrows():
        own = data["y"][data["x"] == cell]
        low, middle, high = np.quantile(own, [0.2, 0.25, 0.3])
        error = (0.25 * 0.75 / len(own)) ** 0.5 * (high - low) / 0.1
        assert abs(row.estimate - middle) < error / 2 and 0.85 < row.std_error / error < 1.25


def test_wages_rise_steadily_with_schooling(real):
    fit = fi.quantile_iv("lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", real("mroz"))
    curve = fit.curve(np.arange(8, 18))
    assert curve.min() > 0.5 and curve.max() < 2 and (np.diff(curve) > 0).all()


def test_an_outcome_that_is_mostly_zero_is_not_continuous(real):
    model = "e_vote_buying ~ lpopulation + [lm_pob_mesa ~ lz_pob_mesa_f]"
    with pytest.warns(fi.FastIVWarning) as caught:
        fi.quantile_iv(model, real("rueda"))
    assert any("not continuous" in str(warning.message) for warning in caught)
    top_coded = sloped(0, lambda x, u: np.minimum(x + u, 1.5))
    assert "not continuous" not in fi.quantile_iv("y ~ [x ~ w]", top_coded, quantile=0.3).summary()


@pytest.mark.slow
def test_an_outer_quantile_converges_on_a_million_rows():
    data = fi.simulate.benchmark(1_000_000, rng=0).data
    assert fi.quantile_iv("y ~ [x ~ w]", data, quantile=0.9).converged


def test_a_steep_tail_is_noted_and_the_logarithm_mends_it():
    w, v, e = np.random.default_rng(0).normal(size=(3, 3000))
    x = 0.8 * w + 0.6 * v
    logarithm = x + 0.6 * v + 0.8 * e
    for y, is_noted in ((np.exp(logarithm), True), (logarithm, False)):
        fit = fi.quantile_iv(arrays := fi.Arrays(y, x, w), rng=0)
        slope = fit.average_derivative(arrays)
        assert ("steep tail" in str(fit)) == ("steep tail" in str(slope)) == is_noted
    assert abs(slope.estimate - 1) < 2 * slope.std_error
