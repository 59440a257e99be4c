"""LIML, the jackknife and the Anderson–Rubin set, against linearmodels and plain refitting."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVLIML
from scipy import stats

import fastiv as fi
from bench.studies.clusters import clustered
from tests.conftest import make_rich
from tests.dense import close
from tests.panels import panel, residualise
from tests.storage import STREAMS

MODEL = "y ~ c + [x ~ w + w2]"
weak = pytest.mark.filterwarnings("ignore:The instruments are weak")


@pytest.mark.parametrize("bracket", ["x ~ w + w2", "x + x2 ~ w + w2 + I(w**3)", "x ~ w"])
@pytest.mark.parametrize(
    "ours, theirs",
    [({}, "robust"), ({"cov": "classical"}, "unadjusted"), ({"cluster": "group"}, "clustered")],
)
def test_liml_is_linearmodels(rich, bracket, ours, theirs):
    fit = fi.linear_iv(f"y ~ c + [{bracket}]", rich, method="liml", weights="pop", **ours)
    model = IVLIML.from_formula(f"y ~ 1 + c + [{bracket}]", rich, weights=rich["pop"])
    expected = model.fit(cov_type=theirs, **({"clusters": rich.group} if "cluster" in ours else {}))
    close(fit.params, expected.params[fit.params.index])
    close(fit.std_errors, expected.std_errors[fit.params.index])
    assert f"{expected.kappa:.6g}" in fit.summary()


@weak
def test_liml_on_angrist_and_krueger(data_folder):
    data = pd.read_csv(data_folder / "angrist_krueger.csv.gz")
    for model in (
        "lwage ~ C(yob) + [education ~ C(qob):C(yob)]",
        "lwage ~ [education ~ C(qob):C(yob)] | yob",
    ):
        fit = fi.linear_iv(model, data, method="liml")
        assert fit.params.education == pytest.approx(0.0928764, abs=5e-8)
        ((lower, upper),) = fit.anderson_rubin().to_numpy()
        assert 0 < lower < fit.params.education < upper < 0.25


def refitted(model, data, clusters, **options):
    whole = fi.linear_iv(model, data, **options).params
    moves = [
        fi.linear_iv(model, data[clusters != g], **options).params - whole for g in set(clusters)
    ]
    moves = pd.DataFrame(moves)[[name for name in whole.index if "C(" not in name]]
    return moves.T @ moves * (len(moves) - 1) / len(moves)


@pytest.mark.filterwarnings("ignore:Dropped", "ignore:The absorbed effects use up")
@pytest.mark.parametrize(
    "model, options",
    [
        (MODEL, {}),
        (MODEL, {"method": "liml", "weights": "pop"}),
        ("y ~ c + x", {}),
        ("y ~ C(t) + [x + c ~ w + w2 + c]", {}),
        (f"{MODEL} | a", {"weights": "pop"}),
        (f"{MODEL} | a + t + b", {"method": "liml"}),
        (f"{MODEL} | t", {}),
        (f"{MODEL} + C(k)", {}),
    ],
)
def test_the_jackknife_is_that_of_refitting(model, options):
    data = panel(n=600).eval("k = a % 11")
    fit = fi.linear_iv(model, data, cluster="k", cov="jackknife", **options)
    expected = refitted(model, data, data.k, **options)
    names = [name for name in expected if name != "Intercept" or "C(k)" not in model]
    close(fit.cov.loc[names, names], expected.loc[names, names], 1e-7)
    close(fit.conf_int().upper.x - fit.params.x, stats.t.ppf(0.975, 10) * fit.std_errors.x)
    close(fit.pvalues.x, 2 * stats.t.sf(abs(fit.params.x / fit.std_errors.x), 10))


def test_the_jackknife_over_rows_and_over_many_clusters():
    data = make_rich(60)
    fit = fi.linear_iv(MODEL, data, cov="jackknife")
    close(fit.cov, refitted(MODEL, data, data.index), 1e-7)
    data = make_rich(50_000).assign(row=np.arange(50_000)[::-1])
    model = "y ~ c + [x ~ w]"
    by_row, by_cluster = (
        fi.linear_iv(model, data, cov="jackknife", cluster=c) for c in (None, "row")
    )
    close(by_row.cov, by_cluster.cov), close(by_row.cov, fi.linear_iv(model, data).cov, 1e-3)


@pytest.mark.parametrize("source", STREAMS)
def test_the_jackknife_on_a_stream(source, store):
    data, options = panel(), {"cluster": "h", "cov": "jackknife"}
    fits = [fi.linear_iv(f"{MODEL} | a + t", rows, **options) for rows in (store(data), data)]
    close(*(fit.cov for fit in fits)), close(*(fit.anderson_rubin() for fit in fits))


@weak
@pytest.mark.filterwarnings("ignore:About 1 cluster")
def test_a_slope_that_one_cluster_determines_has_no_jackknife():
    data = panel().assign(w=lambda d: d.w * (d.h == 3))
    with pytest.warns(fi.FastIVWarning, match="no standard error for .*'x'"):
        fit = fi.linear_iv("y ~ [x ~ w]", data, cluster="h", cov="jackknife")
    assert np.isnan(fit.std_errors.x)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_few_clusters_are_pointed_to_the_jackknife():
    data = clustered("20, sizes 1 to 55", 1, 0, np.random.default_rng(0))
    for cov in ("robust", "jackknife"):
        summary = fi.linear_iv("y ~ [x ~ w]", data, cluster="group", cov=cov).summary()
        assert ("With so few clusters" in summary) == (cov == "robust")


def test_what_the_jackknife_refuses():
    for options in ({"method": "gmm"}, {"lags": 2}, {"ridge": 1}, {"cluster": ["g", "h"]}):
        with pytest.raises(fi.FastIVError, match="does not go with"):
            fi.linear_iv(MODEL, panel(), cov="jackknife", **options)
    with pytest.raises(fi.FastIVError, match="dummies for a, whose levels"):
        fi.linear_iv(f"{MODEL} | a", panel(n=6000), cov="jackknife")


def reduced_form_pvalue(data, instruments, slope, cov):
    """The classical F test of the instruments in the regression of y − βx, or else Hotelling's test
    that the rows' or clusters' sums of instruments × (y − βx) have mean zero."""
    given = np.c_[np.ones(len(data)), data.c]
    z, error = residualise(data[instruments], given), residualise(data.y - slope * data.x, given)
    clusters, count = (
        data.group.nunique() if cov == "clustered" else len(data) - 2,
        len(instruments),
    )
    if cov == "classical":
        ratio = np.sum(error**2) / np.sum(residualise(error, z) ** 2) - 1
    else:
        scores = pd.DataFrame(z * error).groupby(data.group if cov == "clustered" else data.index)
        scores, total = scores.sum().to_numpy(), (z * error).sum(axis=0)
        centred = scores.T @ scores - np.outer(total, total) / clusters
        ratio = total @ np.linalg.solve(centred, total) / clusters * (len(data) - 2) / len(data)
    return stats.f.sf(ratio * (clusters - count) / count, count, clusters - count)


@weak
@pytest.mark.parametrize("cov", ["robust", "clustered", "classical"])
def test_the_set_holds_the_slopes_that_a_dense_test_accepts(cov):
    options = {"clustered": {"cluster": "group"}, "classical": {"cov": "classical"}}.get(cov, {})
    kinds = set()
    for seed in range(24):
        data, instruments = make_rich(300, seed), ["w", "w2", "pop"][: 1 + seed % 3]
        unexplained = data.x - (data.w + 0.3 * data.w2) * [0, 0.95, 1, 1][seed % 4]
        error = data.x2 - data.w2 + 0.3 * data.w * (seed % 5 == 0)
        data["x"], data["y"] = unexplained, 3 * unexplained + error
        fit = fi.linear_iv(f"y ~ c + [x ~ {'+'.join(instruments)}]", data, **options)
        pieces = fit.anderson_rubin(0.9).to_numpy()
        kinds.add((len(pieces), int(np.isinf(pieces).sum())))
        for end in pieces[np.isfinite(pieces)]:
            close(reduced_form_pvalue(data, instruments, end, cov), 0.1, 1e-6)
        for slope in 3 + np.tan(np.linspace(-1.57, 1.57, 9)):
            inside = ((pieces[:, 0] <= slope) & (slope <= pieces[:, 1])).any()
            assert inside == (reduced_form_pvalue(data, instruments, slope, cov) >= 0.1)
    assert kinds >= {(0, 0), (1, 0), (1, 2), (2, 2)}  # empty, an interval, all, and two rays


def test_the_set_follows_the_units_and_nears_the_interval_with_strong_instruments():
    data = make_rich(20_000).eval("y = x + c + y / 5 - sin(x) / 5")
    for options in ({}, {"lags": 2}, {"cov": "jackknife", "cluster": "group"}):
        fit = fi.linear_iv("y ~ c + [x ~ w]", data, **options)
        close(fit.anderson_rubin() - fit.params.x, [fit.conf_int().loc["x"] - fit.params.x], 0.02)
    scaled = fi.linear_iv(
        "y ~ c + [x ~ w]", data.eval("y = y * 1e8").eval("x = x / 1e3 + 50"), **options
    )
    close(scaled.anderson_rubin() / 1e11, fit.anderson_rubin(), 1e-7)


def test_the_set_needs_one_endogenous_regressor_and_an_error(rich):
    for model, message in (
        ("y ~ x", "not 0"),
        ("y ~ [x + x2 ~ w + w2]", "not 2"),
        ("I(2 * x) ~ [x ~ w]", "exactly"),
    ):
        with pytest.raises(fi.FastIVError, match=message):
            fi.linear_iv(model, rich).anderson_rubin()


@pytest.mark.parametrize("written", ["C(h)", " + ".join(f"I(h == {h})" for h in range(1, 30))])
@pytest.mark.filterwarnings("ignore:There are 30 clusters for 32")
def test_dummies_for_the_clusters_are_partialled_out(written):
    data = panel()
    columns = ["y", "x", "c", "w", "w2"]
    within = data.assign(**(data[columns] - data.groupby("h")[columns].transform("mean")))
    for method in ("2sls", "gmm"):
        fit = fi.linear_iv(f"{MODEL} + {written}", data, cluster="h", method=method)
        expected = fi.linear_iv(f"{MODEL} - 1", within, cluster="h", method=method)
        close(fit.tidy().loc[["x", "c"]], expected.tidy())
        close(fit.overidentification.statistic, expected.overidentification.statistic)
        assert "not reliable" not in fit.summary()
