"""No answer passes below min_altitude, against Kepler's closed form and scipy's integrator."""

from typing import NamedTuple

import collisions
import numpy as np
import pytest
import shapely
import truth
from helpers import FROZEN_2, J2, KEPLER, refused, run, scenario
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import rsmaps
from rsmaps.query.images import PatchImage

pytestmark = pytest.mark.filterwarnings(
    "error::rsmaps.RsmapsWarning", "ignore:.*(without a gravity field|behind the)"
)

RADIUS, GM_MOON = truth.EARTH_RADIUS, 4902.800118
EYE = np.array([20000.0, -9000.0, 34000.0])
ABOVE = {"position": EYE.tolist()}


def circle(radius, gm=truth.GM_EARTH):
    return np.array([radius, 0, 0, 0, 0.6, 0.8]) * np.repeat([1, np.sqrt(gm / radius)], 3)


LOW = circle(RADIUS + 400)


class Flight(NamedTuple):
    dynamics: dict
    state: np.ndarray
    gm: float
    floor: float
    dv_max: float
    window: float
    time: float

    def sample(self, count, seed=0):
        dv = np.r_[truth.on_sphere(count, self.dv_max, seed), truth.in_ball(count, self.dv_max, seed + 1)]
        return dv, self.window * np.random.default_rng(seed).uniform(-0.1, 1.1, len(dv)).clip(0, 1)

    def fly(self, dv, burns):
        states, least = truth.kepler_burned(self.state, dv, burns, self.time, self.gm)
        return states[:, :3], least - self.floor


MOON = {"model": "two-body", "body": "moon", "j2": 0}
FLIGHTS = {
    "earth": Flight(KEPLER, LOW, truth.GM_EARTH, RADIUS + 80, 150, 0, 5000),
    "moon, with a window": Flight(MOON, circle(1837.4, GM_MOON), GM_MOON, 1737.4, 40, 400, 4500),
}


@pytest.fixture(scope="module", params=FLIGHTS)
def falling(request, make):
    flight = FLIGHTS[request.param]
    window = {"burn": {"until": f"{flight.window} s"}} if flight.window else {}
    keys = {"state": flight.state, "dv_max": f"{flight.dv_max} m/s", "span": f"{flight.time} s"}
    return flight, make(flight.dynamics, **keys, **window)["c"]


def places(positions):
    return np.array([truth.bearing(offset) for offset in positions - EYE])


def test_a_trajectory_that_has_fallen_is_nan(falling):
    flight, case = falling
    dv, burns = flight.sample(1000)
    positions, clearances = flight.fly(dv, burns)
    is_plain = np.abs(clearances) > 0.3
    assert 0.05 < np.mean(clearances < 0) < 0.5
    reach = case.at(flight.time)
    for found in (
        reach.position.evaluate(dv, burn=burns),
        reach.velocity.evaluate(dv, burn=burns),
        *case.propagate(dv, flight.time, burns),
    ):
        assert (np.isnan(found).all(axis=1) == (clearances < 0))[is_plain].all()
    assert case.propagate(dv, flight.time, burns)[0][clearances > 0] == pytest.approx(
        positions[clearances > 0], abs=0.05
    )
    assert np.isfinite(case.propagate(dv, flight.window + 200, burns)).all()


def test_no_safe_point_is_lost_and_every_answer_flies(falling):
    flight, case = falling
    dv, burns = flight.sample(150)
    positions, clearances = flight.fly(dv, burns)
    reach = case.at(flight.time)
    for found, points in (reach.position, positions), (reach.sky(ABOVE), places(positions)):
        impulses, times = found.min_impulse(points, return_burn=True)
        is_reached = np.isfinite(times)
        assert (found.contains(points) == is_reached).all()
        assert is_reached[clearances > 0].all()
        assert not is_reached[clearances < 0].all()
        assert flight.fly(impulses[is_reached], times[is_reached])[1].min() > -0.3
        assert np.isfinite(found.evaluate(impulses[is_reached], burn=times[is_reached])).all()
        saved = np.linalg.norm(dv, axis=1) - np.linalg.norm(impulses, axis=1)
        assert saved[clearances > 0].min() > -2e-3 * flight.dv_max


