"""local_sieve_iv, control_function and ill_posedness."""

import re

import numpy as np
import pytest
from scipy.integrate import quad

import fastiv as fi

from . import dense
from .dense import close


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


def test_control_function_is_two_regressions_with_their_joint_variance(rich):
    points, n = np.linspace(-2, 2, 5), len(rich)
    first = np.column_stack([np.vander(rich.w, 3), rich.c])

    def curve(weights):
        root = np.sqrt(weights)[:, None]
        v = rich.x - first @ np.linalg.lstsq(root * first, root[:, 0] * rich.x, rcond=None)[0]
        correction = residual_basis(v)[:, 1:]
        second = np.column_stack(
            [
                np.vander(rich.x, 4),
                correction - weights @ correction / weights.sum(),
                rich.c - rich.c.mean(),
            ]
        )
        return (
            np.vander(points, 4)
            @ np.linalg.lstsq(root * second, root[:, 0] * rich.y, rcond=None)[0][:4]
        )

    fit = fi.control_function(
        "y ~ c + [x ~ w]", rich, basis=fi.Legendre(4), instrument_basis=fi.Legendre(3)
    )
    segments = int(re.search(r"(\d+) spline functions", fit.summary())[1]) - 2
    residual_basis = dense.spline(
        rich.x - first @ np.linalg.pinv(first) @ rich.x, 3, segments, "quantile"
    )
    close(fit.curve(points), curve(np.ones(n)))
    jackknife = np.sqrt(
        sum(((curve(1 + 1e-5 * row) - curve(np.ones(n))) / 1e-5) ** 2 for row in np.eye(n))
    )
    np.testing.assert_allclose(fit.band(points).std_error, jackknife, rtol=0.03)


def test_singular_values_of_horowitz_example_3_1():
    design = fi.simulate.horowitz(400_000, rng=0)
    found = fi.ill_posedness(design.formula, design.data, basis=fi.Cosine(5))
    np.testing.assert_allclose(
        found.singular_values, [1, *(0.2**0.5 / np.arange(1, 5) ** 2)], atol=0.005
    )
    assert found.measure == 1 / found.singular_values[-1]
    line = fi.sieve_iv(design.formula, design.data, basis=fi.Legendre(2))
    np.testing.assert_allclose(line.curve([0.2, 0.8]), [0.2, 0.8], atol=0.003)


def test_summaries_warn_of_weak_instruments(rich):
    rich["noise"] = np.random.default_rng(1).normal(size=len(rich))
    for function in (fi.sieve_iv, fi.linear_iv, fi.ill_posedness):
        assert "instruments are weak" in function("y ~ [x ~ noise]", rich).summary()
        assert "weak" not in function("y ~ [x ~ w]", rich).summary()
