"""Passes over a source's rows. A deferred sum is computed during the next pass."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from .._pool import sum_over
from .._types import Later
from .blocks import LEAST_BLOCK, Block, Source, slices

T = TypeVar("T")
Step = Callable[[Block], Block]


@dataclass(frozen=True, eq=False)
class Job:
    steps: tuple[Step, ...]
    function: Callable[[Block], Any]
    unread: frozenset[str] = frozenset()  # the source's outcomes that it has no use for

    def __call__(self, block: Block) -> Any:
        """Apply the steps and then the function to a block. Return None if no rows are left."""
        for step in self.steps:
            if len(block):
                block = step(block)
        return self.function(block) if len(block) else None


@dataclass(eq=False)
class _DeferredSum:
    source: Source
    job: Job
    totals: list[Any] = field(default_factory=list)  # holds the sum, once a pass has computed it


class Queue:
    """The deferred sums that wait for a pass, shared by a sample and all those derived from it."""

    def __init__(self) -> None:
        self._waiting: list[_DeferredSum] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as an empty queue, so that a task does not send these sums to every worker."""
        return Queue, ()

    def now(self, source: Source, job: Job) -> Any:
        """Run a job, in one pass with the deferred sums that wait for the same source."""
        sharing = [deferred for deferred in self._waiting if deferred.source is source]
        if not sharing:
            return _reduced(source, job)
        self._waiting = [deferred for deferred in self._waiting if deferred.source is not source]
        jobs = [job, *(deferred.job for deferred in sharing)]
        result, *others = _reduced(source, _joined(jobs)) or [None] * len(jobs)
        for deferred, total in zip(sharing, others, strict=True):
            deferred.totals.append(total)
        return result

    def later(self, source: Source, job: Job) -> Later[Any]:
        deferred = _DeferredSum(source, job)
        self._waiting.append(deferred)

        def total() -> Any:
            if not deferred.totals:
                self._waiting = [other for other in self._waiting if other is not deferred]
                deferred.totals.append(self.now(source, job))
            return deferred.totals[0]

        return total


def _reduced(source: Source, job: Job) -> Any:
    return (source.without(job.unread) if job.unread else source).reduce(job)


def _joined(jobs: list[Job]) -> Job:
    """Combine jobs into one that returns a tuple, and runs their common leading steps once."""
    shared = 0
    for steps in zip(*(job.steps for job in jobs), strict=False):
        if any(step is not steps[0] for step in steps):
            break
        shared += 1
    rests = [Job(job.steps[shared:], job.function) for job in jobs]
    unread = frozenset.intersection(*(job.unread for job in jobs))
    return Job(jobs[0].steps[:shared], partial(_each, rests), unread)


def _each(jobs: list[Job], block: Block) -> tuple[Any, ...]:
    return tuple(job(block) for job in jobs)


def in_parts(function: Callable[[Block], Any], width: int, block: Block) -> Any:
    """Sum a function whose work for each row is about width² over parts of a block, if that pays.

    No part takes much over a second, so Ctrl-C is heard. And a sample of few rows is one block,
    which would otherwise leave all but one thread idle.
    """
    rows, work = len(block), len(block) * width**2
    is_worth_halving = work > 1 << 24 and 4 * width <= rows <= LEAST_BLOCK
    count = max(work >> 34, 2 if is_worth_halving else 1)
    if count == 1:
        return function(block)
    parts = slices(rows, rows // count + 1)
    return sum_over(lambda part: function(block.take(part, block.columns)), parts)


def once(result: Later[T]) -> Later[T]:
    """Keep a deferred result when it is first asked for. `functools.cache` is slower to set up."""
    kept: list[T] = []

    def kept_result() -> T:
        if not kept:
            kept.append(result())
        return kept[0]

    return kept_result
