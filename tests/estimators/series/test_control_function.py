import re

import numpy as np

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
