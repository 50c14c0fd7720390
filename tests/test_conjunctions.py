"""Reading a CDM, and its probability."""

import csv
import re
import warnings

import collisions
import numpy as np
import pytest
import truth
from collisions import as_xml, cdm_text, covariance, crossing
from helpers import J2, ROOT, assert_state, run, scenario, shared, start
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from scipy.stats import ncx2

import rsmaps
from rsmaps.files.covariances import mended_root
from rsmaps.planning.disc import disc_probability, widened_inverse

pytestmark = pytest.mark.filterwarnings("error::rsmaps.RsmapsWarning")

WORLDVIEW = ROOT / "queries" / "worldview-2.cdm"
OURS = np.array([7000, 0, 0, 0, 4.7, 5.9])
STATES = OURS, crossing(OURS, 1.0, [0.03, 0.2, 0.1])
COVARIANCES = covariance(STATES[0], 0.01, 0.1, 0.02), covariance(STATES[1], 0.02, 2.0, 0.03)
TEXT = cdm_text(STATES, COVARIANCES)


@pytest.fixture(scope="module")
def expected():
    return collisions.curved_probability(STATES, COVARIANCES, 0.01)


def changed(key, line, text=TEXT):
    """With the first line of this keyword replaced."""
    return re.sub(rf"(?m)^{key} = .*$", line, text, count=1)


def test_a_real_one_that_the_flat_integral_calls_safe():
    # NASA's Monte Carlo gives 1.506e-4, and the flat integral 4e-23.
    found = rsmaps.read_conjunction(WORLDVIEW)
    assert found.probability == pytest.approx(1.506e-4, rel=0.03)
    assert (found.miss, found.relative_speed) == pytest.approx((7.243, 53.585), abs=1e-3)
    assert (found.date, found.radius) == ("2022-12-10T14:03:11.516 UTC", 0.02)
    assert found.objects == ("WORLDVIEW 2", "FENGYUN 1C DEB")


def test_all_of_nasa_s():
    table = shared("conjunctions/nasa.csv")
    for row in csv.DictReader(table.read_text().splitlines()):
        if float(row["relative_speed_m_s"]) < 11:
            for correlated in True, False:
                with pytest.raises(rsmaps.MapError, match="too slow"):
                    rsmaps.read_conjunction(table.with_name(row["file"]), correlated=correlated)
        else:
            # NASA's Monte Carlo takes the two orbits' errors as independent.
            found = rsmaps.read_conjunction(table.with_name(row["file"]), correlated=False)
            assert found.probability == pytest.approx(float(row["pc_monte_carlo"]), rel=0.15), row["file"]


def test_the_standard_s_example():
    with pytest.warns(rsmaps.RsmapsWarning, match="OBJECT1 is not positive definite"):
        found = rsmaps.read_conjunction(shared("conjunctions/example.xml"), "20 m")
    assert (found.miss, found.relative_speed) == pytest.approx((0.715, 14762), rel=2e-3)


def test_space_track_s_own_figure_in_itrf(saved):
    # ION SCV-008 and Starlink-1233, from the US Space Force. Its 0.0044507 is for the square round the disc.
    states = (
        [-5719.153201, -2486.155271, -3021.252701, 2.333174842, 2.825732323, -6.727808538],
        [-5719.163147, -2486.1092, -3021.22287, -0.41596327, -5.20688041, 5.081948896],
    )
    positions = (
        [[127.5401, 0, 0], [-216.5469, 9738.763, 0], [23.41185, -5.346171, 24.6087]],
        [[964.6448, 0, 0], [-29096.52, 1555886, 0], [-610.4623, 7105.638, 1325.505]],
    )
    text = cdm_text(
        states, [1e-6 * np.pad(own, (0, 3)) for own in positions], 0, "ITRF", "2023-186T20:31:15.893"
    )
    text = text.replace("\nX =", "\nCOMMENT Exclusion Volume Radius = 5.000000 [m]\nX =")
    with pytest.warns(rsmaps.RsmapsWarning, match="exclusion volumes together, 10 m|no velocities"):
        found = rsmaps.read_conjunction(saved(text))
    assert found.probability == pytest.approx(0.0044507 * np.pi / 4, rel=0.005)
    assert found.relative_speed == pytest.approx(14544, abs=1)


