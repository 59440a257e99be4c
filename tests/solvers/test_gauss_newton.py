import numpy as np
import pytest
from scipy import optimize

import fastiv as fi
from fastiv.solvers.gauss_newton import Damping, Linearised, gauss_newton, least_squares
from tests.dense import close


def test_least_squares_finds_scipys_minimum():
    times = np.linspace(0, 3, 20)
    observed = 2 * np.exp(-1.3 * times) + np.random.default_rng(0).normal(0, 0.05, 20)

    def equations(point):
        decay = np.exp(-point[1] * times)
        return point[0] * decay - observed, np.column_stack([decay, -point[0] * times * decay])

    start = np.array([0.3, 4.0])
    expected = optimize.least_squares(lambda p: equations(p)[0], start, xtol=1e-14, ftol=1e-14)
    found = least_squares(equations, start, noise=0.05**2, rows=20)
    assert found.converged
    close(found.point, expected.x, 1e-6)


def test_least_squares_refuses_coefficients_that_the_equations_do_not_determine():
    with pytest.raises(fi.IdentificationError, match="do not determine"):
        least_squares(lambda p: (np.ones(3) * p.sum(), np.ones((3, 2))), np.ones(2), 1.0, 3)


def overshooting(point, _=None):
    """Full steps toward the solution, which is 1, would diverge."""
    step = 3 * (1 - point)
    return Linearised(point, step, float(np.abs(step).max()), np.eye(1), None)


@pytest.mark.parametrize(("most_steps", "converges"), [(50, True), (2, False)])
def test_damping_settles_steps_that_overshoot(most_steps, converges):
    rule = Damping(lambda size, length: size < 1e-8)
    last, steps = gauss_newton(overshooting, overshooting(np.zeros(1)), rule, most_steps)
    assert (abs(last.point[0] - 1) < 1e-8) == converges
    assert (steps < most_steps) == converges
