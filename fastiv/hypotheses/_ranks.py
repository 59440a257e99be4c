"""Variables mapped to [0, 1], and Gaussian kernels at integration nodes in that cube."""

from typing import Literal

import numpy as np

from .._types import Floats
from ..rows.blocks import Block
from ..rows.ranks import mid_ranks

Scale = Literal["ranks", "range", "normal"]


def on_unit_scale(values: Floats, weights: Floats, scale: Scale) -> Floats:
    """Map a variable to [0, 1]: by its ranks, linearly, or by a normal law with its moments."""
    if scale == "ranks" or not np.ptp(values):
        return mid_ranks(values, weights)[0]
    if scale == "range":
        return (values - values.min()) / np.ptp(values)
    from scipy.special import ndtr

    centred = values - np.average(values, weights=weights)
    return ndtr(centred / np.sqrt(np.average(centred**2, weights=weights)))


def nodes(count: int, dimensions: int) -> Floats:
    """Return quasi-Monte Carlo nodes in the unit cube, with shape (variable, node).

    The first variable takes evenly spaced midpoints, and the others take irrational steps.
    """
    steps = np.append(1 / count, 2.0 ** (np.arange(1, dimensions) / dimensions))
    return np.outer(steps, np.arange(count) + 0.5) % 1


def kernels_at_nodes(ranks: Block, widths: dict[str, float], count: int) -> Floats:
    """Return an unnormalised Gaussian kernel between each row and node, with shape (row, node)."""
    squares = np.zeros((len(ranks), count))
    for (name, width), spots in zip(widths.items(), nodes(count, len(widths)), strict=True):
        gaps = np.subtract.outer(ranks[name] / width, spots / width)
        squares -= np.square(gaps, out=gaps)
    return np.exp(np.maximum(squares, -80, out=squares) / 2, out=squares)
