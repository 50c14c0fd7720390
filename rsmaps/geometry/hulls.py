"""The convex hulls of the images of many boxes, by the sandwich algorithm with the chord rule (Rote, 1992).

    hull = conv { y(z) : z in the box },    in the box's chart

z is a point of a box of inputs (`boxes`), and J = ∂y/∂z. A chart is a pair of coordinates in which a thin,
bent image is straight (`charts`).

Every vertex is the image of some z, so a hull grows from within. Each edge, with the outward normal n, gains
the vertex that the map's tangent puts furthest along n:

    z = argmax over the box of (Jᵀn)·z

That is repeated until no edge would gain much. `edges` estimates what is then left: the gap, which another
vertex would close, and the sag, which is due to the map's curvature. An edge needs no more work if it is
covered, which means that it lies well inside the part of the envelope that is already known.
"""

from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import dot
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE
from rsmaps.geometry.arrays import TINY, join, next_in_ring, select
from rsmaps.geometry.boxes import Boxes
from rsmaps.geometry.charts import Charts
from rsmaps.geometry.edges import (
    BoxPoints,
    Edges,
    edges_between,
    shares_of_length,
    with_middle_points,
    with_support_points,
)
from rsmaps.polynomials.design import on_sphere

# A hull starts with so many points round its image, which are within 4% of an ellipse.
_POINTS_ROUND = 12
# Those of a box that has been cut gather at its two ends. A cubic centre line needs two more between them.
_POINTS_BETWEEN = 2
# A tangent leads only to the nearest maximum, so the boxes of a batch share so many random pairs of points.
_RANDOM_PAIRS = 500
# Each round quarters the gap of a smooth edge, so one that outlasts these needs a smaller box.
_MOST_ROUNDS = 12
# The share of the tolerance that is allowed to an edge's gap. The rest is left to its sag.
_GAP_SHARE = 0.6
# A gap is an upper estimate, but a sag may be out by this factor.
_SAG_MARGIN = 2
# An image is thin if it is so many times as long as it is wide. Its length is then the likely cause of a sag.
_THIN = 20
# Keeps the division by a flat box's width finite, even once it is squared.
_LEAST_WIDTH = 1e-100


