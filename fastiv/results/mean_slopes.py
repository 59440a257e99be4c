"""A curve's mean slopes, over all the rows and across each quarter of them, without the rows.

The slope at a point is poorly determined, because the prior allows fine detail. These are sharp.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Column, Design
from ..inference.reference_laws import normal_quantile
from ..solvers.whitening import standard_errors
from .domain import Domain, Variable
from .expansion import Expansion
from .headline import interval_text, typical_values

QUARTERS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])  # the outer rows are too sparse to count
ALL_ROWS = "all rows"


def mean_slopes(domain: Domain, fit: Expansion) -> pd.DataFrame:
    """Tabulate the slopes in each numeric regressor. The fit's features must be a `Design`."""
    labels, rows = [], []
    for variable in domain.variables:
        for label, row in _slopes(domain, variable, fit):
            labels.append((variable.name, label))
            rows.append(row)
    matrix = np.reshape(rows, (len(rows), len(fit.coefficients)))
    estimate, error = matrix @ fit.coefficients, standard_errors(matrix, fit.covariance)
    half = normal_quantile(0.95) * error
    columns = {"estimate": estimate, "std_error": error}
    index = pd.MultiIndex.from_tuples(labels, names=["regressor", "over"])
    return pd.DataFrame({**columns, "lower": estimate - half, "upper": estimate + half}, index)


def describe_averages(slopes: pd.DataFrame) -> str:
    """Say what the average effects are, in a sentence."""
    averages = slopes[slopes.index.get_level_values("over") == ALL_ROWS].droplevel("over")
    parts = (
        f"{name} {row.estimate:.4g} {interval_text(row.lower, row.upper)}"
        for name, row in averages.iterrows()
    )
    return f"The average effect of one unit, with its 95% confidence interval: {'; '.join(parts)}."


def quarter_table(slopes: pd.DataFrame, name: str) -> pd.DataFrame:
    """Format one regressor's slopes across its quarters, which may be none."""
    is_own = [regressor == name and over != ALL_ROWS for regressor, over in slopes.index]
    own = slopes[is_own]
    limits = list(map(interval_text, own["lower"], own["upper"]))
    columns: list[Any] = [own.index.get_level_values("over"), own["estimate"], limits]
    return pd.DataFrame(zip(*columns, strict=True), columns=[name, "mean slope", "95% interval"])


def _slopes(domain: Domain, variable: Variable, fit: Expansion) -> Iterator[tuple[str, Floats]]:
    """Yield each slope's label, and its weights on the coefficients."""
    design = fit.features
    assert isinstance(design, Design) and fit.means is not None
    if variable.values is not None and variable.support is None:
        return
    yield ALL_ROWS, _mean_derivatives(design, fit.means, variable.name)
    if variable.values is not None:
        return
    ends = np.unique(typical_values(variable, design, fit.means, QUARTERS))
    columns = {v.name: np.full(len(ends), v.centre) for v in domain.variables}
    rises = np.diff(design.matrix(columns | {variable.name: ends}), axis=0)
    for start, end, rise in zip(ends[:-1], ends[1:], rises, strict=True):
        yield f"{variable.label(start)} to {variable.label(end)}", rise / (end - start)


def _mean_derivatives(design: Design, means: Floats, name: str) -> Floats:
    """Return the means of the functions' derivatives, from those of the functions themselves."""
    parts, first, all_means = [], 0, design.expand(means)
    for term in design.terms:
        assert not isinstance(term, Column)
        shape, names = [axis.size for axis in term], [axis.name for axis in term]
        own = all_means[first : first + np.prod(shape)].reshape(shape)
        first += own.size
        if name not in names:
            parts.append(np.zeros(own.size))
            continue
        place = names.index(name)
        moved = np.moveaxis(own, place, -1) @ _derivatives(term[place])
        parts.append(np.moveaxis(moved, -1, place).ravel())
    return np.concatenate(parts)[design.keep]


def _derivatives(axis: Axis) -> Floats:
    """Return the coefficients of the nearest function to each function's derivative, in columns."""
    points = axis.nodes if axis.support is None else axis.support
    return np.linalg.lstsq(axis.matrix(points), axis.matrix(points, 1), rcond=1e-10)[0]
