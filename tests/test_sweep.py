"""Envelopes of maps of an impulse, its time and an uncertainty, whose images are known in closed form."""

from math import pi

import numpy as np
import pytest
import shapely
import truth
from scipy.spatial.transform import Rotation

import rsmaps
from rsmaps.geometry import sweep
from rsmaps.geometry.boxes import Boxes
from rsmaps.geometry.burn_times import leading_burns
from rsmaps.geometry.hulls import Hulls
from rsmaps.geometry.sweep import swept_outline
from rsmaps.geometry.unions import checked_union


def jets_of(function):
    def jets(x):
        # Derivatives by the complex step.
        slopes = [np.imag(function(*(x + 1e-20j * axis[:, None]))) * 1e20 for axis in np.eye(len(x))]
        return np.array(function(*x)), np.stack(slopes, axis=1)

    return jets


def outline(function, last_burn=0.0, spread=0, slack=((0, 0), (0, 0))):
    return swept_outline(jets_of(function), 1.0, last_burn, np.ones(spread), 1e-9, np.array(slack), np.inf)


def polar(angle, radius):
    return radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("function", "last_burn", "spread", "area", "holes"),
    [
        (lambda u, v, w, b: (3 * u, 2 * v), 0, 0, 6 * pi, 0),
        # Arcs 500 times as long as they are thick: a short one, and one that goes most of the way round.
        (lambda u, v, w, b: (u, v / 500 + u * u / 2), 0, 0, pi / 500, 0),
        (lambda u, v, w, b: polar(2.5 * u, 1 + v / 200), 0, 0, 2.5 * pi / 200, 0),
        # Two discs add as a larger one, and a disc and a line as a stadium.
        (lambda u, v, w, b, p, q: (u + 2 * p, v + 2 * q), 0, 2, 9 * pi, 0),
        (lambda u, v, w, b, p, q: (u + 2 * p, v + 0 * q), 0, 2, pi + 8, 0),
        (lambda u, v, w, b: (np.cos(b) + u / 10, np.sin(b) + v / 10), 7, 0, 0.4 * pi, 1),
        # A needle that turns leaves a bow tie.
        (lambda u, v, w, b: polar(b, u), 1, 0, 1.0, 0),
        # Folds, of which the last has no first derivative in w.
        (lambda u, v, w, b: (u, v * v), 0, 0, 4 / 3, 0),
        (lambda u, v, w, b: (u * u - v * v, 2 * u * v), 0, 0, pi, 0),
        (lambda u, v, w, b: (u, v * v + 2 * w * w), 0, 0, 8 / 3, 0),
    ],
)
def test_area_holes_and_membership(function, last_burn, spread, area, holes):
    found = outline(function, last_burn, spread)
    assert found.is_valid
    assert area <= found.area <= 1.02 * area
    assert shapely.get_num_interior_rings(found) == holes
    random = np.random.default_rng(0)
    errors = random.normal(size=(spread, 20000))
    x = [*truth.on_sphere(20000, 1.0).T, random.uniform(0, last_burn, 20000)]
    assert shapely.intersects_xy(
        found, *function(*x, *errors / (np.linalg.norm(errors, axis=0) + 1e-99))
    ).all()


@pytest.mark.parametrize("seed", [212, 233, 261, 272, 319, 322])
def test_the_ends_of_the_window_are_inside_where_no_slope_leads_to_them(seed):
    random = np.random.default_rng(seed)
    first, change = random.normal(size=(2, 2, 3)) * np.c_[[1, 0.05]]

    def function(u, v, w, b):
        return tuple(first @ [u, v, w] + b * (change @ [u, v, w]))

    found, turns = outline(function, 0.2), np.linspace(0, 2 * pi, 4000)
    for burn in (0.0, 0.2):
        furthest = np.linalg.svd(first + burn * change)[2][:2].T @ [np.cos(turns), np.sin(turns)]
        assert shapely.intersects_xy(found, *function(*furthest, burn)).all()


