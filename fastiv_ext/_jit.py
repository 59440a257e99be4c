"""Numba's decorator as the kernels use it."""

from collections.abc import Callable
from typing import Any

import numba

# Reordering sums lets loops vectorise. These flags hold for the compiled function alone.
_FLAGS = {"reassoc", "contract", "nsz"}


def jit(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba, to run without the GIL, and cache it on disk if possible."""
    options: dict[str, Any] = {"nogil": True, "fastmath": _FLAGS, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder to cache in: compile in each process
        return numba.njit(**options)(function)