@given(st.floats(-2, 2), st.floats(0, 6), st.floats(0, 7))
def test_a_round_covariance_has_a_closed_form(size, sigmas, angle):
    sigma = 10**size
    miss = (1 + sigmas * sigma) * np.array([[np.cos(angle), np.sin(angle)]])
    found, gradient = disc_probability(miss, sigma**2 * np.eye(2)[None], 1.0)
    shares = ncx2.cdf(
        sigma**-2, 2, ((np.linalg.norm(miss) + np.array([0, -1e-4, 1e-4]) * sigma) / sigma) ** 2
    )
    assert found == pytest.approx(shares[0], rel=1e-3, abs=0)
    slope = (shares[2] - shares[1]) / (2e-4 * sigma)
    assert gradient == pytest.approx(slope * miss / np.linalg.norm(miss), abs=2e-3 * abs(slope))


@given(st.floats(0.1, 3), st.floats(-1, 2), st.floats(0, 1.3), st.integers(0, 99))
def test_random_encounters_against_classical_elements(tmp_path_factory, angle, length, speed, seed):
    random = np.random.default_rng(seed)
    ours = OURS * np.repeat([1, max(speed, 1)], 3) + [0, 0, 0, speed - 0.5, 0, 0]
    theirs = crossing(ours, angle, [0, 0, 0])
    covariances = covariance(ours, 0.02, 0.3, 0.02), covariance(theirs, 0.05, 10**length, 0.04)
    theirs = collisions.state_of(collisions.elements_of(theirs), 0.2 * 10**length * random.normal())
    theirs[:3] += 0.05 * random.normal(size=3)
    path = tmp_path_factory.mktemp("cdm") / "c.cdm"
    path.write_text(cdm_text((ours, theirs), covariances))
    found = rsmaps.read_conjunction(path)
    true = collisions.curved_probability((ours, theirs), covariances, 0.01)
    assert found.probability == pytest.approx(true, rel=0.01, abs=1e-30)
    assert found.miss == pytest.approx(collisions.least_distance((ours, theirs)), abs=1e-5)


def test_an_orbit_that_runs_backwards_along_the_equator(saved, expected):
    turn = Rotation.align_vectors([[0, 0, -1]], [np.cross(OURS[:3], OURS[3:])])[0]
    states = [turn.apply(state.reshape(2, 3)).ravel() for state in STATES]
    assert rsmaps.read_conjunction(saved(cdm_text(states, COVARIANCES))).probability == pytest.approx(
        expected, rel=2e-3
    )


