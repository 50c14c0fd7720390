"""A faulty scenario gets one message that names the cause, before any work is done."""

import numpy as np
import pytest
from helpers import EARTH_MOON, EPHEMERIS, KEPLER, refused, run, scenario

import rsmaps

LEO = {"state": [7000, 0, 0, 0, 7.5, 0], "epochs": ["1 h"]}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (scenario(dvmax="1 m/s"), "unknown key 'dvmax'; did you mean 'dv_max'"),
        (scenario({"model": "crtpb"}), "did you mean 'crtbp'"),
        (scenario(orbit="nrho-92"), "did you mean 'nrho-9-2'"),
        (scenario(dv_max=10), "with its unit"),
        (scenario(dv_max="10 km"), "with its unit"),
        (scenario(dv_max="0 m/s"), "greater than zero"),
        (scenario(dv_max="-1 m/s"), "greater than zero"),
        (scenario(dv_max="1e999 m/s"), "finite"),
        (scenario(state=[1, 0, 0, 0, np.nan, 0]), "6 finite numbers"),
        (scenario(state=[1, 0, 0]), "6 finite numbers"),
        (scenario(state=[1.1, 0, 0, 0, 1, 0]), "T needs the case's period"),
        (scenario(state=[1.1, 0, 0, 0, 1, 0], orbit="nrho-9-2"), "exactly one of"),
        (scenario(epochs=["-1 h"]), "not after the burn"),
        (scenario(epochs=[]), "from 1 to"),
        (scenario(epochs=["2026-01-01 UTC"]), "only if the case has a time"),
        (scenario(time="2026-01-02 UTC", epochs=["2026-01-01 UTC"]), "not after the burn"),
        (scenario(time="2026-02-30 UTC"), "not a date on the calendar"),
        (scenario(time="2026-01-02 MET"), "time scale MET"),
        (scenario(burn={"until": "-1 h"}), "must be after from"),
        (scenario(burn=["1 h", "1 h"]), "duplicate case name"),
        (scenario(crossing="newton"), "only with method"),
        (scenario(EPHEMERIS, **LEO), "needs a time"),
        (scenario(KEPLER), 'needs model = "crtbp"'),
        (scenario(observer={"name": "o", "latitude": 1, "longitude": 2}), "ground station needs"),
        (scenario(observer=[{"name": "o", "body": "moon"}] * 2), "duplicate observer"),
        ({"dynamics": EARTH_MOON}, r"at least one \[\[case\]\]"),
        ({"case": []}, "dynamics is missing"),
        (scenario(order=13), "limit of 12"),
        (scenario(epochs={"until": "1T", "count": 10**9}), "limit of 10000"),
        (scenario(max_patches=10**6), "limit of 20000"),
        (scenario(epochs=["1e9 d"]), "limit of 100 years"),
        (scenario(name="n" * 200), "limit of 128 bytes"),
    ],
)
def test_faults(tmp_path, source, message):
    with pytest.raises(rsmaps.InputError, match=message):
        rsmaps.build(source, tmp_path / "c.nc")
    assert not list(tmp_path.iterdir())


def test_a_flight_past_the_limit_of_revolutions(tmp_path):
    with pytest.raises(rsmaps.BuildError, match="limit of 500 revolutions"):
        rsmaps.build(scenario(KEPLER, state=LEO["state"], epochs=["3000 d"]), tmp_path / "c.nc")


def test_a_scenario_as_windows_saves_it(tmp_path):
    text = '[Dynamics]\r\nMODEL = "CRTBP"\r\nsystem = "Earth-Moon"\r\n[[Case]]\r\nname = "Géo"\r\n'
    (tmp_path / "s.toml").write_text(
        text + 'orbit = "NRHO-9-2"\r\ndv_max = "0.01 KM/S"\r\nepochs = "2 hours"', "utf-16"
    )
    assert run("build", tmp_path / "s.toml", "-o", tmp_path / "c.nc").exit_code == 0
    case = rsmaps.open_catalog(tmp_path / "c.nc")["Géo"]
    assert (case.dv_max, case.epochs.tolist()) == (10, [7200])


def test_accents_match_however_they_were_saved(make):
    catalog = make(name="Ge\u0301o", observer={"name": "T\xe9l", "body": "earth"})
    assert "G\xe9o" in catalog
    assert catalog["Ge\u0301o"].at("0.25T").sky("Te\u0301l").status == "ok"


def test_files_that_are_no_scenario(tmp_path):
    path, words = tmp_path / "s.toml", ("-o", tmp_path / "c.nc")
    assert "No such file" in refused("build", path, *words)
    path.write_text("[dynamics]\nmodel = “crtbp”", "utf-8")
    assert "curly quotes" in refused("build", path, *words)
    with path.open("wb") as stream:
        stream.truncate(2**30)
    assert "limit of 16 MiB" in refused("build", path, *words)
