"""Avoidance, flown by an independent integrator and judged by an independent probability."""

import json

import collisions
import numpy as np
import pytest
import truth
from collisions import cdm_text, covariance, crossing
from helpers import EARTH_MOON, J2, KEPLER, ROOT, refused, run, shared
from matplotlib.figure import Figure
from scipy.optimize import brentq

import rsmaps

pytestmark = pytest.mark.filterwarnings("error::rsmaps.RsmapsWarning", "ignore:.*without a gravity field")

WORLDVIEW = ROOT / "queries" / "worldview-2.cdm"
WORLD, HOUR, ZERO = truth.two_body(j2=truth.EARTH_J2), 3600.0, np.zeros(3)
OURS = np.array([7000, 0, 0, 0, *(np.sqrt(truth.GM_EARTH / 7000) * np.array([0.6, 0.8]))])
PERIOD = 2 * np.pi * np.sqrt(7000**3 / truth.GM_EARTH)
STATES = OURS, crossing(OURS, 2.0, [0.02, 0.1, 0.1])
COVARIANCES = covariance(STATES[0], 0.01, 0.1, 0.02), covariance(STATES[1], 0.03, 1.0, 0.03)
WINDOW = {"from": "-3 h", "until": "-20 min"}


def built(folder, dynamics=J2, **keys):
    case = {"name": "c", "dv_max": "1 m/s", "burn": WINDOW} | keys
    path = rsmaps.build({"dynamics": dynamics, "case": [case]}, folder / "c.nc", overwrite=True)
    return rsmaps.open_catalog(path)["c"]


def flown(state, impulse, lead, world=WORLD, frame="model"):
    """At the closest approach, after a burn so many seconds before."""
    earlier = world.state(state, ZERO, -lead)
    return world.state(earlier, impulse @ collisions.rtn(earlier) if frame == "RTN" else impulse, lead)


@pytest.fixture(scope="module")
def cdm(tmp_path_factory):
    path = tmp_path_factory.mktemp("cdm") / "c.cdm"
    path.write_text(cdm_text(STATES, COVARIANCES))
    return path


@pytest.fixture(scope="module")
def case(cdm):
    return built(cdm.parent, file=cdm)


@pytest.mark.parametrize("limit", [1e-5, 1e-9])
def test_a_burn_meets_its_limit_and_no_burn_along_the_path_is_cheaper(case, cdm, limit):
    def excess(impulse, lead, frame="model"):
        states = flown(OURS, impulse, lead, frame=frame), STATES[1]
        return collisions.curved_probability(states, COVARIANCES, 0.01) / limit

    plan = case.avoid(cdm, limit)
    assert 0.97 < excess(plan.impulse, 3 * HOUR - plan.burn) < 1.005
    assert 0.97 * limit < plan.probability <= limit
    for lead in np.linspace(1200, 3 * HOUR, 7):
        for sign in (-1, 1):
            assert excess(np.array([0, 0.99 * sign * plan.cost, 0]), lead, "RTN") > 1


def test_a_burn_the_command_and_the_picture_allow_for_the_shared_error_of_density(cdm, tmp_path):
    errors = [collisions.timing_error(STATES[0], 0.5), collisions.timing_error(STATES[1], 0.9)]
    # Only one has an error in height, so that the two cannot be swapped unseen.
    errors[0][0] -= 0.03
    covariances = [own + np.outer(error, error) for own, error in zip(COVARIANCES, errors, strict=True)]
    comments = [collisions.dcp_comments(error, 0.2) for error in errors]
    path = tmp_path / "c.cdm"
    path.write_text(collisions.under_objects(cdm_text(STATES, covariances), *comments))
    theirs, costs = built(tmp_path, file=cdm, object="THEIRS"), {}
    for correlated, flags in (True, ()), (False, ("--no-correlated",)):
        plan = theirs.avoid(path) if correlated else theirs.avoid(path, correlated=False)
        states = OURS, flown(STATES[1], plan.impulse, 3 * HOUR - plan.burn)
        true = collisions.curved_probability(states, covariances, 0.01, errors if correlated else None)
        assert true == pytest.approx(1e-6, rel=0.02)

        words = "avoid", tmp_path / "c.nc", path, *flags
        found = json.loads(run(*words, "--json").stdout)
        assert (found["cost"], found["correlated"]) == (pytest.approx(plan.cost), correlated)
        assert ("errors: correlated" in run(*words).stdout) == correlated
        rsmaps.plot.avoidance(figure := Figure(), theirs, path, correlated=correlated)
        assert figure.axes[0].lines[1].get_ydata() == pytest.approx([plan.cost])
        costs[correlated] = plan.cost
    assert costs[True] != pytest.approx(costs[False], rel=0.01)


