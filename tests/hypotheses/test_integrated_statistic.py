import numpy as np
import pytest
from scipy.integrate import quad

import fastiv as fi
from bench.studies.specification import TESTS, rejects
from fastiv.inference.reference_laws import weighted_chi_square_tail
from tests import dense
from tests.conftest import make_rich
from tests.dense import close

WIDTH = 0.3


def direct(data, name, exogenous, cluster):
    """The statistic and its law's weights, as double sums."""
    n, y = len(data), (data.y - data.y.mean()).to_numpy()
    ranks, z = (data[["x", "w", "c"]].rank() - 0.5) / n, ["c"] * exogenous
    others = np.not_equal.outer(*[data.group.to_numpy() if cluster else np.arange(n)] * 2)
    near = dense.kernel_matrix(ranks, ranks, dict.fromkeys(["w", *z], WIDTH)) * others
    f = (
        near
        @ dense.kernel_matrix(ranks, {"x": (np.arange(24) + 0.5) / 24}, {"x": WIDTH})
        / n
        / WIDTH ** (2 + exogenous)
    )
    if exogenous:
        f = dense.tensor(
            f, np.exp(-8 * np.subtract.outer(ranks.c.to_numpy(), (np.arange(4) + 0.5) / 4) ** 2)
        )
    if name == "parametric_test":
        right = np.column_stack([np.ones(n), data[["x", *z]]])
        fitted = right @ dense.influence(right, np.column_stack([np.vander(ranks.w, 3), data[z]]))
    elif name == "exogeneity_test":
        narrow = WIDTH * n ** (-7 / 40 / (1 + exogenous) ** 2)
        fitted = dense.smoother(ranks, ranks, dict.fromkeys(["x", *z], narrow), 1, others)
    elif exogenous:
        narrow, gaussian = WIDTH * n ** (-7 / 40), dense.KERNELS["gaussian"]
        m1, m2 = (
            np.array(
                [
                    quad(lambda u, k=k: u**k * gaussian(u), -c / narrow, (1 - c) / narrow)[0]
                    for c in ranks.c
                ]
            )
            for k in (1, 2)
        )
        u = np.subtract.outer(ranks.c.to_numpy(), ranks.c.to_numpy()).T / narrow
        fitted = dense.smoother(
            ranks, ranks, {"c": narrow}, 0, others * (m2[:, None] - m1[:, None] * u)
        )
    else:
        fitted = np.full((n, n), 1 / n)
    residuals = y - fitted @ y
    scores = residuals[:, None] * (f - fitted.T @ f)
    return np.sum((residuals @ f) ** 2) / f.size, np.linalg.eigvalsh(
        dense.score_covariance(scores, data.group if cluster else None)
    ) / f.size


@pytest.mark.parametrize("name", TESTS[:3])
@pytest.mark.parametrize("exogenous", [False, True])
@pytest.mark.parametrize("cluster", [None, "group"])
def test_statistics_equal_direct_double_sums(name, exogenous, cluster):
    data = make_rich(300).eval("y = y - sin(x)")
    statistic, weights = direct(data, name, exogenous, cluster)
    for exact, tolerance in ((True, 1e-9), (False, 1e-3)):
        test = getattr(fi, name)(
            f"y ~ {'c +' * exogenous} [x ~ w]", data, bandwidth=WIDTH, exact=exact, cluster=cluster
        )
        close(test.statistic, statistic, tolerance)
        close(test.pvalue, weighted_chi_square_tail(statistic, weights), 100 * tolerance)


def test_any_function_as_the_null(rich):
    line = fi.parametric_test(
        "y ~ [x ~ w]", rich, null=lambda x, z, t: t[0] + t[1] * x, start=[0, 0]
    )
    close(line.pvalue, fi.parametric_test("y ~ [x ~ w]", rich).pvalue, 1e-5)
    true = fi.parametric_test(
        "y ~ c + [x ~ w]",
        rich,
        null=lambda x, z, t: t[0] + t[1] * np.sin(t[2] * x) + t[3] * z,
        start=[0, 2, 0.8, 0],
    )
    assert line.pvalue < 0.01 < true.pvalue
    assert "do not reject the hypothesis" in true.summary()


@pytest.mark.parametrize("name", TESTS)
def test_size_and_power(name):
    assert (
        0.015
        <= np.mean([rejects(name, 500, "heteroscedastic", 0, seed) for seed in range(200)])
        <= 0.1
    )
    assert np.mean([rejects(name, 500, "independent", 1, seed) for seed in range(20)]) >= 0.9
