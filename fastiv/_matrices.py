"""Helpers for arrays, without the tenth of a millisecond that SciPy's general ones cost."""

from collections.abc import Mapping, Sized

import numpy as np

from ._types import Floats

LARGE_PRODUCT, LONGEST_STEP = 1 << 26, 1 << 33  # multiplications
SPARSE = 0.04  # the share of entries up to which a sparse product is the quicker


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


def times(left: Floats, right: Floats) -> Floats:
    """Return left @ right. A large product skips a factor's zeros, or else goes in steps.

    Many factors only select or rescale columns. The steps let Ctrl-C through.
    """
    if right.ndim < 2 or left.ndim < 2 or left.size * right.shape[1] < LARGE_PRODUCT:
        return left @ right
    from scipy import sparse

    if np.count_nonzero(left) < SPARSE * left.size:
        return sparse.csr_array(left) @ right
    if np.count_nonzero(right) < SPARSE * right.size:
        return (sparse.csr_array(right.T) @ left.T).T
    product, step = np.empty((len(left), right.shape[1])), LONGEST_STEP // right.size + 1
    for first in range(0, len(left), step):
        np.matmul(left[first : first + step], right, out=product[first : first + step])
    return product


def congruent(matrix: Floats, columns: Floats) -> Floats:
    """Return columns′ matrix columns."""
    return times(times(columns.T, matrix), columns)
