import numpy as np
import pytest

import fastiv as fi
from tests import dense
from tests.conftest import make_rich
from tests.dense import close

WIDTHS = {"x": 0.5, "x2": 0.7, "w": 0.45, "w2": 0.6}


def pick(*names):
    return {name: WIDTHS[name] for name in names}


@pytest.mark.parametrize("measure", ["density", "uniform", "normal"])
@pytest.mark.parametrize("method", ["general", "separate"])
def test_partially_linear_equals_the_papers_formulas(measure, method):
    data, z, w = make_rich(300), pick("x"), pick("w", "w2")
    kernel, on_z, on_w = (
        dense.kernel_matrix(data, data, w),
        dense.smoother(data, data, z),
        dense.smoother(data, data, w),
    )
    x, y, density = (
        (data.x2 - data.x2.mean()).to_numpy(),
        (data.y - data.y.mean()).to_numpy(),
        kernel.sum(axis=1),
    )
    squares = (
        ((data[list(w)] - data[list(w)].mean()) ** 2 / data[list(w)].var(ddof=0))
        .sum(axis=1)
        .to_numpy()
    )
    tau = {"density": density, "uniform": np.ones(300), "normal": np.exp(-squares / 2.4)}[measure]
    emphasis, operator = density / tau / np.mean(density / tau), on_w @ on_z.T
    solve = np.linalg.solve(
        1e-3 * np.eye(300) + operator.T * emphasis @ operator, operator.T * emphasis @ on_w
    )
    instrument = (kernel - np.diag(np.diag(kernel))) @ x / tau
    if method == "general":
        instrument = (on_w @ x * emphasis) @ (on_w - operator @ solve)
    beta = instrument @ y / (instrument @ x)
    for exact, tolerance in ((True, 1e-8), (False, 1e-4)):
        options = {
            "method": method,
            "measure": measure,
            "alpha": 1e-3,
            "bandwidth": z | w,
            "exact": exact,
        }
        fit = fi.partially_linear_iv("y ~ [x + x2 ~ w + w2]", data, linear="x2", **options)
        close(fit.params, [beta], tolerance)
        close(fit.curve(data), solve @ (y - x * beta) + data.y.mean(), tolerance)


@pytest.mark.parametrize("instruments", ["w", "w + w2"])
@pytest.mark.parametrize("first_stage", [lambda w: w, np.square])
def test_a_coefficient_that_the_curve_can_mimic_is_warned_of(first_stage, instruments):
    w, w2, u, e1, e2 = np.random.default_rng(0).normal(size=(5, 2000))
    x, z = first_stage(w) + 0.5 * (u + e1), w + 0.5 * (u + e2)
    data = {"y": x + np.sin(z) + u, "x": x, "z": z, "w": w, "w2": w2}
    with pytest.warns(fi.FastIVWarning) as caught:
        fi.partially_linear_iv(f"y ~ [x + z ~ {instruments}]", data, linear="x")
    assert any("coefficient of x is not identified" in str(own.message) for own in caught)


def test_an_exogenous_function_of_the_curves_argument_is_warned_of():
    z, u = np.random.default_rng(0).normal(size=(2, 1000))
    data = {"y": np.sin(z) + u, "x": np.tanh(z), "z": z}
    with pytest.warns(fi.FastIVWarning, match="coefficient of x is not identified"):
        fi.partially_linear_iv("y ~ [x + z ~ x + z]", data, linear="x")


def test_the_separate_method_is_warned_of_when_the_ranges_are_correlated():
    w, w2, u, e1, e2 = np.random.default_rng(0).normal(size=(5, 2000))
    x, z = w + w2 + 0.5 * (u + e1), w + 0.5 * (u + e2)
    model = fi.Arrays(x + z + u, np.c_[x, z], np.c_[w, w2])
    with pytest.warns(fi.FastIVWarning, match="Use method='general'"):
        fi.partially_linear_iv(model, linear="x1", method="separate")


def test_the_paths_for_many_rows_agree_with_the_exact_sums(monkeypatch):
    monkeypatch.setattr("fastiv.smoothing.grid_sums.MANY_CELLS", 0)
    design = fi.simulate.partially_linear(5500, rng=0)
    fast, exact = (
        fi.partially_linear_iv(design.formula, design.data, linear="x", exact=exact)
        for exact in (False, True)
    )
    assert 0 < np.abs(fast.predict(design.data) - exact.predict(design.data)).max() < 1e-3
    np.testing.assert_allclose(fast.std_errors, exact.std_errors, 1e-3)
