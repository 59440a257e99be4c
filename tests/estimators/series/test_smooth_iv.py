"""smooth_iv against a dense version, against 2SLS where it must agree, and by invariance."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import fastiv as fi
from fastiv.rows.sample import Sample
from tests.catalogue import numbers
from tests.conftest import make_rich
from tests.dense import close, controls
from tests.dense_smooth import smooth
from tests.tiers import for_all

pytestmark = pytest.mark.filterwarnings("ignore:The overidentifying restrictions")
alone = partial(fi.smooth_iv, confounding="any")  # the default has test_generic_confounding.py


def compare_with_dense(fit, dense, points):
    for deriv, expected in enumerate((dense.curve(points), dense.slope(points))):
        band = fit.band(points, deriv=deriv)
        close(band.estimate, expected[0])
        close(band.std_error, expected[1])
    close(fit.params, dense.controls()[0])
    close(fit.std_errors, dense.controls()[1])
    assert f"; {dense.functions} functions" in fit.summary()


@pytest.mark.parametrize("instruments", [["w"], ["w", "w2", "w3"], []])
@pytest.mark.parametrize(
    "options", [{}, {"weights": "pop", "cluster": "group"}, {"weights": "pop", "lags": 4}]
)
@pytest.mark.parametrize("change", ["x = x", "x = exp(x)", "x = -x**3 - x"])
def test_it_equals_the_dense_version(rich, instruments, options, change):
    data = rich.eval(change).eval("w3 = w * w2")
    fit = alone(f"y ~ c + kind + [x ~ {' + '.join(instruments) or 'x'}]", data, **options)
    columns = {key: data[name].to_numpy() for key, name in options.items() if key != "lags"}
    dense = smooth(
        fit,
        data.y.to_numpy(),
        data.x.to_numpy(),
        {name: data[name].to_numpy() for name in instruments},
        controls(data),
        lags=options.get("lags", 0),
        **columns,
    )
    compare_with_dense(fit, dense, np.quantile(data.x, np.linspace(0, 1, 11)))


def test_it_equals_the_dense_version_on_the_engel_data(real):
    data = real("engel95")
    y, x, w, kids = data[["food", "logexp", "logwages", "nkids"]].to_numpy().T
    fit = alone("food ~ nkids + [logexp ~ logwages]", data)
    compare_with_dense(fit, smooth(fit, y, x, {"logwages": w}, kids[:, None]), np.r_[4.5, 5.5, 6.5])
    levels = np.r_[0, 0.008, np.arange(0.025, 1, 0.05), 0.992, 1]
    close(fit.basis.knots, np.quantile(x, levels))


def test_it_equals_the_dense_version_without_controls_on_many_rows():
    """One regressor with one instrument has passes of its own, and its knots a histogram."""
    y, x, w = fi.simulate.trial(40_000, curve="log", rng=0).data.to_numpy().T
    fit = alone(fi.Arrays(y, x, w))
    dense = smooth(fit, y, x, {"w": w}, np.empty((len(y), 0)))
    compare_with_dense(fit, dense, np.r_[0.2, 1, 5])


def test_a_binary_instrument_gives_the_2sls_line_and_a_wide_band(rich):
    data, model = rich.assign(w=rich.w > 0), "y ~ c + [x ~ w]"
    fit, line = alone(model, data), fi.linear_iv(model, data)
    slope = fit.band([-1.5, 0, 1.5], deriv=1)
    close(slope.estimate, [line.params["x"]] * 3)
    assert (slope.std_error > 5 * line.std_errors["x"]).all()
    assert fit.overidentification is None and "meets every moment exactly" in fit.summary()


def test_a_category_has_no_prior(rich):
    data = rich.assign(x=pd.cut(rich.x, 3, labels=list("abc")), w=pd.cut(rich.w, 3, labels=False))
    fit = fi.smooth_iv("y ~ c + [x ~ C(w)]", data)
    dummies = fi.linear_iv("y ~ c + [x ~ C(w)]", data)
    levels = fit.band().estimate
    close(levels[1:] - levels[0], dummies.params.filter(like="x"))
    close(fit.params["c"], dummies.params["c"])
    close(fit.std_errors["c"], dummies.std_errors["c"], 0.01)  # but for the small-sample factor


MODELS = [
    "y ~ [x ~ w]",
    "y ~ c + kind + [x ~ w + w2]",
    "y ~ [x ~ x]",
    "y ~ c + [x + x2 ~ w + w2]",
    "y ~ [x + kind ~ w + kind]",
]


@for_all(
    short=8,
    long=40,
    seed=st.integers(0, 10**6),
    model=st.sampled_from(MODELS),
    scales=st.tuples(*[st.sampled_from([1e-6, -1, 3e5])] * 3),
    options=st.sampled_from([{}, {"weights": "pop"}, {"cluster": "group"}]),
)
def test_the_rows_order_and_the_units_do_not_matter(seed, model, scales, options):
    data = make_rich(400, seed)
    moved = data.sample(frac=1, random_state=seed)
    moved[["y", "x", "w"]] = (moved[["y", "x", "w"]] + 7) * np.array(scales)
    moved["pop"] *= 1e4
    plain = fi.smooth_iv(model, data, **options).band(data.head(20))
    band = fi.smooth_iv(model, moved, **options).band(moved.sort_index().head(20))
    close(band.estimate / scales[0] - 7, plain.estimate, 1e-7)
    close(band.std_error / abs(scales[0]), plain.std_error, 1e-7)


def test_threads_and_pieces_do_not_matter_and_a_file_is_read_four_times(tmp_path, monkeypatch):
    data, found = fi.simulate.trial(300_000, curve="log", rng=0).data, []
    for threads in (1, 2):
        with fi.config(threads=threads):
            found.append(numbers(fi.smooth_iv("y ~ [x ~ w]", data, rng=0)))
    assert (found[0] == found[1]).all()

    data.sort_values("x").to_parquet(tmp_path / "rows.parquet", row_group_size=70_001)
    passes, reduce = [], Sample.reduce
    monkeypatch.setattr(Sample, "reduce", lambda *a, **k: passes.append(1) or reduce(*a, **k))
    close(numbers(fi.smooth_iv("y ~ [x ~ w]", tmp_path / "rows.parquet", rng=0)), found[0], 1e-7)
    assert len(passes) <= 4


@pytest.mark.parametrize("model", ["y ~ [x ~ w]", "y ~ [x + x2 ~ w + w2]"])
def test_a_shape_holds_everywhere_whatever_the_units(rich, model):
    data = rich.eval("y = y - sin(x) + log(x + 4)")
    fit = fi.smooth_iv(model, data, shape=("increasing", "concave"))
    rows = pd.DataFrame(np.random.default_rng(0).uniform(-2.4, 2.4, (500, 2)), columns=["x", "x2"])
    assert fit.curve(rows, 1, "x").min() > -1e-8 and fit.curve(rows, 2, "x").max() < 1e-8
    small = data.eval("x = x * 1e-9")
    close(
        fi.smooth_iv(model, small, shape=("increasing", "concave")).predict(small),
        fit.predict(data),
        1e-6,
    )


def test_a_shape_that_the_data_contradict_warns(rich):
    with pytest.warns(fi.FastIVWarning, match="contradict the shape"):
        fi.smooth_iv("y ~ c + [x ~ w]", rich, shape="decreasing")


def test_additive_components_and_the_limit_to_pairs():
    design = fi.simulate.additive(20_000, rng=0)
    fit = fi.smooth_iv(design.formula, design.data, combine="additive", rng=0)
    band = fit.component("x2").band(np.linspace(0.05, 0.95, 10))
    truth = 2 * band.x2**2 - np.mean(2 * design.data.x2**2)
    assert ((band.lower < truth) & (truth < band.upper) & (band.upper - band.lower < 0.5)).all()
    assert "in pairs" not in fit.summary()
    three = fi.simulate.demand(300, rng=0)
    assert "only in pairs" in fi.smooth_iv(three.formula, three.data).summary().replace("\n", " ")


@pytest.mark.parametrize("g", [lambda x: 0 * x + 3, lambda x: 2 * x, np.sin])
def test_an_outcome_without_noise(rich, g):
    fit = fi.smooth_iv("y ~ [x ~ w]", rich.assign(y=g(rich.x)))
    np.testing.assert_allclose(fit.curve([-1, 0, 1]), g(np.r_[-1, 0, 1]), atol=1e-3)


def test_the_band_widens_across_a_gap(rich):
    data = rich.eval("x = x + 4 * (x > 0)")
    errors = fi.smooth_iv("y ~ c + [x ~ x]", data).band([-1, 2, 5]).std_error
    assert errors[1] > 3 * max(errors[0], errors[2])


def test_a_regression_has_no_instruments_to_blame():
    data = make_rich(20_000).assign(y=lambda d: np.sign(d.w * d.w2))
    with pytest.warns(fi.FastIVWarning, match="No smooth curve fits"):
        fi.smooth_iv("y ~ [w + w2 ~ w + w2]", data)


def test_regressors_that_the_instruments_barely_tell_apart():
    """Each has a first-stage F in the thousands. Least squares gives 1.6, with no error."""
    for seed in range(3):
        w, w2, v, v2, e = np.random.default_rng(seed).normal(size=(5, 2000))
        data = pd.DataFrame({"x": w + w2 + v, "x2": w + 1.05 * w2 + v2, "w": w, "w2": w2})
        data["y"] = data.x + data.x2 + 0.6 * (v - v2) + 0.4 * e
        with pytest.warns(fi.FastIVWarning, match="conditional on what they predict of the other"):
            fi.smooth_iv("y ~ [x + x2 ~ w + w2]", data)
        with pytest.warns(fi.FastIVWarning, match="conditional on what they predict of the other"):
            fit = alone("y ~ [x + x2 ~ w + w2]", data)
        low, high = fit.average_derivative(data, "x").conf_int()
        assert low < 1 < high


def test_few_clusters_leave_enough_functions_for_a_category():
    w, v, e = np.random.default_rng(0).normal(size=(3, 5000))
    x = pd.Categorical(np.digitize(w + 0.2 * v, [-1, -0.3, 0.3, 1]))
    data = pd.DataFrame({"y": 0.2 * x.codes + e, "x": x, "w": w, "group": np.arange(5000) % 11})
    band = fi.smooth_iv("y ~ [x ~ w]", data, cluster="group").band()
    assert (np.abs(band.estimate - 0.2 * np.arange(5)) < 3 * band.std_error).all()


def test_a_cyclical_first_stage_is_not_called_weak():
    v, e = np.random.default_rng(0).normal(size=(2, 5000))
    w = np.linspace(0, 24, 5000)
    x = np.cos(2 * np.pi * (w - 12) / 4.8) + 0.5 * v
    assert "weak" not in fi.smooth_iv(fi.Arrays(x + v + e, x, w)).summary()


@pytest.mark.parametrize("name", ["smooth_iv", "sieve_iv"])
@pytest.mark.parametrize("change", ["x = x / 2", "c = c + 1"])
def test_edited_rows_do_not_pass_for_the_fitted_sample(rich, name, change):
    fit, edited = getattr(fi, name)("y ~ c + [x ~ w]", rich), rich.eval(change)
    close(fit.functional(edited, 1).std_error, fit.functional(edited[["x"]], 1).std_error)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("y ~ [x + x2 ~ I(w > 0)]", {}, fi.IdentificationError, "only 1 of the 2 slopes"),
        ("y ~ [kind ~ I(w > 0)]", {}, fi.IdentificationError, "only 1 of the 2 slopes"),
        ("y ~ [x + I(2 * x) ~ w + w2]", {}, fi.IdentificationError, "collinear"),
        ("y ~ I(x**2) + [x ~ w]", {}, fi.IdentificationError, "a function of the regressors"),
        ("y ~ [x ~ w]", {"combine": "pairs"}, fi.FastIVError, "combine"),
        ("y ~ [x ~ w]", {"lags": 2, "cluster": "group"}, fi.FastIVError, "lags"),
    ],
)
def test_refusals(rich, model, options, error, message):
    with pytest.raises(error, match=message):
        fi.smooth_iv(model, rich, **options)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("adh", "not ruled out"),
        ("airfare", "read little into its turns"),
        ("angrist_krueger", "instruments are weak"),
        ("blp", "restrictions are rejected"),
        ("classsize", "not ruled out"),
        ("engel", "not ruled out"),
        ("fish", "not ruled out"),
        ("gasoline", "not ruled out"),
        ("mroz", "not ruled out"),
        ("rueda", "restrictions are rejected"),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_real_curves_say_how_to_read_them_and_stay_in_range_or_warn(data_folder, name, words):
    model = json.loads((data_folder / "models.json").read_text())[name]
    data = pd.read_csv(data_folder / model["file"])
    fit = fi.smooth_iv(model["formula"], data, **model["options"])
    y, x = data[model["formula"].split()[0]], data[fit.band().columns[0]]
    assert words in fit.summary().replace("\n", " ")
    curve = pd.Series(fit.curve(x.quantile(np.linspace(0.05, 0.95, 19))))
    assert curve.between(y.min(), y.max()).all() or words == "restrictions are rejected"


def test_a_binary_treatment_has_the_2sls_effect(real):
    fit = fi.smooth_iv("nettfa ~ inc + age + agesq + marr + fsize + [p401k ~ e401k]", real("k401"))
    close(np.diff(fit.curve([0, 1])), [9.4188277])


def test_a_bend_that_a_control_may_have_made_gets_a_note():
    c, own, v, e = np.random.default_rng(0).normal(size=(4, 5000))
    data = pd.DataFrame({"c": c, "w": own + c, "x": 0.5 * own + c + 0.6 * v, "other": e[::-1]})
    data["y"] = 0.5 * data.x + c - 0.2 * c**2 + 0.5 * v + 0.7 * e
    note = "Controls that enter linearly"
    fits = [fi.smooth_iv(f"y ~ {own} + [x ~ w]", data) for own in ("c", "c + I(c**2)")]
    assert f"{note} ('c') explain 4" in fits[0].summary()
    false_bend, left = (np.ptp(fit.mean_slopes.estimate) for fit in fits)
    assert left < false_bend / 2
    for terms in ("c + I(c**2)", "other"):
        bent = fi.smooth_iv(f"I(y + x**2) ~ {terms} + [x ~ w]", data)
        assert bent.linearity.pvalue < 0.01 and note not in bent.summary()
