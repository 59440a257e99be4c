"""The normal equations of several factors' effects, solved by conjugate gradients.

With the effects of the groups (the largest factor's levels) eliminated, the other factors' effects
a solve S a = b, where S a is `Table.within(a)`. S is singular, and any solution gives the same
residualised rows. For two factors S is the Laplacian of the graph in which groups connect levels,
as movers connect firms.
"""

import threading
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from fastiv_ext import kernels

from ..._errors import FastIVError
from ..._pool import map_over, sum_over
from ..._types import Floats, Indices
from ...rows.blocks import slices
from ...rows.levels import Levels

PANEL = 8  # columns that the kernels take at a time
# Squared errors, as shares of a column's sum of squares: the target, and the looser one that is
# accepted if rounding stalls progress.
TOLERANCE, STALLED = 1e-22, 1e-17
# The diagonal preconditioner is kept while every few steps cut the squared error by this factor.
TRIAL_STEPS, TRIAL_GAIN = 5, 1e-2
MOST_STEPS = 5000


class Solved(NamedTuple):
    effects: Floats  # levels × PANEL
    residuals: Floats  # b − S a


class _Graph(NamedTuple):
    """An approximate factorisation of the normal equations of one pair of factors."""

    laplacian: kernels.Laplacian
    levels: Indices  # in the order of their elimination
    signs: Floats  # which turn a pair's equations into a Laplacian's

    def add_solution(self, residuals: Floats, total: Floats) -> None:
        values = residuals[self.levels] * self.signs
        self.laplacian.solve(values)
        total[self.levels] += values * self.signs


class System:
    """A preconditioned conjugate-gradient solver of S a = b, which threads may share."""

    def __init__(self, levels: Levels) -> None:
        from scipy import sparse

        assert levels.table is not None
        self.levels, self.table = levels, levels.table
        diagonal = self.table.diagonal()
        self.inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)[:, None]
        self.components = np.unique(levels.links, return_inverse=True)[1]
        self.members = sparse.csr_array(
            (np.ones(len(diagonal)), (self.components, np.arange(len(diagonal))))
        )
        # A level that no group connects to another is a component by itself, with a zero diagonal.
        shares = np.maximum(diagonal, 1e-200)
        self.shares = (shares / (self.members @ shares)[self.components])[:, None]
        self.graphs: list[_Graph] = []
        self.lock = threading.Lock()

    def _balanced(self, values: Floats) -> Floats:
        """Make `values` sum to zero in each connected component, as they would but for rounding."""
        return values - self.shares * (self.members @ values)[self.components]

    def _by_diagonal(self, residuals: Floats) -> Floats:
        return self.inverse * residuals

    def _by_graphs(self, residuals: Floats) -> Floats:
        """Precondition by summing the approximate solutions for every pair of factors."""
        with self.lock:
            self.graphs = self.graphs or _factorise(self.levels)
        total = np.zeros_like(residuals)
        for graph in self.graphs:
            graph.add_solution(residuals, total)
        return total

    def solve(self, right_side: Floats, squares: Floats) -> Solved:
        """Solve for a right-hand side (levels × PANEL), with errors judged relative to `squares`,
        the columns' sums of squares."""
        state = Solved(np.zeros_like(right_side), self._balanced(right_side))
        if self._iterate(state, squares, self._by_diagonal, patient=False):
            return state
        if self._iterate(state, squares, self._by_graphs, patient=True):
            return state
        raise FastIVError(
            f"The absorbed effects did not converge in {MOST_STEPS:,} steps: the factors' levels "
            "are very weakly connected to one another. Absorb fewer factors, or coarser ones."
        )

    def _iterate(
        self,
        state: Solved,
        squares: Floats,
        precondition: Callable[[Floats], Floats],
        *,
        patient: bool,
    ) -> bool:
        """Run conjugate gradients in place on each column, and return whether all converged.

        Unless `patient`, give up as soon as progress is slow.
        """
        effects, residuals = state
        direction, active = np.zeros_like(effects), squares > 0
        errors: list[Floats] = []
        for step in range(MOST_STEPS):
            guess = precondition(residuals)
            error = _by_column(residuals, guess)
            previous = errors[-1] if errors else np.full(PANEL, np.inf)
            active &= error > np.where(error < previous, TOLERANCE, STALLED) * squares
            if not active.any():
                return True
            errors.append(error)
            if not patient and step >= TRIAL_STEPS:
                is_slow = error > TRIAL_GAIN * errors[step - TRIAL_STEPS]
                if (active & is_slow).any():
                    return False
            direction *= _ratio(error, previous, active)
            direction += guess
            change = self._balanced(self.table.within(direction))
            curvature = _by_column(direction, change)
            length = _ratio(error, curvature, active & (curvature > 0))
            effects += length * direction
            residuals -= length * change
        return False