@pytest.mark.parametrize("seed", [58, 130, 176, 186])
def test_a_thin_arc_with_several_tops_holds_them_all_in_few_boxes(monkeypatch, seed):
    random = np.random.default_rng(seed)
    slopes, bends = random.normal(size=(2, 5)), random.normal(size=(2, 5, 5)) * random.uniform(0.02, 0.3)
    thickness = 10 ** random.uniform(-2, 0)

    def quadratic(u, v, w, b, p, q):
        x = np.array([u, v, w, p, q])
        along, across = slopes @ x + np.einsum("ijk,jn,kn->in", bends, x, x)
        return along, thickness * across + along**2 / 8

    monkeypatch.setattr(sweep, "MOST_BOXES", 280)
    images = quadratic(*truth.on_sphere(50000, 1.0).T, 0, *polar(random.uniform(0, 2 * pi, 50000), 1))
    assert shapely.intersects_xy(outline(quadratic, spread=2), *images).all()


def test_the_padding_is_under_a_thousandth_of_the_size():
    radii = np.linalg.norm(shapely.get_coordinates(outline(lambda u, v, w, b: (u, v))), axis=1)
    assert 1 <= radii.min() <= radii.max() <= 1 + 1e-3 * np.hypot(2, 2)


def test_the_tips_of_a_thin_set_are_as_true_as_its_sides():
    west, _, east, _ = outline(lambda u, v, w, b: (u, v / 500)).bounds
    assert 1 <= min(-west, east) <= max(-west, east) <= 1 + 0.01 * (2 / 500)


def arc(angle, thickness):
    """The impulse and the uncertainty both move the image along an arc, and both thicken it."""
    return lambda u, v, w, b, p, q: polar(angle * (0.6 * u + 0.4 * p), 1 + thickness * (0.6 * v + 0.4 * q))


@pytest.mark.parametrize(("angle", "thickness"), [(0.7, 0.015), (0.9, 0.02), (1.1, 0.08), (1.8, 0.01)])
def test_a_thin_arc_of_two_balls_is_true_in_few_boxes(monkeypatch, angle, thickness):
    # Two discs add as one, so in angle and radius the set is an ellipse.
    monkeypatch.setattr(sweep, "MOST_BOXES", 3000)
    found, turns = outline(arc(angle, thickness), spread=2), np.linspace(0, 2 * pi, 20000)
    true = shapely.Polygon(np.transpose(polar(angle * np.cos(turns), 1 + thickness * np.sin(turns))))
    assert found.contains(true)
    assert found.area <= 1.02 * pi * angle * thickness
    assert true.buffer(1e-3 * 2 * np.sin(min(angle, pi / 2))).contains(found)


def drifting(u, v, w, b):
    """As on an orbit, the strongest impulse turns with the burn's time, and later burns drift less."""
    along, radial = u * np.cos(b) + v * np.sin(b), v * np.cos(b) - u * np.sin(b)
    return polar(1.5 * along * (1 - b / 3.1), 1 + radial / 200)


@pytest.mark.parametrize("batch", [100, 1500])
def test_a_long_arc_whose_strongest_impulse_turns_is_true_in_few_boxes(monkeypatch, batch):
    monkeypatch.setattr(sweep, "MOST_BOXES", 1000)
    monkeypatch.setattr(sweep, "_BATCH", batch)
    # In angle and radius each burn time gives an ellipse, and the first holds the others.
    found, turns = outline(drifting, last_burn=3.0), np.linspace(0, 2 * pi, 20000)
    assert found.contains(shapely.Polygon(np.transpose(polar(1.5 * np.cos(turns), 1 + np.sin(turns) / 200))))
    assert found.area <= 1.02 * pi * 1.5 / 200


