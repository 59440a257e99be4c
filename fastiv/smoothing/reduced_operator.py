"""The operator T*T of two smoothers, as a small matrix on some functions of the regressors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._pool import map_over, sum_over
from .._types import Floats, Indices
from ..bases.design import Design
from ..moments.gram import cross
from ..moments.scores import dense_design, dense_scores
from ..rows.blocks import Block, scattered, slices
from .convolution import Convolution
from .grid_sums import GridField, GridSums
from .smoothed_functions import Smoothed
from .smoother import Smoother

NORM_ROWS = 2000  # the criteria for α and for stopping are means over this many rows
MOST_ASSEMBLED = 900  # splines in a grid whose cross moments `assemble` forms


class Smoothers(NamedTuple):
    on_x: Smoother  # T*
    on_w: Smoother  # T
    rows: Block
    # For operators from the estimated densities: the convolutions in x and in w.
    in_x: Convolution | None = None
    in_w: Convolution | None = None

    def with_densities(self) -> "Smoothers":
        return self._replace(in_x=Convolution.of(self.on_x), in_w=Convolution.of(self.on_w))

    @property
    def bandwidths(self) -> dict[str, float]:
        return {**self.on_x.sums.product.bandwidths, **self.on_w.sums.product.bandwidths}


@dataclass(frozen=True, eq=False)
class Reduced:
    """The operator T*T and its companions, in the coordinates of a finite basis V.

    Let Z = [1, controls, outcome], and let Q partial out the controls. For a vector e at the rows:

        T* Q T e ≈ V (influence @ the mean of instruments × e),
        T* e ≈ V (the mean of regressors × e) × unit.
    """

    features: Any  # V, and then the constant unless V holds it
    operator: Floats  # the coordinates of T* Q T [V, Z]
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


def criterion_rows(weights: Floats) -> tuple[Indices, Floats]:
    """Return a subsample for the tuning criteria, and scales so that squares sum to a mean."""
    some = scattered(len(weights), NORM_ROWS)
    return some, np.sqrt(weights[some] / weights[some].sum())[:, None]


def has_small_grid(smoother: Smoother) -> bool:
    return isinstance(smoother.sums, GridSums) and smoother.sums.design.size <= MOST_ASSEMBLED


def assemble(smoothers: Smoothers, given: Design, removal: Floats) -> Reduced:
    """Build the reduced operator from the cross moments of the two grids' splines.

    `given` is Z, and `removal` defines Q a = a − Z @ removal @ (the mean of Z × a).

    With splines S at the rows, a smoother is Σₚ diag(factorₚ) S Cₚ S′ over its local fit's powers
    p. So a function's coordinates are the sums S′ a of what was smoothed to make it:
    V = Σₚ diag(factorₚ) Sx Cₚ. Every sum over rows is weighted.
    """
    on_x, on_w, rows, *_ = smoothers
    x, w = _grid(on_x).design, _grid(on_w).design
    x_filters, w_filters = _filters(on_x), _filters(on_w)

    def sums(part: slice) -> tuple[Floats, ...]:
        block, weights = rows.take(part), on_x.weights[part]
        by_x = [cross(block, w + given, x, weights * factor[part]) for factor in on_x.factors]
        by_w = [cross(block, w, x + given, weights * factor[part]) for factor in on_w.factors]
        return np.array(by_x), np.array(by_w), cross(block, w + x, given, weights)

    by_x, by_w, plain = sum_over(sums, slices(len(rows)))
    w_given, x_given = np.split(plain, [w.size])  # Sw′ Z and Sx′ Z
    w_functions, given_functions = np.split((by_x @ x_filters).sum(axis=0), [w.size])  # Sw′ V, Z′ V
    forward = np.hstack([w_functions, w_given])  # Sw′ [V, Z]
    # T a is a linear map of Sw′ a, and so are Sx′ T a and Z′ T a.
    to_x, to_given = np.split((by_w.swapaxes(1, 2) @ w_filters).sum(axis=0), [x.size])
    backward = to_x - x_given @ (removal @ to_given) / len(rows)  # from Sw′ a to Sx′ Q T a

    functions = GridField(x, np.ascontiguousarray(x_filters.swapaxes(0, 1)))
    smoothed = GridField(w, np.ascontiguousarray((w_filters @ forward).swapaxes(0, 1)))
    some, scale = criterion_rows(on_x.weights)
    return Reduced(
        features=Smoothed.of(on_x, functions),
        operator=backward @ forward,
        regression=x_given,
        products=given_functions / len(rows),
        on_x=scale * on_x.local_fits(functions, some),
        on_w=scale * on_w.local_fits(smoothed, some),
        rows=rows,
        instruments=w,
        influence=backward * len(rows),
        regressors=x,
        unit=len(rows),
        fitted=partial(_fitted, on_x, functions),
    )


def _grid(smoother: Smoother) -> GridSums:
    assert isinstance(smoother.sums, GridSums)
    return smoother.sums


def _filters(smoother: Smoother) -> Floats:
    """Return the grid's matrices Cₚ, stacked, one for each power of the local fit."""
    grid = _grid(smoother)
    return np.array([grid.filter(np.eye(grid.design.size), p) for p in smoother.fit.powers])


def _fitted(smoother: Smoother, functions: GridField, coefficients: Floats) -> Floats:
    at = partial(smoother.local_fits, functions.combined(coefficients[:, None]))
    return np.concatenate(list(map_over(at, slices(len(smoother.weights)))))[:, 0]


def restrict(
    smoothers: Smoothers,
    given: Floats,
    removal: Floats,
    *,
    values: Floats,
    features: Any,
    convolved: Floats | None = None,
) -> Reduced:
    """Build the reduced operator by Galerkin's method, on functions V with these `values`.

    A coordinate of T* a is its inner product with one of the functions. `values` is V at the rows,
    and `given` is Z at the rows. With operators from the densities, T reads V's `convolved` values.
    """
    on_x, on_w, rows, _, in_w = smoothers
    shares, size = on_x.weights / len(rows), values.shape[1]
    fitted = values if convolved is None else convolved
    regressors = on_x.adjoint(values)  # ⟨V, T* a⟩ = ⟨regressors, a⟩
    residualised = regressors - given @ (removal @ (given.T * shares @ regressors))
    # ⟨V, T* Q T a⟩ = ⟨instruments, a⟩
    instruments = in_w.of_smoothed(residualised) if in_w else on_w.adjoint(residualised)
    both, columns = np.hstack([fitted, given]), dense_design(2 * size).terms
    some, scale = criterion_rows(on_x.weights)
    return Reduced(
        features=features,
        operator=instruments.T * shares @ both,
        regression=regressors.T * shares @ given,
        products=given.T * shares @ fitted,
        on_x=scale * values[some],
        on_w=scale * on_w(both)[some],
        rows=dense_scores(rows, np.hstack([instruments, regressors])),
        instruments=Design.of(*columns[:size]),
        influence=np.eye(size),
        regressors=Design.of(*columns[size:]),
        unit=1.0,
        fitted=fitted.__matmul__,
    )
