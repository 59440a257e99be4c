"""Monotonicity and convexity as linear inequalities, and least squares under them."""

from collections.abc import Sequence

import numpy as np

from .._checks import choice, fits_in_memory
from .._errors import FastIVError
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.families import BSpline, Indicator
from .two_stage import Solution

Shape = str | Sequence[str] | None
# The derivative that each shape restricts, and its sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def read_shape(shape: Shape) -> tuple[str, ...]:
    names = () if shape is None else tuple(shape) if isinstance(shape, list | tuple) else (shape,)
    orders = [SHAPES[choice("shape", name, *SHAPES)][0] for name in names]
    if len(set(orders)) < len(orders):
        raise FastIVError(f"shape takes at most one direction and one curvature, not {shape!r}.")
    return names


def derivative_rows(axis: Axis, order: int, pieces: int) -> Floats:
    """Rows whose range bounds the derivative's, from about `pieces` stretches of the axis.

    They are the Bernstein coefficients of a quadratic through each stretch's ends and middle, so
    the bound is exact for cubic splines.
    """
    if axis.values is not None:
        rows, points = np.eye(axis.size), axis.values
        for k in range(1, order + 1):
            rows = k * np.diff(rows, axis=0) / (points[k:] - points[:-k])[:, None]
        return rows
    if axis.table.shape[1] <= order:
        if isinstance(axis.family, BSpline) and axis.segments > 1:
            raise FastIVError(f"This restriction needs a spline of degree {order} or more.")
        return np.zeros((0, axis.size))
    edges = axis.edges
    if axis.transform is not None:
        grid = np.linspace(axis.low, axis.high, 4097)
        edges = np.interp(edges, axis.transform(grid, 0), grid)
    elif axis.table.shape[1] - order <= 2:
        pieces = 1
    steps = np.linspace(0, 1, 2 * -(-pieces // axis.segments) + 1)[:-1]
    points = np.append(edges[:-1, None] + np.diff(edges)[:, None] * steps, edges[-1])
    rows = axis.matrix(points, order)
    rows[1::2] = 2 * rows[1::2] - (rows[:-1:2] + rows[2::2]) / 2
    return rows


def restriction_rows(design: Design, order: int, finest: int) -> Floats:
    """Rows that bound the derivative of this order in each regressor, wherever the others are."""

    def everywhere(axis: Axis) -> Floats:
        positive = isinstance(axis.family, BSpline | Indicator)
        return np.eye(axis.size) if positive else derivative_rows(axis, 0, 12)

    pieces = int(np.clip((1 << 21) // design.size**2, 128, finest)) if design.additive else 16
    fits_in_memory(pieces * design.size**2, "The shape restriction", "Use a smaller basis.")
    parts = [
        design.across(a.name, derivative_rows(a, order, pieces), everywhere) for a in design.axes
    ]
    return np.vstack(parts)


def shape_rows(design: Design, shapes: tuple[str, ...], finest: int = 1 << 14) -> Floats:
    """R such that g has these shapes when R @ coefficients ≥ 0."""
    parts = [SHAPES[name][1] * restriction_rows(design, SHAPES[name][0], finest) for name in shapes]
    return np.vstack([np.zeros((0, design.size)), *parts])


def constrained(solution: Solution, rows: Floats) -> Floats:
    """The coefficients that minimise the same criterion subject to rows @ (those of g) ≥ 0.

    In coordinates where the criterion is a distance this is a projection on a cone, whose dual
    is non-negative least squares.
    """
    from scipy.optimize import nnls

    free = np.linalg.solve(solution.root, solution.coefficients)
    cone = rows @ solution.root[: rows.shape[1]]
    norms, length = np.linalg.norm(cone, axis=1), np.linalg.norm(free)
    if not length or not norms.any():
        return solution.coefficients
    cone = (cone / np.maximum(norms, 1e-300)[:, None])[norms > 1e-12 * norms.max()]
    multipliers = nnls(cone.T, -free / length, maxiter=30 * len(cone))[0]
    return solution.root @ (free + length * multipliers @ cone)
