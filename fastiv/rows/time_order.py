"""A panel's rows on one time line, on which the units lie further apart than any `lags`."""

from dataclasses import replace

import numpy as np

from .blocks import Memory
from .sample import Sample

POSITION = " position in the panel"  # the column that has each row's place on that line
MOST_LAGS = 1000


def in_time_order(sample: Sample) -> Sample:
    """Sort the rows of a panel in memory by unit and period."""
    source = sample.source
    if not isinstance(source, Memory) or POSITION not in source.rows.columns:
        return sample
    positions = source.rows[POSITION]
    if (positions[1:] > positions[:-1]).all():
        return sample
    return replace(sample, source=replace(source, rows=source.rows.take(np.argsort(positions))))
