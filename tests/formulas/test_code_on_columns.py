"""pandas' methods within a formula mean what they seem to, however the column is stored."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest

import fastiv as fi
from tests.dense import close, same_fit
from tests.storage import FRAMES, SOURCES, STREAMS, base

LEVELS = ["low", "mid", "high", "top"]
DATA = base(400).assign(
    step=lambda d: np.digitize(d.z, [-0.7, 0, 0.7]),
    firm=np.arange(400) // 20,
    m=lambda d: d.c.mask(d.index % 3 == 0),
)
RANK = DATA.step.mask(DATA.index % 7 == 0)
DATA["edu"] = pd.Categorical.from_codes(RANK.fillna(-1).astype(int), LEVELS, ordered=True)
DATA["code"] = DATA.step.astype("category").mask(RANK.isna())
IN_GROUPS = DATA.z + DATA.z.groupby(DATA.g).shift()
PLAIN = DATA[["y", "x", "w", "z", "m", "g", "step", "firm"]]


def fitted(term, data):
    return fi.linear_iv(f"y ~ {term} + [x ~ w]", data)


def agrees(term, data, by_hand, as_category=False):
    expected = fitted("C(t)" if as_category else "t", DATA.assign(t=by_hand))
    same_fit(fitted(term, data), expected)


def ranked_rows(source, store):
    rows = store(PLAIN.assign(edu=DATA.edu))
    if source == "polars":
        return rows.with_columns(pl.col("edu").cast(pl.String).cast(pl.Enum(LEVELS)))
    return rows


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow", *STREAMS])
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(edu >= 'mid')", RANK.clip(upper=1)),
        ("edu.ge('mid')", RANK.clip(upper=1)),
        ("edu.between('mid', 'high')", RANK.map({0: 0, 1: 1, 2: 1, 3: 0})),
        ("I(edu.fillna('low') >= 'mid')", RANK.fillna(0).clip(upper=1)),
        ("I(edu.where(z < 0, 'top') > 'mid')", RANK.where(DATA.z < 0, 3) // 2),
        ("I(edu.cat.codes)", RANK),
        ("edu.map({'low': 1, 'mid': 2, 'high': 4, 'top': 8})", 2**RANK),
    ],
)
def test_ranked_levels_compare_by_rank(source, store, term, by_hand):
    agrees(term, ranked_rows(source, store), by_hand)


@pytest.mark.parametrize(
    ("term", "by_hand", "as_category"),
    [
        ("I(edu > edu.min())", RANK.clip(upper=1), False),
        ("I(edu.groupby(firm).shift() > 'mid')", RANK.groupby(DATA.firm).shift() // 2, False),
        ("edu.ffill()", RANK.ffill(), True),
        ("edu.fillna('none')", RANK.fillna(9), True),
        ("code.fillna(0)", RANK.fillna(0), True),
        ("code.replace({3: 2})", RANK.clip(upper=2), True),
        ("I(code.groupby(firm).shift())", RANK.groupby(DATA.firm).shift(), True),
        (
            "I(code.groupby(firm).transform('first'))",
            RANK.groupby(DATA.firm).transform("first"),
            True,
        ),
        ("I(2 * code)", 2 * RANK, False),
    ],
)
def test_a_category_stays_one_with_its_first_level_as_the_base(term, by_hand, as_category):
    agrees(term, DATA, by_hand, as_category)


@pytest.mark.parametrize("term", ["I(edu >= 'middle')", "I(edu.fillna('none') > 'low')"])
def test_what_has_no_rank_is_not_compared_alphabetically(term):
    with pytest.raises(fi.FastIVError, match="Cannot evaluate"):
        fitted(term, DATA)


@pytest.mark.parametrize("source", ["pandas", "polars", "arrow", "parquet"])
def test_levels_without_ranks_compare_as_text(store):
    data = PLAIN.assign(g=pd.Categorical(DATA.g, ["c", "a", "b"]))
    agrees("I(g >= 'b')", store(data), DATA.g != "a")


def test_codes_do_not_follow_the_order_of_the_rows():
    backwards = PLAIN.sort_values("g", ascending=False)
    frame = pl.from_pandas(backwards).with_columns(pl.col("g").cast(pl.Categorical))
    agrees("I(g.cat.codes)", frame, DATA.g.map({"a": 0, "b": 1, "c": 2}))
    with pytest.raises(fi.FastIVError, match="Store it as a column"):
        fitted("I(g.cat.codes)", dd.from_pandas(backwards, 3, sort=False).astype({"g": "category"}))


@pytest.mark.parametrize("term", ["I(edu >= 'high')", "I(edu.cat.codes)"])
@pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).astype({"edu": "category"})]
)
def test_a_prediction_keeps_the_fit_s_order(term, frame):
    fit, new = fi.sieve_iv(f"y ~ {term} + [x ~ w]", DATA, rng=0), {"x": [0.0] * 3}
    ranks = np.array([0, 1, 1] if ">=" in term else [1, 2, 3])
    predicted = fit.predict(frame({**new, "edu": LEVELS[1:]}))
    close(np.diff(predicted), np.diff(ranks) * fit.params.iloc[0])
    with pytest.raises(fi.FastIVError, match="'none', which the fit did not see"):
        fit.predict(frame({**new, "edu": ["low", "mid", "none"]}))


@pytest.mark.parametrize(
    "source", [s for s in SOURCES if s not in ("objects", "dict", "csv", "xlsx")]
)
@pytest.mark.parametrize(
    ("term", "steps"),
    [("I(r > 0.2)", [2, 3]), ("I(r == 0.3)", [2]), ("r.isin([0.1, 0.4])", [0, 3])],
)
def test_single_precision_equals_the_decimal_that_it_was_stored_from(store, term, steps):
    data = PLAIN.assign(r=((DATA.step + 1) / 10).astype("float32"))
    agrees(term, store(data), DATA.step.isin(steps))


@pytest.mark.parametrize("source", FRAMES)
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        (
            "I(m.groupby(firm).transform(lambda s: s > s.mean()))",
            np.sign(DATA.m - DATA.m.groupby(DATA.firm).transform("mean")).clip(lower=0),
        ),
        ("I(m.groupby(firm).transform(lambda s: s.shift()))", DATA.m.groupby(DATA.firm).shift()),
        ("I(z.groupby(g).rolling(2).sum().droplevel(0))", IN_GROUPS),
        ("I(z.groupby(g).rolling(2).sum().reset_index(level=0, drop=True))", IN_GROUPS),
        ("m.add(z, fill_value=0)", DATA.m.fillna(0) + DATA.z),
        ("np.nanmedian([m, z], axis=0)", DATA[["m", "z"]].mean(axis=1)),
        ("z.where(cond=m > 0, other=0)", (DATA.z * (DATA.m > 0)).mask(DATA.m.isna())),
        ("I((z > 0).replace({True: 5}))", 5 * (DATA.z > 0)),
        ("I(step.astype('str') == '2')", DATA.step == 2),
        ("I(step.astype(str).astype(float))", DATA.step),
    ],
)
def test_missing_values_truths_and_text(store, term, by_hand):
    agrees(term, store(PLAIN), by_hand)


def test_numbers_as_text_can_be_converted():
    agrees("t.astype(float)", DATA.assign(t=DATA.step.astype(str)), DATA.step)


@pytest.mark.parametrize("source", STREAMS)
def test_a_stream_refuses_a_summary_within_a_lambda(store):
    with pytest.raises(fi.FastIVError, match="Store it as a column"):
        fitted("z.pipe(lambda s: s.clip(upper=s.quantile(0.99)))", store(PLAIN))


def test_residuals_where_an_unused_row_lies_beyond_a_spline():
    data = DATA.assign(y=DATA.y.mask(DATA.c > 1.5))
    fit = fi.sieve_iv("y ~ bs(c, df=4) + [x ~ w]", data, rng=0)
    residuals = fit.residuals(data)
    close(residuals[data.y.notna()], fit.residuals(data.dropna(subset="y")))
    assert np.isnan(residuals[data.y.isna()]).all()


def test_a_date_is_its_midnight():
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta(DATA.step, "D")
    fit = fi.sieve_iv("y ~ C(day) + [x ~ w]", DATA.assign(day=days), rng=0)
    mixed = days.astype(object).where(DATA.c > 0, days.dt.date)
    for other in (days.dt.date, mixed):
        close(fit.predict(DATA.assign(day=other)), fit.predict(DATA.assign(day=days)))
    agrees("C(day)", DATA.assign(day=mixed), DATA.step, as_category=True)
