import numpy as np
import pytest

from fastiv.estimators.kernel._regularisation import landweber_inverse, tikhonov_inverse

VECTORS = np.eye(5) + np.random.default_rng(0).normal(size=(5, 5)) / 3


def with_eigenvalues(values):
    return VECTORS * values @ np.linalg.inv(VECTORS)


@pytest.mark.parametrize("iterations", [1, 2, 7, 300])
def test_landweber_filters_each_eigenvalue(iterations):
    values = np.array([1, 0.3, 0.01, 1e-4, -1e-4])
    inverse = landweber_inverse(with_eigenvalues(values), iterations)
    filtered = (1 - (1 - values / 2) ** iterations) / values
    np.testing.assert_allclose(inverse.matrix, with_eigenvalues(filtered), 0, 1e-8)
    assert inverse.unstable == 0


def test_landweber_leaves_out_the_directions_that_grow():
    values = np.array([8, 1, 0.01, -0.02, 0.3])
    inverse = landweber_inverse(with_eigenvalues(values), 2000)
    filtered = [0, 1, 100 * (1 - 0.995**2000), 0, 1 / 0.3]
    np.testing.assert_allclose(inverse.matrix, with_eigenvalues(filtered), 0, 1e-7)
    assert inverse.unstable == 2


def test_tikhonov_leaves_out_a_direction_near_its_pole():
    values = np.array([8, 1, 0.01, -0.0099, -0.001])
    inverse = tikhonov_inverse(with_eigenvalues(values), np.eye(5), 0.01, 1)
    filtered = 1 / (values + 0.01) * [1, 1, 1, 0, 1]
    np.testing.assert_allclose(inverse.matrix, with_eigenvalues(filtered), 0, 1e-7)
    assert inverse.unstable == 1
