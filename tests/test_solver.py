"""The cheapest impulse, plain and compiled, against closed forms and integration."""

import numpy as np
import pytest
import truth
from curved_maps import beyond_the_budget
from helpers import J2, LOW_ORBIT, python
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import rsmaps
from rsmaps.geometry.inverse.solver import Solver
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.slack import slack_for
from rsmaps.polynomials.dense import exponents
from rsmaps.polynomials.piece import Piece
from rsmaps.polynomials.sparse import Polynomial

# JPL's L1 northern halo 678, whose set at 0.313T is a thin, bent sheet.
THIN_HALO, THIN_PERIOD = [0.74874314456942, 0, 0.64132455502387, 0, 0.24573843213898, 0], 2.93458944316274
ENGINES = "plain", "compiled"


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param


def solver_of(*terms, variables="xyz", slack=1e-6, **keys):
    """A term is its variables, such as "xx" for the square of the first, and then its coefficients.

    x, y and z are the impulse, b is the burn's time, and p, q and r are the uncertainty.
    """
    # As in a flow, the last output rises with s.
    terms = [*terms, ("s", 0, 0, 0, 1)] if "s" in variables else terms
    size = len(terms[-1]) - 1
    powers = np.array([[name.count(variable) for variable in variables] for name, *_ in terms])
    table = np.array([np.pad(values, (0, size - len(values))) for _, *values in terms], float)
    return Solver([Piece.on(Polynomial(powers, table))], slack, **keys)


def costs(found, points, **rest):
    answers = found.cheapest(Targets(np.transpose(points).astype(float), **rest))
    assert not answers.undecided.any()
    return np.linalg.norm(answers.u, axis=0)


@given(st.integers(0, 10**6))
def test_a_linear_map_needs_its_pseudo_inverse(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(2, 3)) * 10 ** random.uniform(-1, 1, (2, 1))
    points = truth.in_ball(8, 1.4, seed) @ matrix.T
    least = np.linalg.norm(points @ np.linalg.pinv(matrix).T, axis=1)
    found = costs(solver_of(*(("xyz"[j], *matrix[:, j]) for j in range(3)), slack=1e-8), points)
    assert found == pytest.approx(np.where(least <= 1, least, np.nan), abs=1e-5, nan_ok=True)


def test_the_cheaper_side_of_a_fold(engine):
    fold = solver_of(
        ("x", 1, 0, 0), ("y", 0, 1, 0), ("z", 0, 0, 0.02), ("zz", 0, 0, 0.1), ("xx", 0, 0, 1), engine=engine
    )
    heights = np.array([-0.0011, -0.0009, 0.001, 0.03, 0.2])
    roots = np.abs(np.sqrt(np.where(heights > -0.001, 0.01 + 10 * heights, np.nan)) - 0.1)
    expected = np.where(roots < 1, np.hypot(roots, 0.5), np.nan)
    found = costs(fold, [[0.3, 0.4, 0.09 + height] for height in heights])
    assert found == pytest.approx(expected, abs=1e-4, nan_ok=True)


@pytest.mark.parametrize("fold", [-0.03, 0.03])
def test_an_answer_just_across_a_fold_hides_no_cheaper_one(engine, fold):
    """The map is (x, 0.3 x² + (y − fold)²), as a round orbit's a and e² are."""
    terms = ("", 0, fold**2), ("x", 1, 0), ("xx", 0, 0.3), ("y", 0, -2 * fold), ("yy", 0, 1)
    x, from_fold = np.reshape(np.meshgrid(np.linspace(-0.9, 0.9, 13), np.linspace(0.05, 0.45, 9)), (2, -1))
    found = costs(solver_of(*terms, engine=engine), np.c_[x, 0.3 * x**2 + from_fold**2])
    assert found == pytest.approx(np.hypot(x, from_fold - abs(fold)), abs=1e-4)


def test_the_uncertainty_and_the_slack_add_to_the_impulse(engine):
    terms = ("x", 1, 0), ("y", 0, 1), ("p", 2, 0), ("q", 0, 2)
    found = costs(
        solver_of(*terms, variables="xyzbpqs", slack=0.1, engine=engine),
        [[0, 2.09], [1.5, 2], [3.09, 0], [0, 3.12]],
    )
    assert found == pytest.approx([0, 0.395, 0.985, np.nan], abs=0.005, nan_ok=True)


