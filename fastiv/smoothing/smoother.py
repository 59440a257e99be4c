"""Conditional expectations: local constant, local linear and boundary-kernel smoothers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from .._checks import choice
from .._errors import FastIVError
from .._types import Floats, Indices
from ..bases.design import Columns
from ..rows.blocks import Block, slices
from ..rows.clusterings import signed_clusterings
from ..rows.pool import map_over
from .grid_sums import GridSums
from .pair_sums import PairSums
from .product_kernel import Field, Power, Product, Sums

MOST_EXACT = 50_000
MOST_PAIRWISE = 200_000
SMALL_CLUSTER = 48


def check_exact(rows: int, exact: bool) -> None:
    if choice("exact", exact, False, True) and rows > MOST_EXACT:
        raise FastIVError(
            f"exact=True sums over all pairs of rows, and takes at most {MOST_EXACT:,} rows, not "
            f"{rows:,}. Leave it out for the linear-time path."
        )


def sums_for(product: Product, rows: Columns, exact: bool = False) -> Sums:
    """On a grid where one fits and pays, and otherwise pair by pair."""
    columns = {name: rows[name] for name in product.bandwidths}
    count = len(Block(columns))
    grid = None if exact else GridSums.fitting(product, columns)
    if grid and grid.design.size < max(count**2 / 200, 20_000):
        return grid
    if count > MOST_PAIRWISE:
        raise FastIVError(
            f"With the variables {', '.join(columns)} and these bandwidths the kernel sums go over "
            f"all pairs, which takes at most {MOST_PAIRWISE:,} rows. Use fewer variables, wider "
            "bandwidths, or a sieve method."
        )
    return PairSums(product, columns)


def over_others(
    sums: Sums, values: Floats, powers: Sequence[Power], clusters: tuple[Indices, ...]
) -> Floats:
    """`Sums.at_rows` without each row's own term, or without its whole clusters."""
    product, result = sums.product, sums.at_rows(values, powers)
    for part, power in zip(result, powers, strict=True):
        if not any(power):
            part -= product.peak * values
    for codes, sign in signed_clusterings(clusters):
        _take_clusters(sums, sign * values, powers, codes, result)
    return result


def _take_clusters(
    sums: Sums, values: Floats, powers: Sequence[Power], clusters: Indices, result: Floats
) -> None:
    """Take from each row's result the terms of the other rows in its cluster."""
    product = sums.product
    rows, order = Block(sums.columns), np.argsort(clusters, kind="stable")
    sizes = np.bincount(clusters)
    small = order[sizes[clusters[order]] <= SMALL_CLUSTER]
    for offset in range(1, min(sizes.max(), SMALL_CLUSTER)):
        together = np.flatnonzero(clusters[small[offset:]] == clusters[small[:-offset]])
        first, second = small[together], small[together + offset]
        for i, j in ((first, second), (second, first)):
            weights = product.weights(rows.take(j).columns, rows.take(i).columns, powers)
            result[:, i] -= weights[:, :, None] * values[j]
    ends = np.cumsum(sizes)
    for code in np.flatnonzero(sizes > SMALL_CLUSTER):
        own = order[ends[code] - sizes[code] : ends[code]]
        inner = sums_for(product, rows.take(own).columns, isinstance(sums, PairSums))
        result[:, own] -= over_others(inner, values[own], powers, ())


@dataclass(frozen=True)
class LocalFit:
    """How kernel sums become a fitted value: Σ over powers of factor × sum."""

    product: Product
    degree: int

    @property
    def powers(self) -> list[Power]:
        return [self.product.power()] + [
            self.product.power(n) for n in self.product.smooth
        ] * self.degree

    @property
    def moment_powers(self) -> list[Power]:
        pairs = combinations_with_replacement(self.product.smooth, 2)
        return self.powers + [self.product.power(*pair) for pair in pairs] * self.degree

    def supported(self, mass: Floats) -> np.ndarray:
        """Whether there are rows near enough, when weights have a mean of one."""
        return mass > 1e-4 * self.product.peak

    def factors(self, moments: Floats) -> Floats:
        """(power, point), from the weights' own sums. They are zero where no row is near."""
        inverse = 1 / np.where(self.supported(moments[0]), moments[0], np.inf)
        count = len(self.powers) - 1
        if not count:
            return inverse[None]
        # Where the rows are too few or too close together to give a slope, a floor on their spread
        # flattens the line.
        floor = 1e-2 * np.maximum(moments[0], self.product.peak)
        mean = moments[1 : count + 1] * inverse
        if count == 1:
            slopes = mean / np.maximum(moments[2] - moments[1] * mean[0], floor)
        else:
            spread, (a, b) = np.empty((len(inverse), count, count)), np.triu_indices(count)
            spread[:, a, b] = spread[:, b, a] = (moments[count + 1 :] - moments[1 + a] * mean[b]).T
            values, vectors = np.linalg.eigh(spread)
            along = np.einsum("nij,in->nj", vectors, mean) / np.maximum(values, floor[:, None])
            slopes = np.einsum("nij,nj->in", vectors, along)
        return np.vstack([inverse + (slopes * mean).sum(axis=0), -slopes])