def to_group_means(sums: Floats, weights: Floats, means: Floats) -> Floats:
    """Turn the groups' sums into their centred means m, in place, and return Σ weight × m m′."""

    def convert(part: slice) -> Floats:
        rows, weight = sums[part], weights[part, None]
        rows /= np.where(weight > 0, weight, 1)
        rows -= means
        scaled = rows * np.sqrt(weight)
        return scaled.T @ scaled

    return sum_over(convert, slices(len(sums), 4096))


def solve_others(system: System, groups: Floats, others: Floats, squares: Floats) -> Floats:
    """Turn the groups' means and the other levels' sums into the effects, in place.

    Return the sums of products that the other factors explain. For the normal equations S a = b,
    that is b′a + a′(b − S a), whose error is of second order in the error of a.
    """
    table, right_sides, residuals = system.table, np.empty_like(others), np.empty_like(others)

    def solve(panel: slice) -> None:
        count = len(squares[panel])
        right_side = -table.level_totals(groups[:, panel])
        right_side[:, :count] += others[:, panel]
        found = system.solve(right_side, np.pad(squares[panel], (0, PANEL - count)))
        table.subtract_means(found.effects, groups[:, panel])
        right_sides[:, panel] = right_side[:, :count]
        others[:, panel], residuals[:, panel] = (part[:, :count] for part in found)

    list(map_over(solve, [slice(j, j + PANEL) for j in range(0, len(squares), PANEL)]))
    explained = others.T @ (right_sides + residuals)
    return (explained + explained.T) / 2


def _by_column(left: Floats, right: Floats) -> Floats:
    """Return the inner product of each column of `left` with the same one of `right`."""
    return np.einsum("ij,ij->j", left, right)


def _ratio(top: Floats, bottom: Floats, wanted: Any) -> Floats:
    return np.divide(top, bottom, out=np.zeros(PANEL), where=wanted)


def _factorise(levels: Levels) -> list[_Graph]:
    """Factorise a graph for each pair of factors, with levels as nodes and cells as edges."""
    table, others = levels.table, levels.others
    assert table is not None
    sizes = np.diff(table.starts)
    groups, connects = np.repeat(np.arange(len(sizes)), sizes), np.repeat(sizes > 1, sizes)
    graphs = []
    for f, factor_levels in enumerate(others):
        cells = table.levels[connects, f]
        order, nodes = _by_degree(np.arange(factor_levels.start, factor_levels.stop), cells)
        edges = groups[connects].astype(np.intc), nodes[cells] + len(sizes)
        laplacian = kernels.Laplacian(
            *edges, table.weights[connects], len(sizes) + len(order), len(sizes)
        )
        graphs.append(_Graph(laplacian, order, np.ones((1, 1))))
    for f, g in combinations(range(len(others)), 2):
        cells = table.levels[:, [f, g]]
        order, nodes = _by_degree(np.r_[others[f], others[g]], cells.ravel())
        edges = nodes[cells[:, 0]], nodes[cells[:, 1]]
        laplacian = kernels.Laplacian(*edges, table.weights, len(order), 0)
        graphs.append(_Graph(laplacian, order, np.where(order < others[f].stop, 1.0, -1)[:, None]))
    return graphs


def _by_degree(levels: Indices, cells: Any) -> tuple[Indices, Any]:
    """Return the levels sorted by their number of cells, and each level's index in that order."""
    degrees = np.bincount(cells, minlength=levels[-1] + 1)
    order = levels[np.argsort(degrees[levels], kind="stable")]
    places = np.zeros(len(degrees), dtype=np.intc)
    places[order] = np.arange(len(order))
    return order, places
