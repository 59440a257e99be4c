"""A file's cells: missing values, and numbers in any local style."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..._errors import FastIVError
from ..._types import Indices
from ...rows.categories import level_label
from ..columns import EXACT, Numbers

MISSING = {"", ".", "na", "n/a", "#n/a", "#na", "#nv", "nan", "null", "<na>"}
BOOLEANS = {"true": 1.0, "false": 0.0}
_SPACES = "\u00a0\u202f\u2009"
_GROUPING = f" {_SPACES}'’"
_PLAIN_SPACES = str.maketrans(_SPACES, " " * len(_SPACES))


def _number(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), "[" + _GROUPING + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}})"
    return re.compile(
        rf"[-+−]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[-+]?[iI]nf", re.ASCII
    )


NUMBERS = {decimal: _number(decimal) for decimal in ".,"}


def clean(cell: Any) -> Any:
    """Normalise a cell's Unicode and white space, and turn an empty cell into the empty string."""
    if isinstance(cell, str):
        cell = cell if cell.isascii() else unicodedata.normalize("NFC", cell)
        return " ".join(cell.split()) if "\n" in cell else cell.strip().strip("\u200b\ufeff")
    return "" if pd.isna(cell) else cell


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in NUMBERS.values())
    return isinstance(cell, int | float)


@dataclass(frozen=True, eq=False)
class Written:
    """A column of unparsed cells, factorised so that each distinct cell is examined once."""

    codes: Indices
    cells: list[Any]  # cleaned; each occurs in some row

    @classmethod
    def of(cls, texts: Any) -> "Written":
        codes, distinct = pd.factorize(
            np.array(texts, dtype=object) if isinstance(texts, list) else texts
        )
        return cls(codes, [*map(clean, distinct.tolist())])

    @cached_property
    def texts(self) -> list[str]:
        return [c for c in self.cells if isinstance(c, str) and c.lower() not in MISSING]

    def may_equal(self, cell: Any) -> Any:
        return np.array([written == cell for written in self.cells], dtype=bool)[self.codes]

    def take(self, rows: Any) -> "Written":
        codes, used = pd.factorize(self.codes[rows])
        return Written(codes, [self.cells[k] for k in used])

    def marks(self, allowed: str) -> list[str]:
        """Return the decimal marks under which every cell is a number."""
        return [mark for mark in allowed if all(map(NUMBERS[mark].fullmatch, self.texts))]

    def holds_words(self) -> bool:
        return not self.marks(".,") and not self.holds_booleans()

    def holds_booleans(self) -> bool:
        return bool(self.texts) and all(text.lower() in BOOLEANS for text in self.texts)

    def with_mark(self) -> str | None:
        """Return the first cell that has a point or a comma, if any."""
        return next((cell for cell in self.texts if "." in cell or "," in cell), None)

    def converted(self, decimal: str | None) -> Any:
        """Return the column as numbers if every cell is one, and otherwise as text.

        A formula refuses such text if it is mostly numbers.
        """
        read: Callable[[str], Any] = _label
        if decimal is not None:
            read = _number_reader(decimal)
        elif self.holds_booleans():
            read = lambda text: BOOLEANS[text.lower()]  # noqa: E731
        values = []
        for cell in self.cells:
            if isinstance(cell, str):
                cell = np.nan if cell.lower() in MISSING else read(cell)
            elif read is _label and type(cell) in (int, float):  # a sheet's 1 is its "1"
                cell = level_label(cell)
            values.append(cell)
        return _as_array(values).take(self.codes)


def _label(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN_SPACES)


def _number_reader(decimal: str) -> Callable[[str], int | float]:
    plain = str.maketrans({**dict.fromkeys(_GROUPING + ".,"), decimal: ".", "−": "-"})

    def read(text: str) -> int | float:
        digits = text.translate(plain)
        whole, _, fraction = digits.partition(".")
        is_whole = whole.lstrip("+-").isdecimal() and len(whole) < 40 and not fraction.strip("0")
        stays_whole = is_whole and (digits.isdecimal() or abs(int(whole)) > EXACT)
        return int(whole) if stays_whole else float(digits)

    return read


