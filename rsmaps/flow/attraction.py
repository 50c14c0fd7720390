"""The main part of a case's forces: its bodies as point masses, the J2 of its centre, and its frame's motion.

Osculating elements take a body's mass from here. A plan is also flown on in it, past the end of the flow.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import dot, lengths
from rsmaps.flow.tracks import Track


class Mass(NamedTuple):
    track: Track
    gm: float  # km³/s²

    def offsets(self, r: Array, times: Array) -> Array:
        return r - self.track.at(times).T


@dataclass(frozen=True, eq=False)
class Attraction:
    """Vectors are (3, n), in km and seconds."""

    masses: tuple[Mass, ...]
    rotation: float = 0.0  # of the frame about z, in rad/s
    centre: Mass | None = None  # the one at the origin, with which the frame falls
    oblateness: float = 0.0  # its J2 times the square of its radius
    pole: Array = field(default_factory=lambda: np.array([0.0, 0.0, 1.0]))

    def squared_rates(self, r: Array, times: Array) -> Array:
        """(masses, n): gm/r³ of each. Their sum sets the pace of the flight."""
        return np.array([mass.gm / lengths(mass.offsets(r, times)) ** 3 for mass in self.masses])

    def acceleration_and_pace(self, r: Array, v: Array, times: Array) -> tuple[Array, Array]:
        """The pace is dt/ds, as in the flow."""
        total = np.zeros(r.shape)
        squared_rate = np.zeros(len(times))
        for mass in self.masses:
            place = mass.track.at(times).T
            own = mass.gm / lengths(r - place) ** 3
            total -= own * (r - place)
            squared_rate += own
            if self.centre and mass is not self.centre:
                total -= mass.gm / lengths(place) ** 3 * place
        if self.centre and self.oblateness:
            squares = dot(r, r)
            heights = self.pole @ r
            strength = -1.5 * self.centre.gm * self.oblateness * squares**-2.5
            total += strength * ((1 - 5 * heights**2 / squares) * r + 2 * heights * self.pole[:, None])
        total[0] += self.rotation * (self.rotation * r[0] + 2 * v[1])
        total[1] += self.rotation * (self.rotation * r[1] - 2 * v[0])
        return total, squared_rate**-0.5
