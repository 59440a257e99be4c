"""Tables in memory: pandas, polars and Arrow frames, and dicts of columns."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._errors import FastIVError, unknown_name, warn
from .._types import Data
from .arrow_tables import noted_labels, read_arrow_columns
from .columns import Piece
from .conversion import read_column


def _native(data: Data) -> Any:
    """Return `data` itself if its columns can be read directly, and else a narwhals wrapper."""
    polars = sys.modules.get("polars")
    if isinstance(data, pd.DataFrame | Mapping) or _is_arrow(data):
        return data
    if polars and isinstance(data, polars.DataFrame):
        return data
    import narwhals.stable.v2 as nw

    try:
        return nw.from_native(data, eager_only=True)
    except TypeError:
        raise FastIVError(
            "data must be a pandas, polars or Arrow frame, a dict of columns, a Parquet path or a "
            f"Dask frame, not {type(data).__name__}. "
            + ("Collect it first." if hasattr(data, "collect") else "For bare points, use curve().")
        ) from None


def _is_arrow(data: Data) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch)


def column_names(data: Data) -> list[Any]:
    frame = _native(data)
    if _is_arrow(frame):
        return frame.schema.names
    if isinstance(frame, Mapping):
        return list(frame)
    return [*frame.columns, *(index_names(frame) if isinstance(frame, pd.DataFrame) else ())]


def index_names(frame: Any) -> list[str]:
    """Return the names of a pandas frame's index levels, except any that a column also has."""
    return [n for n in frame.index.names if isinstance(n, str) and n not in frame.columns]


def _stored(frame: Any, name: str) -> Any:
    is_level = isinstance(frame, pd.DataFrame) and name not in frame.columns
    return frame.index.get_level_values(name) if is_level else frame[name]


def check_names(names: Sequence[str], known: list[Any]) -> None:
    for name in names:
        if name not in known:
            raise unknown_name(name, known)
        if known.count(name) > 1:
            raise FastIVError(f"The data have two columns named {name!r}; rename one.")


def read_columns(data: Data, names: Sequence[str]) -> Piece:
    """Read the named columns, without copying numbers if possible."""
    frame = _native(data)
    check_names(names, column_names(frame))
    if _is_arrow(frame):
        return read_arrow_columns(frame, list(names), noted_labels(frame.schema))
    stored = {name: _stored(frame, name) for name in names}
    if not isinstance(frame, Mapping):
        unwrapped = {name: _unwrap(values) for name, values in stored.items()}
        return {name: read_column(name, values) for name, values in unwrapped.items()}
    stored = {name: pd.Series(v) if isinstance(v, dict) else v for name, v in stored.items()}
    check_pairing(stored)
    rows = max((len(values) for values in stored.values() if _has_rows(values)), default=1)
    columns = {
        name: read_column(name, values if _has_rows(values) else [values] * rows)
        for name, values in stored.items()
    }
    if any(len(column) != rows for column in columns.values()):
        lengths = {name: len(column) for name, column in columns.items()}
        raise FastIVError(f"The columns must be equally long, not {lengths}.")
    return columns


def _unwrap(series: Any) -> Any:
    return series.to_pandas() if type(series).__module__.startswith("narwhals") else series


def _has_rows(values: Any) -> bool:
    return pd.api.types.is_list_like(values)


def as_pandas(data: Data) -> pd.DataFrame:
    """Return all the data as a pandas frame with a fresh index, and any named one as columns."""
    frame = _native(data)
    if isinstance(frame, pd.DataFrame):
        return frame.reset_index(index_names(frame)).reset_index(drop=True)
    if isinstance(frame, Mapping):
        return pd.DataFrame({name: getattr(v, "array", v) for name, v in frame.items()})
    return frame.to_pandas()


def check_pairing(columns: Mapping[str, Any]) -> None:
    """Check that pandas' row labels do not contradict the pairing of rows by position."""
    indexed = [
        (name, values.index)
        for name, values in columns.items()
        if isinstance(values, pd.Series | pd.DataFrame)
    ]
    for place, (name, index) in enumerate(indexed):
        for other, other_index in indexed[:place]:
            if _reorders(index, other_index):
                raise FastIVError(
                    f"{other} and {name} have the same row labels in different orders, but rows "
                    "are paired by position. Align them with reindex, or pass .to_numpy()."
                )
    for name, index in indexed[1:]:
        first, first_index = indexed[0]
        if len(index) == len(first_index) and not index.equals(first_index):
            warn(
                f"{first} and {name} have different row labels, and their rows are paired by "
                "position. If that is meant, pass .to_numpy()."
            )
            break


def _reorders(index: pd.Index, other: pd.Index) -> bool:
    if len(index) != len(other) or index.equals(other):
        return False
    codes = index.append(other).factorize(use_na_sentinel=False)[0]
    first, second = codes[: len(index)], codes[len(index) :]
    first.sort()
    second.sort()
    return bool((first == second).all())
