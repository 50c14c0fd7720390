"""The image of the ball when it has no area, so that it has no folds to trace.

It is a point if it is within the resolution both ways, and a segment if it is so across its principal axis.
It is a curve if the map's Jacobian has rank two nowhere: ∇y₁ × ∇y₂ = 0.
"""

from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array
from rsmaps.astro.vectors import lengths
from rsmaps.geometry.folds import Sphere
from rsmaps.geometry.interior import Interior

# The share of its size to which a curve is drawn.
LINE_TOLERANCE = 1e-7
# A parabola as deep as it is long needs about so many points for that.
_CURVE_POINTS = 8001
# An area below this share of the squared size is rounding.
_NO_AREA = 1e-12
# And a width below this share of the resolution is the map's own error.
_NO_WIDTH = 0.25
# A pattern search finds each end. It tries this cube of points about the best so far.
_PATTERN = np.indices((5, 5, 5)).reshape(3, -1) / 2 - 1
# The cube's half widths start above the spacing of the samples, and end at 3e-6 of the radius.
_PATTERN_SIZES = 0.4 * 0.6 ** np.arange(24)


def collapsed_image(sphere: Sphere, interior: Interior | None, resolution: float) -> Any:
    """A shapely point or line; None if the set has an area. `resolution` is in y's unit."""
    samples: list[Sphere | Interior] = [sphere, interior] if interior else [sphere]
    images = np.hstack([sample.images for sample in samples])
    centre = images.mean(axis=1)
    offsets = images - centre[:, None]
    principal_axes = np.linalg.eigh(offsets @ offsets.T).eigenvectors
    across, along = principal_axes.T @ offsets
    size = np.ptp(along)
    if size <= resolution:
        return shapely.Point(centre)

    is_straight = np.ptp(across) <= resolution
    if not is_straight and not (interior and _has_rank_one(sphere, interior, size, resolution)):
        return None

    points = np.hstack([sample.points for sample in samples])
    direction = offsets[:, along.argmax()] - offsets[:, along.argmin()]
    first = _furthest(sphere, -direction, points[:, along.argmin()])
    last = _furthest(sphere, direction, points[:, along.argmax()])
    path = np.linspace(first, last, 2 if is_straight else _CURVE_POINTS, axis=1)
    return shapely.LineString(sphere.evaluate(path).T).simplify(LINE_TOLERANCE * size)


def _has_rank_one(sphere: Sphere, interior: Interior, size: float, resolution: float) -> bool:
    areas = lengths(np.hstack([sphere.null_vectors, interior.null_vectors])) * sphere.radius**2
    return bool(areas.max() <= size * max(_NO_AREA * size, _NO_WIDTH * resolution))


def _furthest(sphere: Sphere, direction: Array, start: Array) -> Array:
    """(3,): the point of the unit ball near `start` whose image is furthest along this direction."""
    best = start
    for size in _PATTERN_SIZES:
        trials = best[:, None] + size * _PATTERN
        trials /= np.maximum(lengths(trials), 1.0)
        best = trials[:, (direction @ sphere.evaluate(trials)).argmax()]
    return best
