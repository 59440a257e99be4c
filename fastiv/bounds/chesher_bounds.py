"""Bounds for a discrete regressor that rises with one unobservable."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import fraction
from .._config import entry_point
from .._errors import FastIVError, IdentificationError
from .._types import Cluster, Data, Floats, PanelColumns
from ..formulas.reading import Model, read_sample, require_bracket
from ..moments.cell_means import Cells
from ..results.bounds_table import BoundsResult
from ..rows.categories import level_label
from ..rows.sample import Sample
from ..solvers.whitening import standard_errors
from ._discrete_intervals import bounds_result, contrast_label, contrast_places, value_labels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChesherResult(BoundsResult):
    """Chesher's bounds, with the probabilities that his condition compares.

    Attributes
    ----------
    probabilities : DataFrame
        For each value of the instruments and of x: the ``probability`` P(x ≤ value | w), and its
        ``std_error``.
    table, is_empty, nobs
        As for any `BoundsResult`. The table's ``rank`` is the ē at which each row holds.
    """

    probabilities: pd.DataFrame


class ConditionNotMet(IdentificationError):
    """The instruments do not move the regressor enough for Chesher's bounds."""

    probabilities: pd.DataFrame


@entry_point
def chesher_bounds(
    model: Model,
    data: Data | None = None,
    *,
    contrast: tuple[Any, Any] | None = None,
    level: float = 0.95,
    weights: str | None = None,
    cluster: Cluster = None,
    panel: PanelColumns = None,
) -> ChesherResult:
    """Bound g when x = H(w, e) rises with a uniform e, and c(e) = E[u | e, w] is monotone in e.

    If P(x ≤ xⱼ | w′) ≤ ē ≤ P(x < xⱼ | w″), then g(xⱼ) + c(ē) lies between E[y | xⱼ, w′] and
    E[y | xⱼ, w″]. In a contrast at one ē, c cancels.

    Parameters
    ----------
    model, data, weights, cluster, panel
        As for `sieve_iv`, with one discrete regressor, discrete instruments and no controls.
    contrast : (low, high), optional
        Bound the treatment effect g(high) − g(low). Without it, g(xⱼ) + c(ē) is bounded for each
        value that meets the condition, at the ē in the column ``rank``.
    level : float
        The level of the confidence intervals.

    Returns
    -------
    ChesherResult

    Raises
    ------
    IdentificationError
        If the instrument does not move x enough. The message shows the probabilities that fail,
        and the error has all the `probabilities`, as a result would.

    References
    ----------
    Horowitz (2011), §6.1, after Chesher (2004); Imbens and Manski (2004).

    Examples
    --------
    >>> data = fi.simulate.ordered_choice(50_000, values=4, rng=0).data  # g(2) − g(1) = 1.5
    >>> table = fi.chesher_bounds("y ~ [x ~ w]", data, contrast=(1, 2)).table
    >>> bool(table.lower[0] <= 1.5 <= table.upper[0])
    True
    """
    level = fraction("level", level)
    sample = read_sample(model, data, weights, cluster, panel)
    require_bracket(sample)
    layout = sample.layout
    if len(layout.regressors) > 1 or layout.controls or not layout.endogenous:
        raise FastIVError(
            "chesher_bounds takes one endogenous regressor and no controls. To condition on a "
            "variable, pass each of its subsamples."
        )
    name, cells = layout.regressors[0], Cells.of(sample, layout.instruments + layout.regressors)
    labels = value_labels(sample, cells.design.axes[-1])
    shares = cells.shares.reshape(-1, len(labels))
    # NaN marks the cells without rows, which have no mean outcome to offer.
    conditional = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    up_to = np.where(shares > 0, conditional.cumsum(axis=1), np.nan)  # P(x ≤ value | w)
    below = up_to - conditional  # P(x < value | w)

    def bracket(place: int, pair: Any) -> Floats:
        """Return the gradients of the lower and upper bound, which each pick one cell's mean."""
        chosen = np.array(pair) * len(labels) + place
        rising = chosen[np.argsort(cells.means[chosen])]
        gradients = np.zeros((2, 2 * len(cells.means)))
        gradients[[0, 1], rising] = 1
        return gradients

    notes: tuple[str, ...] = ()
    if contrast is None:
        places = list(range(len(labels)))
        found = {j: match for j in places if (match := _match(up_to[:, [j]], below[:, [j]]))}
        rows = {name: [labels[j] for j in found], "rank": [match.rank for match in found.values()]}
        gradients = [bracket(j, match.pairs[0]) for j, match in found.items()]
        notes = (
            "Each row bounds g plus the mean error at its own rank, so rows are not comparable; "
            "use contrast for that. Values that fail Chesher's condition are left out.",
        )
    else:
        places = list(contrast_places(name, labels, contrast))
        match, gradients = _match(up_to[:, places], below[:, places]), []
        if match:
            rows = {**contrast_label(labels, *places), "rank": [match.rank]}
            at_low, at_high = map(bracket, places, match.pairs)
            gradients = [at_high - at_low[::-1]]  # lower − upper, and upper − lower
    probabilities = _probabilities(sample, cells)
    if not gradients:
        refusal = _not_met(name, labels, places, up_to, below)
        refusal.probabilities = probabilities
        raise refusal
    slopes = np.swapaxes(gradients, 0, 1)
    level_of_y = sample.mean(layout.outcome) if contrast is None else 0.0
    result = bounds_result(
        "Chesher bounds",
        sample,
        rows=rows,
        bounds=slopes[..., : len(cells.means)] @ cells.means + level_of_y,
        gradients=slopes,
        cells=cells,
        level=level,
        notes=notes,
    )
    return ChesherResult(**vars(result), probabilities=probabilities)


