"""The comparisons that define the treatment effects: who is treated in one case and not another."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ...._types import Floats
from ....rows.blocks import Block
from ._indices import INSTRUMENT
from ._propensity import DENSITY, PROPENSITY


class Scenario(NamedTuple):
    """Each row is treated with some propensity, and counts with some factor."""

    propensity: Floats | float
    # If the propensity is estimated: its derivative in the index, and rows with the index's design.
    density: Floats | None = None
    block: Block | None = None
    factor: Floats | None = None  # by default one

    @classmethod
    def fitted(cls, block: Block) -> "Scenario":
        return cls(block[PROPENSITY], block[DENSITY], block)

    def scaled(self, values: Any) -> Any:
        return values if self.factor is None else self.factor * values


class Effects(NamedTuple):
    """Some effects, each of which is a signed sum of scenarios."""

    scenarios: Callable[[Block], list[Scenario]]
    signs: Sequence[Sequence[int]]  # of each scenario in each effect

    @classmethod
    def of_change(cls, after_and_before: Callable[[Block], list[Scenario]]) -> "Effects":
        return cls(after_and_before, [(1, -1)])


def _all_and_fitted(block: Block) -> list[Scenario]:
    return [Scenario(1.0), Scenario.fitted(block)]


EVERYONE, THE_TREATED, THE_UNTREATED = (
    Effects(_all_and_fitted, [signs]) for signs in ((1, 0), (0, 1), (1, -1))
)


def four_effects(share_treated: float) -> Effects:
    """Return the ATE, ATT, ATU and LATE, the last with the weights of two-stage least squares."""
    signs = [(1, 0, 0, 0), (0, 1, 0, 0), (1, -1, 0, 0), (0, 0, 1, -1)]
    return Effects(partial(_with_compliers, share_treated), signs)


def _with_compliers(share_treated: float, block: Block) -> list[Scenario]:
    """Add the scenarios of the LATE. The last has mean zero, and only centres each row's part."""
    compared = Scenario.fitted(block), Scenario(share_treated)
    return [*_all_and_fitted(block), *(own._replace(factor=block[INSTRUMENT]) for own in compared)]