def test_the_plan_gives_its_pass(case, cdm):
    plan = case.avoid(cdm, miss="2 km")
    ours = flown(OURS, plan.impulse, 3 * HOUR - plan.burn)
    assert 2 < plan.miss < 2.002
    assert collisions.least_distance((ours, STATES[1])) == pytest.approx(plan.miss, abs=1e-3)
    apart = WORLD.state(ours, ZERO, plan.time - 3 * HOUR) - WORLD.state(STATES[1], ZERO, plan.time - 3 * HOUR)
    assert np.linalg.norm(apart.reshape(2, 3), axis=1) == pytest.approx(
        [2.001, plan.relative_speed / 1e3], abs=2e-3
    )
    assert (plan.burn_date, plan.date) == (case.at(plan.burn).date, case.at(plan.time).date)


def test_head_on_the_cheapest_miss_is_hohmann_s(tmp_path):
    # Only the height counts, and a burn half a revolution earlier changes that by 4 Δv / n.
    path, states = tmp_path / "c.cdm", (OURS, crossing(OURS, np.pi, [0.1, 0, 0]))
    path.write_text(cdm_text(states, COVARIANCES))
    case = built(tmp_path, KEPLER, file=path, burn={"from": "-120 min", "until": "0 s"})
    plan = case.avoid(path, miss="500 m", frame="RTN")
    assert plan.impulse == pytest.approx([0, -400 * np.pi / (2 * PERIOD), 0], abs=1e-3)
    assert plan.cost == pytest.approx(400 * np.pi / (2 * PERIOD), rel=2e-3)
    assert 7200 - plan.burn == pytest.approx(PERIOD / 2, abs=40)


def test_a_slow_drift_is_not_outrun(tmp_path):
    path, drift = tmp_path / "c.cdm", np.array([[0.1, 0, 0], [0, 0, 0.002]]) @ collisions.rtn(OURS)
    path.write_text(cdm_text((OURS, OURS + drift.ravel()), 1e-4 * np.array(COVARIANCES)))
    for dv_max, miss in ("1 m/s", "5 km"), ("1 m/s", "9 km"):
        with pytest.raises(rsmaps.MapError, match=r"after .* burn: .* too slow"):
            built(tmp_path, file=path, dv_max=dv_max).avoid(path, miss=miss)


def test_one_burn_time_and_the_second_object(cdm, tmp_path):
    plan = built(tmp_path, file=cdm, object="THEIRS", burn="-50 min").avoid(cdm, radius="25 m")
    states = OURS, flown(STATES[1], plan.impulse, 3000)
    assert plan.burn == 0
    assert collisions.curved_probability(states, COVARIANCES, 0.025) == pytest.approx(1e-6, rel=0.02)


def test_a_large_body_with_a_small_covariance(tmp_path):
    path = tmp_path / "c.cdm"
    path.write_text(
        cdm_text(
            (OURS, crossing(OURS, 2, [0.02, 0, 0])), 2 * [1e-6 * np.eye(6) * np.repeat([1, 1e-6], 3)], 100
        )
    )
    assert rsmaps.read_conjunction(path).probability == pytest.approx(1)
    plan = built(tmp_path, file=path).avoid(path)
    # The rim is all but straight, and a millionth of a normal variable lies beyond 4.75 sigmas.
    assert plan.miss == pytest.approx(0.1 + 4.75 * np.sqrt(2e-6), abs=1e-4)