def in_km(match):
    return f"= {1e-6 * float(match[1])!r} [km^2"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8"),
        (as_xml(TEXT), "utf-8"),
        (as_xml(TEXT).replace("<TCA>", '<MASS units="kg" nil="true"/><TCA>'), "utf-8-sig"),
        (TEXT.lower().replace("\n", "\r\n"), "utf-16"),
        ("Forwarded message\n" + re.sub(r" \[.*\]", "", TEXT), "utf-8"),
        (TEXT.replace("GCRF", "EME2000").replace("HBR = 10 [m]", "=HBR=0.01km"), "utf-8"),
        (TEXT.replace("COMMENT HBR = 10 [m]", "").replace("\nX =", "\nHBR = 5 [m]\nX ="), "utf-8"),
        (re.sub(r"= (\S+) \[m\*\*2", in_km, TEXT).replace("[km/s]", "[km/sec]"), "utf-8"),
        (
            changed("X", "X = 7000000 [m]\nOBS_USED = NaN\nAREA_PC = NaN [m**2]\nRESIDUALS_ACCEPTED = 85 ["),
            "utf-8",
        ),
        (
            changed("TCA", "TCA = 2024-122T12:00:00Z\nMISS_DISTANCE = NaN\nRELATIVE_VELOCITY_R = 1 [m]"),
            "utf-8",
        ),
    ],
    ids=range(10),
)
def test_messages_as_they_really_come(saved, expected, text, encoding):
    found = rsmaps.read_conjunction(saved(text, encoding))
    assert found.probability == pytest.approx(expected, rel=2e-3)
    assert (found.date, found.radius) == ("2024-05-01T12:00:00 UTC", pytest.approx(0.01))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (changed("CRDOT_T", "CRDOT_T = -50"), "OBJECT1 is not positive definite, so its velocity"),
        (changed("CNDOT_NDOT", "CNDOT_NDOT = NaN"), "no velocities"),
        (TEXT.replace("[m**2/s]", "[m**2]"), r"cannot be in m\*\*2"),
        (TEXT.replace("CALCULATED", "DEFAULT"), "is a default"),
        (changed("ORIGINATOR", "MISS_DISTANCE = 900 [m]"), "gives a miss of 900 m"),
        (changed("ORIGINATOR", "COLOUR = RED"), "no keyword of the CDM"),
    ],
    ids=range(6),
)
def test_doubts_get_a_warning_and_the_same_answer(saved, expected, text, message):
    with pytest.warns(rsmaps.RsmapsWarning, match=message):
        assert rsmaps.read_conjunction(saved(text)).probability == pytest.approx(expected, rel=0.01)


def test_an_error_along_the_path_with_no_velocities_is_one_of_timing(saved):
    ours = OURS + np.array([0, 0, 0, 2, 0, 0])
    early = collisions.state_of(collisions.elements_of(ours), 0.01) - ours
    local = np.pad(collisions.rtn(ours) @ early[:3], (0, 3))
    text = cdm_text((ours, STATES[1]), [np.outer(local, local), COVARIANCES[1]])
    found = start(saved(text)).orbit.covariances[0][1]
    assert found == pytest.approx(np.outer(early, early), abs=1e-4 * abs(early[0] * early[3]))


def test_one_missing_covariance_is_taken_as_none(saved):
    with pytest.warns(rsmaps.RsmapsWarning, match="OBJECT1 is missing"):
        found = rsmaps.read_conjunction(saved(changed("CR_R", "CR_R = NaN"))).probability
    true = collisions.curved_probability(STATES, [1e-12 * COVARIANCES[0], COVARIANCES[1]], 0.01)
    assert found == pytest.approx(true, rel=2e-3)


def test_a_negative_variance_is_not_taken_as_certainty():
    matrix = np.eye(6)
    matrix[0, 1] = matrix[1, 0] = 1.01
    matrix[0, 3] = matrix[3, 0] = 0.5
    root, doubt = mended_root(matrix)
    assert np.linalg.eigvalsh((root @ root.T)[:3, :3]) == pytest.approx([0.01, 1, 2.01])
    assert "position was mended" in doubt
    # The thin axis must not blow up the velocity that is tied to it.
    assert root[3] @ root[3] == pytest.approx(1, rel=0.1)


def test_nasa_s_covariance_that_is_not_definite():
    with pytest.warns(rsmaps.RsmapsWarning, match="OBJECT2 is not positive definite"):
        found = rsmaps.read_conjunction(shared("faults/reports/covariance-not-definite.cdm"))
    assert found.probability < 1e-10


