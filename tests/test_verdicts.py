"""What `explain` claims, against closed forms: its limits, its thresholds and its residuals."""

import json
from math import pi

import numpy as np
import pytest
import truth
from helpers import KEPLER, run
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import chi2

from rsmaps import plot

WORLD, DAY = truth.two_body(), 86400.0
# So far out that flight is straight to a part in 10⁵ for days: an impulse moves it by Δv·t.
FREE = [1e7, 0, 0, 0, 0.2, 0]
TIMES, WINDOW, SIGMA = np.array([3000.0, 4000, 6000]), 2000.0, 0.01
RADIUS = 6878.0
CIRCLE, PERIOD = (
    [RADIUS, 0, 0, 0, (truth.GM_EARTH / RADIUS) ** 0.5, 0],
    2 * pi * (RADIUS**3 / truth.GM_EARTH) ** 0.5,
)


def table(times, positions, sigma=SIGMA):
    x, y, z = np.transpose(positions)
    return {"time_s": times, "x": x, "y": y, "z": z, "sigma": sigma}


def free(dv=(0, 0, 0), burn=0.0, times=TIMES):
    return np.array([WORLD.burned(FREE, dv, burn, time) for time in times])


@pytest.fixture(scope="module")
def window(make):
    return make(KEPLER, state=FREE, dv_max="1 m/s", burn={"until": f"{WINDOW} s"}, span="6000 s")


@pytest.fixture(scope="module")
def instant(make):
    return make(KEPLER, state=FREE, dv_max="1 m/s", span="6000 s")["c"]


@pytest.fixture(scope="module")
def circle(make):
    return make(KEPLER, state=CIRCLE, dv_max="1 m/s", burn={"until": "3000 s"}, span="13000 s")["c"]


def size_for(chi_square, burn):
    """The impulse in m/s that moves the three sightings by this much."""
    return 1e3 * SIGMA * np.sqrt(chi_square / ((TIMES - burn) ** 2).sum())


def test_a_coasts_limit_is_the_burn_that_would_just_show(window, instant):
    for case, burn, freedom in ((window["c"], WINDOW, 5), (instant, 0.0, 3)):
        found, limit = case.explain(table(TIMES, free())), size_for(chi2.isf(0.01, freedom), burn)
        assert (found.verdict, found.fills_budget) == ("coast", False)
        assert limit <= found.cost_range[1] <= 1.04 * limit
        assert limit <= float(found.message.split("none above ")[1].split()[0]) <= 1.05 * limit


def test_a_burn_is_declared_at_the_limit_for_the_numbers_that_it_frees(window, instant):
    for case, burn, freedom in ((window["c"], 1000.0, 6), (instant, 0.0, 3)):
        for share, verdict in ((0.97, "coast"), (1.03, "burn")):
            dv = size_for(share * chi2.isf(0.005, freedom), burn) * np.array([0.6, 0, 0.8])
            assert case.explain(table(TIMES, free(dv, burn))).verdict == verdict


def test_the_p_value_has_a_degree_of_freedom_for_each_row_that_is_not_fitted(window, instant):
    # No burn at any time can take up misses that are not linear in the time.
    bend = np.cross(TIMES, np.ones(3))
    misses = 3 * SIGMA * np.outer(bend / np.linalg.norm(bend), [0, 1, 0])
    for case, dv, freedom in ((window["c"], 0, 9), (instant, 0.5, 6), (window["c"], 0.5, 5)):
        found = case.explain(table(TIMES, free([dv, 0, 0], 1000.0 * bool(case.burn_window)) + misses))
        assert found.p_value == pytest.approx(chi2.sf(9, freedom), rel=0.01)


def test_sightings_before_the_burn_do_not_feel_it(window):
    times, dv = np.array([300.0, 700, 1100, 1500, 1900, 3000]), [0.3, -0.4, 0.5]
    found = window["c"].explain(table(times, free(dv, 1300.0, times), 1e-3))
    assert (found.verdict, found.burn) == ("burn", pytest.approx(1300, abs=2))
    assert found.impulse == pytest.approx(dv, abs=2e-3)
    assert np.abs(found.residuals).max() < 1e-4


