"""The envelope of a map of an impulse, its time and an uncertainty. The symbols are those of `swept_set`.

The inputs are cut into boxes so small that the image of each is nearly convex, in a chart of its own:

    envelope = ⋃ over the boxes of hull(f(box)), grown by a pad and by the slack

The tolerance is how far a hull's edge may be from the truth, and the pad is a few tolerances. The slack is
the map's own error. A box is cut again while an edge misses the tolerance, and other hulls do not cover it.
Where some trajectories have fallen, `cuts` takes those out of the boxes.

Two short cuts serve a set that is mostly uncertainty. `burn_times` drops the b that cannot reach its
boundary. And a long thin arc would take too many boxes, so `rings` traces its outline at the b that remain.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array
from rsmaps.dynamics.variables import BURN_TIME
from rsmaps.errors import MapError
from rsmaps.geometry.arrays import select
from rsmaps.geometry.boxes import Boxes, first_boxes
from rsmaps.geometry.burn_times import UNCERTAINTY_GROWTH, LeadingBurns, leading_burns
from rsmaps.geometry.cuts import NOT_ROUGH, Floor, Roughness, with_cuts
from rsmaps.geometry.edges import Edges
from rsmaps.geometry.hulls import Hulls
from rsmaps.geometry.rings import RING_ERROR, TooCurved, ring_polygons
from rsmaps.geometry.swept_set import MapWithJacobian, SweptSet
from rsmaps.geometry.unions import checked_union

# A polygon is grown by so many tolerances: one for its error, and the rest for that estimate's and the map's.
_PAD = 2.5
# The tolerance is at most this share of the set's size, so that the pad is under 0.1% of that.
_OF_SIZE = 3e-4
# It is at most this share of the set's mean thickness, so that the pad is under 1% of that.
_OF_THICKNESS = 3.3e-3
# A set with cuts has their error too, so its tolerance is for this share of its thickness.
_THINNER_IF_CUT = 0.25
# It is at least this share of the size, since a set may have no thickness at all.
_FINEST = 1e-7
# And it is above zero even for a point.
_LEAST_TOLERANCE = 1e-30
# The share of the tolerance by which a union may miss its parts, which is too little to need room in the pad.
_UNION_SHARE = 0.01
# Radians of b in one of the first boxes. Over so few, the best impulse turns at a nearly steady rate.
_FIRST_INTERVAL = 0.25
# In the orbit's own axes the map hardly changes with b, so a box may be far longer.
_FIRST_IN_ORBIT_AXES = 1.5
# Two variables have equal parts in the sag from their product. This power of the width favours the wider.
_WIDTH_POWER = 0.25
# b is favoured by this factor, since a cut in time makes fewer boxes than cuts in a ball.
_BURN_TIME_FAVOUR = 4
# Of one cut. Another variable may matter more by the time that this one is so much narrower.
_MOST_PARTS = 4
# The slack's ellipse keeps a width of this share of the spare pad, since a flat one has no inverse.
_THINNEST_ELLIPSE = 0.01


def swept_outline(
    f: MapWithJacobian,
    radius: float,
    last_burn: float,
    sigmas: Array,
    error: float,
    slack: Array,
    period: float,
    widest: float = 1.0,
    *,
    floor: Floor | None = None,
    orbit_axes: Callable[[Array], Array] | None = None,
    patience: float = np.inf,
    max_boxes: int = 150_000,
    batch_size: int = 1500,
) -> Any:
    """A shapely geometry that holds the `SweptSet` with these fields, and whatever is within `slack` of it.

    `slack` is (2, 2), and its rows are the half axes of an ellipse. Nothing finer than `error` is resolved.
    Both are in y's unit. f holds for a ξ up to `widest` times the `sigmas`. The tolerance grows by its own
    size with each `patience` boxes. Beyond `max_boxes` a MapError is raised. `batch_size` bounds the memory.
    """
    swept = SweptSet(f, radius, last_burn, sigmas, period, orbit_axes)
    limits = np.linspace(
        0, last_burn, 2 + int(last_burn / (_FIRST_IN_ORBIT_AXES if orbit_axes else _FIRST_INTERVAL))
    )
    intervals = np.array([limits[:-1], limits[1:]])

    leading = None if floor else leading_burns(swept, intervals.mean(axis=0), widest)
    if leading:
        intervals = intervals[:, leading.is_kept]
        swept = swept._replace(sigmas=sigmas * (1 + UNCERTAINTY_GROWTH))
        if leading.is_arc and (outline := _union_of_rings(swept, intervals, leading, error, slack)):
            return outline
    boxes = first_boxes(swept, intervals)
    return _union_of_hulls(boxes, floor, period, error, slack, patience, max_boxes, batch_size)


def _union_of_rings(swept: SweptSet, intervals: Array, arc: LeadingBurns, error: float, slack: Array) -> Any:
    """At the ends and the middles of these (2, n) intervals of b. None if rings cannot follow the set."""
    tolerance = _tolerance(arc.length, arc.thickness, error)
    burn_times = np.unique([0, *intervals.flat, *intervals.mean(axis=0), swept.last_burn])
    try:
        polygons = ring_polygons(swept, burn_times, arc.long_axis, tolerance)
    except TooCurved:
        return None
    union = checked_union(polygons, _UNION_SHARE * tolerance)
    west, _, east, _ = union.bounds
    if not east - west < swept.period / 2:
        # A ring may have jumped by a whole period.
        return None
    spare_pad = (_PAD - RING_ERROR) * tolerance
    return _with_slack(union.buffer(_PAD * tolerance), slack, spare_pad)


def _union_of_hulls(
    boxes: Boxes,
    floor: Floor | None,
    period: float,
    error: float,
    slack: Array,
    patience: float,
    max_boxes: int,
    batch_size: int,
) -> Any:
    """`known` is the union so far. Batches go depth first, so the first covers most edges of the rest."""
    known = shapely.Polygon()
    waiting = _batches(boxes, batch_size)
    boxes_used = 0
    tolerance = error
    least_tolerance = np.inf
    while waiting:
        batch = waiting.pop()
        boxes_used += len(batch)
        if boxes_used > max_boxes:
            raise MapError("the set is too intricate for an envelope, but `contains` still works")

        batch, rough = with_cuts(batch, floor) if floor else (batch, NOT_ROUGH)
        if not len(batch):
            continue

        hulls = Hulls(batch, period, _PAD * tolerance)
        size, thickness = _size_and_thickness(hulls, known)
        tolerance = _tolerance(size, _THINNER_IF_CUT * thickness if floor else thickness, error)
        tolerance *= 1 + boxes_used / patience
        least_tolerance = min(least_tolerance, tolerance)
        doubtful = _without_jumps(hulls.refine(tolerance, known), tolerance, slack)

        # A hull in doubt adds only its sure part at first. The rest follows if its doubts are then covered.
        known = _add(known, np.delete(hulls.shrunk(doubtful, _PAD * tolerance), rough.box), tolerance)
        uncovered = hulls.uncovered(doubtful, tolerance, known)
        cleared = np.setdiff1d(doubtful.box, np.append(uncovered.box, rough.box))
        known = _add(known, hulls.whole(cleared, _PAD * tolerance), tolerance)

        if len(rough.box):
            is_covered = shapely.contains_properly(known, hulls.whole(rough.box, tolerance))
            waiting += _batches(
                _split_at_floor(batch, select(rough, ~is_covered | np.isin(rough.box, uncovered.box))),
                batch_size,
            )
            uncovered = select(uncovered, ~np.isin(uncovered.box, rough.box))
        waiting += _batches(_split(batch, hulls, uncovered, tolerance), batch_size)
    return _with_slack(known, slack, (_PAD - 1) * least_tolerance)


def _batches(boxes: Boxes, size: int) -> list[Boxes]:
    """Each is drawn from all over the set."""
    shuffled = np.random.default_rng(0).permutation(len(boxes))
    count = math.ceil(len(boxes) / size)
    return [boxes.take(shuffled[first::count]) for first in range(count)]


def _size_and_thickness(hulls: Hulls, known: Any) -> tuple[float, float]:
    """Of the set, so far as they can be told yet."""
    if not known.area:
        return hulls.greatest_length, hulls.greatest_width / 2
    west, south, east, north = known.bounds
    size = max(hulls.greatest_length, np.hypot(east - west, north - south))
    return size, 2 * known.area / known.length


def _tolerance(size: float, thickness: float, error: float) -> float:
    wanted = min(_OF_SIZE * size, _OF_THICKNESS * thickness)
    return float(max(wanted, _FINEST * size, error, _LEAST_TOLERANCE))


def _without_jumps(edges: Edges, tolerance: float, slack: Array) -> Edges:
    """Drops the edges whose sag is only a jump between two stored polynomials, which no cut would mend.

    No slope shows such a jump. Each polynomial is within the slack of the truth, which bounds its size.
    """
    shown_by_slopes = edges.gap + edges.sag_by_variable.sum(axis=0)
    is_jump = (shown_by_slopes < tolerance) & (edges.sag <= 2 * np.linalg.norm(slack))
    return select(edges, ~is_jump)


def _add(known: Any, polygons: Any, tolerance: float) -> Any:
    """The union, prepared for many tests."""
    polygons = polygons[~shapely.contains_properly(known, polygons)]
    if not len(polygons):
        return known
    union = checked_union([known, *polygons], _UNION_SHARE * tolerance)
    shapely.prepare(union)
    return union


def _split(boxes: Boxes, hulls: Hulls, edges: Edges, tolerance: float) -> Boxes:
    """The parts of the boxes that have these edges. Each is cut along the main cause of its worst sag."""
    worst_first = select(edges, np.argsort(-edges.sag))
    _, first_of_box = np.unique(worst_first.box, return_index=True)
    worst = select(worst_first, first_of_box)

    scores = hulls.causes_of_sag(worst) * boxes.widths[:, worst.box] ** _WIDTH_POWER
    scores[BURN_TIME] *= _BURN_TIME_FAVOUR
    # The error falls with the square of the width.
    counts = np.minimum(np.ceil(np.sqrt(worst.error / tolerance)), _MOST_PARTS).astype(int)
    return boxes.split(worst.box, scores.argmax(axis=0), counts)


def _split_at_floor(boxes: Boxes, rough: Roughness) -> Boxes:
    """The parts of these rough boxes, which are to get cuts of their own."""
    counts = np.clip(np.sqrt(rough.excess), 2, _MOST_PARTS).astype(int)
    return replace(boxes.split(rough.box, rough.variable, counts), cuts=None)


def _with_slack(shape: Any, slack: Array, spare_pad: float) -> Any:
    """The Minkowski sum with the slack's ellipse, less the part of that which the pad already holds."""
    sizes = np.linalg.norm(slack, axis=1, keepdims=True)
    if sizes.max() <= spare_pad:
        return shape
    half_axes = slack / sizes * np.maximum(sizes - spare_pad, _THINNEST_ELLIPSE * spare_pad)
    # In these coordinates the ellipse is the unit circle.
    scaled = shapely.transform(shape, lambda y: y @ np.linalg.inv(half_axes))
    return shapely.transform(scaled.buffer(1.0), lambda y: y @ half_axes)
