"""Whether points lie in one envelope, and how far they are from its boundary. It is fast for many points."""

import threading
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import direction_of
from rsmaps.geometry.distances import Polylines
from rsmaps.geometry.raster import BOUNDARY, Raster

# Fewer points than this do not repay a raster.
_RASTER_FROM = 20_000
# Points that are looked up at a time, so that the work stays in the processor's cache.
_BLOCK = 16_384
# In radians: so short that a straight line in (γ, δ) is a great circle.
_LONGEST_ARC = 5e-4


class Region:
    """Points are (n, 2), in km, or in the sky (γ, δ) in radians. There azimuths match modulo 2π."""

    def __init__(self, geometry: Any, pad: float, slack: float, sky: bool) -> None:
        """The geometry has been grown by `pad`. A point or a line holds what is within `slack` of it."""
        self.pad = pad
        self._slack = slack
        self._is_sky = sky
        self._wkb = geometry.wkb
        self._has_area = geometry.area > 0
        self._is_empty = geometry.is_empty
        west, south, east, north = np.nan_to_num(geometry.bounds)
        self._middle_azimuth = (west + east) / 2
        self._highest_elevation = max(abs(south), abs(north))

        self._prepared = geometry
        shapely.prepare(geometry)
        # GEOS builds a prepared geometry's index on first use, with no lock of its own.
        self._lock = threading.Lock()

    def geometry(self) -> Any:
        """A copy, which the caller's thread may use freely."""
        return shapely.from_wkb(self._wkb)

    def contains(self, points: Array) -> Mask:
        if not self._repays_raster(points):
            return self._contains_exactly(*self._coordinates(points))
        kinds = np.empty(len(points), np.uint8)
        for first in range(0, len(points), _BLOCK):
            block = slice(first, first + _BLOCK)
            kinds[block] = self._raster.kinds_at(*self._coordinates(points[block]))
        undecided = np.flatnonzero(kinds == BOUNDARY)
        kinds[undecided] = self._contains_exactly(*self._coordinates(points[undecided]))
        return kinds.view(bool)

    def margin(self, points: Array) -> Array:
        """The distance to the boundary, which is negative outside. In the sky it is along a great circle."""
        if self._is_empty:
            return np.full(len(points), -np.inf)
        distance = self._boundary.distances(self._cartesian(points).T)
        if self._is_sky:
            # From the chord to its arc.
            distance = 2 * np.arcsin(np.minimum(distance / 2, 1.0))
        depth = distance if self._has_area else 0.0
        return np.where(self.contains(points), depth, -distance)

    def is_near_boundary(self, points: Array, distance: float) -> Mask:
        if self._repays_raster(points) and self._is_within_a_cell(distance):
            may_be_near = self._raster.is_by_boundary(*self._coordinates(points))
        else:
            may_be_near = np.ones(len(points), bool)
        is_near = np.zeros(len(points), bool)
        is_near[may_be_near] = np.abs(self.margin(points[may_be_near])) <= distance
        return is_near

    def _repays_raster(self, points: Array) -> bool:
        return self._has_area and len(points) >= _RASTER_FROM

    def _is_within_a_cell(self, distance: float) -> bool:
        # Cells of the sky narrow towards the poles.
        narrowing = np.cos(self._highest_elevation + distance) if self._is_sky else 1.0
        return distance < narrowing * self._raster.cell_size

    def _coordinates(self, points: Array) -> tuple[Array, Array]:
        """x and y, with an azimuth in the turn that is nearest to the geometry."""
        x, y = points.T
        if self._is_sky:
            x = x - 2 * np.pi * np.rint((x - self._middle_azimuth) / (2 * np.pi))
        return x, y

    def _cartesian(self, points: Array) -> Array:
        """In the sky, (n, 3) unit vectors. Otherwise the points themselves."""
        if not self._is_sky:
            return points
        azimuth, elevation = points.T
        return direction_of(np.array([elevation, azimuth])).T

    def _contains_exactly(self, x: Array, y: Array) -> Mask:
        with self._lock:
            if self._has_area:
                return shapely.intersects_xy(self._prepared, x, y)
            return shapely.dwithin(self._prepared, shapely.points(x, y), self._slack)

    @cached_property
    def _raster(self) -> Raster:
        return Raster(self.geometry(), self._contains_exactly)

    @cached_property
    def _boundary(self) -> Polylines:
        boundary = self.geometry().boundary if self._has_area else self.geometry()
        if self._is_sky:
            boundary = boundary.segmentize(_LONGEST_ARC)
        lines = [shapely.get_coordinates(line) for line in shapely.get_parts(boundary)]
        return Polylines([self._cartesian(line) for line in lines])
