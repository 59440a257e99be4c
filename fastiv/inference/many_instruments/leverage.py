"""A regression's hat matrix within each cluster, which gives its fit without that cluster.

With the largest factor's levels called groups, the hat matrix of the rows times √weight is

    H = E + Q Q′,

where E takes each group's mean and Q is an orthonormal basis for all the rest. If v are the
residuals, those from the fit without the rows c are (I − H_cc)⁻¹ v_c.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import MAX_COLUMNS, MAX_ENTRIES
from ..._errors import FastIVError
from ..._types import Floats, Indices
from ...moments.variables import Variables, variables
from ...rows.blocks import Block
from ...rows.levels import Levels, absorbed_levels
from ...solvers.whitening import whiten
from .projection import Projection

FITTED_EXACTLY = 1e-8  # an eigenvalue of I − H below this is zero


class TooManyLevels(FastIVError):
    """The leverages would take too long, or too much memory."""


def check_size(size: float, most: float, what: str) -> None:
    if size > most:
        raise TooManyLevels(
            f"Leaving out rows needs their leverages, for which {what} would be {size:,.0f}, and "
            f"the limit is {most:,.0f}. Absorb fewer or coarser factors, or use linear_iv's "
            "method='fuller'."
        )


@dataclass(frozen=True, eq=False)
class Hat:
    """The parts of H that do not depend on the rows."""

    dense: Variables | None  # the columns of Q that come from variables, over √weight
    levels: Levels | None
    # For the other factors' columns of Q: a row for each of their levels, less one for its group.
    by_level: Floats
    by_group: Floats

    @classmethod
    def of(cls, projection: Projection) -> "Hat":
        sample, basis = projection.sample, projection.basis / np.sqrt(projection.sample.weight)
        dense = variables(sample, projection.design, basis) if basis.size else None
        levels = absorbed_levels(sample) if sample.layout.absorbed else None
        if levels is None or levels.table is None:
            return cls(dense, levels, np.empty((0, 0)), np.empty((0, 0)))
        return cls(dense, levels, *_other_factors(levels))

    @property
    def width(self) -> int:
        """The columns of Q."""
        return self.by_level.shape[1] + (self.dense.coefficients.shape[1] if self.dense else 0)

    def coordinates(self, block: Block) -> Floats:
        """Return the rows of Q over √weight."""
        dense = self.dense(block) if self.dense else np.empty((len(block), 0))
        if self.levels is None or not self.by_level.size:
            return dense
        groups, *others = (block[name].astype(np.intp) for name in self.levels.names)
        rows = -self.by_group[groups]
        for codes, own in zip(others, self.levels.others, strict=True):
            rows += self.by_level[own][codes]
        return np.hstack([rows, dense])

    def group_shares(self, block: Block) -> Floats:
        """Return each row's share of its group's weight, which is the diagonal of E."""
        if self.levels is None:
            return np.zeros(len(block))
        return block.weigh(1 / self.levels.weights[0][block[self.levels.names[0]].astype(np.intp)])

    def leverages(self, block: Block) -> Floats:
        rows = self.coordinates(block)
        return self.group_shares(block) + block.weigh(np.einsum("ij,ij->i", rows, rows))

    def within(self, block: Block, size: int) -> "ClusterHats":
        """Return H_cc for rows that are whole clusters of one size, one after another."""
        from scipy import sparse

        rows, shares = np.arange(len(block)), self.group_shares(block)
        keys = rows // size
        if self.levels is not None:
            keys = keys * len(self.levels.weights[0]) + block[self.levels.names[0]].astype(np.intp)
        cells: Indices = pd.factorize(keys)[0]
        weights = block.row_weights()
        entries = np.sqrt(weights / np.bincount(cells, weights)[cells])
        unit_vectors = sparse.csr_array((entries, (rows, cells)))
        coordinates = self.coordinates(block) * np.sqrt(weights)[:, None]
        return ClusterHats(size, unit_vectors, np.bincount(cells, shares)[:, None], coordinates)


@dataclass(frozen=True, eq=False)
class ClusterHats:
    """H_cc = U diag(shares) U′ + Q Q′ for some clusters.

    U has a unit vector for each cell of a cluster and a group, which has that share of the group.
    """

    size: int  # of each cluster
    unit_vectors: Any  # U, sparse
    shares: Floats
    coordinates: Floats  # Q

    def _stacked(self, values: Floats) -> Floats:
        return values.reshape(len(values) // self.size, self.size, values.shape[1])

    def annihilated(self, values: Floats) -> Floats:
        """Return (I − H_cc) values."""
        q = self._stacked(self.coordinates)
        of_rest = (q @ (q.swapaxes(1, 2) @ self._stacked(values))).reshape(values.shape)
        of_groups = self.unit_vectors @ (self.shares * (self.unit_vectors.T @ values))
        return values - of_groups - of_rest

    def _rooted(self, values: Floats) -> Floats:
        """Return (I − E_cc)^(−1/2) values, with zero for a group that lies within the cluster."""
        outside = 1 - self.shares
        factors = (outside > FITTED_EXACTLY) / np.sqrt(np.maximum(outside, FITTED_EXACTLY))
        return values + self.unit_vectors @ ((factors - 1) * (self.unit_vectors.T @ values))

    def solved(self, values: Floats) -> Floats:
        """Solve (I − H_cc) r = values. r is zero along whatever only that cluster determines.

        With B = (I − E_cc)^(−1/2) and R = B Q, the inverse is B (I − R R′)⁻¹ B. If R has fewer
        columns than rows, (I − R R′)⁻¹ = I + R (I − R′R)⁻¹ R′ is the smaller problem.
        """
        r, right = (self._stacked(self._rooted(own)) for own in (self.coordinates, values))
        transposed = r.swapaxes(1, 2)
        if r.shape[2] >= self.size:
            right = _without_eigenvalue_one(r @ transposed, right)
        elif r.shape[2]:
            right = right + r @ _without_eigenvalue_one(transposed @ r, transposed @ right)
        return self._rooted(right.reshape(values.shape))


def _without_eigenvalue_one(matrices: Floats, right: Floats) -> Floats:
    """Return (I − matrix)⁺ right for a stack of matrices whose eigenvalues lie in [0, 1]."""
    complements = np.eye(matrices.shape[1]) - matrices
    if np.einsum("gij,gij->g", matrices, matrices).max() < 0.99:  # which bounds their squares
        return np.linalg.solve(complements, right)
    values, vectors = np.linalg.eigh(complements)
    inverses = (values > FITTED_EXACTLY) / np.maximum(values, FITTED_EXACTLY)
    return vectors @ (inverses[:, :, None] * (vectors.swapaxes(1, 2) @ right))


def _other_factors(levels: Levels) -> tuple[Floats, Floats]:
    """Orthonormalise the dummies D of all but the largest factor, less their groups' means M.

    With R′(D − M)′(D − M) R = I, return R and M R. A level that is a union of groups drops out.
    """
    from scipy import sparse

    table = levels.table
    assert table is not None
    (cells, factors), count = table.levels.shape, levels.others[-1].stop
    crossing = np.flatnonzero(table.diagonal() > 1e-9 * np.concatenate(levels.weights[1:]))
    check_size(len(crossing), MAX_COLUMNS, "the levels that cross the largest factor's")
    check_size((len(levels.weights[0]) + count) * len(crossing), 8 * MAX_ENTRIES, "the table")
    starts = np.arange(cells + 1) * factors
    dummies = sparse.csr_array((np.ones(starts[-1]), table.levels.ravel(), starts), (cells, count))
    dummies = dummies[:, crossing]
    sums = sparse.csr_array((table.weights, np.arange(cells), table.starts)) @ dummies
    means = sparse.diags_array(1 / np.maximum(table.group_weights, 1e-300)) @ sums
    gram = dummies.T @ sparse.diags_array(table.weights) @ dummies - sums.T @ means
    root = whiten(gram.toarray(), 1e-9)
    by_level = np.zeros((count, root.shape[1]))
    by_level[crossing] = root
    return by_level, means @ root
