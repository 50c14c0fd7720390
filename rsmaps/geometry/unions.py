"""Unions that are checked, since GEOS can drop area in silence where two edges nearly coincide."""

from typing import Any

import numpy as np
import shapely

from rsmaps.errors import MapError

_TRIES = 5
# GEOS may round to this share of the coordinates, so no leeway is smaller.
_ROUNDING = 1e-11


def checked_union(shapes: Any, leeway: float) -> Any:
    """It holds every shape to within the `leeway`. One that is dropped is grown, and added again."""
    shapes = np.array(shapes, object)
    shapes = added = shapes[~shapely.is_empty(shapes)]
    if not len(shapes):
        return shapely.Polygon()
    union, leeway = shapely.Polygon(), max(leeway, _ROUNDING * np.abs(shapely.total_bounds(shapes)).max())
    for tries in range(1, _TRIES + 1):
        union = shapely.union_all([union, *added])
        grown = union.buffer(leeway, quad_segs=1)
        shapely.prepare(grown)
        dropped = shapes[~shapely.contains_properly(grown, shapes)]
        if not len(dropped):
            return union
        added = shapely.buffer(dropped, tries * leeway, quad_segs=1)
    raise MapError("the parts of the envelope cannot be joined, but `contains` still works")
