"""Settings for threads and progress bars, and the limit of one thread on BLAS."""

import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from . import _calls
from ._checks import choice, integer

P = ParamSpec("P")
T = TypeVar("T")

_threads: ContextVar[int | None] = ContextVar("fastiv_threads", default=None)
_progress: ContextVar[bool | None] = ContextVar("fastiv_progress", default=None)


@contextmanager
def config(*, threads: int | None = None, progress: bool | None = None) -> Iterator[None]:
    """Set the threads and the progress bar for the calls inside a ``with`` block.

    Parameters
    ----------
    threads : int, optional
        By default the CPUs that the process and its container may use, at most
        ``OMP_NUM_THREADS``; in a ``multiprocessing`` child without that variable, one. No result
        depends on it.
    progress : bool, optional
        Whether work that lasts over two seconds shows a bar. By default it does so on a terminal
        or in a notebook.

    Examples
    --------
    >>> with fi.config(threads=1, progress=False):
    ...     fit = fi.sieve_iv("y ~ [x ~ w]", fi.simulate.benchmark(500, rng=0).data)
    """
    count = _threads.get() if threads is None else integer("threads", threads, 1, 1024)
    shown = _progress.get() if progress is None else choice("progress", progress, True, False)
    thread_token, progress_token = _threads.set(count), _progress.set(shown)
    try:
        yield
    finally:
        _threads.reset(thread_token)
        _progress.reset(progress_token)


def thread_count() -> int:
    if chosen := _threads.get():
        return chosen
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cpus = min(cpus, cpu_quota() or cpus)
    limit = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if limit.isdecimal() and int(limit):
        return min(cpus, int(limit))
    multiprocessing = sys.modules.get("multiprocessing")
    is_child_process = multiprocessing and multiprocessing.parent_process()
    return 1 if is_child_process else cpus


@functools.cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """Return the CPUs that Linux's control groups allow this process, as in a container."""
    top, folders = root / "sys/fs/cgroup", []
    for line in _words(root / "proc/self/cgroup"):
        _, controllers, path = (*line.split(":", 2), "", "")[:3]
        if not controllers or "cpu" in controllers.split(","):
            own = Path(path.lstrip("/"))
            folders += [top / controllers / group for group in (own, *own.parents)]
    shares = []
    for folder in folders:
        files = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"  # of version 2, and of 1
        words = [word for name in files for word in _words(folder / name)]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            shares.append(math.ceil(int(words[0]) / int(words[1])))
    return min(shares, default=None)


def _words(file: Path) -> list[str]:
    try:
        return file.read_text(errors="replace").split()
    except OSError:
        return []


def shows_progress() -> bool:
    if sys.stderr is None:
        return False
    if (shown := _progress.get()) is not None:
        return shown
    try:
        return "ipykernel" in sys.modules or bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # a host's stream may be anything, or closed
        return False


class _SerialBlas:
    """A context that holds BLAS to one thread while any call runs, and then restores it.

    The matrices are small, so BLAS threads would only fight the pool's and change last bits.
    """

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0
        self.libraries: list[Any] | None = None
        self.original_counts: list[int] = []

    def __enter__(self) -> None:
        with self.lock:
            if self.libraries is None:
                from threadpoolctl import ThreadpoolController

                self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if not self.callers:
                self.original_counts = [library.get_num_threads() for library in self.libraries]
                self.set([1] * len(self.original_counts))
            self.callers += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.callers = max(self.callers - 1, 0)
            if not self.callers:
                self.set(self.original_counts)

    def set(self, counts: list[int]) -> None:
        libraries = self.libraries or []
        for library, count, original in zip(libraries, counts, self.original_counts, strict=False):
            if original != 1:
                library.set_num_threads(count)

    def after_fork(self) -> None:
        if self.callers:
            self.set(self.original_counts)
        self.lock, self.callers = threading.Lock(), 0


_serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_serial_blas.after_fork)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that users call: it runs with BLAS on one thread, and checks option names."""

    offered, defaults = _calls.options_of(function), function.__kwdefaults__ or {}

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if offered and (unknown := [option for option in kwargs if option not in offered]):
            raise _calls.unknown_option(function.__name__, unknown[0], offered)
        token = _calls.current.set(_calls.Call(defaults, kwargs))
        try:
            with _serial_blas:
                return function(*args, **kwargs)
        finally:
            _calls.current.reset(token)

    return call
