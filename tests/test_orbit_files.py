"""Catalogs built from orbit files."""

import numpy as np
import pytest
import truth
from helpers import EARTH_MOON, EPHEMERIS, KEPLER, scenario, shared
from orbit_texts import ASKED, circle, horizons, oem, periodic

import rsmaps


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (horizons(), "utf-8"),
        (horizons(csv=False), "utf-8-sig"),
        (horizons(au=True, ecliptic=True, velocities=False).replace("\n", "\r\n"), "utf-16"),
        (horizons(csv=False, au=True, velocities=False), "utf-8"),
        (horizons(csv=False, au=True, ecliptic=True), "utf-8"),
        (oem(), "utf-16"),
        (oem().replace(" = ", "=").replace("EARTH", "Earth"), "utf-8"),
        (oem(xml=True), "utf-8-sig"),
        (oem(xml=True, OBJECT_NAME="Ñ").replace("?>", ' encoding="ISO-8859-1"?>'), "latin-1"),
    ],
    ids=range(9),
)
def test_the_state_is_interpolated(make, saved, text, encoding):
    reach = make(KEPLER, file=saved(text, encoding), time=ASKED, epochs=["10 min"])["c"].at(600)
    assert reach.nominal_position == pytest.approx(circle(2550)[0], abs=1e-4)
    assert reach.nominal_velocity == pytest.approx(1e3 * circle(2550)[1], abs=1e-4)


def test_a_manoeuvre_between_rows_warns(make, saved):
    text = oem().replace(str(circle(2400)[1, 0]), str(circle(2400)[1, 0] + 0.1))
    with pytest.warns(rsmaps.RsmapsWarning, match="may be off by"):
        make(KEPLER, file=saved(text), time=ASKED, epochs=["10 min"])


def test_other_centres_are_shifted(make, saved):
    def start(center):
        path = saved(horizons(center=center))
        return make(EPHEMERIS, file=path, time=ASKED, epochs=["1e-6 s"])["c"].at(1e-6).nominal_position

    moon, barycentre = (start(name) - circle(1950)[0] for name in ("Moon (301)", "Earth-Moon Barycenter (3)"))
    # The Moon was near apogee, in Scorpius.
    assert np.linalg.norm(moon) == pytest.approx(404_700, abs=500)
    assert np.degrees(truth.bearing(moon)) == pytest.approx([-117, -26], abs=3)
    assert barycentre == pytest.approx(truth.MU * moon, rel=1e-6)


def test_an_observer_follows_its_file(make, saved):
    state = [0, 0, 30000, 3, 0, 0]
    watcher = {"name": "o", "file": saved(oem())}
    sky = make(KEPLER, watcher, state=state, time=ASKED, epochs=["10 min"])["c"].at(600).sky("o")
    seen = truth.bearing(truth.two_body().position(state, [1, 2, 3], 600) - circle(2550)[0])
    assert truth.angle_gap(sky.evaluate([1, 2, 3]), seen) < 1e-8


@pytest.mark.parametrize(
    "text",
    [periodic(), "My orbits\n\n" + periodic(";").replace(".", ",").upper(), periodic("\t")],
    ids=range(3),
)
def test_periodic_orbits_make_one_case_a_row(make, saved, text):
    catalog = make(file=saved(text), stride=2)
    assert list(catalog) == ["c-7", "c-9"]
    reach = catalog["c-9"].at("0.25T")
    true = truth.crtbp().position(truth.GATEWAY, [0, 0, 0], truth.GATEWAY_PERIOD * truth.TU / 4)
    assert reach.nominal_position == pytest.approx(true, abs=1e-5)
    assert list(make(file=saved(text), ids=[8])) == ["c-8"]


@pytest.mark.parametrize(
    ("dynamics", "text", "keys", "message"),
    [
        (KEPLER, horizons(), {"time": "2026-04-06T14:00 TDB"}, "outside the data"),
        (KEPLER, horizons(center="Io (501)"), {}, r"centre 'Io \(501\)"),
        (KEPLER, horizons().replace("ICRF", "FK4/B1950"), {}, "frame 'FK4/B1950'"),
        (KEPLER, horizons().replace("GEOMETRIC", "APPARENT"), {}, "APPARENT"),
        (KEPLER, horizons()[:-200], {}, "whole Horizons table"),
        (KEPLER, oem(REF_FRAME="MCI"), {}, "frame 'MCI'"),
        (KEPLER, oem(xml=True, CENTER_NAME="TITAN"), {}, "centre 'TITAN'"),
        (KEPLER, oem(TIME_SYSTEM="MET"), {}, "time scale MET"),
        (KEPLER, oem(xml=True)[:-50], {}, "not a valid OEM"),
        (EARTH_MOON, oem(), {}, 'needs model = "ephemeris"'),
        (EARTH_MOON, periodic(mu=3e-6), {}, "mass ratio 3e-06"),
        (EARTH_MOON, periodic(), {"ids": [10]}, "no Id 10"),
        (KEPLER, periodic(), {}, 'needs model = "crtbp"'),
        (KEPLER, "hello", {}, "not a JPL periodic-orbit CSV"),
    ],
    ids=range(14),
)
def test_what_is_not_supported_is_named(saved, tmp_path, dynamics, text, keys, message):
    with pytest.raises(rsmaps.InputError, match=message):
        rsmaps.build(scenario(dynamics, file=saved(text), epochs=["1 h"], **keys), tmp_path / "c.nc")


@pytest.mark.parametrize(
    ("name", "dynamics", "keys", "cases"),
    [
        ("artemis2-horizons.txt", EPHEMERIS, {"epochs": ["1 h"], "time": "2026-04-04 UTC"}, 1),
        ("geo.oem", EPHEMERIS, {"epochs": ["6 h"]}, 1),
        ("jpl-l1-north-halo.csv", EARTH_MOON, {"epochs": ["0.1T"], "stride": 200}, 6),
        ("jpl-l2-south-halo.csv", EARTH_MOON, {"epochs": ["0.25T"]}, 10),
    ],
)
def test_real_files_build_as_they_are(make, name, dynamics, keys, cases):
    checks = rsmaps.validate(make(dynamics, file=shared(f"data/{name}"), **keys), samples=20)
    assert [(check.status, check.passed) for check in checks] == [("ok", True)] * 2 * cases
