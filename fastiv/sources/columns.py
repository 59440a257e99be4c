"""The three kinds of column: numbers, labels, and nothing but missing values."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from fastiv_ext import kernels

from .._checks import MAX_COLUMNS
from .._errors import FastIVError
from .._pool import map_over
from .._types import Floats, Indices
from ..rows.blocks import slices

EXACT = 1 << 53  # a float holds every whole number up to this


@dataclass(frozen=True, eq=False)
class Labels:
    """Codes into distinct levels, with -1 where the value is missing. A level may have no rows."""

    codes: Indices
    levels: pd.Index
    # The kind matters: text may be a corrupt numeric column, and dates or times an intended trend.
    sort: Literal["text", "category", "dates", "times"] = "category"
    ordered: bool = False  # whether the data declare the order of the levels
    ranked: int = 0  # how many of the leading levels can be compared by that order

    def __len__(self) -> int:
        return len(self.codes)

    def missing(self) -> Any:
        return self.codes < 0

    def take(self, rows: Any) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def labels(self) -> "Labels":
        return self

    def observed(self) -> Indices:
        """Return the codes that occur."""
        return np.flatnonzero(_occurring(self.codes, len(self.levels)))

    def compact(self) -> "Labels":
        """Return these labels without the levels that have no rows."""
        observed = self.observed()
        if len(observed) == len(self.levels):
            return self
        return replace(self, codes=self.recoded(observed), levels=self.levels[observed])

    def recoded(self, order: Indices) -> Indices:
        """Return the position of each row's code in `order`, and -1 where the value is missing."""
        places = np.full(len(self.levels) + 1, -1, dtype=np.intc if len(self) < 1 << 31 else int)
        places[order] = np.arange(len(order))
        codes = np.empty(len(self), dtype=np.intp)

        def fill(part: slice) -> None:
            codes[part] = places.take(self.codes[part])

        list(map_over(fill, slices(len(self))))
        return codes

    def bounded(self) -> "Labels":
        """Drop the unused levels, if there are so many levels that a loop over them is slow."""
        return self.compact() if len(self.levels) > MAX_COLUMNS else self

    def level_places(self, levels: Sequence[Any] | pd.Index) -> Indices:
        """Map each code to its level's index in `levels`, or to -2 if it is not there.

        A final entry of -1 maps the missing code to itself.
        """
        if isinstance(levels, pd.Index) and levels.dtype == self.levels.dtype:
            found = levels.get_indexer(self.levels)
        else:  # Python compares whole numbers, floats and booleans exactly, as pandas does not
            place = {comparable(level): k for k, level in enumerate(levels)}
            present = map(comparable, self.levels.tolist())
            found = np.array([place.get(level, -1) for level in present], np.intp)
        return np.append(np.where(found < 0, -2, found), -1)


@dataclass(frozen=True, eq=False)
class Numbers:
    """Real numbers in their stored type. Integers stay integers, since they may serve as labels."""

    values: np.ndarray  # of any real type; Python's integers if 64 bits are too few
    gaps: np.ndarray | None = None  # where whole numbers are missing; floats hold NaN instead

    def __len__(self) -> int:
        return len(self.values)

    def missing(self) -> Any:
        if self.values.dtype.kind == "f":
            return np.isnan(self.values)
        return np.zeros(len(self), dtype=bool) if self.gaps is None else self.gaps

    def take(self, rows: Any) -> "Numbers":
        return Numbers(self.values[rows], None if self.gaps is None else self.gaps[rows])

    def array(self) -> np.ndarray:
        """Return the values with NaN where one is missing, without a copy if possible."""
        return self.values if self.gaps is None and self.values.dtype != object else self.floats()

    def floats(self) -> Floats:
        floats = self.values.astype(float, copy=False)
        return floats if self.gaps is None else np.where(self.gaps, np.nan, floats)

    def is_exact_as_floats(self) -> bool:
        if self.values.dtype.kind in "bf" or not len(self):
            return True
        return int(self.values.min()) >= -EXACT and int(self.values.max()) <= EXACT

    def labels(self) -> Labels:
        codes, levels = _factorize(self.values)
        return Labels(codes if self.gaps is None else np.where(self.gaps, -1, codes), levels)


