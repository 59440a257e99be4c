"""Empirical Bayes shrinkage of the absorbed levels' shares treated.

A level's share treated is its mean propensity plus noise. Taken as it stands, that noise would
widen the support, and flatten the curve's bends as an error in a regressor does. The propensity's
expectation given the share is free of both faults (regression calibration).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...._types import Floats
from ....rows.blocks import Block
from ....rows.levels import absorbed_dummies, absorbed_levels
from ....rows.sample import Sample
from ._treatment import TREATED


class Shrinkage(NamedTuple):
    """The shrinkage of the factor with the most levels, whose effects are the noisiest."""

    factor: str
    noise: Floats  # by level: what is taken off its effect
    lost_variance: float  # of the fitted propensity
    error_variance: float  # of a level's true mean about its shrunk share

    @classmethod
    def of(cls, sample: Sample, residual_variance: float) -> "Shrinkage":
        """Shrink each level by var(noise) / (var(noise) + var(true means))."""
        levels = absorbed_levels(sample)
        factor, weights = levels.names[0], levels.weights[0]
        treated, squares = sample.reduce(partial(_level_sums, factor, len(weights)))
        shares, divisors = weights / sample.weight, np.where(weights > 0, weights, np.inf)
        deviations = treated / divisors - treated.sum() / sample.weight
        rows_left = 1 - (absorbed_dummies(sample) + 1) / sample.nobs
        variances = residual_variance / rows_left * squares / divisors**2
        true_variance = max(shares @ (deviations**2 - variances), 0)
        shrunk_by = variances / np.maximum(variances + true_variance, 1e-300)
        noise = shrunk_by * deviations - shares @ (shrunk_by * deviations)
        lost_variance = shares @ (deviations**2 - (deviations - noise) ** 2)
        return cls(factor, noise, float(lost_variance), float(shares @ shrunk_by * true_variance))

    def added_to(self, subtracted: dict[str, Floats], factors: Floats) -> dict[str, Floats]:
        """Return the effects to subtract from some variables, with the noise times `factors`."""
        return subtracted | {self.factor: subtracted[self.factor] + np.outer(self.noise, factors)}


def _level_sums(factor: str, count: int, block: Block) -> tuple[Floats, Floats]:
    codes, weights = block[factor].astype(np.intp), block.row_weights()
    treated = np.bincount(codes, weights * block[TREATED], count)
    return treated, np.bincount(codes, weights**2, count)
