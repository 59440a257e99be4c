"""Several outcomes in one call. Each result equals its own single fit."""

import pickle
import warnings

import numpy as np
import pytest

import fastiv as fi
from fastiv.formulas import outcomes
from fastiv.sources.streams import ArrowStream
from tests.dense import close
from tests.judges import cases

pytestmark = pytest.mark.filterwarnings("ignore::fastiv.FastIVWarning")
FUNCTIONS = [fi.linear_iv, fi.sieve_iv, fi.smooth_iv]


def make():
    data, rng = cases(210, 8), np.random.default_rng(1)
    data = data.assign(
        x=data.x + 2 * data.w, big=data.kind > 2, heaped=(data.x + 2 * data.w).clip(0)
    )
    data = data.assign(a=np.sin(data.x) + rng.normal(size=len(data)), b=1e4 + 50 * data.y**2)
    return data.assign(
        gaps=data.a.where(data.kind > 0),
        same=data.y.where(data.kind > 0),
        few=data.y.where(data.x < 2),
    )


DATA = make()
NAMES = ["y", "gaps", "a", "few", "b", "same", "np.log(b)"]


def seeded(function, *arguments, **options):
    return function(*arguments, **options, rng=0)


def same(fit, single):
    assert fit.nobs == single.nobs
    close(fit.tidy(), single.tidy(), 1e-6)
    close(fit.effective_f, single.effective_f, 1e-6)
    if hasattr(fit, "band"):
        close(fit.band().select_dtypes(float), single.band().select_dtypes(float), 1e-6)
    elif len(fit.effective_f) == 1 and not isinstance(single._reduced_form, str):
        np.testing.assert_allclose(fit.anderson_rubin(), single.anderson_rubin(), 1e-6)
    if getattr(single, "overidentification", None):
        close(fit.overidentification.statistic, single.overidentification.statistic, 1e-6)


def check(function, right, data=DATA, names=NAMES, **options):
    fits = seeded(function, f"{' + '.join(names)} ~ {right}", data, **options)
    assert list(fits) == names
    for name, fit in fits.items():
        single = seeded(function, f"{name} ~ {right}", DATA, **options)
        same(fit, single)
        np.testing.assert_allclose(fit.residuals(DATA), single.residuals(DATA), 1e-5, 1e-5)
    return fits


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("c + [x ~ w]", {}),
        ("center(c) + C(kind) + [heaped ~ w + x2]", {"weights": "pop"}),
        ("c + [x ~ w] | judge + month", {}),
        ("c + [x + big ~ w + big] | judge", {"cluster": "judge", "weights": "pop"}),
        ("c + [x ~ w]", {"lags": 3}),
    ],
)
def test_each_equals_its_own_fit(function, right, options):
    check(function, right, **options)


@pytest.mark.parametrize(
    ("function", "right", "options"),
    [
        (fi.linear_iv, "c + x", {"cov": "classical"}),
        (fi.linear_iv, "c + [x ~ w + x2]", {"method": "gmm"}),
        (fi.linear_iv, "c + [x ~ w + x2]", {"ridge": 0.1}),
        (fi.linear_iv, "c + [x ~ w + x2]", {"method": "liml", "cov": "jackknife"}),
        (fi.linear_iv, "[x ~ w] | court", {"cluster": "month", "cov": "wild", "draws": 99}),
        (fi.linear_iv, "c + [x ~ C(judge)] | month", {"method": "fuller"}),
        (fi.linear_iv, "c + [x ~ C(judge)] | month", {"method": "ujive", "cluster": "day"}),
        (fi.smooth_iv, "c + [x ~ C(judge) + w]", {}),
        (fi.smooth_iv, "c + [x ~ w]", {"confounding": "any", "shape": "increasing"}),
        (fi.sieve_iv, "c + [x ~ w]", {"penalty": "auto", "bootstrap": "pairs", "draws": 49}),
    ],
)
def test_so_with_every_option(function, right, options):
    check(function, right, names=["y", "b", "few"], **options)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_so_on_a_stream_and_in_batches(function, tmp_path, monkeypatch):
    monkeypatch.setattr(outcomes, "MOST_AT_ONCE", 3)
    DATA.to_parquet(tmp_path / "d.parquet", row_group_size=500)
    check(function, "c + [x ~ w] | month", tmp_path / "d.parquet", cluster="day")


