"""Helpers for small arrays, without the tenth of a millisecond that SciPy's general ones cost."""

from collections.abc import Mapping, Sized

import numpy as np

from ._types import Floats


def block_diag(*blocks: Floats) -> Floats:
    """Return the block-diagonal matrix of two-dimensional arrays, which may be empty."""
    matrix = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return matrix


def frozen(array: Floats) -> Floats:
    """Make an array read-only, so that a cache can hand it to every caller."""
    array.flags.writeable = False
    return array


def row_count(columns: Mapping[str, Sized]) -> int:
    """Return the common length of some columns, of which there is at least one."""
    return len(next(iter(columns.values())))
