"""The groups of `by=`: the levels of one column, or the cells of several, in their order."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from .._matrices import row_count
from .._types import Data, Floats
from ..rows.readers import Recompute
from ..rows.sample import needs_memory
from .clusters import find_labels, named_levels
from .columns import Labels, Piece
from .conversion import read_column
from .factors import Factor
from .frames import check_names, check_pairing, read_columns
from .streams import Stream, open_stream

GROUP = "the code of the row's group"
MOST_GROUPS = 500


@dataclass(frozen=True, eq=False)
class Grouping:
    """The groups of `by=`, as an `Extension` that adds a column with each row's group code.

    A row without a group has the last code.
    """

    factor: Factor
    declared: frozenset[str]  # the columns whose levels come in an order of their own
    codes: Any = None  # of all the rows, if they are in memory

    @classmethod
    def of(cls, by: Any, table: Data) -> "Grouping":
        """Find the groups. `by` names one column or several, or holds a label for each row."""
        stream = open_stream(table)
        is_labels = hasattr(by, "__len__") and not isinstance(by, str | list | tuple | dict | set)
        if stream and is_labels:
            raise needs_memory("A label for each row")
        columns = () if is_labels else _column_names(by)
        if stream:
            grouping = cls._of_stream(columns, stream)
        else:
            piece = _given(by, table) if is_labels else read_columns(table, columns)
            factor, codes = Factor.of_piece(tuple(piece), piece)
            grouping = cls(factor, frozenset(_declared(piece)), codes)
        if grouping.factor.unseen > MOST_GROUPS:
            raise FastIVError(
                f"{grouping.name!r} has {grouping.factor.unseen:,} values, and by takes at most "
                f"{MOST_GROUPS}. Store fewer groups in a column, for example with pandas.qcut."
            )
        return grouping

    @classmethod
    def _of_stream(cls, columns: tuple[str, ...], stream: Stream) -> "Grouping":
        check_names(columns, stream.names)
        found, declared = stream.reduce(list(columns), partial(_scan, columns)) or (None, [])
        labels, orders = named_levels(columns, found), dict(declared)
        for name, order in orders.items():
            labels[name] = order.append(labels[name]).unique()
        return cls(Factor.of_stream(columns, stream, labels), frozenset(orders))

    @property
    def name(self) -> str:
        return ", ".join(self.factor.columns)

    @property
    def size(self) -> int:
        """The number of codes."""
        return self.factor.unseen + 1

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.factor.columns if self.codes is None else ()

    def __call__(self, piece: Piece, recompute: Recompute) -> dict[str, Floats]:
        codes = self.factor.encode(piece) if self.codes is None else self.codes
        if len(codes) != (rows := row_count(piece)):
            raise FastIVError(f"by has {len(codes):,} labels for {rows:,} rows.")
        return {GROUP: np.fmin(codes, self.size - 1) if codes.dtype.kind == "f" else codes}

    def in_order(self) -> pd.Series:
        """Return the codes by their labels, in the declared order or else sorted."""
        return self.factor.by_label(np.arange(self.factor.unseen), self.declared)


def _column_names(by: Any) -> tuple[str, ...]:
    listed = by if isinstance(by, list | tuple) else [by]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise FastIVError(
            "by must be a column's name, a list of names, or one array with a label for each row. "
            "Store any other grouping as a column."
        )
    return tuple(dict.fromkeys(listed))


def _given(labels: Any, table: Data) -> Piece:
    check_pairing({"data": table, "by": labels})
    name = getattr(labels, "name", None)
    return {name if name and isinstance(name, str) else "group": read_column("by", labels)}


def _declared(piece: Piece) -> dict[str, pd.Index]:
    """Return the levels of the columns whose order the data declare."""
    labelled = {name: column for name, column in piece.items() if isinstance(column, Labels)}
    return {name: labels.levels for name, labels in labelled.items() if labels.ordered}


def _scan(columns: tuple[str, ...], piece: Piece) -> tuple[Any, list[tuple[str, pd.Index]]]:
    return find_labels(columns, piece), list(_declared(piece).items())
