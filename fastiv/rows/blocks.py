"""A block of rows, the roles of its columns, and the source that holds rows in memory."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._checks import finite, numbers
from .._errors import FastIVError
from .._matrices import row_count
from .._pool import sum_over
from .._types import Floats, Indices
from .categories import Category

LARGEST = 1e60  # beyond this and its inverse, a slope's variance could overflow
LEAST_BLOCK = 1 << 15  # rows, up to which a sample is not split


@dataclass(frozen=True)
class Form:
    """What a formula says of a curve's structure, beyond the list of its regressors."""

    # Each is a function of its first column times the others, among the regressors or instruments.
    products: tuple[tuple[str, ...], ...] = ()
    linear: tuple[str, ...] = ()  # the regressors that enter linearly
    # Functionally dependent regressors, such as x and its square, and the data's columns that they
    # are computed from. Those columns take their place as the curve's arguments.
    derived: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()

    def products_among(self, names: Collection[str]) -> list[tuple[str, ...]]:
        """Return the products of these columns, each after the smaller ones that it contains."""
        found: dict[frozenset[str], tuple[str, ...]] = {}
        for product in (own for own in self.products if set(own) <= set(names)):
            for size in range(2, len(product) + 1):
                for part in combinations(product, size):
                    found.setdefault(frozenset(part), part)
        return list(found.values())

    def bends_in(self, product: tuple[str, ...]) -> bool:
        """Return whether a product is nonparametric in its first column, rather than linear."""
        return product[0] not in self.linear and any(product[0] == own[0] for own in self.products)


class PanelFacts(NamedTuple):
    unit: str | None  # None for a single series
    description: str
    by_period: bool  # whether the clusters' codes are the periods, so that `lags` run over them


