import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import fastiv as fi
from tests.conftest import make_rich
from tests.dense import close
from tests.results.test_between import discontinuity
from tests.tiers import for_all


def dense_bins(data, target, cells, controls, weights):
    """Cattaneo et al. (2024), (2.2): the steps of a joint regression, plus the controls' mean."""
    steps = pd.get_dummies(cells).to_numpy(float)
    centred = controls - np.average(controls, 0, weights)
    design, root = np.hstack([steps, centred]), np.sqrt(weights)
    coefficients = np.linalg.lstsq(design * root[:, None], data[target] * root)[0]
    scores = design * (weights * (data[target] - design @ coefficients).to_numpy())[:, None]
    bread = np.linalg.inv(design.T @ (design * weights[:, None]))
    errors = np.sqrt(np.diag(bread @ scores.T @ scores @ bread))
    return coefficients[: steps.shape[1]], errors[: steps.shape[1]]


@pytest.mark.parametrize("formula", ["y ~ c + kind + [x ~ w + w2]", "y ~ c + [x ~ w + w2] | kind"])
def test_the_bins_are_those_of_a_joint_regression(formula):
    data = make_rich(2000)
    bins = fi.reduced_form(formula, data, bins=8).bins.loc["w"]
    cells = pd.qcut(data.w, 8, labels=False)
    controls = np.column_stack([data.c, data.w2, data.kind == "b", data.kind == "c"])
    close(bins.w, data.w.groupby(cells).mean())
    assert list(bins.rows) == [250] * 8
    for target in ("x", "y"):
        means, errors = dense_bins(data, target, cells, controls, np.ones(2000))
        close(bins[target], means, 1e-8)
        close(bins[f"{target}_std_error"], errors, 0.03)


def test_a_discrete_instrument_has_a_bin_for_each_value(rich):
    data = rich.assign(w=rich.w.round())
    bins = fi.reduced_form("y ~ c + [x ~ w]", data, weights="pop").bins
    means, _ = dense_bins(data, "x", data.w, data[["c"]].to_numpy(), data["pop"].to_numpy(float))
    close(bins.w, [-2, -1, 0, 1, 2])
    close(bins.x, means, 1e-8)
    labelled = fi.reduced_form("y ~ c + [x ~ C(w)]", data, weights="pop").bins
    close(labelled.x, means, 1e-8)


def test_a_correlated_control_does_not_bend_the_picture():
    w, noise, v = np.random.default_rng(0).normal(size=(3, 20_000))
    c = w + noise / 2
    data = pd.DataFrame({"w": w, "c": c, "x": w**2 + 2 * c + v}).eval("y = -x + c")
    reduced = fi.reduced_form("y ~ c + [x ~ w]", data, bins=30, rng=0)
    inner = reduced.bins.iloc[2:-2]
    assert abs(inner.x - inner.w**2).max() < 0.25
    band = reduced.outcome.band(inner.w)
    assert abs(band.estimate + inner.w.to_numpy() ** 2 + c.mean()).max() < 0.1


def test_the_curves_are_smooth_regressions_on_the_same_rows(rich):
    rich.loc[:20, "y"] = np.nan
    reduced = fi.reduced_form("y ~ c + [x ~ w] | kind", rich, cluster="group", rng=0)
    for curve, target in ((reduced.first_stage, "x"), (reduced.outcome, "y")):
        own = fi.smooth_iv(f"{target} ~ c + [w ~ w] | kind", rich.dropna(), cluster="group", rng=0)
        close(curve.band().iloc[:, :3], own.band().iloc[:, :3].to_numpy(), 1e-8)
        assert curve.nobs == len(rich) - 21
    assert f"{reduced.mean_slopes.estimate['x', 'w']:.4g}" in reduced.summary()
    assert list(reduced.__maketables_coef_table__.index) == [
        f"Mean slope of {t} in w" for t in "xy"
    ]


def test_several_regressors_and_instruments_get_a_panel_each(rich):
    reduced = fi.reduced_form("y ~ [x + x2 ~ w + w2]", rich)
    assert list(reduced.first_stage) == ["x", "x2"]
    assert [ax.get_xlabel() for ax in reduced.plot()] == ["w"] * 3 + ["w2"] * 3
    assert len(reduced.plot(wrt="w2")) == 3
    with pytest.raises(fi.FastIVError, match="no instrument 'x'"):
        reduced.plot(wrt="x")


