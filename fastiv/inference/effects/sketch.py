"""A count sketch of rows' scores, from which two averages' covariance follows without the rows.

Each row or cluster adds its score, with a sign, to one of a few hundred buckets (Charikar, Chen and
Farach-Colton 2002). Two averages over the same rows use the same signs and buckets, so the product
of their sketches estimates their covariance. It is exact while each cluster has its own bucket.
"""

from collections.abc import Sequence

import numpy as np

from ..._types import Floats
from ...bases.evaluation import Groups
from ...rows.blocks import Block
from ...solvers.whitening import square_root

BITS = 9
BUCKETS = 1 << BITS
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose products mix the bits


def sketch(block: Block, scores: Floats, groups: Groups, identifying: Sequence[str]) -> Floats:
    """Return a block's sketch (groups × buckets). The `identifying` columns tell rows apart."""
    if block.clusters:
        codes = block.clusters[0].astype(np.uint64)
        signs = _mixed(_mixed(codes)) >> np.uint64(63)
        places = 2 * (codes & np.uint64(BUCKETS - 1)) + signs
    else:
        key = np.zeros(len(block), dtype=np.uint64)
        for name in identifying:
            key ^= block[name].view(np.uint64)
            key = _mixed(key)
        places = key >> np.uint64(63 - BITS)
    cells = places.view(np.int64) + 2 * BUCKETS * groups.codes
    by_sign = np.bincount(cells, scores, 2 * BUCKETS * groups.size).reshape(-1, BUCKETS, 2)
    return by_sign[:, :, 0] - by_sign[:, :, 1]


def _mixed(bits: np.ndarray) -> np.ndarray:
    return (bits ^ (bits >> np.uint64(32))) * GOLDEN


def loadings(sketches: Floats, covariance: Floats) -> Floats:
    """Return the matrix L nearest in direction to the sketches for which L L′ = covariance."""
    lengths = np.linalg.norm(sketches, axis=1, keepdims=True)
    u, _, vt = np.linalg.svd(sketches / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return square_root(covariance).T @ u @ vt
