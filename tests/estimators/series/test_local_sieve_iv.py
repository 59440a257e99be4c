import numpy as np
import pytest
from scipy.integrate import quad

import fastiv as fi
from tests import dense
from tests.dense import close


@pytest.mark.parametrize("at", [0.5, 0.05])
def test_local_fit_is_equation_4_7(at):
    data, points = fi.simulate.varying(3000, rng=0).data, np.linspace(0.1, 0.9, 5)
    kernel, u = dense.KERNELS["biweight"], ((data.z - at) / 0.2).to_numpy()
    m1, m2 = (
        quad(lambda t, k=k: t**k * kernel(t), max((data.z.min() - at) / 0.2, -1), 1)[0]
        for k in (1, 2)
    )
    weights, right, left = kernel(u) * (m2 - m1 * u), np.vander(data.x, 3), np.vander(data.w, 3)
    matrix = np.linalg.solve(left.T * weights @ right, left.T * weights)
    beta = matrix @ data.y
    fit = fi.local_sieve_iv(
        "y ~ z + [x ~ w]", data, given="z", at=at, bandwidth=0.2, basis=fi.Legendre(3)
    )
    covariance = dense.score_covariance((matrix * (data.y - right @ beta).to_numpy()).T)
    close(fit.curve(points), np.vander(points, 3) @ beta)
    close(fit.band(points).std_error, dense.errors(np.vander(points, 3), covariance))
    close(
        fit.average_derivative(data).estimate,
        np.average(2 * beta[0] * data.x + beta[1], weights=weights),
    )


@pytest.mark.parametrize(("given", "at"), [("kind", "b"), ("pop", 2)])
def test_a_discrete_variable_selects_a_subsample(rich, given, at):
    local = fi.local_sieve_iv(f"y ~ {given} + c + [x ~ w]", rich, given=given, at=at, rng=0)
    close(local.band(), fi.sieve_iv("y ~ c + [x ~ w]", rich[rich[given] == at], rng=0).band())


def test_class_size(real):
    data = real("angrist_lavy_grade4")
    formula = "avg_verbal ~ pct_disadvantaged + [class_size ~ maimonides]"
    options = {
        "given": "pct_disadvantaged",
        "at": 1.5,
        "bandwidth": 1.5,
        "basis": fi.Legendre(3),
        "cluster": "school_id",
    }
    fit = fi.local_sieve_iv(formula, data, bootstrap="pairs", rng=0, **options)
    found, band = fit.average_derivative(data), fit.band(np.arange(20, 41))
    assert (round(found.estimate, 3), round(found.std_error, 3)) == (0.080, 0.087)
    assert band.lower.max() < band.upper.min()  # as in the paper, a flat line fits in the band
