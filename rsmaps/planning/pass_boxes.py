"""Boxes of burns and of passes, over which the search for an interception branches.

A box has five variables: the impulse's three; the nominal's s at the time of the pass; and the burn's share
of its interval of the window. The impulse is in axes that turn with the orbit, so its effect changes slowly.
"""

from dataclasses import dataclass, replace

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import IMPULSE
from rsmaps.flow.intervals import Interval
from rsmaps.polynomials.piece import Piece
from rsmaps.polynomials.sparse import Polynomial
from rsmaps.polynomials.splitting import Box, trimmed

# The places of a box's variables after the impulse's. With no window it lacks the last.
PASS = 3
BURN_SHARE = 4


@dataclass(frozen=True, eq=False)
class PassBox:
    burns: Interval  # if the passes lie in it too, a burn's share is of the part before its pass
    passes: Interval
    lower: Array
    upper: Array
    depth: int = 0

    @classmethod
    def whole(cls, burns: Interval, passes: Interval) -> "PassBox":
        ends = [(-1.0, 1.0)] * 3 + [(passes.first, passes.last)]
        if burns.last > burns.first:
            ends.append((0.0, 1.0))
        lower, upper = np.transpose(ends)
        return cls(burns, passes, lower, upper)

    def values_of(self, variable: int, x: Array) -> Array:
        """At these places from -1 to 1 along its side. One that the box lacks has the one value 0."""
        if variable >= len(self.lower):
            return np.zeros(1)
        return self.lower[variable] + (self.upper[variable] - self.lower[variable]) * (x + 1) / 2

    def piece(self, polynomial: Polynomial) -> Piece:
        """A polynomial in all five variables and in some errors, for the solver. The pass stands for s."""
        missing = BURN_SHARE + 1 - len(self.lower)
        piece = Piece.on(polynomial, np.pad(self.lower, (0, missing)), np.pad(self.upper, (0, missing)))
        errors = range(BURN_SHARE + 1, polynomial.variables)
        # The burn keeps its place before the errors, even if it is held.
        burn = [BURN_SHARE] if errors or not missing else []
        return piece.with_variables([*range(IMPULSE.stop), *burn, *errors, PASS])

    def inputs(self, impulses: Array, s: Array, shares: Array) -> Array:
        """(4, ..., n): for each pass and share, all the (3, n) impulses."""
        burn_s = self.burns.first + shares * (np.minimum(self.burns.last, s) - self.burns.first)
        u = np.moveaxis(self.burns.axes(burn_s).mT @ impulses, -2, 0)
        return np.vstack([u, np.broadcast_to(burn_s[..., None], u[:1].shape)])

    def within(self, radius: float) -> "PassBox | None":
        """The least box round the impulses that cost no more than this. None if there are none."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        if np.linalg.norm(np.clip(0.0, lower[IMPULSE], upper[IMPULSE])) >= radius:
            return None
        in_ball = trimmed(Box(lower[IMPULSE] / radius, upper[IMPULSE] / radius))
        lower[IMPULSE] = radius * in_ball.lower
        upper[IMPULSE] = radius * in_ball.upper
        return replace(self, lower=lower, upper=upper)

    def halves(self, variable: int) -> list["PassBox"]:
        halves = Box(self.lower, self.upper).halves(variable)
        return [replace(self, lower=lower, upper=upper, depth=self.depth + 1) for lower, upper in halves]
