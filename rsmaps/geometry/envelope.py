"""The image of the ball under a map with two outputs, as a shapely geometry.

    Y = { y(u) : |u| ≤ radius }

Its boundary lies among the images of two kinds of curve: the `folds` on the sphere, and the curves in the
`interior` where the Jacobian loses rank. Those images cut the plane into faces, each of which is wholly
inside Y or wholly outside. A face is inside if the folds wind round it, or else if the solver reaches it.
"""

from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import dot, lengths
from rsmaps.errors import MapError
from rsmaps.geometry.arrays import perpendicular
from rsmaps.geometry.collapsed import LINE_TOLERANCE, collapsed_image
from rsmaps.geometry.curves import Curve, refine, winding_numbers
from rsmaps.geometry.folds import Sphere
from rsmaps.geometry.interior import Interior
from rsmaps.polynomials.patches import Patches

# Of the sphere's grid. Each is tried if the one before has missed a fold.
_DENSITIES = (1, 2, 4)
# The sag of a chord, as a share of area over perimeter. That makes it the relative change in area.
_CHORD_SHARE = 3e-5
# The most that is added for the map's error, as the same share. The area then grows by under 2e-4 in all.
_ERROR_SHARE = 1.5e-4
# No sag is held below this share of the set's size, since a set may have almost no area.
_FINEST = 1e-8
# The pad holds so many sags, since each is only an estimate.
_SAG_MARGIN = 1.2
# A corner is cut off this many pads out, so that a cusp grows no spike.
_MITRE_LIMIT = 1.5

# Whether some impulse reaches each of (2, n) points.
Reaches = Callable[[Array], Mask]


class _Tolerances(NamedTuple):
    """In y's unit."""

    sag: float  # of a chord
    jump: float  # of the map, from one patch to the next
    pad: float  # by which the set is grown


def envelope(
    patches: Patches, radius: float, error: float, resolution: float, reaches: Reaches, least_pad: float = 0.0
) -> tuple[Any, float]:
    """The set, and by how much it was grown to hold its own chords and the map's `error`.

    `radius` is in units of dv_max. A set that is narrower than `resolution` is a line or a point. A
    thin set is grown by less than the error, to keep its area true, but never by less than `least_pad`.
    """
    interior = None if patches.on_sphere else Interior(patches, radius)
    for density in _DENSITIES:
        sphere = Sphere(patches, radius, density)
        samples = np.hstack([sphere.images, interior.images]) if interior else sphere.images
        geometry = collapsed_image(sphere, interior, resolution)
        if geometry is None:
            geometry, pad = _area(sphere, interior, samples, error, least_pad, reaches)
            allowed = 2 * error
        else:
            pad = 0.0
            allowed = 2 * (error + resolution + LINE_TOLERANCE * geometry.length)
        # A fold that the grid missed would leave images of the grid itself outside.
        if not geometry.is_empty and not _is_beyond(geometry, samples, allowed).any():
            return geometry, pad
    raise MapError("the envelope of this map is too intricate to trace; evaluate and min_impulse still work")


def _is_beyond(geometry: Any, points: Array, distance: float) -> Mask:
    """Whether each of (2, n) points is further than this from the geometry."""
    shapely.prepare(geometry)
    is_outside = ~shapely.intersects_xy(geometry, *points)
    is_beyond = is_outside.copy()
    is_beyond[is_outside] = ~shapely.dwithin(geometry, shapely.points(points.T[is_outside]), distance)
    return is_beyond


