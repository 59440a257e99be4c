"""`panel=`: lags, leads and differences equal a merge, whatever the rows' order and storage."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import fastiv as fi
from fastiv.cli import main
from tests.catalogue import ALL, base, formula, numbers, run
from tests.dense import close, same_fit
from tests.panels import dated
from tests.storage import IN_MEMORY, STREAMS
from tests.tiers import for_all

PANEL, DATA = ("firm", "year"), dated()


def merged(column, periods, data=DATA):
    moved = data.assign(year=data.year + periods)
    return data[list(PANEL)].merge(moved, "left", list(PANEL))[column].to_numpy()


def in_order(function):
    return function(DATA.sort_values("year").groupby("firm").c).reindex(DATA.index)


def on_the_grid(function):
    """Apply pandas code to each firm's c, with a missing value for each year that it lacks."""
    wide = DATA.pivot(index="year", columns="firm", values="c").reindex(range(2000, 2012))
    return wide.apply(function).unstack().loc[list(zip(DATA.firm, DATA.year, strict=True))].values


def assert_is_column(term, values, data=DATA, panel=PANEL):
    fit = fi.linear_iv(f"y ~ {term} + [x ~ w]", data, panel=panel)
    stored = fi.linear_iv("y ~ stored + [x ~ w]", DATA.assign(stored=values))
    assert fit.nobs == stored.nobs
    close(fit.params, stored.params)
    close(fit.std_errors, stored.std_errors)


