"""R's .rds and .rda files. rdata parses them, and this gives each class of column its meaning."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import FastIVError, unknown_name

SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


def read_r(raw: bytes, name: str | None, encoding: str | None) -> pd.DataFrame:
    """Read the file's one data frame or matrix with column names, or the one with this `name`."""
    import rdata

    parsed = rdata.parser.parse_data(raw, extension=None if raw.startswith(b"RD") else ".rds")
    encoding = encoding or parsed.extra.encoding or "utf-8"
    convert = partial(
        rdata.conversion.convert, constructor_dict=_Classes(), default_encoding=encoding
    )
    objects = _saved(parsed.object, convert) if raw.startswith(b"RD") else convert(parsed)
    tables = dict(_tables("", objects))
    if not tables:
        raise FastIVError("The R file holds no data frame; save one with saveRDS.")
    if name is None and len(tables) > 1:
        raise FastIVError(
            f"The R file has the tables {', '.join(tables)}; choose one with the option sheet."
        )
    if name is not None and name not in tables:
        raise unknown_name(name, tables, "table")
    return next(iter(tables.values())) if name is None else tables[name]


def _saved(link: Any, convert: Any) -> dict[str, Any]:
    """Convert a workspace's objects one by one, as rdata fails on some functions and models."""
    objects, failures = {}, []
    while link.tag is not None:
        value, rest = link.value
        try:
            objects[convert(link.tag)] = convert(value)
        except (AssertionError, NotImplementedError, TypeError, RecursionError) as error:
            failures.append(error)
        link = rest
    if failures and not objects:
        raise failures[0]
    return objects


def _tables(name: str, value: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif type(value) is dict:
        for key, entry in value.items():
            yield from _tables(f"{name}${key}" if name else str(key), entry)
    elif (columns := _matrix_columns(value)) is not None:
        yield name, pd.DataFrame(columns)


def _matrix_columns(value: Any) -> dict[str, Any] | None:
    """Return the columns of a matrix that names them, which rdata gives as an xarray."""
    if len(getattr(value, "dims", ())) != 2 or value.dims[1] not in value.coords:
        return None
    names = value.coords[value.dims[1]].to_numpy().tolist()
    return dict(zip(names, map(_column, value.to_numpy().T), strict=True))


class _Classes(Mapping[str | bytes, Any]):
    """One constructor for every R class, since an object's classes only make sense together."""

    def __getitem__(self, name: str | bytes) -> Any:
        return _construct

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


class _Labelled:
    """The values of a haven column, with their labels."""

    def __init__(self, values: Any, attributes: Mapping[str, Any]) -> None:
        self.values = pd.Series(_column(values))
        is_missing = self.values.isin(np.asarray(attributes.get("na_values", [])))
        if "na_range" in attributes:
            is_missing |= self.values.between(*attributes["na_range"]).fillna(False)
        self.values = self.values.mask(is_missing).array
        codes: Any = attributes.get("labels")
        names = codes.coords[codes.dims[0]].to_numpy().tolist() if hasattr(codes, "dims") else []
        self.labels = dict(zip(np.atleast_1d(codes).tolist(), names, strict=False))


def _construct(value: Any, attributes: Mapping[str, Any]) -> Any:
    classes = set(attributes["class"])
    if "data.frame" in classes:
        return _frame(value, attributes["row.names"])
    if "factor" in classes:
        recoding, levels = pd.factorize(_column(attributes["levels"]))  # NA may be a level
        codes = np.nan_to_num(_floats(value)).astype(int) - 1
        return pd.Categorical.from_codes(
            np.append(recoding, -1)[codes], levels, "ordered" in classes
        )
    if "integer64" in classes:  # whose bits are stored as those of doubles
        whole = np.ascontiguousarray(value, dtype=float).view(np.int64)
        return _column(np.ma.masked_equal(whole, np.iinfo(np.int64).min))
    if "Date" in classes:
        return _microseconds(np.floor(_floats(value)) * SECONDS["days"], "M8[us]")
    if "POSIXct" in classes:
        instants = pd.DatetimeIndex(_microseconds(_floats(value), "M8[us]"), tz="UTC")
        return instants.tz_convert(str(attributes.get("tzone", [""])[0]) or "UTC").array
    if "difftime" in classes:
        return _microseconds(_floats(value) * SECONDS[attributes["units"][0]], "m8[us]")
    if classes & {"haven_labelled", "labelled"}:
        return _Labelled(value, attributes)
    return value


def _floats(values: Any) -> np.ndarray:
    """Return floats with R's NA as an ordinary NaN. R's own NaN makes NumPy's arithmetic warn."""
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(floats), np.nan, floats)


def _microseconds(seconds: np.ndarray, kind: str) -> np.ndarray:
    return np.round(np.where(np.isfinite(seconds), seconds, np.nan) * 1e6).astype(kind)


def _column(values: Any) -> Any:
    if isinstance(values, _Labelled):
        return values.values
    values = values.to_numpy() if hasattr(values, "dims") else values
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype.kind == "f":
        return _floats(values)
    if values.dtype.kind == "S" or (values.dtype == object and bytes in map(type, values)):
        raise FastIVError(
            "The R file's text is not UTF-8; name its code page with the option encoding."
        )
    if values.dtype.kind not in "ib":
        return values.astype(object) if values.dtype.kind == "U" else values
    filled = np.ma.getdata(values).astype(bool if values.dtype.kind == "b" else np.int64)
    if not np.ma.is_masked(values):
        return filled
    masked = pd.arrays.BooleanArray if filled.dtype == bool else pd.arrays.IntegerArray
    return masked(filled, np.ma.getmaskarray(values))


def _frame(stored: Any, row_names: Any) -> pd.DataFrame:
    """Build a data frame. A matrix, as from scale, gives its columns. Lists are left out."""
    columns: dict[str, Any] = {}
    for name, values in dict(stored).items():
        if isinstance(values, list | dict | pd.DataFrame):
            continue
        if getattr(values, "ndim", 1) == 1:
            columns[str(name)] = _column(values)
            continue
        matrix = values.to_numpy() if hasattr(values, "dims") else values
        parts = _matrix_columns(values) or {str(k + 1): _column(v) for k, v in enumerate(matrix.T)}
        columns |= {f"{name}.{k}" if len(parts) > 1 else str(name): v for k, v in parts.items()}
    frame = pd.DataFrame(columns, row_names if row_names.dtype.kind == "U" else None)
    labelled = {str(n): v.labels for n, v in dict(stored).items() if isinstance(v, _Labelled)}
    if labelled := {name: labels for name, labels in labelled.items() if labels}:
        frame.attrs["value_labels"] = labelled
    return frame