def _as_array(values: list[Any]) -> Any:
    """Build an array, keeping as integers any that floats would round: they are probably labels."""
    if any(type(value) is int and abs(value) > EXACT for value in values):
        present = [value for value in values if value == value]
        if all(type(value) in (int, float) and value % 1 == 0 for value in present):
            whole = [int(value) if value == value else None for value in values]
            if max(map(abs, present)) >= 1 << 63:
                return np.array(whole, dtype=object)
            return np.array(whole) if len(present) == len(values) else pd.array(whole, "Int64")
        return np.array(values, dtype=float)
    series = pd.Series(values)
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


@dataclass(frozen=True, eq=False)
class Parsed:
    """A column that pandas' parser has read as numbers."""

    values: np.ndarray
    decimal: str
    is_certain: bool  # whether the other decimal mark is known not to fit
    may_have_mark: bool  # whether a cell may contain the mark, so that the choice matters

    def may_equal(self, cell: Any) -> Any:
        if cell.lower() in MISSING:
            return np.isnan(self.values)
        return np.full(len(self.values), is_number(cell))

    def take(self, rows: Any) -> "Parsed":
        return replace(self, values=self.values[rows])

    def marks(self, allowed: str) -> list[str]:
        return [self.decimal] if self.is_certain else list(allowed)

    def with_mark(self) -> str | None:
        return f"1{self.decimal}234" if self.may_have_mark else None

    def converted(self, decimal: str | None) -> Any:
        if decimal != self.decimal and self.may_have_mark:
            raise UnclearMark("Another column's decimal mark may hold for this one too.")
        is_signed = self.values.dtype.kind == "i" and self.values.min() < 0
        if is_signed and Numbers(self.values).is_exact_as_floats():
            return self.values.astype(float)
        return self.values


@dataclass(frozen=True, eq=False)
class Words:
    """A column that is sure to stay text, and whose cells need no cleaning."""

    values: pd.Series

    def may_equal(self, cell: Any) -> Any:
        return (self.values.isna() if cell.lower() in MISSING else self.values == cell).to_numpy()

    def take(self, rows: Any) -> "Words":
        return Words(self.values[rows])

    def marks(self, allowed: str) -> list[str]:
        return []

    def with_mark(self) -> str | None:
        return None

    def converted(self, decimal: str | None) -> Any:
        if isinstance(self.values.dtype, pd.StringDtype):
            return self.values.array
        return self.values.to_numpy()


FileColumn: TypeAlias = Written | Parsed | Words


class UnclearMark(FastIVError):
    """The columns at hand, as they were read, do not settle the decimal mark."""


def convert(
    columns: Mapping[str, FileColumn], decimal: str | None, separator: str | None, *, whole: bool
) -> pd.DataFrame:
    """Convert the columns to a frame, choosing a decimal mark for each.

    A column that fits either mark follows the other columns. If they do not decide, "1.234" is read
    as a decimal, except in a semicolon-separated file. Nothing is guessed unless `whole` says that
    these columns are all the evidence in the file.
    """
    fitting = {name: column.marks(decimal or ".,") for name, column in columns.items()}
    evidence = {marks[0] for marks in fitting.values() if len(marks) == 1}
    table = {}
    for name, column in columns.items():
        marks = fitting[name]
        if len(marks) == 2 and (unclear := column.with_mark()):
            is_ambiguous = len(evidence) != 1 and (separator == ";" or evidence or "," in unclear)
            if is_ambiguous or not whole:
                raise UnclearMark(
                    f"In the column {name!r}, {unclear!r} could have a decimal mark or a "
                    "thousands separator. Say which mark is decimal with the option decimal."
                )
            marks = list(evidence) or ["."]
        table[name] = column.converted(marks[0] if marks else None)
    return pd.DataFrame(table, copy=False)
