"""The public function that is running, so that a message can advise what it can do."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

from ._errors import FastIVError, unknown_name


class Call(NamedTuple):
    offered: Mapping[str, Any]  # the function's keyword options, with their defaults
    given: Mapping[str, Any]


class UnknownOption(FastIVError, TypeError):
    """A function was given an option that it lacks."""


current: ContextVar[Call | None] = ContextVar("fastiv_call", default=None)
_functions_with: dict[str, list[str]] = defaultdict(list)  # by option, the functions that have it


def options_of(function: Callable[..., Any]) -> tuple[str, ...] | None:
    """Record and return a function's parameters. Return None for a method."""
    code = function.__code__
    if "." in function.__qualname__ or function.__name__.startswith("_"):
        return None
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    for name in names:
        _functions_with[name].append(function.__name__)
    return names


def unknown_option(function: str, option: str, offered: tuple[str, ...]) -> UnknownOption:
    if option not in _functions_with:
        return UnknownOption(f"{function}: {unknown_name(option, offered, 'option')}")
    instead = " Here, cluster by the unit or by blocks of time." if option == "lags" else ""
    return UnknownOption(
        f"{function} has no option {option!r}. It belongs to "
        f"{', '.join(sorted(_functions_with[option]))}.{instead}"
    )


def offers(option: str) -> bool:
    """Return whether the running public function has this keyword option."""
    call = current.get()
    return call is not None and option in call.offered


def smaller_model() -> str:
    """Return the start of a sentence on how to make the running function's model smaller."""
    call = current.get()
    if call is None or "basis" not in call.offered:
        return "Use fewer regressors or instruments"
    if call.given.get("basis") is None and call.given.get("instrument_basis") is None:
        return "Give small bases, such as fastiv.BSpline(1, 1) for basis and instrument_basis"
    return "Use a smaller basis"
