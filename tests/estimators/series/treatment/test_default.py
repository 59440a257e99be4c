"""Under the prior: what the algebra implies, the kinds of instrument, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import ndtr

import fastiv as fi
from fastiv.estimators.series.treatment._resistance import polynomial_basis, rich_basis
from tests import roy
from tests.catalogue import numbers
from tests.dense import close
from tests.real_models import real_model
from tests.tiers import for_all

from .samples import DATA, MODEL, U, fit, sample, true_curve


@pytest.mark.parametrize("basis", [rich_basis(), polynomial_basis(3)])
def test_the_means_below_and_above_a_propensity(basis):
    coefficients = np.random.default_rng(0).normal(size=basis.size)

    def integral(low, high, times=lambda u: 1):
        inner = basis.breaks[(basis.breaks > low) & (basis.breaks < high)]
        value = lambda u: times(u) * basis.axis.matrix(np.array([u]))[0] @ coefficients  # noqa: E731
        return quad(value, low, high, points=inner)[0]

    close(basis.means_below(U) @ coefficients, [integral(0, p) / p for p in U], 1e-9)
    close(basis.means_above(U) @ coefficients, [integral(p, 1) / (1 - p) for p in U], 1e-9)
    close(basis.slope @ coefficients, integral(0, 1, lambda u: 12**0.5 * (u - 0.5)), 1e-9)


def test_it_finds_the_curve_and_its_parts():
    data = sample(60_000)
    result = fit("y ~ c + kind + [x ~ w + w2]", data)
    u = np.linspace(0.1, 0.9, 9)
    band = result.band(u)
    assert ((band.lower < true_curve(u)) & (true_curve(u) < band.upper)).all()
    assert np.abs(band.estimate - true_curve(u)).max() < 0.12 and band.std_error.max() < 0.12
    close(result.treated_outcome.curve(u) - result.untreated_outcome.curve(u), band.estimate)
    assert result.flatness.pvalue < 1e-6 and result.overidentification.pvalue > 0.01
    np.testing.assert_allclose(result.params[["c", "x:c"]], [0.5, 0.4], atol=0.03)


@for_all(short=4, long=30, seed=st.integers(0, 10**6), link=st.sampled_from(["logit", "linear"]))
@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_units_and_labels_change_only_what_the_algebra_says(seed, link):
    data = sample(1000, seed)
    plain = fit(data=data, propensity=link)
    other = fit(
        data=data.eval("y = 7 - 1e3 * y\nw = 1e6 - w / 50\nc = 20 * c + 9\nx = 3 * x + 2"),
        propensity=link,
    )
    close(other.curve(U), -1e3 * plain.curve(U), 1e-5)
    close(other.effects.std_errors, 1e3 * plain.effects.std_errors, 1e-5)
    close(other.treated_outcome.curve(U), 7 - 1e3 * plain.treated_outcome.curve(U), 1e-5)

    swapped = fit(data=data.eval("x = 1 - x"), propensity=link)
    close(swapped.curve(1 - U), -plain.curve(U), 1e-5)
    close(swapped.effects.params[["ATE", "ATU", "ATT", "LATE"]], -plain.effects.params, 1e-5)
    close(swapped.flatness.statistic, plain.flatness.statistic, 1e-3)


@pytest.mark.parametrize("kind", [bool, "category", "text"])
@pytest.mark.parametrize("model", [MODEL, "y ~ c + [x ~ C(g)] | place"])
@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_the_treatments_storage_does_not_matter(kind, model):
    data = DATA.assign(g=(10 * DATA.w).round().clip(-15, 15))
    stored = data.x.map({0: "no", 1: "yes"}) if kind == "text" else data.x.astype(kind)
    result = fit(model, data.assign(x=stored))
    close(numbers(result), numbers(fit(model, data)), 1e-7)
    assert kind != "text" or "x = yes, against no" in result.summary()
    close(result.propensity(data.drop(columns=["x", "y"])), fit(model, data).propensity(data), 1e-7)


@pytest.mark.parametrize("effects", ["", "| place"])
def test_raw_powers_of_a_year_are_as_good_as_centred_ones(effects):
    data = DATA.assign(t=DATA.index % 21).eval("year = t + 2000")
    raw, centred = (
        fit(f"y ~ c + {t} + I({t}**2) + I({t}**3) + [x ~ w] {effects}", data) for t in ("year", "t")
    )
    close(raw.effects.tidy().iloc[:, :2], centred.effects.tidy().iloc[:, :2], 1e-5)
    close(raw.params["x:I(year ** 3)"], centred.params["x:I(t ** 3)"], 1e-4)
    close(*(own.policy_effect(data, {"w": 1}).estimate for own in (raw, centred)), 1e-5)


def test_arrays():
    arrays = fi.Arrays(DATA.y, DATA.x, DATA.w, DATA.c, DATA["pop"], DATA.g, DATA.place)
    result, written = fit(arrays, None), fit(f"{MODEL} | place", weights="pop", cluster="g")
    close(numbers(result), numbers(written), 1e-8)
    close(
        result.policy_effect(arrays, {"w": 1}).tidy(),
        written.policy_effect(DATA, {"w": 1}).tidy(),
        1e-8,
    )


@pytest.mark.parametrize("instrument", ["I(w > 0)", "w + w2", "C(np.round(w).clip(-1, 1))"])
@pytest.mark.parametrize("effects", ["", "| place"])
def test_the_late_is_what_two_stage_least_squares_estimates(instrument, effects):
    model, data = f"y ~ c + [x ~ {instrument}] {effects}", sample(20_000)
    late, line = (
        fit(model, data).effects.tidy().loc["LATE"],
        fi.linear_iv(model, data).tidy().loc["x"],
    )
    assert abs(late.estimate - line.estimate) < 0.5 * line.std_error
    assert 0.9 < late.std_error / line.std_error < 1.1


@pytest.mark.parametrize(("shape", "seed"), [("flat", 10045), ("curved", 10023)])
def test_bends_that_a_discrete_instrument_cannot_hold_are_dropped(shape, seed):
    """In these samples, rounding could pass a collinear bend off as a further function."""
    design = roy.random_model(shape, "wide", seed)
    late = fit(design.formula, design.data).effects.tidy().loc["LATE"]
    line = fi.linear_iv(design.formula, design.data).tidy().loc["x"]
    assert abs(late.estimate - line.estimate) < line.std_error < 1.2 * late.std_error


def test_a_link_of_the_wrong_form_bends_to_the_data():
    rng, n = np.random.default_rng(0), 100_000
    w, u = rng.uniform(size=(2, n))
    p = 0.05 + 0.9 * w**2
    data = pd.DataFrame(
        {"w": w, "x": u < p, "y": u + (u < p) * true_curve(u) + rng.normal(0, 0.2, n)}
    )
    bent, written = fit("y ~ [x ~ w]", data), fit("y ~ [x ~ w]", data, degree=2)
    errors = [np.abs(own.propensity(data) - p).mean() for own in (bent, written)]
    assert errors[0] < errors[1] / 3
    assert np.abs(bent.curve(U[1:]) - true_curve(U[1:])).max() < 0.03


def test_a_controls_wrong_form_is_not_taken_for_a_curve():
    rng, n = np.random.default_rng(0), 50_000
    c, w, v, e = rng.normal(size=(4, n))
    x = v < 0.2 * w + 0.8 * c
    data = pd.DataFrame({"c": c, "w": w, "x": x, "y": x + 0.3 * v + np.tanh(c) ** 2 + 0.3 * e})
    result = fit(data=data)
    assert np.abs(result.curve(U[1:]) - 1).max() < 0.15
    assert np.abs(fit(data=data, degree=2).curve(U[1:]) - 1).max() > 0.5


def test_a_judges_propensity_leaves_the_case_out():
    """Judges who are all alike say nothing, though their own cases' means would seem to."""
    rng, n = np.random.default_rng(0), 20_000
    v, e = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": v < 0, "y": v + e, "judge": np.arange(n) % 500})
    with pytest.warns(fi.FastIVWarning) as caught:
        result = fit("y ~ [x ~ C(judge)]", data)
    assert any("instruments are weak" in str(own.message) for own in caught)
    assert result.support.high - result.support.low < 0.15  # the means' own range is about 0.4
    assert result.effects.pvalues["LATE"] > 0.05 and "without the row itself" in result.summary()


