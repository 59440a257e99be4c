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
    rays[5], pulls, points = 0, rng.normal(size=40) / 9, rng.normal(size=(50, size))
    expected = [nnls((rays + np.outer(pulls, point)).T, point)[1] ** 2 for point in points]
    np.testing.assert_allclose(kernels.cone_distances(rays, pulls, points), expected, 1e-7, 1e-12)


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


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("setting", [{}, {"clusters": 40}, {"strength": 0.1}])
@pytest.mark.parametrize(
    ("curve", "shape"),
    [("constant", "increasing"), ("line", "convex"), ("step", "decreasing"), ("kink", "convex")],
)
def test_size_at_the_boundary_and_inside(curve, shape, setting):
    tests = (
        fi.shape_test(design(curve, seed, **setting), shape=shape, draws=99, rng=seed)
        for seed in range(60)
    )
    assert sum(test.pvalue < 0.05 for test in tests) <= 7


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


def test_a_step_in_an_exogenous_regressor_is_inside_the_null():
    pvalues = []
    for seed in range(30):
        w, v, z, e = np.random.default_rng(seed).normal(size=(4, 1000))
        model = fi.Arrays(5 * (z > 0.33) + 0.6 * v + 0.8 * e, np.c_[w + v, z], np.c_[w, z])
        pvalues.append(fi.shape_test(model, shape="increasing", draws=99, rng=seed).pvalue)
    assert np.mean(np.array(pvalues) < 0.05) <= 0.1
    assert fi.shape_test(model, shape="decreasing", rng=0).pvalue < 0.01
