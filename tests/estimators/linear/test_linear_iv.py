import numpy as np
import pytest
from linearmodels.iv import IV2SLS, IVGMM
from maketables import ETable

import fastiv as fi
from tests.dense import close

FORMULA = "y ~ 1 + c + kind + [x ~ w + w2]"


@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("2sls", "unadjusted"),
        *((m, k) for m in ("2sls", "gmm") for k in ("robust", "clustered", "kernel")),
    ],
)
def test_agrees_with_linearmodels(rich, weights, method, kind):
    ours = {
        "unadjusted": {"cov": "classical"},
        "clustered": {"cluster": "group"},
        "kernel": {"lags": 4},
    }.get(kind, {})
    theirs = {
        "clustered": {"clusters": rich.group},
        "kernel": {"kernel": "bartlett", "bandwidth": 4},
    }.get(kind, {})
    gmm = {"weight_type": kind, **theirs} if method == "gmm" else {}
    model = (IVGMM if gmm else IV2SLS).from_formula(FORMULA, rich, weights=rich.get(weights), **gmm)
    expected = model.fit(cov_type=kind, debiased=False, **theirs)
    fit = fi.linear_iv(FORMULA, rich, method=method, weights=weights, **ours)
    names = expected.params.index
    close(fit.params[names], expected.params)
    close(fit.cov.loc[names, names], expected.cov)
    close(fit.pvalues[names], expected.pvalues)
    close(fit.conf_int().loc[names], expected.conf_int())
    if gmm or (kind == "unadjusted" and not weights):
        test = expected.j_stat if gmm else expected.sargan
        close(
            [fit.overidentification.statistic, fit.overidentification.pvalue],
            [test.stat, test.pval],
        )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1 + x + kind",
        "y ~ 0 + x + kind",
        "y ~ 0 + c + [x ~ w]",
        "y ~ 1 + c * kind + [x + x2 ~ w + w2]",
        "np.exp(y) ~ 1 + I(c**2) + [x ~ w + np.sin(w2)]",
    ],
)
def test_formulas(rich, formula):
    expected, fit = (
        IV2SLS.from_formula(formula, rich).fit(debiased=False),
        fi.linear_iv(formula, rich),
    )
    close(fit.params[expected.params.index], expected.params)
    close(fit.std_errors[expected.params.index], expected.std_errors)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_ridge_takes_more_instruments_than_rows():
    rng = np.random.default_rng(0)
    w = rng.normal(size=(40, 60)) * rng.uniform(1, 9, 60)
    x = w[:, 0] + rng.normal(size=40)
    y, z = x + rng.normal(size=40), (w - w.mean(axis=0)) / w.std(axis=0)
    instrument = z @ np.linalg.solve(0.5 * np.eye(60) + z.T @ z / 40, z.T @ x)
    data = {"y": y, "x": x, **{f"w{j}": column for j, column in enumerate(w.T)}}
    fit = fi.linear_iv(f"y ~ [x ~ {' + '.join(list(data)[2:])}]", data, ridge=0.5)
    close(fit.params["x"], instrument @ y / (instrument @ x))


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_published_estimates(real):
    formula = "avg_verbal ~ pct_disadvantaged + [class_size ~ maimonides]"
    classes = (
        fi.linear_iv(formula, real("angrist_lavy_grade4"), cluster="school_id")
        .tidy()
        .loc["class_size"]
    )
    assert classes.iloc[:2].round(3).tolist() == [-0.110, 0.040]
    yogo = fi.linear_iv("dc ~ [rrf ~ z1 + z2 + z3 + z4]", real("yogo_usa"))
    assert yogo.tidy().loc["rrf"].iloc[:2].round(3).tolist() == [0.060, 0.095]
    assert yogo.first_stage_f["rrf"].round(1) == 15.5


def test_maketables_renders_results(rich):
    fits = [
        fi.linear_iv(FORMULA, rich),
        fi.oliva(FORMULA, rich),
        fi.sieve_iv("y ~ c + [x ~ w]", rich),
    ]
    table = ETable(fits).make(type="tex")
    assert all(f"{fit.params['c']:.3f}" in table for fit in fits) and "600" in table


def test_maketables_renders_a_curve_without_controls(rich):
    curve, line = fi.smooth_iv("y ~ [x ~ w]", rich), fi.linear_iv(FORMULA, rich)
    assert "600" in ETable([curve]).make(type="tex")
    assert f"{line.params['c']:.3f}" in ETable([curve, line]).make(type="tex")
