"""The difference between a model's terms in two states of the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._matrices import row_count
from ..._types import Floats
from ...rows.blocks import Block
from ...rows.readers import Extension, Recompute
from ...sources.columns import Column, Piece
from ...sources.conversion import read_column

UNDEFINED = "the mark of rows whose moved terms are undefined"
PER = "the size of a step"


class Evaluation(NamedTuple):
    """A summand of each row's effect: the prediction or one partial derivative, times a number."""

    block: Block
    factor: Floats | float
    wrt: str = ""


class Move(Extension, Protocol):
    """A way to move the data. As an extension, it computes the columns that `evaluations` reads."""

    @property
    def terms(self) -> tuple[str, ...]:
        """The model's columns that move."""

    def evaluations(self, block: Block) -> list[Evaluation]: ...


class States(NamedTuple):
    """New values for some columns or factors, before and after a change."""

    before: Mapping[str, Column]
    after: Mapping[str, Column]
    per: Floats | None = None  # divides each row's effect


@dataclass(frozen=True, eq=False)
class Difference:
    """The prediction after a change, less that before it."""

    terms: tuple[str, ...]
    inputs: tuple[str, ...]
    states: Callable[[Piece, Recompute], States]

    def __call__(self, piece: Piece, recompute: Recompute) -> dict[str, Floats]:
        before, after, per = self.states(piece, recompute)
        columns = {} if per is None else {PER: per}
        for when, values in (("before", before), ("after", after)):
            if values:
                moved = recompute(self.terms, values)
                columns |= {f"{name} {when} the change": moved[name] for name in self.terms}
        return with_undefined_marked(columns)

    def evaluations(self, block: Block) -> list[Evaluation]:
        def state(when: str) -> Block:
            labels = {name: f"{name} {when} the change" for name in self.terms}
            return block.with_columns(
                {n: block[own] for n, own in labels.items() if own in block.columns}
            )

        factor = 1 / block[PER] if PER in block.columns else 1.0
        return [Evaluation(state("after"), factor), Evaluation(state("before"), -factor)]


def with_undefined_marked(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Replace the values that are not finite, and add a column that marks their rows.

    Left as missing, those rows would be dropped from the average in silence.
    """
    are_finite = {name: np.isfinite(values) for name, values in columns.items()}
    is_defined = np.logical_and.reduce(list(are_finite.values()))
    if not is_defined.all():
        columns = {name: np.where(are_finite[name], own, 0) for name, own in columns.items()}
    return {**columns, UNDEFINED: ~is_defined}


def constant_column(name: str, value: Any, piece: Piece) -> Column:
    """Return a column that has one value in all the rows of a piece."""
    rows = row_count(piece)
    return read_column(name, [value]).take(np.zeros(rows, dtype=np.intp))
