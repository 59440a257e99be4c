"""What the bounds for a discrete regressor share: its values, and confidence limits."""

from statistics import NormalDist
from typing import Any

import numpy as np

from .._errors import FastIVError, warn
from .._types import Floats
from ..bases.axis import Axis
from ..diagnostics.checks import Diagnostics, alphabetical_order
from ..inference.reference_laws import imbens_manski
from ..moments.cell_means import Cells
from ..moments.scores import covariance_label
from ..results.bounds_table import BoundsResult
from ..results.reporting import check_and_report
from ..results.tables import beside
from ..rows.categories import level_label
from ..rows.sample import Sample
from ..solvers.whitening import standard_errors


def value_labels(sample: Sample, axis: Axis) -> list[Any]:
    assert axis.values is not None
    levels = sample.layout.levels.get(axis.name)
    return axis.values.tolist() if levels is None else [levels[int(code)] for code in axis.values]


def contrast_places(name: str, labels: list[Any], contrast: Any) -> tuple[int, int]:
    if not isinstance(contrast, tuple | list) or len(contrast) != 2:
        raise FastIVError(f"contrast must be a pair (low, high) of values of {name!r}.")
    for value in contrast:
        if value not in labels:
            listed = ", ".join(map(level_label, labels[:30]))
            raise FastIVError(f"{name!r} never takes the value {value!r}; it takes {listed}.")
    low, high = map(labels.index, contrast)
    if low >= high:
        raise FastIVError(f"contrast must be (low, high) with low first, not {contrast!r}.")
    return low, high


def bounds_result(
    title: str,
    sample: Sample,
    *,
    rows: dict[str, Any],
    bounds: Floats,
    gradients: Floats,
    cells: Cells,
    level: float,
    notes: tuple[str, ...] = (),
) -> BoundsResult:
    """Build the table of bounds, with delta-method confidence intervals (Imbens–Manski).

    `bounds` has shape (2, row), lower first. `gradients` has a further axis, for the derivatives
    with respect to the cells' means and then their shares.
    """
    is_influential = (np.abs(gradients[..., : len(cells.shares)]) > 0.2).any(axis=(0, 1))
    fewest = (cells.shares[is_influential] * sample.nobs).min(initial=np.inf)
    if fewest < 9.5:
        notes += (
            f"Some bounds rest on a mean of about {max(fewest, 1):.0f} row(s); their intervals "
            "are too short.",
        )
        warn(notes[-1])
    lower, upper = bounds
    lower_error, upper_error = (standard_errors(own, cells.covariance) for own in gradients)
    pairs = zip(upper - lower, np.maximum(lower_error, upper_error), strict=True)
    two_sided = np.array([imbens_manski(*pair, level) for pair in pairs])
    one_sided = NormalDist().inv_cdf(level)
    results = {
        "lower": lower,
        "upper": upper,
        "midpoint": (lower + upper) / 2,
        "ci_lower": lower - two_sided * lower_error,
        "ci_upper": upper + two_sided * upper_error,
        "limit_lower": lower - one_sided * lower_error,
        "limit_upper": upper + one_sided * upper_error,
    }
    table = beside(rows, results)
    crossing = lower - upper > 1e-12 * np.abs(bounds).max()
    gap_errors = standard_errors(gradients[0] - gradients[1], cells.covariance)
    critical = NormalDist().inv_cdf(1 - (1 - level) / len(lower))  # Bonferroni, over the rows
    empty = bool((crossing & (lower - upper > critical * gap_errors)).any())
    if empty:
        notes += ("A lower bound exceeds its upper bound: the data contradict the assumptions.",)
    elif crossing.any():
        notes += ("A lower bound is above its upper bound, but by no more than sampling error.",)
    diagnostics = Diagnostics(
        bounds.size, warnings=(alphabetical_order(sample, cells.design.axes[-1].name),)
    )
    about = check_and_report(
        title,
        sample,
        diagnostics,
        ("Confidence level", f"{100 * level:g}%"),
        covariance=covariance_label(sample),
        notes=notes,
    )
    return BoundsResult(nobs=sample.nobs, table=table, is_empty=empty, _about=about)


def contrast_label(labels: list[Any], low: int, high: int) -> dict[str, list[str]]:
    return {"contrast": [f"g({level_label(labels[high])}) - g({level_label(labels[low])})"]}
