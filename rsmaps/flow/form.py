"""What a stored flow must give: values, derivatives and bounds. Nothing else reads its polynomials."""

from typing import NamedTuple, Protocol

import numpy as np

from rsmaps._types import Array, Indices

# The maps hold for states this many sigmas out, which is 99.999% of any three coordinates.
SIGMA_RADIUS = 5.1
# The rows of a `causes` array: u, the impulse over dv_max; the nominal's s at the time of the burn; the
# state's error in sigmas; and the sum of the unmodelled forces so far, in sigmas. Later rows may be left out.
CAUSE_IMPULSE, CAUSE_BURN, CAUSE_STATE, CAUSE_NOISE, CAUSES = slice(0, 3), 3, slice(4, 10), slice(10, 14), 14


class Expansion(NamedTuple):
    """r and t over one segment and one box of burns, in variables that run from -1 to 1.

    Those of the state are its error over SIGMA_RADIUS.
    """

    powers: Indices  # (monomials, the causes up to the state's); the first is the constant
    table: Array  # (monomials, r and t, powers of the segment's variable)
    rotation: Array  # from u to the box's axes
    lower: Array  # along those three, and then the burn's s
    upper: Array


class Form(Protocol):
    """A way to store a flow. It is asked about one segment at a time, whose variable runs from -1 to 1."""

    def values(self, segment: int, causes: Array) -> Array:
        """(powers of the segment's variable, r and t, n)."""

    def slopes(self, segment: int, causes: Array, x: Array) -> Array:
        """(r and t, the causes up to the state's, n): derivatives at these values of that variable."""

    def expansions(self, segment: int, uncertain: bool, last_burn: float) -> list[Expansion]:
        """Their boxes hold every burn up to that s. Bounds on the image come from their coefficients."""

    def reach(self, segment: int) -> Array:
        """A bound on how far r and t stray from the nominal's at the same s."""

    def box_count(self, segment: int) -> int: ...


def reach_of(powers: Indices, values: Array, widths: Array) -> Array:
    """A bound on the sum of the (terms, n) `values` that are not constant, on a box with these widths."""
    sizes, degrees = np.abs(values), powers.sum(axis=1)
    state = (degrees == 1) & powers[:, CAUSE_STATE].any(axis=1)
    impulse = (degrees == 1) & powers[:, CAUSE_IMPULSE].any(axis=1) & (widths[CAUSE_IMPULSE] == 2).all()
    # Linear terms on a whole ball add as a length.
    rounded = sum(np.sqrt((sizes[own] ** 2).sum(axis=0)) for own in (state, impulse))
    return rounded + sizes[(degrees > 0) & ~state & ~impulse].sum(axis=0)