def test_the_axes_of_a_box_turn_with_the_strongest_impulse():
    boxes = sweep._first_boxes(jets_of(drifting), 0.5, np.c_[[1.0, 1.25]], 3.0, np.ones(0))
    across = np.array([[0, 1, 0, 1.0], [0, 1, 0, 1.25]]).T
    x, y = boxes.mapped(jets_of(drifting), across, np.ones(2, int))[0]
    # In axes that stayed still, these would move 0.06 along the arc.
    assert np.abs(np.arctan2(y, x)).max() < 1e-3


def test_a_bend_that_no_slope_shows_is_blamed_on_what_makes_a_thin_image_long():
    jets = jets_of(lambda u, v, w, b: (u, v / 100))
    boxes = sweep._first_boxes(jets, 1.0, np.zeros((2, 1)), 0.0, np.ones(0))
    hulls = Hulls(jets, boxes, np.inf, 0.0)
    edges = hulls._examine(*hulls._wrap(np.arange(1)))
    side = edges.where(np.abs(edges.normal[1]).argsort()[-1:])
    dented = side._replace(bend=np.ones(1), blame=np.c_[[0, 1e-3, 0, 0]])
    assert sweep._cut(boxes, hulls, dented, 0.3).widths.T.tolist() == [[1, 2, 2, 0]] * 2


def test_the_slopes_in_turning_axes_are_those_of_the_values():
    random = np.random.default_rng(0)
    matrix, point, box = random.normal(size=(2, 4)), random.normal(size=(4, 1)), np.zeros(5, int)
    boxes = Boxes(-np.ones((4, 1)), np.ones((4, 1)), np.eye(4)[None], np.c_[[0.3, -1.0, 2.0]], np.ones(1))
    images, slopes = boxes.mapped(
        lambda x: (matrix @ x, np.dstack([matrix] * 5)), point + 1e-7 * np.eye(4, 5, 1), box
    )
    turned = Rotation.from_rotvec(boxes.spin[:, 0] * (point[3] - 1)).apply(point[:3, 0])
    assert images[:, 0] == pytest.approx(matrix @ np.append(turned, point[3]))
    assert slopes[:, :, 0] == pytest.approx((images[:, 1:] - images[:, :1]) / 1e-7, abs=1e-5)


def test_a_short_window_whose_slopes_are_noise_takes_no_more_boxes(monkeypatch):
    def noisy(u, v, w, b, p, q):
        x, y = arc(0.9, 0.02)(u, v, w, b, p, q)
        return x + 1e-6 * u * np.sin(1e6 * b + 1), y

    monkeypatch.setattr(sweep, "MOST_BOXES", 300)
    assert outline(noisy, last_burn=1e-6, spread=2).area == pytest.approx(pi * 0.9 * 0.02, rel=0.02)


@pytest.mark.parametrize("variable", [0, 3])
def test_a_jump_within_the_slack_is_not_cut_for_ever(monkeypatch, variable):
    def stadium(*x):
        return x[0] + x[3], x[1] + np.where(np.real(x[variable]) > 0.437, 0.02, -0.02)

    monkeypatch.setattr(sweep, "MOST_BOXES", 50)
    found = outline(stadium, last_burn=1.0, slack=0.025 * np.eye(2))
    line = shapely.LineString([(0, 0), (1, 0)])
    assert found.contains(line.buffer(1.0))
    assert line.buffer(1.05).contains(found)


def test_a_wide_slack_does_not_excuse_a_smooth_bend():
    found = outline(lambda u, v, w, b: (u * u - v * v, 2 * u * v), slack=0.2 * np.eye(2))
    radii = np.linalg.norm(shapely.get_coordinates(found), axis=1)
    assert 1.2 <= radii.min() <= radii.max() <= 1.2 + 1e-3 * np.hypot(2, 2)

    found, turns = outline(arc(1.1, 0.08), spread=2, slack=0.05 * np.eye(2)), np.linspace(0, 2 * pi, 20000)
    true = shapely.Polygon(np.transpose(polar(1.1 * np.cos(turns), 1 + 0.08 * np.sin(turns)))).buffer(0.05)
    assert found.contains(true)
    assert found.area <= 1.02 * true.area