def test_the_envelope_and_the_bounds_are_those_of_the_survivors(falling):
    flight, case = falling
    positions, clearances = flight.fly(*flight.sample(20_000))
    sky = case.at(flight.time).sky(ABOVE)
    points = places(positions[clearances > 0])
    envelope = sky.envelope()
    assert shapely.intersects_xy(envelope, *points.T).all()

    # `contains` is held to the closed form above, and here it measures the area.
    west, south, east, north = envelope.bounds
    grid = np.random.default_rng(0).uniform((west, south), (east, north), (20_000, 2))
    assert sky.contains(grid[shapely.intersects_xy(envelope, *grid.T)][:2000]).mean() > 0.99

    least, greatest = case.at(flight.time).position.bounds()
    survivors = positions[clearances > 0]
    assert (least <= survivors.min(axis=0)).all() and (survivors.max(axis=0) <= greatest).all()
    assert (greatest - least < 1.03 * np.ptp(survivors, axis=0)).all()


@pytest.fixture(scope="module")
def low(make):
    return make(KEPLER, state=LOW, dv_max="150 m/s", span="6000 s")["c"]


def test_the_periapsis_can_be_lowered_only_to_the_floor(low):
    least, _ = low.at(6000).elements("periapsis", "period").bounds()
    assert least[0] - RADIUS == pytest.approx(80, abs=2)
    # Before it gets there, it can still be on its way down.
    assert low.at(600).elements("periapsis", "period").bounds().least[0] < RADIUS - 50


def test_a_point_of_the_section_takes_a_dearer_burn_if_the_cheapest_falls(low, make):
    reach = low.at(4000)
    unbounded = make(KEPLER | {"radius": "1 km"}, state=LOW, dv_max="150 m/s", span="6000 s")["c"]
    points = unbounded.at(4000).section.evaluate(truth.on_sphere(300, 149))
    free, flying = unbounded.at(4000).section.min_impulse(points), reach.section.min_impulse(points)
    is_dearer = np.linalg.norm(flying, axis=1) > 1.01 * np.linalg.norm(free, axis=1)
    assert is_dearer.any()
    assert (truth.kepler_burned(LOW, free[is_dearer], 0.0, 4000)[1] < RADIUS + 80).all()
    assert truth.kepler_burned(LOW, flying[is_dearer], 0.0, 4000)[1] == pytest.approx(RADIUS + 80, abs=0.5)
    assert reach.section.evaluate(flying[is_dearer]) == pytest.approx(points[is_dearer], abs=0.1)


@settings(max_examples=6)
@given(e=st.floats(0, 0.7), anomaly=st.floats(0, 360), headroom=st.floats(3, 40), seed=st.integers(0, 99))
def test_a_typed_floor_on_any_orbit_with_j2(make, e, anomaly, headroom, seed):
    angles = {"i": "63 deg", "raan": "10 deg", "argp": "40 deg", "true_anomaly": f"{anomaly} deg"}
    keys = {"min_altitude": f"{600 - headroom} km", "dv_max": "20 m/s", "span": "1.1T"}
    case = make(J2, elements={"a": f"{(RADIUS + 615) / (1 - e)} km", "e": e, **angles}, **keys)["c"]
    start = np.r_[case.at(0).nominal_position, case.at(0).nominal_velocity / 1e3]
    world, dv = truth.two_body(j2=truth.EARTH_J2), truth.on_sphere(6, 20, seed)
    for impulse, position in zip(dv, case.propagate(dv, case.span)[0], strict=True):
        path = world.fly(start, impulse, case.span, dense_output=True).sol(np.linspace(0, case.span, 20_000))
        clearance = np.linalg.norm(path[:3], axis=0).min() - RADIUS - 600 + headroom
        assert abs(clearance) < 0.3 or np.isnan(position[0]) == (clearance < 0)