def test_the_budget_is_never_passed_off_as_a_limit(window, tmp_path):
    path = tmp_path / "seen.csv"
    path.write_text("time_s,x,y,z,sigma\n3000,{},{},{},5\n".format(*free([2.5, 0, 0], WINDOW)[0]))
    found = window["c"].explain(path)
    assert (found.verdict, found.fills_budget, found.cost_range) == ("coast", True, (0, 1))
    assert "rule out no burn within the budget" in found.message
    assert "none above" not in found.message
    assert "a larger burn is not ruled out" in run("explain", window.path, "--input", path).stdout
    assert json.loads(run("explain", window.path, "c", "--input", path, "--json").stdout)["fills_budget"]
    near = window["c"].explain(table(TIMES, free([1, 0, 0], 1000.0)))
    assert (near.verdict, near.fills_budget) == ("burn", True)
    assert "a larger burn may" in near.message


@given(
    burn=st.floats(1, 2999),
    half_turns=st.lists(st.integers(1, 3), min_size=1, max_size=2, unique=True),
    normal=st.floats(0.3, 0.95),
    in_plane=st.tuples(*[st.sampled_from([0, 1e-3, -0.02, 0.2])] * 2),
    sigma=st.sampled_from([2e-4, 2e-3, 2e-2]),
    noise=st.sampled_from([0, 3]),
)
@example(burn=1234.5, half_turns=[1], normal=0.95, in_plane=(0, 0), sigma=2e-3, noise=0)
def test_the_ranges_hold_a_burn_in_a_blind_spot(circle, burn, half_turns, normal, in_plane, sigma, noise):
    # Each half turn later, a normal burn leaves no trace.
    dv, times = np.array([*in_plane, normal]), burn + PERIOD / 2 * np.array(half_turns)
    errors = np.random.default_rng(int(burn)).normal(size=(len(times), 3))
    # χ² is then at most 9 for the truth, which is within every allowance.
    errors *= noise * sigma / np.linalg.norm(errors)
    found = circle.explain(table(times, [WORLD.burned(CIRCLE, dv, burn, t) for t in times] + errors, sigma))
    assert found.cost_range[0] <= np.linalg.norm(dv) <= found.cost_range[1]
    assert any(first <= burn <= last for first, last in found.burn_ranges)


def test_the_limit_in_a_blind_spot_is_what_a_second_sighting_leaves(circle):
    # The first is sharp, but blind to a normal burn at one instant. The second is vague, and sees that burn.
    burn, rate = 1234.5, 2 * pi / PERIOD
    times, sigmas = burn + PERIOD * np.array([0.5, 0.75]), [2e-4, 0.05]
    found = circle.explain(table(times, [WORLD.position(CIRCLE, [0, 0, 0], t) for t in times], sigmas))
    # By Hill's equations it is then Δv/n out of the plane.
    limit = 1e3 * rate * sigmas[1] * chi2.isf(0.01, 5) ** 0.5
    assert limit <= found.cost_range[1] <= 1.05 * limit


def test_the_ranges_hold_each_way_round_the_orbit(make):
    # In 15 turns, 100 m/s gains or loses more than half a turn, so one place has two burns.
    case = make(KEPLER, state=CIRCLE, dv_max="120 m/s", span=f"{15.3 * PERIOD} s")["c"]
    for along in (-100, -85, 85, 100):
        dv = np.array([5, along, 10])
        seen = table([case.span], [WORLD.position(CIRCLE, dv, case.span)], 1.0)
        found = case.explain(seen)
        assert found.verdict == "burn"
        assert found.cost_range[0] <= np.linalg.norm(dv) <= found.cost_range[1]


