"""Maps of the velocity, of elements, of a radar and of a user's function, against direct integration."""

import json
import pickle

import collisions
import numpy as np
import pytest
import shapely
import truth
from helpers import EARTH_MOON, EPHEMERIS, FROZEN_3, FROZEN_4, J2, KEPLER, refused, run, scenario
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import rsmaps

pytestmark = pytest.mark.filterwarnings(
    "error::rsmaps.RsmapsWarning", "ignore:.*(behind|below the horizon)", "ignore:.*without a gravity field"
)

GM, SITE = truth.GM_EARTH, np.array([20000.0, -9000.0, 14000.0])
RADAR = {"position": [f"{km} km" for km in SITE]}
ECCENTRIC = np.array([7000, 500, 300, 0.4, 5.2, 6.0])
ROUND = np.array([7000, 0, 0, 0, 0.6, 0.8]) * np.repeat([1, np.sqrt(GM / 7000)], 3)
DATE = "2024-05-01T12:00:00 UTC"


def elements(states, gm=GM):
    """Of (n, 6) states in km and km/s, by the textbook's formulas with cosines."""
    r, v = np.hsplit(states, 2)
    h = np.cross(r, v)
    node = np.cross([0, 0, 1], h)
    size, momentum, node_size = (np.linalg.norm(x, axis=1) for x in (r, h, node))
    vector = (((v * v).sum(axis=1) - gm / size)[:, None] * r - (r * v).sum(axis=1)[:, None] * v) / gm
    e, a = np.linalg.norm(vector, axis=1), -gm / ((v * v).sum(axis=1) - 2 * gm / size)
    with np.errstate(invalid="ignore"):
        raan = np.copysign(np.arccos(node[:, 0] / node_size), node[:, 1])
        argp = np.copysign(np.arccos((node * vector).sum(axis=1) / (node_size * e)), vector[:, 2])
        period = 2 * np.pi * np.sqrt(a**3 / gm)
    angles = {"i": np.arccos(h[:, 2] / momentum), "raan": raan % (2 * np.pi), "argp": argp % (2 * np.pi)}
    return {"a": a, "e": e, "period": period, "periapsis": a * (1 - e), "apoapsis": a * (1 + e)} | angles


def energy_and_latitude(r, v):
    return (v * v).sum(axis=-1) / 2e6 - GM / np.linalg.norm(r, axis=-1), np.arcsin(
        r[..., 2] / np.linalg.norm(r, axis=-1)
    )


def true_values(space, states):
    if space == "velocity":
        return 1e3 * states[:, 3:]
    if space == "radar":
        ranges = [
            np.linalg.norm(states[:, :3] + step * states[:, 3:] - SITE, axis=1) for step in (-0.01, 0, 0.01)
        ]
        return np.c_[ranges[1], 1e3 * (ranges[2] - ranges[0]) / 0.02]
    if space == "function":
        return np.transpose(energy_and_latitude(states[:, :3], 1e3 * states[:, 3:]))
    return np.transpose([elements(states)[name] for name in space.split(",")])


def map_of(reach, space):
    if space == "radar":
        return reach.radar(RADAR)
    if space == "function":
        return reach.map(energy_and_latitude)
    return reach.velocity if space == "velocity" else reach.elements(*space.split(","))