def test_a_violation_is_drawn_around_the_reduced_form(rich):
    reduced = fi.reduced_form("y ~ [x ~ w]", rich)
    for ax, b in zip(reduced.plot(violation=[0.05, 0.2]), [0.05, 0.2], strict=True):
        middle, lower, upper, dots = (line.get_ydata() for line in ax.lines[:4])
        close([lower, upper], [middle - b, middle + b])
        close(dots, reduced.bins.y)
    with pytest.raises(fi.FastIVError, match="violation"):
        reduced.plot(violation=-1)


def test_a_discontinuity_is_shown_along_its_running_variable():
    data = discontinuity()
    reduced = fi.reduced_form("y ~ r + [d + d:r ~ above + above:r]", data, bins=10)
    assert ((reduced.bins.r > 0) == reduced.bins.above).all()
    cells = 2 * pd.qcut(data.r, 10, labels=False) + data.above
    close(reduced.bins.d, data.d.groupby(cells).mean(), 1e-8)
    for ax in reduced.plot():
        below, above = (line.get_xdata() for line in ax.lines[:2])
        assert ax.get_xlabel() == "r" and below.max() < 0 < above.min()


def test_bins_that_the_effects_absorb_are_merged():
    data = make_rich(2000).assign(w=lambda d: (3 * d.w).round()).eval("parity = w % 2")
    bins = fi.reduced_form("y ~ [x ~ w] | parity", data).bins
    assert 4 <= len(bins) < data.w.nunique() and bins.x.is_monotonic_increasing


def test_arrays_and_streams_give_the_frames_numbers(rich, tmp_path):
    rich.to_parquet(path := tmp_path / "rows.parquet", row_group_size=100)
    expected = fi.reduced_form("y ~ c + [x ~ w]", rich).bins.to_numpy()
    close(fi.reduced_form("y ~ c + [x ~ w]", path).bins, expected, 1e-8)
    arrays = fi.Arrays(rich.y, rich.x, rich.w, exog=rich.c)
    close(fi.reduced_form(arrays).bins, expected, 1e-8)


@for_all(short=5, long=30, scale=st.floats(0.01, 100), shift=st.floats(-100, 100))
def test_units_change_the_bins_only_as_the_algebra_says(scale, shift):
    data = make_rich()
    moved = data.assign(w=scale * data.w + shift, y=scale * data.y + shift, c=scale * data.c)
    plain, found = (fi.reduced_form("y ~ c + [x ~ w]", own).bins for own in (data, moved))
    close(found[["w", "y"]], scale * plain[["w", "y"]].to_numpy() + shift, 1e-7)
    close(found.x, plain.x, 1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ [x ~ x]", {}, "endogenous regressor"),
        ("y ~ [kind ~ w]", {}, "3 levels"),
        ("y ~ [x ~ w]", {"bins": 1}, "bins"),
        ("y ~ x", {}, "regressors and instruments"),
    ],
)
def test_a_model_without_a_first_stage_is_refused(rich, formula, options, message):
    with pytest.raises(fi.FastIVError, match=message):
        fi.reduced_form(formula, rich, **options)


def test_an_absorbed_instrument_is_named(rich):
    with pytest.raises(fi.IdentificationError, match="'pop' is absorbed"):
        fi.reduced_form("y ~ [x ~ pop] | pop", rich)
    with pytest.warns(fi.FastIVWarning, match="absorb the instrument pop"):
        assert len(fi.reduced_form("y ~ [x ~ w + pop] | pop", rich).plot()) == 2


def test_the_result_keeps_no_rows():
    small, large = (fi.reduced_form("y ~ [x ~ w]", make_rich(n)) for n in (100_000, 400_000))
    assert len(pickle.dumps(large)) < len(pickle.dumps(small)) + 300_000 * 4


def test_a_variable_may_be_named_rows(rich):
    bins = fi.reduced_form("y ~ [x ~ rows]", rich.rename(columns={"w": "rows"})).bins
    close(bins, fi.reduced_form("y ~ [x ~ w]", rich).bins.to_numpy())
    assert list(bins)[:2] == ["rows", "rows_"]