@pytest.mark.parametrize(
    ("name", "state", "times", "angles", "sigma"),
    [
        (
            "gateway",
            truth.GATEWAY,
            [283498.57, 283500.087],
            [[-0.1800594, -0.09209284], [-0.18004823, -0.09210121]],
            5.13e-6,
        ),
        (
            "stable",
            truth.STABLE,
            [424997.856, 425000.13],
            [[-0.18224119, -0.04912148], [-0.18222968, -0.04913772]],
            7.7e-6,
        ),
    ],
)
def test_the_ranges_hold_a_burn_far_along_a_curved_valley(sample, name, state, times, angles, sigma):
    # Two frames at perilune leave a long, bent line of burns that fit.
    r, v = np.split(np.array(state), 2)
    axes = [axis / np.linalg.norm(axis) for axis in (r, np.cross(np.cross(r, v), r), np.cross(r, v))]
    dv, site = np.array([2.16666583, 0.03386662, 0.72710892]) @ axes, np.array([90000, 50000, 30000])
    true = [truth.bearing(truth.crtbp().position(state, dv, time) - site) for time in times]
    assert (np.subtract(angles, true) ** 2).sum() / sigma**2 < chi2.isf(0.01, 3)
    columns = dict(zip(("ra", "dec"), np.transpose(angles), strict=True), time_s=times, sigma=sigma)
    found = sample[name].explain(columns, observer={"position": list(site / truth.LU)})
    assert found.cost_range[0] <= np.linalg.norm(dv) <= found.cost_range[1]


def test_a_ranking_fits_a_case_that_only_a_burn_brings_near(make):
    catalog = make(KEPLER, state=FREE, dv_max="50 m/s", span="6000 s")
    (found,) = catalog.explain(table(TIMES, free([0, 0, 45])))
    assert (found.verdict, found.cost) == ("burn", pytest.approx(45, abs=0.01))
    (found,) = catalog.explain(table(TIMES, free([0, 0, 4500])))
    assert "none was fitted" in found.message


@pytest.fixture(scope="module")
def pushed(make):
    keys = {"state": FREE, "dv_max": "0.02 m/s", "span": "3 d", "uncertainty": {"acceleration": "1e-8 m/s2"}}
    return make(KEPLER, **keys)


def test_missing_forces_are_a_steady_push_and_a_random_walk(pushed):
    times, sigma = np.array([1.0, 2, 2.5, 3]) * DAY, 1e-11
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    steady, walk = (early * late) ** 2 / 4, DAY * early**2 * (3 * late - early) / 6
    covariance = sigma**2 * (steady + walk) + SIGMA**2 * np.eye(4)
    # One sigma of steady push on each axis, and a wiggle.
    misses = np.outer(sigma * times**2 / 2, [1, -1, 1]) + np.outer([0, 0.04, 0, 0], [1, 0, 0])
    expected = np.trace(misses.T @ np.linalg.solve(covariance, misses))
    found = pushed["c"].explain(table(times, free(times=times) + misses))
    assert found.verdict == "coast"
    assert chi2.isf(found.p_value, 12) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("radius", [6678.0, 42164.0], ids=["perigee", "apogee"])
def test_white_noise_is_averaged_over_the_period_wherever_the_orbit_starts(make, radius):
    axis, sigma, time = (6678 + 42164) / 2, 1e-7, 60.0
    state = [radius, 0, 0, 0, (truth.GM_EARTH * (2 / radius - 1 / axis)) ** 0.5, 0]
    case = make(
        KEPLER, state=state, dv_max="0.1 m/s", span="100 s", uncertainty={"acceleration": "1e-4 m/s2"}
    )
    spread = sigma * np.sqrt(2 * pi * (axis**3 / truth.GM_EARTH) ** 0.5 * time**3 / 3)
    seen = WORLD.position(state, [0, 0, 0], time) + np.array([0, 0, 2 * spread])
    assert chi2.isf(case["c"].explain(table([time], [seen], 1e-5)).p_value, 3) == pytest.approx(4, rel=0.02)


