"""Effects are about the data's columns, for every estimator: averages, groups and policies."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import fastiv as fi
from fastiv.formulas.reading import read_curve
from fastiv.inference.series_posterior.conditions import rich_conditions
from fastiv.inference.series_posterior.fitting import measure
from tests.dense import close
from tests.tiers import for_all, slow

ESTIMATORS = {
    "smooth_iv": {},
    "sieve_iv": {},
    "linear_iv": {},
    "control_function": {},
    "quantile_iv": {},
    "duration_iv": {"hazard": 0.7},
    "local_sieve_iv": {"given": "c", "at": 0, "bandwidth": 3},
    "kernel_iv": {"iterations": 60},
    "partially_linear_iv": {"linear": "c"},
    "single_index_iv": {},
    "transformation_iv": {},
}
WITH_GROUPS = [name for name in ESTIMATORS if not name.startswith(("single", "trans", "linear"))]
SLOPES = {"a": 1.0, "b": -1.0}


def draw(n=3000, seed=0):
    """x is endogenous, z is uniform, g is "b" in a tenth of the rows, and t is a firm's trait."""
    rng = np.random.default_rng(seed)
    w, v, e, c = rng.uniform(-1.7, 1.7, (4, n))
    firm, g = rng.integers(100, size=n), rng.choice(["a", "b"], n, p=[0.9, 0.1])
    columns = {"x": w + v / 2, "w": w, "c": c, "u": (v + e) / 4, "z": rng.random(n), "g": g}
    return pd.DataFrame({**columns, "firm": firm, "t": 1 * (firm % 3 == 0)})


def fit_with(name, formula, data, **options):
    """Fit a model, with c added where the estimator needs a further variable."""
    if name == "local_sieve_iv":
        formula = formula.replace("y ~", "y ~ c +")
    if name == "partially_linear_iv":
        formula = formula.replace("[", "[c + ").replace("~ w", "~ c + w")
    with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
        return getattr(fi, name)(formula, data, **ESTIMATORS[name], **options)


def assert_near(result, truth, name="smooth_iv"):
    """The partially linear model's standard errors leave out its regularisation bias."""
    bias = 0.06 * abs(truth) * (name == "partially_linear_iv")
    assert abs(result.estimate - truth) < 3.5 * result.std_error + bias
    assert result.std_error < 0.15


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z + [x + x:z ~ w + w:z]",
        slow("y ~ [x * z ~ w * z]"),
        slow("y ~ z + [x + I(x * z) ~ w + I(w * z)]"),
    ],
)
def test_a_product_moves_with_its_column(name, formula):
    data = draw().eval("y = x + 2 * x * z + u")
    fit = pickle.loads(pickle.dumps(fit_with(name, formula, data)))
    assert_near(fit.average_derivative(data, "x"), 1 + 2 * data.z.mean(), name)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "sieve_iv"])
def test_a_square_moves_with_its_column(name):
    data = draw().eval("x = x + 2").eval("y = -x + 0.5 * x**2 + u")
    fit = fit_with(name, "y ~ [x + I(x**2) ~ w + I(w**2)]", data)
    effect = fit.average_derivative(data, "x")
    if name == "transformation_iv":  # on whose scale x has the coefficient one
        close(effect.estimate, 1 + 2 * fit.params["I(x ** 2)"] * data.x.mean(), 1e-7)
    elif name == "single_index_iv":  # which is not identified: its link can hold the square too
        with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
            low, high = (fit.predict(data.assign(x=data.x + step)) for step in (-1e-6, 1e-6))
        close(effect.estimate, np.mean(high - low) / 2e-6, 1e-4)
    else:
        assert_near(effect, data.x.mean() - 1, name)


def test_a_sieve_says_to_leave_a_square_out():
    with pytest.raises(fi.IdentificationError, match="function of another"):
        fi.sieve_iv("y ~ [x + I(x**2) ~ w + I(w**2)]", draw().eval("y = x + u"))


@pytest.mark.parametrize("name", ["smooth_iv", "linear_iv"])
def test_an_effect_in_raw_units_and_an_elasticity_are_one_call_each(name):
    data = draw().eval("p = exp(x / 2)").eval("q = exp(-0.75 * x + u)")
    fit = fit_with(name, "log(q) ~ [log(p) ~ w]", data)
    assert_near(fit.average_derivative(data, "log(p)"), -1.5)
    assert_near(fit.average_derivative(data, "p"), np.mean(-1.5 / data.p))
    assert_near(fit.average_effect(data, {"p": lambda d: 0.99 * d.p}), -1.5 * np.log(0.99))


