"""Hard geometry gets a right answer or a stored status, never a confident wrong one."""

import warnings

import numpy as np
import pytest
import truth
from helpers import EARTH_MOON, KEPLER, refused, run

import rsmaps

# Ids 1145 (L1 north) and 1535 (L2 south) of JPL's Three-Body Periodic Orbits catalog.
JPL = {**EARTH_MOON, "mu": 1.215058560962404e-2}
L1_HALO = {
    "state": [0.8233898310248556, 0, 0.003686726082271363, 0, 0.126552774626117, 0],
    "period": 2.7430874445,
}
L2_HALO = {
    "state": [0.9891560871698523, 0, -0.1109240520642757, 0, -0.01316088771557239, 0],
    "period": 0.7191707,
}
CIRCLE = {
    "state": [7000, 0, 0, 0, (truth.GM_EARTH / 7000) ** 0.5, 0],
    "period": 2 * np.pi * (7000**3 / truth.GM_EARTH) ** 0.5,
}


def assert_unusable(catalog, epoch, space, status, message):
    found = catalog["c"].at(epoch).map(space)
    assert found.status == status
    point = [0.0] * (3 if space == "position" else 2)
    for query in (
        lambda: found.evaluate([0, 0, 0]),
        lambda: found.contains(point),
        lambda: found.min_impulse(point),
    ):
        with pytest.raises(rsmaps.MapError, match=message):
            query()
    assert found.message in run("info", catalog.path).stderr
    assert status in run("info", catalog.path, "c").stdout
    assert found.message in refused("evaluate", catalog.path, "c", epoch, "--space", space, "--dv", "0,0,0")


def test_no_crossing_and_the_budget_that_it_suggests(make):
    catalog = make(JPL, epochs=["0.1T", "1T"], max_patches=12, **L1_HALO)
    assert_unusable(catalog, "1T", "section", "no-crossing", r"about (7[5-9]|8[0-5])% .* smaller dv_max")
    assert catalog["c"].at("0.1T").section.status == "ok"
    suggested = catalog["c"].at("1T").section.message.split("under about ")[1].split(")")[0]
    assert make(JPL, epochs=["1T"], dv_max=suggested, **L1_HALO)["c"].at("1T").section.status == "ok"


@pytest.mark.parametrize(("dv_max", "epoch"), [(7, "0.505T"), (2, "1.5T")])
def test_a_split_map_at_perilune_holds_between_the_checks_of_its_boxes(make, dv_max, epoch):
    reach = make(orbit="nrho-9-2", dv_max=f"{dv_max} m/s", epochs=[epoch])["c"].at(epoch)
    dv = np.r_[truth.on_sphere(15, dv_max), truth.in_ball(15, dv_max)]
    true = np.array([truth.crtbp().position(truth.GATEWAY, own, reach.epoch) for own in dv])
    assert np.linalg.norm(reach.position.evaluate(dv) - true, axis=1).max() <= reach.position.tolerance


@pytest.mark.parametrize("epoch", ["1.5T", "2T"])
def test_crossings_that_are_easy_to_confuse(make, epoch):
    reach = make(orbit="nrho-stable", epochs=[epoch])["c"].at(epoch)
    section, strongest = reach.section, 10 * reach.position.sensitive_direction()
    for dv in (strongest, -strongest):
        true = truth.crtbp().section(truth.STABLE, dv, reach.epoch, rungs=25)
        assert np.linalg.norm(section.evaluate(dv) - true) <= section.tolerance
    assert section.envelope().area < section.envelope().convex_hull.area / 3
    assert section.margin(section.evaluate(truth.on_sphere(20_000))).min() > -section.tolerance
    # These positions form a thin, folded sheet, on which plain Newton steps lose one point in a thousand.
    dv = truth.in_ball(8000)
    costs = np.linalg.norm(reach.position.min_impulse(reach.position.evaluate(dv)), axis=1)
    assert (costs <= np.linalg.norm(dv, axis=1) + 1e-2).all()


def test_the_paper_s_method_records_an_impact_and_warns_at_later_epochs(make):
    catalog = make(dv_max="30 m/s", epochs=["0.25T", "0.6T"], method="angles", tolerance="30 km")
    before, after = (catalog["c"].at(epoch) for epoch in ("0.25T", "0.6T"))
    assert (before.impact_fraction, after.impact_fraction) == (0, pytest.approx(0.13, abs=0.015))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        before.section.evaluate([30, 0, 0])
    with pytest.warns(rsmaps.ImpactWarning, match="below the surface of the Moon"):
        after.section.evaluate([30, 0, 0])
    assert "impact from 0.6T" in run("info", catalog.path).stderr
    assert run("contains", catalog.path, "c", "0.6T", "--point", "0,0").stderr.count("Warning:") == 1


