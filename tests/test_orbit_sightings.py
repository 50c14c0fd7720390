"""Orbit files as sightings."""

import numpy as np
import orbit_texts
import pytest
from helpers import EPHEMERIS, KEPLER, start
from orbit_texts import circle

import rsmaps
from rsmaps.files.orbit_rows import thinned

KEYS = {"dv_max": "1 m/s", "span": "28 min"}


@pytest.fixture(scope="module")
def case(make):
    return make(KEPLER, state=circle(1860).ravel(), time="2026-04-06T12:31 TDB", **KEYS)["c"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        orbit_texts.oem(),
        orbit_texts.oem(xml=True),
        orbit_texts.horizons(ecliptic=True, au=True, velocities=False),
    ],
    ids=["oem", "xml", "horizons"],
)
def test_the_rows_within_the_span_are_the_sightings(case, saved, text, encoding):
    found = case.explain(saved(text, encoding), sigma="1 m")
    assert found.verdict == "coast"
    assert found.times == pytest.approx(60 * np.array([4, 9, 14, 19, 24]), abs=1e-3)
    assert np.abs(found.coast_residuals).max() < 1e-3


def test_where_segments_meet_the_later_one_counts(make, saved):
    case = make(KEPLER, state=circle(1800).ravel(), time="2026-04-06T12:30 TDB", **KEYS)["c"]
    found = case.explain(saved(orbit_texts.oem()), sigma="1 m")
    assert (found.verdict, len(found.times)) == ("coast", 6)


def test_rows_about_another_body_are_moved_to_the_models(make, saved):
    path = saved(orbit_texts.oem(CENTER_NAME="MOON"))
    case = make(EPHEMERIS, file=path, time="2026-04-06T12:35 TDB", dv_max="1 m/s", span="1 min")["c"]
    assert np.abs(case.explain(path, sigma="1 m").coast_residuals).max() < 1e-4


def test_what_cannot_be_placed(case, make, saved, sample):
    early = make(KEPLER, state=circle(0).ravel(), time="2026-04-05 TDB", **KEYS)["c"]
    for own, text, message in (
        (early, orbit_texts.oem(), "no row within the span.*its rows run from 2026-04-06T11"),
        (sample["gateway"], orbit_texts.oem(), "needs a case with a time and a span"),
        (case, orbit_texts.periodic(), "periodic orbits"),
    ):
        with pytest.raises(rsmaps.InputError, match=message):
            own.explain(saved(text), sigma="1 m")
    with pytest.raises(rsmaps.InputError, match="no object 'B'"):
        case.explain(saved(orbit_texts.oem()), sigma="1 m", object="B")


def test_a_ranking_compares_cases_on_the_same_rows(saved, tmp_path):
    cases = [
        {
            "name": f"from {minute}",
            "state": circle(60 * minute).ravel(),
            "time": f"2026-04-06T12:{minute} TDB",
            **KEYS,
        }
        for minute in (31, 42)
    ]
    catalog = rsmaps.open_catalog(rsmaps.build({"dynamics": KEPLER, "case": cases}, tmp_path / "c.nc"))
    ranked = catalog.explain(saved(orbit_texts.oem()), sigma="10 m")
    assert [(found.verdict, len(found.times)) for found in ranked] == [("coast", 3)] * 2


def test_elements_need_no_sigma(make, saved):
    # Vanguard 1, from the verification cases of Vallado and others (2006).
    path = saved(
        "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753\n"
        "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667\n"
    )
    keys = {"time": "2000-06-27T17:00 UTC", "dv_max": "1 m/s", "span": "1 d", "uncertainty": "tle"}
    case = make(EPHEMERIS | {"gravity": 4}, file=path, **keys)["c"]
    found = case.explain(path)
    assert (found.verdict, found.times[-1]) == ("coast", pytest.approx(6619.73, abs=0.01))
    assert "mean elements can take 4 d to show a burn" in found.message
    # SGP4 misjudges the energy of so eccentric an orbit, so the nominal drifts far from the set.
    later = start(path, time="2000-06-28T17:00 UTC", uncertainty="tle").state[:3]
    assert np.linalg.norm(case.at("1 d").nominal_position - later) > 15
    assert not case.at("1 d").position.min_impulse(later).any()


def test_thinning_keeps_the_rows_at_a_burns_start_and_end():
    times, (first, last) = 30.0 * np.arange(20_000), (123_456.0, 124_000.0)
    pushed = 5e-7 * (np.maximum(times - first, 0) ** 2 - np.maximum(times - last, 0) ** 2)
    positions = np.array([circle(time)[0] for time in times]) + np.outer(pushed, [0, 1, 0])
    kept = times[thinned(times, positions)]
    assert len(kept) == 500
    assert np.diff(kept).max() < 2.5 * times[-1] / 500
    assert [(np.abs(kept - edge) < 60).sum() >= 3 for edge in (first, last)] == [True, True]
    # A file may also mark a burn by a finer step.
    times = np.union1d(times, np.arange(300_000, 300_600, 2.0))
    kept = times[thinned(times, np.random.default_rng(0).normal(size=(len(times), 3)))]
    assert {300_000, 300_600} <= set(kept)