def test_misses_are_not_hidden_in_forces_far_past_their_sigma(pushed, tmp_path):
    times = np.linspace(0.5, 3, 6) * DAY
    # A hundred sigmas of steady push, which no one impulse resembles.
    offsets = np.outer(1e-9 * times**2 / 2, [0, 1, 0])
    columns, path = table(times, free(times=times) + offsets), tmp_path / "seen.csv"
    found = pushed["c"].explain(columns)
    assert found.verdict == "unexplained"
    assert found.coast_residuals == pytest.approx(offsets, abs=1e-4)
    assert np.abs(found.residuals).max() > 0.3 * offsets.max()
    rows = np.c_[times, free(times=times) + offsets]
    np.savetxt(path, rows, delimiter=",", header="time_s,x,y,z", comments="")
    said = run("explain", pushed.path, "--input", path, "--sigma", "10 m").stdout
    assert f"up to {offsets.max():.1f} km from the coast" in said


def test_the_cost_is_drawn_from_zero_with_no_offset(window):
    figure = Figure()
    plot.finding(figure, window["c"].explain(table(TIMES, free([3, 0, 0], 1000.0))))
    figure.draw_without_rendering()
    assert figure.axes[-1].get_ylim() == pytest.approx((0, 1.05))
    assert not any(axis.get_offset_text().get_text() for ax in figure.axes for axis in (ax.xaxis, ax.yaxis))


def test_each_stretch_between_sightings_takes_its_share_of_the_chance(window):
    times, burn = np.linspace(100, 3000, 20), 1000.0
    limit, levers = chi2.isf(0.005 / (1 + (times < WINDOW).sum()), 6), np.maximum(times - burn, 0)
    for share, verdict in ((0.97, "coast"), (1.03, "burn")):
        dv = 1e3 * SIGMA * np.sqrt(share * limit / (levers**2).sum())
        assert window["c"].explain(table(times, free([dv, 0, 0], burn, times))).verdict == verdict


def test_many_sightings_give_the_same_closed_form(window):
    times = np.linspace(3000, 6000, 60)
    found = window["c"].explain(table(times, free([0.3, 0, 0], 1000.0, times)))
    # Across the burn, a fit may add whatever just shows. Along it, the time of the burn takes up some.
    spread = 1e3 * SIGMA * np.sqrt(chi2.isf(0.01, 5) / ((times - times.mean()) ** 2).sum())
    assert found.cost_range == pytest.approx((0.3 - spread, 0.3 + spread), abs=0.1 * spread)


def test_a_coast_far_along_its_track_is_fitted_from_a_near_observer(make):
    known = {"position": "1 km", "velocity": "1 m/s"}
    case = make(KEPLER, state=CIRCLE, dv_max="0.1 m/s", span="1 d", uncertainty=known)["c"]
    times = 86400 - np.array([6000.0, 5980, 5960, 60, 40, 20])
    for along in (-2.0, -1.0, 1.0, 2.0):
        positions = np.array([WORLD.position(CIRCLE, [0.3, along, -0.5], time) for time in times])
        site = 0.9 * positions[-2]
        ra, dec = np.transpose([truth.bearing(position - site) for position in positions])
        seen = {"time_s": times, "ra": ra, "dec": dec, "sigma_arcsec": 1}
        assert case.explain(seen, observer={"position": list(site)}).verdict == "coast"


def test_no_burn_time_is_lost_when_the_sightings_are_far_from_the_nominal(make):
    known = {"position": "100 m", "velocity": "0.1 m/s", "acceleration": "3e-7 m/s2"}
    case = make(KEPLER, state=CIRCLE, dv_max="1 m/s", burn={"until": "4 h"}, span="4 d", uncertainty=known)[
        "c"
    ]
    times, dv = np.array([0.6, 3.9]) * DAY, [-0.1, 0.9, 0.4]
    found = case.explain(table(times, [WORLD.burned(CIRCLE, dv, PERIOD, time) for time in times], 0.005))
    assert any(first <= PERIOD <= last for first, last in found.burn_ranges)
    # The state's error alone can take up most of this burn, so a far larger χ² is that of a trapped fit.
    assert found.profile[:, 1].max() < 1000