def test_no_burn_if_the_limit_is_met_and_none_if_the_budget_will_not_do(case, cdm, tmp_path):
    before = rsmaps.read_conjunction(cdm)
    for plan in case.avoid(cdm, 1.001 * before.probability), case.avoid(cdm, miss=0.999 * before.miss):
        assert (plan.cost, plan.burn_date) == (0, None)
        assert (plan.miss, plan.probability) == pytest.approx((before.miss, before.probability))
    assert 0 < case.avoid(cdm, 0.99999 * before.probability).cost < 1e-4
    cost = case.avoid(cdm).cost
    assert built(tmp_path, file=cdm, dv_max=f"{0.99 * cost} m/s").avoid(cdm) is None
    assert built(tmp_path, file=cdm, dv_max=f"{1.01 * cost} m/s").avoid(cdm).cost == pytest.approx(
        cost, rel=2e-3
    )


def test_a_case_from_elsewhere_lends_only_its_burns(case, cdm, tmp_path):
    keys = {"time": "2024-05-01T09:00:00 UTC", "burn": {"until": "160 min"}, "span": "4 h"}
    late = WORLD.state(OURS, ZERO, -3 * HOUR - 3)
    other = built(tmp_path, state=late, **keys)
    with pytest.warns(rsmaps.RsmapsWarning, match=r"is 22\.\d km .* applied to the message's state"):
        plan = other.avoid(cdm)
    assert plan.cost == pytest.approx(case.avoid(cdm).cost, rel=0.01)
    with pytest.raises(rsmaps.InputError, match="neither object"):
        built(tmp_path, state=WORLD.state(OURS, ZERO, -2 * HOUR), **keys).avoid(cdm)
    with pytest.raises(rsmaps.NotFoundError, match="outside the span"):
        built(tmp_path, state=late, **keys | {"span": "2 h"}).avoid(cdm)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"probability": 1e-6, "miss": "1 km"}, "not on both"),
        ({"probability": 0}, "probability must be"),
        ({"probability": "1e-6"}, "probability must be"),
        ({"miss": "1 s"}, "miss must be"),
        ({"frame": "up"}, "frame must be"),
    ],
)
def test_bad_arguments(case, cdm, keys, message):
    with pytest.raises(rsmaps.InputError, match=message):
        case.avoid(cdm, **keys)


def test_cases_that_cannot_avoid(cdm, tmp_path):
    with pytest.raises(rsmaps.InputError, match="needs a time, and a model about the Earth"):
        built(tmp_path, EARTH_MOON, orbit="nrho-9-2", burn="0 s", span="1 h").avoid(cdm)
    with pytest.raises(rsmaps.InputError, match="cannot burn before"):
        built(tmp_path, file=cdm, burn="0 s").avoid(cdm)


def test_the_cheapest_burns_of_real_conjunctions(tmp_path):
    answers = shared("conjunctions/answers.json")
    for known in json.loads(answers.read_text())["avoid"][::3]:
        path = answers.with_name(known["file"])
        plan = built(tmp_path, file=path, burn={"from": "-12 h", "until": "-1 h"}).avoid(
            path, correlated=False
        )
        (ours, theirs), covariances = collisions.parsed(path.read_text())
        states = flown(ours, plan.impulse, 12 * HOUR - plan.burn), theirs
        assert plan.cost < 1.02 * known["cost"]
        assert collisions.curved_probability(states, covariances, known["radius_m"] / 1e3) < 1.02e-6


