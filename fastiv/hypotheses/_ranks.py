"""Variables as ranks in [0, 1], and Gaussian bumps at the nodes of that cube."""

import numpy as np

from .._types import Floats
from ..rows.blocks import Block


def mid_ranks(values: Floats, weights: Floats) -> tuple[Floats, int]:
    """The share of the weight below each value plus half of that at it; and how many there are."""
    tie = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(tie, weights)
    return ((np.cumsum(totals) - totals / 2) / totals.sum())[tie], len(totals)


def nodes(count: int, dimensions: int) -> Floats:
    """(variable, node): midpoints of [0, 1] for the first, and irrational steps for the rest."""
    steps = np.append(1 / count, 2.0 ** (np.arange(1, dimensions) / dimensions))
    return np.outer(steps, np.arange(count) + 0.5) % 1


def bumps_at_nodes(ranks: Block, widths: dict[str, float], count: int) -> Floats:
    squares = np.zeros((len(ranks), count))
    for (name, width), spots in zip(widths.items(), nodes(count, len(widths)), strict=True):
        gaps = np.subtract.outer(ranks[name] / width, spots / width)
        squares -= np.square(gaps, out=gaps)
    return np.exp(np.maximum(squares, -80, out=squares) / 2, out=squares)