@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv", "linear_iv", "quantile_iv"])
def test_a_policys_effect_is_the_change_in_the_predictions(name):
    data = draw().eval("y = sin(x) + x * z + z**2 + u")
    fit = fit_with(name, "y ~ z + I(z**2) + [x + x:z ~ w + w:z]", data)
    halved = data.assign(z=(data.z + 0.5) / 2, x=data.x / 2)
    change = {"z": lambda d: (d.z + 0.5) / 2, "x": lambda d: d.x / 2}
    rises = pd.Series(fit.predict(halved) - fit.predict(data))
    close(fit.average_effect(data, change).estimate, rises.mean(), 1e-9)
    close(fit.average_effect(data, change, by="g").params, rises.groupby(data.g).mean(), 1e-9)
    ends = [fit.predict(data.assign(z=at)).mean() for at in (0.2, 0.7)]
    close(fit.average_effect(data, {"z": (0.2, 0.7)}).estimate, ends[1] - ends[0], 1e-9)


@pytest.mark.parametrize("name", WITH_GROUPS)
def test_a_summary_leads_with_the_average_and_names_each_group(name):
    data = draw()
    data["y"] = data.g.map(SLOPES) * data.x + data.u
    fit = fit_with(name, "y ~ [x + g ~ w + g]", data)
    slopes, table = fit.mean_slopes.loc["x"], fit.__maketables_coef_table__
    truths = {"all rows": data.g.map(SLOPES).mean(), "g = a": 1, "g = b": -1}
    for over, truth in truths.items():
        assert abs(slopes.estimate[over] - truth) < 0.15
        assert f"{slopes.estimate[over]:.4g}" in fit.summary()
    assert list(table.index[:3]) == [f"Mean slope in x{g}" for g in ("", ", g = a", ", g = b")]

    lines = {line.get_label(): line.get_data() for line in fit.plot(wrt="x").lines}
    for label, truth in zip(["average", "g = a", "g = b"], truths.values(), strict=True):
        assert abs(np.polyfit(*lines[label], 1)[0] - truth) < 0.15

    renamed = fit_with(name, "y ~ [x + g ~ w + g]", data.replace({"g": {"b": "A"}}))
    close(renamed.mean_slopes.estimate["x", "all rows"], slopes.estimate["all rows"], 1e-3)


@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv", "control_function", "local_sieve_iv"])
@pytest.mark.parametrize("bracket", ["[d + b ~ o + b]", "[d * b ~ o * b]"])
def test_a_saturated_model_is_2sls(name, bracket):
    data = draw(600).eval("o = 1 * (w > 0)").eval("d = 1 * (x > 0)").eval("b = 1 * (z > 0.5)")
    data = data.eval("y = d + 4 * d * b + 4 * u")
    line = fi.linear_iv("y ~ [d * b ~ o * b]", data).average_derivative(data, "d", by="b")
    curve = fit_with(name, f"y ~ {bracket}", data).average_derivative(data, "d", by="b")
    # A local fit weighs the rows, and a control function has one correction for both groups.
    tolerance = 1e-8 if name in ("smooth_iv", "sieve_iv") else 0.1
    close(curve.params, line.params, tolerance)


def test_a_binary_regressors_effect_shares_its_row_with_2sls():
    data = draw().eval("d = 1 * (x > 0)").eval("y = 2 * d + u")
    line, curve = (own("y ~ [d ~ w]", data) for own in (fi.linear_iv, fi.smooth_iv))
    effect = curve.average_derivative(data)
    close(effect.estimate, curve.contrast(0, 1).estimate)
    assert list(effect.__maketables_coef_table__.index) == ["d"]
    assert "d" in line.__maketables_coef_table__.index


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_average_that_loses_its_weights_says_so(name):
    data = draw(1000).eval("y = x + x * z + u").eval("pop = 1 + 9 * z")
    fit = fit_with(name, "y ~ z + [x + x:z ~ w + w:z]", data, weights="pop")
    with pytest.warns(fi.FastIVWarning, match="weights 'pop'"):
        plain = fit.average_derivative(data.drop(columns="pop"), "x")
    assert fit.average_derivative(data, "x").estimate > plain.estimate + 0.05


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_average_may_be_over_one_cluster(name):
    data = draw().eval("y = x + x * z + u")
    fit = fit_with(name, "y ~ z + [x + x:z ~ w + w:z]", data, cluster="firm")
    alone = fit.average_derivative(data[data.firm == 7], "x")
    close(alone.estimate, fit.average_derivative(data, "x", by="firm").params[7], 1e-9)
    assert 0 < alone.std_error < 1