@pytest.mark.parametrize("cluster", [None, "day"])
@pytest.mark.parametrize("function", [fi.linear_iv, fi.smooth_iv])
def test_more_outcomes_take_no_more_passes(function, cluster, tmp_path, monkeypatch):
    DATA.to_parquet(tmp_path / "d.parquet")
    passes, reduce = [], ArrowStream.reduce
    monkeypatch.setattr(ArrowStream, "reduce", lambda *own: passes.append(1) or reduce(*own))
    counts = []
    for names in ("y + a", "y + a + b + x2 + pop"):
        function(f"{names} ~ c + [x ~ w] | month", tmp_path / "d.parquet", cluster=cluster)
        counts.append(len(passes) - sum(counts))
    assert counts[0] == counts[1] <= 10


@pytest.mark.parametrize("function", FUNCTIONS)
def test_arrays_take_a_column_for_each(function):
    y = DATA[["y", "few", "b"]].to_numpy().copy(order="C")
    fits = seeded(function, fi.Arrays(y, DATA.x, DATA.w, DATA.c))
    assert list(fits) == ["y1", "y2", "y3"]
    for column, fit in zip(y.T, fits.values(), strict=True):
        same(fit, seeded(function, fi.Arrays(column, DATA.x, DATA.w, DATA.c)))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_mapping_tabulates_prints_and_pickles(function):
    fits = pickle.loads(pickle.dumps(seeded(function, "y + few ~ c + [x ~ w]", DATA)))
    assert fits.tidy(0.9).loc["few"].equals(fits["few"].tidy(0.9))
    assert fits.tidy().index.names == ["outcome", "term"]
    assert "for 2 outcomes" in repr(fits) and "few" in fits._repr_html_()
    assert "z" not in fits and fits.get("z") is None
    with pytest.raises(fi.FastIVError, match="Did you mean 'few'"):
        fits["fw"]
    single = seeded(function, "few ~ c + [x ~ w]", DATA).average_derivative(DATA)
    close(fits["few"].average_derivative(DATA).std_error, single.std_error, 1e-6)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    "right", ["[x ~ w]", "[big ~ I(w > 0)]", "[C(court) ~ C(day)]", "[x + c ~ w + c]"]
)
def test_the_summary_has_each_outcomes_slope(function, right):
    rows = repr(seeded(function, f"y + few ~ {right}", DATA)).splitlines()
    assert [row.split()[0] for row in rows if row.startswith(("y ", "few "))] == ["y", "few"]


def test_a_warning_comes_once_and_names_its_outcomes():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fi.linear_iv("y + a + few ~ I(2 * a) + [x ~ pop]", DATA)
    said = [str(own.message) for own in caught]
    assert len(said) == len(set(said)) and {own.filename for own in caught} == {__file__}
    assert [own[:8] for own in said if "made from the outcome" in own] == ["For 'a':"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("y + court ~ [x ~ w] | judge", "outcome 'court' is absorbed"),
        ("y + c ~ c + [x ~ w]", "two roles"),
        ("y * a ~ [x ~ w]", "one outcome"),
        ("y + C(kind) ~ [x ~ w]", "one numeric column"),
        ("y + I(y + np.nan) ~ [x ~ w]", "No rows are left"),
    ],
)
def test_an_outcome_that_cannot_be_fitted_is_refused(model, words):
    with pytest.raises(fi.FastIVError, match=words):
        fi.linear_iv(model, DATA)


def test_no_outcome_is_refused():
    with pytest.raises(fi.FastIVError, match="needs an outcome"):
        fi.linear_iv(fi.Arrays(np.empty((len(DATA), 0)), DATA.x, DATA.w))


def test_other_functions_name_those_that_take_several():
    for arguments in (("y + a ~ [x ~ w]", DATA), (fi.Arrays(DATA[["y", "a"]], DATA.x, DATA.w),)):
        with pytest.raises(fi.FastIVError, match="linear_iv take several"):
            fi.kernel_iv(*arguments)
