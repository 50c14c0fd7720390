"""Any time within a span, against scipy."""

import csv
import io
import pickle

import numpy as np
import oem
import pytest
import truth
from helpers import EPHEMERIS, J2, KEPLER, SAMPLE, refused, run
from hypothesis import given, settings
from hypothesis import strategies as st

import rsmaps

PERIOD = truth.GATEWAY_PERIOD * truth.TU
RELAY = np.array([1.15568216 * truth.LU, 0, 0])
DATED = {"state": [42164, 0, 0, 0, 3.0747, 0.2], "time": "2024-03-01T00:00:00 UTC"}


def check_positions(case, world, state, seconds, count=6):
    dv = np.vstack([truth.on_sphere(count, case.dv_max, int(seconds)), truth.in_ball(2, case.dv_max)])
    true, found = np.array([world.position(state, own, seconds) for own in dv]), case.at(seconds).position
    size = np.linalg.norm(np.ptp(found.evaluate(truth.on_sphere(500, case.dv_max)), axis=0))
    assert np.linalg.norm(found.evaluate(dv) - true, axis=1).max() <= min(1e-5 * size, 1.25 * found.error)
    assert (np.linalg.norm(found.min_impulse(true), axis=1) <= np.linalg.norm(dv, axis=1) + 1e-9).all()


@pytest.mark.filterwarnings("ignore::rsmaps.ImpactWarning")
def test_through_three_perilunes(make):
    case = make(span="2.6T")["c"]
    for share in (1e-3, 0.503, 2.5):
        check_positions(case, truth.crtbp(), truth.GATEWAY, share * PERIOD)


@settings(max_examples=5)
@given(st.floats(7000, 40000), st.floats(1.0, 1.25), st.floats(0, 3.1), st.floats(0.05, 1))
def test_random_earth_orbits(make, radius, excess, tilt, share):
    speed = excess * np.sqrt(truth.GM_EARTH / radius)
    state = [radius, 0, 0, 0, speed * np.cos(tilt), speed * np.sin(tilt)]
    case = make(J2, state=state, span="30 h")["c"]
    check_positions(case, truth.two_body(j2=truth.EARTH_J2), state, share * case.span, count=3)


def test_section_and_sky_between_the_epochs(sample):
    world, reach, dv = truth.crtbp(), sample["gateway"].at("0.83T"), [6, 0, -8]
    true = {
        reach.section: world.section(truth.GATEWAY, dv, reach.epoch),
        reach.sky("relay"): truth.bearing(world.position(truth.GATEWAY, dv, reach.epoch) - RELAY),
    }
    for found, point in true.items():
        assert np.linalg.norm(found.evaluate(dv) - point) <= 1.25 * found.error <= 1.25 * found.tolerance
        assert found.contains(point)
        assert np.linalg.norm(found.min_impulse(point)) <= 10


def test_propagate_broadcasts_and_gives_velocities(sample):
    dv, times = truth.in_ball(2), np.array([0, 0.2, 0.5]) * PERIOD
    positions, velocities = sample["gateway"].propagate(dv[:, None], times)
    assert velocities[:, 0] - sample["gateway"].propagate([0, 0, 0], 0)[1] == pytest.approx(dv, abs=1e-4)
    for i, k in np.ndindex(2, 2):
        true = truth.crtbp().state(truth.GATEWAY, dv[i], times[k + 1]) * truth.LU
        assert positions[i, k + 1] == pytest.approx(true[:3], abs=0.01)
        assert velocities[i, k + 1] == pytest.approx(1e3 * true[3:] / truth.TU, abs=0.01)


def test_nothing_is_extrapolated(sample):
    for time in ("1.001T", -1):
        with pytest.raises(rsmaps.NotFoundError, match="outside the span"):
            sample["stable"].at(time)
        with pytest.raises(rsmaps.NotFoundError, match="outside the span"):
            sample["stable"].propagate([0, 0, 0], [0, time])


def test_a_flow_that_ends_early_says_how_far_and_why(make):
    state = [7000, 0, 0, 0, 6.5, 0]
    catalog = make(KEPLER, state=state, span="2 h", dv_max="1 m/s")
    check_positions(catalog["c"], truth.two_body(), state, 600)
    with pytest.raises(rsmaps.MapError, match=r"good only to.*nominal-impact"):
        catalog["c"].at("1 h")
    assert "good only to" in run("info", catalog.path).output


def test_a_map_from_the_flow_pickles(sample):
    found = sample["stable"].at("0.3T").position
    assert (pickle.loads(pickle.dumps(found)).evaluate([1, 2, 3]) == found.evaluate([1, 2, 3])).all()


def test_the_command_writes_a_table():
    text = run("propagate", SAMPLE, "gateway", "--dv", "1,2,3", "--step", "100 h", "--format", "csv").stdout
    row = list(csv.DictReader(io.StringIO(text)))[1]
    true = truth.crtbp().position(truth.GATEWAY, [1, 2, 3], 360_000)
    assert [float(row[key]) for key in ("time_s", "x_km", "y_km", "z_km")] == pytest.approx(
        [360_000, *true], abs=0.01
    )
    assert "ICRF" in refused("propagate", SAMPLE, "gateway", "--format", "oem")


def test_an_oem_is_read_back_by_us_and_by_another(make, tmp_path):
    catalog, path = make(EPHEMERIS, span="6 h", **DATED), tmp_path / "burn.oem"
    assert run("propagate", catalog.path, "c", "--dv", "1,2,3", "-o", path).exit_code == 0
    last = oem.OrbitEphemerisMessage.open(path).states[-1]
    position, velocity = catalog["c"].propagate([1, 2, 3], "6 h")
    assert [*last.position, *last.velocity] == pytest.approx([*position, *velocity / 1e3], abs=1e-5)
    assert last.epoch.utc.mjd == pytest.approx(60370.25, abs=1e-8)
    again = make(EPHEMERIS, file=path, time="2024-03-01T01:00:07 UTC", span="1 h")["c"]
    assert again.propagate([0, 0, 0], 0)[0] == pytest.approx(
        catalog["c"].propagate([1, 2, 3], 3607)[0], abs=1e-4
    )
