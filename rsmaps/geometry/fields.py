"""Covers a set in the sky with square fields, north up, in bands of declination."""

from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array
from rsmaps.errors import InputError

MAX_FIELDS = 10_000
# Neighbours overlap by this share of a side.
_OVERLAP = 0.01
# A band is a whole number of slices, of which this many fill a field.
_SLICES = 12
_TOO_MANY = f"the set takes more than the limit of {MAX_FIELDS} fields; use a wider field or a smaller dv_max"


def _usable_width(side: float, declination: float) -> float:
    """Lines of equal declination bow within a field, and meridians lean, up to this declination."""
    lean = np.tan(min(declination + side / 2, 1.5)) * side
    return float(2 * np.arctan(side / 2) * (1 - _OVERLAP) / (1 + lean / 3))


def cover(geometry: Any, side: float) -> tuple[Array, Any]:
    """The (n, 2) centres, and the part of the set in each field.

    Bands may be lower than a field, and the fewest fields over all choices of bands are found. So a thin
    crescent that runs aslant takes one field a step, not two.
    """
    _, south, _, north = geometry.bounds
    width = _usable_width(side, max(abs(south), abs(north)))
    area = geometry.area * np.cos(max(abs(south), abs(north)))
    if max(area / width**2, (north - south) / width) > MAX_FIELDS:
        raise InputError(_TOO_MANY)
    count = max(int(np.ceil((north - south) * _SLICES / width)), 1)
    edges = (north + south) / 2 + (np.arange(count + 1) - count / 2) * width / _SLICES
    slices = shapely.intersection(geometry, shapely.box(-100, edges[:-1], 100, edges[1:]))
    spans = [shapely.bounds(shapely.get_parts(part))[:, ::2].reshape(-1, 2) for part in slices]
    best: list[tuple[int, int, list[tuple[float, float]]]] = [(0, 0, [])]
    for top in range(1, count + 1):
        options = []
        for bottom in range(max(top - _SLICES, 0), top):
            widest = np.cos(np.clip(0.0, edges[bottom], edges[top]))
            row = _row(np.vstack(spans[bottom:top]), width / widest)
            options.append((best[bottom][0] + len(row), bottom, row))
        best.append(min(options, key=lambda option: option[:2]))
    boxes, top = [], count
    while top:
        _, bottom, row = best[top]
        boxes += [(west, edges[bottom], east, edges[top]) for west, east in row]
        top = bottom
    corners = np.array(boxes)
    fields = shapely.box(*(corners + np.array([-1, -1, 1, 1]) * 1e-12).T)
    return (corners[:, :2] + corners[:, 2:]) / 2, shapely.intersection(geometry, fields)


def cover_round(geometry: Any, side: float, point: Array) -> tuple[Array, Any]:
    """As `cover`, but if one field is not enough, the first is centred on a point of the set."""
    centres, parts = cover(geometry, side)
    if len(centres) == 1:
        return centres, parts
    half = _usable_width(side, abs(point[1]) + side / 2) / 2
    reach = np.array([half / np.cos(max(abs(point[1]) - half, 0.0)), half])
    first = shapely.box(*(point - reach), *(point + reach))
    rest = [piece for piece in shapely.get_parts(geometry - first) if not piece.is_empty]
    west = [piece for piece in rest if piece.centroid.x < point[0]]
    east = [piece for piece in rest if piece.centroid.x >= point[0]]
    # Rows run away from the first field, so that one which is only partly needed lies at the set's end.
    covers = [(point[None], np.array([geometry & first]))]
    if west:
        covers.append(_cover_westwards(shapely.union_all(west), side))
    if east:
        covers.append(cover(shapely.union_all(east), side))
    return np.vstack([own for own, _ in covers]), np.concatenate([own for _, own in covers])


def _cover_westwards(geometry: Any, side: float) -> tuple[Array, Any]:
    def mirrored(points: Array) -> Array:
        return points * [-1, 1]

    centres, parts = cover(shapely.transform(geometry, mirrored), side)
    return mirrored(centres), shapely.transform(parts, mirrored)


def _row(spans: Array, width: float) -> list[tuple[float, float]]:
    """The fewest stretches, each at most this wide, that cover these ones."""
    row: list[tuple[float, float]] = []
    for west, east in sorted(spans[np.isfinite(spans[:, 0])].tolist()):
        if not row or west > row[-1][0] + width:
            row.append((west, west))
        while east > row[-1][0] + width:
            if len(row) > MAX_FIELDS:
                raise InputError(_TOO_MANY)
            row[-1] = row[-1][0], row[-1][0] + width
            row.append((row[-1][1], row[-1][1]))
        row[-1] = row[-1][0], max(row[-1][1], east)
    return row


def nearest_points(parts: Any, nominal: Array) -> Array:
    """(parts, 3, 2): each one's point nearest the nominal, one well inside it, and the point between them."""
    nearest = shapely.get_coordinates(shapely.shortest_line(parts, shapely.points(nominal)))[::2]
    inner = shapely.get_coordinates(shapely.point_on_surface(parts))
    return np.stack([nearest + 1e-3 * (inner - nearest), (nearest + inner) / 2, inner], axis=1)
