"""What a factor evaluates to, and how its columns are handed to NumPy and pandas and back."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..._checks import MAX_COLUMNS, fits_in_memory
from ..._errors import FastIVError
from ..._types import Floats
from ...sources.columns import EXACT, Column, Labels, Missing, Numbers
from ...sources.conversion import expand_column, read_column

ROW = "fastiv row"  # names the index, by which a result that pandas has reordered is put back
MAX_COMPUTED = 1 << 30  # numbers in the dense columns that a formula builds

# How operands are passed. "usual": numbers as floats, unless that would round them. "loose": all
# numbers as floats, and labels as objects. "narrow": whole numbers as integers. The last two are
# fallbacks for functions that reject the first.
Manner: TypeAlias = Literal["usual", "loose", "narrow"]


@dataclass(frozen=True, eq=False)
class Table:
    """Several numeric columns, as from poly."""

    fields: tuple[str, ...]
    values: Floats  # rows × fields
    spans_constant: bool = False  # if so, the first field is dropped beside a constant

    def __len__(self) -> int:
        return len(self.values)

    def missing(self) -> Any:
        return np.isnan(self.values).any(axis=1)

    def take(self, rows: Any) -> "Table":
        return replace(self, values=self.values[rows])


@dataclass(frozen=True)
class Marking:
    """The options of C()."""

    contrasts: Any = None
    levels: tuple[Any, ...] | None = None
    spans_constant: bool = True


@dataclass(frozen=True, eq=False)
class Marked:
    """A column that the formula declares to be categorical."""

    labels: Labels
    marking: Marking

    def __len__(self) -> int:
        return len(self.labels)

    def missing(self) -> Any:
        return self.labels.missing()

    def take(self, rows: Any) -> "Marked":
        return replace(self, labels=self.labels.take(rows))


Value: TypeAlias = Column | Table | Marked


def unmarked(value: Column | Marked) -> Column:
    """Return the column inside C(), or the value itself if the formula does not mark it."""
    return value.labels if isinstance(value, Marked) else value


def labels_of(value: Column | Marked) -> Labels:
    """Return a value of one column as labels, whatever it holds."""
    return unmarked(value).labels()


def check_width(what: str, columns: int, rows: int) -> None:
    if columns > MAX_COLUMNS:
        raise FastIVError(
            f"{what} would have {columns:,} columns, and the limit is {MAX_COLUMNS:,}."
        )
    fits_in_memory(columns * rows, what, "Use fewer columns, or a Parquet file.", MAX_COMPUTED)


def expand_value(value: Value, rows: Any, length: int) -> Value:
    """Return a value of `length` rows, with these entries in `rows` and missing ones elsewhere."""
    if isinstance(value, Marked):
        return replace(value, labels=expand_column(value.labels, rows, length).labels())
    if isinstance(value, Table):
        full = np.full((length, len(value.fields)), np.nan, order="F")
        full[rows] = value.values
        return replace(value, values=full)
    return expand_column(value, rows, length)


def is_boolean(value: Any) -> bool:
    """Return whether a value holds nothing but 0, 1 and missing values."""
    if isinstance(value, Numbers):
        values = value.values
        return values.dtype == bool or bool(((values == 0) | (values == 1) | value.missing()).all())
    return isinstance(value, Missing) or (isinstance(value, int | np.bool_) and value in (0, 1))


def as_operand(value: Value, index: pd.Index, manner: Manner, *, coded: bool = False) -> Any:
    """Convert a value to a Series or an array that NumPy and pandas functions can take.

    With `coded`, labels become a pandas categorical, which compares fast.
    """
    if isinstance(value, Table):
        return value.values
    if isinstance(value, Missing):
        return pd.Series(np.nan, index)
    if isinstance(value, Numbers):
        return pd.Series(_numbers(value, manner), index, copy=False)
    labels = value.labels if isinstance(value, Marked) else value
    if coded and labels.sort in ("text", "category"):
        kind = pd.CategoricalDtype(labels.levels, ordered=labels.ranked == len(labels.levels))
        return pd.Series(pd.Categorical.from_codes(labels.codes, dtype=kind), index)
    if labels.levels.dtype.kind in "biuf":
        present = np.flatnonzero(~labels.missing())
        numbers = Numbers(labels.levels.to_numpy()[labels.codes[present]])
        return as_operand(expand_column(numbers, present, len(labels)), index, manner)
    as_times = labels.sort == "dates" and manner == "narrow"
    levels = pd.to_datetime(labels.levels) if as_times else labels.levels
    return pd.Series(levels.array.take(labels.codes, allow_fill=True), index)


def _numbers(column: Numbers, manner: Manner) -> np.ndarray:
    if manner == "usual" and not column.is_exact_as_floats():
        return np.where(column.missing(), np.nan, column.values.astype(object))
    if manner == "narrow" and column.gaps is None and column.values.dtype.kind != "f":
        is_small = column.values.dtype.kind in "iu" and column.is_exact_as_floats()
        return column.values.astype(np.int64) if is_small else column.values
    floats = column.floats()
    if manner == "narrow" and ((floats % 1 == 0) & (np.abs(floats) <= EXACT)).all():
        return floats.astype(np.int64)
    return floats


def from_result(what: str, result: Any, index: pd.Index) -> Value | None:
    """Convert a function's result to a `Value`, or to None if it does not match `index`."""
    from formulaic import FactorValues

    if isinstance(result, FactorValues):
        return _from_transform(result)
    if isinstance(result, pd.Series | pd.DataFrame):
        return _from_pandas(what, result, index)
    is_array = isinstance(result, np.ndarray | list | pd.Index | pd.api.extensions.ExtensionArray)
    if not is_array or getattr(result, "ndim", 1) not in (1, 2) or len(result) != len(index):
        return None
    if getattr(result, "ndim", 1) == 1:
        return read_column(what, result)
    return Table(tuple(map(str, range(result.shape[1]))), np.asarray(result, dtype=float))


def _from_transform(result: Any) -> Table:
    """Convert the columns of a spline or of poly.

    A spline's columns span the constant if they include the one numbered 0.
    """
    if isinstance(result, dict):
        columns = np.array([np.asarray(column, dtype=float) for column in result.values()])
        return Table(tuple(map(str, result)), columns.T, spans_constant=0 in result)
    powers = np.asarray(result, dtype=float)
    return Table(tuple(str(degree + 1) for degree in range(powers.shape[1])), powers)


def _from_pandas(what: str, result: Any, index: pd.Index) -> Value | None:
    if list(result.index.names).count(ROW) != 1:
        return from_result(what, result.to_numpy(), index) if result.index.equals(index) else None
    if isinstance(result, pd.DataFrame):
        value: Value = Table(tuple(map(str, result.columns)), result.to_numpy(float))
    else:
        value = read_column(what, result)
    rows = result.index.get_level_values(ROW)
    if rows.equals(index):
        return value
    places = index.get_indexer(rows)
    if rows.is_unique and places.min(initial=0) >= 0:
        return expand_value(value, places, len(index))
    return None
