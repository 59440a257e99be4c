"""Whether a curve goes far outside the outcome's range where there are data."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..bases.evaluation import Columns
from ..rows.blocks import Block, scattered
from ..rows.sample import Sample

# Distances beyond either end of the outcome's range, in units of that range, and the share of the
# rows at which each counts.
FAR, LEAST_SHARES = np.array([0.5, 2.0]), np.array([0.025, 0.005])
ROWS_PER_BLOCK = 2000


class Curve(NamedTuple):
    values: Callable[[Columns], Floats]
    grid: Columns  # across the regressors' ranges


def share_out_of_range(sample: Sample, curve: Curve) -> float:
    """Return the share of the rows at which the curve is far outside the outcome's range.

    It is zero if they are very few. The rows are read only if the curve is far outside somewhere
    on its grid.
    """
    low, high = sample.range(sample.layout.outcome)
    reach = (FAR + 0.5) * (high - low) + 1e-9 * max(-low, high)
    count = partial(_count_outside, curve, (low + high) / 2, reach)
    if low == high or not count(Block(curve.grid)).any():
        return 0.0
    outside = sample.reduce(count)
    is_far = (outside >= np.maximum(LEAST_SHARES * sample.nobs, 2.5)).any()
    return float(outside[0] / sample.nobs) if is_far else 0.0


def _count_outside(curve: Curve, middle: float, reach: Floats, block: Block) -> Floats:
    """Estimate from a subsample how many rows' curve is beyond each `reach` from `middle`."""
    some = block.take(scattered(len(block), ROWS_PER_BLOCK))
    is_inside = np.abs(curve.values(some.columns) - middle) <= reach[:, None]
    return len(block) * np.mean(~is_inside, axis=1)
