"""The one way that rsmaps compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

# Not full fastmath: NaN marks a failed trajectory or a bad input, and must survive.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}


def jit(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in memory.
        return numba.njit(**_OPTIONS)(function)
