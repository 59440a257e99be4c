"""Critical values from draws of an estimator's error."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any, Protocol

import numpy as np

from ..._checks import MAX_DRAWS, fits_in_memory, integer, seed_from
from ..._matrices import frozen
from ..._types import Floats, Seed
from ...rows.blocks import slices
from ...solvers.whitening import square_root, standard_errors
from ..reference_laws import normal_quantile

# Takes a basis, and returns the matrix from its coefficients to the values that a band covers.
Rows = Callable[[Any], Floats]
KEPT = 1 << 17  # standard normal numbers that stay in memory for the next band
CACHED = 1 << 15  # numbers in a table of points by draws that stays in the processor's cache


@dataclass(frozen=True)
class Draws:
    """How many draws to take, and the seed from which they can be taken again."""

    count: int
    seed: int

    @classmethod
    def of(cls, draws: int, rng: Seed) -> "Draws":
        return cls(integer("draws", draws, 1, MAX_DRAWS), seed_from(rng))

    def check(self, size: int) -> None:
        fits_in_memory(self.count * size, "The bootstrap draws", "Ask for fewer draws.")

    def normal(self, root: Floats) -> Floats:
        """Return normal draws (in rows) with mean zero and the covariance root′ root."""
        self.check(max(root.shape))
        draw = _last_standard if len(root) * self.count <= KEPT else _standard
        return draw(self.seed, len(root), self.count).T @ root


def _standard(seed: int, size: int, count: int) -> Floats:
    return frozen(np.random.default_rng(seed).standard_normal((size, count)))


_last_standard = lru_cache(maxsize=1)(_standard)  # a fit's bands all have the same draws


class Bootstrap(Protocol):
    def deviations(self) -> Floats:
        """Return draws of the estimation error, with shape (draw, coefficient)."""

    def critical(self, rows: Rows, level: float, uniform: bool) -> Floats | float:
        """Return the critical value of a confidence band of this level, in standard errors."""


def quantile_of(values: Floats, level: float) -> float:
    """Return the same quantile as `np.quantile` does by default, without its overhead."""
    return float(np.interp(level * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def studentised(rows: Floats, covariance: Floats, floor: Floats | float = 0.0) -> Floats:
    """Scale each linear combination in `rows` to unit variance.

    A row whose standard error is at most `floor` becomes zero.
    """
    errors = standard_errors(rows, covariance)
    return rows / np.where(errors > floor, errors, np.inf)[:, None]


def tables(draws: Floats, rows: Floats) -> Iterator[Floats]:
    """Yield |rows @ draws′|, a few rows at a time."""
    for part in slices(len(rows), max(CACHED // len(draws), draws.shape[1] // 2, 1)):
        table = rows[part] @ draws.T
        yield np.abs(table, out=table)


def largest(draws: Floats, rows: Floats) -> Floats:
    """Return each draw's largest absolute value over the linear combinations in `rows`."""
    return reduce(np.maximum, (table.max(axis=0) for table in tables(draws, rows)))


@dataclass(frozen=True, eq=False)
class Multiplier:
    """The Gaussian multiplier bootstrap. Its draws are normal given the data, so need no rows.

    After a choice of size, the band is uniform over several bases and widened by `margin`.
    """

    draws: Draws
    root: Floats  # of the covariance of all the bases' coefficients
    bases: tuple[tuple[Any, slice], ...]  # those that a band is uniform over, and their places
    own: slice = field(default_factory=lambda: slice(None))
    margin: float = 0.0

    @classmethod
    def single(
        cls, draws: Draws, basis: Any, covariance: Floats, *, common_units: bool = False
    ) -> "Multiplier":
        """Return the bootstrap for one basis, with no margin for a choice of size."""
        draws.check(len(covariance))
        root = square_root(covariance, common_units=common_units)
        return cls(draws, root, ((basis, slice(None)),))

    def deviations(self) -> Floats:
        return self.draws.normal(self.root[:, self.own])

    def critical(self, rows: Rows, level: float, uniform: bool) -> float:
        if not uniform:
            return normal_quantile(level)
        draws, covariance = self.draws.normal(self.root), self.root.T @ self.root
        maxima = [
            largest(draws[:, part], studentised(rows(basis), covariance[part, part]))
            for basis, part in self.bases
        ]
        return quantile_of(reduce(np.maximum, maxima), level) + self.margin
