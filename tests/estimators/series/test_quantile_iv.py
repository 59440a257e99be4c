import numpy as np
import pytest
from scipy.optimize import least_squares

import fastiv as fi
from bench.studies.models import _quantiles
from tests import dense
from tests.dense import close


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
