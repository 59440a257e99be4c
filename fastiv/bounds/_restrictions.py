"""A user's restrictions on g, as limits on linear combinations of its coefficients."""

from functools import partial
from typing import Any

import numpy as np

from .._checks import numbers
from .._errors import FastIVError
from .._types import Floats
from ..bases.design import Design
from ..inference.size_choice import even_grid
from ..results.domain import Domain
from ..solvers.shape_restrictions import Shapes, shape_rows
from ._conditional_means import GRID
from ._identified_set import Limits, envelope_points


def fixed_limits(
    domain: Domain, design: Design, value_range: Any, shapes: Shapes, restrictions: Any
) -> tuple[Limits, ...]:
    """Return the restrictions on g that depend on neither the violation nor the curvature."""
    fixed = []
    if value_range is not None:
        if not isinstance(value_range, tuple | list) or len(value_range) != 2:
            raise FastIVError("value_range must be a pair (low, high).")
        values = design.matrix(even_grid(design, GRID))
        fixed.append(_limits("value_range", design, values, *value_range))
    if shapes:
        fixed.append(_limits("shape", design, shape_rows(design, shapes, 128), 0, None))
    if restrictions is not None:
        if not callable(restrictions):
            raise FastIVError("restrictions must be a function that returns triples.")
        given = restrictions(partial(_rows, domain, design))
        fixed += [_limits("restrictions", design, *triple) for triple in given]
    return tuple(fixed)


def _rows(domain: Domain, design: Design, points: Any, deriv: int = 0, wrt: Any = None) -> Floats:
    return design.matrix(envelope_points(domain, points), *domain.derivative(deriv, wrt))


def _limits(option: str, design: Design, rows: Any, low: Any, high: Any) -> Limits:
    rows = np.atleast_2d(numbers(option, rows))
    try:
        lower = np.broadcast_to(np.asarray(-np.inf if low is None else low, float), len(rows))
        upper = np.broadcast_to(np.asarray(np.inf if high is None else high, float), len(rows))
    except (TypeError, ValueError):
        raise FastIVError(f"The limits in {option} must be numbers or None.") from None
    if rows.shape[1:] != (design.size,) or not (lower <= upper).all():
        raise FastIVError(f"{option} needs linear expressions in g, each with low ≤ high.")
    return rows, lower, upper
