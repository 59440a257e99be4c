"""The absorbed effects that a fit keeps, so that it can predict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Floats, Indices
from ..bases.sieve import Sieve
from ..moments.variables import residuals
from ..rows.blocks import Block
from ..rows.levels import Levels, absorbed_levels
from ..rows.sample import Sample
from ..sources.factors import Factor


@dataclass(frozen=True, eq=False)
class FixedEffects:
    """Each level's fixed effect. Their sum over the factors has mean zero in the fitted rows."""

    values: dict[str, Floats]  # by factor and code; NaN for a level without rows in the fit
    # For pairs of factors, the connected set of each one's levels. Levels from different sets have
    # no identified sum.
    sets: tuple[dict[str, Indices], ...]

    @classmethod
    def of(cls, sample: Sample, sieve: Sieve, coefficients: Floats) -> "FixedEffects":
        levels, tables = absorbed_levels(sample), residuals(sample, sieve, coefficients).effects
        values = {
            name: np.where(weights > 0, tables[name][:, 0], np.nan)
            for name, weights in zip(levels.names, levels.weights, strict=True)
        }
        return cls(values, tuple(_separate_sets(levels)))

    def by_level(self, factors: Sequence[Factor], constant: float) -> dict[str, pd.Series]:
        """Label each factor's effects, and add a constant to the first one's."""
        tables: dict[str, pd.Series] = {}
        for factor in factors:
            own = self.values[factor.name]
            values = np.pad(own, (0, max(factor.unseen - len(own), 0)), constant_values=np.nan)
            shift = 0.0 if tables else constant
            tables[factor.label] = factor.by_label(values + shift).rename("effect")
        return tables

    def at(self, block: Block) -> Floats:
        """Return each row's sum of fixed effects, or NaN where the fit does not identify it."""
        total, codes = np.zeros(len(block)), {}
        for name, values in self.values.items():
            codes[name] = np.minimum(block[name], len(values)).astype(np.intp)
            total += np.append(values, np.nan)[codes[name]]
        for pair in self.sets:
            first, second = (own.take(codes[name], mode="clip") for name, own in pair.items())
            total[first != second] = np.nan
        return total


def _separate_sets(levels: Levels) -> Iterator[dict[str, Indices]]:
    """Return the connected components of each pair of factors that has more than one."""
    groups, *others = levels.names
    for f, (name, own) in enumerate(zip(others, levels.others, strict=True)):
        assert levels.table is not None
        first_cells = levels.table.levels[levels.table.starts[:-1], f]
        pairs = [{groups: levels.links[first_cells], name: levels.links[own]}]
        for earlier in range(f):
            linked = levels.pair_links(earlier, f)
            pairs.append({others[earlier]: linked[levels.others[earlier]], name: linked[own]})
        present = levels.weights[f + 1] > 0
        yield from (pair for pair in pairs if len(np.unique(pair[name][present])) > 1)
