"""A coarse joint histogram of a curve's variables, with each cell at the mean of its rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._matrices import row_count
from .._types import Floats
from ..bases.evaluation import Columns, Features, Groups
from ..rows.blocks import Block
from ..rows.quantiles import rough_quantiles
from ..rows.sample import Sample
from .variable import Variable

CELLS = 512  # about, in all
MOST_BINS = 64  # of one variable
MOST_DISCRETE_CELLS = 4096


@dataclass(frozen=True, eq=False)
class Histogram:
    variables: Sequence[Variable]
    sums: Floats  # the weight and then each variable's weighted sum, by each variable's bin

    @classmethod
    def of(cls, sample: Sample, variables: Sequence[Variable]) -> "Histogram":
        """Bin a discrete variable by its values and a continuous one by quantiles, in a pass."""
        edges, cells = {}, 1
        for variable in variables:
            if (own := variable.values) is not None:
                is_split = cells * len(own) <= MOST_DISCRETE_CELLS
                edges[variable.name] = (own[1:] + own[:-1]) / 2 if is_split else own[:0]
                cells *= len(edges[variable.name]) + 1
        continuous = [variable.name for variable in variables if variable.values is None]
        bins = min(int(max(CELLS / cells, 16) ** (1 / max(len(continuous), 1))), MOST_BINS)
        edges |= rough_quantiles(sample, dict.fromkeys(continuous, np.arange(1, bins) / bins))
        ordered = {variable.name: edges[variable.name] for variable in variables}
        return cls(variables, sample.reduce(partial(_cell_sums, ordered)))

    def rows(self, without: Sequence[str] = ()) -> Block:
        """Return the cells as weighted rows. They are merged along the variables `without`."""
        merged = tuple(k for k, v in enumerate(self.variables, 1) if v.name in without)
        weights, *sums = self.sums.sum(axis=merged).reshape(len(self.sums), -1)
        columns = {
            v.name: _nearest(v, own[weights > 0] / weights[weights > 0])
            for v, own in zip(self.variables, sums, strict=True)
            if v.name not in without
        }
        return Block(columns, weights[weights > 0])

    def averaged(self, features: Features, columns: Columns, deriv: int, wrt: str) -> Floats:
        """Return the features at some variables' values, averaged over the others'."""
        cells, count = self.rows(without=list(columns)), row_count(columns)
        crossed = {name: np.repeat(own, len(cells)) for name, own in columns.items()}
        crossed |= {name: np.tile(own, count) for name, own in cells.columns.items()}
        points = Groups(np.repeat(np.arange(count), len(cells)), count)
        shares = np.tile(cells.row_weights() / cells.row_weights().sum(), count)
        return features.totals(crossed, shares, points, deriv, wrt)


def _cell_sums(edges: dict[str, Floats], block: Block) -> Floats:
    shape = [len(own) + 1 for own in edges.values()]
    cells = np.ravel_multi_index(
        [np.searchsorted(own, block[n]) for n, own in edges.items()], shape
    )
    summed = [block.row_weights(), *(block.weigh(block[name]) for name in edges)]
    return np.array([np.bincount(cells, own, math.prod(shape)).reshape(shape) for own in summed])


def _nearest(variable: Variable, means: Floats) -> Floats:
    if variable.values is None:
        return means
    return variable.values[np.abs(means[:, None] - variable.values).argmin(axis=1)]