def test_judges_late_is_ujives():
    design = roy.judge_model("straight", "wide", 0, judges=100, cases=100, courts=5)
    result = fit(design.formula, design.data)
    ujive = fi.linear_iv(design.formula, design.data, method="ujive").tidy().loc["x"]
    assert abs(result.effects.params["LATE"] - ujive.estimate) < 0.5 * ujive.std_error
    shares = (
        design.data.assign(p=result.propensity(design.data)).groupby("judge")[["p", "x"]].mean()
    )
    assert (shares.p - shares.x).abs().mean() < 0.02


def test_small_caseloads_are_warned_of():
    design = roy.judge_model("flat", "wide", 0, judges=400, cases=10)
    with pytest.warns(fi.FastIVWarning, match="caseloads are too small, at about 10 rows"):
        fit(design.formula, design.data)


def test_small_absorbed_levels_do_not_widen_the_support():
    design = roy.absorbed_model("curved", "wide", 0, levels=2000, each=10)
    low, high = fit(design.formula, design.data).support
    assert 0.05 < low < 0.2 and 0.8 < high < 0.95  # the true propensities lie within 0.02 to 0.98
    with pytest.warns(fi.FastIVWarning, match="is the noise in 2,004 controls and fixed effects"):
        close(fit(design.formula, design.data, degree=1).support, (0, 1), 1e-3)