@dataclass(frozen=True)
class Missing:
    """An all-missing column of unknown kind: a stream's other pieces may be numbers or labels."""

    rows: int

    def __len__(self) -> int:
        return self.rows

    def missing(self) -> Any:
        return np.ones(self.rows, dtype=bool)

    def take(self, rows: Any) -> "Missing":
        return Missing(len(self.missing()[rows]))

    def labels(self) -> Labels:
        return Labels(np.full(self.rows, -1), pd.Index([], dtype=object))


Column: TypeAlias = Numbers | Labels | Missing
Piece: TypeAlias = dict[str, Column]  # some rows of a table


def comparable(level: Any) -> Any:
    """Convert a date to a datetime at midnight, so that the two can be compared."""
    if type(level) is datetime.date:
        return datetime.datetime.combine(level, datetime.time())
    return level


def _occurring(codes: Indices, count: int) -> np.ndarray:
    return kernels.occurring(np.ascontiguousarray(codes, dtype=np.intp), count)


def _factorize(values: np.ndarray) -> tuple[Indices, pd.Index]:
    kind = values.dtype.kind
    if kind == "b":
        return values.astype(np.intp), pd.Index([False, True])
    if kind in "iu" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < max(len(values), 4096) and high < 1 << 62:  # a table beats a hash
            codes = values.astype(np.intp, copy=False)
            return codes - low if low else codes, pd.RangeIndex(low, high + 1)
    native = float if kind == "f" else values.dtype.newbyteorder("=")
    codes, levels = pd.factorize(values.astype(native, copy=False))
    if kind != "O" and (np.abs(levels) < 2.0**63).all() and (levels % 1 == 0).all():
        levels = levels.astype(np.int64)
    return codes, pd.Index(levels, dtype=levels.dtype)


def as_numbers(name: str, column: Column) -> np.ndarray:
    """Return the values of a column that must be numeric, with NaN where they are missing."""
    if isinstance(column, Numbers):
        return column.array()
    if column.missing().all():
        return np.full(len(column), np.nan)
    labels = column.labels()
    if labels.sort == "text":
        refuse_stray_words(name, labels.levels[labels.observed()])
    what = "categories" if labels.sort == "category" else labels.sort
    advice = f" {times_advice(name, labels)}" if labels.sort == "times" else ""
    raise FastIVError(f"{name!r} must hold real numbers, but it holds {what}.{advice}")


def _as_code(name: str) -> str:
    return name if name.isidentifier() or name.endswith(")") else f"`{name}`"


def times_advice(name: str, labels: Labels) -> str:
    code = _as_code(name)
    if labels.levels.dtype.kind == "m":
        return f"For their length in days, write I({code}.dt.total_seconds() / 86400)."
    return (
        f"For a trend in days, write I(({code} - {code}.min()).dt.days), and for categories "
        f"C({code})."
    )


def refuse_stray_words(name: str, levels: Iterable[Any]) -> None:
    """Raise an error if text is mostly numbers: it is a corrupt numeric column, not a category."""
    text = pd.Series([str(level) for level in levels], dtype=object)
    number = "[-+−($€£¥ ]*[0-9.,' \xa0]*[0-9](?:[eE][-+]?[0-9]+)?[-)%$€£¥ \xa0]*"
    words = text[~text.str.fullmatch(number).astype(bool)]
    if not len(text) or len(text) < 2 * len(words):
        return
    bracketed = text[text.str.fullmatch(r"\(.*\)").astype(bool)]
    if len(words):
        cause = f"the text {words.iloc[0]!r} among its numbers"
    elif len(bracketed):
        cause = f"numbers in brackets, like {bracketed.iloc[0]!r}, which may be negative"
    else:
        cause = f"numbers as text, like {text[0]!r} (is there a row of units or a note?)"
    raise FastIVError(
        f"{name!r} holds {cause}. Correct it or mark it as missing, or write "
        f"C({_as_code(name)}) for categories."
    )


def level_codes(name: str, column: Column, levels: Sequence[Any] | pd.Index) -> Indices:
    """Return each value's index in `levels`, and -1 where it is missing."""
    labels = column.labels().bounded()
    places = labels.level_places(levels)[labels.codes]
    if (places == -2).any():
        raise unseen_level(name, labels.levels.tolist()[labels.codes[places.argmin()]])
    return places


def unseen_level(name: str, level: Any) -> FastIVError:
    return FastIVError(f"{name!r} has the level {level!r}, which the fit did not see.")


def mixed_kinds(name: str) -> FastIVError:
    return FastIVError(f"{name!r} holds numbers in some pieces of the data, labels in others.")
