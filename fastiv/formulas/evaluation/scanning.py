"""Passes over a model's raw columns, the same for rows in memory and for a stream."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..._errors import NeedsMemory
from ...sources.columns import Piece, as_numbers
from ...sources.panel import PanelRows
from ...sources.streams import Stream
from ..syntax.expressions import RUNNING, STATEFUL, WINDOWS, Expression, called, columns_in
from .evaluator import Evaluator
from .operations import operation
from .values import Value


@dataclass(frozen=True)
class Needs:
    """The factors, columns and weights that a row must have in order to be used."""

    factors: tuple[Expression, ...]
    columns: tuple[str, ...]  # besides those that the factors read
    weights: str | None

    @property
    def inputs(self) -> list[str]:
        read = (name for factor in self.factors for name in factor.columns)
        return list(dict.fromkeys([*read, *self.columns]))

    def complete(self, rows: Evaluator) -> Any:
        return self._with([rows.factor(factor) for factor in self.factors], rows)

    def training_rows(self, rows: Evaluator) -> Any:
        """Mark the rows that are complete as far as can be told before any transform is fitted."""
        parts = (part for factor in self.factors for part in _stateless_parts(factor.tree))
        return self._with([rows.kept(part) for part in parts], rows)

    def _with(self, values: list[Any], rows: Evaluator) -> Any:
        absent = np.zeros(rows.length, dtype=bool)
        for value in (*values, *(rows.piece[name] for name in self.columns)):
            if isinstance(value, Value):
                absent |= value.missing()
        if self.weights is not None:
            absent |= as_numbers(self.weights, rows.piece[self.weights]) == 0
        return ~absent


@lru_cache(maxsize=1024)
def _stateless_parts(tree: ast.expr) -> tuple[ast.expr, ...]:
    def parts(node: ast.expr) -> Iterator[ast.expr]:
        if not any(called(inner) in STATEFUL for inner in ast.walk(node)):
            yield node
        elif columns_in(node):
            for operand in operation(node).operands:
                yield from parts(operand)

    return tuple(parts(tree))


@dataclass(frozen=True)
class Scan:
    """A table in memory or a stream, with the state of its transforms as they are fitted."""

    needs: Needs
    stream: Stream | None
    whole: Evaluator | None  # for rows in memory, which keep their values from pass to pass
    state: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def of_piece(cls, needs: Needs, piece: Piece, panel: PanelRows | None) -> "Scan":
        state: dict[str, dict[str, Any]] = {}
        return cls(needs, None, Evaluator(piece, state, panel=panel), state)

    @classmethod
    def of_stream(cls, needs: Needs, stream: Stream) -> "Scan":
        for factor in needs.factors:
            if factor.words & (WINDOWS | RUNNING):
                raise store_instead(factor.text)
        return cls(needs, stream, None)

    def reduce(self, function: Callable[[Evaluator], Any]) -> Any:
        if self.stream is None:
            assert self.whole is not None
            return function(self.whole)
        return self.stream.reduce(self.needs.inputs, partial(_visit, self.state, function))

    def empty_columns(self) -> list[str]:
        present = self.reduce(partial(_present, self.needs.inputs))
        if present is None:
            return []
        empty = [name for name, count in zip(self.needs.inputs, present, strict=True) if not count]
        if self.whole is None:
            return empty
        values = {factor.text: self.whole.factor(factor) for factor in self.needs.factors}
        return empty + [text for text, value in values.items() if value.missing().all()]


def _present(names: list[str], rows: Evaluator) -> Any:
    return np.array([(~rows.piece[name].missing()).sum() for name in names])


def _visit(state: Any, function: Callable[[Evaluator], Any], piece: Piece) -> Any:
    return function(Evaluator(piece, state))


def store_instead(code: str) -> NeedsMemory:
    return NeedsMemory(
        f"{code} depends on other rows in a way that cannot be summed over the pieces of a "
        "stream, so it needs the rows in memory. Store it as a column, or load the data with "
        "fastiv.read_table. center, scale, standardize and poly do work."
    )
