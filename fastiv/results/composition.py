"""A curve as a function of the data's columns, when its regressors cannot move apart.

With x and its square in the bracket, the fit has two regressors, and the curve one argument.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..bases.differences import on_support
from ..bases.evaluation import Columns, Features, Groups
from ..inference.moves.tangents import around, tangents
from ..rows.readers import Reader
from .variable import Variable

HIGHER_STEP = 1e-3  # of a variable's range, for the differences that give higher derivatives


@dataclass(frozen=True, eq=False)
class Composition:
    """The map from a curve's arguments, the `sources`, to the regressors that it was fitted on."""

    regressors: tuple[Variable, ...]  # of the fit
    derived: tuple[str, ...]  # those that are computed from the sources
    sources: tuple[Variable, ...]
    reader: Reader

    def completed(self, columns: Columns) -> dict[str, Floats]:
        """Add the derived regressors at these values of their sources."""
        sources = {variable.name: columns[variable.name] for variable in self.sources}
        return {**columns, **self.reader.columns(sources, self.derived)}

    def summands(
        self, columns: Columns, deriv: int, wrt: str
    ) -> Iterator[tuple[Columns, Floats | float, int, str]]:
        """Expand a derivative in an argument as Σ factor × a partial derivative of the fit.

        Each summand is (points, factor, the derivative's order, its variable).
        """
        source = next((variable for variable in self.sources if variable.name == wrt), None)
        if not deriv or source is None:
            yield self.completed(columns), 1.0, deriv, wrt
        elif source.steps is not None:
            stencil = on_support(source.steps, columns[wrt], deriv)
            for points, weights in zip(stencil.points.T, stencil.weights.T, strict=True):
                yield self.completed({**columns, wrt: points.copy()}), weights, 0, ""
        elif deriv == 1:
            yield from self._by_chain_rule(columns, source)
        else:
            step = HIGHER_STEP * (source.high - source.low)
            ends = around(columns[wrt], step, (source.low, source.high))
            for end, sign in zip(ends, (-1, 1), strict=True):
                for own, factor, order, name in self.summands(
                    {**columns, wrt: end}, deriv - 1, wrt
                ):
                    yield own, sign * factor / (ends[1] - ends[0]), order, name

    def _by_chain_rule(
        self, columns: Columns, source: Variable
    ) -> Iterator[tuple[Columns, Floats, int, str]]:
        def regressors(values: Floats) -> dict[str, Floats]:
            moved = self.completed({**columns, source.name: values})
            return {variable.name: moved[variable.name] for variable in self.regressors}

        deviation, whole = (source.high - source.low) / 4, self.completed(columns)
        rates = tangents(
            regressors, columns[source.name], deviation=deviation, limits=(source.low, source.high)
        )
        moving = [(whole, rate, 1, name) for name, rate in rates.items() if rate.any()]
        yield from moving or [(whole, 0 * columns[source.name], 0, "")]


@dataclass(frozen=True, eq=False)
class Composed:
    """A fit's features, as functions of the curve's arguments."""

    features: Features
    composition: Composition

    def matrix(self, columns: Columns, deriv: int = 0, wrt: str = "") -> Floats:
        summands = self.composition.summands(columns, deriv, wrt)
        parts = [(f * self.features.matrix(own, k, name).T).T for own, f, k, name in summands]
        return np.sum(parts, axis=0)

    def values(
        self, columns: Columns, coefficients: Floats, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        summands = self.composition.summands(columns, deriv, wrt)
        parts = [
            f * self.features.values(own, coefficients, k, name) for own, f, k, name in summands
        ]
        return np.sum(parts, axis=0)

    def totals(
        self, columns: Columns, weights: Floats, groups: Groups, deriv: int = 0, wrt: str = ""
    ) -> Floats:
        summands = self.composition.summands(columns, deriv, wrt)
        parts = [
            self.features.totals(own, f * weights, groups, k, name) for own, f, k, name in summands
        ]
        return np.sum(parts, axis=0)
