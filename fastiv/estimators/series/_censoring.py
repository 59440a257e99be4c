"""Events and their censoring, for durations with fixed or changing regressors."""

import numpy as np

from ..._errors import FastIVError
from ..._types import Floats
from ...rows.blocks import Block

FEWEST_FOLLOWED = 0.02  # follow-up ends where the chance of not being censored falls below this
MOST_BEYOND = 0.05  # the share of the units whose curve may lie beyond their last observed time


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
    later = np.append(np.cumsum(leaving[::-1])[-2::-1], 0)
    hazards = censored / np.maximum(later + censored, 1e-300)
    return np.append(1, np.cumprod(1 - hazards))[np.searchsorted(times, at)]


def beyond_follow_up(fitted: Floats, weights: Floats, follow_up: float) -> str | None:
    """Return a warning if many units' curve lies where their events can no longer be seen."""
    if (share := np.average(fitted > follow_up, weights=weights)) <= MOST_BEYOND / 2:
        return None
    return (
        f"For {share:.0%} of the units the curve lies beyond the follow-up, which ends at "
        f"{follow_up:.4g}. It is not identified there, and is biased elsewhere. Give a lower "
        "hazard."
    )
