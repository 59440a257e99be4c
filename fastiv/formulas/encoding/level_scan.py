"""The one pass that finds each factor's kind, and the levels and cells of the complete rows."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..._checks import MAX_COLUMNS
from ..._errors import FastIVError
from ..._types import Indices
from ...rows.sample import no_rows_left
from ...sources.clusters import Found, find_labels, named_levels, stream_labels
from ...sources.columns import (
    Labels,
    Missing,
    Numbers,
    mixed_kinds,
    refuse_stray_words,
    times_advice,
)
from ...sources.level_order import ordered_levels
from ..evaluation.categoricals import orders_used
from ..evaluation.evaluator import Evaluator
from ..evaluation.scanning import Needs, Scan, store_instead
from ..evaluation.values import Marked, Marking, Table, Value, labels_of
from ..syntax.absorbing import absorb_advice, leave_out_advice
from ..syntax.expressions import Expression
from ..syntax.parsing import Term

MOST_TEXTS = 10_000  # distinct strings of a column that are searched for numbers
CellSets = dict[tuple[str, ...], frozenset[tuple[Any, ...]]]


@dataclass(frozen=True)
class Kind:
    """The type of one factor's values, with its levels if it is categorical."""

    sort: Literal["numbers", "table", "text", "category", "dates", "times"] = "numbers"
    fields: tuple[str, ...] = ()  # the column names, if the factor is a table
    spans_constant: bool = False
    marking: Marking | None = None
    levels: frozenset[Any] = frozenset()  # those of the complete rows
    orders: frozenset[tuple[Any, ...]] = frozenset()  # of the levels, as pieces declare them

    @property
    def is_categorical(self) -> bool:
        return self.sort not in ("numbers", "table")

    def ordered_levels(self) -> tuple[Any, ...]:
        return ordered_levels(self.levels, self.orders)


@dataclass(frozen=True)
class LevelScan:
    kinds: dict[str, Kind]  # by a factor's text
    # By the texts of a term's categorical factors: the combinations of levels that occur.
    cells: CellSets = field(default_factory=dict)
    texts: dict[str, tuple[str, ...]] = field(default_factory=dict)  # some values, by column
    complete: int = 1  # rows, counted only if there are levels to find
    longest: int = 0  # the rows of the largest piece
    orders: dict[str, Labels] = field(default_factory=dict)  # of the columns that code compares
    # Like `cells`, for the incomplete rows, and also for single factors.
    dropped_cells: CellSets = field(default_factory=dict)

    def __add__(self, other: "LevelScan") -> "LevelScan":
        kinds, cells, texts = dict(self.kinds), dict(self.cells), dict(self.texts)
        for name, values in other.texts.items():
            texts[name] = tuple(dict.fromkeys(texts.get(name, ()) + values))[:MOST_TEXTS]
        for text, kind in other.kinds.items():
            kinds[text] = _joined(text, kinds[text], kind, texts) if text in kinds else kind
        for key, found in other.cells.items():
            cells[key] = cells.get(key, frozenset()) | found
            _check_count(":".join(key), len(cells[key]), "cells", at_least=True)
        for name in self.orders.keys() & other.orders:
            if not self.orders[name].levels.equals(other.orders[name].levels):
                raise store_instead(f"The order of the levels of {name!r}")
        complete, longest = self.complete + other.complete, max(self.longest, other.longest)
        dropped = dict(self.dropped_cells)
        for key, found in other.dropped_cells.items():
            if len(both := dropped.get(key, frozenset()) | found) <= MAX_COLUMNS:
                dropped[key] = both
        orders = self.orders | other.orders
        return LevelScan(kinds, cells, texts, complete, longest, orders, dropped)


def _joined(text: str, first: Kind, second: Kind, texts: dict[str, tuple[str, ...]]) -> Kind:
    levels = first.levels | second.levels
    if len(levels) > MAX_COLUMNS or first.is_categorical != second.is_categorical:
        refuse_stray_words(text, texts.get(text, ()))
    mixed = len({isinstance(level, str) for level in levels}) > 1
    if mixed or (first.is_categorical, first.fields) != (second.is_categorical, second.fields):
        raise mixed_kinds(text)
    _check_count(text, len(levels), "levels", at_least=True)
    return replace(first, levels=levels, orders=first.orders | second.orders)


def _check_count(text: str, count: int, what: str, *, at_least: bool = False) -> None:
    if count > MAX_COLUMNS:
        shown = f"over {MAX_COLUMNS:,}" if at_least else f"{count:,}"
        raise FastIVError(
            f"{text!r} has {shown} {what}, and the limit is {MAX_COLUMNS:,}. "
            f"{absorb_advice(text)} {leave_out_advice(text)}"
        )


def scan_levels(
    scan: Scan, terms: Sequence[Term], labelled: Sequence[str]
) -> tuple[LevelScan, dict[str, pd.Index]]:
    """Find each factor's kind, levels and cells in one pass.

    For a stream, the same pass finds the distinct labels in the `labelled` columns.
    """
    factors, stream = scan.needs.factors, scan.stream
    if stream and all(f.column is not None and stream.is_numeric(f.column) for f in factors):
        all_numeric = LevelScan({factor.text: Kind() for factor in factors})
        return all_numeric, stream_labels(stream, labelled)
    labelled = labelled if stream else ()
    visit = partial(_scan_piece, scan.needs, terms, stream is not None, labelled)
    level_scan, found = scan.reduce(visit) or (None, None)
    if level_scan is None or not level_scan.longest:
        raise FastIVError("The data have no rows.")
    for name, values in level_scan.texts.items():
        refuse_stray_words(name, values)
    if not level_scan.complete:
        raise no_rows_left()
    return level_scan, named_levels(labelled, found)


