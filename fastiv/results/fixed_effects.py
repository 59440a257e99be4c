"""The absorbed effects that a curve keeps, so that it can predict."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Indices
from ..bases.sieve import Sieve
from ..moments.variables import residuals
from ..rows.blocks import Block
from ..rows.levels import absorbed_levels
from ..rows.sample import Sample


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """Their sum over the factors has the mean zero in the fitted rows."""

    values: dict[str, Floats]  # by factor and code; NaN for a level without rows in the fit
    # For each factor after the first: the connected set of each of the first's levels, and of each
    # of its own. Levels from different sets have no identified sum.
    sets: dict[str, tuple[Indices, Indices]]

    @classmethod
    def of(cls, sample: Sample, sieve: Sieve, coefficients: Floats) -> "FixedEffects":
        levels, tables = absorbed_levels(sample), residuals(sample, sieve, coefficients).effects
        values = {
            name: np.where(weights > 0, tables[name][:, 0], np.nan)
            for name, weights in zip(levels.names, levels.weights, strict=True)
        }
        sets = {}
        for f, (name, own) in enumerate(zip(levels.names[1:], levels.others, strict=True)):
            assert levels.table is not None
            if len(np.unique(levels.links[own][levels.weights[f + 1] > 0])) > 1:
                first_cells = levels.table.levels[levels.table.starts[:-1], f]
                sets[name] = levels.links[first_cells], levels.links[own]
        return cls(values, sets)

    def at(self, block: Block) -> Floats:
        """NaN where the fit does not determine them."""
        total, codes = np.zeros(len(block)), {}
        for name, values in self.values.items():
            codes[name] = np.minimum(block[name], len(values)).astype(np.intp)
            total += np.append(values, np.nan)[codes[name]]
        groups = codes[next(iter(self.values))]
        for name, (of_groups, own) in self.sets.items():
            total[of_groups.take(groups, mode="clip") != own.take(codes[name], mode="clip")] = (
                np.nan
            )
        return total
