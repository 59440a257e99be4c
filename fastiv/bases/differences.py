"""Differences, which take the place of derivatives where a variable cannot move by a little.

Each function returns a *stencil*: for each row, some points and the weights of a function's values
there.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats


class Stencil(NamedTuple):
    points: Floats  # rows × any number
    weights: Floats


def on_support(support: Floats, values: Floats, deriv: int) -> Stencil:
    """Return the stencil for a discrete variable, whose sorted values are `support`.

    The function is linear between those, and beyond the ends. A derivative of order k is k! times
    the divided difference over a value and the next k, or over the last k + 1 values.
    """
    order = max(deriv, 1)
    if order >= len(support):
        return Stencil(np.full((len(values), 1), support[0]), np.zeros((len(values), 1)))
    first = np.searchsorted(support, values, side="right") - 1
    first = np.clip(first, 0, len(support) - 1 - order)
    points = support[first[:, None] + np.arange(order + 1)]
    if not deriv:
        share = (values - points[:, 0]) / (points[:, 1] - points[:, 0])
        return Stencil(points, np.column_stack([1 - share, share]))
    gaps = points[:, :, None] - points[:, None] + np.eye(order + 1)
    return Stencil(points, math.factorial(order) / gaps.prod(axis=2))


class MassPoint(NamedTuple):
    """A value of a continuous variable that many rows have. Its slope is that from start to end."""

    at: float
    tolerance: float  # within which `at` is known
    start: float
    end: float

    @property
    def rounded(self) -> float:
        return round(self.at, -math.ceil(math.log10(2 * self.tolerance))) + 0.0

    @property
    def slope(self) -> Stencil:
        weights = np.array([[-1, 1]]) / (self.end - self.start)
        return Stencil(np.array([[self.start, self.end]]), weights)

    def holds(self, values: Floats) -> np.ndarray:
        return np.abs(values - self.at) <= self.tolerance
