"""Any library's column, as numbers, labels or missing values. No label passes through a float."""

import datetime
import sys
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from .._pool import map_over
from ..rows.blocks import slices
from ..rows.categories import level_label
from .columns import EXACT, Column, Labels, Missing, Numbers, comparable

PROBED_ROWS = 1000  # sampled to judge whether a column of text has few distinct labels


def read_column(name: str, values: Any) -> Column:
    """Convert a pandas, polars, Arrow or NumPy column, or a list, to a `Column`."""
    polars, arrow = sys.modules.get("polars"), sys.modules.get("pyarrow")
    try:
        if polars and isinstance(values, polars.Series):
            return _from_polars(values)
        if arrow and isinstance(values, arrow.Array | arrow.ChunkedArray):
            return _from_arrow(values)
        if isinstance(values, pd.MultiIndex):
            values = values.to_flat_index()
        if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            return _from_pandas(getattr(values, "array", values))
        if isinstance(values, list | tuple):  # NumPy would turn large whole numbers into floats
            values = np.array(values, dtype=object)
        return _from_numpy(values if isinstance(values, np.ndarray) else np.asarray(values))
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise FastIVError(
            f"{name!r} must hold real numbers or labels, one for each row: {error}."
        ) from None


def _whole(values: np.ndarray, gaps: np.ndarray) -> Numbers:
    return Numbers(values, gaps if gaps.any() else None)


def _times(array: Any) -> Labels:
    codes, levels = pd.factorize(pd.Index(array))
    return Labels(codes, levels, "times")


def _from_numpy(array: np.ndarray) -> Column:
    if array.ndim != 1:
        raise ValueError(f"it must have one dimension, not shape {array.shape}")
    kind = array.dtype.kind
    if isinstance(array, np.ma.MaskedArray):
        gaps = np.ma.getmaskarray(array)
        return expand_column(_from_numpy(array.compressed()), np.flatnonzero(~gaps), len(gaps))
    if kind in "biuf":
        return Numbers(array)
    if kind in "mM":
        return _times(array)
    if kind in "cV":
        raise TypeError(f"its type is {array.dtype}")
    return _from_objects(array.astype(object, copy=False))


def _from_objects(array: np.ndarray) -> Column:
    inferred = pd.api.types.infer_dtype(array)
    if inferred == "floating":
        return Numbers(np.where(pd.isna(array), np.nan, array).astype(float))
    codes, distinct = pd.factorize(array)
    levels = distinct.tolist()
    if not levels:
        return Missing(len(array))
    if inferred == "string":
        return Labels(codes, pd.Index(distinct, dtype=object), "text")
    if all(isinstance(level, Real | Decimal | np.bool_) for level in levels):
        return _from_python_numbers(codes, levels)
    if any(isinstance(level, complex) for level in levels):
        raise TypeError("it holds complex numbers")
    if all(isinstance(level, datetime.date) for level in levels):
        if len({*map(type, levels)}) > 1:
            codes, distinct = _merged(codes, map(comparable, levels))
        return Labels(codes, pd.Index(distinct, dtype=object), "dates")
    if any(isinstance(level, str) for level in levels):  # then 1 and "1" are one label
        codes, distinct = _merged(codes, map(level_label, levels))
    return Labels(codes, pd.Index(distinct, dtype=object, tupleize_cols=False), "text")


