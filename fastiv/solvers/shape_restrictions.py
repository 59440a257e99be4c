"""Monotonicity and convexity as linear inequalities, and least squares under them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .._calls import smaller_model
from .._checks import choice, fits_in_memory
from .._errors import FastIVError, unknown_name
from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Column, Design
from ..bases.families import BSpline, Indicator
from ..rows.blocks import Layout

Shape = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None
Shapes = Mapping[str, tuple[str, ...]]  # by regressor
# The derivative that each shape restricts, and its sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
COARSE_PIECES = 128  # of a variable's range, for restrictions that are imposed many times


def tightened_band(
    lower: Floats, upper: Floats, shapes: tuple[str, ...], *, deriv: int, along: Floats | None
) -> tuple[Floats, Floats]:
    """Tighten a confidence band for a derivative by removing what the shapes rule out.

    If the band is uniform over the points `along` one regressor, monotonicity of that derivative
    makes a limit at one point bind at those beyond it too.
    """
    lower, upper = lower.copy(), upper.copy()
    for order, sign in (SHAPES[shape] for shape in shapes):
        if order == deriv and sign > 0:
            lower = np.maximum(lower, 0)
        elif order == deriv:
            upper = np.minimum(upper, 0)
        elif order == deriv + 1 and along is not None:
            rising = np.argsort(sign * along)
            lower[rising] = np.maximum.accumulate(lower[rising])
            upper[rising[::-1]] = np.minimum.accumulate(upper[rising[::-1]])
    return lower, upper


def read_shape(shape: Shape, layout: Layout) -> Shapes:
    """Read the option. Unless it names regressors, it holds in each one that can bend."""
    if not isinstance(shape, Mapping):
        curved = [name for name in layout.regressors if name not in layout.form.linear]
        shape = dict.fromkeys(curved, () if shape is None else shape)
    for name in shape:
        if name not in layout.regressors:
            raise unknown_name(name, layout.regressors, "regressor for shape named")
    return {name: own for name, given in shape.items() if (own := _read_one(given))}


def describe_shapes(shapes: Shapes, layout: Layout) -> str:
    if len(shapes) == len(layout.regressors) and len(set(shapes.values())) == 1:
        return " and ".join(shapes[layout.regressors[0]])
    return ", ".join(f"{' and '.join(own)} in {name}" for name, own in shapes.items())


def _read_one(shape: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(shape) if isinstance(shape, list | tuple) else (shape,)
    orders = [SHAPES[choice("shape", name, *SHAPES)][0] for name in names]
    if len(set(orders)) < len(orders):
        raise FastIVError(f"shape takes at most one direction and one curvature, not {shape!r}.")
    return names


def derivative_rows(axis: Axis, order: int, pieces: int) -> Floats:
    """Return rows R such that the derivative lies within the range of R @ coefficients.

    The axis is cut into about `pieces` intervals. The rows are the Bernstein coefficients of a
    quadratic through each interval's ends and middle, so the bound is exact for cubic splines.
    """
    if (points := axis.values if axis.support is None else axis.support) is not None:
        rows = axis.matrix(points)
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
    rows = replace(axis, mass_points=()).matrix(points, order)
    rows[1::2] = 2 * rows[1::2] - (rows[:-1:2] + rows[2::2]) / 2
    return rows


def restriction_rows(design: Design, name: str, order: int, finest: int) -> Floats:
    """Return rows that bound a derivative in one regressor, at all values of the others."""
    if len({axis.name for axis in design.axes}) < len(design.axes):
        return _overlapping_rows(design, name, order)

    def everywhere(axis: Axis) -> Floats:
        positive = isinstance(axis.family, BSpline | Indicator)
        return np.eye(axis.size) if positive else derivative_rows(axis, 0, 12)

    pieces = int(np.clip((1 << 21) // design.size**2, 128, finest)) if design.additive else 16
    fits_in_memory(pieces * design.size**2, "The shape restriction", f"{smaller_model()}.")
    return design.across(name, derivative_rows(design.axis(name), order, pieces), everywhere)


def _overlapping_rows(design: Design, name: str, order: int) -> Floats:
    """Return rows that bound a derivative in `name`, for main effects and pairwise interactions.

    The knots are nested. The other variables' functions are positive and sum to one, so there are
    rows for each way of picking one function from every pair.
    """
    own = design.axis(name)
    derivative = derivative_rows(own, order, 16)
    rows, first = np.zeros((len(derivative), 1, design.full_size)), 0
    for term in design.terms:
        assert not isinstance(term, Column)
        size = math.prod(axis.size for axis in term)
        first += size
        if all(axis.name != name for axis in term):
            continue
        factors = [
            (derivative @ own.represent(axis.inner_matrix(own.nodes)))[:, None]
            if axis.name == name
            else np.eye(axis.size)[None]
            for axis in term
        ]
        part = reduce(np.kron, factors)  # derivative's row × other function × the term's columns
        advice = "Use combine='additive'."
        fits_in_memory(rows.size * part.shape[1], "The shape restriction", advice)
        picks = rows.shape[1]
        rows = np.repeat(rows, part.shape[1], axis=1)
        rows[:, :, first - size : first] = np.tile(part, (1, picks, 1))
    return rows.reshape(-1, design.full_size)[:, design.keep]


def shape_rows(design: Design, shapes: Shapes, finest: int = 1 << 14) -> Floats:
    """Return a matrix R such that g has these shapes when R @ coefficients ≥ 0."""
    wanted = ((name, *SHAPES[shape]) for name, own in shapes.items() for shape in own)
    parts = [sign * restriction_rows(design, name, order, finest) for name, order, sign in wanted]
    return np.vstack([np.zeros((0, design.size)), *parts])


def projection(root: Floats, rows: Floats) -> Callable[[Floats], Floats]:
    """Return the map to the nearest b in the norm ‖root⁻¹ b‖ that meets the restrictions.

    The restrictions are rows @ b ≥ 0, on the leading entries of b, which belong to g. In
    coordinates where the norm is Euclidean this is a projection on a cone, whose dual is
    non-negative least squares.
    """
    from scipy.optimize import nnls

    cone = _unit_rows(rows) @ root[: rows.shape[1]]
    norms = np.linalg.norm(cone, axis=1)
    cone = _unit_rows(cone)[norms > 1e-12 * norms.max(initial=0)]

    def project(coefficients: Floats) -> Floats:
        free = np.linalg.solve(root, coefficients)
        if not (length := np.linalg.norm(free)) or not len(cone):
            return coefficients
        multipliers = nnls(cone.T, -free / length, maxiter=30 * len(cone))[0]
        return root @ (free + length * multipliers @ cone)

    return project


def constrained(coefficients: Floats, root: Floats, rows: Floats) -> Floats:
    """Return the coefficients' `projection` on the restrictions."""
    return projection(root, rows)(coefficients)