@pytest.mark.parametrize("link", ["logit", "probit", "linear"])
def test_one_sided_noncompliance(link):
    data = DATA.assign(offered=DATA.w2 > 0).eval("x = x * offered")
    with pytest.warns(fi.FastIVWarning, match="one-sided noncompliance"):
        result = fit("y ~ [x ~ offered]", data, propensity=link)
    wald = fi.linear_iv("y ~ [x ~ offered]", data).tidy().loc["x"]
    for name in ("ATT", "LATE"):  # with no always-takers, the treated are the compliers
        close(result.effects.tidy().loc[name][:2], wald[:2], 0.01)
    assert result.effects.std_errors["ATE"] > 4 * wald.std_error
    with pytest.raises(fi.IdentificationError, match="at least 2 well-separated"):
        fit("y ~ [x ~ offered]", data, propensity=link, degree=1)


@pytest.mark.parametrize("state", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_group_that_has_only_one_state(state, seed):
    w, c, v, e = np.random.default_rng(seed).normal(size=(4, 5000))
    g, u = np.arange(5000) < 1500, ndtr(v)
    x = np.where(g, state, v < 0.8 * w + 0.4 * c)
    y = 0.5 * c + u + e / 2 + x * (0.3 * c + 2 - 3 * u + 1.5 * u**2)  # the LATE is about 0.95
    data = pd.DataFrame({"y": y, "x": x, "w": w, "c": c, "g": g})
    with pytest.warns(fi.FastIVWarning, match="do not vary in 'g"):
        effects = fit("y ~ c + g + [x ~ w]", data).effects.tidy()
    assert abs(effects.estimate["ATE"] - 1) < 3 * effects.std_error["ATE"] < 1.5
    assert abs(effects.estimate["LATE"] - 0.95) < 0.2 and effects.std_error["LATE"] < 0.08
    with pytest.warns(fi.FastIVWarning) as caught:
        absorbed = fit("y ~ c + [x ~ w] | g", data).effects
    assert any("30% of the rows lie in absorbed levels" in str(own.message) for own in caught)
    assert abs(absorbed.params["ATE"] - 1) < 3 * absorbed.std_errors["ATE"] < 1.5


def test_labels_in_the_alphabets_order_are_warned_of():
    labels = DATA.x.map({0: "untreated", 1: "treated"})
    with pytest.warns(fi.FastIVWarning, match="treated < untreated"):
        fit(data=DATA.assign(x=labels))
    ordered = pd.Categorical(labels, ["untreated", "treated"], ordered=True)
    close(fit(data=DATA.assign(x=ordered)).effects.params, fit().effects.params)


def test_a_shape_holds_in_the_curve_and_the_effects():
    data = sample(1500, 3)
    free, shaped = fit(data=data), fit(data=data, shape=("decreasing", "convex"))
    u = np.linspace(0, 1, 1001)
    assert np.diff(free.curve(u), 2).min() < -1e-8
    assert np.diff(shaped.curve(u)).max() < 1e-9 and np.diff(shaped.curve(u), 2).min() > -1e-9
    close(shaped.effects.params["ATE"], shaped.curve((u[1:] + u[:-1]) / 2).mean(), 1e-4)
    assert (shaped.band().upper <= free.band().upper + 1e-9).all()
    with pytest.warns(fi.FastIVWarning, match="contradict the shape"):
        fit(data=sample(20_000), shape="increasing")


@pytest.mark.parametrize("model", [MODEL, f"{MODEL} | place", "y ~ c + [x ~ C(judge)] | place"])
def test_a_stream_gives_the_same_fit_and_effects(model, tmp_path):
    data = DATA.assign(judge=(10 * DATA.w).round().clip(-15, 15).astype(int))
    data.to_parquet(path := tmp_path / "rows.parquet", row_group_size=700)
    found = []
    for rows in (data, path):
        result = fit(model, rows, weights="pop", cluster="g")
        policy = result.policy_effect(rows, {"propensity": 0.1}, by="kind")
        found.append([*numbers(result), *numbers(policy)])
    close(*found, 1e-7)


def test_a_result_is_small_and_can_be_pickled():
    data = sample(50_000)
    result = fit("y ~ c + kind + [x ~ w] | place", data)
    stored = pickle.dumps(result)
    assert len(stored) < 400_000
    policies = (own.policy_effect(DATA, {"w": 1}).tidy() for own in (result, pickle.loads(stored)))
    close(*policies)


@pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
def test_a_constant_outcome_has_no_effect():
    result = fit(data=DATA.assign(y=3.0))
    assert np.abs(result.effects.params).max() < 1e-9 and "ATE" in result.summary()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y ~ [c ~ w]", {}, "'c' has many values"),
        ("y ~ [kind ~ w]", {}, "'kind' has 3 values"),
        ("y ~ [x ~ x]", {}, "an excluded instrument"),
        ("y ~ [x + c ~ w + c]", {}, "also has 'c'"),
        ("y ~ [x + x:c ~ w + w:c]", {}, "takes one regressor"),
        ("y ~ [x ~ I(2 * x)]", {}, "predict x exactly"),
        ("y ~ [x ~ I(2 * x)] | place", {}, "predict x exactly"),
        ("y ~ [I(w > 0) ~ w]", {}, "exactly"),
        ("y ~ w + [x ~ I(2 * w)]", {}, "do not move x"),
        ("y ~ [x ~ I(w > 0)]", {"degree": 2}, "at least 3 well-separated"),
        (f"{MODEL} | place", {"propensity": "probit"}, "cannot absorb"),
        (MODEL, {"degree": 0}, "degree"),
        (MODEL, {"propensity": "tobit"}, "propensity"),
        (MODEL, {"lags": 2}, "no option 'lags'"),
    ],
)
def test_what_is_refused(model, options, message):
    with pytest.raises(fi.FastIVError, match=message):
        fit(model, **options)