def _merged(codes: np.ndarray, levels: Iterable[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Merge the levels that are equal, and return the new codes and the distinct levels."""
    merged, distinct = pd.factorize(np.array([*levels], dtype=object))
    return np.append(merged, -1)[codes], distinct


def _from_python_numbers(codes: np.ndarray, levels: list[Any]) -> Numbers:
    floats = np.array(levels, dtype=float)
    if all(isinstance(level, bool | np.bool_) for level in levels):
        return _whole(np.append(floats, 0).astype(bool)[codes], codes < 0)
    beyond_floats = np.abs(floats).max() >= EXACT and np.isfinite(floats).all()
    if not beyond_floats or any(level != int(level) for level in levels):
        return Numbers(np.append(floats, np.nan)[codes])
    whole = np.array([*map(int, levels), 0], dtype=object)
    narrow = whole.min() >= -(1 << 63) and whole.max() < 1 << 63
    return _whole((whole.astype(np.int64) if narrow else whole)[codes], codes < 0)


def _factorize_text(array: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes and levels of a pandas text array, in parallel if its labels are few."""
    blocks = slices(len(array))
    if len(blocks) < 2 or len(array[:: len(array) // PROBED_ROWS].unique()) > PROBED_ROWS / 4:
        codes, levels = array.factorize()
        return codes, np.asarray(levels, dtype=object)
    parts = list(map_over(lambda rows: array[rows].factorize(), blocks))
    listed = [np.asarray(own, dtype=object) for _, own in parts]
    merged, levels = pd.factorize(np.concatenate(listed))
    recodings = np.split(merged, np.cumsum(list(map(len, listed)))[:-1])
    codes = np.empty(len(array), dtype=np.intp)

    def recode(k: int) -> None:
        np.take(np.append(recodings[k], -1), parts[k][0], out=codes[blocks[k]], mode="wrap")

    list(map_over(recode, range(len(blocks))))
    return codes, levels


def _from_pandas(array: Any) -> Column:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        ranked = len(dtype.categories) if dtype.ordered else 0
        return Labels(array.codes.astype(np.intp), dtype.categories, ordered=True, ranked=ranked)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(array.__arrow_array__())
    if isinstance(dtype, pd.StringDtype):
        codes, levels = _factorize_text(array)
        return Labels(codes, pd.Index(levels, dtype=object), "text")
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.BooleanArray):
        return _whole(array.to_numpy(dtype.numpy_dtype, na_value=0), array.isna())
    if isinstance(array, pd.arrays.FloatingArray):
        return Numbers(array.to_numpy(dtype.numpy_dtype, na_value=np.nan))
    if dtype.kind in "mM":
        return _times(array)
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return Labels(*pd.factorize(pd.Index(array)))
    return _from_numpy(np.asarray(array))


def _from_polars(series: Any) -> Column:
    import polars as pl

    dtype = series.dtype
    if dtype.is_float():
        return Numbers((series if dtype == pl.Float32 else series.cast(pl.Float64)).to_numpy())
    if dtype == pl.Enum:
        return _coded_polars(series, "category", ordered=True)
    if dtype in (pl.String, pl.Categorical):
        text = series.cast(pl.String)
        coded = text.cast(pl.Enum(text.drop_nulls().unique(maintain_order=True)))
        return _coded_polars(coded, "text" if dtype == pl.String else "category", ordered=False)
    if dtype in (pl.Datetime, pl.Duration):
        zone = getattr(dtype, "time_zone", None)
        times = pd.Index(series.to_numpy())
        return _from_pandas((times.tz_localize("UTC").tz_convert(zone) if zone else times).array)
    if dtype == pl.Boolean or (dtype.is_integer() and "128" not in str(dtype)):
        if not series.null_count():
            return Numbers(series.to_numpy())
        return Numbers(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    if dtype.is_nested():
        raise TypeError(f"its type is {dtype}")
    return _from_objects(np.array(series.to_list(), dtype=object))


def _coded_polars(series: Any, sort: Any, *, ordered: bool) -> Labels:
    import polars as pl

    codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    levels = pd.Index(series.dtype.categories.to_list(), dtype=object)
    return Labels(codes, levels, sort, ordered=ordered, ranked=len(levels) if ordered else 0)


def _from_arrow(array: Any) -> Column:
    import pyarrow as pa

    types, kind = pa.types, array.type
    if array.null_count == len(array):
        return Missing(len(array))
    if types.is_string(kind) or str(kind) in ("large_string", "string_view"):
        text = array.cast(pa.large_string()) if str(kind) == "string_view" else array
        return replace(_from_dictionary(text.dictionary_encode()), sort="text")
    if types.is_dictionary(kind):
        return _from_dictionary(array)
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if (types.is_integer(kind) or types.is_boolean(kind)) and array.null_count:
        filled = array.fill_null(False if types.is_boolean(kind) else 0)
        return Numbers(_to_numpy(filled), _to_numpy(array.is_null()))
    if types.is_primitive(kind) and not types.is_temporal(kind):
        return Numbers(_to_numpy(array))
    if types.is_timestamp(kind) or types.is_duration(kind):
        return _from_pandas(array.to_pandas().array)
    if types.is_date(kind):
        return replace(_from_dictionary(array.dictionary_encode()), sort="dates")
    if types.is_nested(kind):
        raise TypeError(f"its type is {kind}")
    return _from_objects(np.array(array.to_pylist(), dtype=object))


def _to_numpy(array: Any) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def _from_dictionary(array: Any) -> Labels:
    """Convert a dictionary-encoded Arrow array to labels.

    Each chunk has a separate dictionary, which may repeat a value or hold a null.
    """
    import pyarrow as pa

    chunks = getattr(array, "chunks", [array])
    entries = pa.concat_arrays([chunk.dictionary for chunk in chunks]).to_pylist()
    merged, levels = pd.factorize(np.array(entries, dtype=object))
    codes, first = [], 0
    for chunk in chunks:
        recoding = np.append(merged[first : first + len(chunk.dictionary)], -1)
        codes.append(recoding[_to_numpy(chunk.indices.cast(pa.int64()).fill_null(-1))])
        first += len(chunk.dictionary)
    index = pd.Index(levels, dtype=object)
    numeric = pa.types.is_integer(array.type.value_type)
    return Labels(
        np.concatenate(codes),
        index.infer_objects() if numeric else index,
        ordered=array.type.ordered,
        ranked=len(index) if array.type.ordered else 0,
    )


def expand_column(column: Column, rows: np.ndarray, length: int) -> Column:
    """Return a column of `length` rows, with these values in `rows` and missing ones elsewhere."""

    def placed(values: np.ndarray, filler: Any) -> np.ndarray:
        full = np.full(length, filler, dtype=values.dtype)
        full[rows] = values
        return full

    if isinstance(column, Labels):
        return replace(column, codes=placed(column.codes, -1))
    if isinstance(column, Missing):
        return Missing(length)
    if column.values.dtype.kind == "f":
        return Numbers(placed(column.values, np.nan))
    return _whole(placed(column.values, 0), placed(column.missing(), True))