def _area(
    sphere: Sphere,
    interior: Interior | None,
    samples: Array,
    error: float,
    least_pad: float,
    reaches: Reaches,
) -> tuple[Any, float]:
    """A set that has an area, and its pad. `samples` are (2, n) images from all over it."""
    folds = sphere.folds()
    tolerances = _tolerances(folds, samples, error, is_split=len(sphere.patches) > 1)
    loops = [refine(fold, sphere.project, tolerances.sag, tolerances.jump).images for fold in folds]
    covered = _image_of_sphere(loops)
    if interior and interior.may_reach_further(sphere.null_vectors):
        curves = _interior_curves(interior, covered, tolerances, error)
        if curves:
            covered = _image_of_ball(loops, curves, tolerances.sag, reaches)
    pad = max(tolerances.pad, _SAG_MARGIN * tolerances.sag + least_pad)
    return covered.buffer(pad, join_style="mitre", mitre_limit=_MITRE_LIMIT), pad


def _tolerances(folds: list[Curve], samples: Array, error: float, is_split: bool) -> _Tolerances:
    # The shoelace formula, about a point of the set so that no digits are lost.
    loops = [fold.images - samples[:, :1] for fold in folds]
    area = abs(sum(dot(perpendicular(loop[:, :-1]), loop[:, 1:]).sum() for loop in loops)) / 2
    perimeter = sum(lengths(np.diff(loop)).sum() for loop in loops)
    thickness = area / perimeter if perimeter else 0.0
    size = float(np.linalg.norm(np.ptp(samples, axis=1)))

    sag = max(_CHORD_SHARE * thickness, _FINEST * size)
    pad = _SAG_MARGIN * sag + min(error, _ERROR_SHARE * thickness)
    return _Tolerances(sag=sag, jump=2 * error if is_split else 0.0, pad=pad)


def _image_of_sphere(loops: list[Array]) -> Any:
    """What the (2, n) images of the folds wind round."""
    lines = [shapely.linestrings(loop.T) for loop in loops]
    if len(lines) == 1 and lines[0].is_simple:
        return shapely.polygons(loops[0].T)
    faces, points = _faces(lines)
    return _union(faces[winding_numbers(loops, points) != 0])


def _interior_curves(interior: Interior, covered: Any, tolerances: _Tolerances, error: float) -> list[Any]:
    """The images of the interior's curves that leave what the sphere has `covered`, as shapely lines."""
    critical = interior.critical_points()
    is_new = _is_beyond(covered, critical.images, tolerances.sag + error)
    rough = interior.curves(critical.points[:, is_new])
    fine = [refine(curve, interior.project, tolerances.sag, tolerances.jump) for curve in rough]
    return [shapely.linestrings(curve.images.T) for curve in fine]


def _image_of_ball(loops: list[Array], curves: list[Any], sag: float, reaches: Reaches) -> Any:
    """From the (2, n) images of the folds, and the lines of the interior."""
    folds = [shapely.linestrings(loop.T) for loop in loops]
    faces, points = _faces(folds + curves + _bridges(curves, folds, sag))
    is_inside = winding_numbers(loops, points) != 0
    is_inside[~is_inside] = reaches(points[~is_inside].T)
    return _union(faces[is_inside])


def _bridges(curves: list[Any], folds: list[Any], overshoot: float) -> list[Any]:
    """Short lines from the ends of each curve across the nearest fold and the nearest other curve.

    The true curves meet, but their chords may not, and a face would leak. A spare line does no harm, since
    every face is tested.
    """
    bridges = []
    for curve in curves:
        other_curves = [other for other in curves if other is not curve]
        targets = [shapely.multilinestrings(lines) for lines in (folds, other_curves) if lines]
        for end, target in product(shapely.get_point(curve, [0, -1]), targets):
            start, nearest = shapely.get_coordinates(shapely.shortest_line(end, target))
            gap = np.linalg.norm(nearest - start)
            if gap > 0:
                bridges.append(shapely.LineString([start, nearest + (nearest - start) / gap * overshoot]))
    return bridges


def _faces(lines: list[Any]) -> tuple[Any, Array]:
    """The polygons into which these lines cut the plane, and an (n, 2) point inside each."""
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    return faces, shapely.get_coordinates(shapely.point_on_surface(faces))


def _union(faces: Any) -> Any:
    return shapely.union_all(faces) if len(faces) else shapely.Polygon()
