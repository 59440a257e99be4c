"""The functions that the data allow when the instruments may be slightly invalid."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._config import entry_point
from .._errors import FastIVError
from .._types import Floats
from ..bases.design import Design
from ..bases.evaluation import Columns
from ..results import plots
from ..results.bounds_table import BoundsResult, midpoints
from ..results.domain import Domain
from ..results.variable import Variable
from ._linear_programs import Polyhedron

Limits = tuple[Floats, Floats, Floats]  # rows, lower, upper
MOST_POINTS = 10_000


@dataclass(frozen=True, eq=False)
class IdentifiedSet:
    """The identified set as linear inequalities on coefficients θ.

    g = level + scale × (design @ θ), so that θ is of order one. Beside the restrictions on g,

        |reduced_form − first_stage @ θ| ≤ violation / scale + margins.
    """

    design: Design
    level: float
    scale: float
    first_stage: Floats  # E[design | w], a row for each grid point
    reduced_form: Floats  # E[(y − level) / scale | w]
    fixed: tuple[Limits, ...]  # restrictions on g itself
    second_derivatives: Floats  # g″ at each grid point, as rows of coefficients
    margins: Floats | float = 0.0  # added to the violation at each grid point, in units of `scale`

    def widened(self, margins: Floats) -> "IdentifiedSet":
        return replace(self, margins=margins / self.scale)

    def _restrictions(self, curvature: float | None) -> list[Limits]:
        parts = list(self.fixed)
        if curvature is not None:
            limit = np.full(len(self.second_derivatives), curvature)
            parts.append((self.second_derivatives, -limit, limit))
        return [self._scaled(*part) for part in parts]

    def _scaled(self, rows: Floats, lower: Floats, upper: Floats) -> Limits:
        offset = self._offset(rows)
        return rows, (lower - offset) / self.scale, (upper - offset) / self.scale

    def _offset(self, rows: Floats) -> Floats:
        """Return the part of `rows` @ g that comes from `level`: none for a slope or contrast."""
        weight = rows @ self.design.constant
        return self.level * np.where(np.abs(weight) > 1e-12 * np.abs(rows).sum(axis=1), weight, 0)

    def bounds(
        self, rows: Floats, violation: float, curvature: float | None
    ) -> tuple[Floats, Floats]:
        slack = violation / self.scale + self.margins
        moments = self.first_stage, self.reduced_form - slack, self.reduced_form + slack
        parts = zip(moments, *self._restrictions(curvature), strict=True)
        lower, upper = Polyhedron(*map(np.concatenate, parts)).ranges(rows)
        return self._offset(rows) + self.scale * lower, self._offset(rows) + self.scale * upper

    def least_violation(self, curvature: float | None, zero: Floats | None = None) -> float:
        """Return the smallest violation at which the set is not empty, or inf if there is none.

        If `zero` is given, g must also satisfy `zero` @ g = 0.
        """
        parts = self._restrictions(curvature)
        parts += [] if zero is None else [self._scaled(zero, np.zeros(1), np.zeros(1))]
        parts = [(np.pad(rows, ((0, 0), (0, 1))), low, high) for rows, low, high in parts]
        ones = np.ones(len(self.reduced_form))
        for sign in (1, -1):  # sign × (fitted − observed) + violation + margin ≥ 0
            rows = np.column_stack([sign * self.first_stage, ones])
            parts.append((rows, sign * self.reduced_form - self.margins, np.inf * ones))
        program = Polyhedron(*map(np.concatenate, zip(*parts, strict=True)))
        violation = np.append(np.zeros(self.design.size), 1)
        least = program.minimum(violation)
        return np.inf if np.isnan(least) else max(least, 0.0) * self.scale


class Sets(NamedTuple):
    estimated: IdentifiedSet
    confidence_set: IdentifiedSet | None  # covers the identified set, if a level was given


def panel_table(
    sets: Sets, rows: Floats, panels: tuple[tuple[float, float | None], ...], frame: Any
) -> pd.DataFrame:
    """Tabulate the bounds on `rows` @ g for each panel, a pair (violation, curvature).

    With several panels, those two are the table's first columns.
    """
    tables = []
    for violation, curvature in panels:
        lower, upper = sets.estimated.bounds(rows, violation, curvature)
        columns = {"lower": lower, "upper": upper, "midpoint": midpoints(lower, upper)}
        if sets.confidence_set is not None:
            limits = sets.confidence_set.bounds(rows, violation, curvature)
            columns["ci_lower"], columns["ci_upper"] = limits
        table = frame(**columns)
        if len(panels) > 1:
            limit = np.inf if curvature is None else curvature
            table.insert(0, "curvature", limit, allow_duplicates=True)
            table.insert(0, "violation", violation, allow_duplicates=True)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def envelope_points(domain: Domain, points: Any) -> dict[str, Floats]:
    columns = domain.read(points)
    if (count := len(columns[domain.names[0]])) > MOST_POINTS:
        raise FastIVError(
            f"{count:,} points are too many for bounds; the limit is {MOST_POINTS:,}."
        )
    domain.warn_outside(columns)
    return columns


class ReducedForm(NamedTuple):
    """The series regression of y on a single instrument, where the bound on E[u | w] is imposed."""

    domain: Domain
    points: Columns
    values: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnvelopeResult(BoundsResult):
    """The envelopes of the identified set, and any confidence limits around them.

    Attributes
    ----------
    table : DataFrame
        The points, ``lower``, ``upper`` and ``midpoint``; with several panels, also ``violation``
        and ``curvature``; with a level, ``ci_lower`` and ``ci_upper``. An unbounded side is
        infinite, and an empty set is NaN.
    is_empty : bool
        Whether any panel's estimated set is empty.
    is_rejected : bool
        Whether one is empty by more than sampling noise, at the level or else at 95%.
    smallest_violation : float, or Series by curvature
        The least violation that the data and the restrictions allow.
    nobs : int
        The number of rows used.
    """

    is_rejected: bool
    smallest_violation: Any
    _sets: Sets
    _domain: Domain
    _panels: tuple[tuple[float, float | None], ...]
    _points: Columns
    _reduced_form: ReducedForm | None

    def _table(self) -> pd.DataFrame:
        count = len(self.table) // len(self._panels)
        per_panel = 9 if len(self._panels) == 1 else 3
        shown = np.unique(np.linspace(0, count - 1, per_panel).round().astype(int))
        starts = count * np.arange(len(self._panels))
        return self.table.iloc[(starts[:, None] + shown).ravel()].reset_index(drop=True)

    @entry_point
    def derivative(
        self, points: Any = None, deriv: int = 1, wrt: str | int | None = None
    ) -> pd.DataFrame:
        """Return bounds on a derivative (a marginal effect), laid out like `table`.

        Parameters
        ----------
        points : array or frame, optional
            By default, those of `table`.
        deriv : int
            The order of the derivative, from 0 to 3.
        wrt : str or int, optional
            With several regressors, the name or position of the one to differentiate in.
        """
        columns = self._points if points is None else envelope_points(self._domain, points)
        rows = self._sets.estimated.design.matrix(columns, *self._domain.derivative(deriv, wrt))
        return panel_table(
            self._sets, rows, self._panels, lambda **b: self._domain.frame(columns, **b)
        )

    def _contrast(self, a: Any, b: Any) -> Floats:
        first, second = (
            self._sets.estimated.design.matrix(envelope_points(self._domain, p)) for p in (a, b)
        )
        if len(first) != 1 or len(second) != 1:
            raise FastIVError("A difference is between two single points.")
        return first - second

    @entry_point
    def difference(self, a: Any, b: Any) -> pd.DataFrame:
        """Return bounds on the treatment effect g(a) − g(b), a row for each panel.

        They are tighter than the envelopes imply. A curve's `contrast` has the opposite sign.

        Parameters
        ----------
        a, b : number or sequence
            Two points, each with a value for every regressor.
        """
        return panel_table(
            self._sets, self._contrast(a, b), self._panels, lambda **b: pd.DataFrame(b)
        )

    @entry_point
    def breakdown(self, a: Any, b: Any) -> Any:
        """Return the breakdown point: the violation up to which g(a) − g(b) keeps its sign.

        It equals `smallest_violation` if the sign is never determined, and is infinite if the
        restrictions alone determine it. With several curvatures it is a Series.

        Parameters
        ----------
        a, b : number or sequence
            Two points, each with a value for every regressor.
        """
        return by_curvature(self._sets.estimated, self._panels, self._contrast(a, b))

    def plot(self, ax: Any = None) -> Any:
        """Draw the envelopes and the midpoint for one regressor, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
            One for each panel: violations down the rows, curvatures across. By default, new ones.
        """
        if len(self._domain.variables) > 1:
            raise FastIVError("Envelopes can be drawn for one regressor only; use the table.")
        variable, across = self._domain.variables[0], len({c for _, c in self._panels})
        axes = plots.panels(ax, len(self._panels) // across, across, sharex=True, sharey=True)
        order = np.argsort(self._points[variable.name])
        points = self._points[variable.name][order]
        for j, (panel, (violation, curvature)) in enumerate(zip(axes, self._panels, strict=True)):
            part = self.table.iloc[j * len(points) + order]
            _draw_panel(panel, variable, points, part)
            limit = "" if curvature is None else f", curvature {curvature:g}"
            panel.set_title(f"violation {violation:g}{limit}{_remark(part)}", fontsize="medium")
            plots.finish(panel, variable, points, self._about.outcome)
        return axes[0] if len(axes) == 1 else axes.reshape(-1, across)

    def plot_reduced_form(self, ax: Any = None) -> Any:
        """Draw E[y | w] plus and minus each violation, between which E[g(x) | w] must lie.

        Parameters
        ----------
        ax : matplotlib axes, optional
            One for each violation. By default, new ones. They are returned.
        """
        if self._reduced_form is None:
            raise FastIVError("This draws E[y | w] for one instrument. See reduced_form for more.")
        domain, columns, values = self._reduced_form
        variable, violations = domain.variables[0], dict.fromkeys(b for b, _ in self._panels)
        points = columns[variable.name]
        axes = plots.panels(ax, 1, len(violations), sharex=True, sharey=True)
        for panel, violation in zip(axes, violations, strict=True):
            limits, labels = (values - violation, values + violation), ("reduced form", "allowed")
            plots.draw_curve(panel, variable, points, values, limits, labels)
            panel.set_title(f"violation {violation:g}", fontsize="medium")
            plots.finish(panel, variable, points, self._about.outcome)
        return axes[0] if len(axes) == 1 else axes


def _draw_panel(ax: Any, variable: Variable, points: Floats, table: pd.DataFrame) -> None:
    def finite(column: str) -> Floats:
        return np.where(np.isfinite(table[column]), table[column], np.nan)

    envelopes, labels = (finite("lower"), finite("upper")), ("midpoint", "identified set")
    plots.draw_curve(ax, variable, points, finite("midpoint"), envelopes, labels)
    if "ci_lower" in table:
        style = "--" if variable.values is None else "_"
        ax.plot(points, finite("ci_lower"), style, color="0.4", label="confidence limits")
        ax.plot(points, finite("ci_upper"), style, color="0.4")


def _remark(table: pd.DataFrame) -> str:
    if table["lower"].isna().all():
        return ": empty"
    return ": unbounded" if np.isinf(table[["lower", "upper"]].to_numpy()).any() else ""


def by_curvature(allowed: IdentifiedSet, panels: Any, zero: Floats | None = None) -> Any:
    """Return the smallest feasible violation: a float, or a Series if curvatures differ."""
    found = {c: allowed.least_violation(c, zero) for c in dict.fromkeys(c for _, c in panels)}
    if len(found) > 1:
        return pd.Series(found).rename_axis("curvature")
    return next(iter(found.values()))