def test_stored_epochs_with_no_span_know_of_the_moon(make):
    observer = [{"name": "relay", "position": [0.5, 0.5, 0.2]}]
    catalog = make(observer=observer, dv_max="30 m/s", epochs=["0.25T", "0.6T"])
    before, after = (catalog["c"].at(epoch) for epoch in ("0.25T", "0.6T"))
    assert isinstance(before.section.contents.image, PatchImage)
    world, dv = truth.crtbp(), truth.on_sphere(16, 30, seed=3)
    paths = (world.fly(truth.GATEWAY, own, after.epoch, dense_output=True) for own in dv)
    offsets = (path.sol(np.linspace(0, path.t[-1], 30_000))[:3].T - [1 - truth.MU, 0, 0] for path in paths)
    has_hit = np.array([np.linalg.norm(own, axis=1).min() * truth.LU < 1737.4 for own in offsets])
    assert has_hit.any()
    for found in after.position, after.section, after.sky("relay"):
        assert (np.isnan(found.evaluate(dv)[:, 0]) == has_hit).all()
    assert not after.position.contains(world.position(truth.GATEWAY, dv[has_hit][0], after.epoch))
    assert all(check.passed for check in rsmaps.validate(catalog, samples=200))


def test_a_case_that_stays_clear_is_left_as_it_was(make):
    case = make(KEPLER, state=LOW, epochs=["1 h"])["c"]
    assert not case.stored.has_flow
    assert make(KEPLER, state=LOW, span="1 h")["c"].stored.record.first_fall == np.inf


def test_an_older_catalog_finds_its_first_fall_when_it_is_asked(low):
    with rsmaps.open_catalog(FROZEN_2) as catalog:
        assert np.isnan(catalog["window"].stored.record.first_fall)
        assert not catalog["window"].stored.may_fall
    older = rsmaps.open_catalog(low.stored.file.path)["c"]
    older.stored.record.first_fall = np.nan
    assert np.isnan(older.propagate(-150 * LOW[3:] / np.linalg.norm(LOW[3:]), 3000)).all()


def test_a_set_whose_every_trajectory_has_fallen_is_empty(make, tmp_path):
    slow = LOW * np.repeat([1, 0.99], 3)
    catalog = make(KEPLER, state=slow, dv_max="2 m/s", span="3000 s", min_altitude="300 km")
    reach = catalog["c"].at(2900)
    assert reach.section.envelope().is_empty
    assert np.isnan(reach.velocity.bounds()).all()
    assert not reach.position.contains(reach.nominal_position)
    assert reach.section.margin([0, 0]) == -np.inf
    assert reach.sky(ABOVE).pointings("1 deg").shape == (0, 2)
    assert catalog.screen(reach.nominal_position, 2900).unreachable == ["c"]
    assert run("envelope", catalog.path, "c", "2900s").exit_code == 0
    assert run("plot", catalog.path, "c", "2900s", "-o", tmp_path / "a.png").exit_code == 0
    assert "is empty" in refused(
        "plot", catalog.path, "c", "2900s", "--space", "position", "-o", tmp_path / "a.png"
    )


def test_a_burn_can_save_a_coast_that_falls_only_while_it_still_flies(make):
    slow = LOW * np.repeat([1, 0.99], 3)
    keys = {"dv_max": "100 m/s", "span": "4000 s", "min_altitude": "300 km", "burn": {"until": "2000 s"}}
    case = make(KEPLER, state=slow, **keys)["c"]
    dv, burns = truth.on_sphere(600, 100), np.linspace(0, 2000, 600)
    states, least = truth.kepler_burned(slow, dv, burns, 4000)
    is_flying = least > RADIUS + 300
    assert is_flying.any() and not is_flying[burns > 1400].any()
    position = case.at(4000).position
    assert (np.isfinite(position.evaluate(dv, burn=burns)[:, 0]) == is_flying)[
        np.abs(least - RADIUS - 300) > 0.3
    ].all()
    assert position.contains(states[is_flying, :3]).all()
    assert not position.contains(case.at(4000).nominal_position)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"min_altitude": "500 km"}, "100 km below min_altitude over the Earth"),
        ({"min_altitude": "-1 km"}, "0 km or more"),
        ({"min_altitude": 250}, "min_altitude"),
        ({"min_altitude": "100 km", "method": "angles"}, "point masses"),
    ],
)
def test_bad_floors(keys, cause, tmp_path):
    with pytest.raises(rsmaps.RsmapsError, match=cause):
        rsmaps.build(scenario(KEPLER, state=LOW, epochs=["10 min"], **keys), tmp_path / "c.nc")


