"""Rows that are alone in a level of an absorbed factor, or become so when others go."""

from typing import Any

import numpy as np

from fastiv_ext import kernels

from .levels import gathered_codes, level_weights
from .sample import Sample


def emptied_levels(sample: Sample) -> dict[str, Any]:
    """For each factor that has some, whether each level is to lose its only row.

    Every such row is in one of those levels, and no other row is.
    """
    names = tuple(sample.layout.absorbed)
    if not names:
        return {}
    rows = level_weights(sample.unweighted(), names)
    emptied = [counts == 1 for counts in rows]
    if len(names) > 1 and any(map(np.any, emptied)):
        ends = np.cumsum([0, *map(len, rows)]).tolist()
        codes = gathered_codes(sample.unweighted(), dict(zip(names, ends, strict=False)))[0]
        left = np.split(kernels.rows_after_peeling(codes, ends[-1]), ends[1:-1])
        emptied = [(before > 0) & (after == 0) for before, after in zip(rows, left, strict=True)]
    return {name: marks for name, marks in zip(names, emptied, strict=True) if marks.any()}
