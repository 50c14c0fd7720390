"""Checks on what callers pass to queries."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from rsmaps._types import Array
from rsmaps._units import SPEED, quantity
from rsmaps.astro.frames import local_axes
from rsmaps.errors import InputError

# Allows for rounding at exactly dv_max, single precision's too.
ROUNDING = 2e-7


def vectors(values: ArrayLike, size: int, what: str, check: bool = True) -> tuple[Array, tuple[int, ...]]:
    """`values` as (n, size) floats, and the shape that they had before the last axis."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "fiuO" or np.ma.is_masked(values):
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be an array of real numbers with shape (..., {size})") from None
    if array.shape[-1:] != (size,):
        raise InputError(f"{what} must have shape (..., {size}), not {array.shape}")
    flat = array.reshape(-1, size)
    if check:
        require_finite(flat, what)
    return flat, array.shape[:-1]


def require_finite(flat: Array, what: str) -> None:
    if not np.isfinite(flat).all():
        row = int(np.argmin(np.isfinite(flat).all(axis=1)))
        raise InputError(f"{what} must be finite, but number {row + 1} is {flat[row].tolist()}")


def budget(dv_max: float | str | None, built: float) -> float:
    """A budget as a share of the one that was built."""
    if dv_max is None:
        return 1.0
    value = quantity(dv_max, SPEED, "dv_max") if isinstance(dv_max, str) else dv_max
    if (
        not isinstance(value, Real)
        or isinstance(value, bool)
        or not 0 < float(value) <= built * (1 + ROUNDING)
    ):
        raise InputError(
            f"dv_max must be above 0 and at most the {built:g} m/s that was built, not {dv_max!r}"
        )
    return min(float(value) / built, 1.0)


def frame_axes(frame: str, position: Array, velocity: Array) -> Array | None:
    """Rows are the frame's axes at the burn; None for the model's own frame."""
    name = str(frame).lower()
    if name == "model":
        return None
    if name not in ("rtn", "vnb"):
        raise InputError(f"frame must be 'model', 'RTN' or 'VNB', not {frame!r}")
    axes = local_axes(name, position, velocity)
    if np.isnan(axes).any():
        raise InputError(
            f"{name.upper()} is undefined, as the angular momentum at the burn is zero; use the model's frame"
        )
    return axes
