"""The picture of an estimated function: its band, other curves beside it, and straight lines."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np

from .._checks import choice
from .._errors import FastIVError
from .._types import Floats
from ..bases.design import Columns
from ..diagnostics.straight_lines import METHODS, Lines
from . import plots
from .domain import Domain, Variable

MOST_CURVES = 8
DASHES = ("-", "-.", (0, (6, 2)), (0, (1, 1)))
LINE_STYLES = {"2sls": "--", "ols": ":"}
DERIVATIVES = ("", "slope of ", "second derivative of ", "third derivative of ")


@dataclass(frozen=True, eq=False)
class Picture:
    """What all of a plot's panels share."""

    domain: Domain
    outcome: str
    band: Callable[[Columns, int, str], dict[str, Floats]]  # given points, `deriv` and `wrt`
    level: float
    deriv: int = 0
    reference: Columns | None = None
    lines: Lines | None = None
    compare: tuple[str, ...] = ()
    style: Mapping[str, Any] = field(default_factory=dict)

    def draw(self, ax: Any, variable: Variable, by: tuple[Variable, Floats] | None) -> None:
        order, wrt = self.domain.derivative(self.deriv, variable.name if self.deriv else None)
        along = self.domain.slice(variable, 200, central=True)
        points, style = along[variable.name], dict(self.style)
        label = style.pop("label", None)
        if by is None:
            band_label = None if label else f"{100 * self.level:g}% uniform band"
            curves = [(along, ("estimate" if label is None else label, band_label))]
        else:
            other, prefix = by[0], "" if label is None else f"{label}, "
            curves = [
                ({**along, other.name: 0 * points + at}, (prefix + other.describe(at), None))
                for at in by[1]
            ]
        for (columns, labels), dashes in zip(curves, cycle(DASHES)):
            if by and style.keys() & {"color", "c"}:  # one colour would not tell them apart
                style = {key: style[key] for key in style.keys() - {"ls"}} | {"linestyle": dashes}
            band = self.band(columns, order, wrt)
            limits = band["lower"], band["upper"]
            colour = plots.draw_curve(
                ax, variable, points, band["estimate"], limits, labels, **style
            )
            lines = self._lines(columns, order, wrt)
            for method, values in lines.items():
                name = method.upper() if columns is curves[0][0] else None
                look = {"color": colour if by or label else "0.15", "linewidth": 1.2}
                ax.plot(points, values, LINE_STYLES[method], label=name, **look)
        plots.finish(ax, variable, points, self._quantity(order))

    def _lines(self, columns: Columns, order: int, wrt: str) -> dict[str, Floats]:
        if self.lines is None:
            return {}
        if "2sls" in self.compare and np.isnan(self.lines.slopes[:, 0]).any():
            raise FastIVError("Taken linearly, the instruments determine no 2SLS line to compare.")
        values = self.lines.values(columns, order, wrt)
        if self.reference is not None:
            values = values - self.lines.values(self.reference)
        return {method: values[:, METHODS.index(method)] for method in self.compare}

    def _quantity(self, order: int) -> str:
        if self.reference is None:
            return DERIVATIVES[order] + self.outcome
        at = (v.describe(self.reference[v.name][0]) for v in self.domain.variables)
        return f"{self.outcome}, relative to {', '.join(at)}"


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
    domain.warn_outside({v.name: values if v is variable else values[:0] for v in domain.variables})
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
