"""An Arrow table's columns, interpreted with the metadata that pandas wrote."""

from dataclasses import replace
from typing import Any

import pandas as pd

from .columns import Column, Labels, Numbers, Piece
from .conversion import read_column

Notes = dict[str, dict[str, Any]]  # by column, pandas' entry in the schema's metadata


def noted_labels(schema: Any) -> Notes:
    """Return pandas' metadata for the categorical and period columns.

    Parquet may store these as plain numbers.
    """
    return {
        note["name"]: note
        for note in (schema.pandas_metadata or {}).get("columns", [])
        if note["pandas_type"] == "categorical" or _is_period(note)
    }


def _is_period(note: dict[str, Any]) -> bool:
    return str(note.get("numpy_type")).startswith("period[")


def read_arrow_columns(table: Any, names: list[str], notes: Notes) -> Piece:
    """Read the named columns from an Arrow table or record batch."""
    columns = {name: read_column(name, table.column(name)) for name in names}
    return columns | {name: _as_noted(columns[name], notes[name]) for name in notes.keys() & names}


def _as_noted(column: Column, note: dict[str, Any]) -> Column:
    if isinstance(column, Labels) and column.sort == "category":
        return replace(column, ordered=True)  # pandas' order counts even if it is no ranking
    if not isinstance(column, Numbers):
        return column
    labels = column.labels().compact()
    if _is_period(note):
        kind = pd.PeriodDtype(note["numpy_type"])
        periods = pd.arrays.PeriodArray(labels.levels.to_numpy("int64"), dtype=kind)
        return replace(labels, levels=pd.Index(periods))
    return labels


def holds_numbers(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests)
