"""The errors and the warning that fastiv raises."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class FastIVError(ValueError):
    """A request that fastiv cannot carry out. The message gives the cause and the way out."""


class IdentificationError(FastIVError):
    """The data do not determine the model's unknowns."""


class NeedsMemory(FastIVError):
    """A stream was given to a method that needs the rows in memory."""


class NoRowsLeft(FastIVError):
    """Every row is incomplete."""


class FastIVWarning(UserWarning):
    """A result was computed, but needs care."""


_held: ContextVar[list[str] | None] = ContextVar("fastiv_warnings", default=None)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages that `warn` is given, in place of issuing them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Warn at the first line of code outside fastiv, unless warnings are being held back."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "fastiv":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FastIVWarning, stacklevel=level)


def unknown_name(name: object, known: Iterable[object], kind: str = "column") -> FastIVError:
    names = [str(other) for other in known]
    near = [other for other in names if other.lower() == str(name).lower()]
    near = near or difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    hint = f"Did you mean {near[0]!r}?" if near else f"The choices are: {listed or 'none'}."
    if str(name).startswith("i.") and str(name)[2:] in names:
        hint = f"For its dummies, write C({str(name)[2:]})."
    return FastIVError(f"There is no {kind} {name!r}. {hint}")
