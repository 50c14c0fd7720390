"""The envelope of a map in which a coordinate is a cone, from those of maps that are smooth.

    y = axis + sign·|w|,    as e is the length of the eccentricity vector

No tangent follows that near w = 0. But |w| is the greatest of d·w over the unit vectors d, and the plane
y_d = axis + sign·(d·w) is smooth for each d. So, with "out" the way in which |w| moves y,

    the set ⊆ ⋃ over d of (the set of y_d, and all in from it)  ∩  ⋂ over d of (the set of y_d, and all out)

The two sides are equal if the set of (the other coordinate, w) is convex.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array
from rsmaps.geometry.unions import checked_union

# The share of the set's size by which a union may miss its parts.
_UNION_SHARE = 1e-6


def cone_envelope(
    plane_envelope: Callable[[Array], Any], row: int, sign: int, is_length: bool, faces: int
) -> Any:
    """`plane_envelope` gives the shapely set for a (2,) d. A cone that `is_length` has an axis of zero."""
    angles = np.linspace(0, np.pi, faces // 2, endpoint=False)
    directions = np.c_[np.cos(angles), np.sin(angles)]
    along = np.eye(2)[row]
    planes = [plane_envelope(d) for d in directions]
    if is_length:
        # Then -d gives the mirror image, and d = 0 the shadow on the axis.
        planes += [shapely.transform(plane, lambda y: y * (1 - 2 * along)) for plane in planes]
    else:
        planes += [plane_envelope(-d) for d in directions]
    if any(plane.is_empty for plane in planes):
        return shapely.Polygon()

    low, high = shapely.total_bounds(planes).reshape(2, 2)
    tolerance = _UNION_SHARE * np.linalg.norm(high - low)
    out = sign * (high - low) * along
    of_axis = shapely.box(*(low * (1 - along)), *high) if is_length else plane_envelope(np.zeros(2))

    # The planes make a pyramid inside the cone, which must be moved out to hold it.
    growth = 1 / np.cos(np.pi / faces) - 1
    pyramid = checked_union(planes, tolerance)
    if is_length:
        pyramid = shapely.transform(pyramid, lambda y: y * (1 + growth * along))
    else:
        # The planes of d and -d differ by twice |w|, so half their width bounds that.
        pyramid = shapely.transform(pyramid, lambda y: y + growth * (1 + growth) * out / 2)
    inside_pyramid = _extruded(pyramid, -2 * out, tolerance)
    beyond_planes = [_extruded(plane, 2 * out, tolerance) for plane in (of_axis, *planes)]
    parts = shapely.get_parts(shapely.intersection_all([inside_pyramid, *beyond_planes]))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def _extruded(shape: Any, step: Array, tolerance: float) -> Any:
    """The Minkowski sum with a step along one axis: the shape, and what each of its edges sweeps."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    is_edge = ring[:-1] == ring[1:]
    first, last = corners[:-1][is_edge], corners[1:][is_edge]
    strips = shapely.polygons(np.stack([first, last, last + step, first + step], axis=1))
    return checked_union([shape, *strips[shapely.area(strips) > 0]], tolerance)