class Hulls:
    """Of one batch of boxes. Lengths are in y's unit, and `known` is a prepared shapely geometry."""

    def __init__(self, boxes: Boxes, period: float, pad: float) -> None:
        """`period` is that of y's first coordinate. `pad` is about how far the hulls will be grown."""
        self._boxes = boxes
        each_box = np.arange(len(boxes))

        scattered = _scattered_points(boxes)
        centres = scattered.mean(axis=2)
        if boxes.cuts is None:
            centres[BURN_TIME] = (boxes.lower[BURN_TIME] + boxes.upper[BURN_TIME]) / 2
        origin, jacobian = boxes.evaluate(centres, each_box)
        ellipses = np.linalg.svd((jacobian * boxes.widths).transpose(2, 0, 1), full_matrices=False)

        z = np.dstack([centres, _points_round_ellipses(boxes, ellipses.Vh), scattered])
        box = each_box.repeat(z.shape[2])
        z = z.reshape(len(z), -1)
        y, jacobian = boxes.evaluate(z, box)

        # A centre line follows the two balls alone: over a short window, the slope in b is mostly noise.
        in_balls = np.delete(jacobian, BURN_TIME, axis=1)
        self._charts = Charts.straight(origin, ellipses.U.T, period).fitted(y, in_balls, pad)
        self._points = BoxPoints(box, z, *self._charts.to_chart(y, jacobian, box))
        # (2, boxes): the length and the width of each image.
        self._extents = np.ptp(self._points.y.reshape(2, len(boxes), -1), axis=2)
        self._polygons: Any = np.empty(len(boxes), object)

    @property
    def greatest_length(self) -> float:
        return self._extents[0].max()

    @property
    def greatest_width(self) -> float:
        """Of any image. One that its chart could not straighten looks too wide, so its tangents cap this."""
        tangents = self._points.jacobian * self._boxes.widths[:, self._points.box]
        minor_axes = np.linalg.svd(tangents.transpose(2, 0, 1), compute_uv=False)[:, 1]
        return min(self._extents[1].max(), minor_axes.max())

    def refine(self, tolerance: float, known: Any) -> Edges:
        """Runs the sandwich algorithm. Gives the edges that still miss the tolerance and are not covered."""
        start, end = self._update_polygons(np.arange(len(self._boxes)))
        edges = self.uncovered(edges_between(self._points, start, end, self._boxes), tolerance, known)
        for _ in range(_MOST_ROUNDS):
            if not (edges.gap > _GAP_SHARE * tolerance).any():
                break
            edges = self._add_vertices(edges, tolerance, known)
        edges = select(edges, edges.error > tolerance)
        return with_middle_points(edges, self._evaluate(edges.middle, edges.box))

    def _add_vertices(self, edges: Edges, tolerance: float, known: Any) -> Edges:
        """One round, in which each edge with a gap gains its support point. Gives the edges to watch next."""
        has_gap = edges.gap > _GAP_SHARE * tolerance
        growing = select(edges, has_gap)
        support = self._evaluate(growing.middle + growing.step, growing.box)
        edges = join(select(edges, ~has_gap), with_support_points(growing, support))

        first_new_point = len(self._points.box)
        self._points = join(self._points, support)
        start, end = self._update_polygons(growing.box)
        is_new = np.maximum(start, end) >= first_new_point
        new = edges_between(self._points, start[is_new], end[is_new], self._boxes)

        is_replaced = np.isin(edges.box, growing.box) & ~np.isin(edges.start, start[~is_new])
        return join(select(edges, ~is_replaced), self.uncovered(new, tolerance, known))

    def _evaluate(self, z: Array, box: Indices) -> BoxPoints:
        y, jacobian = self._boxes.evaluate(z, box)
        return BoxPoints(box, z, *self._charts.to_chart(y, jacobian, box))

    def _update_polygons(self, boxes: Indices) -> tuple[Indices, Indices]:
        """Takes the hulls of these boxes' points anew. Gives the points at the start and end of each edge."""
        members = np.flatnonzero(np.isin(self._points.box, boxes))
        members = members[np.argsort(self._points.box[members], kind="stable")]
        boxes, hull_of_member = np.unique(self._points.box[members], return_inverse=True)

        # GEOS ignores a third coordinate but keeps it, so that carries each point's number.
        numbered = np.vstack([self._points.y[:, members], members]).T
        hulls = shapely.convex_hull(shapely.linestrings(numbered, indices=hull_of_member))
        self._polygons[boxes] = shapely.force_2d(hulls)

        # Its vertices run clockwise. A hull that is only a line is closed here, as a polygon already is.
        vertices, hull_of_vertex = shapely.get_coordinates(hulls, include_z=True, return_index=True)
        start = vertices[:, 2].astype(int)
        end = start[next_in_ring(hull_of_vertex)]
        is_edge = start != end
        return start[is_edge], end[is_edge]

    def uncovered(self, edges: Edges, tolerance: float, known: Any) -> Edges:
        """Those that have an error worth mending, unless a strip of that error each way is inside `known`."""
        edges = select(edges, edges.error > _GAP_SHARE * tolerance)
        first = self._points.y[:, edges.start]
        last = self._points.y[:, edges.end]
        offset = self._error_vectors(edges, tolerance)

        # One point is enough to rule most of them out, and is far cheaper than a strip.
        outer_middle = self._charts.to_plane((first + last) / 2 + offset, edges.box)
        likely = shapely.contains_xy(known, *outer_middle)
        strips = self._charts.strips_in_plane(
            first[:, likely], last[:, likely], edges.normal[:, likely], offset[:, likely], edges.box[likely]
        )
        is_covered = np.zeros(len(likely), bool)
        is_covered[likely] = shapely.contains_properly(known, strips)
        return select(edges, ~is_covered)

    def _error_vectors(self, edges: Edges, tolerance: float) -> Array:
        """(2, n): how far, and which way, the true boundary may be from each edge."""
        # A map curves most along a thin image's length. So a sag moves an edge as the image would if it grew
        # in proportion, which is towards the support point of an ellipse with the image's extents.
        direction = (self._extents[:, edges.box] ** 2 + tolerance**2) * edges.normal
        of_sag = _SAG_MARGIN * edges.sag * direction / dot(direction, edges.normal)
        return (edges.gap + tolerance) * edges.normal + of_sag

    def causes_of_sag(self, edges: Edges) -> Array:
        """(variables, n): each one's part. A thin image sags because it is long, though no slope says so."""
        length, width = self._extents[:, edges.box]
        of_length = edges.sag * shares_of_length(edges, self._points)
        return edges.sag_by_variable + np.where(length > _THIN * width, of_length, 0.0)

    def whole(self, boxes: Indices, pad: float) -> Any:
        """The hulls of these boxes, as polygons in the plane that are grown by `pad`."""
        return self._charts.padded_in_plane(self._polygons[boxes], boxes, pad)

    def shrunk(self, doubtful: Edges, pad: float) -> Any:
        """The same for every box, but shrunk about its centroid until no dent in these edges can reach it."""
        centroids = shapely.get_coordinates(shapely.centroid(self._polygons))
        distance = doubtful.height - dot(doubtful.normal, centroids[doubtful.box].T)
        retreat = _SAG_MARGIN * doubtful.sag
        share_lost = np.zeros(len(self._boxes))
        np.maximum.at(share_lost, doubtful.box, retreat / np.maximum(distance, retreat + TINY))

        vertices, box = shapely.get_coordinates(self._polygons, return_index=True)
        vertices += share_lost[box, None] * (centroids[box] - vertices)
        polygons = shapely.set_coordinates(self._polygons.copy(), vertices)
        polygons = np.where(share_lost < 1, polygons, shapely.Polygon())
        return self._charts.padded_in_plane(polygons, np.arange(len(self._boxes)), pad)


