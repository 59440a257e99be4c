import numpy as np
import pytest

import fastiv as fi
from tests.dense import close


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("efficient", [False, True])
def test_functional_iv_is_equation_2_16(n, efficient):
    data = fi.simulate.functional(n, points=30, rng=0).data
    root = np.sqrt(np.convolve(np.diff(data["grid"]), [0.5, 0.5]))
    x, w = ((data[key] - data[key].mean(axis=0)) * root for key in ("curves", "instruments"))
    if efficient:
        values, vectors = np.linalg.eigh(w.T @ w / n)
        w = w @ vectors * np.sqrt(np.abs(values)) / (values + values[-1] / np.sqrt(n))
    operator = w.T @ x
    normal = operator.T @ operator
    beta = np.linalg.solve(
        1e-3 * np.linalg.norm(normal, 2) * np.eye(30) + normal, operator.T @ w.T @ data["y"]
    )
    fit = fi.functional_iv(**data, alpha=1e-3, efficient=efficient)
    close(fit.curve(data["grid"]), beta / root)
    close(fit.predict(data["curves"]), x @ beta + data["y"].mean())