def sample(count, dv_max, window, seed=0):
    dv = np.r_[truth.on_sphere(count, dv_max, seed), truth.in_ball(count // 4, dv_max, seed + 1)]
    return dv, window * np.random.default_rng(seed).uniform(-0.1, 1.1, len(dv)).clip(0, 1)


def assert_true(found, dv, burns, true):
    widths = np.ptp(true, axis=0)
    misses = np.abs(found.evaluate(dv, burn=burns) - true).max(axis=0)
    assert (misses < 1e-4 * widths).all()
    assert (misses <= found.error).all()
    assert found.contains(true[::100]).all()
    impulses, times = found.min_impulse(true[::100], return_burn=True)
    assert (np.linalg.norm(impulses, axis=1) <= np.linalg.norm(dv[::100], axis=1) + 1e-3 * found.dv_max).all()
    assert (np.abs(found.evaluate(impulses, burn=times) - true[::100]) <= 4 * found.error).all()

    least, greatest = found.bounds()
    assert (least <= true).all() and (true <= greatest).all()
    assert (greatest - least < 1.03 * widths).all()
    assert not found.contains([least - 0.01 * widths, greatest + 0.01 * widths]).any()
    if len(widths) == 2:
        envelope = found.envelope()
        assert shapely.intersects_xy(envelope, *true.T).all()
        assert np.reshape(envelope.bounds, (2, 2)) / widths == pytest.approx(
            np.array([least, greatest]) / widths, abs=0.01
        )


@pytest.fixture(scope="module", params=[0, 1500], ids=["one burn time", "a window"])
def eccentric(request, make):
    window = {"burn": {"until": f"{request.param} s"}} if request.param else {}
    case = make(KEPLER, state=ECCENTRIC, dv_max="20 m/s", span="9000 s", **window)["c"]
    dv, burns = sample(8000, 20, request.param)
    return case.at(8000), dv, burns, truth.kepler_burned(ECCENTRIC, dv, burns, 8000)[0]


@pytest.mark.parametrize(
    "space", ["velocity", "radar", "function", "a,e", "periapsis,apoapsis,i", "raan,argp", "period,i"]
)
def test_each_map_is_true_and_loses_no_point(eccentric, space):
    reach, dv, burns, states = eccentric
    assert_true(map_of(reach, space), dv, burns, true_values(space, states))


@pytest.mark.parametrize("space", ["periapsis,apoapsis", "a,e,i"])
def test_a_round_orbit_whose_eccentricity_has_a_kink(make, space):
    reach = make(KEPLER, state=ROUND, dv_max="20 m/s", span="3000 s")["c"].at(3000)
    dv, burns = sample(8000, 20, 0)
    # Only small burns, and those along the normal, come near the kink.
    dv[-400:] *= np.geomspace(1e-4, 1, 400)[:, None]
    found = map_of(reach, space)
    assert_true(found, dv, burns, true_values(space, truth.kepler_burned(ROUND, dv, burns, 3000)[0]))
    assert not found.min_impulse(found.evaluate([0, 0, 0])).any()


def test_the_inclination_of_an_equatorial_orbit(make):
    state = [42164, 0, 0, 0, np.sqrt(GM / 42164), 0]
    found = make(KEPLER, state=state, span="5 h")["c"].at("5 h").elements("a", "i")
    assert found.bounds().least[1] == 0
    assert found.bounds().greatest[1] == pytest.approx(np.arcsin(0.01 / state[4]), rel=0.01)
    assert np.linalg.norm(found.min_impulse([42164, 0.001])) == pytest.approx(state[4], rel=2e-3)


@pytest.mark.parametrize("space", ["velocity", "radar", "periapsis,e"])
def test_a_halo(make, space):
    reach = make(span="0.8T")["c"].at("0.8T")
    dv = truth.on_sphere(12)
    states = np.array([truth.crtbp().state(truth.GATEWAY, own, reach.epoch) for own in dv])
    if "," in space:
        # About the Moon, with the velocity that the frame's rotation adds.
        states[:, 0] -= 1 - truth.MU
        states[:, 3:] += np.cross([0, 0, 1], states[:, :3])
        true = np.transpose([elements(states, truth.MU)[name] for name in ("periapsis", "e")]) * [truth.LU, 1]
    else:
        true = true_values(space, states * np.repeat([truth.LU, truth.LU / truth.TU], 3))
    found = map_of(reach, space)
    assert (np.abs(found.evaluate(dv) - true) <= found.error).all()
    assert (found.error < 1e-4 * np.ptp(found.bounds(), axis=0)).all()
    assert found.contains(true).all()


def test_elements_about_another_body(make):
    reach = make(span="1 d")["c"].at("1 d")
    state = np.r_[reach.nominal_position, reach.nominal_velocity / 1e3] / np.repeat(
        [truth.LU, truth.LU / truth.TU], 3
    )
    state[0] += truth.MU
    state[3:] += np.cross([0, 0, 1], state[:3])
    true = elements(state[None], 1 - truth.MU)["a"][0] * truth.LU
    assert reach.map("elements:a,e@Earth").evaluate([0, 0, 0])[0] == pytest.approx(true, rel=1e-6)
    with pytest.raises(rsmaps.InputError, match="no body 'mars'"):
        reach.elements("a", "e", about="mars")


@pytest.mark.parametrize("space", ["velocity", "radar", "a,e"])
def test_an_uncertain_orbit_with_forces_that_the_model_lacks(make, space):
    """The forces are steady in RTN, and far outweigh the state's error and the burn."""
    known = {"position": "5 m", "velocity": "5 mm/s", "acceleration": "3e-5 m/s2"}
    keys = {"dv_max": "5 cm/s", "span": "9000 s", "burn": {"until": "1000 s"}, "uncertainty": known}
    found = map_of(make(KEPLER, state=ECCENTRIC, **keys)["c"].at(8000), space)
    random, count = np.random.default_rng(0), 400
    states = ECCENTRIC + random.normal(size=(count, 6)) * np.repeat([0.005, 5e-6], 3)
    steady, period = 3e-8 * random.normal(size=(count, 3)), elements(ECCENTRIC[None])["period"]
    for step in range(100):
        states = truth.kepler(states, 40.0)[0]
        pushes = 80 * steady + 3e-8 * np.sqrt(80 * period) * random.normal(size=(count, 3))
        states[:, 3:] += np.einsum("ni,nij->nj", pushes, np.array(list(map(collisions.rtn, states))))
        states[:, 3:] += (step == 5) * truth.on_sphere(count, 5e-5)
        states = truth.kepler(states, 40.0)[0]
    true = true_values(space, states)
    assert found.contains(true).mean() > 0.975
    assert 0.45 < found.contains(true, confidence=0.4).mean() < 0.8
    least, greatest = found.bounds()
    assert ((least < true) & (true < greatest)).all(axis=1).mean() > 0.975
    if true.shape[1] == 2:
        assert (shapely.intersects_xy(found.envelope(), *true.T) != found.contains(true)).sum() <= 1


def test_a_radar_on_the_turning_earth(make):
    case = make(KEPLER, state=ECCENTRIC, time=DATE, span="2 h")["c"]
    for site in {"latitude": 40, "longitude": -105}, {"code": "695"}:
        earlier, now, later = (
            case.at(4000 + step).radar(site).evaluate([3, -4, 5]) for step in (-0.5, 0, 0.5)
        )
        assert now[1] == pytest.approx(1e3 * (later[0] - earlier[0]), abs=2e-3)
        assert case.at(0).radar(site).status == case.at("2 h").radar(site).status == "ok"


def test_an_angle_goes_on_through_zero(make):
    angles = {"i": "40 deg", "raan": "0.01 deg", "argp": "359.9 deg", "true_anomaly": "70 deg"}
    found = (
        make(KEPLER, elements={"a": "9000 km", "e": 0.2, **angles}, span="1 h")["c"]
        .at(1000)
        .elements("raan", "argp")
    )
    least, greatest = found.bounds()
    assert least[0] < 0 < greatest[0] < 0.01 and 6.2 < least[1] < 2 * np.pi < greatest[1]
    points = found.evaluate(truth.in_ball(50))
    assert found.contains(points % (2 * np.pi)).all()
    assert found.min_impulse(points % (2 * np.pi)) == pytest.approx(found.min_impulse(points), abs=1e-6)


@pytest.mark.parametrize(
    ("state", "space", "cause"),
    [
        (ROUND, "elements:a,argp", "argp is singular .* circular"),
        ([42164, 0, 0, 0, 3.0747, 0], "elements:a,raan", "raan is singular .* xy plane"),
        ([7000, 0, 0, 0, 10.67, 0], "elements:e,apoapsis", "apoapsis is singular .* open"),
        ([7000, 0, 0, 0, 10.67, 0], "elements:a,e", "a is singular .* parabolic"),
        (
            ROUND,
            lambda r, v: (np.arctan2(r[..., 1] * 0.8 - r[..., 2] * 0.6, -r[..., 0]), r[..., 0]),
            "y1 jumps",
        ),
        (
            ROUND,
            lambda r, v: (r[..., 0], np.sqrt(r[..., 1] * 0.8 - r[..., 2] * 0.6)),
            "y2 has no finite value",
        ),
    ],
)
def test_what_is_singular_is_refused_by_name(make, state, space, cause):
    found = make(KEPLER, state=state, span="10 min")["c"].at(500).map(space)
    assert found.status == "singular"
    with pytest.raises(rsmaps.MapError, match=cause):
        found.bounds()


def test_a_radar_inside_the_set_is_refused(make):
    reach = make(KEPLER, state=ROUND, span="1 h")["c"].at(2000)
    assert reach.radar({"position": (reach.nominal_position + 1).tolist()}).status == "observer-inside"


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda reach: reach.elements("a"), "two or three"),
        (lambda reach: reach.elements("a", "A"), "different"),
        (lambda reach: reach.elements("a", "perigee"), "no element 'perigee'"),
        (lambda reach: reach.map(lambda r, v: r[..., 0]), "two or three numbers"),
        (lambda reach: reach.map(lambda r, v: np.c_[r, v]), "two or three numbers"),
        (lambda reach: reach.map(lambda r, v: (r[..., 0], 1j * r[..., 1])), "real numbers"),
        (lambda reach: reach.map("velocity:x"), "the space must be"),
    ],
)
def test_bad_requests(eccentric, ask, cause):
    with pytest.raises(rsmaps.InputError, match=cause):
        ask(eccentric[0])


