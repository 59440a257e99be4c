import numpy as np

import fastiv as fi
from fastiv.inference.reference_laws import weighted_chi_square_tail
from tests import dense
from tests.dense import close


def test_validity_statistic(rich):
    psi, fitted, tested = (
        dense.spline(rich[v], d, s, "quantile")(rich[v])
        for v, d, s in (("x", 3, 1), ("w", 4, 4), ("w", 4, 8))
    )
    maker, basis = np.eye(len(rich)) - psi @ dense.influence(psi, fitted), np.linalg.qr(tested)[0]
    residuals = maker @ rich.y
    test = fi.validity_test(
        "y ~ [x ~ w]",
        rich,
        basis=fi.BSpline(3, 1, "quantile"),
        instrument_basis=fi.BSpline(4, 4, "quantile"),
    )
    close(test.statistic, np.sum((residuals @ basis) ** 2), 1e-9)
    weights = np.linalg.eigvalsh(dense.score_covariance(maker.T @ basis * residuals[:, None]))
    close(test.pvalue, weighted_chi_square_tail(test.statistic, weights))
