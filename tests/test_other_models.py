"""quantile_iv, single_index_iv, transformation_iv, and the dynamic designs."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import fastiv as fi
from bench.studies.models import _error, _quantiles, _slope

from . import dense
from .dense import close


def test_quantile_iv_minimises_the_smoothed_criterion(rich):
    right = np.column_stack([np.vander(rich.x, 4), rich.c])
    left = np.linalg.qr(np.column_stack([np.vander(rich.w, 6), rich.c]))[0]
    step = (15 / 16 * np.polynomial.Polynomial([1, 0, -1]) ** 2).integ(lbnd=-1)

    def moments(beta):
        return step(np.clip((right @ beta - rich.y.to_numpy()) / 0.5, -1, 1)) - 0.3

    best = least_squares(
        lambda beta: moments(beta) @ left,
        dense.two_stage(rich.y, right, left)[0],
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
        moments(best.x)[:, None] * left @ np.linalg.pinv(best.jac).T
    )
    assert fit.converged
    close(fit.predict(rich), right @ best.x, 1e-4)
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


def test_a_fit_that_does_not_converge_says_so(rich, monkeypatch):
    monkeypatch.setattr("fastiv.solvers.gauss_newton.MOST_STEPS", 1)
    with pytest.warns(fi.FastIVWarning, match="did not converge"):
        fit = fi.quantile_iv("y ~ [x ~ w]", rich, quantile=0.1)
    assert not fit.converged and "did not converge" in fit.summary()


def test_quantile_accuracy_and_coverage():
    found = np.array([_quantiles(seed) for seed in range(40)])
    assert np.median(found[..., 0], axis=0).max() <= 0.05
    assert 0.9 <= found[..., 1].mean() <= 0.98


def test_single_index_minimises_the_profiled_criterion():
    data = fi.simulate.single_index(2000, rng=0).data
    left = np.linalg.qr(dense.tensor(np.vander(data.w1, 4), np.vander(data.w2, 4)))[0]

    def fitted(theta):
        return np.vander(data.x1 + theta[0] * data.x2, 4) @ theta[1:]

    best = least_squares(
        lambda theta: (fitted(theta) - data.y) @ left,
        [-0.5, 0, 0, 1, 0],
        "3-point",
        xtol=1e-13,
        ftol=1e-13,
    )
    fit = fi.single_index_iv(
        "y ~ [x1 + x2 ~ w1 + w2]", data, basis=fi.Legendre(4), instrument_basis=fi.Legendre(4)
    )
    covariance = dense.score_covariance(
        (fitted(best.x) - data.y.to_numpy())[:, None] * left @ np.linalg.pinv(best.jac).T
    )
    points = np.linspace(0, 0.5, 5)
    close(fit.params, [1, best.x[0]], 1e-4)
    close(fit.std_errors, [0, covariance[0, 0] ** 0.5], 1e-3)
    close(fit.predict(data), fitted(best.x), 1e-4)
    close(fit.band(points).std_error, dense.errors(np.vander(points, 4), covariance[1:, 1:]), 1e-3)


def test_transformation_is_two_stage_least_squares_for_the_normalised_regressor():
    data = fi.simulate.transformation(2000, psi=True, rng=0).data
    phi, psi = np.vander(data.y, 4), np.vander(data.z, 4)[:, :3]
    psi -= psi.mean(axis=0)
    left = np.hstack([np.vander(data[name], 5) for name in ("x1", "w2", "w3")])
    beta, covariance = dense.two_stage(
        data.x1, right := np.column_stack([phi, -psi, -data.x2]), left
    )
    fit = fi.transformation_iv(
        "y ~ [x1 + x2 + z ~ x1 + w2 + w3]",
        data,
        nonparametric="z",
        basis=fi.Legendre(4),
        instrument_basis=fi.Legendre(5),
    )
    close(fit.params, [1, beta[-1]])
    close(fit.std_errors, [0, covariance[-1, -1] ** 0.5])
    close(fit.curve(data.y), phi @ beta[:4])
    close(fit.band(data.y[:9]).std_error, dense.errors(phi[:9], covariance[:4, :4]))
    close(fit.component("z").curve(data.z), psi @ beta[4:7])
    close(fit.residuals(data), right @ beta - data.x1)


@pytest.mark.parametrize("name", ["single_index", "transformation"])
def test_intervals_for_the_slope_cover(name):
    assert np.mean([_slope(name, {}, seed)[2] for seed in range(40)]) >= 0.85


@pytest.mark.parametrize(
    "name",
    ["location_scale", "single_index", "transformation", "additive", "markov", "panel", "duration"],
)
def test_errors_fall_where_ignoring_endogeneity_stays_biased(name):
    small, large = (
        np.median([_error(name, n, False, seed) for seed in range(3)]) for n in (2000, 60_000)
    )
    assert large < small and _error(name, 60_000, True, 0) > 2 * large


def test_components_of_an_additive_fit():
    design, points = fi.simulate.additive(20_000, rng=0), np.linspace(0.1, 0.9, 9)
    fit = fi.sieve_iv(design.formula, design.data, combine="additive", rng=0)
    band = fit.component("x2").band(points)
    assert ((band.lower < 2 * points**2 - 2 / 3) & (2 * points**2 - 2 / 3 < band.upper)).all()
    rest = fit.curve(np.c_[points, points]) - fit.component("x1").curve(points) - band.estimate
    assert np.ptp(rest) < 1e-10
    assert abs(fit.component("x2").curve(design.data.x2).mean()) < 1e-10


def test_a_categorical_psi_is_a_set_of_dummies(rich):
    fit = fi.transformation_iv("y ~ [x + kind ~ w + kind]", rich, nonparametric="kind")
    close(fit.predict(rich), rich.x + fit.component("kind").curve(rich.kind))
