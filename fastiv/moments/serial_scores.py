"""The HAC (Newey–West) sum of scores in time order, with Bartlett's weights."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats


@dataclass(frozen=True)
class Serial:
    """The Bartlett sum of consecutive rows, with the end scores needed to join adjacent runs."""

    total: Floats
    head: Floats
    tail: Floats
    lags: int

    @classmethod
    def of(cls, scores: Floats, lags: int) -> "Serial":
        # Bartlett's weights are those of the squared sums over every window of lags + 1 rows.
        running = np.cumsum(np.pad(scores, ((lags + 1, lags), (0, 0))), axis=0)
        windows = running[lags + 1 :] - running[: -lags - 1]
        total = windows.T @ windows / (lags + 1)
        return cls(total, scores[:lags].copy(), scores[-lags:].copy(), lags)

    def __add__(self, later: "Serial") -> "Serial":
        gaps = np.add.outer(np.arange(len(self.tail), 0, -1), np.arange(len(later.head)))
        seam = self.tail.T @ np.maximum(1 - gaps / (self.lags + 1), 0) @ later.head
        return Serial(
            self.total + later.total + seam + seam.T,
            np.vstack([self.head, later.head])[: self.lags],
            np.vstack([self.tail, later.tail])[-self.lags :],
            self.lags,
        )
