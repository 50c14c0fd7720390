"""Verdicts on sightings that scipy made, and on real ones."""

import json

import numpy as np
import pytest
import truth
from helpers import J2, LOW_ORBIT, refused, run, scenario, shared

import rsmaps

WORLD, DV, BURN = truth.two_body(j2=truth.EARTH_J2), np.array([0.2, -0.3, 0.6]), 1234.0
TIMES, SIGMA, SITE = np.linspace(4000, 7000, 6), 0.002, np.array([0, 30000, 30000])
KEYS = {
    "state": LOW_ORBIT,
    "dv_max": "1 m/s",
    "burn": {"until": "3000 s"},
    "span": "7000 s",
    "uncertainty": {"position": "2 m", "velocity": "2 mm/s"},
}


@pytest.fixture(scope="module")
def catalog(tmp_path_factory):
    tables = scenario(J2, {"name": "relay", "position": SITE}, **KEYS)
    other = {"name": "far", "state": [-9000, 0, 0, 0, 6.6, 0], "dv_max": "1 m/s", "span": "7000 s"}
    tables["case"] = [other, other | {"name": "short", "span": "1 h"}, *tables["case"]]
    return rsmaps.open_catalog(rsmaps.build(tables, tmp_path_factory.mktemp("explain") / "c.nc"))


def flown(dv, burn, random, times=TIMES):
    state = LOW_ORBIT + random.normal(size=6) * np.repeat([0.002, 2e-6], 3)
    flight = WORLD.fly(WORLD.state(state, [0, 0, 0], burn), dv, times[-1] - burn, burn, dense_output=True)
    return flight.sol(times)[:3].T


def seen(dv=DV, burn=BURN, seed=0, noise=SIGMA):
    random = np.random.default_rng(seed)
    x, y, z = (flown(dv, burn, random) + noise * random.normal(size=(6, 3))).T
    return {"time": TIMES, "x": x, "y": y, "z": z, "sigma": SIGMA}


def test_a_burn_is_found_with_narrow_ranges(catalog):
    found = catalog["c"].explain(seen())
    assert found.verdict == "burn"
    assert found.impulse == pytest.approx(DV, abs=0.02)
    assert found.burn == pytest.approx(BURN, abs=30)
    assert 0.65 < found.cost_range[0] < 0.7 < found.cost_range[1] < 0.75
    assert BURN - 100 < found.burn_range[0] < BURN < found.burn_range[1] < BURN + 100
    assert found.residuals.std() < 1.5 * SIGMA < found.coast_residuals.std() / 20


def test_ranges_hold_random_burns_and_coasts_raise_no_alarm(catalog):
    held, burns = 0, np.random.default_rng(5).uniform(1, 3000, 15)
    for seed, (dv, burn) in enumerate(zip(truth.in_ball(15, 1.0), burns, strict=True)):
        found = catalog["c"].explain(seen(dv, burn, seed))
        costs, times = found.cost_range, found.burn_range
        held += costs[0] <= np.linalg.norm(dv) <= costs[1] and times[0] <= burn <= times[1]
    assert held >= 14
    assert sum(catalog["c"].explain(seen(0 * DV, seed=seed)).verdict != "coast" for seed in range(15)) <= 1


def test_one_pair_of_angles_gives_wide_ranges(catalog):
    ra, dec = truth.bearing(flown(DV, BURN, np.random.default_rng(0))[-1] - SITE)
    columns = {"time": "7000 s", "ra": ra, "dec": dec, "sigma_arcsec": 0.1, "observer": "relay"}
    found = catalog["c"].explain(columns)
    assert found.verdict == "burn"
    assert found.cost_range[0] < 0.6
    assert found.cost_range[1] == pytest.approx(1, abs=0.01)
    assert found.burn_range[1] - found.burn_range[0] > 1500


def test_what_is_unexplained_says_why(catalog):
    assert catalog["c"].explain(seen(2 * DV)).verdict == "unexplained"
    noisy = catalog["c"].explain(seen(noise=10 * SIGMA))
    assert (noisy.verdict, noisy.outlier) == ("unexplained", None)
    assert 3 < noisy.sigma_factor < 14
    assert catalog["c"].explain(seen(noise=10 * SIGMA), sigma="20 m").verdict == "burn"
    spoiled = seen()
    spoiled["z"][3] += 0.2
    assert catalog["c"].explain(spoiled).outlier == 3


def test_a_sighting_outside_the_span_is_an_error(catalog):
    with pytest.raises(rsmaps.NotFoundError, match=r"row 6.*outside the span"):
        catalog["c"].explain(seen() | {"time": TIMES + 100})


def test_a_ranking_lists_what_it_cannot_judge(catalog):
    ranked = [(found.case, found.verdict) for found in catalog.explain(seen())]
    assert ranked == [("c", "burn"), ("short", "undecided"), ("far", "unexplained")]


def test_the_command(catalog, tmp_path):
    path, columns = tmp_path / "seen.csv", seen()
    np.savetxt(
        path,
        np.array([columns[key] for key in ("time", *"xyz")]).T,
        delimiter=",",
        header="time_s,x,y,z",
        comments="",
    )
    assert "no sigma" in refused("explain", catalog.path, "c", "--input", path)
    words = ("explain", catalog.path, "c", "--input", path, "--sigma", "2 m")
    lines = run(*words, "--plot", tmp_path / "fit.png").stdout.splitlines()
    assert (lines[0][:7], len(lines)) == ("c: BURN", 5)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads(run(*words, "--json").stdout)["cost"] == pytest.approx(0.7, abs=0.02)
    assert "short" in run(*words[:2], *words[3:]).stdout


@pytest.mark.parametrize("name", ["artemis1-otc-2", "artemis1-otc-6", "artemis1-om-3", "artemis1-rtc-1"])
def test_artemis_1(make, name):
    folder = shared("sightings")
    burn = json.loads((folder / "burns.json").read_text())[name]
    case = make(burn["dynamics"], **burn["case"] | {"file": shared("data/artemis1.oem")})["c"]
    found = case.explain(folder / burn["positions"])
    assert found.verdict == "burn"
    assert (found.cost, found.burn) == (
        pytest.approx(burn["cost"], abs=0.016),
        pytest.approx(burn["burn"], abs=120),
    )
    assert case.explain(folder / burn["coast"]).verdict == "coast"
    found = case.explain(folder / burn["angles"])
    assert found.cost_range[0] <= burn["cost"] <= found.cost_range[1]
    assert found.verdict == "burn" or burn["cost"] < 1


def test_dro_b(make):
    state = [126910.018637, 63911.501071, 35087.958395, -1.439366163, 1.199009860, 0.627918478]
    keys = {
        "time": "2025-05-23 UTC",
        "span": "4 d",
        "uncertainty": {"position": "1 km", "velocity": "1 cm/s"},
    }
    path = shared("sightings/dro-b.psv")
    case = make({"model": "ephemeris"}, state=state, dv_max="1 m/s", **keys)["c"]
    with pytest.warns(rsmaps.RsmapsWarning, match="taken as one object"):
        loose, stated = case.explain(path, sigma="1 arcsec"), case.explain(path)
    assert loose.verdict == "coast"
    assert "too small" in stated.message