def test_an_oem_of_a_fall_is_refused(make, tmp_path):
    path = make(KEPLER, state=LOW, time="2024-05-01T12:00:00 UTC", dv_max="150 m/s", span="1 h").path
    words = "propagate", path, "c", "--dv", "0,-150,0", "--frame", "rtn", "--step", "1min"
    assert "passed below min_altitude by 2024-05-01T12:2" in refused(*words, "-o", tmp_path / "a.oem")
    assert "nan" in run(*words).stdout


# Verdicts.


def sightings_of(dv, times, burn=0.0, state=LOW):
    x, y, z = np.array([truth.kepler_burned(state, [dv], burn, time)[0][0, :3] for time in times]).T
    return {"time": times, "x": x, "y": y, "z": z, "sigma": 0.05}


@pytest.mark.parametrize("more", [{}, {"max_burns": 2}])
def test_a_burn_through_the_earth_explains_nothing(make, more):
    case = make(
        KEPLER, state=LOW, dv_max="45 m/s", span="6000 s", burn={"until": "5 min"}, min_altitude="300 km"
    )["c"]
    times, along = np.array([4600.0, 5200.0, 5900.0]), LOW[3:] / np.linalg.norm(LOW[3:])
    flies = case.explain(sightings_of(-25 * along, times, 100.0), **more)
    assert (flies.verdict, flies.cost) == ("burn", pytest.approx(25, abs=0.1))
    falls = case.explain(sightings_of(-35 * along, times, 100.0), **more)
    assert falls.verdict == "unexplained"
    assert "below min_altitude" in falls.message


def test_one_sighting_is_explained_by_the_cheapest_burn_that_flies(low):
    dv = truth.on_sphere(400, 140)
    states, least = truth.kepler_burned(LOW, dv, 0.0, 5000)
    sky = low.at(5000).sky(ABOVE)
    points = places(states[:, :3])[(least > RADIUS + 80) & (least < RADIUS + 150)]
    impulses = sky.min_impulse(points)
    grazes = truth.kepler_burned(LOW, impulses, 0.0, 5000)[1] < RADIUS + 81
    assert grazes.any()
    for (ra, dec), impulse in zip(points[grazes][:3], impulses[grazes], strict=False):
        sighting = {"time": [5000.0], "ra_rad": [ra], "dec_rad": [dec], "sigma": "0.5 arcsec"}
        found = low.explain(sighting, observer=ABOVE, astrometric=False)
        assert found.verdict == "burn"
        assert truth.kepler_burned(LOW, [found.impulse], 0.0, 5000)[1] > RADIUS + 79
        assert found.cost == pytest.approx(np.linalg.norm(impulse), rel=0.01)
        assert found.cost_range[0] > 0.98 * found.cost
        assert found.cost_range[1] >= 140


def test_a_coast_that_has_fallen_is_no_verdict(make):
    slow = LOW * np.repeat([1, 0.99], 3)
    case = make(KEPLER, state=slow, dv_max="100 m/s", span="6000 s", min_altitude="300 km")["c"]
    times = np.array([4600.0, 5900.0])
    assert case.explain(sightings_of(np.zeros(3), times, state=slow)).verdict == "unexplained"
    assert case.explain(sightings_of(9 * LOW[3:], times, state=slow)).verdict == "burn"


# Plans.


