"""The one way that rsmaps compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

from rsmaps._version import source_digest

# No fastmath: with it, freshly compiled code and cached code round differently, so that a catalog would
# depend on which process built it. NaN also marks a failed trajectory or a bad input, and must survive.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def jit(function: Callable[..., Any]) -> Any:
    # numba watches only a function's own file, though its cache holds the code of all that it calls.
    # The cache is found by name, so the name takes in the sources that compiled code is made from.
    function.__qualname__ += f"_{source_digest('taylor', 'patches')[:10]}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in memory.
        return numba.njit(**_OPTIONS)(function)
