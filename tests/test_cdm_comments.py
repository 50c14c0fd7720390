"""What a CDM's comments say: the radius, and the error of density that both orbits share."""

import json
import re
import warnings

import collisions
import numpy as np
import pytest
from collisions import as_xml, cdm_text, covariance, crossing, dcp_comments, timing_error, under_objects
from helpers import ROOT, shared, start

import rsmaps

pytestmark = pytest.mark.filterwarnings("error::rsmaps.RsmapsWarning")

OURS = np.array([7000, 0, 0, 0, 4.7, 5.9])
STATES = OURS, crossing(OURS, 1.0, [0.03, 0.3, 0.1])
# Of one sigma in the density. They differ on every axis, so a wrong frame or order shows.
ERRORS = (
    timing_error(STATES[0], 0.5) + np.array([-0.01, 0, 0.005, 0, 1e-5, 0]),
    timing_error(STATES[1], 0.8) + np.array([-0.03, 0, -0.02, 0, 3e-5, 0]),
)
COVARIANCES = [
    covariance(state, 0.01, 0.1, 0.02) + np.outer(error, error)
    for state, error in zip(STATES, ERRORS, strict=True)
]
PLAIN = cdm_text(STATES, COVARIANCES)
DCP = dcp_comments(ERRORS[0], 0.2), dcp_comments(ERRORS[1], 0.25)
TEXT = under_objects(PLAIN, *DCP)


@pytest.fixture(scope="module")
def expected():
    return collisions.casali_probability(STATES, COVARIANCES, ERRORS, 0.01)


@pytest.fixture(scope="module")
def independent():
    return collisions.casali_probability(STATES, COVARIANCES, np.zeros((2, 6)), 0.01)


def as_keywords(text):
    text = text.replace("COMMENT DCP Density Forecast Uncertainty", "DENSITY_FORECAST_UNCERTAINTY")
    text = text.replace("COMMENT DCP Sensitivity Vector RTN Pos", "DCP_SENSITIVITY_VECTOR_POSITION")
    return text.replace("COMMENT DCP Sensitivity Vector RTN Vel", "DCP_SENSITIVITY_VECTOR_VELOCITY")


def in_km(match):
    return "= " + " ".join(repr(1e-3 * float(word)) for word in match[1].split()) + " [km"


def swapped(text):
    return re.sub(r"OBJECT([12])", lambda match: f"OBJECT{3 - int(match[1])}", text)


FORMS = {
    "KVN": TEXT,
    "XML": as_xml(TEXT),
    "keywords": as_keywords(TEXT),
    "keywords in XML": as_xml(as_keywords(TEXT)),
    "km": re.sub(r"= (\S+ \S+ \S+) \[m", in_km, TEXT),
    "no units": re.sub(r" \[m(/sec)?\]", "", TEXT).lower(),
    "hard spaces": re.sub(r"(?m)^COMMENT .*", lambda match: match[0].replace(" ", "\xa0"), TEXT),
    "no velocities": re.sub(r".*RTN Vel.*\n", "", TEXT),
    "wrong velocities": re.sub(r"RTN Vel = .*", "RTN Vel = 0 0 0", TEXT),
    "above the objects": re.sub(r"OBJECT = OBJECT(\d)", lambda m: f"{DCP[int(m[1]) - 1]}\n{m[0]}", PLAIN),
    "the other first": swapped(TEXT),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_shared_error_is_taken_from_the_summed_covariance(saved, expected, independent, form):
    found = rsmaps.read_conjunction(saved(FORMS[form]))
    assert (found.probability, found.correlated) == (pytest.approx(expected, rel=3e-3), True)
    assert not 0.7 < expected / independent < 1.4


@pytest.mark.parametrize(
    ("text", "correlated"),
    [
        (TEXT, False),
        (TEXT.replace("= 0.25", "= much"), False),
        (under_objects(PLAIN, DCP[0], ""), True),
        (under_objects(PLAIN, "", DCP[1]), True),
        (under_objects(PLAIN, DCP[0], dcp_comments(0 * ERRORS[1], 0.2)), True),
        (under_objects(PLAIN, DCP[0], re.sub(r"\S+e\S\d\d|0\.25", "NaN", DCP[1])), True),
        (TEXT.replace("= 0.25", "= 0.0"), True),
    ],
    ids=range(7),
)
def test_errors_are_independent_on_request_or_unless_both_objects_share(saved, independent, text, correlated):
    found = rsmaps.read_conjunction(saved(text), correlated=correlated)
    assert (found.probability, found.correlated) == (pytest.approx(independent, rel=3e-3), False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 0.25", "= much", r"line 46: DCP Density Forecast Uncertainty must be a number"),
        ("= 0.25", "= -0.25", "OBJECT2 is negative"),
        ("= 0.25", "= 25 [%]", "must be one number"),
        ("= 0.25", "= 0.25\nCOMMENT DCP Density Forecast Uncertainty = 0.3", "a second, different"),
        ("Uncertainty = 0.25", "", "OBJECT2 lack DCP Density"),
        ("RTN Pos = ", "RTN Pos = 1 ", "must be 3 numbers"),
        ("[m/sec]", "[ft/sec]", "must be in m/s"),
        # This would make the summed covariance indefinite.
        ("= 0.25", "= 2.5", "more error than its covariances hold"),
        ("= 0.25", "= 1e300", "more error than its covariances hold"),
    ],
)
def test_faulty_comments_are_named_and_left_out(saved, independent, old, new, message):
    with pytest.warns(rsmaps.RsmapsWarning, match=f"{message}.*taken as independent"):
        found = rsmaps.read_conjunction(saved(TEXT.replace(old, new)))
    assert (found.probability, found.correlated) == (pytest.approx(independent, rel=3e-3), False)


