"""g(β′x) as a function of the regressors, for the averages of a single-index fit."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ...._types import Floats
from ....bases.evaluation import Features, Groups
from ....rows.blocks import Block
from ._profile import INDEX, with_index


@dataclass(frozen=True, eq=False)
class IndexPart:
    """The term g(β′x) of a prediction. Its coefficients are the curve's, and then β."""

    features: Features
    curve: Floats
    regressors: tuple[str, ...]
    beta: Floats
    means: Floats  # of the regressors
    slide: Floats  # the error in the curve that an error in β's free entries causes
    is_moving: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.regressors if self.is_moving else ()

    @property
    def coefficients(self) -> Floats:
        return np.pad(self.curve, (0, len(self.beta)))

    def moving(self, terms: Collection[str]) -> "IndexPart":
        return replace(self, is_moving=any(name in terms for name in self.regressors))

    def index(self, block: Block) -> dict[str, Floats]:
        return {INDEX: with_index(self.regressors, self.beta[1:], block)[INDEX]}

    def _varies(self, wrt: str) -> bool:
        return self.is_moving and (not wrt or wrt in self.regressors)

    def _rate(self, wrt: str) -> float:
        """Return the factor that the chain rule gives a derivative of g."""
        return self.beta[self.regressors.index(wrt)] if wrt else 1.0

    def values(self, block: Block, wrt: str = "") -> Floats:
        if not self._varies(wrt):
            return np.zeros(len(block))
        order = int(bool(wrt))
        return self._rate(wrt) * self.features.values(self.index(block), self.curve, order, INDEX)

    def gradients(self, block: Block, weights: Floats, groups: Groups, wrt: str = "") -> Floats:
        """Return each group's weighted sum of the gradient in the curve's coefficients and in β.

        In β, the gradient of g(β′x) is g′ (x − x̄), and that of g′ βₖ is g″ βₖ (x − x̄) + g′ eₖ.
        The curve's own error already holds the part that is due to x̄, which `slide` takes out.
        """
        if not self._varies(wrt):
            return np.zeros((groups.size, len(self.coefficients)))
        index, order, rate = self.index(block), int(bool(wrt)), self._rate(wrt)
        of_curve = self.features.totals(index, rate * weights, groups, order, INDEX)
        steeper = rate * weights * self.features.values(index, self.curve, order + 1, INDEX)
        by_row = [
            steeper * (block[x] - at) for x, at in zip(self.regressors, self.means, strict=True)
        ]
        if wrt:
            slope = self.features.values(index, self.curve, 1, INDEX)
            by_row[self.regressors.index(wrt)] += weights * slope
        of_beta = np.column_stack([np.bincount(groups.codes, own, groups.size) for own in by_row])
        of_beta[:, 1:] += of_curve @ self.slide
        return np.hstack([of_curve, of_beta])
