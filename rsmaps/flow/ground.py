"""How low the trajectories of a stored flow have been. Each ends where it passes below `min_altitude`:

    clearance = min over the bodies, and over the flight so far, of |r − the body's centre| − its floor

A floor is a sphere, at the body's radius plus that altitude. The flow itself goes on through it, so that its
polynomials stay smooth. Distances are in km.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.constants import ENTRY_ALTITUDE
from rsmaps.astro.vectors import lengths
from rsmaps.flow.flow import Flow
from rsmaps.flow.tracks import Track
from rsmaps.polynomials.powers import powers_of

# Radians between the places at which a height is taken. A parabola through three is then good to 0.1 km.
_STEP = 0.1
# The heights of so many trajectories stay in the processor's cache.
_BATCH = 2048
# The share of the budget for finite differences of the clearance, which bends sharply about a round orbit.
NUDGE = 1e-4


class Shell(NamedTuple):
    centre: Track
    radius: float


def floor_altitude(body: str, min_altitude: float) -> float:
    """`min_altitude` is the case's own, or NaN for the default."""
    if math.isnan(min_altitude):
        return ENTRY_ALTITUDE if body == "earth" else 0.0
    return min_altitude


def surface_radius(body: str, radius: float, has_air: bool) -> float:
    """From the radius that a model gives a body. With drag, the Earth's is that of re-entry."""
    return radius - ENTRY_ALTITUDE if has_air and body == "earth" else radius


@dataclass(frozen=True)
class Ground:
    """The bodies that have a surface."""

    surfaces: tuple[Shell, ...] = ()
    floors: tuple[Shell, ...] = ()
    first_fall: float = math.inf  # the s before which no allowed trajectory is near a floor

    @classmethod
    def of(cls, tracks: list[Track], min_altitude: float, has_air: bool) -> "Ground":
        bodies = [track for track in tracks if track.radius > 0]
        surfaces = [Shell(body, surface_radius(body.name, body.radius, has_air)) for body in bodies]
        floors = [Shell(body, radius + floor_altitude(body.name, min_altitude)) for body, radius in surfaces]
        return cls(tuple(surfaces), tuple(floors))


def heights_over(shell: Shell, points: Array) -> Array:
    """Of (r and t, ...) points."""
    flat = points.reshape(4, -1)
    distances = lengths(flat[:3] - shell.centre.at(flat[3]).T)
    return distances.reshape(points.shape[1:]) - shell.radius


def least_heights(flow: Flow, shells: Sequence[Shell], starts: Array, first: Array, last: Array) -> Array:
    """(n,): over any of the shells, as each trajectory goes from its `first` s to its `last`."""
    ends = [flow.at_s(starts, s).point for s in (first, last)]
    least = np.min([heights_over(shell, end) for shell in shells for end in ends], axis=0)
    for segment in flow.segments_over(first.min(initial=np.inf), last.max(initial=-np.inf)):
        low, _ = flow.local(segment, first)
        high, _ = flow.local(segment, last)
        inside = np.flatnonzero((low < 1) & (high > -1))
        near = [shell for shell, _ in nearest_shells(flow, shells, segment)]
        x = _grid(flow, segment)
        for start in range(0, len(inside), _BATCH):
            batch = inside[start : start + _BATCH]
            series = flow.form.values(segment, starts[:, batch])
            points = powers_of(x, len(series) - 1).T @ series.swapaxes(0, 1)
            for shell in near:
                lowest = least_between(x, heights_over(shell, points), low[batch], high[batch])
                least[batch] = np.minimum(least[batch], lowest)
    return least


def _grid(flow: Flow, segment: int) -> Array:
    """Values of the segment's variable."""
    return np.linspace(-1, 1, 3 + int(np.ptp(flow.segments.s[segment]) / _STEP))


def nearest_shells(flow: Flow, shells: Sequence[Shell], segment: int) -> list[tuple[Shell, float]]:
    """Those that some trajectory may be lowest over in this segment, each with a bound on that height."""
    x = _grid(flow, segment)
    nominal = flow.nominal_in(segment, x)
    reach = flow.reach(segment)
    lowest = []
    highest = []
    for shell in shells:
        heights = heights_over(shell, nominal)
        # A trajectory that is late finds the body further on.
        speed = (lengths(np.diff(shell.centre.at(nominal[3]).T)) / np.diff(nominal[3])).max()
        stray = np.linalg.norm(reach[:3]) + speed * reach[3] + np.abs(np.diff(heights, 2)).max()
        lowest.append(heights.min() - stray)
        highest.append(heights.max() + stray)
    return [(shell, bound) for shell, bound in zip(shells, lowest, strict=True) if bound <= min(highest)]


def least_between(x: Array, heights: Array, low: Array, high: Array) -> Array:
    """(n,): the least of (x, n) heights on an even grid, where x is from `low` to `high`.

    A minimum between two places is the vertex of the parabola through three.
    """
    step = x[1] - x[0]
    slope = (heights[2:] - heights[:-2]) / 2
    curvature = heights[2:] - 2 * heights[1:-1] + heights[:-2]
    # The first and the last parabola also serve out to the ends of the grid.
    furthest = np.full((len(slope), 1), 0.5)
    furthest[[0, -1]] = 1.0
    steps = np.clip(-slope / np.maximum(curvature, 1e-100), -furthest, furthest)
    vertices = heights[1:-1] + steps * (slope + steps * curvature / 2)
    places = x[1:-1, None] + step * steps
    return np.where((low <= places) & (places <= high), vertices, np.inf).min(axis=0)
