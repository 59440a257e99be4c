"""The picture of an estimated function: its band, other curves beside it, and straight lines."""

import base64
import io
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from .._checks import choice
from .._errors import FastIVError, IdentificationError
from .._types import Floats
from ..bases.evaluation import Columns
from ..diagnostics.straight_lines import METHODS, Lines
from . import plots
from .comparisons import Comparison
from .domain import Domain
from .sample_averages import GroupSummary, Pair
from .variable import Variable

POINTS = 200
MOST_CURVES = 8
# An average is drawn where groups with this share of the rows have data.
COMMON_SHARE = 0.75
DASHES = ("-", "-.", (0, (6, 2)), (0, (1, 1)))
THIN = {"linewidth": 0.9, "markersize": 3}  # a group's curve beside the average
LINE_STYLES = {"2sls": "--", "ols": ":"}
DERIVATIVES = ("", "slope of ", "second derivative of ", "third derivative of ")


class _Curve(NamedTuple):
    columns: Columns
    labels: tuple[str, str | None]  # of the line and of its band
    has_band: bool = True


class Drawn(NamedTuple):
    values: list[tuple[Floats, Floats]]  # the points and the estimates of each curve with a band
    given: set[str]  # the regressors that the curves do not average over


@dataclass(frozen=True, eq=False)
class Picture:
    """What all of a plot's panels share."""

    domain: Domain
    outcome: str
    band: Callable[[Columns, int, str], dict[str, Floats]]  # given points, `deriv` and `wrt`
    level: float
    deriv: int = 0
    comparison: Comparison = field(default_factory=Comparison)
    groups: Mapping[Pair, GroupSummary] = field(default_factory=dict)
    lines: Lines | None = None
    compare: tuple[str, ...] = ()
    style: Mapping[str, Any] = field(default_factory=dict)
    joins_values: bool = False  # whether a discrete number's curve is a line, and not dots

    def draw(self, ax: Any, variable: Variable, by: tuple[Variable, Floats] | None) -> None:
        self.finish(ax, variable, self.draw_curves(ax, variable, by).given)

    def draw_curves(self, ax: Any, variable: Variable, by: tuple[Variable, Floats] | None) -> Drawn:
        order, wrt = self.domain.derivative(self.deriv, variable.name if self.deriv else None)
        style = dict(self.style)
        label = style.pop("label", None)
        curves = self._curves(variable, by, label)
        has_one_colour = len(curves) > 1 and bool(style.keys() & {"color", "c"})
        are_lines_coloured = bool(label) or sum(curve.has_band for curve in curves) > 1
        banded = []
        for curve, dashes in zip(curves, cycle(DASHES)):
            look = style if curve.has_band else style | THIN
            if has_one_colour:
                look = {key: look[key] for key in look.keys() - {"ls"}} | {"linestyle": dashes}
            points, band = curve.columns[variable.name], self.band(curve.columns, order, wrt)
            limits = (band["lower"], band["upper"]) if curve.has_band else None
            colour = plots.draw_curve(
                ax, self._as_drawn(variable), points, band["estimate"], limits, curve.labels, **look
            )
            if not curve.has_band:
                continue
            banded.append((points, band["estimate"]))
            for method, values in self._lines(curve.columns, order, wrt).items():
                name = method.upper() if curve is curves[0] else None
                look = {"color": colour if are_lines_coloured else "0.15", "linewidth": 1.2}
                ax.plot(points, values, LINE_STYLES[method], label=name, **look)
        return Drawn(banded, {*curves[0].columns, *(self.comparison.reference or ())})

    def finish(self, ax: Any, variable: Variable, given: set[str]) -> None:
        points = variable.line(POINTS, central=True)
        plots.finish(ax, self._as_drawn(variable), points, self._quantity(given))

    def _as_drawn(self, variable: Variable) -> Variable:
        return replace(variable, support=None) if self.joins_values else variable

    def _curves(
        self, variable: Variable, by: tuple[Variable, Floats] | None, label: str | None
    ) -> list[_Curve]:
        """Return the curves of a panel: those asked for, or the average and any groups'."""
        if by is not None:
            return self._by_group(variable, *by, label, has_band=True)
        name = "estimate" if label is None else label
        labels = name, None if label else f"{100 * self.level:g}% uniform band"
        points = variable.line(POINTS, central=True)
        group = self._partner(variable)
        if group is None or group.values is None:
            return [_Curve({variable.name: points}, labels)]
        own = self.groups[Pair(variable.name, group.name)]
        has_data = (points >= own.low[:, None]) & (points <= own.high[:, None])  # groups × points
        common = points[own.shares @ has_data >= COMMON_SHARE]
        has_average = len(common) > len(points) / 4
        groups = self._by_group(variable, group, group.values, label, has_band=not has_average)
        if not has_average:
            return groups
        name = "average" if label is None else label
        return [_Curve({variable.name: common}, (name, labels[1])), *groups]

    def _partner(self, variable: Variable) -> Variable | None:
        """Return the first discrete regressor that interacts with this one, and is not held."""
        between, reference = self.comparison.between, self.comparison.reference or {}
        groups = (
            self.domain.variable(group) for name, group in self.groups if name == variable.name
        )
        free = (
            v for v in groups if v.name not in reference and not (between and v is between.variable)
        )
        return next((v for v in free if v.count <= MOST_CURVES), None)

    def _by_group(
        self,
        variable: Variable,
        group: Variable,
        values: Floats,
        label: str | None,
        *,
        has_band: bool,
    ) -> list[_Curve]:
        curves, prefix = [], "" if label is None else f"{label}, "
        for at in values:
            points = variable.line(POINTS, central=True, within=self._range(variable, group, at))
            columns = {variable.name: points, group.name: np.full(len(points), at)}
            if len(points):
                curves.append(_Curve(columns, (prefix + group.describe(at), None), has_band))
        return curves

    def _range(self, variable: Variable, group: Variable, at: float) -> tuple[float, float]:
        """Return the range of a variable in one group's rows, if that is known."""
        own = self.groups.get(Pair(variable.name, group.name))
        if own is None or group.values is None or at not in group.values:
            return -np.inf, np.inf
        place = np.searchsorted(group.values, at)
        return own.low[place], own.high[place]

    def _lines(self, columns: Columns, order: int, wrt: str) -> dict[str, Floats]:
        if self.lines is None or not self.compare:
            return {}
        if "2sls" in self.compare and np.isnan(self.lines.slopes[:, 0]).any():
            raise FastIVError("Taken linearly, the instruments determine no 2SLS line to compare.")
        signed = self.comparison.signed(columns)
        values = reduce(np.add, (sign * self._line_values(own, order, wrt) for sign, own in signed))
        return {method: values[:, METHODS.index(method)] for method in self.compare}

    def _line_values(self, columns: Columns, order: int, wrt: str) -> Floats:
        assert self.lines is not None
        composition = self.domain.composition
        if composition is None or not all(v.name in columns for v in composition.sources):
            return self.lines.values(columns, order, wrt)
        summands = composition.summands(columns, order, wrt)
        return np.sum(
            [(f * self.lines.values(own, k, name).T).T for own, f, k, name in summands], axis=0
        )

    def _quantity(self, given: set[str]) -> str:
        """Return the label of the vertical axis."""
        reference, between, is_centred = self.comparison
        parts = [DERIVATIVES[self.deriv] + self.outcome]
        if between is not None:
            parts.append(f"{between.describe()}, centred" if is_centred else between.describe())
            given = given | {between.variable.name}
        if reference is not None:
            at = (v.describe(reference[v.name][0]) for v in self.domain.only(reference).variables)
            parts.append(f"relative to {', '.join(at)}")
        return averaged_over(
            ", ".join(parts), [name for name in self.domain.names if name not in given]
        )


