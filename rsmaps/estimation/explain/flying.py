"""Keeps the burns of a fit among those that are still flying at the last sighting.

It is Rosen's gradient projection. A step stops at the tangent of the floor. The floor is curved, so the new
burn is then lifted back onto it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.flow.ground import NUDGE

# Newton's method takes two or three steps, and more where the budget holds it back.
_MOST_STEPS = 12


class Lifted(NamedTuple):
    u: Array  # (n, 3)
    tangents: Array  # (n, 4): the clearance is about tangents·(δu, 1); NaN where no burn nearby flies


def lifted(clearances: Callable[[Array, Indices], Array], u: Array, graze: float) -> Lifted:
    """`clearances` gives those of some of the fits, with other impulses. One may be `graze` km under 0."""
    u = u.copy()
    tangents = np.full((len(u), 4), np.nan)
    active = np.arange(len(u))
    for _ in range(_MOST_STEPS):
        nudged = u[active, None] + NUDGE * np.eye(4, 3)
        *stepped, here = clearances(nudged.reshape(-1, 3), np.repeat(active, 4)).reshape(-1, 4).T
        slopes = (np.transpose(stepped) - here[:, None]) / NUDGE
        is_flying = here >= -graze
        tangents[active[is_flying]] = np.c_[slopes, here][is_flying]

        squares = np.vecdot(slopes, slopes)
        goes_on = ~is_flying & (squares > 0)
        active = active[goes_on]
        if not len(active):
            break
        u[active] -= (slopes * (here / squares)[:, None])[goes_on]
        u[active] /= np.maximum(np.linalg.norm(u[active], axis=1, keepdims=True), 1.0)
    return Lifted(u, tangents)