@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv", "linear_iv"])
@pytest.mark.parametrize(
    "formula",
    ["y ~ [x * t ~ w * t] | firm", "y ~ [x + t ~ w + t] | firm", "y ~ C(firm) + [x * t ~ w * t]"],
)
def test_a_trait_that_the_effects_absorb_may_interact(name, formula):
    data = draw().eval("y = x + x * t + sin(firm) + u")
    fit = fit_with(name, formula, data)
    slopes = fit.average_derivative(data, "x", by="t")
    if name == "linear_iv" and "*" not in formula:
        assert slopes.equality.df == 0
        return
    assert_near(slopes[1] - slopes[0], 1)
    with pytest.raises(fi.IdentificationError, match="absorbed"):
        fit.average_effect(data, {"t": (0, 1)})


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "transformation_iv"])
def test_a_level_without_outcomes_is_predicted_as_missing(name):
    data = draw(1000).eval("y = x + x * z + u").eval("firm = firm % 5")
    data.loc[data.firm == 3, "y"] = np.nan
    fit = fit_with(name, "y ~ C(firm) + z + [x + x:z ~ w + w:z]", data)
    with warnings.catch_warnings(action="ignore", category=fi.FastIVWarning):
        assert (np.isnan(fit.predict(data)) == (data.firm == 3)).all()


def test_a_regressor_outside_the_products_still_interacts():
    data = draw()
    data["y"] = data.x * (data.z + data.g.map(SLOPES)) + data.u
    fit = fi.smooth_iv("y ~ g + z + [x + x:z + g ~ w + w:z + g]", data)
    slopes = fit.average_derivative(data, "x", by="g")
    assert_near(slopes["a"] - slopes["b"], 2)


def test_groups_slopes_are_free_unless_one_is_not_identified():
    data = draw().eval("y = x + u")

    def difference(data, **options):
        fit = fi.smooth_iv("y ~ [x + g ~ w + g]", data, **options)
        slopes = fit.average_derivative(data, "x", by="g")
        return slopes["b"] - slopes["a"]

    def response(**options):
        """The change in the estimate when the slopes' difference goes from -0.01 to 0.01."""
        tilt = data.x * (data.g == "b")
        level = data.y - difference(data).estimate * tilt
        ends = [difference(data.assign(y=level + a * tilt), **options) for a in (-0.01, 0.01)]
        return (ends[1].estimate - ends[0].estimate) / 0.02

    assert response() == pytest.approx(1, rel=0.05) and response(combine="tensor") < 0.9
    data.loc[data.g == "b", "w"] = 0.0
    with pytest.warns(fi.FastIVWarning, match="weak for x where g is b "):
        assert difference(data).std_error < 0.5


def test_a_control_function_with_an_exogenous_regressor_has_an_ordinary_error():
    data = draw().eval("y = x + c + u")
    fit, line = (own("y ~ [x + c ~ w + c]", data) for own in (fi.control_function, fi.linear_iv))
    assert fit.average_derivative(data).std_error < 2 * line.std_errors["x"]


@pytest.mark.parametrize("name", ["smooth_iv", "linear_iv"])
def test_a_stream_gives_the_frames_effects(name, tmp_path):
    data = draw().eval("y = sin(x) + x * z + u").eval("pop = 1 + z")
    data.to_parquet(path := tmp_path / "rows.parquet", row_group_size=700)
    fit = fit_with(name, "y ~ z + [x + x:z ~ w + w:z]", data, weights="pop", cluster="firm")
    for change in ({"x": lambda d: d.x * d.z}, {"x": (0, 1)}):
        loaded, streamed = (
            fit.average_effect(own, change, by=["g", "t"], rows="sampled") for own in (data, path)
        )
        close(streamed.params, loaded.params, 1e-9)
        close(streamed.cov, loaded.cov, 1e-7)


