"""Kernel sums over a sample's rows: the choice of algorithm, and leave-one-out sums."""

from collections.abc import Sequence

import numpy as np

from .._checks import choice
from .._errors import FastIVError
from .._types import Floats, Indices
from ..bases.evaluation import Columns
from ..rows.blocks import Block
from ..rows.clusterings import signed_clusterings
from .grid_sums import GridSums
from .pair_sums import PairSums
from .product_kernel import Power, Product, Sums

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
    """Return grid-based kernel sums if a grid fits and is cheaper, and otherwise pairwise ones."""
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


def leave_out_sums(
    sums: Sums, values: Floats, powers: Sequence[Power], clusters: tuple[Indices, ...]
) -> Floats:
    """Return leave-one-out kernel sums, with shape (power, row, column).

    They are `Sums.at_rows` without each row's own term or, with clusters, without all the rows that
    share a cluster with it.
    """
    product, result = sums.product, sums.at_rows(values, powers)
    for part, power in zip(result, powers, strict=True):
        if not any(power):
            part -= product.peak * values
    for codes, sign in signed_clusterings(clusters):
        _subtract_own_cluster(sums, sign * values, powers, codes, result)
    return result


def _subtract_own_cluster(
    sums: Sums, values: Floats, powers: Sequence[Power], clusters: Indices, result: Floats
) -> None:
    """Subtract from each row of `result`, in place, the terms of the other rows in its cluster."""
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
        result[:, own] -= leave_out_sums(inner, values[own], powers, ())