def test_a_function_may_stack_its_values_either_way_and_change_its_arguments(eccentric):
    def stacked(r, v):
        r *= 2
        return np.stack([r[..., 0] / 2, v[..., 1]], axis=-1)

    reach, dv, burns, states = eccentric
    for function in stacked, lambda r, v: np.array([r[..., 0], v[..., 1]]):
        for count in 2, 3, 5:
            values = reach.map(function).evaluate(dv[:count], burn=burns[:count])
            assert values == pytest.approx(np.c_[states[:count, 0], 1e3 * states[:count, 4]], abs=0.01)


def test_they_need_a_span_and_can_be_pickled(make, eccentric):
    with pytest.raises(rsmaps.MapError, match="build it with a span"):
        _ = make(KEPLER, state=ROUND, epochs=["1 h"])["c"].at("1 h").velocity
    found = eccentric[0].elements("a", "e")
    assert found.contains(found.evaluate([0, 0, 0]))
    assert pickle.loads(pickle.dumps(found)).bounds().least == pytest.approx(found.bounds().least)
    assert found.unit == ("km", "") and "km and " in repr(found)


@pytest.mark.parametrize(("path", "name"), [(FROZEN_3, "fitted"), (FROZEN_4, "fitted")])
def test_older_catalogs_have_them_too(path, name):
    with rsmaps.open_catalog(path) as catalog:
        case = catalog[name]
        dv = truth.in_ball(20, case.dv_max)
        r, v = case.propagate(dv, case.span, 0.0)
        assert case.at(case.span).velocity.contains(v).all()
        found = case.at(case.span).elements("a", "e").evaluate(dv, burn=0.0)
        assert found == pytest.approx(true_values("a,e", np.c_[r, v / 1e3]), rel=1e-5)


