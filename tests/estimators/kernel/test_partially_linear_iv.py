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


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"measure": "efficient"},
        {"method": "separate"},
        {"method": "separate", "measure": "uniform"},
    ],
)
def test_partially_linear_intervals_cover(options):
    ratios = []
    for seed in range(150):
        w1, w2, u, e1, e2 = np.random.default_rng(seed).normal(size=(5, 300))
        x, z = w1 + 0.5 * (u + e1), w2 + 0.5 * (u + e2)  # the two ranges are orthogonal
        fit = fi.partially_linear_iv(
            fi.Arrays(x + np.sin(z) + u, np.c_[x, z], np.c_[w1, w2]), linear="x1", **options
        )
        ratios.append((fit.params["x1"] - 1) / fit.std_errors["x1"])
    assert abs(np.mean(ratios)) < 0.4 and 0.8 < np.std(ratios) < 1.2