@pytest.mark.parametrize("digits", [7, 8, 9, 10])
def test_a_covariance_of_thousands_of_km_whose_thin_axis_is_lost_in_rounding(saved, digits):
    # Near the perigee of a transfer orbit, 50 km above a path that is known to 100 m in height.
    theirs = np.array([7000, 0, 0, -2, 5.8, 7.3])
    states = crossing(theirs, 0.7, [50, 0, 0]), theirs
    text = cdm_text(states, [COVARIANCES[0], covariance(theirs, 0.1, 2300, 0.02)])
    text = re.sub(r"\S+e\S\d\d(?= \[m)", lambda match: f"{float(match[0]):.{digits - 1}e}", text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not positive definite")
        assert rsmaps.read_conjunction(saved(text)).probability < 1e-10


def test_a_singular_or_lost_covariance_has_an_inverse_or_nan():
    line = np.outer([3, 4], [3, 4]) / 25
    found = widened_inverse(np.array([1e20 * line, line - 1e-9 * np.eye(2), np.full((2, 2), np.inf)]), 1e-5)
    assert np.linalg.eigvalsh(found[1]) == pytest.approx([1, 1e10], rel=1e-4)
    assert np.isfinite(found[0]).all()
    assert np.isnan(found[2]).all()


def test_a_case_does_not_take_a_broken_covariance(saved):
    path = saved(changed("CT_T", "CT_T = -1e4"))
    assert_state(start(path).state, OURS)
    with pytest.raises(rsmaps.InputError, match="OBJECT1 is far from positive definite"):
        start(path, uncertainty="file")


def test_states_may_be_a_second_from_the_closest_approach(saved):
    later = [collisions.state_of(collisions.elements_of(state), 1.0) for state in STATES]
    miss = collisions.least_distance(STATES)
    text = changed("ORIGINATOR", f"MISS_DISTANCE = {1e3 * miss:.0f}", cdm_text(later, COVARIANCES))
    assert rsmaps.read_conjunction(saved(text)).miss == pytest.approx(miss, abs=1e-5)


def with_miss(states):
    return changed("ORIGINATOR", "MISS_DISTANCE = 200 [m]", cdm_text(states, COVARIANCES))


# Half a radian round the orbit, as a wrong frame or epoch would put it; and head on, along the path.
ELSEWHERE = OURS, collisions.state_of(collisions.elements_of(STATES[1]), 450)
IN_LINE = OURS, crossing(OURS, np.pi, [0, 3000, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            with_miss(ELSEWHERE),
            r"3,3\d\d\.\d+ km apart at TCA, which contradicts its MISS_DISTANCE of 0.200 km",
        ),
        (with_miss(IN_LINE), "contradicts its MISS_DISTANCE"),
        (with_miss((OURS, crossing(OURS, 1, [5, 0, 0]))), "contradicts its MISS_DISTANCE"),
        (changed("ORIGINATOR", "MISS_DISTANCE = 3000 [km]"), "contradicts its MISS_DISTANCE"),
        (cdm_text(ELSEWHERE, COVARIANCES), "apart at TCA, which is no close approach"),
        (changed("CR_R", "CR_R = -100"), "OBJECT1 is far from positive definite"),
        (changed("CT_R", "CT_R = 2000"), "OBJECT1 is far from positive definite"),
        (changed("CR_R", "CR_R = 0", changed("CT_R", "CT_R = 500")), "far from positive definite"),
        (changed("CTDOT_TDOT", "CTDOT_TDOT = 1e12"), r"OURS has a sigma of 1e\+03 km/s"),
        (cdm_text(STATES, COVARIANCES, radius=0), "give the radius"),
        (cdm_text(STATES, np.zeros((2, 6, 6))), "has no covariance"),
        (cdm_text(STATES, [COVARIANCES[0], 4e9 * np.eye(6)]), "THEIRS is known only to"),
        (TEXT + TEXT, "line 73: a second message"),
        (TEXT[: TEXT.index("OBJECT = OBJECT2")], "one OBJECT1 and one OBJECT2"),
        (TEXT[: TEXT.rindex("CN_T")], "OBJECT2 has 4 of its 21 terms"),
        (changed("TCA", ""), "has no TCA"),
        (changed("X", "X = NaN [km]"), "OBJECT1 has no X"),
        (changed("X", "X = 7000 [m]"), "below the surface"),
        (changed("X", "X = 7000 [ft]"), "line 11: X must be in km"),
        (changed("X", "X = 7000\nX = 7001"), "a second, different X"),
        (changed("Y_DOT", "Y_DOT = 47"), "open orbit"),
        (changed("REF_FRAME", "REF_FRAME = RTN"), "frame 'RTN'"),
        (changed("REF_FRAME", "REF_FRAME = GCRF\nORBIT_CENTER = MOON"), "different centres"),
        ("CCSDS_OPM_VERS = 2.0", "is not a CCSDS conjunction"),
    ],
    ids=range(24),
)
def test_faults_are_named(saved, text, message):
    with pytest.raises(rsmaps.RsmapsError, match=message):
        rsmaps.read_conjunction(saved(text))


