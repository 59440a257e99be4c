"""From the values of factors to a model's columns: products of numbers, and codes of cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats, Indices
from ...rows.categories import Coding, Factor
from ...sources.columns import Labels, Missing, as_numbers, unseen_level
from ..evaluation.evaluator import Evaluator
from ..evaluation.values import Table, labels_of, unmarked
from ..syntax.expressions import Expression

UNSEEN = -2  # the code of a level or cell that the fit did not see


class Ingredient(NamedTuple):
    """A factor of the formula, with what is needed to compute marginal effects in it."""

    expression: Expression
    category: Factor | None = None  # its levels and its base, if it has those
    is_table: bool = False  # whether it gives several numeric columns


class Multiplier(NamedTuple):
    factor: Expression
    field: str | None = None  # of a table

    @property
    def name(self) -> str:
        return self.factor.text if self.field is None else f"{self.factor.text}[{self.field}]"

    def numbers(self, rows: Evaluator) -> np.ndarray:
        value = rows.factor(self.factor)
        if isinstance(value, Table) and self.field in value.fields:
            return value.values[:, value.fields.index(self.field)]
        if isinstance(value, Table) or (self.field and not isinstance(value, Missing)):
            raise FastIVError(f"{self.factor.text} gives other columns here than in the fit.")
        return as_numbers(self.factor.text, unmarked(value))


@dataclass(frozen=True, eq=False)
class Product:
    """A numeric column that is a product of factors. A single factor is used without a copy."""

    multipliers: tuple[Multiplier, ...]
    scale: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return (":".join(multiplier.name for multiplier in self.multipliers) or f"{self.scale:g}",)

    @property
    def factors(self) -> tuple[Expression, ...]:
        return tuple(multiplier.factor for multiplier in self.multipliers)

    def encode(self, rows: Evaluator) -> np.ndarray:
        columns = [multiplier.numbers(rows) for multiplier in self.multipliers]
        if len(columns) == 1 and self.scale == 1:
            return columns[0]
        product = np.full(rows.length, self.scale, dtype=float)
        with np.errstate(all="ignore"):
            for column in columns:
                product *= column
        return product


@dataclass(frozen=True, eq=False)
class Cells:
    """A column of codes for the levels of one factor, or the cells of several."""

    name: str
    factors: tuple[Expression, ...]
    levels: tuple[tuple[Any, ...], ...]  # of each factor
    cells: Indices  # cells × factors: indices into those levels
    idle: "Cells | None" = None  # the cells that occur only in rows that the fit dropped

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    @cached_property
    def _steps(self) -> list[tuple[Indices, Indices]]:
        """Return, for each factor in turn, the sorted keys and the code that each key maps to.

        A key is the code so far × the factor's number of levels + the level's index.
        """
        steps, codes = [], np.zeros(len(self.cells), dtype=np.intp)
        for levels, places in zip(self.levels, self.cells.T, strict=True):
            cell_keys = codes * len(levels) + places
            keys, first, codes = np.unique(cell_keys, return_index=True, return_inverse=True)
            steps.append((keys, first))
        return [*((keys, np.arange(len(keys))) for keys, _ in steps[:-1]), steps[-1]]

    def _labels(self, factor: Expression, rows: Evaluator) -> Labels:
        value = rows.factor(factor)
        if isinstance(value, Table):
            raise FastIVError(f"{factor.text} gives other columns here than in the fit.")
        return labels_of(value)

    def encode(self, rows: Evaluator) -> np.ndarray:
        """Return each row's code.

        It is NaN if a factor is missing or the cell is idle, and UNSEEN for a new cell.
        """
        codes = self._codes(rows)
        if self.idle is not None and (is_unseen := codes == UNSEEN).any():
            codes[is_unseen & (self.idle.encode(rows) >= 0)] = np.nan
        return codes

    def _codes(self, rows: Evaluator) -> np.ndarray:
        codes: Any = None
        count = 1
        for factor, levels, (keys, following) in zip(
            self.factors, self.levels, self._steps, strict=True
        ):
            # The last two rows and columns are indexed by the codes -2 and -1.
            table = np.full((count + 2, len(levels) + 2), UNSEEN, dtype=np.int16)
            table[-1] = table[:, -1] = -1
            table[np.divmod(keys, len(levels))] = following
            labels = self._labels(factor, rows).bounded()
            table = table[:, labels.level_places(levels)]
            if factor is self.factors[-1]:
                table = np.where(table == -1, np.nan, table).astype(np.float32)
            codes = table[0][labels.codes] if codes is None else table[codes, labels.codes]
            count = len(keys)
        return codes

    def unseen(self, rows: Evaluator, row: int) -> FastIVError:
        found = []
        for factor, levels in zip(self.factors, self.levels, strict=True):
            labels = self._labels(factor, rows)
            found.append(labels.levels[[labels.codes[row]]].tolist()[0])
            if found[-1] not in levels:
                return unseen_level(factor.marked_column or factor.text, found[-1])
        return unseen_level(self.name, tuple(found))


@dataclass(frozen=True, eq=False)
class Dummies:
    """Dummies or contrasts as separate columns, for when each must be a variable of a basis."""

    cells: Cells
    coding: Coding
    times: Product | None

    @property
    def names(self) -> tuple[str, ...]:
        return self.coding.labels

    @property
    def factors(self) -> tuple[Expression, ...]:
        return self.cells.factors + (self.times.factors if self.times else ())

    def encode(self, rows: Evaluator, codes: Floats) -> list[np.ndarray]:
        places = np.where(codes >= 0, codes, -1).astype(np.intp)
        times = self.times.encode(rows) if self.times else 1.0
        by_cell = self.coding.as_matrix(len(self.cells.cells))
        with np.errstate(all="ignore"):
            return [np.append(column, np.nan)[places] * times for column in by_cell.T]


Encoder: TypeAlias = Product | Cells | Dummies