def test_an_error_that_is_all_shared_survives_rounding(saved):
    errors = [timing_error(state, 5.0) for state in STATES]
    rest = [covariance(state, 0.02, 0.0, 0.02) for state in STATES]
    covariances = [own + np.outer(error, error) for own, error in zip(rest, errors, strict=True)]
    text = under_objects(cdm_text(STATES, covariances), *(dcp_comments(1.001 * own, 0.2) for own in errors))
    true = collisions.curved_probability(STATES, covariances, 0.01, errors)
    assert rsmaps.read_conjunction(saved(text)).probability == pytest.approx(true, rel=0.01)


def test_the_shared_error_bends_with_the_orbits(saved):
    text = (ROOT / "queries" / "worldview-2.cdm").read_text()
    states, covariances = collisions.parsed(text)
    errors = [0.95 * own[1] / np.sqrt(own[1, 1]) for own in covariances]
    path = saved(under_objects(text, *(dcp_comments(own, 0.2) for own in errors)))
    true = collisions.curved_probability(states, covariances, 0.02, errors)
    assert rsmaps.read_conjunction(path).probability == pytest.approx(true, rel=3e-3)
    assert true < 0.97 * rsmaps.read_conjunction(path, correlated=False).probability


def test_a_shared_error_does_not_make_a_slow_encounter_short(saved):
    states = OURS, crossing(OURS, 1e-3, [0.5, 0, 0])
    errors = [timing_error(state, 5.0) for state in states]
    covariances = [
        covariance(state, 0.005, 0.05, 0.005) + np.outer(error, error)
        for state, error in zip(states, errors, strict=True)
    ]
    text = under_objects(cdm_text(states, covariances), *(dcp_comments(own, 0.2) for own in errors))
    with pytest.raises(rsmaps.MapError, match="too slow"):
        rsmaps.read_conjunction(saved(text))


def test_real_events_with_the_shared_error():
    answers = shared("conjunctions/correlated.json")
    for name, known in json.loads(answers.read_text()).items():
        assert rsmaps.read_conjunction(answers.with_name(name)).probability == pytest.approx(known, rel=0.03)


def with_radii(header, first, second):
    comments = [re.sub(r"(?m)^(?=.)", "COMMENT ", own) for own in (header, first, second)]
    return under_objects(PLAIN.replace("COMMENT HBR = 10 [m]", comments[0]), *comments[1:])


OPERATOR, VOLUME = "Operator Hard Body Radius = {} [m]".format, "EXCLUSION_VOLUME_RADIUS = {} [m]".format


@pytest.mark.parametrize(
    ("header", "first", "second", "metres", "warning"),
    [
        ("HBR = 7", "HBR = 5", "", 12, ""),
        ("HBR [km] = 0.012", VOLUME(5), VOLUME(1), 12, ""),
        ("HBR = 12", VOLUME(5), VOLUME(1), 12, ""),
        ("EFFECTIVE_HBR = 12 [m]", OPERATOR(5), OPERATOR(1), 12, ""),
        ("Effective HBR: 0.012 km", "", "", 12, ""),
        ("", "EFFECTIVE_HBR = 12 [m]", "EFFECTIVE_HBR = 12 [m]", 12, ""),
        ("HBR = 10\nEFFECTIVE_HBR = 12", "", "", 12, ""),
        (OPERATOR(12), VOLUME(5), VOLUME(1), 12, ""),
        ("HBR = NaN [m]", f"{OPERATOR(9)}\n{VOLUME(5)}", f"{OPERATOR(3)}\n{VOLUME(1)}", 12, ""),
        ("", f"{OPERATOR(9)}\n{VOLUME(5)}", f"{OPERATOR(0)}\n{VOLUME(3)}", 12, "no HBR for OBJECT2"),
        ("", f"{OPERATOR(0)}\n{VOLUME(9)}", f"{OPERATOR(0)}\n{VOLUME(3)}", 12, "two exclusion volumes"),
        ("", f"HBR = 12\n{VOLUME(5)}", VOLUME(1), 12, "OBJECT1 alone"),
        ("", "", OPERATOR(12), 12, "OBJECT2 alone"),
        ("", VOLUME(12), "", 12, "OBJECT1 alone"),
        (VOLUME(12), "", "", 12, "OBJECT1 alone"),
    ],
)
def test_the_radius_as_real_messages_give_it(saved, header, first, second, metres, warning):
    text = with_radii(header, first, second).replace("\n\n", "\n")
    for form in text, as_xml(text):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert rsmaps.read_conjunction(saved(form)).radius == pytest.approx(metres / 1e3)
        assert [warning in str(own.message) for own in caught] == [True] * bool(warning)


@pytest.mark.parametrize("value", ["10 [ft]", "10,5 [m]", "large", "10\nHBR = 11"])
def test_a_radius_that_cannot_be_read_is_refused_only_where_it_is_needed(saved, value):
    path = saved(with_radii(f"HBR = {value}", VOLUME(1), VOLUME(1)))
    with pytest.raises(rsmaps.InputError, match=r"line \d: .*HBR"):
        rsmaps.read_conjunction(path)
    assert rsmaps.read_conjunction(path, "7 m").radius == 0.007
    assert start(path).state == pytest.approx(OURS)
