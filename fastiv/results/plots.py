"""Drawing. matplotlib is imported on the first plot."""

from typing import Any

import numpy as np

from .._errors import FastIVError
from .._types import Floats
from .domain import Variable


def text(label: object) -> str:
    """A label that matplotlib shows as it is, and does not read as mathematics."""
    return str(label).replace("$", r"\$")


def panels(ax: Any, rows: int = 1, columns: int = 1, **options: Any) -> np.ndarray:
    """The caller's axes, or those of a new figure, as a flat array."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (6.4, 4.2) if rows * columns == 1 else (4.0 * columns, 3.2 * rows)
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    axes = np.ravel(ax)
    if len(axes) != rows * columns or not hasattr(axes[0], "plot"):
        raise FastIVError(
            f"ax must be {rows * columns} matplotlib axes. To save a plot, call "
            "matplotlib.pyplot.savefig after it."
        )
    return axes


def draw_curve(
    ax: Any,
    variable: Variable,
    points: Floats,
    middle: Floats,
    limits: Any,
    labels: Any,
    **style: Any,
) -> None:
    """A line in a shaded band, or dots with bars for a discrete variable."""
    if variable.values is None:
        (line,) = ax.plot(points, middle, label=labels[0], **style)
        if limits is not None:
            shade = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            ax.fill_between(points, *limits, label=labels[1], **shade)
        return
    (line,) = ax.plot(points, middle, "o", label=labels[0], **style)
    if limits is not None:
        ax.vlines(points, *limits, color=line.get_color(), label=labels[1])
    if variable.levels is not None:
        ax.set_xticks(points, [text(label) for label in variable.labelled(points)])


def finish(ax: Any, variable: Variable, points: Floats, ylabel: str) -> None:
    """Axis labels, the rug and the legend."""
    rug = variable.rug[(variable.rug >= points.min()) & (variable.rug <= points.max())]
    if variable.values is None:
        style = {"color": "0.2", "alpha": 0.3, "markersize": 7}
        ax.plot(rug, np.full(len(rug), 0.015), "|", transform=ax.get_xaxis_transform(), **style)
    ax.set(xlabel=text(variable.name), ylabel=text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
