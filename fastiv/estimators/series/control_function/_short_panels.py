"""Further corrections for a short panel, whose estimated fixed effects hold some of the error.

In a level with T rows the first stage's effect is α + v̄, and its residual is v̂ = v − v̄. A
correction h(v̂ + v̄) that bends then biases g by order 1 / T. As with correlated random effects
(Mundlak 1978), v̄ is predicted by b, the part of the effect that the instruments leave unexplained.
So the products v̂ b, v̂² b and v̂ b² of h's expansion enter the second stage. b alone is absorbed.
"""

from dataclasses import dataclass

import numpy as np

from ...._types import Floats
from ....rows.blocks import Block
from ....rows.levels import absorbed_levels
from ....rows.sample import Sample

POWERS = ((1, 1), (1, 2), (2, 1))  # of v̂ and of b. In a level of two rows, the last is absorbed
FEWEST_LEVELS, MOST_ROWS = 30, 50  # a short panel's levels, and its mean rows in each


@dataclass(frozen=True, eq=False)
class ShortPanel:
    factor: str  # the one with the most levels
    residuals: tuple[str, ...]
    unexplained: Floats  # b: levels × residuals
    powers: tuple[tuple[int, int], ...]

    @classmethod
    def of(
        cls,
        sample: Sample,
        residuals: tuple[str, ...],
        effects: dict[str, Floats],
        fit_effects: dict[str, Floats],
    ) -> "ShortPanel | None":
        """Regress the first stage's `effects` on those of its fit, if the levels are small."""
        levels = absorbed_levels(sample)
        factor, has_rows = levels.names[0], levels.weights[0] > 0
        if has_rows.sum() < max(FEWEST_LEVELS, sample.nobs / MOST_ROWS):
            return None
        own = effects[factor]
        explaining = np.column_stack([np.ones(len(own)), fit_effects[factor]])
        slopes = np.linalg.lstsq(explaining[has_rows], own[has_rows], rcond=1e-9)[0]
        unexplained = own - explaining @ slopes
        is_rounding = unexplained[has_rows].std(axis=0) <= 1e-7 * np.abs(fit_effects[factor]).max()
        powers = POWERS if sample.nobs > 2.5 * has_rows.sum() else POWERS[:-1]
        return None if is_rounding.any() else cls(factor, residuals, unexplained, powers)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(
            f"{name} and its effect {own}" for name in self.residuals for own in self.powers
        )

    def with_products(self, block: Block) -> Block:
        b = self.unexplained[block[self.factor].astype(np.intp)]
        products = [
            block[name] ** first * b[:, k] ** second
            for k, name in enumerate(self.residuals)
            for first, second in self.powers
        ]
        return block.with_columns(dict(zip(self.names, products, strict=True)))
