"""The one thread pool. Results come in the order of the work, whatever the thread count."""

import operator
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import reduce
from typing import Any, TypeVar

from ._config import shows_progress, thread_count

S = TypeVar("S")
T = TypeVar("T")

_pools: dict[int, ThreadPoolExecutor] = {}
_worker = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pools.clear)  # a child inherits none of the threads


def add(left: Any, right: Any) -> Any:
    """Return left + right, adding tuples entry by entry and treating None as zero."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


def sum_over(function: Callable[[S], Any], items: Sequence[S]) -> Any:
    return reduce(add, map_over(function, items), None)


def in_turn(function: Callable[[S], Any], items: Sequence[S]) -> Any:
    """Sum `function` over `items` on this thread, for a function that uses the pool itself."""
    results = map(function, items)
    return reduce(add, _with_progress(results, len(items)) if shows_progress() else results, None)


def map_over(function: Callable[[S], T], items: Sequence[S]) -> Iterator[T]:
    if len(items) < 2 or getattr(_worker, "active", False):
        return map(function, items)
    threads = thread_count() if threading.main_thread().is_alive() else 1
    results = map(function, items) if threads == 1 else _on_pool(function, items, threads)
    return _with_progress(results, len(items)) if shows_progress() else results


def both(first: Callable[[], S], second: Callable[[], T], *, is_long: bool) -> tuple[S, T]:
    """Return the results of two independent computations, on two threads if they are long."""
    if not is_long:
        return first(), second()
    results: Any = tuple(map_over(operator.call, [first, second]))
    return results


def _on_pool(function: Callable[[S], T], items: Sequence[S], threads: int) -> Iterator[T]:
    pool = _pools.get(threads) or _pools.setdefault(
        threads, ThreadPoolExecutor(threads, "fastiv", lambda: setattr(_worker, "active", True))
    )
    # A short queue bounds the memory held by finished results, and the wait after Ctrl-C.
    pending: deque[Future[T]] = deque()
    try:
        for item in items:
            pending.append(_submitted(pool, function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _submitted(pool: ThreadPoolExecutor, function: Callable[[S], T], item: S) -> Future[T]:
    """Hand work to the pool, or do it here if the pool takes none, as once the main thread ends."""
    try:
        return pool.submit(function, item)
    except RuntimeError:
        done: Future[T] = Future()
        done.set_result(function(item))
        return done


def _with_progress(results: Iterator[T], total: int) -> Iterator[T]:
    start = time.monotonic()
    for done, result in enumerate(results, 1):
        yield result
        if time.monotonic() - start > 2 and done < total:
            from tqdm.auto import tqdm

            yield from tqdm(results, "fastiv", total, leave=False, initial=done)
            return
