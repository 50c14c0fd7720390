"""Every format of sightings gives the same two."""

import numpy as np
import pytest

import rsmaps
from rsmaps._dates import parse_date
from rsmaps.query.explaining import load_sightings

# 15h 12m 14.1s, -0° 18′ 09″, and 1h 02m 03.0s, +45° 30′ 00″.
ANGLES = np.radians([[228.05875, -0.3025], [15.5125, 45.5]])
TIMES = ["2025-05-23T07:30:00", "2025-05-23T18:00:00"]
ROWS = [(time, f"{ra:.6f}", f"{dec:.6f}") for time, (ra, dec) in zip(TIMES, np.degrees(ANGLES), strict=True)]
TDM_HEAD = """CCSDS_TDM_VERS = 2.0
META_START
TIME_SYSTEM = UTC
PARTICIPANT_1 = 695
PARTICIPANT_2 = A
ANGLE_TYPE = RADEC
REFERENCE_FRAME = ICRF
META_STOP

DATA_START
"""
TEXTS = {
    "csv": "time,ra_deg,dec_deg,sigma_arcsec,observer\n"
    + "".join(f"{t} UTC,{a},{d},3,695\n" for t, a, d in ROWS),
    "sheet": "Night one\nTime (UTC);RA (deg);Dec (deg);Sigma (arcsec);Site\n"
    + "".join(f"{t};{a};{d};3;695\n".replace(".", ",") for t, a, d in ROWS),
    "psv": "# version=2017\npermID|stn|obsTime|ra|dec|rmsRA|rmsDec\n"
    + "".join(f"A|695|{t}Z|{a}|{d}|3|3\n" for t, a, d in ROWS),
    "xml": "<ades>"
    + "".join(
        f"<optical><stn>695</stn><obsTime>{t}Z</obsTime><ra>{a}</ra><dec>{d}</dec><rmsRA>3</rmsRA><rmsDec>3</rmsDec></optical>"
        for t, a, d in ROWS
    )
    + "</ades>",
    "mpc": "     ABC1234  C2025 05 23.31250015 12 14.100-00 18 09.00         15.75R      695\n"
    "     ABC1234  C2025 05 23.75000001 02 03.000+45 30 00.00         15.75R      695\n",
    "iod": "12345 98 123A   0695 G 20250523073000000 17 15 1512141-001809 38 S\n"
    "12345 98 123A   0695 G 20250523180000000 17 15 0102030+453000 38 S\n",
    "tdm": TDM_HEAD + "".join(f"ANGLE_1 = {t} {a}\nANGLE_2 = {t} {d}\n" for t, a, d in ROWS) + "DATA_STOP\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", TEXTS)
def test_each_format(saved, kind, encoding):
    sigma = "3 arcsec" if kind in ("mpc", "tdm") else None
    found = load_sightings(saved(TEXTS[kind].replace("\n", "\r\n"), encoding), sigma, None)
    np.testing.assert_allclose([own.values for own in found], ANGLES, atol=1e-10)
    np.testing.assert_allclose([own.sigmas for own in found], np.radians(3 / 3600))
    assert [parse_date(own.time, "") for own in found] == pytest.approx(
        [parse_date(f"{t} UTC", "") for t in TIMES], abs=1e-4
    )
    assert {own.site.lstrip("0") for own in found} == {"695"}


def test_iod_in_minutes_and_for_1950(saved):
    (found,) = load_sightings(
        saved("12345 98 123A   0695 G 20250523073000000 17 24 0000000+000000 18 S\n"), None, None
    )
    # The equinox of 1950 is at 0h 02m 33.7s, +0° 16′ 42″ for 2000.
    assert np.degrees(found.values) == pytest.approx([0.6405, 0.2784], abs=5e-4)
    assert found.sigmas == pytest.approx(np.radians([1 / 60] * 2))


def test_a_tdm_for_the_equinox_of_its_date(saved):
    text = (
        TDM_HEAD.replace("ICRF", "MOD")
        + "ANGLE_1 = 2025-01-01T00:00:00 0\nANGLE_2 = 2025-01-01T00:00:00 0\nDATA_STOP"
    )
    # Precession adds 46.12″ of right ascension a year there, and 20.04″ of declination.
    assert 3600 * np.degrees(load_sightings(saved(text), "1 arcsec", None)[0].values) == pytest.approx(
        [-25 * 46.12, -25 * 20.04], abs=1
    )


def test_roving_observers(saved):
    site = {"latitude": -31.25, "longitude": 149.0, "height": "1165.0 m"}
    psv = "stn|sys|pos1|pos2|pos3|obsTime|ra|dec\n247|WGS84|149|-31.25|1165|2025-05-23T07:30:00Z|1|2\n"
    first = TEXTS["mpc"].splitlines()[0].replace("C2025", "V2025").replace("695", "247")
    mpc = f"{first}\n{first[:32].replace('V', 'v')}1 149.000000 -31.250000  1165                247\n"
    table = "time,ra,dec,lat,lon,height_m\n2025-05-23 UTC,1,1,-31.25,149,1165\n"
    for text in (psv, mpc, table):
        assert load_sightings(saved(text), "1 arcsec", None)[0].site == pytest.approx(site)


def test_several_objects_are_never_fitted_as_one(saved):
    path = saved(TEXTS["psv"].replace("A|695|2025-05-23T18", "B|695|2025-05-23T18"))
    with pytest.raises(rsmaps.InputError, match="several objects: A, B"):
        load_sightings(path, None, None)
    assert load_sightings(path, None, "b")[0].values == pytest.approx(ANGLES[1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXTS["mpc"], "has no sigma"),
        (TEXTS["mpc"].replace("23.750000", "23.75000"), "line 2"),
        (TEXTS["tdm"].replace("RADEC", "AZEL"), "RADEC"),
        (TEXTS["csv"].replace("_deg", ""), "unit"),
        ("1,2,3\n", "no headings"),
    ],
)
def test_what_cannot_be_read(saved, text, message):
    with pytest.raises(rsmaps.InputError, match=message):
        load_sightings(saved(text), None, None)
