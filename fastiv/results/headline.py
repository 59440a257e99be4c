"""The numbers that a curve's summary leads with."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._types import Floats
from ..bases.axis import Axis
from ..bases.design import Design
from ..bases.evaluation import Columns
from ..bases.families import BSpline
from .comparisons import Comparison
from .tables import normal_rows
from .variable import Variable

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
MOST_DUMMIES = 6
AVERAGING_NOTE = (
    "Each table moves one regressor, and averages over the others' values in the sample."
)
# Given points, `deriv`, `wrt` and a comparison: a pointwise band.
Pointwise = Callable[[Columns, int, str, Comparison], dict[str, Floats]]


def typical_values(
    variable: Variable, features: Any, means: Floats | None, levels: Floats = LEVELS
) -> Floats:
    """Return round numbers near a regressor's quantiles, from what a result has kept.

    Those of a discrete regressor are among its own values.
    """
    if (
        means is not None
        and isinstance(features, Design)
        and _is_fine(features.axis(variable.name))
    ):
        axis = features.axis(variable.name)
        # A B-spline's mean is about the share of the rows around its centre.
        shares = np.maximum(means @ features.lift(axis.name, np.eye(axis.size)), 0)
        values = np.interp(levels, np.cumsum(shares) - shares / 2, axis.nodes)
    elif len(variable.rug):
        values = np.quantile(variable.rug, levels)
    else:
        values = variable.low + levels * (variable.high - variable.low)
    if variable.support is not None:
        return variable.nearest(values)
    span = np.ptp(values) or variable.high - variable.low
    rounded = values.round(1 - math.floor(math.log10(span / 3))) + 0.0  # never -0
    return np.clip(rounded, variable.low, variable.high)


def _is_fine(axis: Axis) -> bool:
    """Return whether a basis is a spline fine enough for its means to show the quantiles."""
    if not isinstance(axis.family, BSpline) or axis.transform is not None:
        return False
    return axis.segments >= 12 or axis.support is not None or bool(axis.mass_points)


def headline_table(variable: Variable, values: Floats, pointwise: Pointwise) -> pd.DataFrame:
    """Tabulate g along one regressor, with its slope or each value's effect against the first."""
    values = np.unique(values)
    columns = {variable.name: values}
    parts = {"g": pointwise(columns, 0, "", Comparison())}
    if variable.values is None:
        parts["slope"] = pointwise(columns, 1, variable.name, Comparison())
    else:
        parts["effect"] = pointwise(columns, 0, "", Comparison({variable.name: values[:1]}))
    table = pd.concat({name: pd.DataFrame(part) for name, part in parts.items()}, axis=1)
    return table.set_axis(pd.Index(variable.short_labels(values), name=variable.name))


def interval_text(lower: float, upper: float) -> str:
    return f"[{lower:.4g}, {upper:.4g}]"


def with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    """Format a headline table as text: each estimate, and then its confidence interval."""
    columns = [pd.Series(table.index, table.index, name=table.index.name)]
    for name in table.columns.unique(0):
        own = table[name]
        limits = list(map(interval_text, own["lower"], own["upper"]))
        columns += [
            own["estimate"].rename(name),
            pd.Series(limits, table.index, name="95% interval"),
        ]
    return pd.concat([column.reset_index(drop=True) for column in columns], axis=1)


def for_table(variable: Variable, table: pd.DataFrame) -> pd.DataFrame:
    """Pick a headline table's rows for an ETable: the quartiles' slopes, or the values' effects."""
    if variable.values is None:
        rows = table["slope"].iloc[1:-1] if len(table) == len(LEVELS) else table["slope"]
        labels = [f"Slope at {variable.name} = {at}" for at in rows.index]
    else:
        rows = table["effect"].iloc[1:]
        labels = [f"{variable.name} from {table.index[0]} to {at}" for at in rows.index]
    return normal_rows(labels, rows["estimate"], rows["std_error"])


def fold_dummies(table: pd.DataFrame, shown: Any = ()) -> tuple[pd.DataFrame, list[str]]:
    """Fold the dummies of any long category out of a table of coefficients, into one line.

    The rows that are named as `shown` stay.
    """
    stems = pd.Series(
        [label if label in shown else re.sub(r"\[.*?\]", "", label) for label in table.index],
        dtype=object,
    )
    counts = stems.value_counts(sort=False)
    folded = counts[counts > MOST_DUMMIES]
    listed = ", ".join(f"{count:,} for {stem}" for stem, count in folded.items())
    lines = [f"Not shown: {listed}. tidy() has every coefficient."] if listed else []
    return table[~stems.isin(folded.index).to_numpy()], lines
