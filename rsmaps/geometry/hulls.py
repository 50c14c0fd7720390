"""The image in the plane of every burn time, impulse and uncertain state together.

The causes are cut into cells whose images are nearly convex, and the set is the union of their hulls. A hull
comes from the points of its cell that reach furthest in each direction, so every vertex is truly reachable.
A cell is halved while its hull may be wrong near the boundary of the union.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely

from rsmaps._types import Array, Indices
from rsmaps.errors import MapError
from rsmaps.geometry.rounding import Rounding

# From (3 + 1 + spread, n) causes to their (2, n) images and the (2, causes, n) derivatives of those.
Image = Callable[[Array], tuple[Array, Array]]

_BURN = 3
_DIRECTIONS = 112
# A window has a hundred times as many cells, so it gets fewer directions, and a tolerance this much wider.
_WINDOW_DIRECTIONS, _WINDOW_LOOSENING = 72, 1.7
# The tolerance, in axes that make the set round: this share of its size, or if that is less, this share of
# its area over its perimeter, but no finer than the directions can resolve.
_SHARE_OF_SIZE, _SHARE_OF_THICKNESS, _FINEST = 3e-4, 0.02, 1.5e-4
# A hull that may be wrong by this many tolerances is halved wherever it lies, as it could hide a hole.
_GROSS = 60
_PAD = 1.5
# Past the first number of cells the tolerance widens, and so does the growth that allows for it.
_MANY_CELLS, _MOST_CELLS, _CELLS_TOGETHER = 3000, 20_000, 128


class _Cell(NamedTuple):
    """A box in turned axes, in which the impulses and the spread each fill a unit ball."""

    turn: Array
    lower: Array
    upper: Array


@dataclass
class _Hull:
    cell: _Cell
    polygon: Any
    places: Array  # (n, 2): where the hull may be wrong
    doubts: Array  # by how much
    axes: Indices  # and which axis would mend it


def swept_outline(
    image: Image,
    samples: Array,
    radius: float,
    sigmas: float,
    spread: int,
    burns: Array,
    error: float,
    period: float = 0.0,
) -> tuple[Any, float]:
    """The set, and by how much it was grown. `samples` are some of its points, and `burns` cut up the window.

    With a `period`, the first coordinate is an angle.
    """
    rounding, scales = Rounding(samples, error), np.r_[[radius] * 3, 1.0, [sigmas] * spread]

    def white(causes: Array, near: Array | None = None) -> tuple[Array, Array]:
        values, slopes = image(scales[:, None] * causes)
        if np.isnan(values).any():
            raise MapError("the envelope of this map cannot be traced, as some of its points have no image")
        if period and near is not None:
            values[0] -= period * np.round((values[0] - rounding.back(near)[0]) / period)
        return rounding.forward(values, slopes * scales[:, None])

    pending, hulls, count = _first_cells(white, spread, burns), list[_Hull](), 0
    tolerance = 0.0
    while True:
        if (count := count + len(pending)) > _MOST_CELLS:
            raise MapError(
                "the envelope of this map is too intricate to trace; contains and min_impulse still work"
            )
        for start in range(0, len(pending), _CELLS_TOGETHER):
            hulls += _hulls(white, pending[start : start + _CELLS_TOGETHER], tolerance / 3)
        union = shapely.union_all([hull.polygon for hull in hulls])
        size = float(np.linalg.norm(np.ptp(np.reshape(union.bounds, (2, 2)), axis=0)))
        thickness = union.area / union.length if union.area else 0.0
        tolerance = max(
            np.clip(_SHARE_OF_THICKNESS * thickness, _FINEST * size, _SHARE_OF_SIZE * size)
            * (_WINDOW_LOOSENING if burns[-1] > burns[0] else 1.0),
            0.3 * error / rounding.size,
        )
        tolerance *= max(count / _MANY_CELLS, 1.0) ** 2
        outline = union.boundary if union.area and union.geom_type != "GeometryCollection" else union
        shapely.prepare(outline)
        cuts = [_cut(hull, outline, tolerance) for hull in hulls]
        pending = [
            half
            for hull, axis in zip(hulls, cuts, strict=True)
            if axis >= 0
            for half in _halves(hull.cell, axis)
        ]
        if not pending:
            break
        hulls = [hull for hull, axis in zip(hulls, cuts, strict=True) if axis < 0]
    grown = union.buffer(_PAD * tolerance, quad_segs=2).simplify(tolerance / 10)
    grown = grown.segmentize(rounding.longest_edge(tolerance / 10))
    geometry = shapely.transform(grown, lambda points: rounding.back(points.T).T)
    return geometry.buffer(error, quad_segs=2), (_PAD + 1) * tolerance * rounding.size + error


def _first_cells(white: Any, spread: int, burns: Array) -> list[_Cell]:
    """Each is turned so that its first axes move the image furthest."""
    centres = np.zeros((4 + spread, len(burns) - 1))
    centres[_BURN] = (burns[1:] + burns[:-1]) / 2
    cells = []
    for first, last, slopes in zip(burns[:-1], burns[1:], white(centres)[1].transpose(2, 0, 1), strict=True):
        turn, lower, upper = np.eye(4 + spread), -np.ones(4 + spread), np.ones(4 + spread)
        for ball in _balls(4 + spread):
            turn[ball, ball] = np.linalg.svd(slopes[:, ball])[2]
        lower[_BURN], upper[_BURN] = first, last
        cells.append(_Cell(turn, lower, upper))
    return cells


def _balls(variables: int) -> list[slice]:
    return [slice(0, 3), slice(4, variables)][: 1 + (variables > 4)]


def _halves(cell: _Cell, axis: int) -> list[_Cell]:
    halves, middle = [], (cell.lower[axis] + cell.upper[axis]) / 2
    for side in (0, 1):
        bounds = np.array([cell.lower, cell.upper])
        bounds[side, axis] = middle
        for ball in _balls(len(cell.lower)):
            nearest = np.clip(0.0, *bounds[:, ball]) ** 2
            room = np.sqrt(np.maximum(1 - nearest.sum() + nearest, 0))
            bounds[:, ball] = np.clip(bounds[:, ball], -room, room)
        halves.append(_Cell(cell.turn, *bounds))
    return halves


def _cut(hull: _Hull, outline: Any, tolerance: float) -> int:
    """The axis to halve, or -1."""
    own = np.flatnonzero(hull.doubts > tolerance)
    matters = (hull.doubts[own] > _GROSS * tolerance) | shapely.dwithin(
        outline, shapely.points(hull.places[own]), _PAD * hull.doubts[own]
    )
    return int(hull.axes[own[matters][hull.doubts[own[matters]].argmax()]]) if matters.any() else -1


def _furthest(slopes: Array, lower: Array, upper: Array, burns: Array) -> Array:
    """The points of the cells that go furthest along (..., variables) slopes, at these burn times."""
    x = np.empty_like(slopes)
    x[..., _BURN] = burns
    for ball in _balls(slopes.shape[-1]):
        way = slopes[..., ball] / (np.linalg.norm(slopes[..., ball], axis=-1, keepdims=True) + 1e-300)
        low, high = lower[..., ball], upper[..., ball]
        if ((low > -1) | (high < 1)).any():
            # The answer is a multiple of the slope, clipped to the box. Bisection puts it on the sphere.
            level = np.zeros((*way.shape[:-1], 1))
            for step in 8.0 * 0.5 ** np.arange(18):
                trial = np.clip(np.exp(level) * way, low, high)
                level += np.where(np.einsum("...a,...a", trial, trial)[..., None] > 1, -step, step)
            way = np.clip(np.exp(level) * way, low, high)
            way /= np.maximum(np.linalg.norm(way, axis=-1, keepdims=True), 1.0)
        x[..., ball] = way
    return x


def _hulls(white: Any, cells: list[_Cell], enough: float) -> list[_Hull]:
    """Arrays run over cells, rings (the first, middle and last burn time), directions, then components.

    A vertex that is within `enough` of the furthest is not improved.
    """
    turn = np.array([cell.turn for cell in cells])
    lower, upper = (np.array(side)[:, None, None] for side in list(zip(*cells, strict=True))[1:])
    shares = np.array([0.0, 0.5, 1.0] if (upper > lower)[..., _BURN].any() else [0.0])
    burns = lower[..., _BURN] + (upper - lower)[..., _BURN] * shares[:, None]

    def mapped(x: Array, near: Array | None = None, own: Any = slice(None)) -> tuple[Array, Array]:
        near = None if near is None else np.broadcast_to(near, (*x.shape[:-1], 2)).reshape(-1, 2).T
        values, slopes = white((x @ turn[own, None]).reshape(-1, x.shape[-1]).T, near)
        slopes = slopes.transpose(2, 0, 1).reshape(len(x), -1, x.shape[-1]) @ turn[own].transpose(0, 2, 1)
        return values.T.reshape(*x.shape[:-1], 2), slopes.reshape(*x.shape[:-1], 2, -1)

    boxes = np.broadcast_to((lower + upper) / 2, (*burns.shape, lower.shape[-1]))
    centres = (_furthest(boxes, lower, upper, burns) + np.clip(0.0, lower, upper)) / 2
    centres[..., _BURN] = burns
    origin = mapped(centres[:, :1])[0]
    slopes = mapped(centres, origin)[1]
    # Directions are even on the ring's own ellipse, so a thin one is traced as well as a round one.
    edges = np.delete(slopes * (upper - lower)[..., None, :], _BURN, axis=-1)
    squares, axes = np.linalg.eigh(edges @ edges.swapaxes(-1, -2))
    evening = (
        axes
        / np.sqrt(np.maximum(squares, 1e-8 * squares[..., 1:] + 1e-200))[..., None, :]
        @ axes.swapaxes(-1, -2)
    )
    angles = np.linspace(0, 2 * np.pi, _WINDOW_DIRECTIONS if len(shares) > 1 else _DIRECTIONS, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)] @ evening[:, :, 0]
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)

    x = _furthest(np.einsum("...i,...ia->...a", normals, slopes), lower, upper, burns)
    values, slopes = mapped(x, origin)
    doubts = [_polished(mapped, normals, (lower, upper, burns), origin, x, values, slopes, enough)]

    chords = np.roll(values, -1, axis=2) - values
    turning = np.linalg.norm(np.roll(normals, -1, axis=2) - normals, axis=-1)
    # The image lies within the tangents at two neighbours, and an arc reaches half-way to their corner.
    gaps = [np.abs((chords * side).sum(axis=-1)) for side in (normals, np.roll(normals, -1, axis=2))]
    sags = np.minimum(np.minimum(*gaps), np.linalg.norm(chords, axis=-1) * turning / 4) / 2
    stretches = np.abs(np.roll(x, -1, axis=2) - x) * np.linalg.norm(slopes, axis=-2)
    doubts.append((values + chords / 2, sags, stretches.argmax(axis=-1)))
    if len(shares) > 1:
        # The middle ring is in the hull, so what is missed is a quarter of its own offset.
        offsets = np.abs(((values[:, 1] - (values[:, 0] + values[:, 2]) / 2) * normals[:, 1]).sum(axis=-1))
        doubts.append((values[:, 1], offsets / 3, np.full(offsets.shape, _BURN)))
    return _with_edges(mapped, cells, x, values, slopes, origin, doubts)


def _polished(
    mapped: Any,
    normals: Array,
    bounds: tuple[Array, Array, Array],
    origin: Array,
    x: Array,
    values: Array,
    slopes: Array,
    enough: float,
) -> tuple[Array, Array, Indices]:
    """One step of Frank and Wolfe's method, in place. The doubt is what a further step would gain."""

    def step(own: Any) -> tuple[Array, Array, Array]:
        rises = np.einsum("...i,...ia->...a", normals[own], slopes[own])
        moved = _furthest(rises, *(part[own] for part in bounds))
        return rises, moved, ((moved - x[own]) * rises).sum(axis=-1)

    rises, moved, gains = step(slice(None))
    axes = np.zeros(gains.shape, int)
    if len(own := np.flatnonzero(gains.max(axis=(1, 2)) > enough)):
        there, there_slopes = mapped(moved[own], origin[own], own)
        turned = np.einsum("...i,...ia->...a", normals[own], there_slopes) - rises[own]
        axes[own] = np.abs(turned * (moved[own] - x[own])).argmax(axis=-1)
        better = (((there - values[own]) * normals[own]).sum(axis=-1) > 0)[..., None]
        x[own], values[own] = np.where(better, moved[own], x[own]), np.where(better, there, values[own])
        slopes[own] = np.where(better[..., None], there_slopes, slopes[own])
        gains[own] = step(own)[2]
    return values, gains, axes


