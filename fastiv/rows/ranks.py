"""The ranks of a column in memory."""

import numpy as np

from .._types import Floats


def mid_ranks(values: Floats, weights: Floats) -> tuple[Floats, int]:
    """Return the weighted mid-ranks in [0, 1], and the number of distinct values.

    A mid-rank is the share of the weight below a value, plus half of the share at it.
    """
    tie = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(tie, weights)
    return ((np.cumsum(totals) - totals / 2) / totals.sum())[tie], len(totals)
