"""Bring a stream's rows into memory, for a method in which each row's value depends on others."""

from dataclasses import replace

import numpy as np

from .._checks import fits_in_memory
from .blocks import Block, Memory
from .sample import Sample

MOST_LOADED = 1 << 30  # numbers


def loaded(sample: Sample, purpose: str) -> Sample:
    """Return the sample with its complete rows in memory, and with no steps left to apply."""
    if sample.in_memory:
        return sample.stored()
    size = sample.nobs * len(sample.profile.extents)
    fits_in_memory(size, purpose, "Use fewer rows or columns.", MOST_LOADED)
    blocks = sample.reduce(_listed)
    first = blocks[0]
    rows = Block(
        {name: np.concatenate([block[name] for block in blocks]) for name in first.columns},
        None if first.weights is None else np.concatenate([block.weights for block in blocks]),
        tuple(map(np.concatenate, zip(*(block.clusters for block in blocks), strict=True))),
    )
    return replace(sample, source=Memory(rows), steps=())


def _listed(block: Block) -> list[Block]:
    return [block]