def pair(tmp_path, dynamics, span, ours, theirs):
    cases = [{"name": "a"} | ours, {"name": "b", "dv_max": "1 cm/s", "min_altitude": "0 km"} | theirs]
    tables = {"dynamics": dynamics, "case": [case | {"span": f"{span} s"} for case in cases]}
    catalog = rsmaps.open_catalog(rsmaps.build(tables, tmp_path / "c.nc", overwrite=True))
    return catalog["a"], catalog["b"]


def test_an_interception_takes_the_cheapest_burn_that_flies_for_another_revolution(tmp_path):
    """Its pass is on the way down, so only the revolution after it is too low."""
    meeting = truth.kepler_burned(LOW, [[-20, -18, -24]], 0.0, 1000)[0] + [0, 0, 0, 0.03, 0.02, 0]
    target, within = truth.kepler(meeting, -1000)[0][0], 25.0

    def margins(z, floor):
        ours = truth.kepler_burned(LOW, [z[:3]], 0.0, 1e3 * z[3])[0]
        miss = np.linalg.norm(ours[0, :3] - truth.kepler([target], 1e3 * z[3])[0][0, :3])
        return np.array([within - miss, truth.kepler(ours, 6000)[1][0] - RADIUS - floor])

    costs = []
    for floor in 80, 375:
        ours = {"state": LOW, "dv_max": "60 m/s", "min_altitude": f"{floor} km"}
        chaser, other = pair(tmp_path, KEPLER, 1200, ours, {"state": target})
        plan = chaser.intercept(other, within)
        z = np.r_[plan.impulse, plan.time / 1e3]
        assert margins(z, floor).min() >= 0
        assert plan.least_altitude == pytest.approx(margins(z, 0)[1], abs=0.1)
        constraints = {"type": "ineq", "fun": margins, "args": (floor,)}
        limits = [(-60, 60)] * 3 + [(0, 1.2)]
        best = minimize(lambda z: np.linalg.norm(z[:3]), z, constraints=constraints, bounds=limits)
        assert plan.cost == pytest.approx(best.fun, rel=0.02)
        costs.append(plan.cost)
    assert costs[1] > 1.05 * costs[0]


def test_no_interception_hits_the_moon_just_after_its_pass(tmp_path):
    state = circle(1837.4, GM_MOON)
    meeting = truth.kepler_burned(state, [[0, -24, -32]], 0.0, 1500, GM_MOON)[0]
    assert truth.kepler(meeting, 800, GM_MOON)[1] < 1737.4
    place = meeting[0, :3]
    across = np.cross([0, -0.8, 0.6], place) * np.sqrt(GM_MOON / np.linalg.norm(place) ** 3)
    target = truth.kepler([np.r_[place, across]], -1500, GM_MOON)[0][0]
    ours = {"state": state, "dv_max": "45 m/s"}
    chaser, other = pair(tmp_path, MOON, 1600, ours, {"state": target})
    assert chaser.intercept(other, "1 km") is None
    chaser, other = pair(tmp_path, MOON | {"radius": "1 km"}, 1600, ours, {"state": target})
    assert chaser.intercept(other, "1 km").cost < 40


