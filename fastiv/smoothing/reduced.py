"""The operator T*T of two smoothers, as a small matrix on some functions of the regressors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import fits_in_memory
from .._types import Floats
from ..bases.design import Design
from ..data.blocks import Block, slices
from ..data.pool import map_over, sum_over
from ..moments.gram import cross
from ..moments.scores import dense_design, dense_scores
from .features import Smoothed
from .grid import GridField, GridSums
from .smoother import Smoother

NORM_ROWS = 2000  # the criteria for α and for stopping are means over this many rows
MOST_ASSEMBLED = 900
BATCH = 32


@dataclass(frozen=True, eq=False)
class Reduced:
    """With the functions V and the columns Z = [controls, outcome], for a vector e at the rows:
    T*T e ≈ V (influence @ mean of instruments × e)."""

    features: Any  # V, and then the constant unless V holds it
    operator: Floats  # the coordinates of T*T [V, Z]
    products: Floats  # the means of Z × V
    on_x: Floats  # V at some rows, scaled so that squares sum to a mean
    on_w: Floats  # T [V, Z] at those rows, likewise
    rows: Block  # with whatever columns the instruments need
    instruments: Design
    influence: Floats
    fitted: Callable[[Floats], Floats]  # V @ coefficients at every row


def _some_rows(weights: Floats) -> tuple[slice, Floats]:
    some = slice(None, None, -(-len(weights) // NORM_ROWS))
    return some, np.sqrt(weights[some] / weights[some].sum())[:, None]


def can_assemble(on_x: Smoother, on_w: Smoother) -> bool:
    return all(isinstance(s.sums, GridSums) and s.sums.design.size <= MOST_ASSEMBLED for s in (on_x, on_w))


def assemble(on_x: Smoother, on_w: Smoother, rows: Block, extra: Design) -> Reduced:
    """From cross moments of the two grids' splines, weighted by each smoother's factors.

    A function's coordinates are the spline moments of what was smoothed to make it.
    """
    x, w, weights = on_x.sums, on_w.sums, on_x.weights
    assert isinstance(x, GridSums) and isinstance(w, GridSums)
    x_filters, w_filters = (
        np.array([s.filter(np.eye(s.design.size), power) for power in smoother.fit.powers])
        for s, smoother in ((x, on_x), (w, on_w))
    )

    def sums(part: slice) -> tuple[Floats, ...]:
        block, own = rows.take(part), weights[part]
        return (
            np.array([cross(block, w.design + extra, x.design, own * f[part]) for f in on_x.factors]),
            np.array([cross(block, w.design, x.design, own * f[part]) for f in on_w.factors]),
            cross(block, w.design, extra, own),
        )

    forward, backward, given = sum_over(sums, slices(len(rows)))
    forward, products = np.split((forward @ x_filters).sum(axis=0), [w.design.size])
    backward, forward = (backward.swapaxes(1, 2) @ w_filters).sum(axis=0), np.hstack([forward, given])
    field = GridField(x.design, np.ascontiguousarray(x_filters.swapaxes(0, 1)))

    def at(smoother: Smoother, field: GridField, part: slice) -> Floats:
        return np.einsum("pn,pnm->nm", smoother.factors[:, part], field.at(rows.take(part).columns))

    def fitted(coefficients: Floats) -> Floats:
        single = field.combined(coefficients[:, None])
        return np.concatenate(list(map_over(lambda part: at(on_x, single, part), slices(len(rows)))))[:, 0]

    some, scale = _some_rows(weights)
    smoothed = GridField(w.design, np.ascontiguousarray((w_filters @ forward).swapaxes(0, 1)))
    return Reduced(
        Smoothed.of(on_x, field),
        backward @ forward,
        products / len(rows),
        scale * at(on_x, field, some),
        scale * at(on_w, smoothed, some),
        rows,
        w.design,
        backward * len(rows),
        fitted,
    )


def restrict(on_x: Smoother, on_w: Smoother, rows: Block, extra: Floats, values: Floats, features: Any) -> Reduced:
    """Galerkin's method, on functions with these `values` at the rows."""
    weights, both = on_x.weights / len(rows), np.hstack([values, extra])
    instruments, (some, scale) = on_w.adjoint(on_x.adjoint(values)), _some_rows(weights)
    return Reduced(
        features,
        instruments.T * weights @ both,
        extra.T * weights @ values,
        scale * values[some],
        scale * on_w(both)[some],
        dense_scores(rows, instruments),
        dense_design(values.shape[1]),
        np.eye(values.shape[1]),
        values.__matmul__,
    )


@dataclass(frozen=True, eq=False)
class Range:
    """Orthonormal functions in a smoother's range, with what was smoothed to make each."""

    smoother: Smoother
    values: Floats
    sources: Floats
    complete: bool = False

    def extended(self, sources: Floats, tolerance: float) -> "Range":
        """With the smoothed `sources` added, apart from what they repeat."""
        root = np.sqrt(self.smoother.weights / len(sources))[:, None]
        values = self.smoother(sources)
        size = np.linalg.norm(root * values, axis=0).max()
        for _ in range(2):  # once leaves rounding that is large beside a small remainder
            overlap = self.values.T @ (root**2 * values)
            values, sources = values - self.values @ overlap, sources - self.sources @ overlap
        _, lengths, vt = np.linalg.svd(np.linalg.qr(root * values, "r"), full_matrices=False)
        kept = lengths > tolerance * size
        step = vt[kept].T / lengths[kept]
        grown = np.hstack([self.values, values @ step]), np.hstack([self.sources, sources @ step])
        return Range(self.smoother, *grown, complete=kept.sum() < 0.8 * len(kept))

    @classmethod
    def of(cls, smoother: Smoother, before: Callable[[Floats], Floats], exact: bool) -> "Range":
        """The range of the smoother after `before`, from random probes with a fixed seed."""
        rows = len(smoother.weights)
        fits_in_memory(rows * 3 * BATCH, "With these variables, the low-rank factors", "Use sieve_iv, or fewer rows.", 1 << 27)
        most = min(1024 if exact else 192, max((1 << 25) // rows, BATCH))
        rng, found = np.random.default_rng(0), cls(smoother, np.empty((rows, 0)), np.empty((rows, 0)))
        while not found.complete and found.values.shape[1] < most:
            found = found.extended(before(rng.standard_normal((rows, BATCH))), 1e-10 if exact else 1e-6)
        return found

    def with_krylov(self, before: Callable[[Floats], Floats], start: Floats) -> "Range":
        """Where the probes fell short, add the directions in which this outcome's fit lies."""
        own = replace(self, values=self.values[:, :0], sources=self.sources[:, :0])
        vector = start[:, None]
        while not own.complete and own.values.shape[1] < 2 * BATCH:
            own = own.extended(before(vector), 1e-10)
            vector = own.values[:, -1:]
        return self.extended(own.sources, 1e-10) if own.values.size else self