@pytest.mark.parametrize("variable", "xbpq")
def test_a_point_that_only_the_map_s_curvature_reaches_is_not_ruled_out(engine, variable):
    # The tangent at the centre ends at x = 2.5.
    terms = ("x", 1, 0), ("y", 0, 1), ("b", 0.5, 0), ("p", 0.6, 0), ("q", 0.8, 0), (2 * variable, 0.1, 0)
    turns = np.linspace(0, np.pi / 2, 10001)
    bend = {"p": np.cos(turns) ** 2, "q": np.sin(turns) ** 2}.get(variable, 1.0)
    furthest = 1.5 + (0.6 * np.cos(turns) + 0.8 * np.sin(turns) + 0.1 * bend).max()
    found = costs(
        solver_of(*terms, variables="xyzbpqs", engine=engine), [[furthest - 0.002, 0], [furthest + 0.002, 0]]
    )
    assert found == pytest.approx([0.998, np.nan], abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("seed", range(3))
def test_compiled_code_gives_the_same_answers_as_plain(seed):
    piece, targets = beyond_the_budget(seed)
    for target in targets:
        plain, quick = (Solver([piece], 1e-2, engine=engine, most_cells=2000) for engine in ENGINES)
        expected, found = (solver.cheapest(target, 0.5, any_will_do=True) for solver in (plain, quick))
        assert np.vstack(found) == pytest.approx(np.vstack(expected), rel=1e-4, abs=1e-7, nan_ok=True)


def test_an_uncertainty_of_low_rank_stays_in_its_ball():
    for seed in range(60):
        piece, targets = beyond_the_budget(seed)
        solver = Solver([piece], 1e-5, engine="compiled", most_cells=2000)
        for target in targets:
            assert np.linalg.norm(solver.cheapest(target, 0.5, any_will_do=True).errors) <= 1.0021


def test_a_point_just_outside_a_curved_and_uncertain_set_takes_few_cells():
    # The impulse is worth most at a burn time of 0.3, and the uncertainty is bent along the edge.
    terms = ("x", 0.955, 0), ("xb", 0.3, 0), ("xbb", -0.5, 0), ("y", 0, 1), ("yb", 0.2, 0)
    terms += ("p", 1, 0), ("q", 0, 1), ("qq", 0.1, 0), ("pq", 0, 0.1)
    found = solver_of(*terms, variables="xyzbpqs", slack=1e-7, engine="compiled", most_cells=1000)

    def reach(x):
        """Along the first axis, for a burn time and the turns of the impulse and of the uncertainty."""
        b, u, v = x[0], np.exp(1j * x[1]), np.exp(1j * x[2])
        first = u.real * (0.955 + 0.3 * b - 0.5 * b**2) + 0.2 * u.imag * b + v.real + 0.1 * v.imag**2
        return np.array([first, u.imag + v.imag + 0.1 * v.real * v.imag])

    edge = reach(minimize(lambda x: -reach(x)[0], np.zeros(3), tol=1e-12).x)
    assert np.isfinite(costs(found, edge + np.array([[-1e-5, 0], [1e-5, 0]]))).tolist() == [True, False]


@given(st.integers(0, 10**6))
def test_the_uncertainty_stays_in_its_ball(seed):
    random = np.random.default_rng(seed)
    spread = random.normal(size=(3, 3)) * 10 ** random.uniform(-4, 0, (3, 1))
    terms = [("x", 1e-9, 0, 0), *(("pqr"[j], *spread[:, j]) for j in range(3))]
    slack, normals = 10 ** random.uniform(-5, -1), truth.on_sphere(10, 1.0, seed)
    # The point of an ellipsoid that is furthest along each normal.
    edge = normals @ spread @ spread.T / np.linalg.norm(normals @ spread, axis=1, keepdims=True)
    found = solver_of(*terms, variables="xyzbpqrs", slack=slack)
    assert np.isfinite(costs(found, edge + 0.9 * slack * normals)).all()
    assert np.isnan(costs(found, 1.002 * edge + 1.2 * slack * normals)).all()


def test_a_hard_piece_does_not_use_up_the_cells_while_another_holds_the_answer():
    keys = {"slack": 1e-8, "engine": "compiled", "most_cells": 1000}
    # The first piece folds on a whole sphere, just short of the point.
    powers, u = exponents(4), truth.in_ball(200, 1.0)
    images = (((u - 0.2) ** 2).sum(axis=1) - 0.25) ** 2, u[:, 0] - 0.3
    tables = (np.linalg.lstsq(np.prod(u[:, None] ** powers, axis=2), np.outer(x, [1, 0]))[0] for x in images)
    pieces = [Piece.on(Polynomial(powers, table)) for table in tables]
    point = Targets(np.array([[-3e-8], [0.0]]))
    assert Solver(pieces[:1], **keys).cheapest(point, any_will_do=True).undecided.all()
    found = Solver(pieces, **keys).cheapest(point, any_will_do=True)
    assert found.u[:, 0] == pytest.approx([0.3, 0, 0], abs=1e-6)


def test_the_best_burn_time_may_be_inside_the_window_or_at_its_end(engine):
    # An impulse moves x by 1 - (b - 0.3)² / 2, and y by 1 + b / 2.
    terms = ("x", 0.955, 0), ("xb", 0.3, 0), ("xbb", -0.5, 0), ("y", 0, 1), ("yb", 0, 0.5)
    window = solver_of(*terms, variables="xyzbs", engine=engine)
    answers = window.cheapest(Targets(np.array([[0.999, 0, 1.001], [0, 1.2, 0]])))
    assert np.linalg.norm(answers.u, axis=0) == pytest.approx([0.999, 0.8, np.nan], abs=1e-5, nan_ok=True)
    assert answers.burn[:2] == pytest.approx([0.3, 1], abs=1e-3)
    given_times = costs(window, [[0, 0.6]] * 3, burns=np.array([-1.0, 0, 0.4]))
    assert given_times == pytest.approx([np.nan, 0.6, 0.5], abs=1e-5, nan_ok=True)


def test_a_ray_runs_one_way(engine):
    ball = solver_of(("x", 1, 0, 0, 0), ("y", 0, 1, 0, 0), ("z", 0, 0, 1, 0), engine=engine)
    points = [[5, 0.6, 0, 0], [5, 0.6, 0, 0], [5, 1.1, 0, 0]]
    found = costs(ball, points, directions=np.array([[-1.0, 1, -1], [0, 0, 0], [0, 0, 0], [0, 0, 0]]))
    assert found == pytest.approx([0.6, np.nan, np.nan], abs=1e-5, nan_ok=True)


@pytest.mark.parametrize("fold", [0.0, 2.0])
def test_a_guess_for_many_targets_changes_no_answer(fold):
    bent = solver_of(("x", 1, 0), ("y", 0, 1), ("xx", 0, 0.3), ("yz", 0.2, 0), ("zz", 0, fold), slack=1e-4)
    points = np.random.default_rng(0).uniform(-1.1, 1.3, (4000, 2))
    apart = np.concatenate([costs(bent, part) for part in np.split(points, 4)])
    assert costs(bent, points) == pytest.approx(apart, abs=5e-5, nan_ok=True)


def test_a_thin_sheet_loses_no_point_and_finds_none_dearer(make):
    found = make(state=THIN_HALO, dv_max="1 m/s", epochs=[f"{0.313 * THIN_PERIOD * truth.TU} s"])["c"]
    position, impulses = found.at(found.epochs[0]).position, truth.in_ball(1000, 1.0)
    answers = position.min_impulse(position.evaluate(impulses))
    assert (np.linalg.norm(answers, axis=1) <= np.linalg.norm(impulses, axis=1)).all()
    true = [truth.crtbp().position(THIN_HALO, dv, found.epochs[0]) for dv in impulses[:10]]
    assert position.contains(true).all()


@pytest.fixture(scope="module")
def watch(make):
    uncertainty = {"position": "10 m", "velocity": "1 cm/s"}
    keys = {"state": LOW_ORBIT, "dv_max": "1 m/s", "burn": {"until": "50 min"}, "span": "2 h"}
    return make(J2, uncertainty=uncertainty, **keys)["c"].at("2 h")


@pytest.mark.parametrize("space", ["position", "section"])
def test_a_point_that_is_neither_reached_nor_ruled_out_is_marginal(watch, space, monkeypatch):
    found = watch.map(space)
    point = found.evaluate([0, 0.3, 0.4], burn=900)
    assert (found.contains(point), found.is_marginal(point)) == (True, False)
    # Without room to halve any cell, the search ends at the first that needs it.
    monkeypatch.setattr("rsmaps.geometry.inverse.solver.MOST_CELLS", 0)
    with pytest.warns(rsmaps.RsmapsWarning, match="neither reached nor ruled out"):
        assert not found.contains(point)
    assert found.is_marginal(point)


def test_the_cost_against_burn_time_has_the_cheapest_as_its_least(watch):
    point = watch.position.evaluate([0, 0.3, 0.4], burn=900)
    times, profile = watch.position.costs_by_burn_time(point, 0.99)
    assert profile[np.abs(times - 900).argmin()] <= 0.5
    assert np.nanmin(profile) == pytest.approx(np.linalg.norm(watch.position.min_impulse(point)), rel=1e-3)


def test_a_long_slack_holds_the_whole_error_at_every_speed():
    speeds = np.array([5.0, 9.0])
    slack = slack_for(1.0, 0.01, 7.0, lambda: speeds)
    for speed in speeds:
        assert np.hypot(0.01, slack.speed * 1.0 / speed) <= slack.radius / 1.249 < 0.02
    assert slack_for(1.0, 0.01, 7.0, lambda: speeds * [0, 1]).radius == 1.25


@pytest.mark.filterwarnings("ignore:.*neither reached")
def test_an_error_along_the_path_makes_only_the_tips_of_a_thin_set_marginal(make):
    uncertainty = {"position": "50 m", "velocity": "0.05 m/s"}
    keys = {"state": LOW_ORBIT, "dv_max": "1 m/s", "burn": {"until": "1 h"}, "span": "10 h"}
    reach = make(J2, uncertainty=uncertainty, **keys)["c"].at("10 h")
    position, centre = reach.position, reach.nominal_position
    # As a longer flight would have. Its part across the path stays as it is.
    error, view = 0.01, position.usable_image().view
    view.passage = view.passage._replace(uncertain_error=error)
    tip = position.evaluate(position.sensitive_direction(), burn=0) - centre
    along = reach.nominal_velocity / np.linalg.norm(reach.nominal_velocity)
    assert error < np.abs(position.usable_image().slack_box @ along).max() < 2 * error
    side = np.cross(centre, reach.nominal_velocity)

    def arc(km):
        """Ahead on the nominal orbit."""
        return truth.two_body(j2=truth.EARTH_J2).position(LOW_ORBIT, np.zeros(3), reach.epoch + km / 7.5)

    def sideways(km):
        return centre + km * side / np.linalg.norm(side)

    for way, is_marginal in ((arc, True), (sideways, False)):
        inside, outside = 0.0, 3 * np.linalg.norm(tip)
        while outside - inside > error / 10:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if position.contains(way(middle)) else (inside, middle)
        assert position.is_marginal(way(inside - 2 * error)) == is_marginal


def test_nothing_outside_the_envelope_is_contained_where_the_map_s_error_is_large(make):
    # A second after the start, the set is only some thirty times the error that the uncertainty brings.
    keys = {"state": [7000, 0, 0, 0, 7.546053, 0], "dv_max": "1 m/s", "burn": {"until": "1 h"}, "span": "2 h"}
    uncertainty = {"position": "0 km", "velocity": "1 cm/s"}
    section = make({"model": "two-body", "body": "earth"}, uncertainty=uncertainty, **keys)["c"].at(1).section
    outline = np.array(section.envelope().exterior.coords)[::40]
    assert not section.contains(1.002 * outline).any()
    assert section.contains(0.99 * outline).all()


def test_the_sky_s_derivatives_allow_for_the_light_time(make):
    keys = {"state": LOW_ORBIT, "dv_max": "1 m/s", "time": "2024-03-01T00:00:00 UTC", "span": "20 min"}
    case = make({"model": "ephemeris"}, burn={"until": "10 min"}, **keys)["c"]
    sky = case.at("20 min").sky({"position": [90000, 50000, 0]}, astrometric=True)
    steps = 0.05 * np.eye(3)
    slopes = (sky.evaluate(steps, burn=0) - sky.evaluate(-steps, burn=0)).T / 0.1
    assert np.abs(sky.usable_image().tangent(np.zeros(1))[1] - slopes).max() < 2e-6 * np.abs(slopes).max()


def test_compiling_is_announced_once(tmp_path):
    (tmp_path / "doubling.py").write_text(
        "from rsmaps._jit import jit_with_notice\n"
        "def double(x): return 2 * x\n"
        "double = jit_with_notice(double, 'a test')\n"
    )
    program = f"import sys; sys.path.append({str(tmp_path)!r}); sys.stderr = sys.stdout; import doubling; "
    program += "print(doubling.double(1), doubling.double(2))"
    assert python("-c", program) == "Compiling a test, once after an install\n2 4\n"
    assert python("-c", program) == "2 4\n"


def test_very_many_trajectories_are_as_true_as_a_few(make):
    case = make(dv_max="10 m/s", span="0.7T")["c"]
    impulses, times = truth.in_ball(200_000), np.random.default_rng(0).uniform(0, case.span, 200_000)
    impulses[0], times[1:3] = 0.0, (0.0, case.span)
    positions, velocities = case.propagate(impulses, times)
    few = case.propagate(impulses[::7], times[::7])
    error = max(case.at(time).position.error for time in np.linspace(0, case.span, 8))
    assert np.abs(positions[::7] - few[0]).max() < error / 20
    assert np.abs(velocities[::7] - few[1]).max() < 1e-3
    for k in range(8):
        true = truth.crtbp().position(truth.GATEWAY, impulses[k], times[k] + 1e-9)
        assert np.linalg.norm(positions[k] - true) < error


@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_no_answer_is_dearer_than_the_true_burn_on_a_map_full_of_folds(seed, outputs):
    random, powers = np.random.default_rng(seed), exponents(3)
    table = random.normal(size=(len(powers), outputs)) * 10 ** random.uniform(-2, 0, outputs)
    found = Solver([Piece.on(Polynomial(powers, table))], 1e-6)
    impulses = truth.in_ball(100, 1.0, seed)
    points = np.prod(impulses[:, None] ** powers, axis=2) @ table
    answers = found.cheapest(Targets(points.T)).u.T
    assert (np.linalg.norm(answers, axis=1) <= np.linalg.norm(impulses, axis=1)).all()
    assert np.abs(np.prod(answers[:, None] ** powers, axis=2) @ table - points).max() < 1.3e-6


def test_a_first_point_is_judged_like_any_other(make):
    case = make(dv_max="10 m/s", span="0.6T")["c"]
    for k, dv in enumerate(truth.on_sphere(6, 1.0)):
        time = case.span - k
        inside, outside = (truth.crtbp().position(truth.GATEWAY, size * dv, time) for size in (9.9, 14))
        assert case.at(time).position.contains(inside)
        assert not case.at(time - 1e-6).position.contains(outside)


@pytest.mark.parametrize("seed", range(8))
def test_a_piece_with_no_impulse_in_it_reaches_its_own_ellipsoid(seed):
    table = np.array([[-4e-4, 0, 0, 2.5e-5], [0.3, 0, 0, 0], [0, 0, 0.03, 0], [0, 0.003, 0, 0]])
    table += 1e-8 * np.random.default_rng(seed).normal(size=(4, 4))
    piece = Piece.on(Polynomial(np.eye(11, dtype=int)[[10, 4, 5, 6]], table))
    inside = 0.9 * np.vstack([np.eye(3), -np.eye(3), truth.on_sphere(100, 1.0)]) @ table[1:]
    assert (Solver([piece], 1e-5, engine="compiled").cheapest(Targets(inside.T)).u == 0).all()
