"""What a category with many levels, here called judges, would explain of some errors by chance.

For the projection P on the instruments, that is the expectation of e′Pe: the sum of e_c′ P_cc e_c
over the rows or clusters c. P is taken to be the judges' own means, scaled to its rank. So the cost
does not depend on the number of judges, where a robust covariance's is cubic in it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Floats, Indices, Later
from ..rows.blocks import Block
from ..rows.group_sums import GroupSums, counted
from ..rows.levels import absorbed_levels
from ..rows.sample import Sample
from ..rows.time_order import POSITION


class Noise(NamedTuple):
    expected: Floats  # e′Pe over the weight, for each pair of errors
    # Satterthwaite's degrees of freedom for the first error's e′Pe. They are zero if each judge has
    # one cluster: e′Pe then equals its estimated expectation, and says nothing.
    df: float


class Judges(NamedTuple):
    name: str  # of the column of codes
    weights: Floats  # by code
    rank: int  # of P
    exogenous_rank: int


def start_noise(
    sample: Sample, judges: Judges, errors: Callable[[Block], Floats], lags: int | None
) -> Later[Noise]:
    """Schedule the expectation of e′Pe for errors e (rows × errors), given the controls.

    With `lags`, stretches of lags + 1 periods count as clusters. With two ways of clustering, the
    one with the more noise counts.
    """
    roots = 1 / np.sqrt(np.where(judges.weights > 0, judges.weights, 1))
    if not (sample.clusters or lags):
        sums = sample.reduce_later(partial(_of_rows, judges.name, roots, errors))
        left = 1 - judges.exogenous_rank / sample.nobs
        return lambda: _noise(sample, judges, *sums(), variance_left=left)
    listed = sample.reduce_later(partial(_listed, judges.name, roots, errors, sample))

    def noise() -> Noise:
        parts = zip(*listed(), strict=True)
        scaled, weights, *codes = (np.concatenate(own, axis=-1) for own in parts)
        rows = _Rows(scaled, weights, codes[0], codes[1 : 1 + len(sample.layout.absorbed)])
        ways = codes[1 + len(rows.factors) :] or [np.arange(sample.nobs)]
        found = (_of_cells(sample, judges, rows, way // ((lags or 0) + 1)) for way in ways)
        return max(found, key=lambda own: (not own.df, own.expected[0, 0]))

    return noise


def _scaled(name: str, roots: Floats, errors: Callable[[Block], Floats], block: Block) -> Floats:
    """Return weight × error over the root of the judge's weight (errors × rows)."""
    return errors(block).T * block.weigh(roots.take(block[name].astype(np.intp)))


def _sums(scaled: Floats, codes: Indices, count: int) -> tuple[Floats, GroupSums, float]:
    """Return the scaled errors' cross-products, and the first one's Σ e² by judge and Σ e⁴."""
    squares = scaled[0] ** 2
    by_judge = GroupSums.of([counted(squares)], codes, count)
    return scaled @ scaled.T, by_judge, float(squares @ squares)


def _of_rows(name: str, roots: Floats, errors: Callable[[Block], Floats], block: Block) -> tuple:
    return _sums(_scaled(name, roots, errors, block), block[name].astype(np.intp), len(roots))


def _noise(
    sample: Sample,
    judges: Judges,
    products: Floats,
    by_judge: GroupSums,
    fourth_powers: float,
    *,
    variance_left: float,
    across_judges: float = 0.0,
) -> Noise:
    """Scale the sums to P's rank, and for the share of a variance that partialling leaves.

    e′Pe less its expectation has the variance 2 Σ (e_c′ P_cd e_d)², over pairs of clusters.
    """
    present = np.count_nonzero(judges.weights)
    squares = by_judge.table()[:, 0]
    within_judges = squares @ squares - fourth_powers
    expected = products * judges.rank / present / max(variance_left, 1e-3) / sample.weight
    if within_judges <= 1e-9 * fourth_powers:
        return Noise(expected, 0.0)
    half_variance = within_judges + across_judges**2 / present**2
    df = products[0, 0] ** 2 / half_variance * judges.rank / present
    return Noise(expected, max(float(df), 1.0))


class _Rows(NamedTuple):
    scaled: Floats
    weights: Floats
    judges: Indices
    factors: list[Indices]  # the absorbed ones' codes


def _listed(
    name: str, roots: Floats, errors: Callable[[Block], Floats], sample: Sample, block: Block
) -> list[tuple[np.ndarray, ...]]:
    """Return a block's scaled errors, weights, and codes of judges, factors and clusters."""
    is_timed = not block.clusters and POSITION in block.columns
    names = [name, *sample.layout.absorbed, *[POSITION] * is_timed]
    codes = (block[own].astype(np.intp) for own in names)
    return [(_scaled(name, roots, errors, block), block.row_weights(), *codes, *block.clusters)]


def _cells(first: Indices, second: Indices) -> Indices:
    """Number the distinct pairs of two columns of codes."""
    return pd.factorize(first * (int(second.max()) + 1) + second)[0]


def _of_cells(sample: Sample, judges: Judges, rows: _Rows, clusters: Indices) -> Noise:
    """Sum the errors in each cell of a judge and a cluster, and take the cells as the rows."""
    clusters = pd.factorize(clusters)[0] if clusters.max() >= len(clusters) else clusters
    cells = _cells(rows.judges, clusters)
    scaled = np.array([np.bincount(cells, own) for own in rows.scaled])
    of_cell = np.empty(scaled.shape[1], dtype=np.intp)
    of_cell[cells] = rows.judges
    by_cluster = np.bincount(clusters, rows.scaled[0])
    return _noise(
        sample,
        judges,
        *_sums(scaled, of_cell, len(judges.weights)),
        variance_left=_variance_left(sample, judges, rows, cells),
        across_judges=float(by_cluster @ by_cluster - scaled[0] @ scaled[0]),
    )


def _variance_left(sample: Sample, judges: Judges, rows: _Rows, cells: Indices) -> float:
    """Return the share of the cells' variance that is left once each factor's means are removed."""
    if not rows.factors:
        return 1.0
    levels, left = absorbed_levels(sample), 1.0
    shares = rows.weights / judges.weights[rows.judges] / np.count_nonzero(judges.weights)
    for name, codes in zip(sample.layout.absorbed, rows.factors, strict=True):
        parts, level_weights = _cells(cells, codes), levels.weights[levels.names.index(name)]
        in_level = np.bincount(parts, rows.weights)[parts] / level_weights[codes]
        left *= 1 - float(shares @ in_level)
    return left