def _unit_rows(rows: Floats) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def _metric(covariance: Floats, unit: float) -> Floats:
    """Return a non-singular root of the covariance. `unit` is the outcome's scale."""
    values, vectors = np.linalg.eigh(covariance)
    # Overlapping terms leave the covariance singular; the floor makes its metric a norm.
    floor = max(1e-10 * values[-1], (1e-8 * unit) ** 2)
    return vectors * np.sqrt(np.maximum(values, floor))


def nearest(
    coefficients: Floats, covariance: Floats, rows: Floats, unit: float
) -> tuple[Floats, float]:
    """Return the `constrained` coefficients in the covariance's metric, and their distance in it.

    `unit` is the outcome's standard deviation.
    """
    root = _metric(covariance, unit)
    shaped = constrained(coefficients, root, rows)
    return shaped, float(np.linalg.norm(np.linalg.solve(root, shaped - coefficients)))


def shaped_draws(design: Design, shapes: Shapes, draws: Floats, covariance: Floats) -> Floats:
    """Move each draw of a curve's coefficients (in rows) to the `nearest` one with these shapes."""
    constant = design.constant
    level = draws[0] @ constant / (constant @ constant) * constant  # it would swamp the shape
    centred = draws - level
    root = _metric(covariance, float(np.abs(centred).max()) or 1)
    project = projection(root, shape_rows(design, shapes, COARSE_PIECES))
    return level + np.array(list(map(project, centred)))


def is_nonnegative(direction: Floats, rows: Floats) -> bool:
    """Return whether direction @ b ≥ 0 for every b with rows @ b ≥ 0.

    By Farkas' lemma it is so if the direction is a sum of the rows with non-negative weights.
    """
    from scipy.optimize import nnls

    if not len(rows) or not (length := np.linalg.norm(direction)):
        return False
    return bool(nnls(_unit_rows(rows).T, direction / length, maxiter=30 * len(rows))[1] < 1e-6)