@pytest.mark.parametrize("model", ["j2", "halo", "moon in the ephemeris"])
def test_the_least_altitude_of_a_plan_is_that_of_direct_integration(model, tmp_path):
    date = {"time": "2024-05-01T12:00:00 UTC"}
    dynamics, keys, world, centre, radius, span, period = {
        "j2": (
            J2,
            {"state": [7000, 0, 0, 0, 6.0, 6.0]},
            truth.two_body(j2=truth.EARTH_J2),
            0,
            RADIUS,
            2000,
            9400,
        ),
        "halo": (
            {"model": "crtbp", "system": "earth-moon"},
            {"orbit": "nrho-9-2"},
            truth.crtbp(),
            [1 - truth.MU, 0, 0],
            1737.4,
            40_000,
            567_000,
        ),
        "moon in the ephemeris": (
            {"model": "ephemeris", "center": "moon"},
            {"state": [9000, 0, 0, 0, 0.3, 0.4]} | date,
            None,
            0,
            1737.4,
            3000,
            40_000,
        ),
    }[model]
    chaser, other = pair(tmp_path, dynamics, span, keys | {"dv_max": "1 m/s"}, keys)
    plan = chaser.intercept(other, "1 km")
    end = plan.time + period
    if world:
        path = world.fly(keys.get("state", truth.GATEWAY), np.zeros(3), end, dense_output=True)
        positions = world.length * (path.sol(np.linspace(0, path.t[-1], 100_000))[:3].T - centre)
    else:
        # A longer span of the same case, whose flow is tested elsewhere.
        longer, _ = pair(tmp_path, dynamics, end, keys | {"dv_max": "1 m/s"}, keys)
        positions = longer.propagate(np.zeros(3), np.linspace(0, end, 20_000))[0]
    assert plan.least_altitude == pytest.approx(np.linalg.norm(positions, axis=1).min() - radius, abs=0.3)


def test_a_plan_looks_ahead_by_its_own_revolution_and_not_by_a_typed_period(tmp_path):
    keys = {"state": [7000, 0, 0, 0, 5.3, 5.3], "period": "10 min"}
    chaser, other = pair(tmp_path, KEPLER, 300, keys | {"dv_max": "1 m/s"}, keys)
    perigee = truth.kepler([keys["state"]], 6000)[1][0]
    assert chaser.intercept(other, "1 km").least_altitude == pytest.approx(perigee - RADIUS, abs=0.1)


def test_states_that_fall_before_the_pass_are_no_part_of_a_plans_share(tmp_path):
    state = np.array([7000, 0, 0, 0, 5.3, 5.3])
    (meeting,), (perigee,) = truth.kepler([state], 4000)
    target = truth.kepler([collisions.crossing(meeting, 1.2, [0.3, 0, 0]) * np.repeat([1, 1.1], 3)], -4000)[
        0
    ][0]
    ours = {"state": state, "dv_max": "1 m/s", "min_altitude": f"{perigee - RADIUS - 1} km"}
    ours["uncertainty"] = {"position": "100 m", "velocity": "0.5 m/s"}
    chaser, other = pair(tmp_path, KEPLER, 4200, ours, {"state": target})
    states = state + np.random.default_rng(0).normal(size=(20_000, 6)) * np.repeat([0.1, 5e-4], 3)
    flying = np.mean(truth.kepler(states, 4000)[1] > perigee - 1)
    assert flying < 0.8
    assert chaser.intercept(other, "50 km").share == pytest.approx(flying, abs=0.03)


def test_an_avoidance_keeps_above_the_floor(tmp_path):
    ours = circle(7000)
    states = ours, collisions.crossing(ours, 1.2, [0.3, 0, 0])
    path = tmp_path / "c.cdm"
    path.write_text(
        collisions.cdm_text(states, [collisions.covariance(own, 0.02, 0.2, 0.02) for own in states])
    )

    def planned(floor):
        keys = {
            "file": path,
            "dv_max": "3 m/s",
            "burn": {"from": "-60 min", "until": "-30 min"},
            "min_altitude": f"{floor} km",
        }
        tables = {"dynamics": KEPLER, "case": [{"name": "c"} | keys]}
        case = rsmaps.open_catalog(rsmaps.build(tables, tmp_path / "c.nc", overwrite=True))["c"]
        plan = case.avoid(path, miss="4 km")
        before = truth.kepler([ours], plan.burn - 3600)[0][0]
        assert plan.least_altitude == pytest.approx(
            truth.kepler_burned(before, [plan.impulse], 0.0, 9000)[1][0] - RADIUS, abs=0.1
        )
        assert plan.miss >= 4
        return plan

    free = planned(80)
    floor = (7000 - RADIUS + free.least_altitude) / 2
    assert free.least_altitude < 7000 - RADIUS - 0.5
    held = planned(floor)
    assert held.least_altitude >= floor
    assert free.cost < held.cost < 1.5 * free.cost
