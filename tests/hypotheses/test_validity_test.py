from contextlib import suppress

import numpy as np
import pytest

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


@pytest.mark.parametrize("n, g", [(1000, np.sin), (20_000, np.sin), (2000, np.abs)])
def test_a_curve_that_a_small_basis_misses_is_no_violation(n, g):
    pvalues = []
    for seed in range(40):
        a, v, e = np.random.default_rng(seed).normal(size=(3, n))
        x = 0.9 * a + 0.436 * v
        pvalues.append(fi.validity_test(fi.Arrays(g(2 * x) + 0.3 * v + 0.4 * e, x, a)).pvalue)
    assert np.mean(np.less(pvalues, 0.05)) <= 0.15


@pytest.mark.parametrize("clusters", [20, 50])
def test_a_bent_curve_with_few_clusters_is_no_silent_violation(clusters):
    silent = 0
    for seed in range(40):
        rng, group = np.random.default_rng(seed), np.arange(2000) % clusters
        w, v, e = 0.8 * rng.normal(size=(3, 2000)) + 0.6 * rng.normal(size=(3, clusters))[:, group]
        x = 0.9 * w + 0.6 * v
        model = fi.Arrays(np.sin(2 * x) + 0.6 * v + 0.8 * e, x, w, cluster=group)
        with suppress(fi.IdentificationError, fi.FastIVWarning):
            silent += fi.validity_test(model).pvalue < 0.05
    assert silent <= 4
