"""Moments by group, for methods that resample groups or leave them out."""

from functools import partial

import numpy as np

from fastiv_ext import kernels

from .._types import Floats, Indices
from ..bases.axis import code_term
from ..bases.design import Design
from ..rows.blocks import Block
from ..rows.sample import Sample


def group_products(left: Design, right: Design, block: Block, codes: Indices, count: int) -> Floats:
    """Return each group's weighted sum of left′ right (groups × left columns × right columns)."""
    if left is right:
        codes = np.ascontiguousarray(codes, dtype=np.intp)
        grams = kernels.grams_by_group(left.bind(block), block.weights, codes, count)
        return grams[:, left.kept][:, :, left.kept]
    dummies, terms, parts = code_term(codes, count), right.bind(block), []

    def add(axes: list, weights: Floats | None) -> None:
        product = kernels.cross([[dummies, *axes]], terms, len(block), weights)
        parts.append(product.reshape(count, -1, right.full_size))

    for term in left.bind(block):
        if isinstance(term, list):
            add(term, block.weights)
            continue
        for column in kernels.sparse_rows([term], len(block))[1].T:  # multiplied into the weights
            add([], np.ascontiguousarray(block.weigh(column)))
    return np.concatenate(parts, axis=1)[:, left.keep][:, :, right.keep]


def group_grams(sample: Sample, design: Design) -> Floats:
    """Return each cluster's part of the design's mean products (codes × columns × columns)."""
    return sample.reduce(partial(_by_cluster, design, sample.cluster_codes[0])) / sample.weight


def _by_cluster(design: Design, count: int, block: Block) -> Floats:
    return group_products(design, design, block, block.clusters[0], count)
