"""Events and their censoring, for durations with fixed or changing regressors."""

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from ...inference.reference_laws import chi_square_tail
from ...moments.fixed_effects.absorbed import listed
from ...rows.blocks import Block
from ...rows.ranks import mid_ranks
from ...rows.sample import Sample

FEWEST_FOLLOWED = 0.02  # follow-up ends where the chance of not being censored falls below this
MOST_BEYOND = 0.05  # the share of the units whose curve may lie beyond their last observed time
CENSORING_LEVEL = 0.001  # of the test that censoring is independent, over all the variables
LEAST_CENSORING = 0.01  # about the share censored at random times, below which it does no harm


def read_events(rows: Block, event: str | None) -> np.ndarray:
    if event is None:
        return np.ones(len(rows), dtype=bool)
    if not np.isin(rows[event], (0, 1)).all():
        raise FastIVError(f"{event!r} must be 1 where an event happened, and 0 where censored.")
    if not rows[event].any():
        raise FastIVError(f"{event!r} is 0 in every row: no spell has ended.")
    return rows[event] == 1


def not_censored(ends: Floats, is_censored: np.ndarray, weights: Floats, at: Floats) -> Floats:
    """Return Kaplan and Meier's estimate of P(censoring ≥ t). At a tie, events come first."""
    times, places = np.unique(ends, return_inverse=True)
    leaving, censored = np.bincount(places, weights), np.bincount(places, weights * is_censored)
    hazards = _censoring_hazards(leaving, censored)
    return np.append(1, np.cumprod(1 - hazards))[np.searchsorted(times, at)]


def _censoring_hazards(leaving: Floats, censored: Floats) -> Floats:
    """Return the share censored of those at risk, given the weights that leave at each time."""
    later = np.append(np.cumsum(leaving[::-1])[-2::-1], 0)
    return censored / np.maximum(later + censored, 1e-300)


def beyond_follow_up(fitted: Floats, weights: Floats, follow_up: float) -> str | None:
    """Return a warning if many units' curve lies where their events can no longer be seen."""
    if (share := np.average(fitted > follow_up, weights=weights)) <= MOST_BEYOND / 2:
        return None
    return (
        f"For {share:.0%} of the units the curve lies beyond the follow-up, which ends at "
        f"{follow_up:.4g}. It is not identified there, and is biased elsewhere. Give a lower "
        "hazard."
    )


def dependent_censoring(
    sample: Sample, units: Block, ends: Floats, is_censored: np.ndarray
) -> str | None:
    """Return a warning if the hazard of being censored varies with an instrument or a control.

    `units` has a row for each unit, as it starts. This is the log-rank test: under the null each
    unit's martingale residual, whether it was censored less the hazard that it had accumulated,
    is uncorrelated with anything that was known at the start.
    """
    weights, layout = units.row_weights(), sample.layout
    places = np.unique(ends, return_inverse=True)[1]
    censored = np.bincount(places, weights * is_censored)
    hazards = _censoring_hazards(np.bincount(places, weights), censored)
    # An event comes before a tied censoring, and so is not at risk of it.
    residuals = is_censored - np.cumsum(hazards)[places] + ~is_censored * hazards[places]
    if np.average(residuals**2, weights=weights) < LEAST_CENSORING:
        return None
    clusters = np.unique(units.clusters[0], return_inverse=True)[1] if units.clusters else None
    pvalues = {}
    for name in (*layout.instruments, *layout.controls):
        ranks = mid_ranks(units[name], np.ones(len(units)))[0]
        scores = weights * residuals * (ranks - np.average(ranks, weights=weights))
        sums = scores if clusters is None else np.bincount(clusters, scores)
        pvalues[name] = chi_square_tail(sums.sum() ** 2 / max(sums @ sums, 1e-300), 1)
    if not (names := [n for n, p in pvalues.items() if p < CENSORING_LEVEL / len(pvalues)]):
        return None
    return (
        f"The chance of being censored varies with {listed(names)}. The fit takes it to be the "
        "same for all, and may be badly biased. Cut every spell off at a time that nearly all "
        "units could be followed to, if there is one."
    )