def _scan_piece(
    needs: Needs, terms: Sequence[Term], streamed: bool, labelled: Sequence[str], rows: Evaluator
) -> tuple[LevelScan, tuple[Found, ...]]:
    level_scan = _kinds_and_cells(needs, terms, streamed, rows)
    orders = orders_used(needs.factors, rows.piece)
    return replace(level_scan, orders=orders), find_labels(labelled, rows.piece)


def _kinds_and_cells(
    needs: Needs, terms: Sequence[Term], streamed: bool, rows: Evaluator
) -> LevelScan:
    texts = _texts(needs.factors, rows)
    values = {factor.text: rows.factor(factor) for factor in needs.factors}
    for factor in needs.factors:
        if streamed and rows.reads_other_rows(factor):
            raise store_instead(factor.text)
    if all(isinstance(value, Numbers | Table) for value in values.values()):
        kinds = {text: _numeric_kind(value) for text, value in values.items()}
        return LevelScan(kinds, {}, texts, rows.length, rows.length)
    complete = needs.complete(rows)
    dropped = {} if complete.all() else _dropped_cells(terms, values, ~complete)
    if not complete.any():
        return LevelScan({}, {}, texts, 0, rows.length, dropped_cells=dropped)
    chosen = slice(None) if complete.all() else complete
    kinds, labels = {}, {}
    for text, value in values.items():
        if isinstance(value, Numbers | Table):
            kinds[text] = _numeric_kind(value)
        else:
            assert not isinstance(value, Missing)
            labels[text] = labels_of(value).take(chosen)
            kinds[text] = _categorical_kind(text, value, labels[text], texts)
    keys = {
        tuple(factor.text for factor in term.factors if factor.text in labels) for term in terms
    }
    cells = {key: _cells(key, [labels[text] for text in key]) for key in keys if len(key) > 1}
    return LevelScan(kinds, cells, texts, int(complete.sum()), rows.length, dropped_cells=dropped)


def _dropped_cells(terms: Sequence[Term], values: dict[str, Value], is_dropped: Any) -> CellSets:
    """Return the levels and cells of the dropped rows, unless they are over the limit."""
    labels = {
        text: labels_of(value).take(is_dropped)
        for text, value in values.items()
        if isinstance(value, Marked | Labels)
    }
    cells = {}
    for key in {tuple(f.text for f in term.factors if f.text in labels) for term in terms} - {()}:
        is_known = ~np.logical_or.reduce([labels[text].missing() for text in key])
        known = [labels[text].take(is_known) for text in key]
        if is_known.any() and len(known[0].observed()) <= MAX_COLUMNS:
            with suppress(FastIVError):
                cells[key] = _cells(key, known)
    return cells


def _texts(factors: Iterable[Expression], rows: Evaluator) -> dict[str, tuple[str, ...]]:
    texts = {}
    for name in {name for factor in factors for name in factor.numeric_columns}:
        column = rows.piece[name]
        if isinstance(column, Labels) and column.sort == "text":
            texts[name] = tuple(column.levels[column.observed()[:MOST_TEXTS]])
    return texts


def _numeric_kind(value: Value) -> Kind:
    return Kind("table", value.fields, value.spans_constant) if isinstance(value, Table) else Kind()


def _categorical_kind(text: str, value: Value, labels: Labels, texts: Any) -> Kind:
    marking = value.marking if isinstance(value, Marked) else None
    if labels.sort == "times" and marking is None:
        raise FastIVError(
            f"{text!r} must hold real numbers, but it holds times. {times_advice(text, labels)}"
        )
    observed = labels.observed()
    if len(observed) > MAX_COLUMNS:
        refuse_stray_words(text, texts.get(text, ()))
    _check_count(text, len(observed), "levels")
    levels = labels.levels[observed].tolist()
    declared = labels.levels.tolist() if labels.ordered and len(labels.levels) < 1 << 16 else levels
    return Kind(
        labels.sort,
        spans_constant=marking is None or marking.spans_constant,
        marking=marking,
        levels=frozenset(levels),
        orders=frozenset([tuple(declared)] if labels.ordered else []),
    )


def _cells(key: tuple[str, ...], factors: list[Labels]) -> frozenset[tuple[Any, ...]]:
    first, *others = (labels.compact() for labels in factors)
    codes, cells = first.codes, [(level,) for level in first.levels.tolist()]
    for labels in others:
        levels = labels.levels.tolist()
        pairs = Numbers(codes * len(levels) + labels.codes).labels().compact()
        _check_count(":".join(key), len(pairs.levels), "cells")
        outer, inner = np.divmod(pairs.levels.to_numpy(), len(levels))
        codes = pairs.codes
        cells = [(*cells[a], levels[b]) for a, b in zip(outer, inner, strict=True)]
    return frozenset(cells)


def cell_places(cells: Iterable[tuple[Any, ...]], levels: Sequence[tuple[Any, ...]]) -> Indices:
    """Return the distinct cells as level indices (cells × factors), the first changing fastest."""
    places = [{level: k for k, level in enumerate(factor_levels)} for factor_levels in levels]
    rows = {
        tuple(place[level] for place, level in zip(places, cell, strict=True)) for cell in cells
    }
    return np.array(sorted(rows, key=lambda row: row[::-1]), dtype=np.intp)
