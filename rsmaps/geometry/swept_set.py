"""The set that a swept envelope must hold, in the symbols that all of its modules use.

    Y = { y = f(u, b, ξ) : |u| ≤ radius, 0 ≤ b ≤ last_burn, |ξ / sigmas| ≤ 1 }

u is the impulse, b the burn's time as the nominal's s, and ξ the whole uncertainty. Together they are the
inputs x, laid out as in `dynamics.variables`. y has two coordinates, in the map's unit. The Jacobian of f is
J, and its blocks are A = ∂f/∂u and B = ∂f/∂ξ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import BURN_TIME, UNCERTAINTY

# From (inputs, n) x to (2, n) y and (2, inputs, n) J.
MapWithJacobian = Callable[[Array], tuple[Array, Array]]


class SweptSet(NamedTuple):
    f: MapWithJacobian
    radius: float
    last_burn: float
    sigmas: Array  # the radius of the ball of ξ, once for each of its variables; empty for an exact state
    period: float  # of y's first coordinate, if that is an angle; otherwise infinite
    # From (n,) b to (n, 3, 3) rows along the velocity, across it and normal to the orbit.
    # It is for a map that is alike at all b in those axes, where J at u = 0 may tell nothing.
    orbit_axes: Callable[[Array], Array] | None = None

    @property
    def input_count(self) -> int:
        return UNCERTAINTY.start + len(self.sigmas)

    def nominal_inputs(self, burn_times: Array) -> Array:
        """(inputs, n): u = 0 and ξ = 0, at each of these b."""
        x = np.zeros((self.input_count, len(burn_times)))
        x[BURN_TIME] = burn_times
        return x