@pytest.mark.parametrize("method", ["cartesian", "angles"])
def test_the_bounds_of_stored_maps(make, method):
    reach = make(method=method)["c"].at("0.25T")
    for found in [reach.section] + [reach.position] * (method != "angles"):
        points = found.evaluate(truth.on_sphere(20_000))
        least, greatest = found.bounds()
        assert (least <= points).all() and (points <= greatest).all()
        assert (greatest - least < 1.03 * np.ptp(points, axis=0)).all()


def test_bounds_for_a_smaller_budget(eccentric):
    reach, dv, burns, _ = eccentric
    halves = true_values("velocity", truth.kepler_burned(ECCENTRIC, dv / 2, burns, 8000)[0])
    assert np.ptp(reach.velocity.bounds(10), axis=0) == pytest.approx(np.ptp(halves, axis=0), rel=0.01)


@pytest.fixture(scope="module")
def path(make):
    return make(KEPLER, [{"name": "dish", "position": SITE.tolist()}], state=ECCENTRIC, span="2 h").path


def test_the_commands(path, tmp_path):
    def rows(*words):
        return json.loads(run(*words[:1], path, *words[1:], "--format", "json").stdout)

    state = truth.kepler_burned(ECCENTRIC, [[1, 2, 3]], 0.0, 3600)[0]
    spaces = {
        "velocity": ("velocity", ["vx_m_s", "vy_m_s", "vz_m_s"]),
        "radar:dish": ("radar", ["range_km", "range_rate_m_s"]),
        "elements:period,e": ("period,e", ["period_s", "e"]),
    }
    for space, (own, headings) in spaces.items():
        where = "c", "1h", "--space", space
        (row,) = rows("evaluate", *where, "--dv", "1,2,3")
        point = [row[heading] for heading in headings]
        assert point == pytest.approx(true_values(own, state)[0], rel=1e-6)
        typed = "--point", ",".join(map(str, point))
        assert rows("contains", *where, *typed)[0]["contained"]
        assert rows("min-impulse", *where, *typed)[0]["cost_m_s"] <= np.sqrt(14) + 1e-3
        assert rows("screen", *where[1:], *typed)[0]["verdict"] == "reaches"
        least, greatest = rows("bounds", *where)
        assert all(least[heading] < row[heading] < greatest[heading] for heading in headings)
        assert run("plot", path, *where, "-o", tmp_path / "a.png").exit_code == 0
    assert (
        rows("evaluate", "c", "1h", "--space", "radar", "--observer", "position=1,2,3", "--dv", "0,0,0")[0][
            "range_km"
        ]
        < 9000
    )

    in_degrees = "c", "1h", "--space", "elements:a,i", "--degrees"
    assert rows("bounds", *in_degrees)[0]["i_deg"] == pytest.approx(
        np.degrees(elements(state)["i"][0]), abs=0.2
    )
    assert "km·deg" in run("envelope", path, *in_degrees).stderr
    (tmp_path / "points.csv").write_text(
        f"I (rad);A (m)\n{elements(state)['i'][0]};{1e3 * elements(state)['a'][0]}\n"
    )
    assert rows("contains", *in_degrees, "--input", tmp_path / "points.csv")[0]["contained"]
    assert "only with a sky or a radar" in refused(
        "bounds", path, "c", "1h", "--space", "velocity", "--observer", "dish"
    )
    assert "two or three" in refused("bounds", path, "c", "1h", "--space", "elements")


