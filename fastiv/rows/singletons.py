"""Singletons: rows that are alone in a level of an absorbed factor, or become so as others go."""

from typing import Any

import numpy as np

from fastiv_ext import kernels

from .._types import Floats
from .levels import gathered_codes, level_weights
from .sample import Sample


def emptied_levels(sample: Sample) -> dict[str, Any]:
    """Return, by absorbed factor, a mask of the levels that dropping singletons would empty.

    Factors with no such level are left out. Every singleton is in one of these levels, and no other
    row is.
    """
    names = tuple(sample.layout.absorbed)
    if not names:
        return {}
    rows = level_weights(sample.unweighted(), names)
    emptied = [counts == 1 for counts in rows]
    if len(names) > 1 and _may_cascade(rows):
        ends = np.cumsum([0, *map(len, rows)]).tolist()
        codes = gathered_codes(sample.unweighted(), dict(zip(names, ends, strict=False)))[0]
        remaining = np.split(kernels.rows_after_peeling(codes, ends[-1]), ends[1:-1])
        emptied = [
            (before > 0) & (after == 0) for before, after in zip(rows, remaining, strict=True)
        ]
    return {name: marks for name, marks in zip(names, emptied, strict=True) if marks.any()}


def _may_cascade(rows: list[Floats]) -> bool:
    """Return whether dropping other factors' singletons could leave some level with one row."""
    singletons = np.array([np.count_nonzero(counts == 1) for counts in rows])
    smallest = np.array([counts[counts > 1].min(initial=np.inf) for counts in rows])
    return bool((smallest - (singletons.sum() - singletons) <= 1).any())
