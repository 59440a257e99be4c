"""A design's values and sums at any points: by the kernels where they apply, and else in NumPy."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from fastiv_ext import kernels

from .._matrices import row_count
from .._types import Floats, Indices

if TYPE_CHECKING:
    from .design import Design

Columns = Mapping[str, Floats]
ROWS_AT_ONCE = 1 << 14  # whose non-zero entries are held together


class Groups(NamedTuple):
    """A partition of some rows."""

    codes: Indices
    size: int  # the number of groups

    @classmethod
    def single(cls, rows: int) -> "Groups":
        return cls(np.zeros(rows, dtype=np.intp), 1)

    def take(self, rows: Any) -> "Groups":
        return Groups(self.codes[rows], self.size)


class Features(Protocol):
    """Functions of the regressors, which a curve's coefficients combine. `Design` is one such."""

    def matrix(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats: ...
    def values(
        self, columns: Columns, coefficients: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats: ...
    def totals(
        self, columns: Columns, weights: Floats, groups: Groups, deriv: int = 0, wrt: str = ""
    ) -> Floats: ...


class _Summand(NamedTuple):
    """A part of the result at some rows: a derivative of the design at some points × a factor."""

    rows: Any
    columns: Columns
    deriv: int
    wrt: str
    is_on_pieces: bool = True  # whether the kernels can evaluate it
    factor: Floats | None = None

    def scaled(self, numbers: Floats) -> Floats:
        return numbers if self.factor is None else numbers * self.factor


def values(design: "Design", columns: Columns, full: Floats, deriv: int, wrt: str) -> Floats:
    """Return a derivative of the function that has these coefficients on all the terms' columns."""
    result = np.zeros(row_count(columns))
    for own in _summands(design, columns, deriv, wrt):
        if own.is_on_pieces:
            pieces, places = design.differentiated(own.deriv, own.wrt)
            found = kernels.dot(
                pieces.bind(own.columns), row_count(own.columns), full[places, None]
            )
        else:
            at, entries = design.local(own.columns, own.deriv, own.wrt)
            found = np.einsum("ij,ij->i", entries, full[at])
        result[own.rows] += own.scaled(found.ravel())
    return result


def totals(
    design: "Design", columns: Columns, weights: Floats, groups: Groups, deriv: int, wrt: str
) -> Floats:
    """Return each group's weighted sum of a derivative of each of the terms' columns."""
    sums = np.zeros((groups.size, design.full_size))
    for own in _summands(design, columns, deriv, wrt):
        own_weights, own_groups = own.scaled(weights[own.rows]), groups.take(own.rows)
        if own.is_on_pieces:
            pieces, places = design.differentiated(own.deriv, own.wrt)
            sums[:, places] += pieces.sums(own.columns, own_weights, own_groups)
        else:
            at, entries = design.local(own.columns, own.deriv, own.wrt)
            cells = at + design.full_size * own_groups.codes[:, None]
            weighted = entries * own_weights[:, None]
            sums += np.bincount(cells.ravel(), weighted.ravel(), sums.size).reshape(sums.shape)
    return sums


def _summands(design: "Design", columns: Columns, deriv: int, wrt: str) -> Iterator[_Summand]:
    def at(rows: Any, source: Columns = columns) -> Columns:
        return {name: source[name][rows] for name in design.variables}

    if not row_count(columns):
        return
    axes = map(design.axis, dict.fromkeys(axis.name for axis in design.axes))
    marks = {a.name: a.is_on_pieces(columns[a.name], deriv * (a.name == wrt)) for a in axes}
    irregular = [name for name, own in marks.items() if not own.all()]
    if not irregular:
        yield _Summand(slice(None), columns, deriv, wrt)
        return
    is_on_pieces = np.logical_and.reduce([marks[name] for name in irregular])
    others = np.flatnonzero(~is_on_pieces)
    axis = design.axis(irregular[0])
    if len(irregular) == 1 and not deriv and axis.has_plain_ends:
        # Beyond its range, f(x) = f(end) + (x − end) f′(end).
        clipped = {**columns, axis.name: np.clip(columns[axis.name], axis.low, axis.high)}
        distance = columns[axis.name][others] - clipped[axis.name][others]
        yield _Summand(slice(None), clipped, 0, "")
        yield _Summand(others, at(others, clipped), 1, axis.name, factor=distance)
        return
    if is_on_pieces.any():
        yield _Summand(is_on_pieces, at(is_on_pieces), deriv, wrt)
    for first in range(0, len(others), ROWS_AT_ONCE):
        rows = others[first : first + ROWS_AT_ONCE]
        yield _Summand(rows, at(rows), deriv, wrt, is_on_pieces=False)
