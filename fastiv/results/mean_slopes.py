"""A curve's mean slopes, over all the rows and across each quarter of them, without the rows.

The slope at a point is poorly determined, because the prior allows fine detail. A mean slope is
far more precise.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats
from ..inference.reference_laws import normal_quantile
from ..solvers.whitening import standard_errors
from .domain import Domain
from .expansion import Expansion
from .headline import interval_text, typical_values
from .sample_averages import SampleAverages
from .tables import normal_rows
from .variable import Variable

QUARTERS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])  # the outer rows are too sparse to count
ALL_ROWS = "all rows"


def mean_slopes(domain: Domain, fit: Expansion, averages: SampleAverages | None) -> pd.DataFrame:
    """Tabulate the slopes in each numeric regressor. Without `averages`, the fit is one spline."""
    labels, rows = [], []
    for variable in (own for own in domain.variables if not own.is_trait):
        for label, row in _slopes(domain, variable, fit, averages):
            labels.append((variable.name, label))
            rows.append(row)
    matrix = np.reshape(rows, (len(rows), len(fit.coefficients)))
    estimate, error = matrix @ fit.coefficients, standard_errors(matrix, fit.covariance)
    half = normal_quantile(0.95) * error
    lower, upper = estimate - half, estimate + half
    if restriction := fit.restriction:
        lower, upper = restriction.of(estimate, matrix).intervals(estimate, half)
    columns = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
    index = pd.MultiIndex.from_tuples(labels, names=["regressor", "over"])
    return pd.DataFrame(columns, index)


def describe_averages(slopes: pd.DataFrame) -> str:
    """Say what the average effects are, in a sentence."""
    averages = slopes[_of_all_rows(slopes)].droplevel("over")
    parts = (
        f"{name} {row.estimate:.4g} {interval_text(row.lower, row.upper)}"
        for name, row in averages.iterrows()
    )
    return f"The average effect of one unit, with its 95% confidence interval: {'; '.join(parts)}."


def of_groups(slopes: pd.DataFrame) -> np.ndarray:
    """Mark the rows that are a group's."""
    return np.array([" = " in over for _, over in slopes.index], dtype=bool)


def slope_table(slopes: pd.DataFrame, name: str, heading: str) -> pd.DataFrame:
    """Format one regressor's slopes over parts of the sample, which may be none."""
    is_own = slopes.index.get_level_values("regressor") == name
    own = slopes[is_own & ~_of_all_rows(slopes)]
    limits = list(map(interval_text, own["lower"], own["upper"]))
    columns: list[Any] = [own.index.get_level_values("over"), own["estimate"], limits]
    labels = [name, "mean slope"] if heading == name else [heading, f"mean slope in {name}"]
    return pd.DataFrame(zip(*columns, strict=True), columns=[*labels, "95% interval"])


def averages_for_table(slopes: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of an ETable for the whole sample's slopes, and for the groups'."""
    own = slopes[of_groups(slopes) | _of_all_rows(slopes)]
    labels = [
        f"Mean slope in {name}" if over == ALL_ROWS else f"Mean slope in {name}, {over}"
        for name, over in own.index
    ]
    return normal_rows(labels, own["estimate"], own["std_error"])


def _of_all_rows(slopes: pd.DataFrame) -> np.ndarray:
    return slopes.index.get_level_values("over") == ALL_ROWS


def _slopes(
    domain: Domain, variable: Variable, fit: Expansion, averages: SampleAverages | None
) -> Iterator[tuple[str, Floats]]:
    """Yield each slope's label, and its weights on the coefficients."""
    name, features = variable.name, domain.composed(fit.features)
    if averages is None:
        if variable.levels is None:
            yield ALL_ROWS, fit.mean_derivatives()
    elif name in averages.slopes:
        yield ALL_ROWS, averages.slopes[name]
        for pair, rows in averages.group_slopes.items():
            if pair.variable == name and pair.group not in averages.endogenous:
                yield from zip(domain.variable(pair.group).descriptions, rows, strict=True)
    if variable.values is not None:
        return
    ends = np.unique(typical_values(variable, domain.composed(fit.basis), fit.means, QUARTERS))
    if averages is None or len(domain.variables) == 1:
        rows = features.matrix({name: ends})
    else:
        rows = averages.rows(features, {name: ends}, 0, "")
    stretches = (f"{start} to {end}" for start, end in pairwise(variable.short_labels(ends)))
    yield from zip(stretches, np.diff(rows, axis=0) / np.diff(ends)[:, None], strict=True)