def test_no_impact_with_a_smaller_budget(sample):
    reach = sample["gateway"].at("0.75T")
    assert (reach.impact_fraction, reach.nearest_body) == (0, "moon")
    assert reach.least_radius == pytest.approx(2424, rel=5e-3)


def test_a_nominal_orbit_through_the_moon(make):
    def altitude(_, y):
        return np.linalg.norm(y[:3] - [1 - JPL["mu"], 0, 0]) * truth.LU - 1737.4

    altitude.terminal = True
    flight = truth.crtbp(JPL["mu"]).fly(L2_HALO["state"], [0, 0, 0], 2e5, events=altitude)
    hours = flight.t_events[0][0] * truth.TU / 3600
    catalog = make(JPL, epochs=["0.25T", "1T"], **L2_HALO)
    assert_unusable(catalog, "1T", "position", "nominal-impact", "hits the Moon")
    reported = catalog["c"].at("1T").position.message.split("Moon ")[1].split(" h after")[0]
    assert float(reported) == pytest.approx(hours, abs=1e-3)
    assert catalog["c"].at("0.25T").section.status == "ok"


def test_a_circular_orbit_collapses_to_a_segment_and_a_point(make):
    case = make(KEPLER, epochs=["0.5T", "1T"], **CIRCLE)["c"]
    segment, point = case.at("0.5T").section, case.at("1T").section
    # A burn along the track puts the opposite apsis at r·k/(2 - k), with k the square of the ratio of speeds.
    k = (1 + np.array([0.01, -0.01]) / CIRCLE["state"][4]) ** 2
    ends = 7000 - 7000 * k / (2 - k)
    assert segment.envelope().geom_type == "LineString"
    assert segment.envelope().bounds == pytest.approx([ends[0], 0, ends[1], 0], abs=1e-3)
    assert segment.contains([[-37, 0], [37.1, 0], [0, 0.01]]).tolist() == [True, False, False]
    assert segment.min_impulse([ends[1], 0]) == pytest.approx([0, -10, 0], abs=1e-2)
    assert segment.margin([0, 2]) == pytest.approx(-2)
    assert point.envelope().geom_type == "Point"
    assert point.envelope().bounds == pytest.approx([0] * 4, abs=1e-5)
    assert point.contains([[0, 0], [0.01, 0]]).tolist() == [True, False]


def test_an_undefined_plane_at_a_libration_point(make):
    state = [0.5 - truth.MU, 3**0.5 / 2, 0, 0, 0, 0]
    catalog = make(state=state, epochs=["2 d"])
    assert_unusable(catalog, "2 d", "section", "undefined-plane", "velocity is zero.*position map works")
    position = catalog["c"].at("2 d").position
    true = truth.crtbp().position(state, [3, 4, 5], 172800)
    assert np.linalg.norm(position.evaluate([3, 4, 5]) - true) <= position.tolerance
    with pytest.raises(rsmaps.InputError, match="RTN is undefined"):
        position.evaluate([1, 0, 0], frame="RTN")


def test_an_undefined_plane_on_a_radial_orbit(make):
    catalog = make(KEPLER, state=[9000, 0, 0, 5, 0, 0], epochs=["10 min"])
    assert_unusable(catalog, "10 min", "section", "undefined-plane", "angular momentum is zero")


def test_a_pole_in_the_set_and_an_observer_in_the_set(make):
    nominal = truth.crtbp().state(truth.GATEWAY, [0, 0, 0], 86400)[:3]
    shifts = {"below": [1e-4, 0, -0.05], "within": [2e-4, 1e-4, 1e-4], "aside": [0.05, 0, 0]}
    observers = [{"name": name, "position": nominal + shift} for name, shift in shifts.items()]
    catalog = make(observer=observers, epochs=["1 d"])
    assert_unusable(catalog, "1 d", "sky:below", "covers-pole", "covers a pole")
    assert_unusable(catalog, "1 d", "sky:within", "observer-inside", "observer is inside")
    assert catalog["c"].at("1 d").sky("aside").status == "ok"


def test_a_map_that_misses_its_tolerance_is_not_stored_as_good(make):
    catalog = make(epochs=["0.5T"], max_patches=3)
    assert_unusable(catalog, "0.5T", "position", "not-converged", "within 3 patches")
    assert catalog["c"].at("0.5T").section.status == "ok"


def test_a_tolerance_below_rounding(make):
    assert_unusable(make(tolerance="1e-9 mm"), "0.25T", "section", "not-converged", "rounding")


def test_epochs_may_be_repeated_and_unsorted(make):
    case = make(epochs=["2 h", "1 h", "60 min", "2 h"])["c"]
    assert case.epochs.tolist() == [3600, 7200]
