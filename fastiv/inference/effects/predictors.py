"""A fit's prediction as a function of its terms and of its coefficients θ."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..._types import Floats
from ...bases.axis import Axis
from ...bases.design import Design
from ...bases.evaluation import Features, Groups
from ...bases.linear_terms import NOTHING, Linear
from ...rows.blocks import Block


class Predictor(Protocol):
    """The prediction m(terms; θ), up to a constant. With `wrt`, a method gives ∂m/∂wrt."""

    @property
    def names(self) -> tuple[str, ...]:
        """The terms that it reads."""

    @property
    def coefficients(self) -> Floats:
        """θ, with zeros where m is not linear in it. So the gradient times this is m."""

    def moving(self, terms: Collection[str]) -> "Predictor":
        """Leave out the summands that do not change when these terms move."""

    def values(self, block: Block, wrt: str = "") -> Floats: ...

    def gradients(self, block: Block, weights: Floats, groups: Groups, wrt: str = "") -> Floats:
        """Return each group's weighted sum of the gradient in θ (groups × coefficients)."""


@dataclass(frozen=True, eq=False)
class CurvePart:
    """A function of some regressors."""

    features: Features
    coefficients: Floats
    regressors: tuple[str, ...]
    is_moving: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return self.regressors if self.is_moving else ()

    def moving(self, terms: Collection[str]) -> "CurvePart":
        return replace(self, is_moving=any(name in terms for name in self.regressors))

    def _varies(self, wrt: str) -> bool:
        return self.is_moving and (not wrt or wrt in self.regressors)

    def values(self, block: Block, wrt: str = "") -> Floats:
        if not self._varies(wrt):
            return np.zeros(len(block))
        columns = {name: block[name] for name in self.regressors}
        return self.features.values(columns, self.coefficients, int(bool(wrt)), wrt)

    def gradients(self, block: Block, weights: Floats, groups: Groups, wrt: str = "") -> Floats:
        if not self._varies(wrt):
            return np.zeros((groups.size, len(self.coefficients)))
        columns = {name: block[name] for name in self.regressors}
        return self.features.totals(columns, weights, groups, int(bool(wrt)), wrt)


@dataclass(frozen=True, eq=False)
class LinearPart:
    """Linear terms, whose coefficients are in the variables' own units."""

    linear: Linear = NOTHING
    coefficients: Floats = field(default_factory=lambda: np.empty(0))
    moved: tuple[int, ...] | None = None  # the design's columns that count, if not all do

    @property
    def _places(self) -> list[int]:
        return list(range(self.linear.size) if self.moved is None else self.moved)

    @property
    def _design(self) -> Design:
        return self.linear.design.subset(self._places).without_unused()

    @property
    def names(self) -> tuple[str, ...]:
        return self._design.variables

    def moving(self, terms: Collection[str]) -> "LinearPart":
        design = self.linear.design
        each = [Design.of(term) for term in design.terms]
        moves = [any(name in terms for name in own.variables) for own in each]
        flags = np.repeat(moves, [own.size for own in each]).astype(bool)[design.keep]
        return replace(self, moved=tuple(np.flatnonzero(flags).tolist()))

    def _states(self, block: Block, wrt: str) -> list[tuple[Block, float]]:
        """Return blocks and weights such that Σ weight × the terms there is the value or slope.

        The terms are linear in each numeric column, so any difference gives a derivative, and a
        long one loses no digits.
        """
        design = self._design
        for source in design.sources:
            if isinstance(source, Axis) and source.values is not None:
                source.check_discrete(block[source.name])
        if not wrt:
            return [(block, 1.0)] if design.size else []
        if wrt not in design.variables:
            return []
        scales = self.linear.scales[self._places]
        step = max(float(np.abs(block[wrt]).max()), 1 / scales[scales > 0].min())
        return [(block.with_columns({wrt: block[wrt] + step}), 1 / step), (block, -1 / step)]

    def values(self, block: Block, wrt: str = "") -> Floats:
        total = np.zeros(len(block))
        for state, weight in self._states(block, wrt):
            on_design = self.linear.on_design(self.coefficients)[self._places]
            total += weight * self._design.dot(state, on_design)
        return total

    def gradients(self, block: Block, weights: Floats, groups: Groups, wrt: str = "") -> Floats:
        design, sums = self._design, np.zeros((groups.size, self.linear.size))
        for state, weight in self._states(block, wrt):
            sums[:, self._places] += weight * design.sums(state, weights, groups)[:, design.keep]
        return self.linear.on_estimates(sums)


@dataclass(frozen=True, eq=False)
class SumOfParts:
    """A sum of predictors, whose coefficients stand side by side."""

    parts: tuple[Predictor, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.names))

    @property
    def coefficients(self) -> Floats:
        return np.concatenate([part.coefficients for part in self.parts])

    def moving(self, terms: Collection[str]) -> "SumOfParts":
        return SumOfParts(tuple(part.moving(terms) for part in self.parts))

    def values(self, block: Block, wrt: str = "") -> Floats:
        first, *others = (part.values(block, wrt) for part in self.parts)
        return sum(others, first)

    def gradients(self, block: Block, weights: Floats, groups: Groups, wrt: str = "") -> Floats:
        return np.hstack([part.gradients(block, weights, groups, wrt) for part in self.parts])
