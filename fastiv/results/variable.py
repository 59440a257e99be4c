"""One argument of a fitted function: its range, its values, and how they are written."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._checks import numbers
from .._types import Floats
from ..bases.axis import Axis
from ..bases.differences import MassPoint
from ..rows.categories import level_label
from ..sources.columns import Column, as_numbers, level_codes
from ..sources.conversion import read_column


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    low: float
    high: float
    centre: float
    values: Floats | None = None  # of a discrete variable
    levels: tuple[Any, ...] | None = None  # the labels, if the values are codes
    rug: Floats = field(default_factory=lambda: np.empty(0))
    support: Floats | None = None  # a discrete number's own values, as in `Axis`
    mass_points: tuple[MassPoint, ...] = ()
    is_trait: bool = False  # whether its main effect is absorbed, so that it only interacts

    def with_ties(self, axis: Axis) -> "Variable":
        """Take over what the variable's basis knows of its own values and masses."""
        tied = replace(self, support=axis.support, mass_points=axis.mass_points)
        return replace(tied, centre=tied.nearest(np.array([self.centre]))[0])

    @property
    def steps(self) -> Floats | None:
        """A discrete number's values, between which its slopes are taken."""
        if self.support is None and self.levels is None:
            return self.values
        return self.support

    def is_outside(self, values: Floats) -> np.ndarray:
        slack = 1e-9 * (self.high - self.low)
        return (values < self.low - slack) | (values > self.high + slack)

    def nearest(self, points: Floats) -> Floats:
        """Return the nearest values that the variable takes."""
        if self.support is None:
            return points
        return self.support[np.abs(points[:, None] - self.support).argmin(axis=1)]

    @property
    def slope_notes(self) -> tuple[str, ...]:
        """What a summary says of how a slope in this variable is defined."""
        if self.steps is not None and len(self.steps) > 2:
            note = f"{self.name} is discrete, so a slope is the change to its next value, per unit."
            values, counts = np.unique(self.rug, return_counts=True)
            if 2 * counts.max(initial=0) > len(self.rug):
                note += (
                    f" Most rows have {self.describe(values[counts.argmax()])}, so an average is "
                    "mostly that one step. A contrast across more values can be far more precise."
                )
            return (note,)
        if not self.mass_points:
            return ()
        first, *others = self.mass_points
        masses = ", ".join(f"{mass.rounded:g}" for mass in self.mass_points)
        reach = "over the nearest rows" if others else f"from {first.start:.4g} to {first.end:.4g}"
        return (
            "An average of slopes is not the effect of one more unit, which average_effect gives.",
            f"Many rows have {self.name} = {masses}. Their slope is the mean one {reach}.",
        )

    def line(self, count: int, central: bool = False, within: Any = (-np.inf, np.inf)) -> Floats:
        """Return evenly spaced values, or at most as many of a discrete variable's own.

        They lie `within` two limits. With `central`, the thinly populated tails are left out.
        """
        if self.values is not None:
            return self.values[(self.values >= within[0]) & (self.values <= within[1])]
        low, high = self.low, self.high
        if central and len(self.rug) > 50:
            first, second, next_to_last, last = np.quantile(self.rug, [0.02, 0.07, 0.93, 0.98])
            if margin := 0.03 * (last - first):
                # On a skewed variable's short side, a full margin would pass the last of the data.
                low = max(low, first - min(margin, 0.6 * (second - first)))
                high = min(high, last + min(margin, 0.6 * (last - next_to_last)))
        low, high = max(low, within[0]), min(high, within[1])
        if low > high:
            return np.empty(0)
        if self.support is None:
            return np.linspace(low, high, count)
        first, last = self.nearest(np.array([low, high]))
        own = self.support[(self.support >= first) & (self.support <= last)]
        if len(own) <= count:
            return own
        return own[np.linspace(0, len(own) - 1, count).round().astype(int)]

    def labelled(self, values: Floats) -> Any:
        return values if self.levels is None else [self.levels[int(code)] for code in values]

    def label(self, value: float) -> str:
        return f"{value:.10g}" if self.levels is None else level_label(self.levels[int(value)])

    def short_labels(self, values: Floats) -> list[str]:
        """Label a table's rows. Values with endless digits, as of a count's logarithm, are rounded
        as far as they stay distinct."""
        labels = [self.label(value) for value in values]
        if self.levels is not None or np.array_equal(values.round(6), values):
            return labels
        for digits in range(4, 10):
            rounded = [float(f"{value:.{digits}g}") for value in values]
            if len(set(rounded)) == len(rounded):
                return [self.label(value) for value in rounded]
        return labels

    def describe(self, value: float) -> str:
        return f"{self.name} = {self.label(value)}"

    @property
    def count(self) -> float:
        """How many values the variable has: infinitely many, unless it is discrete."""
        return np.inf if self.values is None else len(self.values)

    @property
    def descriptions(self) -> list[str]:
        """Each of a discrete variable's values, after its name."""
        return [] if self.values is None else [self.describe(value) for value in self.values]

    def read(self, values: Any) -> Floats:
        """Read a user's values of this variable as numbers, or as a category's codes."""
        what = f"The points for {self.name!r}"
        if self.levels is None:
            given = as_numbers(self.name, values) if isinstance(values, Column) else values
            return np.array(numbers(what, given))
        column = values if isinstance(values, Column) else read_column(self.name, values)
        codes = level_codes(self.name, column, self.levels)
        return numbers(what, np.where(codes < 0, np.nan, codes))
