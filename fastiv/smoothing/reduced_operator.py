"""The operator T*T of two smoothers, as a small matrix on some functions of the regressors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import fits_in_memory
from .._types import Floats
from ..bases.design import Design
from ..moments.gram import cross
from ..moments.scores import dense_design, dense_scores
from ..rows.blocks import Block, slices
from ..rows.pool import map_over, sum_over
from .grid_sums import GridField, GridSums
from .smoothed_functions import Smoothed
from .smoother import Smoother

NORM_ROWS = 2000  # the criteria for α and for stopping are means over this many rows
MOST_ASSEMBLED = 900
BATCH = 32


@dataclass(frozen=True, eq=False)
class Reduced:
    """With the functions V and the columns Z = [controls, outcome], for a vector e at the rows:
    T*T e ≈ V (influence @ mean of instruments × e),
    T* e ≈ V (mean of regressors × e) × unit."""

    features: Any  # V, and then the constant unless V holds it
    operator: Floats  # the coordinates of T*T [V, Z]
    regression: Floats  # the coordinates of T* Z
    products: Floats  # the means of Z × V
    on_x: Floats  # V at some rows, scaled so that squares sum to a mean
    on_w: Floats  # T [V, Z] at those rows, likewise
    rows: Block  # with whatever columns the instruments need
    instruments: Design
    influence: Floats
    regressors: Design
    unit: float
    fitted: Callable[[Floats], Floats]  # V @ coefficients at every row


def criterion_rows(weights: Floats) -> tuple[slice, Floats]:
    some = slice(None, None, -(-len(weights) // NORM_ROWS))
    return some, np.sqrt(weights[some] / weights[some].sum())[:, None]


def can_assemble(on_x: Smoother, on_w: Smoother) -> bool:
    return all(
        isinstance(s.sums, GridSums) and s.sums.design.size <= MOST_ASSEMBLED for s in (on_x, on_w)
    )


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
            np.array(
                [cross(block, w.design + extra, x.design, own * f[part]) for f in on_x.factors]
            ),
            np.array([cross(block, w.design, x.design, own * f[part]) for f in on_w.factors]),
            cross(block, w.design + x.design, extra, own),
        )

    forward, backward, given = sum_over(sums, slices(len(rows)))
    given, regression = np.split(given, [w.design.size])
    forward, products = np.split((forward @ x_filters).sum(axis=0), [w.design.size])
    backward, forward = (
        (backward.swapaxes(1, 2) @ w_filters).sum(axis=0),
        np.hstack([forward, given]),
    )
    field = GridField(x.design, np.ascontiguousarray(x_filters.swapaxes(0, 1)))

    def at(smoother: Smoother, field: GridField, part: slice) -> Floats:
        return np.einsum("pn,pnm->nm", smoother.factors[:, part], field.at(rows.take(part).columns))

    def fitted(coefficients: Floats) -> Floats:
        single = field.combined(coefficients[:, None])
        return np.concatenate(
            list(map_over(lambda part: at(on_x, single, part), slices(len(rows))))
        )[:, 0]

    some, scale = criterion_rows(weights)
    smoothed = GridField(w.design, np.ascontiguousarray((w_filters @ forward).swapaxes(0, 1)))
    return Reduced(
        Smoothed.of(on_x, field),
        backward @ forward,
        regression,
        products / len(rows),
        scale * at(on_x, field, some),
        scale * at(on_w, smoothed, some),
        rows,
        w.design,
        backward * len(rows),
        x.design,
        len(rows),
        fitted,
    )


def restrict(
    on_x: Smoother, on_w: Smoother, rows: Block, extra: Floats, values: Floats, features: Any
) -> Reduced:
    """Galerkin's method, on functions with these `values` at the rows."""
    weights, both = on_x.weights / len(rows), np.hstack([values, extra])
    regressors, (some, scale) = on_x.adjoint(values), criterion_rows(weights)
    instruments, size = on_w.adjoint(regressors), values.shape[1]
    columns = dense_design(2 * size).terms
    return Reduced(
        features,
        instruments.T * weights @ both,
        regressors.T * weights @ extra,
        extra.T * weights @ values,
        scale * values[some],
        scale * on_w(both)[some],
        dense_scores(rows, np.hstack([instruments, regressors])),
        Design.of(*columns[:size]),
        np.eye(size),
        Design.of(*columns[size:]),
        1.0,
        values.__matmul__,
    )


def smoother_range(
    smoother: Smoother, exact: bool, fallback: Callable[[], tuple[Floats, Floats]] | None = None
) -> tuple[Floats, Floats]:
    """Orthonormal functions that span the range of the smoother, and what is
    smoothed to make each.

    Random probes with a fixed seed find the range. If it is too large for them, `fallback` adds the
    directions that matter most, as what was smoothed and the result.
    """
    rows, tolerance = len(smoother.weights), 1e-11 if exact else 1e-10
    advice = "Use sieve_iv, or fewer rows."
    fits_in_memory(rows * 3 * BATCH, "With these variables, the low-rank factors", advice, 1 << 27)
    most = min(512 if exact else 192, max((1 << 25) // rows, BATCH))
    rng, root = np.random.default_rng(0), np.sqrt(smoother.weights / rows)[:, None]

    def directions(values: Floats) -> Floats:
        _, lengths, vt = np.linalg.svd(np.linalg.qr(root * values, "r"), full_matrices=False)
        kept = lengths > tolerance * lengths[0]
        return vt[kept].T / np.copysign(lengths, vt[:, 0])[kept]  # signs that rounding cannot flip

    sources = values = np.empty((rows, 0))
    complete = False
    while not complete and values.shape[1] < most:
        probes = rng.standard_normal((rows, max(BATCH, values.shape[1] // 2)))
        sources, values = np.hstack([sources, probes]), np.hstack([values, smoother(probes)])
        step = directions(values)
        complete = step.shape[1] < values.shape[1] - 8
    if not complete and fallback is not None:
        found = fallback()
        sources, values = np.hstack([sources, found[0]]), np.hstack([values, found[1]])
        step = directions(values)
    # The weakest directions are mostly rounding; a second round makes them orthogonal to the rest.
    values, sources = values @ step, sources @ step
    step = np.linalg.inv(np.linalg.cholesky((root * values).T @ (root * values))).T
    return values @ step, sources @ step


def krylov(
    smoother: Smoother, before: Callable[[Floats], Floats], outcome: Floats, from_regression: bool
) -> tuple[Floats, Floats]:
    """The space in which every regularised fit to this outcome lies, by Arnoldi's process."""
    sources, values, basis = np.zeros((3, 2 * BATCH, len(outcome)))
    shares = smoother.weights / len(outcome)
    sources[0] = outcome / (np.sqrt(shares @ outcome**2) or 1)
    values[0] = smoother(sources[0])
    vector = sources[0] - from_regression * values[0]
    for k in range(1, len(basis)):
        sources[k] = before(vector)
        vector = values[k] = smoother(sources[k])
        for _ in range(2):  # once leaves rounding that is large beside a small remainder
            vector = vector - basis[:k] @ (shares * vector) @ basis[:k]
        if (length := np.sqrt(shares @ vector**2)) < 1e-12:
            break
        vector = basis[k] = vector / length
    return sources.T, values.T
