"""Maps against scipy and closed forms."""

import numpy as np
import pytest
import truth
from helpers import EARTH_MOON, KEPLER, impulses
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

rotations = st.tuples(*[st.floats(-3, 3)] * 3).map(Rotation.from_rotvec)
NONE = np.zeros(3)


def ellipse(perigee, eccentricity, rotation):
    speed = np.sqrt(truth.GM_EARTH * (1 + eccentricity) / perigee)
    period = 2 * np.pi * np.sqrt((perigee / (1 - eccentricity)) ** 3 / truth.GM_EARTH)
    return rotation.apply([[perigee, 0, 0], [0, speed, 0]]).ravel(), period


def assert_agrees(reach, world, state, dv, start=0.0):
    for found, solve in ((reach.section, world.section), (reach.position, world.position)):
        assert np.linalg.norm(found.evaluate(dv) - solve(state, dv, reach.epoch, start)) <= found.tolerance


@settings(max_examples=10)
@given(st.floats(7000, 40000), st.floats(0, 0.6), rotations, st.floats(0.05, 1.3), impulses)
def test_random_earth_orbits(make, perigee, eccentricity, rotation, share, dv):
    state, period = ellipse(perigee, eccentricity, rotation)
    case = make({"model": "two-body", "body": "earth"}, state=state, period=period, epochs=[f"{share}T"])["c"]
    assert_agrees(case.at(case.epochs[0]), truth.two_body(j2=truth.EARTH_J2), state, dv)


@settings(max_examples=10)
@given(st.tuples(*[st.floats(-0.01, 0.01)] * 6), st.floats(1, 160), impulses)
def test_random_orbits_near_the_stable_nrho(make, shift, hours, dv):
    state, watcher = np.add(truth.STABLE, shift), {"name": "o", "state": truth.GATEWAY}
    reach = make(EARTH_MOON, watcher, state=state, epochs=[f"{hours} h"])["c"].at(hours * 3600)
    world = truth.crtbp()
    assert_agrees(reach, world, state, dv)
    seen = truth.bearing(
        world.position(state, dv, reach.epoch) - world.position(truth.GATEWAY, NONE, reach.epoch)
    )
    assert truth.angle_gap(reach.sky("o").evaluate(dv), seen) <= reach.sky("o").tolerance


@settings(max_examples=8)
@given(rotations, impulses)
def test_rotating_a_two_body_problem_leaves_the_section_unchanged(make, rotation, dv):
    plain, turned = (
        make(KEPLER, state=ellipse(9000, 0.3, turn)[0], epochs=["3 h"])["c"].at("3 h").section
        for turn in (Rotation.identity(), rotation)
    )
    assert np.linalg.norm(turned.evaluate(rotation.apply(dv)) - plain.evaluate(dv)) <= 2 * plain.tolerance
    assert turned.envelope().area == pytest.approx(plain.envelope().area, rel=1e-4)


def test_a_small_impulse_follows_clohessy_wiltshire(make):
    state, period = ellipse(7000, 0, Rotation.from_rotvec([0.3, 0.5, 0.1]))
    reach = make(KEPLER, state=state, period=period, dv_max="1 cm/s")["c"].at("0.25T")
    radial, along, normal = dv = np.array([0.005, -0.006, 0.004])
    # x_p = h × v points at the Earth.
    expected = np.array([-(radial + 2 * along), normal]) * 1e-3 * period / (2 * np.pi)
    assert reach.section.evaluate(dv, frame="RTN") == pytest.approx(expected, rel=1e-4)
    assert reach.section.evaluate([along, normal, radial], frame="VNB") == pytest.approx(expected, rel=1e-4)


def test_sun_earth_and_a_system_given_by_its_numbers(make):
    mu, length, time = 3.0404234e-6, 149597870.7, 5022635.26
    state = [1.008, 0, 0.001, 0, 0.01, 0]
    numbers = {"model": "crtbp", "mu": mu, "length_unit": f"{length} km", "time_unit": f"{time} s"}
    named, typed = (
        make(dynamics, state=state, epochs=["30 d"])["c"].at("30 d")
        for dynamics in ({"model": "crtbp", "system": "sun-earth"}, numbers)
    )
    assert_agrees(typed, truth.crtbp(mu, length, time), state, [3, -7, 5])
    assert named.position.evaluate([3, -7, 5]) == pytest.approx(typed.position.evaluate([3, -7, 5]), abs=0.1)


def test_a_later_burn_coasts_first_and_so_does_the_observer(make):
    catalog = make(observer={"name": "o", "orbit": "nrho-stable"}, burn=["0.25T", "1 d"], epochs=["12 h"])
    assert list(catalog) == ["c@0.25T", "c@1 d"]
    world, reach, dv = truth.crtbp(), catalog["c@1 d"].at("12 h"), [4, 4, -4]
    state = world.state(truth.GATEWAY, NONE, 86400)
    assert_agrees(reach, world, state, dv)
    seen = truth.bearing(world.position(state, dv, 43200) - world.position(truth.STABLE, NONE, 129600))
    assert truth.angle_gap(reach.sky("o").evaluate(dv), seen) <= reach.sky("o").tolerance


@pytest.mark.parametrize(
    ("keys", "split"), [({"order": 12}, False), ({"order": 3, "tolerance": "100 m"}, True)]
)
def test_order_and_tolerance(make, keys, split):
    reach = make(epochs=["0.4T"], **keys)["c"].at("0.4T")
    assert (reach.position.patch_count > 1) == split
    for dv in truth.on_sphere(4):
        assert_agrees(reach, truth.crtbp(), truth.GATEWAY, dv)


@settings(max_examples=12)
@given(st.floats(6800, 30000), st.floats(0, 0.7), rotations, st.floats(0.05, 15), st.floats(0.1, 20))
def test_no_reachable_point_of_a_random_earth_orbit_is_lost(
    make, perigee, eccentricity, rotation, turns, budget
):
    state, period = ellipse(perigee, eccentricity, rotation)
    keys = {"state": state, "period": period, "dv_max": f"{budget} m/s", "epochs": [f"{turns}T"]}
    case = make({"model": "two-body", "body": "earth"}, **keys)["c"]
    dv = np.vstack([truth.on_sphere(500, budget), truth.in_ball(500, budget, seed=1)])
    for found in (case.at(case.epochs[0]).position, case.at(case.epochs[0]).section):
        images = found.evaluate(dv)
        assert found.contains(images).all()
        assert (np.linalg.norm(found.min_impulse(images), axis=1) <= np.linalg.norm(dv, axis=1) + 1e-9).all()


def test_a_point_far_round_a_low_orbit(make):
    keys = {"state": [7000, 0, 0, 0, 4.7, 5.9], "epochs": ["22 h"]}
    position = make({"model": "two-body", "body": "earth"}, **keys)["c"].at("22 h").position
    assert position.contains(
        truth.two_body(j2=truth.EARTH_J2).position(keys["state"], [-6.17, -6.18, 4.27], 79200)
    )