TERMS = {
    "lag(c)": merged("c", 1),
    "lag(c, 3)": merged("c", 3),
    "lag(c, -1)": merged("c", -1),
    "lead(c, 2)": merged("c", -2),
    "diff(c)": DATA.c - merged("c", 1),
    "diff(c, 2)": DATA.c - merged("c", 2),
    "lag(diff(c))": merged("c", 1) - merged("c", 2),
    "lag(count)": merged("count", 1),
    "lag(kind)": merged("kind", 1),
    "I(kind.shift())": merged("kind", 1),
    "I(c.shift(-2))": merged("c", -2),
    "I(c.shift(periods=2))": merged("c", 2),
    "I(c.diff())": DATA.c - merged("c", 1),
    "I(c.pct_change())": DATA.c / merged("c", 1) - 1,
    "I(c.groupby(firm).shift())": merged("c", 1),
    "I(c.rolling(2).mean())": (DATA.c + merged("c", 1)) / 2,
    "I(c.shift().cumsum())": on_the_grid(lambda c: c.shift().cumsum()),
    "lag(c.ffill())": on_the_grid(lambda c: c.ffill().shift()),
    "lag(lag(c))": merged("c", 2),
    "I(c.shift().fillna(0).cumsum())": on_the_grid(lambda c: c.shift().fillna(0).cumsum()),
    "I(c.cumsum())": in_order(lambda c: c.cumsum()),
    "I(c.groupby(firm).transform('first'))": in_order(lambda c: c.transform("first")),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_is_what_a_merge_gives(term):
    assert_is_column(term, TERMS[term])


@pytest.mark.filterwarnings("ignore:Many periods")
@for_all(
    seed=st.integers(0, 99),
    periods=st.sampled_from([3, 8, 400]),
    offset=st.sampled_from([-2, -1, 1, 2]),
    has_missing=st.booleans(),
)
def test_any_panel_however_sparse(seed, periods, offset, has_missing):
    rng, data = np.random.default_rng(seed), dated(60, 3 if periods == 3 else 8, seed=seed)
    data["year"] += rng.integers(periods, size=60)[data.firm // 7] * (periods > 8)
    if has_missing:
        data = data.astype({"firm": float, "year": float})
        data.loc[:5, "firm"], data.loc[9:12, "year"], data.loc[20:25, "c"] = np.nan, np.nan, np.nan
    known = data.dropna(subset=list(PANEL))
    stored = known.assign(stored=merged("c", offset, known))
    fit = fi.linear_iv(f"y ~ lag(c, {offset}) + [x ~ w]", data, panel=PANEL)
    close(fit.params, fi.linear_iv("y ~ stored + [x ~ w]", stored).params)


@pytest.mark.parametrize("source", IN_MEMORY)
def test_any_storage(store):
    data = DATA.assign(firm="f" + DATA.firm.astype(str))
    assert_is_column("lag(c)", merged("c", 1), store(data))


CALENDARS = {
    "every fifth year": lambda t: 1950 + 5 * t,
    "fractions in 32 bits": lambda t: (2000 + t / 12).astype("float32"),
    "month ends": lambda t: pd.date_range("2000-01-31", periods=12, freq="ME")[t],
    "last business days": lambda t: pd.date_range("2000-01-31", periods=12, freq="BME")[t],
    "quarters": lambda t: pd.date_range("2000-01-01", periods=12, freq="QS")[t],
    "years": lambda t: pd.date_range("1999-06-30", periods=12, freq="YE-JUN")[t].date,
    "weeks": lambda t: pd.date_range("2000-01-03", periods=12, freq="7D")[t],
    "days over a change of the clocks": lambda t: pd.date_range(
        "2021-03-22", periods=12, tz="Europe/Paris"
    )[t],
    "hours over one": lambda t: pd.date_range(
        "2021-10-30 21:00", periods=12, freq="h", tz="Europe/Paris"
    )[t],
    "periods": lambda t: pd.period_range("2000Q3", periods=12, freq="Q")[t],
    "durations": lambda t: pd.to_timedelta(30 * t, "min"),
    "dates as text": lambda t: pd.period_range("2000-06", periods=12, freq="M")[t].astype(str),
    "quarters as text": lambda t: pd.period_range("2000Q3", periods=12, freq="Q")[t].astype(str),
    "Stata's months": lambda t: [f"{2000 + (k + 6) // 12}m{(k + 6) % 12 + 1}" for k in t],
    "a factor of years": lambda t: pd.Categorical((995 + t).astype(str)),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_and_periods_serve_as_time(calendar):
    """No firm has the year 2004, and that stays a gap."""
    data = DATA.assign(year=CALENDARS[calendar](DATA.year.to_numpy() - 2000))
    assert_is_column("lag(c)", merged("c", 1), data)


def test_a_named_index_serves_as_columns():
    indexed = DATA.set_index(list(PANEL))
    assert_is_column("lag(c)", merged("c", 1), indexed)
    model = "y ~ year + [x ~ w] | firm"
    fit, plain = (fi.linear_iv(model, data, cluster="firm") for data in (indexed, DATA))
    same_fit(fit, plain)
    close(fit.predict(indexed), plain.predict(DATA))
    effect = fit.average_effect(indexed, {"x": lambda d: d.x + d.year - 2000}, by="year")
    close(effect.params, plain.params.x * (effect.counts.index - 2000))


def test_a_single_series_respects_gaps():
    series = DATA.assign(firm=0, year=np.random.default_rng(0).permutation(900)[: len(DATA)])
    stored = series.assign(stored=merged("c", 1, series))
    fit = fi.linear_iv("y ~ lag(c) + [x ~ w]", series, panel=(None, "year"))
    close(fit.params, fi.linear_iv("y ~ stored + [x ~ w]", stored).params)


@pytest.mark.filterwarnings("ignore:Some bounds rest")
@pytest.mark.parametrize("name", ALL)
def test_every_function_takes_a_panel_and_cells_as_clusters(name):
    data = base(name, 400).assign(firm=np.arange(400) // 8, year=np.arange(400) % 8)
    data["next"], data["early"] = data.groupby("firm").y.shift(-1), data.year < 4
    cells = data.assign(cell=2 * data.firm + data.early)[(data.year > 0)]
    model = formula(name).replace("y ~", "lag(next) ~", 1)
    fit = run(name, data, model, panel=PANEL, cluster="firm^early")
    close(numbers(fit, errors=False), numbers(run(name, cells, cluster="cell"), errors=False), 1e-6)


@pytest.mark.parametrize("source", ["pandas", *STREAMS])
def test_cells_as_clusters(store):
    data = DATA.assign(cell=DATA.kind + DATA.year.astype(str), **{"firm^year": DATA.firm})
    for written, stored in (("kind^year", "cell"), (["year ^ kind", "firm"], ["cell", "firm"])):
        fit = fi.linear_iv("y ~ [x ~ w] | kind^year", store(data), cluster=written)
        same_fit(fit, fi.linear_iv("y ~ [x ~ w] | cell", data, cluster=stored))
    assert "(50 clusters)" in fi.linear_iv("y ~ x", store(data), cluster="firm^year").summary()


@pytest.mark.parametrize("source", ["pandas", *STREAMS])
@pytest.mark.parametrize("spacing", [1, 1000])
def test_a_repeated_unit_and_time_is_an_error(store, spacing):
    data = pd.concat([DATA, DATA[3:4].assign(y=np.nan)], ignore_index=True)
    data["year"] += spacing * data.firm
    cell = f"firm = {data.firm[3]} and year = {data.year[3]}, and 1 row"
    with pytest.raises(fi.FastIVError, match=cell):
        fi.linear_iv("y ~ [x ~ w]", store(data), panel=PANEL)


@pytest.mark.parametrize(
    "term",
    [
        "np.cumsum(c)",
        "np.roll(c, 1)",
        "c.groupby(year).shift()",
        "c.groupby(firm).transform(lambda s: s.shift())",
        "c.groupby(firm).transform('shift')",
        "c.interpolate()",
    ],
)
def test_code_that_would_follow_the_rows_order_is_refused(term):
    with pytest.raises(fi.FastIVError, match="would depend on the order of the rows"):
        fi.linear_iv(f"y ~ I({term}) + x", DATA, panel=PANEL)


@pytest.mark.parametrize(
    "data, panel, message",
    [
        (DATA, "firm", "must name two columns"),
        (DATA, ("firm", "firm"), "must name two columns"),
        (DATA, ("firm", "yaer"), "Did you mean 'year'"),
        (DATA, ("firm", "kind"), "numbers, dates or periods"),
        (DATA, ("firm", "c"), "periods"),
        (DATA.assign(year=np.nan), PANEL, "'year' is missing in every row"),
        (DATA.drop_duplicates("firm"), PANEL, "'lag.c.' is missing in every row"),
    ],
)
def test_what_is_no_panel(data, panel, message):
    with pytest.raises(fi.FastIVError, match=message):
        fi.linear_iv("y ~ lag(c) + x", data, panel=panel)


def test_new_rows_get_their_own_lags_on_the_fits_calendar():
    fit = pickle.loads(pickle.dumps(fi.linear_iv("y ~ lag(c) + [x ~ w]", DATA, panel=PANEL)))
    expected = fit.params.Intercept + fit.params.x * DATA.x + fit.params["lag(c)"] * merged("c", 1)
    np.testing.assert_allclose(fit.predict(DATA), expected)
    assert np.isnan(fit.predict(DATA[DATA.year % 2 == 0])).all()
    close(fit.average_effect(DATA, {"c": 1}).estimate, fit.params["lag(c)"])
    with pytest.raises(fi.FastIVError, match="no column 'year'"):
        fit.predict(DATA.drop(columns="year"))


UNNAMED = DATA.rename(columns={"year": "when"})


@pytest.mark.parametrize(
    "model, data, options",
    [
        ("diff(y) ~ [diff(x) ~ diff(w)]", UNNAMED, {"cluster": "firm"}),
        ("y ~ lag(c) + C(firm) + x", UNNAMED, {}),
        ("y ~ I(c.rolling(2).mean()) + x | firm", UNNAMED, {}),
        ("y ~ x | firm + when", UNNAMED, {"lags": 2}),
        ("y ~ lead(c) + x", DATA, {}),
        ("y ~ lag(c) + C(firm) + x", UNNAMED[UNNAMED.firm < 40], {}),
        ("y ~ I(c.groupby(firm).cumsum()) + x", DATA, {}),
        ("y ~ I(c.groupby(firm).shift()) + x", DATA.sort_values("year"), {}),
        ("y ~ x", DATA.set_index(list(PANEL)), {"lags": 2}),
        (fi.Arrays(DATA.y, DATA.x, DATA.x, absorb=DATA.firm), None, {"lags": 2}),
    ],
)
def test_signs_of_a_panel_bring_a_warning(model, data, options):
    with pytest.warns(fi.FastIVWarning, match="Give panel="):
        fi.linear_iv(model, data, **options)


@pytest.mark.parametrize("source", ["pandas", "parquet"])
@pytest.mark.parametrize(
    "time, message",
    [
        (20_000 + 10 * (DATA.year // 4) + DATA.year % 4, "Many periods of 'year' have no rows"),
        (2 * DATA.year + DATA.firm % 2, "Hardly any unit has rows in neighbouring periods"),
    ],
)
def test_periods_that_are_too_short_bring_a_warning(store, time, message):
    with pytest.warns(fi.FastIVWarning, match=message):
        fi.linear_iv("y ~ x", store(DATA.assign(year=time)), panel=PANEL, lags=1)


def test_a_move_in_every_period_leaves_a_difference_as_it_is():
    fit = fi.linear_iv("diff(y) ~ [diff(x) ~ diff(w)]", DATA, panel=PANEL)
    close(fit.average_derivative(DATA).estimate, fit.params["diff(x)"])
    with pytest.warns(fi.FastIVWarning, match=r"name 'diff\(x\)'"):
        assert abs(fit.average_effect(DATA, {"x": 1}).estimate) < 1e-9


def test_a_lag_by_hand_that_minds_the_gaps_brings_none():
    term = "I(c.groupby(firm).shift().where(year.groupby(firm).diff() == 1))"
    assert_is_column(term, merged("c", 1), DATA.sort_values("year"), panel=None)


def test_a_monthly_series_brings_none():
    year, month = np.divmod(np.arange(len(DATA)), 12)
    series = DATA.drop(columns="firm").assign(year=year, month=month)
    assert fi.linear_iv("y ~ lag(c) + x | month", series, lags=3).nobs == len(series) - 1


def test_the_command_takes_a_panel_with_dates_from_a_text_file(tmp_path, capsys):
    DATA.assign(year=DATA.year.astype(str) + "-12-31").to_csv(path := tmp_path / "d.csv")
    flags = ["--panel", "firm", "year", "--cov", "driscoll-kraay", "--lags", "1"]
    assert main(["linear-iv", str(path), "y ~ lag(c) + [x ~ w]", *flags]) == 0
    assert "firm by year (12 periods of 1 year, 1 without rows)" in capsys.readouterr().out
