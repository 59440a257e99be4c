"""Columns that are costly to compute and that several passes read."""

from dataclasses import replace

import numpy as np

from .._pool import sum_over
from .blocks import Block, Memory, slices
from .passes import Job, Step
from .sample import Sample


def with_stored(sample: Sample, step: Step, names: tuple[str, ...]) -> Sample:
    """Return the sample with the named columns, which a step computes.

    For rows in memory they are computed once and kept, and for a stream in every pass. The sample's
    own steps must only add columns.
    """
    source = sample.source
    if not (isinstance(source, Memory) and names):
        return sample.extended(step)
    columns = {name: np.empty(len(source.rows)) for name in names}
    compute = Job(sample.steps, step)

    def fill(part: slice) -> None:
        block: Block = compute(source.rows.take(part, source.strided))
        for name, column in columns.items():
            column[part] = block[name]

    sum_over(fill, slices(len(source.rows)))
    stored = replace(source, rows=source.rows.with_columns(columns))
    return replace(sample, source=stored).knowing(sample)