@dataclass(frozen=True)
class Layout:
    """Which column plays which part. A name among both regressors and instruments is exogenous."""

    outcome: str
    regressors: tuple[str, ...]
    instruments: tuple[str, ...]
    controls: tuple[str, ...]
    categories: Mapping[str, Category] = field(default_factory=dict)  # the columns that hold codes
    intercept: bool = True
    weights: str | None = None
    clusters: tuple[str, ...] = ()  # one way of clustering, or two
    # The columns that hold absorbed factors' codes, each with the data's columns that it crosses.
    absorbed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The same for the categories that are instruments, and have too many levels for dummies.
    instrument_factors: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # The data's own instruments, once the first stage's fitted values have taken their place.
    replaced_instruments: tuple[str, ...] = ()
    other_outcomes: tuple[str, ...] = ()  # which are observed in the same rows as the outcome
    # Further columns that get a basis, such as an outcome that is transformed or a fitted index.
    expanded: tuple[str, ...] = ()
    # For each column that a formula computes, the factors that it is made from.
    ingredients: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    form: Form = Form()
    panel: PanelFacts | None = None
    lint: tuple[str, ...] = ()  # warnings about the formula, which a fit passes on

    @cached_property
    def levels(self) -> dict[str, tuple[Any, ...]]:
        """For each categorical column, the labels of its codes 0, 1, ..."""
        return {name: category.levels for name, category in self.categories.items()}

    @property
    def by_period(self) -> bool:
        return bool(self.panel and self.panel.by_period)

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.outcome, *self.other_outcomes

    @property
    def stored_instruments(self) -> tuple[str, ...]:
        """The instruments that can be read from the data."""
        return self.replaced_instruments or self.instruments

    def column_count(self, names: tuple[str, ...]) -> int:
        """Count the columns that these variables have in a linear model with a constant."""
        return sum(len(self.levels[name]) - 1 if name in self.levels else 1 for name in names)

    def absorbed_label(self, name: str) -> str:
        return "^".join(self.absorbed[name])

    def with_multipliers(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Return these columns, and the numeric ones that multiply the dummies of any of them."""
        slopes = (self.categories[name].times for name in names if name in self.categories)
        return tuple(dict.fromkeys((*names, *filter(None, slopes))))

    @property
    def endogenous(self) -> tuple[str, ...]:
        return tuple(name for name in self.regressors if name not in self.instruments)

    @property
    def exogeneity(self) -> str:
        """The null hypothesis, in words, that the endogenous regressors are exogenous."""
        names = self.endogenous
        return f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'} exogenous"

    @property
    def excluded(self) -> tuple[str, ...]:
        return tuple(name for name in self.instruments if name not in self.regressors)


@dataclass(frozen=True)
class Block:
    """Columns of equal length. Missing values are NaN, and -1 among the cluster codes."""

    columns: Mapping[str, Floats]
    weights: Floats | None = None
    clusters: tuple[Indices, ...] = ()  # codes, for each way of clustering

    def __len__(self) -> int:
        return row_count(self.columns)

    def __getitem__(self, name: str) -> Floats:
        return self.columns[name]

    def take(self, rows: Any, strided: Collection[str] = ()) -> "Block":
        """Return some rows as floats, copied only if need be.

        They are contiguous unless named as `strided`.
        """
        return Block(
            {
                name: _floats(column[rows], name not in strided)
                for name, column in self.columns.items()
            },
            None if self.weights is None else _floats(self.weights[rows]),
            tuple(codes[rows] for codes in self.clusters),
        )

    def arrays(self) -> list[np.ndarray]:
        weights = [] if self.weights is None else [self.weights]
        return [*self.columns.values(), *weights, *self.clusters]

    def weigh(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def row_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    def with_columns(self, columns: Mapping[str, Floats]) -> "Block":
        return replace(self, columns={**self.columns, **columns})

    def usable(self, weight_name: str | None = None) -> Any:
        """Mark the rows that have every value and some weight.

        An infinite or huge value, or a negative weight, in such a row is an error.
        """
        keep = np.ones(len(self), dtype=bool)
        for codes in self.clusters:
            keep &= codes >= 0
        for column in self.columns.values():
            keep &= ~np.isnan(column)
        if self.weights is not None:
            keep &= (self.weights != 0) & ~np.isnan(self.weights)
            check_finite(weight_name or "weights", self.weights, keep)
            if (keep & (self.weights < 0)).any():
                raise FastIVError(f"The weights {weight_name!r} hold a negative value; drop it.")
        for name, column in self.columns.items():
            check_finite(name, column, keep)
        return keep

    def complete(self, weight_name: str | None = None) -> "Block":
        """Drop the rows that have a missing value or no weight."""
        keep = self.usable(weight_name)
        return self if keep.all() else self.take(keep)


def _floats(values: Any, contiguous: bool = True) -> Floats:
    array = np.asarray(values, dtype=np.float64, order="C" if contiguous else None)
    return array if array.flags.aligned and not array.strides[0] % 8 else array.copy()


def check_finite(name: str, column: Floats, among: Any = True) -> None:
    """Refuse infinite and huge values in the rows marked by `among`. NaN passes."""
    if not np.size(column) or not (
        np.fmax.reduce(column, None) > LARGEST or np.fmin.reduce(column, None) < -LARGEST
    ):
        return
    huge = (np.abs(column) > LARGEST) & among
    if not huge.any():
        return
    if np.isinf(column[huge]).any():
        raise FastIVError(f"{name!r} holds an infinite value; drop it or mark it as missing.")
    raise FastIVError(f"{name!r} holds a value beyond {LARGEST:g}; rescale it.")


def row_values(option: str, given: Any, names: tuple[str, ...], block: Block) -> Floats:
    """Return a value for each row, from a column's name, a constant, or a function of `names`."""
    if isinstance(given, str):
        return block[given]
    if not callable(given):
        return np.full(len(block), finite(option, given))
    try:
        returned = given(*(block[name].copy() for name in names))
    except TypeError as error:
        raise FastIVError(
            f"{option} is called with one array for each of {', '.join(names)}, and failed: {error}"
        ) from error
    values = numbers(f"The result of {option}", returned)
    if values.shape not in ((), (len(block),)):
        raise FastIVError(
            f"{option} must return one number for each row, not shape {values.shape}."
        )
    return np.broadcast_to(values, len(block))


class Source(Protocol):
    def reduce(self, function: Callable[[Block], Any]) -> Any:
        """Return the sum of `function` over the blocks, in the rows' order."""

    def without(self, names: Collection[str]) -> "Source":
        """Return a source whose blocks need not have these columns."""


@dataclass(frozen=True)
class Memory:
    """Rows in memory, of any numeric type: each block is converted when it is used."""

    rows: Block
    strided: Collection[str] = ()  # the columns that only enter linearly, and need no copy

    def reduce(self, function: Callable[[Block], Any]) -> Any:
        parts = slices(len(self.rows))
        if len(parts) == 1:
            return function(self.rows.take(parts[0], self.strided))
        return sum_over(lambda part: function(self.rows.take(part, self.strided)), parts)

    def without(self, names: Collection[str]) -> "Memory":
        columns = {name: own for name, own in self.rows.columns.items() if name not in names}
        return replace(self, rows=replace(self.rows, columns=columns))

    def only(self, kept: list[Any]) -> "Memory":
        """Copy some rows, given as a slice or as indices for each block of `reduce`."""
        parts = slices(len(self.rows))
        counts = [own.stop if isinstance(own, slice) else len(own) for own in kept]
        ends, rows = np.cumsum(counts), self.rows
        copied = Block(
            {name: np.empty(ends[-1]) for name in rows.columns},
            None if rows.weights is None else np.empty(ends[-1]),
            tuple(np.empty(ends[-1], codes.dtype) for codes in rows.clusters),
        )

        def copy(k: int) -> None:
            for source, target in zip(rows.arrays(), copied.arrays(), strict=True):
                target[ends[k] - counts[k] : ends[k]] = source[parts[k]][kept[k]]

        sum_over(copy, range(len(parts)))
        return replace(self, rows=copied)


def scattered(rows: int, most: int) -> Indices:
    """Pick one row from each of `most` equal stretches, at offsets that do not repeat.

    Taking every k-th row instead could pick a single year of a panel.
    """
    if rows <= most:
        return np.arange(rows)
    stretches = np.arange(most + 1) * rows // most
    offsets = np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return stretches[:-1] + (offsets * np.diff(stretches)).astype(np.intp)


def slices(rows: int, size: int | None = None) -> list[slice]:
    """Split the rows into blocks that depend on their number alone, so that sums are repeatable."""
    size = size or min(max(rows // 8 + 1, LEAST_BLOCK), 1 << 18)
    count = -(-rows // size)
    return [slice(i * rows // count, (i + 1) * rows // count) for i in range(count)]