def test_the_command_alone_on_a_curved_encounter():
    found = json.loads(run("avoid", WORLDVIEW, "--json").stdout)
    (ours, theirs), covariances = collisions.parsed(WORLDVIEW.read_text())
    states = flown(ours, np.array(found["impulse"]), found["lead"], frame="RTN"), theirs
    assert collisions.curved_probability(states, covariances, 0.02) == pytest.approx(1e-6, rel=0.02)
    assert collisions.least_distance(states) == pytest.approx(found["miss"], abs=2e-3)
    assert found["window"] == ["2022-12-10T02:03:11.516 UTC", "2022-12-10T13:03:11.516 UTC"]


def test_the_page_quotes_the_command(tmp_path):
    result = run("avoid", WORLDVIEW, "--plot", tmp_path / "a.png")
    for page in ("README.md", "docs/encounters.md"):
        assert f"```text\n{result.stdout}```" in (ROOT / page).read_text("utf-8")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_the_window_opens_no_sooner_than_the_message(cdm, saved):
    path = saved(cdm.read_text().replace("2020-01-01T00:00:00", "2024-05-01T11:00:00"))
    found = json.loads(run("avoid", path, "--object", "theirs", "--miss", "1km", "--json").stdout)
    assert found["window"] == ["2024-05-01T11:00:00 UTC", "2024-05-01T11:30:00 UTC"]
    assert (found["object"], found["miss"]) == ("THEIRS", pytest.approx(1, rel=2e-3))


def test_the_command_s_other_answers(case, cdm):
    catalog = cdm.with_name("c.nc")
    assert f"{case.avoid(cdm).cost:.4g} m/s" in run("avoid", catalog, cdm).stdout
    assert "no burn is needed" in run("avoid", catalog, "c", cdm, "--probability", "0.1").stdout
    assert "NOT AVOIDED" in run("avoid", cdm, "--from", "2024-05-01 11:58 UTC", "--dv-max", "1mm/s").stdout
    assert "do not go with a catalog" in refused("avoid", catalog, cdm, "--from", "-2h")
    assert "is negative" in refused("avoid", cdm, "--from", "2h")
    assert "must close later" in refused("avoid", cdm, "--from", "-1h", "--until", "-2h")


def test_the_command_names_a_wrong_file_before_it_builds(case, cdm, saved, monkeypatch):
    monkeypatch.setattr(rsmaps, "build", None)
    catalog = cdm.with_name("c.nc")
    for words in (WORLDVIEW, cdm), (catalog, WORLDVIEW, cdm), (WORLDVIEW, cdm, cdm, cdm):
        assert "one conjunction at a time" in refused("avoid", *words)
    assert "the CDM comes last" in refused("avoid", cdm, catalog)
    far = saved(cdm.read_text().replace("ORIGINATOR = TEST", "MISS_DISTANCE = 3e6"))
    for limit in (), ("--miss", "1km"):
        assert "contradicts its MISS_DISTANCE" in refused("avoid", far, *limit)
    with pytest.raises(rsmaps.InputError, match="contradicts its MISS_DISTANCE"):
        case.avoid(far)


def test_the_picture_s_costs_and_points_are_true(case, cdm):
    rsmaps.plot.avoidance(figure := Figure(), case, cdm, miss="500 m")
    (hours, costs), points = figure.axes[0].lines[0].get_data(), figure.axes[1].lines
    drawn = {line.get_label(): np.linalg.norm(line.get_xydata()) for line in points}
    assert drawn["with no burn"] == pytest.approx(1e3 * collisions.least_distance(STATES), rel=2e-3)
    assert drawn["after the burn"] == pytest.approx(500, rel=2e-3)

    def along_path(sign):
        def excess(cost):
            ours = flown(OURS, np.array([0, sign * cost, 0]), -HOUR * hours[20], frame="RTN")
            return collisions.least_distance((ours, STATES[1])) - 0.5

        return brentq(excess, 0, 1, rtol=1e-4)

    assert costs[20] / min(along_path(-1), along_path(1)) == pytest.approx(0.99, abs=0.012)
