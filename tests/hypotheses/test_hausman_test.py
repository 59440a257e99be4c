import numpy as np
import pytest
from scipy.stats import chi2

import fastiv as fi
from tests import dense
from tests.dense import close
from tests.estimators.linear.test_oliva import TUNING, by_the_paper


@pytest.mark.parametrize("against", ["oliva", "2sls"])
@pytest.mark.parametrize("cov", ["robust", "classical"])
def test_hausman_is_a_wald_test_on_first_stage_residuals(rich, against, cov):
    x, ones = rich[["x", "x2"]].to_numpy(), np.column_stack([np.ones(len(rich)), rich.c])
    h = (
        by_the_paper(rich, ["x", "x2"], ["w", "w2"], ["c"], ones[:, 0])[2][:, 1:3]
        if against == "oliva"
        else rich[["w", "w2"]]
    )
    first = np.hstack([ones, h])
    design = np.hstack([x - first @ np.linalg.lstsq(first, x, rcond=None)[0], x, ones])
    beta, covariance = dense.two_stage(rich.y, design, design)
    if cov == "classical":
        covariance = np.mean((rich.y - design @ beta) ** 2) * np.linalg.inv(design.T @ design)
    wald = beta[:2] @ np.linalg.solve(covariance[:2, :2], beta[:2])
    test = fi.hausman_test(
        "y ~ c + [x + x2 ~ w + w2]",
        rich,
        against=against,
        cov=cov,
        **(TUNING if against == "oliva" else {}),
    )
    close(test.statistic, wald)
    close(test.pvalue, chi2.sf(wald, 2), 1e-6)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_classical_hausman_on_yogos_data(real):
    assert (
        round(
            fi.hausman_test(
                "dc ~ [rrf ~ z1 + z2 + z3 + z4]", real("yogo_usa"), against="2sls"
            ).pvalue,
            3,
        )
        == 0.154
    )
