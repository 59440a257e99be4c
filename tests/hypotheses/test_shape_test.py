import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls

import fastiv as fi
from fastiv_ext import kernels

CURVES = {
    "constant": np.zeros_like,
    "line": np.positive,
    "step": lambda x: -2.0 * (x > 0.3),
    "kink": lambda x: 2 * np.abs(x - 0.3),
    "saturating": lambda x: -np.exp(-x / 2),
}


def design(curve, seed, n=1000, strength=0.7, clusters=None):
    rng = np.random.default_rng(seed)
    shocks, group = rng.normal(size=(3, n)), np.arange(n) % (clusters or n)
    if clusters:
        shocks = 0.8 * shocks + 0.6 * rng.normal(size=(3, clusters))[:, group]
    w, v, e = shocks
    x = strength * w + np.sqrt(1 - strength**2) * v
    return fi.Arrays(
        CURVES[curve](x) + 0.8 * v + 0.6 * e, x, w, cluster=group if clusters else None
    )


@pytest.mark.parametrize("size", [1, 3, 8, 20])
def test_the_kernel_equals_non_negative_least_squares(size):
    rng = np.random.default_rng(size)
    rays = np.cumsum(rng.normal(0.3, 1, (40, size)), axis=0) * 0.7 ** np.arange(size)
    rays[5], shifts, points = 0, rng.normal(size=40) / 9, rng.normal(size=(50, size))
    expected = [nnls((rays + np.outer(shifts, point)).T, point)[1] ** 2 for point in points]
    np.testing.assert_allclose(kernels.cone_distances(rays, shifts, points), expected, 1e-7, 1e-12)


def test_with_two_values_it_is_the_one_sided_test_of_a_difference_in_means():
    w, v, e = np.random.default_rng(0).normal(size=(3, 20_000))
    offered = w > 0
    x = 1.0 * (offered + v > 0.5)
    y = 0.06 * x + 0.5 * v + e
    test = fi.shape_test(fi.Arrays(y, x, offered), shape="decreasing", draws=20_000, rng=0)
    reduced = fi.linear_iv(fi.Arrays(y, 1.0 * offered, offered)).tidy().iloc[-1]
    assert reduced.estimate > 0
    assert test.statistic == pytest.approx(reduced.statistic**2, rel=0.01)
    assert test.pvalue == pytest.approx(reduced.pvalue / 2, abs=0.006)


@pytest.mark.parametrize(
    ("shape", "is_true"),
    [
        ("increasing", True),
        ("concave", True),
        (["increasing", "concave"], True),
        ("decreasing", False),
        ("convex", False),
        (["increasing", "convex"], False),
        (["decreasing", "concave"], False),
        (["decreasing", "convex"], False),
    ],
)
def test_each_shape_is_told_from_the_others(shape, is_true):
    test = fi.shape_test(design("saturating", 0, n=20_000), shape=shape, rng=0)
    assert (test.pvalue > 0.05) == is_true


def test_food_shares_fall_with_spending(real):
    model, data = "food ~ nkids + [logexp ~ logwages]", real("engel95")
    assert fi.shape_test(model, data, shape="decreasing", rng=0).pvalue > 0.1
    assert fi.shape_test(model, data, shape="increasing", rng=0).pvalue < 0.01


def test_what_cannot_be_tested_is_refused():
    w, v = np.random.default_rng(0).normal(size=(2, 500))
    with pytest.raises(fi.IdentificationError, match="too few values"):
        fi.shape_test(fi.Arrays(w + v, w + v, w > 0), shape="convex")
    with pytest.raises(fi.FastIVError, match="every g is convex"):
        fi.shape_test(fi.Arrays(w + v, w + v > 0, w), shape="convex")
    text = pd.DataFrame({"y": v, "x": np.where(w + v > 0, "high", "low"), "w": w})
    with pytest.warns(fi.FastIVWarning, match="alphabet"):
        fi.shape_test("y ~ [x ~ w]", text, shape="increasing")


def with_an_exogenous_step(seed):
    w, v, z, e = np.random.default_rng(seed).normal(size=(4, 1000))
    return fi.Arrays(5 * (z > 0.33) + 0.6 * v + 0.8 * e, np.c_[w + v, z], np.c_[w, z])


def test_a_step_up_in_an_exogenous_regressor_is_not_decreasing():
    assert fi.shape_test(with_an_exogenous_step(0), shape="decreasing", rng=0).pvalue < 0.01
