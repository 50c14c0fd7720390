"""Probabilities against NASA's Monte Carlo, and burns against heyoka.

pip install --only-binary heyoka heyoka
python benchmarks/encounters.py FOLDER [nasa] [correlated] [burns] [random]

FOLDER holds in conjunctions/ NASA's messages, nasa.csv with its probabilities, and answers.json with the
cheapest burns that a direct search found. Both take the two orbits' errors as independent. correlated.json
has flat probabilities with the shared error of density.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import csv
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import windows
from scipy.optimize import minimize
from speed import in_ball, integrate, peers
from timing import best

import rsmaps

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import collisions

PEER, FLYERS, IMPULSES = windows.integrator(), peers(), in_ball(2048)
WINDOW, LEAD = {"from": "-12 h", "until": "-1 h"}, 12 * 3600.0


def fly(state, first, last):
    PEER.state[:], PEER.time = state, first
    PEER.propagate_until(last)
    return PEER.state.copy()


def burned(state, impulse, burn, end):
    return fly(fly(state, 0, burn) + np.r_[0, 0, 0, impulse / 1e3], burn, end)


def build(**cases):
    listed = [{"name": name} | keys for name, keys in cases.items()]
    tables = {"dynamics": {"model": "two-body", "body": "earth"}, "case": listed}
    return rsmaps.build(tables, SCRATCH / f"{time.time_ns()}.nc")


def in_h(work):
    """H is measured in turn with the work."""
    rounds = [
        [best(work, 1), *(best(partial(integrate, own, IMPULSES), 2) / 2048 for own in FLYERS)]
        for _ in range(2)
    ]
    seconds, *h = np.min(rounds, axis=0)
    return f"{1e3 * seconds:.0f} ms, {float(f'{seconds / min(h):.2g}'):,.0f} H"


def nasa():
    ratios, flat, refused = [], [], []
    for row in csv.DictReader((FOLDER / "nasa.csv").read_text().splitlines()):
        try:
            found = rsmaps.read_conjunction(FOLDER / row["file"], correlated=False)
            ratios.append(found.probability / float(row["pc_monte_carlo"]))
            flat.append(float(row["pc_2d"]) / float(row["pc_monte_carlo"]))
        except rsmaps.MapError:
            refused.append(f"{float(row['relative_speed_m_s']):.1f}")
    print(f"{len(ratios)} are {min(ratios):.3f} to {max(ratios):.3f} of the Monte Carlo;", end=" ")
    print(f"the flat integral is within 15% for {(np.abs(np.array(flat) - 1) < 0.15).sum()}.")
    print(f"Refused: those at {', '.join(refused)} m/s.")


def correlated():
    ratios, effects = {}, []
    for name, known in json.loads((FOLDER / "correlated.json").read_text()).items():
        found = rsmaps.read_conjunction(FOLDER / name).probability
        ratios[name] = found / known
        effects.append(found / rsmaps.read_conjunction(FOLDER / name, correlated=False).probability)
    outside = {name: round(ratio, 3) for name, ratio in ratios.items() if abs(ratio - 1) > 0.15}
    print(f"With the shared error of density, {len(ratios)} are", end=" ")
    print(f"{min(ratios.values()):.3f} to {max(ratios.values()):.3f} of the flat integral's;", end=" ")
    print(f"beyond 15%: {outside or 'none'}.")
    print(f"It changes their probability by {min(effects):.2f} to {max(effects):.2f} times.")


def avoidance(known):
    path = FOLDER / known["file"]
    built = partial(build, a={"file": path, "dv_max": "1 m/s", "burn": WINDOW})

    def asked(catalog):
        with rsmaps.open_catalog(catalog) as cases:
            return cases["a"].avoid(path, 1e-6, f"{known['radius_m']} m", correlated=False)

    plan = asked(catalog := built())
    (ours, theirs), covariances = collisions.parsed(path.read_text())
    states = burned(ours, plan.impulse, plan.burn - LEAD, 0.0), theirs
    flown = collisions.curved_probability(states, covariances, known["radius_m"] / 1e3)
    case = rsmaps.open_catalog(catalog)["a"]
    works = lambda: case.avoid(path), lambda: asked(catalog), lambda: asked(built())
    times = " | ".join(map(in_h, works))
    print(f"| {path.name[:11]} | {plan.cost / known['cost']:.4f} | {flown:.3e} | {times} |")


def chase(state, target, dv_max, window, span):
    ours = {"state": state, "dv_max": f"{dv_max} m/s", "span": f"{span} s"}
    burn = {"burn": {"until": f"{window} s"}} if window else {}
    return build(a=ours | burn, b=ours | {"state": target, "dv_max": "1 cm/s"})


def intercepted(catalog, within):
    with rsmaps.open_catalog(catalog) as cases:
        return cases["a"].intercept(cases["b"], within)


def miss(state, target, impulse, burn, end):
    return np.linalg.norm(burned(state, impulse, burn, end)[:3] - fly(target, 0, end)[:3])


def burns():
    answers = json.loads((FOLDER / "answers.json").read_text())
    print(
        "| Avoid | Cost over the known | Flown | Again | Opening the catalog | Building it |\n"
        + "|---" * 6
        + "|"
    )
    for known in answers["avoid"]:
        avoidance(known)
    print("\n| Intercept within | Cost over the known | Flown | Opening the catalog |\n" + "|---" * 4 + "|")
    for known in answers["intercept"]:
        state, target, within = known["state"], known["target"], known["within_km"]
        work = partial(
            intercepted, chase(state, target, known["dv_max"], known["window"], known["span"]), within
        )
        plan = work()
        flown = miss(state, target, plan.impulse, plan.burn, plan.time)
        print(f"| {within} km | {plan.cost / known['cost']:.4f} | {flown:.4f} km | {in_h(work)} |")


def random_chase(random):
    """A target that some burn meets, slowly or across its path. The last three are that burn and its pass."""
    windows.RANDOM = random
    state, dv_max = np.array(windows.random_orbit()[0]), 10 ** random.uniform(0, 1.3)
    period = 2 * np.pi / collisions.elements_of(state)[0]
    span = period * random.uniform(0.5, 6)
    window = span * random.choice([0, 0.3, 1]) * random.uniform(0.5, 1)
    impulse, burn = windows.on_sphere(1, 3)[0] * dv_max * random.uniform(0.2, 1.5), window * random.random()
    meeting = burned(state, impulse, burn, end := random.uniform(burn, span))
    meeting = collisions.crossing(meeting, random.choice([1e-5, 1e-3, 1]) * random.uniform(0, 3), np.zeros(3))
    return state, fly(meeting, end, 0), dv_max, window, span, impulse, burn, end


def searched(chased, within, plan, random):
    """The cheapest that SLSQP finds from the known burn, from ours, and from random ones."""
    state, target, dv_max, window, span, impulse, burn, end = chased
    scales = np.r_[[dv_max] * 3, span / 10, span / 10]

    def margins(x):
        impulse, burn, end = np.split(x * scales, [3, 4])
        return [1 - miss(state, target, impulse, burn[0], end[0]) / within, x[4] - x[3]]

    starts = [np.r_[impulse, burn, end], *([np.r_[plan.impulse, plan.burn, plan.time]] if plan else [])]
    for early in window * random.random(10):
        starts.append(
            np.r_[
                0.2 * dv_max * random.normal(size=3), early, random.choice([end, random.uniform(early, span)])
            ]
        )
    bounds = [(-2, 2)] * 3 + [(0, window / scales[3]), (0, 10)]
    options = {
        "method": "SLSQP",
        "bounds": bounds,
        "constraints": {"type": "ineq", "fun": margins},
        "tol": 1e-9,
    }
    ends = [minimize(lambda x: x[:3] @ x[:3], start / scales, **options).x for start in starts]
    return min((dv_max * np.linalg.norm(x[:3]) for x in ends if min(margins(x)) > -1e-5), default=np.inf)


def random():
    ratios, outside, nones, lost, refused, seconds = [], 0, 0, 0, 0, []
    for generator in map(np.random.default_rng, range(100)):
        chased = random_chase(generator)
        catalog = chase(*chased[:5])
        within = intercepted(catalog, 1e9).miss * 10 ** generator.uniform(-1.7, -0.05)
        start = time.perf_counter()
        try:
            plan = intercepted(catalog, within)
        except rsmaps.MapError:
            refused += 1
            continue
        seconds.append(time.perf_counter() - start)
        least = searched(chased, within, plan, generator)
        nones, lost = nones + (not plan), lost + (not plan and least < chased[2])
        if plan:
            ratios.append(plan.cost / least)
            outside += miss(*chased[:2], plan.impulse, plan.burn, plan.time) > within
    print(
        f"{len(ratios)} burns, of which {outside} pass outside; {nones} None, of which {lost} are wrong;",
        end=" ",
    )
    print(f"{refused} refused as finer than the maps.")
    print(f"Cost over SLSQP's: median {np.median(ratios):.4f}; the largest {np.sort(ratios)[-5:].round(3)}.")
    print(f"Time: median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s.")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        FOLDER, SCRATCH = Path(sys.argv[1]).resolve() / "conjunctions", Path(scratch)
        for part in sys.argv[2:] or ["nasa", "correlated", "burns", "random"]:
            globals()[part]()
