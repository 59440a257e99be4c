import numpy as np
from scipy.optimize import least_squares

import fastiv as fi
from tests import dense
from tests.dense import close


def test_single_index_minimises_the_profiled_criterion():
    data = fi.simulate.single_index(2000, rng=0).data
    instruments = np.linalg.qr(dense.tensor(np.vander(data.w1, 4), np.vander(data.w2, 4)))[0]

    def fitted(theta):
        return np.vander(data.x1 + theta[0] * data.x2, 4) @ theta[1:]

    best = least_squares(
        lambda theta: (fitted(theta) - data.y) @ instruments,
        [-0.5, 0, 0, 1, 0],
        "3-point",
        xtol=1e-13,
        ftol=1e-13,
    )
    fit = fi.single_index_iv(
        "y ~ [x1 + x2 ~ w1 + w2]", data, basis=fi.Legendre(4), instrument_basis=fi.Legendre(4)
    )
    covariance = dense.score_covariance(
        (fitted(best.x) - data.y.to_numpy())[:, None] * instruments @ np.linalg.pinv(best.jac).T
    )
    points = np.linspace(0, 0.5, 5)
    close(fit.params, [1, best.x[0]], 1e-4)
    close(fit.std_errors, [0, covariance[0, 0] ** 0.5], 1e-3)
    close(fit.predict(data), fitted(best.x), 1e-4)
    close(fit.band(points).std_error, dense.errors(np.vander(points, 4), covariance[1:, 1:]), 1e-3)


def test_the_search_on_a_few_rows_loses_no_control_of_a_sorted_panel():
    data = fi.simulate.single_index(24_000, rng=0)
    years, rare = np.arange(24_000) % 12, np.arange(24_000) == 7777
    rows = data.data.assign(year=years, rare=1.0 * (rare | np.roll(rare, 1)))
    fit = fi.single_index_iv(data.formula.replace("~", "~ C(year) + rare +", 1), rows)
    assert len(fit.params) == 14