def _probabilities(sample: Sample, cells: Cells) -> pd.DataFrame:
    """Tabulate P(x ≤ value | w) for the instruments' values that have rows.

    It is a ratio of the cells' shares, whose gradient is (1(x ≤ value) − P) / P(w) in w's cells.
    """
    axes, count = cells.design.axes, cells.design.axes[-1].size
    shares, is_up_to = cells.shares.reshape(-1, count), np.tri(count)
    figures = np.full((*shares.shape, 2), np.nan)
    for k in np.flatnonzero(shares.any(axis=1)):
        own = len(cells.means) + k * count + np.arange(count)
        up_to = is_up_to @ shares[k] / shares[k].sum()
        gradients = (is_up_to - up_to[:, None]) / shares[k].sum()
        errors = standard_errors(gradients, cells.covariance[np.ix_(own, own)])
        figures[k] = np.column_stack([up_to, errors])
    values = product(*(value_labels(sample, axis) for axis in axes))
    index = pd.MultiIndex.from_tuples(values, names=[axis.name for axis in axes])
    return pd.DataFrame(figures.reshape(-1, 2), index, ["probability", "std_error"]).dropna()


class _Match(NamedTuple):
    rank: float  # ē
    pairs: list[tuple[int, int]]  # for each value of x, the places of w′ and w″


def _match(up_to: Floats, below: Floats) -> _Match | None:
    """Find the ē that these x values (columns) bracket most tightly, with w′ and w″ for each.

    The choice looks at probabilities alone, so it does not bias the cells' mean outcomes.
    """
    best, narrowest = None, np.inf
    for rank in np.unique(up_to[~np.isnan(up_to)]):
        under = np.where(up_to <= rank, up_to, -np.inf)
        over = np.where(below >= rank - 1e-12, below, np.inf)
        gap = (over.min(axis=0) - under.max(axis=0)).sum()
        if gap < narrowest:
            pairs = list(zip(under.argmax(axis=0), over.argmin(axis=0), strict=True))
            best, narrowest = _Match(float((rank + over.min()) / 2), pairs), gap
    return best


def _not_met(
    name: str, labels: list[Any], places: list[int], up_to: Floats, below: Floats
) -> ConditionNotMet:
    table = pd.DataFrame(
        {
            name: [level_label(labels[j]) for j in places],
            "smallest P(x ≤ value | w)": np.nanmin(up_to[:, places], axis=0),
            "largest P(x < value | w)": np.nanmax(below[:, places], axis=0),
        }
    )
    return ConditionNotMet(
        f"The instruments do not move {name!r} enough for Chesher's condition: one number must lie "
        "between the first and the second probability, in that order, for each value compared. "
        "manski_pepper_bounds needs no such condition.\n"
        + table.head(30).to_string(index=False, float_format="{:.3f}".format)
    )
