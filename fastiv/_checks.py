"""Checks of options, and the limits on what may be asked for."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from ._errors import FastIVError
from ._types import Floats, Seed

MAX_COLUMNS = 4096
MAX_DRAWS = 1_000_000
MAX_POINTS = 100_000
MAX_ENTRIES = 1 << 25  # numbers in any one working array: 256 MiB


def choice(name: str, value: Any, *allowed: Any) -> Any:
    if not isinstance(value, str | int | np.integer | np.bool_ | None) or value not in allowed:
        raise FastIVError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def integer(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise FastIVError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise FastIVError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise FastIVError(f"{name} must be {wanted}, not {value!r}.")
    return number


def fraction(name: str, value: Any) -> float:
    if not 0 < finite(name, value) < 1:
        raise FastIVError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def numbers(name: str, values: Any) -> Floats:
    """Return `values` as an array of finite floats."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise FastIVError(f"{name} must hold real numbers.") from None
    if not np.isfinite(array).all():
        raise FastIVError(f"{name} must be finite, with no missing values.")
    return array


def names(option: str, value: Any) -> tuple[str, ...]:
    listed = (value,) if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
        raise FastIVError(f"{option} must be a name or a list of names, not {value!r}.")
    return tuple(dict.fromkeys(listed))


def fits_in_memory(entries: float, what: str, way_out: str, limit: int = MAX_ENTRIES) -> None:
    if entries > limit:
        raise FastIVError(
            f"{what} would take {entries:,.0f} numbers, and the limit is {limit:,}. {way_out}"
        )


def seed_from(rng: Seed) -> int:
    """Draw one integer seed from `rng`, from which a result can repeat all its random draws."""
    try:
        return int(np.random.default_rng(rng).integers(1 << 63))
    except (TypeError, ValueError):
        raise FastIVError(
            f"rng must be None, a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None


def several(name: str, values: Any) -> list[float]:
    """Return one non-negative number, or a list of them, as a list without repeats."""
    listed = list(values) if isinstance(values, list | tuple) or np.ndim(values) == 1 else [values]
    if not 0 < len(listed) <= 100:
        raise FastIVError(f"{name} takes 1 to 100 values.")
    return list(dict.fromkeys(positive(name, value, or_zero=True) for value in listed))
