"""Codes for the levels of an absorbed factor: one column's labels, or several columns' cells."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import FastIVError
from .._types import Indices
from .clusters import Found, found_levels
from .columns import Labels, Numbers, Piece, unseen_level
from .streams import Stream


@dataclass(frozen=True, eq=False)
class Factor:
    """The encoding of an absorbed factor as numeric codes, with NaN where a label is missing.

    All levels that the fit did not see share the code after the last.
    """

    columns: tuple[str, ...]
    levels: tuple[pd.Index, ...]  # of each column
    # For each column after the first, the observed keys: code so far × level count + level index.
    cells: tuple[pd.Index, ...] = ()

    @property
    def label(self) -> str:
        return "^".join(self.columns)

    @property
    def name(self) -> str:
        """Return the name of the column of codes in a block, which no formula term can have."""
        return f"| {self.label}"

    @property
    def unseen(self) -> int:
        """The number of levels, which is also the code for any level that the fit did not see."""
        return len(self.cells[-1] if self.cells else self.levels[0])

    @classmethod
    def of_piece(cls, columns: tuple[str, ...], piece: Piece) -> tuple["Factor", Any]:
        """Build the factor from rows in memory, and return it with those rows' codes."""
        first, *others = (piece[name].labels().compact() for name in columns)
        codes, cells = first.codes, []
        for labels in others:
            pairs = paired(codes, labels.codes, len(labels.levels)).labels().compact()
            codes = pairs.codes
            cells.append(pairs.levels)
        levels = tuple(labels.levels for labels in (first, *others))
        return cls(columns, levels, tuple(cells)), _as_numbers(codes)

    @classmethod
    def of_stream(
        cls, columns: tuple[str, ...], stream: Stream, labels: Mapping[str, pd.Index]
    ) -> "Factor":
        """Build the factor from a stream, given the distinct `labels` in each of its columns."""
        factor = cls(columns, tuple(labels[name] for name in columns))
        for _ in columns[1:]:
            found = stream.reduce(list(columns), partial(_next_cells, factor))
            factor = cls(columns, factor.levels, (*factor.cells, found_levels(factor.label, found)))
        return factor

    def _places(self, piece: Piece, k: int) -> Indices:
        return _among(piece[self.columns[k]].labels(), self.levels[k])

    def codes(self, piece: Piece) -> Indices:
        """Return each row's code in the crossing of the columns whose cells are known so far.

        A missing label gives −1, and an unseen one −2.
        """
        codes = self._places(piece, 0)
        for k, cells in enumerate(self.cells, 1):
            places = self._places(piece, k)
            known = _among(paired(codes, places, len(self.levels[k])).labels(), cells)
            is_missing = (codes == -1) | (places == -1)
            codes = np.where(is_missing, -1, np.where(known < 0, -2, known))
        return codes

    def encode(self, piece: Piece) -> Any:
        codes = self.codes(piece)
        return _as_numbers(np.where(codes == -2, self.unseen, codes))

    def by_label(self, values: Any, declared: Container[str] = ()) -> pd.Series:
        """Index a value for each code by its labels.

        They are sorted, apart from the columns whose order is `declared`.
        """
        codes = np.arange(self.unseen)
        places: list[Indices] = []
        for cells, levels in zip(self.cells[::-1], self.levels[:0:-1], strict=True):
            codes, own = np.divmod(cells.to_numpy()[codes], len(levels))
            places.insert(0, own)
        places.insert(0, codes)
        ranks = [
            own if name in declared else _ranks(levels)[own]
            for name, levels, own in zip(self.columns, self.levels, places, strict=True)
        ]
        order = np.lexsort(ranks[::-1])
        labels = [levels[own[order]] for levels, own in zip(self.levels, places, strict=True)]
        index = pd.MultiIndex.from_arrays(labels, names=self.columns)
        return pd.Series(values[order], index if self.cells else index.get_level_values(0))

    def refusal(self, piece: Piece, row: int) -> FastIVError:
        """Return the error for a row whose level the fit did not see."""
        labels = [piece[name].take([row]).labels() for name in self.columns]
        found = tuple(column.levels[column.codes].tolist()[0] for column in labels)
        return unseen_level(self.label, found if found[1:] else found[0])


def _ranks(levels: pd.Index) -> Indices:
    try:
        return levels.argsort().argsort()
    except TypeError:
        return levels.map(str).argsort().argsort()


def _among(labels: Labels, levels: pd.Index) -> Indices:
    labels = labels.bounded()
    return labels.level_places(levels)[labels.codes]


def paired(first: Indices, second: Indices, count: int) -> Numbers:
    """Return a key for each pair of codes, of which the second has `count` values."""
    gaps = (first < 0) | (second < 0)
    keys = first.astype(np.int64) * count + second
    return Numbers(keys, gaps if gaps.any() else None)


def _next_cells(factor: Factor, piece: Piece) -> Found:
    k = len(factor.cells) + 1
    keys = paired(factor.codes(piece), factor._places(piece, k), len(factor.levels[k]))
    return Found.of(keys.labels())


def _as_numbers(codes: Indices) -> Any:
    return np.where(codes < 0, np.nan, codes) if len(codes) and codes.min() < 0 else codes


def refuse_unseen(factors: Sequence[Factor], piece: Piece, columns: dict[str, Any]) -> None:
    """Raise an error if a row that is complete in `columns` has an unseen level."""
    for factor in factors:
        rows = np.flatnonzero(columns[factor.name] == factor.unseen)
        for column in columns.values():
            rows = rows[~np.isnan(column[rows])]
        if len(rows):
            raise factor.refusal(piece, int(rows[0]))
