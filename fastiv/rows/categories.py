"""A categorical column's cells, and the dummies or contrasts by which it enters linearly."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from .._errors import FastIVError
from .._types import Floats, Indices


def level_label(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


@dataclass(frozen=True, eq=False)
class Factor:
    """One categorical variable of a term."""

    name: str
    levels: tuple[Any, ...]
    reduced: bool = True  # whether the base level is omitted, because other terms span its dummy
    base: int = 0
    contrasts: Any = None  # one of formulaic's, in place of dummies
    is_ordered: bool = False  # whether the data or the formula declare the levels' order

    def label(self, place: int) -> str:
        return f"{self.name}[{'T.' if self.reduced else ''}{level_label(self.levels[place])}]"

    def with_dummy(self, observed: Indices) -> Indices:
        """Return the observed levels that get a dummy.

        If the base level has no rows, the first observed level takes its place.
        """
        if not self.reduced:
            return observed
        return observed[observed != (self.base if self.base in observed else observed[0])]

    def coding(self, observed: Indices) -> tuple[list[str], Floats]:
        """Return the labels of the dummies or contrasts, and their values (levels × columns)."""
        if self.contrasts is None:
            places = self.with_dummy(observed)
            values = np.arange(len(self.levels))[:, None] == places
            return [self.label(place) for place in places], values.astype(float)
        if self.reduced and len(observed) == 1:
            return [], np.zeros((len(self.levels), 0))
        # An explicit contrast matrix has a row for each level, observed or not.
        for places in (observed, np.arange(len(self.levels))):
            levels = [self.levels[place] for place in places]
            try:
                table = self.contrasts.get_coding_matrix(levels, self.reduced)
            except ValueError as error:
                fault = error
                continue
            form = self.contrasts.get_factor_format(levels, self.reduced)
            matrix = np.zeros((len(self.levels), table.shape[1]))
            matrix[places] = table
            return [form.format(name=self.name, field=level_label(f)) for f in table], matrix
        raise FastIVError(f"The contrasts do not suit the levels of {self.name}: {fault}")


class Coding(NamedTuple):
    """A categorical term's linear columns: dummies for the cells `chosen`, or else a matrix."""

    labels: tuple[str, ...]
    chosen: Indices | None
    matrix: Floats | None  # cells × columns

    def as_matrix(self, cells: int) -> Floats:
        if self.matrix is not None:
            return self.matrix
        return (np.arange(cells)[:, None] == self.chosen).astype(float)


@dataclass(frozen=True, eq=False)
class Category:
    """What the codes 0, 1, ... of a column stand for: the cells of one factor or of several."""

    # The factors and the names of the numeric columns that multiply them, in the term's order.
    pattern: tuple[Factor | str, ...]
    cells: Indices  # cells × factors: indices into each factor's levels
    times: str | None = None  # the column that multiplies the dummies, for a slope in each cell
    # Shared by the slopes on one multi-column term, such as poly, which are listed cell by cell.
    table: str | None = None
    fixed: Coding | None = None  # a coding that overrides the one implied by the pattern

    @property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(entry for entry in self.pattern if isinstance(entry, Factor))

    @cached_property
    def levels(self) -> tuple[Any, ...]:
        factors = self.factors
        if len(factors) == 1:
            return tuple(factors[0].levels[place] for place in self.cells[:, 0])
        return tuple(
            ":".join(level_label(f.levels[place]) for f, place in zip(factors, cell, strict=True))
            for cell in self.cells
        )

    @property
    def spans_constant(self) -> bool:
        return self.times is None and not any(factor.reduced for factor in self.factors)

    @property
    def fits_each_cell(self) -> bool:
        """Return whether the coding is saturated, with a free coefficient for every cell.

        A single trend contrast, for example, is not.
        """
        return all(
            factor.contrasts is None
            or len(factor.coding(np.arange(len(factor.levels)))[0]) >= len(factor.levels) - 1
            for factor in self.factors
        )

    def without_constant(self) -> "Category":
        """Return this single-factor category with its base level omitted."""
        fixed = self.fixed
        if fixed is not None:
            fixed = Coding(fixed.labels[1:], None, fixed.as_matrix(len(self.cells))[:, 1:])
        return replace(self, pattern=(replace(self.factors[0], reduced=True),), fixed=fixed)

    def coding(self, codes: Indices) -> Coding:
        """Return the linear columns for a sample in which only the cells `codes` have rows."""
        if self.fixed is not None:
            return Coding(self.fixed.labels, None, self.fixed.as_matrix(len(self.cells))[codes])
        factors, cells = self.factors, self.cells[codes]
        observed = [np.unique(places) for places in cells.T]
        if all(factor.contrasts is None for factor in factors):
            has_dummy = np.ones(len(cells), dtype=bool)
            for factor, places, seen in zip(factors, cells.T, observed, strict=True):
                has_dummy &= np.isin(places, factor.with_dummy(seen))
            chosen = np.flatnonzero(has_dummy)
            labels = (self._label(map(Factor.label, factors, cell)) for cell in cells[chosen])
            return Coding(tuple(labels), chosen, None)
        names, tables = zip(*map(Factor.coding, factors, observed), strict=True)
        by_cell = [table[places] for table, places in zip(tables, cells.T, strict=True)]
        # The first factor's columns change fastest.
        matrix = reduce(lambda a, b: (b[:, :, None] * a[:, None]).reshape(len(a), -1), by_cell)
        labels = (self._label(iter(chain[::-1])) for chain in itertools.product(*names[::-1]))
        return Coding(tuple(labels), None, matrix)

    def _label(self, of_factors: Any) -> str:
        return ":".join(
            entry if isinstance(entry, str) else next(of_factors) for entry in self.pattern
        )
