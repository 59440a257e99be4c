"""The HAC (Newey–West) sum of scores in time order, with Bartlett's weights."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._errors import NeedsMemory
from .._pool import add
from .._types import Floats
from ..rows.blocks import slices

AT_ONCE = 1 << 20  # numbers in one run of scores


class _End(NamedTuple):
    """The first or the last rows of a run."""

    scores: Floats
    times: Floats | None  # None where each row follows the one before

    def take(self, rows: slice) -> "_End":
        return _End(self.scores[rows].copy(), None if self.times is None else self.times[rows])

    def before(self, later: "_End") -> "_End":
        times = (
            None if self.times is None or later.times is None else np.r_[self.times, later.times]
        )
        return _End(np.vstack([self.scores, later.scores]), times)


@dataclass(frozen=True)
class Serial:
    """The Bartlett sum of consecutive rows, with the end scores needed to join adjacent runs."""

    total: Floats
    head: _End
    tail: _End
    lags: int

    @classmethod
    def of(cls, scores: Floats, lags: int, times: Floats | None = None) -> "Serial":
        """Sum a run of rows, whose `times` may have gaps.

        Bartlett's weights are those of the squared sums over every window of lags + 1 periods.
        """
        if times is None:
            running = np.cumsum(np.pad(scores, ((lags + 1, lags), (0, 0))), axis=0)
            windows = running[lags + 1 :] - running[: -lags - 1]
        else:
            windows = _windows(scores, lags, times)
        whole = _End(scores, times)
        ends = whole.take(slice(lags)), whole.take(slice(-lags, None))
        return cls(windows.T @ windows / (lags + 1), *ends, lags)

    def __add__(self, later: "Serial") -> "Serial":
        tail, head = self.tail, later.head
        if tail.times is None or head.times is None:
            gaps = np.add.outer(np.arange(len(tail.scores), 0, -1), np.arange(len(head.scores)))
        else:
            gaps = head.times - tail.times[:, None]
            _check_rising(gaps)
        seam = tail.scores.T @ np.maximum(1 - gaps / (self.lags + 1), 0) @ head.scores
        return Serial(
            self.total + later.total + seam + seam.T,
            self.head.before(head).take(slice(self.lags)),
            tail.before(later.tail).take(slice(-self.lags, None)),
            self.lags,
        )


def bartlett_sum(scores: Floats, lags: int, times: Floats | None = None) -> Floats:
    """Return the HAC sum of all the rows' scores. With `times`, they may come in any order."""
    order = np.arange(len(scores)) if times is None else np.argsort(times)
    parts = (order[part] for part in slices(len(order), AT_ONCE // scores.shape[1] + 1))
    runs = (Serial.of(scores[rows], lags, None if times is None else times[rows]) for rows in parts)
    return reduce(add, runs).total


def _windows(scores: Floats, lags: int, times: Floats) -> Floats:
    """Return each distinct window's sum, times the root of how many windows have those rows.

    The sum changes only where a row enters the window or leaves it.
    """
    _check_rising(np.diff(times))
    events = np.concatenate([times, times + lags + 1])
    order = np.argsort(events, kind="stable")
    entered = np.cumsum(order < len(times))[:-1]
    departed = np.arange(1, len(events)) - entered
    lengths = np.diff(events[order])
    kept = np.flatnonzero((lengths > 0) & (entered > departed))
    running = np.cumsum(np.pad(scores, ((1, 0), (0, 0))), axis=0)
    windows = running.take(entered[kept], axis=0)
    windows -= running.take(departed[kept], axis=0)
    windows *= np.sqrt(lengths[kept, None])
    return windows


def _check_rising(gaps: Floats) -> None:
    if (gaps <= 0).any():
        raise NeedsMemory(
            "With lags, a panel this large must be stored sorted by unit and time. Sort it, load "
            "it into memory, or cluster by the unit."
        )
