"""An estimated function's values and confidence band, at points that are already read."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._checks import fraction
from .._matrices import row_count
from .._pool import map_over
from .._types import Floats
from ..bases.evaluation import Columns
from ..rows.blocks import Block, slices
from ..solvers.shape_restrictions import tightened_band
from ..solvers.whitening import standard_errors
from .comparisons import Comparison
from .domain import Domain
from .expansion import Component, Expansion
from .report import Result
from .sample_averages import SampleAverages


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FunctionValues(Result):
    """The arithmetic behind `FunctionResult`: each value is a row of features × coefficients."""

    _domain: Domain
    _expansion: Expansion
    _component: Component | None = None
    _averages: SampleAverages | None = None

    def _rows(self, columns: Columns, deriv: int, wrt: str, features: Any) -> Floats:
        """Return the features at some points, averaged over any variables that those lack."""
        if self._component is not None:
            return self._component.rows(features, columns, deriv, wrt)
        domain, count = self._domain, row_count(columns)
        absent = [variable for variable in domain.variables if variable.name not in columns]
        if absent and self._averages and features is self._expansion.features:
            return self._averages.rows(domain.composed(features), columns, deriv, wrt)
        # Other bases serve only for a band's critical value, for which the centres will do.
        centres = {variable.name: np.full(count, variable.centre) for variable in absent}
        return domain.composed(features).matrix({**columns, **centres}, deriv, wrt)

    def _values(self, columns: Columns, deriv: int, wrt: str) -> Floats:
        features, coefficients = self._expansion.features, self._expansion.coefficients
        block, domain = Block(columns), self._domain
        has_regressors = all(variable.name in columns for variable in domain.regressors)

        def part(rows: slice) -> Floats:
            own = block.take(rows).columns
            if self._component is None and has_regressors and not deriv:
                return features.values(own, coefficients)
            if self._component is None and set(domain.names) <= own.keys():
                return domain.composed(features).values(own, coefficients, deriv, wrt)
            return self._rows(own, deriv, wrt, features) @ coefficients

        return np.concatenate([np.empty(0), *map_over(part, slices(len(block), 1 << 15))])

    def _compared_rows(
        self, columns: Columns, deriv: int, wrt: str, comparison: Comparison, features: Any
    ) -> Floats:
        """Return the features at some points, less those of what the comparison subtracts."""
        first, *others = (
            sign * self._rows(own, deriv, wrt, features) for sign, own in comparison.signed(columns)
        )
        return sum(others, first)

    def _band(
        self,
        columns: Columns,
        deriv: int,
        wrt: str,
        comparison: Comparison = Comparison(),
        *,
        level: float = 0.95,
        uniform: bool = False,
    ) -> dict[str, Floats]:
        """Return the estimate, its standard error, and the limits centre ± critical value × error.

        Under a shape restriction the centre is the unrestricted estimate. The band then loses what
        the shape rules out, and is widened if need be to hold the restricted estimate.
        """
        comparison.check_identified(self._domain, columns)
        rows_on = partial(self._compared_rows, columns, deriv, wrt, comparison)
        fit = self._expansion
        rows = rows_on(fit.features)
        estimate, error = rows @ fit.coefficients, standard_errors(rows, fit.covariance)
        critical = fit.bootstrap.critical(
            lambda basis: rows if basis is fit.features else rows_on(basis),
            fraction("level", level),
            uniform,
        )
        centre = estimate if fit.unrestricted is None else rows @ fit.unrestricted
        half = error * critical
        lower, upper = centre - half, centre + half
        if fit.shapes and comparison.between is None:
            name = wrt or next(iter(columns))
            along = columns[name] if uniform and list(columns) == [name] else None
            shapes = fit.shapes.get(name, ())
            lower, upper = tightened_band(lower, upper, shapes, deriv=deriv, along=along)
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)
        return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