@settings(max_examples=8)
@given(
    e=st.floats(0.01, 0.8) | st.floats(1.1, 3), angles=st.tuples(st.floats(5, 175), *[st.floats(5, 100)] * 3)
)
def test_a_case_may_be_given_as_elements(make, e, angles):
    i, raan, argp, anomaly = np.radians(angles)
    typed = {
        name: f"{angle} deg"
        for name, angle in zip(("i", "raan", "argp", "true_anomaly"), angles, strict=True)
    }
    reach = make(J2, elements={"a": f"{7000 / (1 - e)} km", "e": e, **typed}, span="1 min", dv_max="1 m/s")[
        "c"
    ].at(0)
    found = elements(np.r_[reach.nominal_position, reach.nominal_velocity / 1e3][None])
    assert [found[name][0] for name in ("periapsis", "e", "i", "raan", "argp")] == pytest.approx(
        [7000, e, i, raan, argp], rel=1e-6
    )
    direction = Rotation.from_euler("ZXZ", [raan, i, argp + anomaly]).apply([1, 0, 0])
    assert reach.nominal_position / np.linalg.norm(reach.nominal_position) == pytest.approx(
        direction, abs=1e-8
    )


TYPED = {"a": "7000 km", "e": 0.001, "i": "98 deg", "raan": "0 deg", "argp": "0 deg", "true_anomaly": "0 deg"}


def test_elements_give_a_period_and_suit_the_ephemeris(make):
    case = make(EPHEMERIS, elements=TYPED, time=DATE, span="0.5T")["c"]
    assert case.period == pytest.approx(2 * np.pi * np.sqrt(7000**3 / GM))
    assert case.at(0).elements("a", "e").evaluate([0, 0, 0]) == pytest.approx([7000, 0.001], rel=1e-4)


@pytest.mark.parametrize(
    ("dynamics", "changes", "cause"),
    [
        (EARTH_MOON, {}, "one body at its origin"),
        (J2, {"e": 1}, "e from 0 to under 1"),
        (J2, {"e": -0.1}, "e from 0 to under 1"),
        (J2, {"i": 98}, "i"),
        (J2, {"i": "200 deg"}, "0 to 180 deg"),
        (J2, {"mean_anomaly": "0 deg"}, "unknown key"),
        (J2, {"a": "-7000 km", "e": 2, "true_anomaly": "150 deg"}, "within ±120 deg"),
    ],
)
def test_bad_elements(dynamics, changes, cause, tmp_path):
    with pytest.raises(rsmaps.InputError, match=f"elements: .*{cause}"):
        rsmaps.build(scenario(dynamics, elements=TYPED | changes, span="1 min"), tmp_path / "c.nc")


