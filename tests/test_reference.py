"""Default settings against sets integrated with heyoka at machine precision."""

import json
from itertools import product

import numpy as np
import pytest
import truth
from helpers import shared


@pytest.fixture(
    scope="module",
    params=list(product(["stable-nrho", "gateway-nrho", "leo-j2"], ["epochs", "span"])),
    ids="-".join,
)
def reference(request, make):
    name, kind = request.param
    data = json.loads(shared(f"reference/{name}.json").read_text())
    observer = [{"name": "o", "state": data["observer_state"]}] if data["observer_state"] else []
    keys = {"state": data["state"], "period": data["period"], "dv_max": f"{data['dv_max']} m/s"}
    keys[kind] = list(data["epochs"])[slice(None) if kind == "epochs" else -1]
    return data, make(data["dynamics"], observer, **keys)["c"]


def planes(reference):
    data, case = reference
    for label, epoch in data["epochs"].items():
        yield from (
            (case.at(label).map(space), epoch[space]) for space in ("section", "sky") if space in epoch
        )


def all_maps(reference):
    """Each map, its true images, and the size of its set."""
    data, case = reference
    for found, true in planes(reference):
        yield found, np.array(true["values"]), true["size"]
    for label, epoch in data["epochs"].items():
        yield (
            case.at(label).position,
            np.array(epoch["position"]),
            np.linalg.norm(np.ptp(epoch["position"], axis=0)),
        )


def test_evaluate_is_accurate_and_its_error_is_honest(reference):
    for found, values, size in all_maps(reference):
        miss = np.linalg.norm(found.evaluate(reference[0]["impulses"]) - values, axis=1).max()
        assert miss <= 1e-5 * size, found
        assert found.error >= miss / 2, found


def test_envelope_area(reference):
    for found, true in planes(reference):
        assert found.envelope().is_valid
        assert found.envelope().area == pytest.approx(true["area"], rel=5e-4), found


def test_points_just_inside_and_just_outside(reference):
    for found, true in planes(reference):
        assert found.contains(true["inside"]).all(), found
        assert not found.contains(true["outside"]).any(), found
        assert np.isfinite(found.min_impulse(true["inside"])).all(), found
        assert np.isnan(found.min_impulse(true["outside"])).all(), found


def test_points_that_need_half_the_budget(reference):
    for found, true in planes(reference):
        costs = np.linalg.norm(found.min_impulse(true["need_half_dv"]), axis=1)
        assert costs == pytest.approx(found.dv_max / 2, rel=5e-3), found


def test_min_impulse_is_never_dearer_than_the_true_one(reference):
    costs = np.linalg.norm(reference[0]["impulses"], axis=1)
    for found, values, _ in all_maps(reference):
        assert (np.linalg.norm(found.min_impulse(values), axis=1) <= costs + 1e-9).all(), found


def test_min_impulse_lands_on_the_point(reference):
    data, case = reference
    dynamics = data["dynamics"]
    if dynamics["model"] == "crtbp":
        world = truth.crtbp()
    else:
        world = truth.two_body(dynamics["gm"], float(dynamics["radius"].split()[0]), dynamics["j2"])
    # scipy is slow, so each epoch takes its turn of the impulses.
    for turn, (label, epoch) in enumerate(data["epochs"].items()):
        reach, rows = case.at(label), slice(turn, None, 20)
        for space in ("section", "position", "sky")[: 2 + ("sky" in epoch)]:
            found = reach.map(space)
            points = np.array(epoch[space] if space == "position" else epoch[space]["values"])[rows]
            for point, dv in zip(points, found.min_impulse(points), strict=True):
                landed = (world.section if space == "section" else world.position)(
                    data["state"], dv, reach.epoch
                )
                miss = np.linalg.norm(landed - point) if space != "sky" else None
                if space == "sky":
                    observer = world.position(data["observer_state"], [0, 0, 0], reach.epoch)
                    miss = truth.angle_gap(truth.bearing(landed - observer), point)
                assert miss <= 3 * found.error, found


def test_newton_at_perilune_matches_to_its_threshold(make):
    data = json.loads(shared("reference/gateway-nrho.json").read_text())
    found = make(method="angles", tolerance="1e-5 LU", epochs=["0.5T"])["c"].at("0.5T").section
    dv, values = np.array(data["impulses"]), np.array(data["epochs"]["0.5T"]["section"]["values"])
    full = np.linalg.norm(dv, axis=1) > 10 - 1e-7
    assert found.crossing == "newton"
    assert full.sum() >= 20
    assert np.abs(found.evaluate(dv[full]) - values[full]).max() <= 1e-5 * truth.LU
