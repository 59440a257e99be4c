"""Columns of pandas, polars and Arrow frames, as pandas holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError, unknown_name
from .._types import Data, Floats, Indices


def _foreign(data: Data) -> Any:
    import narwhals.stable.v2 as nw

    try:
        return nw.from_native(data, eager_only=True)
    except TypeError:
        raise FastIVError(
            "data must be a pandas, polars or Arrow frame, a dict of columns, a Parquet path or a "
            f"Dask frame, not {type(data).__name__}. "
            + ("Collect it first." if hasattr(data, "collect") else "For bare points, use curve().")
        ) from None


def column_names(data: Data) -> list[Any]:
    return list(data) if isinstance(data, pd.DataFrame | Mapping) else _foreign(data).columns


def select(data: Data, names: Sequence[str]) -> pd.DataFrame:
    """These columns under a fresh index, without copying numbers where that can be helped."""
    known = column_names(data)
    for name in names:
        if name not in known:
            raise unknown_name(name, known)
        if known.count(name) > 1:
            raise FastIVError(f"The data have two columns named {name!r}; rename one.")
    if isinstance(data, pd.DataFrame | Mapping):
        columns = {name: getattr(data[name], "array", data[name]) for name in names}
    else:
        frame = _foreign(data)
        columns = {name: _from_foreign(frame[name]) for name in names}
    try:
        return pd.DataFrame(columns, copy=False)
    except ValueError as error:
        raise FastIVError(
            f"The columns must be one-dimensional and equally long: {error}"
        ) from None


def _from_foreign(series: Any) -> Any:
    import narwhals.stable.v2 as nw

    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        plain = not series.null_count() and series.dtype != nw.Decimal
        return (series if plain else series.cast(nw.Float64)).to_numpy()
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), series.dtype.categories)
    return (series.cast(nw.String) if series.dtype == nw.Categorical else series).to_numpy()


def is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        kinds = ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty")
        return pd.api.types.infer_dtype(column) in kinds
    return column.dtype.kind in "biuf"


def numeric(name: str, column: pd.Series) -> Floats:
    if not is_numeric(column):
        refuse_stray_words(name, column.dropna().unique())
        raise FastIVError(f"{name!r} must hold real numbers, but its type is {column.dtype}.")
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


def refuse_stray_words(name: str, values: Any) -> None:
    """Text that is mostly numbers is a damaged numeric column, and no category."""
    text = pd.Series(np.asarray(values, dtype=object)).astype(str)
    words = text[
        ~text.str.fullmatch("[-+−($€£¥ ]*[0-9.,' \xa0]*[0-9](?:[eE][-+]?[0-9]+)?[-)%$€£¥ \xa0]*")
    ]
    if len(text) and len(text) >= 2 * len(words):
        cause = (
            f"the text {words.iloc[0]!r} among its numbers"
            if len(words)
            else f"numbers as text, like {text[0]!r} (is there a row of units or a note?)"
        )
        raise FastIVError(
            f"{name!r} holds {cause}. Correct it or mark it as missing, or write C({name}) for "
            "categories."
        )


def observed_levels(column: pd.Series) -> tuple[Any, ...]:
    """The values that occur: in a categorical's own order, otherwise sorted."""
    found = column.dropna().unique()
    if isinstance(found, pd.Categorical):
        return tuple(found.sort_values().tolist())
    return sort_levels(found.tolist())


def sort_levels(values: Any) -> tuple[Any, ...]:
    return tuple(sorted(values, key=lambda v: (isinstance(v, str), v)))


def level_codes(name: str, column: Any, levels: Any) -> Indices:
    """Each value's place among `levels`, and -1 where it is missing."""
    codes, found = pd.factorize(column)
    index = levels if isinstance(levels, pd.Index) else pd.Index(list(levels))
    places = index.get_indexer(np.asarray(found))
    if (places < 0).any():
        unseen = np.asarray(found, dtype=object)[places < 0][0]
        raise FastIVError(f"{name!r} has the level {unseen!r}, which the fit did not see.")
    return np.append(places, -1)[codes]


def cluster_codes(labels: Any) -> Indices:
    """0, 1, ... for the distinct labels, and -1 where one is missing."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind == "i" and len(labels):
        values = np.asarray(labels)
        if values.min() >= 0 and (top := int(values.max())) < len(values):  # a table beats a hash
            present = np.zeros(top + 1, dtype=bool)
            present[values] = True
            return (
                values.astype(np.intp, copy=False)
                if present.all()
                else np.cumsum(present)[values] - 1
            )
    return pd.factorize(labels)[0]


def level_label(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
