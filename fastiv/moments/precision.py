"""How many digits a model's variables have to spare, judged from their ranges and a few rows."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..rows.blocks import Block
from ..rows.sample import Sample

DOUBLE, SINGLE = float(np.finfo(float).eps), float(np.finfo(np.float32).eps)
FAR = 10  # a variable is far from zero if its size is this many times its half range
# The rows to sample, as fractions of a block. Even steps could coincide with a panel's period.
SPOTS = np.arange(32) * (5**0.5 - 1) / 2 % 1
MOST_BLOCKS = 8


class Power(NamedTuple):
    """A variable that is the product of two others, of which one is far from zero."""

    root: str  # the factor far from zero, or the variable of which that is itself a power
    nonlinear_scale: float  # the rough size of the part that is not linear in the factors
    is_lost_to_rounding: bool  # whether rounding has erased that part


@dataclass(frozen=True)
class Precision:
    sample: Sample

    @cached_property
    def _half_ranges(self) -> dict[str, float]:
        layout = self.sample.layout
        used = layout.with_multipliers((*layout.controls, *layout.regressors, *layout.instruments))
        numeric = (name for name in used if name not in layout.categories)
        ranges = {n: self.sample.range(n) for n in numeric if not self.sample.is_constant(n)}
        return {name: (high - low) / 2 for name, (low, high) in ranges.items()}

    def _size(self, name: str) -> float:
        return max(map(abs, self.sample.range(name)))

    @cached_property
    def far(self) -> frozenset[str]:
        """Return the variables that are far from zero, relative to their range."""
        return frozenset(n for n, half in self._half_ranges.items() if FAR * half < self._size(n))

    @cached_property
    def _rows(self) -> dict[str, Floats]:
        """Return a sample of each variable's values, with the variables in order of magnitude."""
        names = sorted(self._half_ranges, key=self._size)
        parts = self.sample.reduce(partial(_some_rows, names))
        return dict(zip(names, np.hstack(parts[:: len(parts) // MOST_BLOCKS + 1]), strict=True))

    def is_rounded(self, name: str) -> bool:
        """Return whether a variable seems to be stored in single precision or short decimals."""
        values = self._rows.get(name)
        if values is None:
            values = np.hstack(self.sample.reduce(partial(_some_rows, [name]))[:MOST_BLOCKS])[0]
        if (values % 1 == 0).all() and self._size(name) < 1 / SINGLE:
            return False
        is_short = (values % 1 != 0).any() and all(float(f"{v:.9g}") == v for v in values)
        with np.errstate(over="ignore"):
            return bool(is_short or (values.astype(np.float32) == values).all())

    def is_single(self, name: str) -> bool:
        """Return whether a variable seems to hold fractions that were rounded to 32 bits."""
        values = self._rows[name]
        has_all_digits = (values * 64 % 1).any()  # halves and quarters are exact
        return bool(has_all_digits and (values.astype(np.float32) == values).all())

    def rounding_error(self, name: str) -> float:
        """Return the most that storing a variable in single precision can have changed it."""
        return SINGLE * self._size(name)

    @cached_property
    def powers(self) -> dict[str, Power]:
        """The variables that are products of two others, judged from the sampled rows."""
        if not self.far:
            return {}
        names, values = list(self._rows), np.array(list(self._rows.values()))
        found: dict[str, Power] = {}
        for pair in combinations_with_replacement(names, 2):
            if self.far.isdisjoint(pair):
                continue
            product = self._rows[pair[0]] * self._rows[pair[1]]
            errors = np.abs(values - product).max(axis=1) / (np.abs(product).max() or 1)
            for k in np.flatnonzero(errors < 4 * SINGLE):
                if names[k] not in pair and names[k] not in found:
                    found[names[k]] = self._power(names[k], pair, errors[k], found)
        return found

    def _power(
        self, name: str, factors: tuple[str, str], error: float, known: dict[str, Power]
    ) -> Power:
        """Judge how much of the product of two factors survives rounding.

        For centres A, B and deviations a, b, the part of (A + a)(B + b) that is not linear is ab.
        """
        first, second = (
            known[n].nonlinear_scale if n in known else self._half_ranges[n] for n in factors
        )
        nonlinear_scale = first * second / 2
        # The smallest relative size that leaves a few digits, with a margin as the scale is rough.
        least = 4e4 * DOUBLE if error < 16 * DOUBLE else 40 * SINGLE
        far = next(factor for factor in factors if factor in self.far)
        root = known[far].root if far in known else far
        return Power(root, nonlinear_scale, nonlinear_scale < least * self._size(name))


def _some_rows(names: list[str], block: Block) -> list[Floats]:
    rows = (SPOTS * len(block)).astype(np.intp)
    return [np.array([block[name][rows] for name in names])] if len(block) else []