@pytest.mark.parametrize("radius", [10, "10", -1, "0 m", True])
def test_a_radius_that_may_be_a_slip_is_refused(radius):
    with pytest.raises(rsmaps.InputError, match="radius"):
        rsmaps.read_conjunction(WORLDVIEW, radius)


@pytest.mark.parametrize(
    ("change", "along"),
    [
        # In formation; and drifting along the path, where the two cross each other's height twice in minutes.
        ([0.1, 1.0, 0.1, 5e-4, 0, 0], 1.0),
        ([0.03, 0, 0, 0.002, -0.02, 0], 3.0),
    ],
)
def test_a_slow_encounter_is_never_called_safe(saved, change, along):
    ours = np.array([7000, 0, 0, 0, 0, np.sqrt(truth.GM_EARTH / 7000)])
    theirs = ours + (np.reshape(change, (2, 3)) @ collisions.rtn(ours)).ravel()
    text = cdm_text((ours, theirs), [covariance(own, 0.005, along, 0.005) for own in (ours, theirs)])
    with pytest.raises(rsmaps.MapError, match=r"too slow.*not known to be safe"):
        rsmaps.read_conjunction(saved(text))


def test_a_wide_miss_has_no_chance(saved):
    found = rsmaps.read_conjunction(saved(cdm_text((OURS, crossing(OURS, 2, [20, 0, 0])), COVARIANCES)))
    assert (found.miss, found.probability) == (pytest.approx(20, abs=1e-3), 0)


def test_a_case_is_the_first_object_unless_it_says(saved):
    assert_state(start(saved(TEXT)).state, STATES[0])
    for name in ("theirs", 20000, "OBJECT2", 2):
        assert_state(start(saved(TEXT), object=name).state, STATES[1])
    head, first, second = re.split("(?=OBJECT = )", TEXT)
    assert_state(start(saved(head + second + first)).state, STATES[0])


def test_a_case_reaches_just_past_the_approach_and_is_exact_unless_it_asks(saved, tmp_path):
    def built(**keys):
        tables = scenario(J2, file=saved(TEXT), dv_max="1 cm/s", burn="-1 h", **keys)
        del tables["case"][0]["epochs"]
        return rsmaps.open_catalog(rsmaps.build(tables, tmp_path / f"{len(keys)}.nc"))["c"]

    case = built()
    assert (case.span, case.burn_date) == (4200, "2024-05-01T11:00:00 UTC")
    assert case.at("2024-05-01T12:00:00 UTC").nominal_position == pytest.approx(OURS[:3], abs=1e-4)
    assert not case.stored.record.free.is_uncertain
    spread, turn = (
        built(uncertainty="file").stored.record.spread,
        np.kron(np.eye(2), collisions.rtn(OURS)),
    )
    assert turn @ spread @ spread.T @ turn.T == pytest.approx(COVARIANCES[0], abs=1e-12)


def test_a_case_that_takes_a_doubtful_covariance_is_warned(saved):
    with pytest.warns(rsmaps.RsmapsWarning, match="is a default"):
        start(saved(TEXT.replace("CALCULATED", "DEFAULT")), uncertainty="file")


def test_init_writes_a_scenario_that_can_avoid(tmp_path):
    assert run("init", tmp_path / "s.toml", "--from", WORLDVIEW).exit_code == 0
    case = rsmaps.open_catalog(rsmaps.build(tmp_path / "s.toml", tmp_path / "s.nc"))["WORLDVIEW 2"]
    assert case.avoid(WORLDVIEW).probability == pytest.approx(1e-6, rel=0.02)
