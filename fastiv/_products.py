"""Products of matrices that may have thousands of columns."""

import numpy as np

from ._pool import map_over
from ._types import Floats

LARGE, LONGEST_STEP = 1 << 25, 1 << 33  # multiplications
SPARSE = 0.02  # the share of entries up to which a sparse product is the quicker


def times(left: Floats, right: Floats) -> Floats:
    """Return left @ right, as a sparse product or in blocks of rows if it is large.

    Many factors only select or rescale columns, and so are sparse. Blocks run on the thread pool,
    and let Ctrl-C through.
    """
    if right.ndim < 2 or left.ndim < 2 or (work := left.size * right.shape[1]) < LARGE:
        return left @ right
    from scipy import sparse

    if _is_sparse(left):
        return sparse.csr_array(left) @ right
    if _is_sparse(right):
        return (sparse.csr_array(right.T) @ left.T).T
    product = np.empty((len(left), right.shape[1]))
    rows = len(left) // (2 * (work // LONGEST_STEP + 1)) + 1

    def step(first: int) -> None:
        np.matmul(left[first : first + rows], right, out=product[first : first + rows])

    list(map_over(step, range(0, len(left), rows)))
    return product


def _is_sparse(matrix: Floats) -> bool:
    probed = matrix[:: len(matrix) // 31 + 1]
    return all(np.count_nonzero(own) < SPARSE * own.size for own in (probed, matrix))


def congruent(matrix: Floats, columns: Floats) -> Floats:
    """Return columns′ matrix columns."""
    return times(times(columns.T, matrix), columns)
