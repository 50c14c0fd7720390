"""A burn at any time in a window, against scipy."""

import json

import numpy as np
import pytest
import shapely
import truth
from helpers import J2, LOW_ORBIT, run

import rsmaps

WORLD = truth.two_body(j2=truth.EARTH_J2)
FROM, WINDOW, SPAN = 600, 3000, 7000
START = WORLD.state(LOW_ORBIT, [0, 0, 0], FROM)
IMPULSES, BURNS = truth.on_sphere(12, 1.0), np.r_[0, WINDOW, np.random.default_rng(0).uniform(0, WINDOW, 10)]


@pytest.fixture(scope="module")
def catalog(make):
    burn = {"from": f"{FROM} s", "until": f"{FROM + WINDOW} s"}
    return make(J2, state=LOW_ORBIT, dv_max="1 m/s", burn=burn, span=f"{SPAN} s")


def flown(impulses, burns, seconds):
    return np.array(
        [WORLD.burned(START, dv, burn, seconds) for dv, burn in zip(impulses, burns, strict=True)]
    )


@pytest.mark.parametrize("seconds", [1700, SPAN])
def test_positions_and_the_cheapest_burn(catalog, seconds):
    found, true = catalog["c"].at(seconds).position, flown(IMPULSES, BURNS, seconds)
    assert catalog["c"].burn_window == WINDOW
    assert np.abs(found.evaluate(IMPULSES, burn=BURNS) - true).max() < 2e-5 * np.ptp(true, axis=0).max()
    dv, burns = found.min_impulse(true, return_burn=True)
    assert (np.linalg.norm(dv, axis=1) <= (seconds > BURNS) + 1e-9).all()
    assert (burns <= seconds).all()
    assert np.linalg.norm(flown(dv, burns, seconds) - true, axis=1).max() <= 3 * found.error


def test_a_burn_changes_the_velocity_from_its_own_time_on(catalog):
    dv, times = IMPULSES[0], [1233.9, 1234.1]
    before = WORLD.state(START, [0, 0, 0], times[0])
    after = WORLD.state(WORLD.state(START, [0, 0, 0], 1234), dv, 0.1)
    velocities = catalog["c"].propagate(dv, times, burn=1234)[1]
    assert velocities == pytest.approx(1e3 * np.array([before[3:], after[3:]]), abs=1e-3)


def test_the_cheapest_is_over_every_burn_time(catalog):
    found = catalog["c"].at(SPAN).position
    (point,) = flown([[0.1, 0.2, 0.3]], [1234], SPAN)
    costs = []
    for burn in np.linspace(0, WINDOW, 301):
        slopes, dv = (
            (found.evaluate(np.eye(3) / 2, burn=burn) - found.evaluate(-np.eye(3) / 2, burn=burn)).T,
            np.zeros(3),
        )
        for _ in range(5):
            if np.linalg.norm(dv) < 1:
                dv += np.linalg.solve(slopes, point - found.evaluate(dv, burn=burn))
        costs.append(np.linalg.norm(dv))
    assert np.linalg.norm(found.min_impulse(point)) == pytest.approx(min(costs), rel=1e-3)


@pytest.mark.parametrize("space", ["section", "sky"])
def test_an_envelope_loses_nothing_and_adds_little(catalog, space):
    reach = catalog["c"].at(SPAN)
    found = reach.section if space == "section" else reach.sky({"position": [0, 30000, 30000]})
    burns = np.clip(np.random.default_rng(1).uniform(-100, WINDOW + 100, 20000), 0, WINDOW)
    points, envelope = found.evaluate(truth.on_sphere(20000, 1.0), burn=burns), found.envelope()
    assert shapely.intersects_xy(envelope, *points.T).all()
    assert (found.margin(points[:50]) >= 0).all()
    size = np.linalg.norm(np.ptp(points, axis=0))
    inside, outside = (
        shapely.get_coordinates(
            envelope.buffer(grow * size).boundary.interpolate(np.arange(8) / 8, normalized=True)
        )
        for grow in (-0.002, 0.002)
    )
    dv, burns = found.min_impulse(inside, return_burn=True)
    assert np.linalg.norm(found.evaluate(dv, burn=burns) - inside, axis=1).max() < 1e-4 * size
    assert not found.contains(outside).any()


def test_a_thin_curved_set_in_the_sky(make):
    keys = {"state": LOW_ORBIT, "burn": {"until": "1 h"}, "span": "10 h"}
    sky = make(J2, dv_max="3 m/s", **keys)["c"].at("10 h").sky({"body": "earth"})
    points = sky.evaluate(truth.on_sphere(20000, 3.0), burn=np.linspace(0, 3600, 20000))
    assert shapely.intersects_xy(sky.envelope(), *points.T).all()
    assert sky.envelope().area < 1.1 * shapely.concave_hull(shapely.multipoints(points), 0.02).area


def test_rtn_is_that_at_the_burn(catalog):
    r, v = np.split(WORLD.state(START, [0, 0, 0], 2000), 2)
    position = catalog["c"].propagate([1, 0, 0], SPAN, 2000, frame="RTN")[0]
    assert position == pytest.approx(WORLD.burned(START, r / np.linalg.norm(r), 2000, SPAN), abs=1e-4)
    position = catalog["c"].at(SPAN).position.evaluate([1, 0, 0], burn=2000, frame="VNB")
    assert position == pytest.approx(WORLD.burned(START, v / np.linalg.norm(v), 2000, SPAN), abs=1e-4)


@pytest.mark.parametrize(("burn", "message"), [(None, "burn"), (WINDOW + 1, "window"), (-1, "window")])
def test_a_burn_time_is_needed_and_must_be_in_the_window(catalog, burn, message):
    with pytest.raises(rsmaps.InputError, match=message):
        catalog["c"].at(SPAN).position.evaluate([1, 0, 0], burn=burn)


def test_the_commands(catalog, tmp_path):
    point = ",".join(map(str, flown([[0, 0.3, 0.4]], [900], SPAN)[0]))
    where = (catalog.path, "c", f"{SPAN} s", "--space", "position")
    (row,) = json.loads(run("min-impulse", *where, "--point", point, "--format", "json").stdout)
    dv = ",".join(str(row[f"dv_{axis}_m_s"]) for axis in "xyz")
    (back,) = json.loads(
        run("evaluate", *where, "--dv", dv, "--burn", row["burn_s"], "--format", "json").stdout
    )
    assert [back[f"{axis}_km"] for axis in "xyz"] == pytest.approx(json.loads(f"[{point}]"), abs=1e-3)
    (row,) = json.loads(run("screen", catalog.path, f"{SPAN} s", "--point", point, "--format", "json").stdout)
    assert 0 < row["cost_m_s"] <= 0.5
    assert run("plot", *where, "--point", point, "-o", tmp_path / "cost.png").exit_code == 0
    assert run("validate", catalog.path, "--samples", 200).exit_code == 0