def test_the_cheapest_burn_on_a_map_that_is_nearly_a_curve(make):
    """After a burn at perigee, e follows from a. The burns that meet both have two valleys of cost."""
    case = make(J2, state=[6678, 0, 0, 0, 9.0, 4.69], dv_max="10 m/s", span="22 h")["c"]
    found = case.at(0.77 * case.span).elements("a", "e")
    dv = truth.in_ball(1500, 10)
    costs = np.linalg.norm(found.min_impulse(found.evaluate(dv)), axis=1)
    assert (costs <= np.linalg.norm(dv, axis=1) + 0.01).all()


def test_a_radar_under_a_set_that_is_far_longer_than_it_is_high(make):
    state = np.array([6778, 0, 0, 0, 0.6, 0.8]) * np.repeat([1, np.sqrt(GM / 6778)], 3)
    reach = make(KEPLER, state=state, dv_max="20 m/s", span="1 d")["c"].at("1 d")
    site = 6378 / 6778 * reach.nominal_position
    found = reach.radar({"position": [f"{km} km" for km in site]})
    dv, burns = sample(100, 20, 0)
    r, v = np.hsplit(truth.kepler_burned(state, dv, burns, 86400)[0], 2)
    ranges = np.linalg.norm(r - site, axis=1)
    true = np.c_[ranges, 1e3 * ((r - site) * v).sum(axis=1) / ranges]
    assert (np.abs(found.evaluate(dv) - true) < 1e-4 * np.ptp(true, axis=0)).all()
    assert found.contains(true).all()


def test_the_bounds_of_an_inclination_that_hardly_changes(make):
    found = make(KEPLER, state=ECCENTRIC, dv_max="1 mm/s", span="1 h")["c"].at("1 h").elements("a", "e", "i")
    dv, burns = sample(2000, 1e-3, 0)
    true = true_values("a,e,i", truth.kepler_burned(ECCENTRIC, dv, burns, 3600)[0])
    least, greatest = found.bounds()
    assert (least <= true).all() and (true <= greatest).all()
    assert (greatest - least < 1.03 * np.ptp(true, axis=0) + 3 * found.error).all()


@pytest.fixture(scope="module")
def stationary(make):
    """Its uncertainty alone takes in e = 0 and i = 0."""
    state = np.array([42164, 0, 0, 0, np.sqrt(GM / 42164), 0])
    keys = {"dv_max": "0.5 m/s", "span": "1 d", "uncertainty": {"position": "1 m", "velocity": "0.2 m/s"}}
    return make(KEPLER, state=state, **keys)["c"].at("1 d")


def test_the_bounds_of_an_uncertainty_that_takes_in_a_kink(stationary):
    # An error of the velocity acts as a burn does. Gauss's equations give e = 2 Δv / v and i = Δv / v.
    most = (0.5 + 0.2 * np.sqrt(-2 * np.log(0.01))) / (1e3 * np.sqrt(GM / 42164))
    least, greatest = stationary.elements("e", "i").bounds()
    assert (least == 0).all()
    assert (greatest / [2 * most, most]) == pytest.approx([1.015, 1.015], abs=0.015)


def crescent(most):
    """The (a, e) of a stationary orbit after impulses of up to so many m/s, by Gauss's equations."""
    speed = 1e3 * np.sqrt(GM / 42164)
    along = np.linspace(-most, most, 201) / speed
    lower = np.c_[42164 * (1 + 2 * along), 2 * np.abs(along)]
    upper = np.c_[lower[:, 0], np.sqrt((most / speed) ** 2 + 3 * along**2)]
    return shapely.Polygon([*lower, *upper[-2:0:-1]])


def test_the_envelope_of_an_uncertainty_that_takes_in_a_kink(stationary):
    true = crescent(0.5 + 0.2 * np.sqrt(-2 * np.log(0.01)))
    envelope = stationary.elements("a", "e").envelope()
    assert envelope.contains(true)
    assert envelope.area < 1.12 * true.area
    # No burn at one place raises the periapsis of a circle.
    least, greatest = stationary.elements("periapsis", "apoapsis").bounds()
    assert 0 <= greatest[0] - 42164 < 0.02 * (42164 - least[0])
    assert 0 <= 42164 - least[1] < 0.02 * (greatest[1] - 42164)


