"""Envelopes of maps of an impulse, its time and an uncertainty, whose images are known in closed form."""

from math import pi

import numpy as np
import pytest
import shapely
import truth

import rsmaps
from rsmaps.geometry.boxes import first_boxes
from rsmaps.geometry.edges import BoxPoints, edges_between
from rsmaps.geometry.sweep import swept_outline
from rsmaps.geometry.swept_set import SweptSet


def outline(function, last_burn=0.0, errors=0, slack=((0, 0), (0, 0)), asked=None, **limits):
    """Of function(u, v, w, burn time, *errors). Each array of inputs that it is given goes into `asked`."""

    def with_jacobian(x):
        if asked is not None:
            asked.append(x.copy())
        # Derivatives by the complex step.
        slopes = [np.imag(function(*(x + 1e-20j * axis[:, None]))) * 1e20 for axis in np.eye(len(x))]
        return np.array(function(*x)), np.stack(slopes, axis=1)

    return swept_outline(
        with_jacobian, 1.0, last_burn, np.ones(errors), 1e-9, np.array(slack), np.inf, **limits
    )


def polar(angle, radius):
    return radius * np.cos(angle), radius * np.sin(angle)


@pytest.mark.parametrize(
    ("function", "last_burn", "errors", "area", "holes"),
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
def test_area_holes_and_membership(function, last_burn, errors, area, holes):
    found = outline(function, last_burn, errors)
    assert found.is_valid
    assert area <= found.area <= 1.02 * area
    assert shapely.get_num_interior_rings(found) == holes
    random = np.random.default_rng(0)
    xi = random.normal(size=(errors, 20000))
    x = [*truth.on_sphere(20000, 1.0).T, random.uniform(0, last_burn, 20000)]
    assert shapely.intersects_xy(found, *function(*x, *xi / (np.linalg.norm(xi, axis=0) + 1e-99))).all()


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
def test_a_thin_arc_with_several_tops_holds_them_all_in_few_boxes(seed):
    random = np.random.default_rng(seed)
    slopes, bends = random.normal(size=(2, 5)), random.normal(size=(2, 5, 5)) * random.uniform(0.02, 0.3)
    thickness = 10 ** random.uniform(-2, 0)

    def quadratic(u, v, w, b, p, q):
        x = np.array([u, v, w, p, q])
        along, across = slopes @ x + np.einsum("ijk,jn,kn->in", bends, x, x)
        return along, thickness * across + along**2 / 8

    images = quadratic(*truth.on_sphere(50000, 1.0).T, 0, *polar(random.uniform(0, 2 * pi, 50000), 1))
    assert shapely.intersects_xy(outline(quadratic, errors=2, max_boxes=280), *images).all()


def test_an_edge_knows_that_its_ends_swing_out_within_the_window():
    # The needle (u, u·b·(0.2 − b)) is flat at both ends of the window. In between, its tip rises by 0.01.
    def needle(x):
        u, b = x[0], x[3]
        jacobian = np.zeros((2, *x.shape))
        jacobian[0, 0], jacobian[1, 0], jacobian[1, 3] = 1, b * (0.2 - b), u * (0.2 - 2 * b)
        return np.array([u, u * b * (0.2 - b)]), jacobian

    boxes = first_boxes(SweptSet(needle, 1.0, 0.2, np.ones(0), np.inf), np.c_[[0.0, 0.2]])
    tips, window = np.outer([1.0, 0, 0, 0], [-1, 1]), np.array([1, 1])
    points = BoxPoints(window, tips, *needle(tips))
    assert edges_between(points, np.array([0, 1]), np.array([1, 0]), boxes).error == pytest.approx(
        [0.01, 0.01]
    )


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
def test_a_thin_arc_of_two_balls_is_true_in_few_boxes(angle, thickness):
    # Two discs add as one, so in angle and radius the set is an ellipse.
    found = outline(arc(angle, thickness), errors=2, max_boxes=3000)
    turns = np.linspace(0, 2 * pi, 20000)
    true = shapely.Polygon(np.transpose(polar(angle * np.cos(turns), 1 + thickness * np.sin(turns))))
    assert found.contains(true)
    assert found.area <= 1.02 * pi * angle * thickness
    assert true.buffer(1e-3 * 2 * np.sin(min(angle, pi / 2))).contains(found)


def drifting(u, v, w, b):
    """As on an orbit, the strongest impulse turns with the burn's time, and later burns drift less."""
    along, radial = u * np.cos(b) + v * np.sin(b), v * np.cos(b) - u * np.sin(b)
    return polar(1.5 * along * (1 - b / 3.1), 1 + radial / 200)


@pytest.mark.parametrize("batch", [100, 1500])
def test_a_long_arc_whose_strongest_impulse_turns_is_true_in_few_boxes(batch):
    # In angle and radius each burn time gives an ellipse, and the first holds the others.
    found = outline(drifting, last_burn=3.0, max_boxes=1000, batch_size=batch)
    turns = np.linspace(0, 2 * pi, 20000)
    assert found.contains(shapely.Polygon(np.transpose(polar(1.5 * np.cos(turns), 1 + np.sin(turns) / 200))))
    assert found.area <= 1.02 * pi * 1.5 / 200


def test_a_still_image_needs_no_cut_however_its_strongest_impulse_turns():
    def turning(u, v, w, b):
        return u * np.cos(4 * b) + v * np.sin(4 * b), (v * np.cos(4 * b) - u * np.sin(4 * b)) / 200

    # One box for the window and one for each end. Axes that stayed still would take about 1000, and a slope
    # that was not that of the values in the turning axes would show a false sag.
    found = outline(turning, last_burn=0.2, max_boxes=3)
    assert pi / 200 <= found.area <= 1.02 * pi / 200


def test_a_sag_that_no_slope_shows_is_cut_along_what_makes_a_thin_image_long():
    def step(u, v, w, b, p, q):
        return u + p, (v + q) / 200 + 0.004 * v * w - 0.05 * np.tanh(4 * (u + p))

    # It takes about 360 boxes. By their slopes the flat ends would have v and w cut instead, and take 450.
    found = outline(step, errors=2, max_boxes=400)
    errors = polar(np.random.default_rng(0).uniform(0, 2 * pi, 20000), 1)
    assert shapely.intersects_xy(found, *step(*truth.on_sphere(20000, 1.0).T, 0, *errors)).all()


def test_a_short_window_whose_slopes_are_noise_takes_no_more_boxes():
    def noisy(u, v, w, b, p, q):
        x, y = arc(0.9, 0.02)(u, v, w, b, p, q)
        return x + 1e-6 * u * np.sin(1e6 * b + 1), y

    found = outline(noisy, last_burn=1e-6, errors=2, max_boxes=300)
    assert found.area == pytest.approx(pi * 0.9 * 0.02, rel=0.02)


@pytest.mark.parametrize("variable", [0, 3])
def test_a_jump_within_the_slack_is_not_cut_for_ever(variable):
    def stadium(*x):
        return x[0] + x[3], x[1] + np.where(np.real(x[variable]) > 0.437, 0.02, -0.02)

    found = outline(stadium, last_burn=1.0, slack=0.025 * np.eye(2), max_boxes=50)
    line = shapely.LineString([(0, 0), (1, 0)])
    assert found.contains(line.buffer(1.0))
    assert line.buffer(1.05).contains(found)


def test_a_wide_slack_does_not_excuse_a_smooth_bend():
    found = outline(lambda u, v, w, b: (u * u - v * v, 2 * u * v), slack=0.2 * np.eye(2))
    radii = np.linalg.norm(shapely.get_coordinates(found), axis=1)
    assert 1.2 <= radii.min() <= radii.max() <= 1.2 + 1e-3 * np.hypot(2, 2)

    found, turns = outline(arc(1.1, 0.08), errors=2, slack=0.05 * np.eye(2)), np.linspace(0, 2 * pi, 20000)
    true = shapely.Polygon(np.transpose(polar(1.1 * np.cos(turns), 1 + 0.08 * np.sin(turns)))).buffer(0.05)
    assert found.contains(true)
    assert found.area <= 1.02 * true.area


def test_a_set_that_takes_too_many_boxes_is_refused():
    with pytest.raises(rsmaps.MapError, match="too intricate"):
        outline(arc(1.8, 0.01), errors=2, max_boxes=3)


def test_the_envelope_holds_a_long_slack_and_is_no_thicker_for_it():
    along, across = np.array([[0.6, 0.8], [-0.8, 0.6]])
    found = outline(lambda u, v, w, b: (u, v), slack=[0.1 * along, 1e-5 * across])
    points = shapely.get_coordinates(found)
    for way, reach in ((along, 1.1), (across, 1.00001)):
        assert reach <= -(points @ way).min() <= reach + 1e-3 * np.hypot(2, 2)
        assert reach <= (points @ way).max() <= reach + 1e-3 * np.hypot(2, 2)


@pytest.mark.parametrize("backwards", [False, True])
def test_an_edge_that_crosses_a_small_hole_is_not_taken_as_covered(backwards):
    def circling(u, v, w, b):
        """A unit disc goes round a hole of radius 0.01, and at one end of the window moves in over it."""
        angle = 7 - b if backwards else b
        x, y = polar(angle, 1 - 0.01 * np.tanh(8 * (angle - 6.6)))
        return x + u, y + v

    # In small batches, the hole is known before the discs that fill it.
    found = outline(circling, last_burn=7.0, batch_size=8)
    turns, burns = np.meshgrid(np.linspace(0, 2 * pi, 1000), np.linspace(0, 7, 200))
    assert shapely.intersects_xy(found, *circling(*polar(turns, 1), 0, burns)).all()


def test_a_burn_time_that_leads_only_in_a_narrow_notch_is_swept():
    # Each burn adds a line to a round uncertainty. The third's tip shows only between those of the others.
    lines, interval = np.zeros((2, 101)), 0.249
    lines[:, :3] = polar(np.radians([-3.0, 6.75, 1.875]), np.array([0.3, 0.3, 0.29967]))

    def pulses(u, v, w, b, p, q):
        x, y = lines[:, (np.real(b) / interval).astype(int)] * np.sin(pi * b / interval) ** 2
        return 2 * (p + x * u), q + y * u

    # What it adds is less than the pad, so only the inputs that are asked for can show it.
    asked = []
    outline(pulses, last_burn=100 * interval, errors=2, asked=asked)
    inputs = np.hstack(asked)
    burns = inputs[3, inputs[:3].any(axis=0)] / interval
    assert ((burns > 2.1) & (burns < 2.9)).any()
    assert not ((burns > 3.1) & (burns < 99.9)).any()


def test_a_burn_time_that_is_furthest_along_no_normal_still_fills_a_notch():
    # Each burn adds a line to a round uncertainty. The third line is within the hull of the other two.
    lines, peaks = np.transpose([(0.45, 0), (0, 1.9), (0.25, 0.6)]), np.c_[[5.0, 13.0, 21.0]]

    def pulses(u, v, w, b, p, q):
        x, y = lines @ np.exp(-((b - peaks) ** 2) / 4)
        return 2 * (p + x * u), q + y * u

    tip = pulses(1.0, 0, 0, peaks[2], *polar(np.linspace(0, 2 * pi, 1000), 1))
    assert shapely.intersects_xy(outline(pulses, last_burn=26.0, errors=2), *tip).all()


def test_a_long_arc_of_uncertainty_is_traced_with_no_boxes():
    def watch(u, v, w, b, p, q):
        along, radial = u * np.cos(b) + v * np.sin(b), v * np.cos(b) - u * np.sin(b)
        return polar(p + 0.1 * along * (1 - b / 40), 1 + 0.01 * q + 0.001 * radial)

    # In angle and radius the first burn time holds the others, and its two ellipses are alike.
    asked, turns = [], np.linspace(0, 2 * pi, 20000)
    found = outline(watch, last_burn=30.0, errors=2, max_boxes=0, asked=asked)
    assert found.contains(
        shapely.Polygon(np.transpose(polar(1.1 * np.cos(turns), 1 + 0.011 * np.sin(turns))))
    )
    assert found.area <= 1.02 * pi * 1.1 * 0.011
    assert np.hstack(asked).shape[1] < 3500, "the cubics should need few points"
