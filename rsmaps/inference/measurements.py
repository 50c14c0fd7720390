"""Sightings placed in a case's frame and time, and how far a trajectory misses them."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.astro.constants import LIGHT_SPEED
from rsmaps.patches.vectors import dot, lengths
from rsmaps.spaces.spaces import apparent


@dataclass(frozen=True)
class Measurements:
    """The last axis of each array runs over the sightings.

    Each has three rows; for angles the last is idle.
    """

    times: Array  # at which the trajectory is taken: that of the sighting, less the nominal's light time
    waits: Array  # from then to the sighting
    is_angles: Mask
    points: Array  # (3, n): the position seen, or the observer's
    velocities: Array  # (3, n): the observer's
    axes: Array  # (3, 3, n): east, north and along the line of sight; the model's own for a position
    drifts: Array  # (3, n): the origin's barycentric velocity
    astrometric: bool
    noise: Array  # (3, 3, n): the sensor's covariance
    time_sigmas: Array  # seconds, of each sighting's own time
    clock_sigmas: Array  # (clocks, n): seconds by which one sigma of each clock moves each sighting
    map_error: Array  # in the same unit as the sighting

    def take(self, which: Any) -> "Measurements":
        arrays = {f.name: getattr(self, f.name)[..., which] for f in fields(self) if f.name != "astrometric"}
        return replace(self, **arrays)

    @property
    def rows(self) -> Mask:
        """(n, 3): which are measured."""
        return np.c_[np.ones((len(self.times), 2), bool), ~self.is_angles]

    def whitening(self, factor: float = 1.0) -> Array:
        """(n, 3, 3): from misses to sigmas, with the sensor's multiplied by `factor`. Times are exact."""
        covariance = factor**2 * self.noise + np.eye(3)[:, :, None] * self.map_error**2
        covariance[2, 2, self.is_angles] = 1.0
        return np.linalg.inv(np.linalg.cholesky(covariance.transpose(2, 0, 1)))

    def with_timing(self, whitening: Array, rates: Array) -> Array:
        """The whitening for uncertain times, where the misses change at these (..., n, 3) rates.

        An error of time slips a sighting along its track, which adds one direction to its covariance.
        """
        if not self.time_sigmas.any():
            return whitening
        slip = whitening @ (rates * self.time_sigmas[:, None])[..., None]
        stretch = np.sqrt(1 + (slip**2).sum(axis=-2, keepdims=True))
        return whitening - slip @ (slip.swapaxes(-1, -2) @ whitening) / (stretch * (1 + stretch))

    def misses(self, states: Array) -> tuple[Array, Array]:
        """For (6, n) states at `times`: computed less observed, and its (3, 3, n) slope in position."""
        sights = states[:3] - self.points
        if not self.is_angles.any():
            return sights, self.axes
        offsets = sights
        if self.astrometric:
            sights = apparent(states, self.points, self.drifts, self.waits)
        local, ranges = np.einsum("jin,in->jn", self.axes, sights), lengths(sights)
        # The stereographic projection, which is the angle nearby and never takes the antipode for a hit.
        scale = 2 / np.maximum(ranges + local[2], 1e-9 * ranges)
        angles = scale * local * [[1], [1], [0]]
        slopes = scale * (
            self.axes * np.array([1, 1, 0])[:, None, None]
            - angles[:, None] * (sights / ranges + self.axes[2]) / 2
        )
        if self.astrometric:
            motion = np.array([dot(row, states[3:] + self.drifts) for row in slopes])
            slopes = slopes - motion[:, None] * sights / (ranges * LIGHT_SPEED)
        return np.where(self.is_angles, angles, offsets), np.where(self.is_angles, slopes, self.axes)