@pytest.mark.parametrize("sigma", [0, 0.02])
def test_the_envelope_of_a_round_orbit_is_the_same_for_any_burn_time(make, sigma):
    state = [42164, 0, 0, 0, np.sqrt(GM / 42164), 0]
    keys = {"uncertainty": {"position": "1 mm", "velocity": f"{sigma} m/s"}} if sigma else {}
    case = make(KEPLER, state=state, dv_max="1 m/s", span="6 h", burn={"until": "4 h"}, **keys)["c"]
    envelope = case.at("6 h").elements("a", "e").envelope()
    assert envelope.contains(crescent(1 + 3 * sigma).buffer(0))
    assert envelope.area < crescent(1).area * (1.7 if sigma else 1.03)


def test_an_uncertain_inclination_near_180_degrees(make):
    state = np.array([42164, 0, 0, 0, -3.5, 0])
    keys = {"dv_max": "0.5 m/s", "span": "3 h", "uncertainty": {"position": "1 m", "velocity": "0.2 m/s"}}
    least, greatest = make(KEPLER, state=state, **keys)["c"].at("3 h").elements("a", "i").bounds()
    most = (0.5 + 0.2 * np.sqrt(-2 * np.log(0.01))) / 3500
    assert (np.pi - np.array([least[1], greatest[1]])) / most == pytest.approx([1.01, -0.01], abs=0.01)


@pytest.mark.parametrize("dv_max", [0, 0.05])
def test_no_state_is_lost_where_the_errors_take_in_both_kinks(make, dv_max):
    state = np.array([42164, 0, 0, 3e-5, np.sqrt(GM / 42164), 1e-4])
    keys = {"dv_max": "1 m/s", "span": "1 d", "uncertainty": {"position": "500 m", "velocity": "5 cm/s"}}
    found = make(KEPLER, state=state, **keys)["c"].at(50_000).elements("e", "i")
    errors = np.random.default_rng(0).normal(size=(200, 6))
    errors *= np.linspace(0, 3, 200)[:, None] / np.linalg.norm(errors, axis=1, keepdims=True)
    states = state + errors * np.repeat([0.5, 5e-5], 3)
    states[:, 3:] += truth.on_sphere(200, dv_max / 1e3)
    true = true_values("e,i", truth.kepler(states, 50_000)[0])
    assert found.contains(true, dv_max or None).all()
    assert dv_max or not found.min_impulse(true).any()


def test_three_uncertain_elements_with_two_kinks(make):
    state = [42164, 0, 0, 2e-4, np.sqrt(GM / 42164), 1e-4]
    keys = {"dv_max": "0.5 m/s", "span": "3 h", "uncertainty": {"position": "1 m", "velocity": "0.2 m/s"}}
    least, greatest = make(KEPLER, state=state, **keys)["c"].at("3 h").elements("a", "e", "i").bounds()
    most = (0.5 + 0.2 * 3.368 + 0.1) / (1e3 * state[4])
    assert (least[1:] == 0).all()
    assert greatest[2] / most == pytest.approx(1.015, abs=0.015)


def test_a_kink_of_the_inclination_does_not_blur_a_narrow_periapsis(make):
    reach = make(KEPLER, state=[6678, 0, 0, 0, 10.15, 0], span="30000 s")["c"].at(30_000)
    found = reach.elements("periapsis", "apoapsis", "i")
    point = found.evaluate([3, 4, 5])
    assert found.contains([point, [6678.001, *point[1:]]]).tolist() == [True, False]


TRANSFER = np.array([6678.0, 0, 0, 0, 9.0, 4.69])


@pytest.mark.parametrize("dv_max", [10, 50])
def test_a_burn_at_the_perigee_hardly_moves_it(make, dv_max):
    case = make(KEPLER, state=TRANSFER, dv_max=f"{dv_max} m/s", span="11 h")["c"]
    dv, burns = sample(8000, dv_max, 0)
    true = true_values("periapsis,apoapsis", truth.kepler_burned(TRANSFER, dv, burns, 30_000)[0])
    assert np.ptp(true[:, 0]) < 1e-4 * np.ptp(true[:, 1])
    assert_true(case.at(30_000).elements("periapsis", "apoapsis"), dv, burns, true)


def test_the_stated_error_of_an_apsis_allows_for_that_of_the_speed(make, monkeypatch):
    # The flow of an older catalog took no care of the apsides.
    monkeypatch.setattr("rsmaps.builder.boxes._OF_APSIS", 1e9)
    case = make(KEPLER, state=TRANSFER, dv_max="50 m/s", span="11 h")["c"]
    dv, burns = sample(2000, 50, 0)
    for time in 30_500, 34_000, 38_000:
        found = case.at(time).elements("periapsis", "apoapsis")
        true = true_values("periapsis,apoapsis", truth.kepler_burned(TRANSFER, dv, burns, time)[0])
        assert (np.abs(found.evaluate(dv) - true) <= found.error).all()