def test_smooth_iv_points_to_it_for_a_binary_regressor():
    assert "marginal_treatment_effect" in fi.smooth_iv(MODEL, DATA).summary()
    assert "marginal_treatment_effect" not in fi.smooth_iv("y ~ [c ~ c]", DATA).summary()


@pytest.mark.filterwarnings("error::fastiv.FastIVWarning")
@pytest.mark.parametrize("name", ["patents", "bail"])
def test_real_judges(name, data_folder):
    _, data, formula, options = real_model(name)
    result = fit(formula, data, **options)
    line = (
        fi.linear_iv(formula, data, **options).tidy().loc[{"bail": "jail3"}.get(name, "dallowed")]
    )
    assert abs(result.effects.params["LATE"] - line.estimate) < 0.5 * line.std_error
    band = result.band(np.linspace(*result.support, 20))
    assert ((band.lower < line.estimate) & (line.estimate < band.upper)).all()


def test_eligibility_for_a_pension_plan_is_one_sided(data_folder):
    _, data, formula, options = real_model("k401")
    with pytest.warns(fi.FastIVWarning, match="one-sided noncompliance"):
        effects = fit(formula, data, **options).effects
    assert 8 < effects.params["LATE"] < 14 and effects.pvalues["ATE"] > 0.5


def test_a_binary_outcome_with_controls_gets_a_note_on_separability():
    data = fi.simulate.roy(5000, rng=0).data.eval("y = y > 1")
    assert "seldom holds" in " ".join(fit("y ~ c + [x ~ w]", data).summary().split())
    assert "seldom holds" not in " ".join(fit("y ~ [x ~ w]", data).summary().split())
