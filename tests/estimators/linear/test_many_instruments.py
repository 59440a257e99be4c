"""Categories with many levels as instruments, Fuller's estimator and UJIVE."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fastiv as fi
from fastiv.estimators.linear import _anderson_rubin, _options, _ujive
from fastiv.formulas.reading import read_sample
from fastiv.inference.many_instruments.leave_out import leave_out
from tests.dense import close, two_stage
from tests.judges import cases, leave_out_instrument
from tests.panels import dummies, residualise

pytestmark = pytest.mark.filterwarnings(
    "ignore:The instruments are weak", "ignore:The .* instruments bias"
)
DATA, SMALL = cases(), cases(25, 12)
MODEL = "y ~ c + [x ~ C(judge)]"


def with_dummies(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(_options, "MANY_LEVELS", 4096)
        return fi.linear_iv(*arguments, **options)


def test_absorbed_judges_give_the_dense_formula():
    fit = fi.linear_iv(MODEL, DATA, weights="pop", cluster="day")
    regressors = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.c])
    instruments = np.column_stack([dummies(DATA, ["judge"]), DATA.c])
    weights, days = DATA["pop"].to_numpy(), DATA.day.to_numpy()
    slopes, covariance = two_stage(DATA.y.to_numpy(), regressors, instruments, weights, days)
    close(fit.params, slopes)
    close(fit.cov, covariance)


@pytest.mark.parametrize("method", ["2sls", "liml", "fuller"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (MODEL, {}),
        (MODEL, {"cov": "classical"}),
        (MODEL, {"lags": 2}),
        (MODEL, {"cluster": ["day", "kind"]}),
        ("y ~ 0 + c + [x ~ C(judge)]", {}),
        ("y ~ C(kind) + [x + x2 + c ~ C(judge) + w + c]", {"weights": "pop"}),
        ("y ~ c + [x ~ C(judge) + w] | court + kind", {"cluster": "day"}),
        ("y ~ C(court) + [x ~ C(judge) * C(court)]", {}),
        ("y ~ [x ~ C(judge):C(half)] | half", {}),
    ],
)
@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_absorbed_judges_equal_their_dummies(monkeypatch, model, options, method):
    data = DATA.assign(half=DATA.kind % 2)
    fit = fi.linear_iv(model, data, method=method, **options)
    dense = with_dummies(monkeypatch, model, data, method=method, **options)
    assert fit._layout.instrument_factors and not dense._layout.instrument_factors
    close(fit.params, dense.params)
    close(fit.std_errors, dense.std_errors, 1e-6)
    close(fit.first_stage_f, dense.first_stage_f)
    close(fit.predict(data), dense.predict(data))
    if "lags" not in options and not isinstance(options.get("cluster"), list):
        close(fit.effective_f, dense.effective_f, 0.05)
    if options.get("cov") == "classical":
        close(fit.overidentification.statistic, dense.overidentification.statistic)
        close(fit.anderson_rubin(), dense.anderson_rubin(), 1e-6)


@pytest.mark.parametrize("source", ["text", "category", "parquet", "dask"])
@pytest.mark.parametrize("method", ["2sls", "ujive"])
def test_judges_are_the_same_however_stored(source, method, tmp_path):
    named = DATA.assign(judge="judge " + DATA.judge.astype(str))
    named.loc[::50, "judge"] = None
    data = {"text": named, "category": named.astype({"judge": "category"})}.get(source)
    if data is None:
        named.to_parquet(tmp_path / "d.parquet", row_group_size=400)
        dask = pytest.importorskip("dask.dataframe")
        data = tmp_path / "d.parquet" if source == "parquet" else dask.from_pandas(named, 3)
    options = {"method": method, "cluster": "day"}
    fit = fi.linear_iv("y ~ c + [x ~ judge] | kind", data, **options)
    expected = fi.linear_iv(MODEL + " | kind", DATA[named.judge.notna()], **options)
    close(fit.tidy(), expected.tidy(), 1e-7)
    close(fit.effective_f, expected.effective_f, 1e-7)
    close(fit.anderson_rubin(), expected.anderson_rubin(), 1e-7)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.average_derivative(data, rows="sampled").nobs == fit.nobs


def test_judges_beyond_the_limit_on_dummies():
    data = cases(20_000, 10)
    means = data.groupby("judge").x.transform("mean") - data.x.mean()
    close(fi.linear_iv("y ~ [x ~ C(judge)]", data).params.x, means @ data.y / (means @ data.x))
    fit = fi.linear_iv(MODEL + " | court + kind", data, method="ujive")
    assert abs(fit.params.x - 1) < 3 * fit.std_errors.x < 0.02


@pytest.mark.parametrize("method", ["2sls", "ujive"])
@pytest.mark.parametrize("effects", ["judge", "judge^kind", "copy"])
def test_judges_within_the_effects_identify_nothing(effects, method):
    data = cases(each=60).assign(copy=lambda d: -d.judge)
    with pytest.raises(fi.IdentificationError, match="judge"):
        fi.linear_iv(f"{MODEL} | {effects}", data, method=method)


@pytest.mark.parametrize("model", ["y ~ [x ~ C(judge)]", MODEL, MODEL + " | kind"])
@pytest.mark.parametrize("cluster", ["judge", ["judge", "day"]])
def test_judges_within_clusters_have_no_set_and_no_test(model, cluster):
    fit = fi.linear_iv(model, DATA, cluster=cluster)
    assert fit.overidentification is None and "95% set" not in fit.summary()
    with pytest.raises(fi.FastIVError, match="within one cluster"):
        fit.anderson_rubin()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["2sls", "liml", "ujive"])
def test_an_exact_fit_has_no_bias(method):
    fit = fi.linear_iv(MODEL, cases(each=30).eval("y = 2 * x"), method=method)
    close(fit.params.x, 2)
    assert fit.overidentification is None


@pytest.mark.parametrize("method", ["2sls", "fuller", "ujive"])
def test_the_regressors_units_change_no_diagnostic(method):
    model, rescaled = "y ~ c + [x + x2 ~ C(judge)]", DATA.eval("x2 = 1e9 * x2")
    plain, fit = (fi.linear_iv(model, data, method=method) for data in (DATA, rescaled))
    close(fit.params * [1, 1, 1e9, 1], plain.params)
    close(fit.effective_f, plain.effective_f)
    close(fit.first_stage_f, plain.first_stage_f)
    if method != "ujive":
        close(fit.overidentification.pvalue, plain.overidentification.pvalue)


def test_the_warnings_name_the_remedies():
    for strength, words in ((0.1, "are weak"), (0.7, "instruments bias")):
        with pytest.warns(fi.FastIVWarning, match=f"{words}.*'ujive'.*'fuller'"):
            fi.linear_iv(MODEL, cases(500, 30, strength=strength))


def test_the_stated_bias_is_about_the_gap_to_liml():
    data = cases(2000, 30, strength=0.7)
    with pytest.warns(fi.FastIVWarning, match="bias") as caught:
        fit = fi.linear_iv(MODEL, data)
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    gap = fit.params.x - fi.linear_iv(MODEL, data, method="liml").params.x
    close(stated, gap / fit.std_errors.x, 0.15)


@pytest.mark.parametrize("instruments", [["w"], ["w", "x2", "pop"]])
@pytest.mark.parametrize("cov", ["robust", "classical"])
def test_fuller_equals_linearmodels(instruments, cov):
    from linearmodels import IVLIML

    fit = fi.linear_iv(f"y ~ c + [x ~ {' + '.join(instruments)}]", SMALL, method="fuller", cov=cov)
    peer = IVLIML(SMALL.y, SMALL[["c"]].assign(Intercept=1), SMALL.x, SMALL[instruments], fuller=1)
    peer = peer.fit(cov_type={"classical": "unadjusted"}.get(cov, cov))
    close(fit.params, peer.params[fit.params.index])
    close(fit.std_errors, peer.std_errors[fit.params.index])


def test_fuller_counts_absorbed_effects_and_has_a_jackknife():
    fit = fi.linear_iv("y ~ [x ~ w + c] | judge", SMALL, method="fuller")
    close(fit.params.x, fi.linear_iv("y ~ C(judge) + [x ~ w + c]", SMALL, method="fuller").params.x)
    options = {"method": "fuller", "cluster": "judge", "cov": "jackknife"}
    fit = fi.linear_iv("y ~ [x ~ w + c]", SMALL, **options)
    rests = (SMALL[SMALL.judge != judge] for judge in range(25))
    moves = [fi.linear_iv("y ~ [x ~ w + c]", d, method="fuller").params.x for d in rests]
    close(fit.std_errors.x, np.sqrt(24 / 25 * np.sum((np.array(moves) - fit.params.x) ** 2)), 0.01)


@pytest.mark.parametrize("absorbs", [False, True])
@pytest.mark.parametrize("cluster", [None, "day", "month"])
@pytest.mark.parametrize("effects", [(), ("court",), ("kind", "court"), ("kind", "third")])
def test_ujive_equals_leaving_out_by_hand(monkeypatch, effects, cluster, absorbs):
    monkeypatch.setattr(_options, "MANY_LEVELS", 5 if absorbs else 200)
    monkeypatch.setattr(_ujive, "LARGEST_STEP", np.inf)
    data = SMALL.assign(third=np.arange(len(SMALL)) % 3)
    model = "y ~ c + [x + x2 ~ C(judge) + w]" + (" | " + " + ".join(effects)) * bool(effects)
    fit = fi.linear_iv(model, data, method="ujive", weights="pop", cluster=cluster)

    x, weights = data[["x", "x2"]].to_numpy(), data["pop"].to_numpy()
    controls = np.column_stack([data.c, dummies(data.assign(one=1), ["one", *effects])])
    instruments = np.column_stack([data.w, dummies(data, ["judge"])])
    groups = data[cluster].to_numpy() if cluster else np.arange(len(data))
    z = leave_out_instrument(x, instruments, controls, weights, groups) * weights[:, None]
    slopes = np.linalg.solve(z.T @ x, z.T @ data.y)
    close(fit.params[["x", "x2"]], slopes)
    roots = np.sqrt(weights)
    rest = np.linalg.lstsq(controls * roots[:, None], (data.y - x @ slopes) * roots, rcond=1e-9)
    close(fit.params.c, rest[0][0])


@pytest.mark.parametrize("most_dummies", [5, None])
def test_effects_within_clusters_are_removed_before_one_is_left_out(most_dummies):
    sample = read_sample(
        MODEL + " | month", SMALL, cluster="month", absorbs=True, most_dummies=most_dummies
    )
    found = leave_out(sample)
    months, judges = dummies(SMALL, ["month"]), dummies(SMALL, ["judge"])
    x, c, judges = (residualise(own, months) for own in (SMALL[["x"]], SMALL[["c"]], judges))
    x, c, judges = map(np.asarray, (x, c, judges))
    expected = leave_out_instrument(x, judges, c, np.ones(len(x)), SMALL.month.to_numpy())
    close(residualise(found.sample.rows("")[found.names[0]][:, None], months), expected, 1e-7)


def test_ujive_covariance_has_the_pairs_of_rows():
    data = cases(300, 20, strength=0.3)
    fit = fi.linear_iv("y ~ [x ~ C(judge)]", data, method="ujive")
    by_judge = data.groupby("judge").x
    z = (by_judge.transform("sum") - data.x) / 19 - (data.x.sum() - data.x) / (len(data) - 1)
    u, v = fit.residuals(data), data.x - by_judge.transform("mean")
    own = u * v / 0.95
    pairs = ((own.groupby(data.judge).sum() ** 2).sum() - own @ own) / 19**2
    assert pairs > 0.02 * (z**2 @ u**2)
    close(fit.std_errors.x, np.sqrt(z**2 @ u**2 + pairs) / (z @ data.x), 1e-3)


def test_ujive_is_not_thrown_by_a_large_mean():
    plain = fi.linear_iv(MODEL, DATA, method="ujive")
    moved = fi.linear_iv(MODEL, DATA.eval("y = y + 1e6 + 1e4 * c"), method="ujive")
    assert abs(moved.params.x - plain.params.x) < 0.05 * plain.std_errors.x
    assert "once more" in " ".join(moved.summary().split()) and "once more" not in plain.summary()


def test_a_judge_with_one_case_adds_nothing_to_ujive():
    data = pd.concat([DATA, DATA[:1].assign(judge=999, x=0.0, y=0.0)], ignore_index=True)
    found = leave_out(read_sample(MODEL, data, most_dummies=200))
    assert found.sample.rows("")[found.names[0]][-1] == 0
    with pytest.raises(fi.IdentificationError, match="a level for each"):
        fi.linear_iv("y ~ [x ~ C(row)]", DATA.assign(row=DATA.index), method="ujive")


def test_ujive_leaves_out_rows_if_clusters_hold_whole_judges():
    with pytest.warns(fi.FastIVWarning, match="only the row itself"):
        fit = fi.linear_iv(MODEL, DATA, method="ujive", cluster="judge")
    close(fit.params, fi.linear_iv(MODEL, DATA, method="ujive").params)


@pytest.mark.parametrize(
    "options", [{"cov": "classical"}, {"lags": 2}, {"cluster": ["day", "kind"]}, {"ridge": 1}]
)
def test_ujive_refuses_what_it_cannot_do(options):
    with pytest.raises(fi.FastIVError, match=r"UJIVE|ridge"):
        fi.linear_iv(MODEL, DATA, method="ujive", **options)


def test_ujive_on_bail_equals_the_r_package_jive(data_folder):
    data = pd.read_csv(data_folder / "bail.csv.gz")
    model = "guilt ~ black + white + [jail3 ~ C(judge_pre)] | bailDate"
    fit = fi.linear_iv(model, data, method="ujive")
    assert (round(fit.params.jail3, 4), round(fit.std_errors.jail3, 4)) == (0.1591, 0.0706)


@pytest.mark.slow
def test_ujive_takes_the_patent_examiners(data_folder):
    data = pd.read_csv(data_folder / "patents.csv.gz")
    model = "ln_total_patents_appl ~ ln_rounds + [dallowed ~ C(examiner)] | ind_year + state_num"
    fit, biased = (fi.linear_iv(model, data, method=own) for own in ("ujive", "2sls"))
    assert 0.15 < fit.params.dallowed < 0.5
    assert 2 * biased.std_errors.dallowed < fit.std_errors.dallowed < 0.15


@pytest.mark.parametrize("strength", [0.0, 0.25, 0.8])
def test_the_search_for_many_instruments_finds_the_exact_set(monkeypatch, strength):
    fit = fi.linear_iv(MODEL, cases(30, 40, strength=strength))
    exact = fit.anderson_rubin()
    monkeypatch.setattr(_anderson_rubin, "MOST_SOLVED_EXACTLY", 1)
    np.testing.assert_allclose(fit.anderson_rubin(), exact, 1e-8)
    assert "Anderson–Rubin 95%" not in fit.summary()
