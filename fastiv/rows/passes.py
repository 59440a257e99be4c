"""Passes over a source's rows. A deferred sum is computed during the next pass."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._types import Later
from .blocks import Block, Source

Step = Callable[[Block], Block]


@dataclass(frozen=True, eq=False)
class Job:
    steps: tuple[Step, ...]
    function: Callable[[Block], Any]

    def __call__(self, block: Block) -> Any:
        """Apply the steps and then the function to a block. Return None if no rows are left."""
        for step in self.steps:
            if len(block):
                block = step(block)
        return self.function(block) if len(block) else None


@dataclass(eq=False)
class _Rider:
    source: Source
    job: Job
    totals: list[Any] = field(default_factory=list)  # holds the sum, once a pass has computed it


class Queue:
    """The deferred sums that wait for a pass, shared by a sample and all those derived from it."""

    def __init__(self) -> None:
        self._waiting: list[_Rider] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as an empty queue, so that a task does not send these sums to every worker."""
        return Queue, ()

    def now(self, source: Source, job: Job) -> Any:
        riders = [rider for rider in self._waiting if rider.source is source]
        if not riders:
            return source.reduce(job)
        self._waiting = [rider for rider in self._waiting if rider.source is not source]
        jobs = [job, *(rider.job for rider in riders)]
        own, *others = source.reduce(_joined(jobs)) or [None] * len(jobs)
        for rider, total in zip(riders, others, strict=True):
            rider.totals.append(total)
        return own

    def later(self, source: Source, job: Job) -> Later[Any]:
        rider = _Rider(source, job)
        self._waiting.append(rider)

        def total() -> Any:
            if not rider.totals:
                self._waiting = [other for other in self._waiting if other is not rider]
                rider.totals.append(self.now(source, job))
            return rider.totals[0]

        return total


def _joined(jobs: list[Job]) -> Job:
    """Combine jobs into one that returns a tuple, and runs their common leading steps once."""
    shared = 0
    for steps in zip(*(job.steps for job in jobs), strict=False):
        if any(step is not steps[0] for step in steps):
            break
        shared += 1
    rests = [Job(job.steps[shared:], job.function) for job in jobs]
    return Job(jobs[0].steps[:shared], partial(_each, rests))


def _each(jobs: list[Job], block: Block) -> tuple[Any, ...]:
    return tuple(job(block) for job in jobs)