def test_a_set_that_takes_too_many_boxes_is_refused(monkeypatch):
    monkeypatch.setattr(sweep, "MOST_BOXES", 3)
    with pytest.raises(rsmaps.MapError, match="too intricate"):
        outline(arc(1.8, 0.01), spread=2)


def test_the_envelope_holds_a_long_slack_and_is_no_thicker_for_it():
    along, across = np.array([[0.6, 0.8], [-0.8, 0.6]])
    found = outline(lambda u, v, w, b: (u, v), slack=[0.1 * along, 1e-5 * across])
    points = shapely.get_coordinates(found)
    for way, reach in ((along, 1.1), (across, 1.00001)):
        assert reach <= -(points @ way).min() <= reach + 1e-3 * np.hypot(2, 2)
        assert reach <= (points @ way).max() <= reach + 1e-3 * np.hypot(2, 2)


def test_an_edge_that_crosses_a_small_hole_is_not_buried():
    def disc(x):
        return x[:2], np.eye(2, 4)[:, :, None] * np.ones(x.shape[1])

    boxes = Boxes(
        np.c_[[-1.0, -1, -1, 0]], np.c_[[1.0, 1, 1, 0]], np.eye(4)[None], np.zeros((3, 1)), np.zeros(1)
    )
    known = shapely.box(-2, -2, 2, 2)
    assert len(Hulls(disc, boxes, np.inf, 0.0).grow(1e-4, known).box) == 0
    for angle in np.arange(7.0):
        hulls, point = Hulls(disc, boxes, np.inf, 0.0), shapely.Point(np.cos(angle), np.sin(angle))
        hulls.grow(1e-4, known - point.buffer(1e-4))
        assert hulls.charts.shapes_back(hulls.shapes, np.zeros(1, int), 1.7e-4)[0].contains(point)


def test_a_union_that_drops_area_is_mended_or_refused(monkeypatch):
    squares, bite = [shapely.box(0, 0, 2, 2), shapely.box(1, 1, 3, 3)], shapely.box(2.4, 2.4, 2.5, 2.5)
    bites, honest = [bite], shapely.union_all

    def faulty(shapes):
        return honest(shapes) - bites.pop() if bites else honest(shapes)

    monkeypatch.setattr(shapely, "union_all", faulty)
    found = checked_union(squares, 1e-6)
    assert found.contains(bite)
    assert found.area == pytest.approx(7, abs=1e-4)
    bites += [bite] * 100
    with pytest.raises(rsmaps.MapError, match="cannot be joined"):
        checked_union(squares, 1e-6)


def test_a_union_of_specks_far_from_the_origin_is_not_refused():
    specks = [shapely.box(3, 1, 3 + 1e-13 * k, 1 + 1e-13 / k) for k in (1, 2)]
    assert checked_union(specks, 1e-20).area == pytest.approx(1.5e-26, rel=0.02, abs=0)


def test_a_burn_time_that_leads_only_in_a_narrow_notch_is_kept():
    # Each burn adds a line to a round uncertainty. The third's tip shows only between those of the others.
    angles, reaches = np.radians([-3.0, 6.75, 1.875]), np.array([0.3, 0.3, 0.29967])
    lines = np.zeros((2, 100))
    lines[:, :3] = reaches * [np.cos(angles), np.sin(angles)]

    def jets(x):
        slopes = np.zeros((2, 6, 100))
        slopes[:, 0], slopes[0, 4], slopes[1, 5] = lines * [[2], [1]], 2.0, 1.0
        return None, slopes

    assert leading_burns(jets, 1.0, np.arange(100.0), np.ones(2), 1.0).kept[2]
