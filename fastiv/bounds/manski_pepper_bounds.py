"""Bounds under monotone response and monotone selection."""

from typing import Any

import numpy as np

from .._checks import fraction
from .._config import entry_point
from .._errors import FastIVError
from .._types import Cluster, Data, Floats, PanelColumns
from ..formulas.reading import Model, read_sample
from ..moments.cell_means import Cells
from ..results.bounds_table import BoundsResult
from ._discrete_intervals import bounds_result, contrast_label, contrast_places, value_labels


@entry_point
def manski_pepper_bounds(
    model: Model,
    data: Data | None = None,
    *,
    contrast: tuple[Any, Any] | None = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> BoundsResult:
    """Bound g, the mean outcome at each value of a discrete x, with no instrument.

    Each unit's outcome is assumed not to fall with x (monotone treatment response), and units that
    chose a higher x to have no lower mean outcomes at any x (monotone treatment selection). Then

        Σₖ P(xₖ) E[y | x = min(xₖ, xⱼ)] ≤ g(xⱼ) ≤ Σₖ P(xₖ) E[y | x = max(xₖ, xⱼ)].

    Parameters
    ----------
    model : str or Arrays
        ``"y ~ x"``, or ``Arrays(y, x, None)``. To condition on a variable, pass a subsample.
    data, weights, cluster, panel
        As for `sieve_iv`.
    contrast : (low, high), optional
        Bound the average treatment effect g(high) − g(low) instead of the levels.
    level : float
        The level of the confidence intervals.

    Returns
    -------
    BoundsResult

    References
    ----------
    Horowitz (2011), §6.2; Manski and Pepper (2000); Imbens and Manski (2004).

    Examples
    --------
    >>> data = fi.simulate.ordered_choice(20_000, rng=0).data  # g(2) − g(0) = 2
    >>> table = fi.manski_pepper_bounds("y ~ x", data, contrast=(0, 2)).table
    >>> bool(table.lower[0] <= 2 <= table.upper[0])
    True
    """
    level = fraction("level", level)
    sample = read_sample(model, data, weights, cluster, panel, keep_singletons=True)
    names = sample.layout.regressors + sample.layout.controls
    if len(names) != 1 or sample.layout.instruments or not sample.layout.intercept:
        raise FastIVError(
            "manski_pepper_bounds takes 'y ~ x': one regressor, and no instruments or controls. To "
            "condition on a variable, pass each of its subsamples."
        )
    cells = Cells.of(sample, names)
    labels, places = value_labels(sample, cells.design.axes[0]), np.arange(len(cells.shares))
    # A bound on g_j averages the cells' means, with those on one side of j replaced by j's own.
    bounds, gradients = [], []
    for side in (np.minimum, np.maximum):
        stand_ins = side.outer(places, places)
        values = cells.means[stand_ins] @ cells.shares
        in_means = [np.bincount(row, cells.shares, len(places)) for row in stand_ins]
        bounds.append(values + sample.mean(sample.layout.outcome))
        gradients.append(np.hstack([in_means, cells.means[stand_ins] - values[:, None]]))
    rows, found, slopes = {names[0]: labels}, np.array(bounds), np.array(gradients)
    if contrast is not None:
        low, high = contrast_places(names[0], labels, contrast)
        rows = contrast_label(labels, low, high)
        found, slopes = _of_contrast(found, low, high), _of_contrast(slopes, low, high)
    return bounds_result(
        "Manski–Pepper bounds",
        sample,
        rows=rows,
        bounds=found,
        gradients=slopes,
        cells=cells,
        level=level,
    )


def _of_contrast(of_levels: Floats, low: int, high: int) -> Floats:
    """Turn the levels' bounds, or their gradients, into those of g(high) − g(low).

    The lower bound is zero, by monotone response. The upper one is upper(high) − lower(low).
    """
    lower, upper = of_levels
    return np.array([[0 * lower[0]], [upper[high] - lower[low]]])