def test_the_variation_of_the_mean_is_that_of_the_influence_function():
    """In a just-identified line, the mean of the effects mᵢ′β has the influence
    mᵢ′β − m̄′β + m̄′ (Z′X / n)⁻¹ zᵢ uᵢ."""
    data = draw(500).eval("y = x + 3 * x * z + u * (1 + z)")
    fit = fi.linear_iv("y ~ z + [x + x:z ~ w + w:z]", data)
    one = np.ones(len(data))
    x, z = (np.column_stack([one, data.z, own, own * data.z]) for own in (data.x, data.w))
    beta = np.linalg.solve(z.T @ x, z.T @ data.y)
    scores = z * (data.y.to_numpy() - x @ beta)[:, None]
    moves = np.column_stack([0 * one, 0 * one, one, data.z])
    of_fit = scores @ np.linalg.solve(x.T @ z / len(x), moves.mean(axis=0))
    influence = moves @ beta - np.mean(moves @ beta) + of_fit
    found = fit.average_derivative(data, "x", rows="sampled").std_error
    close(found, np.sqrt(np.mean(influence**2) / len(x)), 1e-6)


@pytest.fixture(scope="module")
def fitted():
    data = draw().eval("y = sin(x) + x * t + u")
    return data, fi.smooth_iv("y ~ [x * t ~ w * t]", data, rng=0)


@for_all(a=st.floats(-3, 3), b=st.floats(-3, 3), step=st.floats(0.001, 0.02))
def test_combinations_have_the_joint_covariance(fitted, a, b, step):
    data, fit = fitted
    groups = fit.average_effect(data, {"x": step}, by="t")
    combined, weights = a * groups[0] - groups[1] * b + 1, np.array([a, -b])
    close(combined.estimate, weights @ groups.params + 1, 1e-9)
    assert combined.std_error**2 == pytest.approx(weights @ groups.cov @ weights, abs=1e-14)
    whole = fit.average_effect(data, {"x": step})
    assert (whole - whole).std_error < 1e-7 * whole.std_error
    close(whole.estimate, np.average(groups.params, weights=groups.counts), 1e-9)


def test_equality_is_walds_test_without_the_bias_of_the_groups_own_terms(fitted):
    data, fit = fitted
    groups, outside = (fit.average_derivative(data, by=name) for name in ("t", "g"))
    difference, wald = groups[1] - groups[0], groups.wald("t[1] = t[0]").statistic
    close(wald, (difference.estimate / difference.std_error) ** 2, 1e-9)
    assert wald < groups.equality.statistic < 2 * wald
    close(outside.wald("a = b").statistic, outside.equality.statistic, 1e-9)
    assert groups.equality.pvalue < 1e-6 and "Equality" in groups.summary()
    dots = groups.plot().lines[0]
    close(dots.get_ydata(), groups.params)


def test_estimates_from_two_fits_are_not_combined(fitted):
    data, fit = fitted
    with pytest.raises(fi.FastIVError, match="different fits"):
        fit.average_derivative(data) - fi.smooth_iv("y ~ [x ~ w]", data).average_derivative(data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, d: fit.average_effect(d, {"xx": 1}), "Did you mean 'x'"),
        (lambda fit, d: fit.average_effect(d, {"x": "more"}), "number"),
        (lambda fit, d: fit.average_effect(d, {}), "change"),
        (lambda fit, d: fit.average_effect(d, {"x": lambda d: d.x[:3]}), "row"),
        (lambda fit, d: fit.average_derivative(d, by="nothing"), "nothing"),
        (lambda fit, d: fit.average_derivative(d, by="z"), "500"),
        (lambda fit, d: fit.average_derivative(d, rows="all"), "sampled"),
    ],
)
def test_a_question_without_an_answer_is_refused(fitted, call, message):
    data, fit = fitted
    with pytest.raises(fi.FastIVError, match=message):
        call(fit, data)


def test_groups_and_five_instruments_fit_in_a_small_sample():
    rng = np.random.default_rng(0)
    data = draw(500).assign(**{f"w{j}": rng.normal(size=500) for j in range(4)})
    data = data.eval("y = x + u").assign(g=rng.choice(list("abcd"), 500))
    fit = fi.smooth_iv("y ~ [x + g ~ w + w0 + w1 + w2 + w3 + g]", data)
    assert_near(fit.average_derivative(data), 1)


