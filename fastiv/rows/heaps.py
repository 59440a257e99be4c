"""Heaps: values that far more rows have than their neighbours do, such as zero or round numbers."""

import numpy as np

from .._types import Floats, Later
from .quantiles import fine_grid, start_row_counts
from .sample import Sample


def start_heaps(
    sample: Sample, name: str, *, least_rows: float, prominence: float
) -> Later[Floats]:
    """Schedule the search for a column's heaps for the next pass, and return a deferred result.

    It has a row for each heap, with the ends of a very narrow interval around it. A heap has at
    least `least_rows` rows, and `prominence` times as many as either neighbouring value.
    """
    grid = fine_grid(sample, name)
    counts = start_row_counts(sample, name)

    def heaps() -> Floats:
        if counts().max() < least_rows:
            return np.empty((0, 2))
        cells = np.flatnonzero(counts())
        rows = np.concatenate([[0], counts()[cells], [0]])
        neighbours = np.maximum(rows[:-2], rows[2:])
        found = cells[rows[1:-1] >= np.maximum(least_rows, prominence * neighbours)]
        return grid.breaks[0] + np.ptp(grid.breaks) / grid.cells * (found[:, None] + [0, 1])

    return heaps
