"""A result depends on the values, and never on how they are stored."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastiv as fi
from tests.dense import close, same_fit, two_stage
from tests.storage import FRAMES, SOURCES, STREAMS, base

CLASS_SIZE = "avgverb ~ tipuach + I(c_size**2) + [classize ~ c_size]"


@pytest.mark.parametrize("source", SOURCES)
def test_squares_of_the_class_size_file_do_not_wrap_round(data_folder, store):
    columns = ["avgverb", "tipuach", "c_size", "classize"]
    data = pd.read_stata(data_folder / "raw" / "final4.dta", columns=columns)
    assert data.c_size.dtype == np.int16
    assert round(fi.linear_iv(CLASS_SIZE, store(data)).params["classize"], 3) == -0.248


@pytest.mark.parametrize("source", ["pandas", "polars", "parquet"])
@pytest.mark.parametrize("kind", ["int8", "uint8", "int16", "int32", "uint64", "float32"])
@pytest.mark.parametrize(
    "term", ["I(a**9)", "a:b", "I(a - b)", "I(-a)", "I(a**-1)", "np.square(a)", "exp(a / 20)"]
)
def test_arithmetic_is_done_in_double_precision(store, kind, term):
    a, b = np.random.default_rng(1).integers(1, 127, (2, 300))
    data, model = base(300).assign(a=1.0 * a, b=1.0 * b), f"y ~ {term} + [x ~ w]"
    narrow = data.astype({"a": kind, "b": kind})
    same_fit(fi.linear_iv(model, store(narrow)), fi.linear_iv(model, data), 1e-11)


@pytest.mark.parametrize("source", SOURCES)
def test_truth_values_add_up_as_numbers(store):
    data = base(300).eval("a = c > 0").eval("b = z > 0")
    by_hand = data.assign(s=1.0 * data.a + data.b, n=1.0 * (data.a & ~data.b))
    fit = fi.linear_iv("y ~ I(a + b) + I(a & ~b) + [x ~ w]", store(data))
    same_fit(fit, fi.linear_iv("y ~ s + n + [x ~ w]", by_hand))


@pytest.mark.parametrize("held_as", [float, int, Decimal, np.float32])
@pytest.mark.parametrize("controls", ["a", "a + c:z", "a * g", "center(a) + C(k):z"])
def test_numbers_in_an_object_column_stay_numbers(held_as, controls):
    data, model = base(300).assign(a=np.arange(300.0) % 7), f"y ~ {controls} + [x ~ w]"
    objects = data.assign(a=pd.Series([held_as(a) for a in data.a], dtype=object))
    same_fit(fi.linear_iv(model, objects), fi.linear_iv(model, data))


@pytest.mark.parametrize("source", [*FRAMES, *STREAMS, "csv", "loaded parquet"])
@pytest.mark.parametrize("first", [10**17, -(10**17), 2**63 + 5])
def test_long_labels_stay_distinct_beside_a_missing_one(store, first):
    data = base(600).assign(small=np.arange(600.0) % 60)
    data.loc[7, "small"] = np.nan
    ids = [None if np.isnan(k) else first + int(k) for k in data.small]
    ids = pa.array(ids, pa.uint64() if first > 0 else pa.int64())
    rows = store(pa.Table.from_pandas(data).append_column("id", ids))
    fit = fi.linear_iv("y ~ [x ~ w]", rows, cluster="id")
    assert "60 clusters" in fit.summary()
    same_fit(fit, fi.linear_iv("y ~ [x ~ w]", data, cluster="small"))
    for long, short in (("C(id)", "C(small)"), ("C(id):c", "C(small):c")):
        expected = fi.linear_iv(f"y ~ {short} + [x ~ w]", data)
        same_fit(fi.linear_iv(f"y ~ {long} + [x ~ w]", rows), expected)
    expected = fi.linear_iv("y ~ I(small < 31) + [x ~ w]", data)
    same_fit(fi.linear_iv(f"y ~ I(id < {first + 31}) + [x ~ w]", rows), expected)


@pytest.mark.parametrize("column", [pl.Series, pa.array, list, pd.array])
def test_long_cluster_labels_in_arrays(column):
    data = base(600)
    ids = column([None, *(10**17 + k % 60 for k in range(1, 600))])
    fit = fi.linear_iv(fi.Arrays(data.y, data.x, data.w, cluster=ids))
    kept, ones = data[1:], np.ones(599)
    sides = np.c_[ones, kept.x], np.c_[ones, kept.w]
    close(fit.cov, two_stage(kept.y, *sides, cluster=kept.index % 60)[1])


@pytest.mark.parametrize("kind", [pl.Int128, pl.Decimal(20, 0), pl.UInt8])
def test_polars_wide_integers(kind):
    data = base(300).assign(a=np.arange(300) % 50)
    frame = pl.from_pandas(data).with_columns(pl.col("a").cast(kind))
    for model in ("y ~ I(a**2) + [x ~ w]", "y ~ C(a > 9) + [x ~ w]"):
        same_fit(fi.linear_iv(model, frame, cluster="a"), fi.linear_iv(model, data, cluster="a"))


@pytest.mark.parametrize(
    "column", [[[1, 2]] * 300, [{"a": 1}] * 300, [1j] * 300, pd.date_range("2020", periods=300)]
)
@pytest.mark.parametrize("role", ["y ~ a + [x ~ w]", "a ~ [x ~ w]", "y ~ log(a) + [x ~ w]"])
def test_a_column_of_no_use_is_named(column, role):
    with pytest.raises(fi.FastIVError, match=r"'a'|log\(a\)"):
        fi.linear_iv(role, base(300).assign(a=column))


@pytest.mark.parametrize("source", [s for s in (*FRAMES, *STREAMS) if s not in ("objects", "dict")])
@pytest.mark.parametrize("controls", ["level", "C(level)", "level * c", "level:k"])
def test_the_first_of_ordered_levels_is_the_base(source, store, controls):
    data, order = base(300).sort_values("g"), ["low", "medium", "high"]
    named = data.g.map({"a": "high", "b": "low", "c": "medium"})
    data["level"] = pd.Categorical(named, order, ordered=True)
    rows, model = store(data), f"y ~ {controls} + [x ~ w]"
    if source == "polars":
        rows = rows.with_columns(pl.col("level").cast(pl.String).cast(pl.Enum(order)))
    fit, expected = fi.linear_iv(model, rows), fi.linear_iv(model, data)
    assert not any("T.low" in label for label in fit.params.index)
    pd.testing.assert_series_equal(fit.params, expected.params, rtol=1e-9)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("first", [pa.int8(), pa.int64(), pa.float32(), pa.null()])
def test_parquet_files_whose_types_differ(tmp_path, first, loaded):
    data = base(600).assign(a=lambda d: np.where(d.index < 300, d.index % 5, 300 * d.c))
    if first == pa.null():
        data.loc[:299, "a"] = np.nan
    table = pa.Table.from_pandas(data).replace_schema_metadata()
    head = pa.nulls(300) if first == pa.null() else table["a"][:300].cast(first)
    pq.write_table(table[:300].drop(["a"]).append_column("a", head), tmp_path / "0.parquet")
    pq.write_table(table[300:], tmp_path / "1.parquet")
    rows, model = fi.read_table(tmp_path) if loaded else tmp_path, "y ~ a + [x ~ w]"
    same_fit(fi.linear_iv(model, rows), fi.linear_iv(model, data))


@pytest.mark.parametrize("controls", ["a", "C(a)", "a:c", "a * g"])
def test_dask_categories_that_are_not_known(controls):
    data, model = base(600).assign(a=np.arange(600)[::-1] // 90), f"y ~ {controls} + [x ~ w]"
    frame = dd.from_pandas(data, npartitions=4).astype({"a": "category"})
    assert not frame.a.cat.known
    same_fit(fi.linear_iv(model, frame), fi.linear_iv(model, data.astype({"a": "category"})))
