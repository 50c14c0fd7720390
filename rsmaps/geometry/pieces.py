"""The terms of an inverse problem: polynomial pieces of a map, and the targets that it should hit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.patches import Patches
from rsmaps.patches.polynomial import exponents, order_of
from rsmaps.patches.sparse import SparsePolynomial

CLOCK = 3


class Variables(NamedTuple):
    """What follows a piece's three variables of the impulse, in this order."""

    clock: bool = False  # regularised time; the last output then fixes it
    window: bool = False  # the time of the burn
    spread: int = 0  # how many variables of the uncertainty, which together lie in a unit ball

    @property
    def burn(self) -> int:
        """The row of the burn's time."""
        return 3 + self.clock

    @property
    def boxed(self) -> int:
        return 3 + self.clock + self.window

    @property
    def total(self) -> int:
        return self.boxed + self.spread


@dataclass(frozen=True, eq=False)
class Piece:
    """A polynomial in x, which runs from -1 to 1 and stands for `centre + half * x`.

    The first three of those are `rotation @ u`, with u the impulse over dv_max.
    """

    polynomial: SparsePolynomial
    centre: Array
    half: Array
    rotation: Array
    coast: bool = False  # it holds no burn, so its impulse is zero

    def chart(self, x: Array) -> Array:
        return self.centre[:3, None] + self.half[:3, None] * x[:3]

    def local(self, chart: Array) -> Array:
        return (chart - self.centre[:3, None]) / self.half[:3, None]

    def variables_at(self, places: Array) -> Array:
        """From u, in the model's axes, and what follows it."""
        return (np.vstack([self.rotation @ places[:3], places[3:]]) - self.centre[:, None]) / self.half[
            :, None
        ]

    def place_of(self, x: Array) -> Array:
        places = self.centre[:, None] + self.half[:, None] * x
        return np.vstack([self.rotation.T @ places[:3], places[3:]])

    @cached_property
    def majorant(self) -> tuple[Array, SparsePolynomial]:
        """Principal axes of the outputs, and along each a polynomial that bounds the nonlinear terms."""
        degrees, terms = self.polynomial.powers.sum(axis=1), self.polynomial.coefficients
        axes = np.linalg.eigh((terms * (degrees > 0)) @ terms.T)[1]
        return axes, SparsePolynomial(
            self.polynomial.powers, np.abs(axes.T @ terms) * (degrees > 1), self.polynomial.curved
        )


def pieces_of(patches: Patches) -> list[Piece]:
    powers = exponents(order_of(patches.coefficients.shape[2]))
    return [
        Piece(SparsePolynomial(powers, coefficients), centre, half, patches.rotation)
        for coefficients, centre, half in zip(patches.coefficients, patches.centre, patches.half, strict=True)
    ]


class Targets(NamedTuple):
    """Points among the outputs, (outputs, n); or rays from them, as a sighting's angles give."""

    points: Array
    lines: Array | None = None  # (outputs, n): each ray's direction
    rows: Array | None = None  # (outputs - 1, outputs, n): the conditions that vanish on it

    def take(self, which: Any) -> "Targets":
        if self.lines is None or self.rows is None:
            return Targets(self.points.take(which, axis=-1))
        return Targets(*(part.take(which, axis=-1) for part in (self.points, self.lines, self.rows)))
