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


class EndMass(NamedTuple):
    """A value at the end of a continuous variable's range that many rows have."""

    at: float
    toward: float  # the slope at the mass is the mean one from there to this value

    @property
    def slope(self) -> Stencil:
        length = self.toward - self.at
        return Stencil(np.array([[self.at, self.toward]]), np.array([[-1, 1]]) / length)