@dataclass(frozen=True, eq=False)
class Smoother:
    """The n × n matrix that takes values at the rows to their conditional means there."""

    sums: Sums
    fit: LocalFit
    weights: Floats  # with a mean of one
    mass: Floats  # the kernel sum of the weights at each row
    factors: Floats
    leave_out: bool = False
    clusters: tuple[Indices, ...] = ()

    @classmethod
    def of(
        cls,
        sums: Sums,
        rows: Block,
        degree: int = 0,
        *,
        leave_out: bool = False,
        boundary: bool = False,
    ) -> "Smoother":
        """With `boundary`, a local mean under boundary kernels, for variables on [0, 1]."""
        fit, weights = LocalFit(sums.product, 1 if boundary else degree), unit_weights(rows)
        powers = fit.powers if boundary else fit.moment_powers
        if leave_out:
            moments = over_others(sums, weights[:, None], powers, rows.clusters)[..., 0]
        else:
            moments = sums.at_rows(weights[:, None], powers)[..., 0]
        if boundary:
            factors = _boundary_factors(fit, rows, moments)
        else:
            factors = np.hstack(
                list(map_over(lambda part: fit.factors(moments[:, part]), slices(len(rows))))
            )
        return cls(sums, fit, weights, moments[0].copy(), factors, leave_out, rows.clusters)

    def _sums(self, values: Floats, powers: Sequence[Power]) -> Floats:
        if self.leave_out:
            return over_others(self.sums, values, powers, self.clusters)
        return self.sums.at_rows(values, powers)

    def _by_columns(self, values: Floats) -> list[slice]:
        return slices(values.shape[1], max((1 << 23) // (len(values) * len(self.factors)), 1))

    def __call__(self, values: Floats) -> Floats:
        if values.ndim == 1:
            return self(values[:, None])[:, 0]
        result = np.empty(values.shape)
        for part in self._by_columns(values):
            sums = self._sums(values[:, part] * self.weights[:, None], self.fit.powers)
            np.einsum("pn,pnm->nm", self.factors, sums, out=result[:, part])
        return result

    def local_fits(self, field: Field, part: slice | Indices) -> Floats:
        """At some of the rows, from kernel sums that are already taken."""
        sums = field.at(Block(self.sums.columns).take(part).columns)
        return np.einsum("pn,pnm->nm", self.factors[:, part], sums)

    def adjoint(self, values: Floats) -> Floats:
        """In the inner product that the weights define."""
        result = np.zeros(values.shape)
        for part in self._by_columns(values):
            for factor, power in zip(self.factors, self.fit.powers, strict=True):
                signed = (-1) ** sum(power) * factor * self.weights
                result[:, part] += self._sums(values[:, part] * signed[:, None], [power])[0]
        return result


def unit_weights(rows: Block) -> Floats:
    return np.ones(len(rows)) if rows.weights is None else rows.weights / rows.weights.mean()


def _boundary_factors(fit: LocalFit, rows: Block, moments: Floats) -> Floats:
    product, tilts = fit.product, [np.ones(len(rows))]
    for name in product.smooth:
        width, places = product.bandwidths[name], rows[name]
        level, slope = product.kernel.boundary_tilt(-places / width, (1 - places) / width)
        tilts.append(slope / level)
    factors = np.array(tilts)
    mass = (factors * moments).sum(axis=0)
    # Where the negative weights all but cancel the rest, the plain kernel is safer.
    plain = mass < 0.1 * moments[0]
    factors[1:, plain], mass[plain] = 0, moments[0, plain]
    return factors / np.where(fit.supported(moments[0]), mass, np.inf)
