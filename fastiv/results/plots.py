"""Drawing. matplotlib is imported on the first plot."""

from typing import Any

import numpy as np

from .._errors import FastIVError
from .._types import Floats
from .variable import Variable

MOST_DOTS = 30  # beyond which a discrete number is drawn as a line through its values
TO_SAVE = "To save a plot, call matplotlib.pyplot.savefig after it."


def text(label: object) -> str:
    """Escape a label, so that matplotlib does not read it as mathematics, or hide it."""
    escaped = str(label).replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if escaped.startswith("_") else escaped


def panels(
    ax: Any, rows: int = 1, columns: int = 1, *, advice: str = TO_SAVE, **options: Any
) -> np.ndarray:
    """Return the caller's axes, or those of a new figure, as a flat array."""
    if ax is None:
        import matplotlib.pyplot as plt

        size = (6.4, 4.2) if rows * columns == 1 else (4.0 * columns, 3.2 * rows)
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    axes = np.ravel(ax)
    if len(axes) != rows * columns or not hasattr(axes[0], "plot"):
        raise FastIVError(f"ax must be {rows * columns} matplotlib axes. {advice}")
    return axes


def draw_curve(
    ax: Any,
    variable: Variable,
    points: Floats,
    middle: Floats,
    limits: Any,
    labels: Any,
    **style: Any,
) -> Any:
    """Draw a line in a shaded band, or dots with bars for a discrete variable.

    Return its colour.
    """
    is_dotted = _is_dotted(variable, points)
    if is_dotted:
        style = {"marker": "o", **({} if {"ls", "linestyle"} & set(style) else {"ls": ""}), **style}
    try:
        (line,) = ax.plot(points, middle, label=text(labels[0]), **style)
    except (AttributeError, TypeError, ValueError) as error:
        raise FastIVError(f"matplotlib cannot draw a line with these options: {error}") from None
    colour = line.get_color()
    if limits is not None and not is_dotted:
        ax.fill_between(points, *limits, label=labels[1], color=colour, alpha=0.2, linewidth=0)
    elif limits is not None:
        ax.vlines(points, *limits, color=colour, label=labels[1])
    if variable.levels is not None:
        ax.set_xticks(points, [text(label) for label in variable.labelled(points)])
    elif is_dotted and len(points) <= 12 and len(ax.lines) == 1:
        ax.set_xticks(points)
    elif is_dotted and not np.isin(points, ax.get_xticks()).all():  # another group's values
        ax.xaxis.set_major_locator(_automatic_ticks())
    return colour


def _automatic_ticks() -> Any:
    from matplotlib.ticker import AutoLocator

    return AutoLocator()


def _is_dotted(variable: Variable, points: Floats) -> bool:
    has_few_values = variable.support is not None and len(points) <= MOST_DOTS
    return variable.values is not None or has_few_values


def finish(ax: Any, variable: Variable, points: Floats, ylabel: str) -> None:
    """Add the axis labels, the rug and the legend."""
    rug = variable.rug[(variable.rug >= points.min()) & (variable.rug <= points.max())]
    if not _is_dotted(variable, points):
        style = {"color": "0.2", "alpha": 0.3, "markersize": 7}
        ax.plot(rug, np.full(len(rug), 0.015), "|", transform=ax.get_xaxis_transform(), **style)
    elif len(points) <= 4:
        ax.set_xmargin(0.3)
    ax.set(xlabel=text(variable.name), ylabel=text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    _legend_above_the_data(ax)


def _legend_above_the_data(ax: Any) -> None:
    """Put the legend in a clear strip inside the axes, where no layout clips it."""
    room = ax.get_window_extent()
    for columns in (4, 3, 2, 1):
        legend = ax.legend(frameon=False, loc="upper left", ncols=columns, fontsize="small")
        if (box := legend.get_window_extent()).width <= 0.95 * room.width:
            break
    bottom, top = ax.get_ylim()
    highest = ax.dataLim.y1
    if ax.get_autoscaley_on() and ax.get_yscale() == "linear" and np.isfinite(highest):
        strip = min(1.15 * (room.y1 - box.y0) / room.height + 0.02, 0.6)
        ax.set_ylim(bottom, max(top, bottom + (highest - bottom) / (1 - strip)), auto=None)