def _with_edges(
    mapped: Any,
    cells: list[_Cell],
    x: Array,
    values: Array,
    slopes: Array,
    origin: Array,
    doubts: list[tuple[Array, Array, Indices]],
) -> list[_Hull]:
    """Adds the doubt of each hull's longest edges: how far from the edge the image of its middle is."""
    count = len(cells)
    x, values, slopes = (
        x.reshape(count, -1, x.shape[-1]),
        values.reshape(count, -1, 2),
        slopes.reshape(count, -1, *slopes.shape[-2:]),
    )
    polygons = shapely.convex_hull(shapely.linestrings(values))
    ends = np.zeros((2, count, _DIRECTIONS // 4), int)
    for k, polygon in enumerate(polygons):
        corners = shapely.get_coordinates(polygon)
        longest = np.resize(
            np.argsort(-np.linalg.norm(np.diff(corners, axis=0, append=corners[-1:]), axis=1)), ends.shape[2]
        )
        pairs = corners[np.minimum([longest, longest + 1], len(corners) - 1)]
        ends[:, k] = np.abs(pairs[:, :, None] - values[k]).sum(axis=-1).argmin(axis=-1)
    rows = np.arange(count)[:, None]
    (first, second), (start, stop) = x[rows, ends], values[rows, ends]
    normals = (
        (stop - start)[..., ::-1] * [1, -1] / (np.linalg.norm(stop - start, axis=-1, keepdims=True) + 1e-300)
    )
    middles = mapped((first + second)[:, None] / 2, origin)[0][:, 0]
    change = np.subtract(*slopes[rows, ends])
    bends = np.abs(np.einsum("...i,...ia->...a", normals, change) * (second - first))
    # A thin image that turns with the burn's time is mended by one cut through its middle.
    bends[..., _BURN] *= np.where(
        np.array([cell.upper[0] - cell.lower[0] for cell in cells]) > 1.5, 0.5, 1.5
    )[:, None]
    doubts.append(
        ((start + stop) / 2, np.abs(((middles - start) * normals).sum(axis=-1)), bends.argmax(axis=-1))
    )
    return [
        _Hull(
            cell,
            polygons[k],
            np.concatenate([places[k].reshape(-1, 2) for places, _, _ in doubts]),
            np.concatenate([sizes[k].ravel() for _, sizes, _ in doubts]),
            np.concatenate([axes[k].ravel() for _, _, axes in doubts]),
        )
        for k, cell in enumerate(cells)
    ]