def test_a_traits_effect_through_its_product_alone_is_warned_of():
    data = draw().eval("y = x + x * t + 3 * t + u")
    fit = fi.linear_iv("y ~ [x + x:t ~ w + w:t] | firm", data)
    for ask in (
        partial(fit.average_derivative, wrt="t"),
        partial(fit.average_effect, change={"t": 1}),
    ):
        with pytest.warns(fi.FastIVWarning, match="t enters only in products"):
            ask(data)
    by_cell = fi.linear_iv("y ~ [x:C(t) ~ w:C(t)] | t", data)
    assert_near(by_cell.average_derivative(data, "x"), 1 + data.t.mean())
    with pytest.raises(fi.IdentificationError, match="absorbed"):
        by_cell.average_effect(data, {"t": (0, 1)})


def test_levels_that_depend_on_an_absorbed_trait_are_warned_of():
    data = draw().eval("y = x + x * t + 3 * t + u")
    fit = fi.smooth_iv("y ~ [x + t ~ w + t] | firm", data)
    with pytest.warns(fi.FastIVWarning, match="constants that are not known"):
        fit.band({"x": [0, 0], "t": [0, 1]})
    with pytest.warns(fi.FastIVWarning, match="weight is unrelated"):
        fit.functional(data, "t")


def test_an_average_that_loses_its_clusters_says_so():
    data = draw().eval("y = x + 2 * x * t + u")
    fit = fi.smooth_iv("y ~ [x + t ~ w + t]", data, cluster="firm")
    with pytest.warns(fi.FastIVWarning, match="lack the fit's clusters"):
        alone = fit.average_derivative(data.drop(columns="firm"))
    assert alone.std_error < fit.average_derivative(data).std_error / 2


def test_two_policies_are_compared_by_a_pair_of_functions(fitted):
    data, fit = fitted
    low, high = (lambda d: d.x / 2), (lambda d: 0.9 * d.x)
    apart = fit.average_effect(data, {"x": high}) - fit.average_effect(data, {"x": low})
    together = fit.average_effect(data, {"x": (low, high)})
    close(together.estimate, apart.estimate, 1e-9)
    close(together.std_error, apart.std_error, 0.1)


def test_the_notes_say_what_a_comparison_leaves_out(fitted):
    data, fit = fitted
    assert "different sets of rows" in " ".join(
        (fit.average_derivative(data) - fit.average_derivative(data[1:])).summary().split()
    )
    groups = fit.average_derivative(data, by=data.g.where(data.index >= 30), rows="fixed")
    text = " ".join(groups.summary().split())
    assert "30 of the rows are in no group" in text and "only by chance" in text


def test_a_test_that_cannot_be_made_gives_no_verdict():
    data = fi.simulate.benchmark(3000, rng=0).data
    data = data.assign(group=data.index % 6, town=data.index // 1000)
    with pytest.warns(fi.FastIVWarning):
        fit = fi.linear_iv("y ~ C(group) + [x:C(group) ~ w:C(group)]", data, cluster="town")
    test = fit.average_derivative(data, "x", by="group").equality
    assert np.isnan(test.pvalue)
    assert "There is no test" in test.summary() and "reject" not in test.summary()


def test_one_axis_for_two_regressors_is_told_of_wrt():
    import matplotlib.pyplot as plt

    fit = fi.smooth_iv("y ~ [x + z ~ w + z]", fi.simulate.varying(2000, rng=0).data, rng=0)
    ax = plt.subplots()[1]
    with pytest.raises(fi.FastIVError, match="Give wrt"):
        fit.plot(ax)
    assert fit.plot(ax, wrt="x") is ax
    plt.close("all")


@pytest.mark.parametrize("model", ["y ~ [x * z ~ w * z]", "y ~ z + [x + x:z ~ w + w:z]"])
def test_a_number_that_multiplies_a_curve_makes_no_groups(model):
    sample = read_curve(model, fi.simulate.varying(2000, rng=0).data, None, None, None)
    measured = measure(sample, rich_conditions(sample, confounding="generic"))
    assert measured.problem.moments.groups == ()
