"""A design with its own coefficients in each of a few groups, whose products are never stored."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from .._types import Indices
from .axis import Axis, constant_table
from .design import Column, Design
from .families import Indicator


@dataclass(frozen=True, eq=False)
class _PlainColumns(Axis):
    """Plain columns as the last factor of a product. Only the kernels can evaluate it."""

    columns: tuple[Column, ...] = ()

    @classmethod
    def of(cls, columns: tuple[Column, ...]) -> "_PlainColumns":
        one_cell = (0.0, 1.0, np.array([0.0, 1.0]), 1, constant_table())
        return cls(str(columns[0].name), Indicator(), *one_cell, len(columns), 0, columns=columns)

    def bind(self, columns: Any) -> tuple[Any, ...]:
        return Design.of(*self.columns).bind(columns)[0]


def by_group(groups: Axis, design: Design) -> Design:
    """Return the design times each of the `groups`' indicators, one group after another."""
    factors: list[tuple[Axis, ...]] = []
    for is_plain, run in groupby(design.terms, lambda term: isinstance(term, Column)):
        terms: Any = tuple(run)
        factors += [(_PlainColumns.of(terms),)] if is_plain else terms
    sizes = [Design.of(own).size for own in factors]
    whole = Design.of(*((groups, *own) for own in factors))
    by_term = np.split(whole.keep, groups.size * np.cumsum(sizes)[:-1])
    places: Indices = np.hstack([own.reshape(groups.size, -1) for own in by_term])
    return whole.subset(places[:, design.keep].ravel())