def _scattered_points(boxes: Boxes) -> Array:
    """(variables, boxes, k): the support points of each box for some directions and their opposites."""
    variables = len(boxes.lower)
    # The tangent ignores the weakest impulse, though its square may move the image.
    weakest_impulse = np.eye(variables)[IMPULSE][-1]
    diagonal = np.ones(variables)
    at_random = on_sphere(_RANDOM_PAIRS // len(boxes), variables, seed=0)
    directions = np.c_[weakest_impulse, diagonal, at_random]
    directions = np.c_[directions, -directions]
    return boxes.support_points_of_each(np.repeat(directions[:, None], len(boxes), axis=1))


def _points_round_ellipses(boxes: Boxes, principal: Array) -> Array:
    """(variables, boxes, k): points whose images go evenly round each tangent ellipse, and along its length.

    `principal` is (boxes, 2, variables): what moves y along the ellipse's two axes, in widths of the box.
    """
    angles = np.linspace(0, 2 * np.pi, _POINTS_ROUND, endpoint=False)
    gradients = principal.transpose(2, 0, 1) @ np.array([np.cos(angles), np.sin(angles)])
    around = boxes.support_points_of_each(gradients / (boxes.widths[:, :, None] + _LEAST_WIDTH))
    one_tip = around[:, :, 0]
    other_tip = around[:, :, _POINTS_ROUND // 2]
    between = np.linspace(one_tip, other_tip, _POINTS_BETWEEN + 2, axis=2)[:, :, 1:-1]
    return np.dstack([around, between])
