import json
import re

import numpy as np
import pytest

import fastiv as fi
from tests import dense
from tests.dense import close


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


def triangular(seed, first_stage, n=2000):
    w, v, e, c = np.random.default_rng(seed).normal(size=(4, n))
    x = first_stage(w, c, v)
    return {"y": x + c + 0.6 * v + 0.8 * e, "x": x, "w": w, "c": c}


BENT_FIRST_STAGES = {
    "square": lambda w, c, v: w + c**2 + v,
    "product": lambda w, c, v: w * (1 + c / 2) + v,
}


@pytest.mark.parametrize("first_stage", BENT_FIRST_STAGES)
def test_a_first_stage_that_bends_in_a_control_gets_a_term_for_it(first_stage):
    data = triangular(0, BENT_FIRST_STAGES[first_stage])
    fit = fi.control_function("y ~ c + [x ~ w]", data, rng=0)
    assert "1 power(s) or product(s)" in fit.summary()


@pytest.mark.parametrize("basis", [None, fi.Legendre(3)])
def test_a_first_stage_that_is_not_additive_is_warned_of(basis):
    data = triangular(0, lambda w, c, v: np.exp((w + v) / 2))
    with pytest.warns(fi.FastIVWarning, match="variance of x around its first stage"):
        fi.control_function("y ~ c + [x ~ w]", data, basis=basis)
    assert (
        "variance of"
        not in fi.control_function("y ~ c + [log(x) ~ w]", data, basis=basis).summary()
    )


def test_a_binary_regressor_gives_two_stage_least_squares(real):
    model, data = "nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]", real("k401")
    effect = np.diff(fi.control_function(model, data).curve([0, 1]))
    close(effect, [fi.linear_iv(model, data).params.p401k], 1e-7)


@pytest.mark.filterwarnings("ignore:The variance of log_p")
def test_gasoline_demand_slopes_down(real, data_folder):
    model, data = (
        json.loads((data_folder / "models.json").read_text())["gasoline"],
        real("gasoline"),
    )
    fit = fi.control_function(model["formula"], data, **model["options"])
    assert -1.2 < fit.average_derivative(data).estimate < -0.5


def test_a_regressor_of_three_or_four_values_is_warned_of():
    w, v, e = np.random.default_rng(0).normal(size=(3, 2000))
    x = np.digitize(w + v, [-1, 0, 1])
    with pytest.warns(fi.FastIVWarning, match="x takes 4 values"):
        fi.control_function(fi.Arrays(x + v + e, x, w))