def averaged_over(quantity: str, names: Sequence[str]) -> str:
    """Add to an axis' label the regressors over which its quantity is averaged."""
    others = " and ".join(names) if len(names) <= 2 else "the other regressors"
    label = f"{quantity}, averaged over {others}" if names else quantity
    return textwrap.fill(label, 36) if ", " in label else label


def read_panels(
    domain: Domain, wrt: str | int | None, held: Variable | None, *, is_difference: bool
) -> list[Variable]:
    """Return the regressors that get a panel. A trait has one only for a difference of curves."""
    asked = domain.variables if wrt is None else (domain.variable(wrt),)
    shown = [variable for variable in asked if variable is not held]
    if not shown:
        raise FastIVError("by and wrt must name different regressors.")
    if identified := [variable for variable in shown if is_difference or not variable.is_trait]:
        return identified
    raise IdentificationError(
        f"The effect of {shown[0].name} itself is absorbed, so it has no curve. Give it as by."
    )


def read_compare(compare: str | Sequence[str] | None) -> tuple[str, ...]:
    if compare is None:
        return ()
    listed = compare if isinstance(compare, list | tuple) else (compare,)
    return tuple(dict.fromkeys(choice("compare", method, *METHODS) for method in listed))


def read_by(
    domain: Domain, by: Any, typical: Callable[[Variable], Floats]
) -> tuple[Variable, Floats]:
    """Read the option `by`: a regressor, and the values at which to hold it."""
    if len(domain.variables) < 2:
        raise FastIVError(
            "by needs a second regressor in the bracket, as in 'y ~ [x + z ~ w + z]', but this "
            "curve has only one."
        )
    if isinstance(by, Mapping) and len(by) == 1:
        ((name, given),) = by.items()
        variable = domain.variable(name)
        values = variable.read(np.atleast_1d(given))
    elif isinstance(by, str):
        variable = domain.variable(by)
        values = typical(variable)[1:-1] if variable.values is None else variable.values
    else:
        raise FastIVError("by must be a regressor's name, or {name: values}.")
    if not 0 < len(values) <= MOST_CURVES:
        raise FastIVError(
            f"by draws 1 to {MOST_CURVES} curves. Give {{{variable.name!r}: values}}."
        )
    domain.warn_outside({variable.name: values})
    return variable, values


def as_image(draw: Callable[[Any], Any], panels: int) -> str:
    """Return an HTML image, drawn without pyplot so that a notebook does not show it twice."""
    from matplotlib.figure import Figure

    size = (5.6, 3.6) if panels == 1 else (3.6 * panels, 3.0)
    figure, stream = Figure(figsize=size, layout="constrained"), io.BytesIO()
    draw(figure.subplots(1, panels))
    figure.savefig(stream, format="png", dpi=96)
    encoded = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="The estimate and its band" src="data:image/png;base64,{encoded}">'