@pytest.mark.parametrize("space", ["velocity", "radar", "function"])
def test_a_set_that_wraps_round_its_perigee(make, space):
    time = 2 * np.pi * np.sqrt(elements(TRANSFER[None])["a"][0] ** 3 / GM)
    reach = make(KEPLER, state=TRANSFER, span="11 h", burn={"until": "1 h"})["c"].at(time)
    dv, burns = sample(400, 10, 3600)
    true = true_values(space, truth.kepler_burned(TRANSFER, dv, burns, time)[0])
    found = map_of(reach, space)
    impulses, times = found.min_impulse(true, return_burn=True)
    assert (np.linalg.norm(impulses, axis=1) <= np.linalg.norm(dv, axis=1) + 0.01).all()
    flown = true_values(space, truth.kepler_burned(TRANSFER, impulses, times, time)[0])
    assert (np.abs(flown - true) <= 4 * found.error).all()
    too_dear = true_values(space, truth.kepler_burned(TRANSFER, [TRANSFER[3:] * 1.01], 0.0, time)[0])
    assert not found.contains(too_dear).any()


def test_a_window_makes_no_burn_dearer_on_an_uncertain_orbit(make):
    """The cost has two valleys in the burn's time, and one is at the window's start."""
    known = {"position": "300 m", "velocity": "0.3 m/s"}
    keys = {"state": TRANSFER, "dv_max": "3 m/s", "span": "11 h", "uncertainty": known}
    radar = {"position": [20000, -9000, 34000]}
    points = [[69498.75, -820.74], [69083.65, -862.62], [69107.56, -860.21]]
    at_start = make(KEPLER, **keys)["c"].at(25_000).radar(radar).min_impulse(points)
    in_window = make(KEPLER, **keys, burn={"until": "1 h"})["c"].at(25_000).radar(radar).min_impulse(points)
    assert np.linalg.norm(in_window, axis=1) == pytest.approx(np.linalg.norm(at_start, axis=1), abs=0.03)


def test_no_uncertainty_puts_the_periapsis_above_the_apoapsis(stationary):
    found = stationary.elements("periapsis", "apoapsis")
    assert found.contains([[42163, 42165], [42165, 42163]]).tolist() == [True, False]


def test_the_ends_of_a_curve_that_a_window_sweeps(make):
    def twice(r, v):
        return np.linalg.norm(r, axis=-1), 2 * np.linalg.norm(r, axis=-1)

    case = make(KEPLER, state=ROUND, span="6 h", burn={"until": "3 h"})["c"]
    found = case.at(20_000).map(twice)
    dv, burns = sample(60_000, 10, 10_800)
    radii = np.linalg.norm(truth.kepler_burned(ROUND, dv, burns, 20_000)[0][:, :3], axis=1)
    assert shapely.intersects_xy(found.envelope(), radii, 2 * radii).all()


@pytest.mark.parametrize("dv_max", [0.05, 2])
def test_the_tips_of_the_apsides_after_a_burn_at_the_perigee(make, dv_max):
    state = np.array([7125, 0, 0, 0, 4.6, 6.13])
    found = (
        make(KEPLER, state=state, dv_max=f"{dv_max} m/s", span="7000 s")["c"]
        .at(6450)
        .elements("periapsis", "apoapsis")
    )
    dv = state[3:] * np.array([1, -1])[:, None, None] + truth.in_ball(300, 0.5)
    dv = (dv_max * dv / np.linalg.norm(dv, axis=2, keepdims=True)).reshape(-1, 3)
    true = true_values("periapsis,apoapsis", truth.kepler_burned(state, dv, 0.0, 6450)[0])
    assert found.contains(true).all()
    assert shapely.intersects_xy(found.envelope(), *true.T).all()


def test_elements_that_repeat_each_other_give_a_curve(make):
    found = make(KEPLER, state=ROUND, dv_max="1 m/s", span="1 h")["c"].at("1 h").elements("a", "period")
    a, period = np.transpose(found.envelope().coords)
    assert period == pytest.approx(2 * np.pi * np.sqrt(a**3 / GM), rel=1e-8)
