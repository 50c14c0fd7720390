"""Stretches of the nominal orbit, with axes that turn along it. In those, a burn's effect changes slowly."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.flow.flow import Flow

# An interval is at most half a revolution, which a short Chebyshev series follows.
_LONGEST = np.pi
# Velocities to which the turning of an interval's axes is fitted.
_SAMPLES = 9


class Interval(NamedTuple):
    """Of the nominal's s. Its axes turn steadily about the third, so that the first follows the velocity."""

    first: float
    last: float
    plane: Array  # (3, 3): rows are the axes at the angle 0
    angles: tuple[float, float]  # at its ends

    @classmethod
    def of(cls, flow: Flow, first: float, last: float) -> "Interval":
        velocities = flow.nominal_at_s(np.linspace(first, last, _SAMPLES)).states[3:]
        plane = np.linalg.svd(velocities)[0].T
        angles = np.unwrap(np.arctan2(plane[1] @ velocities, plane[0] @ velocities))
        return cls(first, last, plane, (angles[0], angles[-1]))

    def axes(self, s: Array) -> Array:
        """(..., 3, 3), whose rows are the axes."""
        angles = np.interp(s, (self.first, self.last), self.angles)[..., None]
        cos = np.cos(angles)
        sin = np.sin(angles)
        x, y, z = self.plane
        return np.stack(np.broadcast_arrays(cos * x + sin * y, cos * y - sin * x, z), axis=-2)


# One burn time, in the model's own axes.
INSTANT = Interval(0.0, 0.0, np.eye(3), (0.0, 0.0))


def even_edges(first: float, last: float, longest: float = _LONGEST) -> Array:
    """Of the fewest equal parts that are no longer than this."""
    return np.linspace(first, last, 2 + int((last - first) / longest))


def intervals_over(flow: Flow, first: float, last: float) -> list[Interval]:
    return [Interval.of(flow, *ends) for ends in pairwise(even_edges(first, last))]
