"""Maps of other quantities, and the ground, against heyoka.

python benchmarks/quantities.py [maps] [ground]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
import warnings
from pathlib import Path

import accuracy
import numpy as np
import shapely
from accuracy import GATEWAY, LOW, RANDOM, SYSTEM, World, on_sphere

from rsmaps.astro import constants

EARTH, CISLUNAR = World(three_body=False), World(three_body=True)
MOON = np.array([1 - SYSTEM.mu, 0, 0]) * SYSTEM.length
SITE = np.array([20000.0, -9000.0, 34000.0])
OBSERVER = {"position": [f"{km} km" for km in SITE]}
ECCENTRIC, TRANSFER = [7000, 500, 300, 0.4, 5.2, 6.0], [0, 10250, 5340, -5.9, 3.8, 1.98]
PERIGEE = [6678.0, 0, 0, 0, 9.0, 4.69]
COUNT = 1000


def burns(count, case, seconds):
    """Half of them use the whole budget, and a tenth are at an end of the window."""
    sizes = case.dv_max * RANDOM.uniform(0, 2, (count, 1)).clip(0, 1) ** (1 / 3)
    last = min(case.burn_window or 0, seconds)
    return on_sphere(count, 1) * sizes, last * RANDOM.uniform(-0.05, 1.05, count).clip(0, 1)


def true_values(world, states):
    """By space, from states in km and m/s."""
    r, v = states[:, :3], states[:, 3:] / 1e3
    ranges = np.linalg.norm(r - SITE, axis=1)
    radar = np.c_[ranges, 1e3 * ((r - SITE) * v).sum(axis=1) / ranges]
    gm = constants.GM["earth"]
    if world is CISLUNAR:
        gm = SYSTEM.mu * world.length**3 / world.time**2
        r = r - MOON
        v = v + np.cross([0, 0, 1 / world.time], r)
    h = np.linalg.norm(np.cross(r, v), axis=1)
    a = 1 / (2 / np.linalg.norm(r, axis=1) - (v * v).sum(axis=1) / gm)
    e = np.sqrt(1 - h * h / (gm * a))
    return {
        "velocity": states[:, 3:],
        "radar": radar,
        "elements:a,e,i": np.c_[a, e, np.arccos(np.cross(r, v)[:, 2] / h)],
        "elements:periapsis,apoapsis": np.c_[a * (1 - e), a * (1 + e)],
    }


def map_of(reach, space):
    return getattr(reach, space)(OBSERVER) if space in ("sky", "radar") else reach.map(space)


def query_times(case, seconds, space, dv, times):
    """Of evaluate, contains, min_impulse and any envelope. Each is the best of two on a map that is new."""
    rows = []
    for shift in (1e-3, 2e-3):
        found = map_of(case.at(seconds + shift), space)
        marks = [time.perf_counter()]
        points = found.evaluate(dv, burn=times)
        marks.append(time.perf_counter())
        for query in found.contains, found.min_impulse:
            query(points)
            marks.append(time.perf_counter())
        if points.shape[1] == 2:
            # A map of patches has traced one for `contains`, and keeps it.
            found.envelope(0.99 * case.dv_max)
            marks.append(time.perf_counter())
        rows.append(np.diff(marks))
    return np.min(rows, axis=0)


def maps():
    print(
        "case | space | error | lost | dearer | too wide | bounds | evaluate, contains, min_impulse, envelope"
    )
    window = {"burn": {"until": "3 h"}}
    for name, world, state, keys in [
        ("Eccentric low", EARTH, ECCENTRIC, {"dv_max": "10 m/s", "span": "6 h"}),
        ("Eccentric low, window", EARTH, ECCENTRIC, {"dv_max": "10 m/s", "span": "6 h"} | window),
        ("Transfer", EARTH, TRANSFER, {"dv_max": "10 m/s", "span": "22 h"}),
        ("Transfer, window", EARTH, TRANSFER, {"dv_max": "10 m/s", "span": "22 h"} | window),
        # Its burn is at the perigee, and the set is asked for as it goes round the next.
        ("Perigee", EARTH, PERIGEE, {"dv_max": "10 m/s", "span": "13.6 h"}),
        ("Perigee, window", EARTH, PERIGEE, {"dv_max": "10 m/s", "span": "13.6 h"} | window),
        ("Halo", CISLUNAR, GATEWAY[0], {"dv_max": "10 m/s", "span": "6 d"}),
        (
            "Halo, window",
            CISLUNAR,
            GATEWAY[0],
            {"dv_max": "3 m/s", "span": "6 d", "burn": {"until": "1 d"}},
        ),
        ("Round low", EARTH, LOW, {"dv_max": "10 m/s", "span": "6 h"}),
        ("Round low, window", EARTH, LOW, {"dv_max": "10 m/s", "span": "6 h"} | window),
    ]:
        case, _ = world.build(state, **keys)
        seconds = 0.77 * case.span
        dv, times = burns(COUNT, case, seconds)
        states = np.array([world.state(state, seconds, *burn) for burn in zip(dv, times, strict=True)])
        usual = {
            count: query_times(case, seconds, space, dv, times)
            for count, space in ((3, "position"), (2, "sky"))
        }
        for space, true in true_values(world, states * world.units).items():
            found = map_of(case.at(seconds), space)
            many, their_times = burns(100 * COUNT, case, seconds)
            widths = np.ptp(found.evaluate(many, burn=their_times), axis=0)
            error = (np.abs(found.evaluate(dv, burn=times) - true) / widths).max()
            costs = np.linalg.norm(found.min_impulse(true), axis=1)
            start = time.perf_counter()
            least, greatest = found.bounds()
            bounding = time.perf_counter() - start
            lost = np.isnan(costs) | ~found.contains(true) | ((true < least) | (true > greatest)).any(axis=1)
            dearer = costs > np.linalg.norm(dv, axis=1) + 2e-3 * case.dv_max
            ratios = query_times(case, seconds, space, dv, times) / usual[len(widths)]
            print(
                f"{name} | {space} | {error:.0e} | {lost.sum()} | {dearer.sum()} | "
                f"{((greatest - least) / widths).max() - 1:.1%} | {bounding:.2f} s | {ratios.round(1)}",
                flush=True,
            )


def clearances(world, state, seconds, dv, times):
    """The least height over the default floor, from 400 places along each trajectory."""
    centre, floor = (
        (MOON, constants.RADIUS["moon"]) if world is CISLUNAR else (0, constants.RADIUS["earth"] + 80)
    )
    paths = (world.path(state, seconds, *burn, 400) for burn in zip(dv, times, strict=True))
    return np.array([np.linalg.norm(path - centre, axis=1).min() - floor for path in paths])


def points_in(region, count):
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    areas = shapely.area(triangles)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    chosen = corners[RANDOM.choice(len(areas), count, p=areas / areas.sum())]
    return (chosen * RANDOM.dirichlet([1, 1, 1], count)[:, :, None]).sum(axis=1)


def ground():
    print("case | fallen | misjudged by | lost | dearer | lowest | area reached | min_impulse | envelope")
    low = [6778.0, 0, 0, 0, 4.767, 6.007]
    lunar = np.r_[MOON[0] + 1837.4, 0, 0, 0, 272.8, 1609.7] / CISLUNAR.units
    for name, world, state, keys in [
        ("400 km, 150 m/s", EARTH, low, {"dv_max": "150 m/s", "span": "2 h"}),
        ("The same, window", EARTH, low, {"dv_max": "150 m/s", "span": "2 h", "burn": {"until": "45 min"}}),
        ("Moon, 100 km, 40 m/s", CISLUNAR, lunar, {"dv_max": "40 m/s", "span": "3 h"}),
        ("The same, window", CISLUNAR, lunar, {"dv_max": "40 m/s", "span": "3 h", "burn": {"until": "1 h"}}),
    ]:
        case, _ = world.build(state, **keys)
        seconds = 0.55 * case.span
        section = case.at(seconds).section
        dv, times = burns(COUNT, case, seconds)
        heights = clearances(world, state, seconds, dv, times)
        points = section.evaluate(dv, burn=times)
        is_flying = np.isfinite(points[:, 0])
        # A trajectory crosses the section before or after the epoch, so the verdict is taken on the position.
        position = case.at(seconds).position
        is_wrong = np.isfinite(position.evaluate(dv, burn=times)[:, 0]) != (heights > 0)
        misjudged = np.abs(heights[is_wrong]).max(initial=0)
        safe = np.flatnonzero(heights > 0)
        true = np.array([world.position(state, seconds, dv[k], times[k]) for k in safe])
        start = time.perf_counter()
        impulses, their_times = position.min_impulse(true, return_burn=True)
        solving = (time.perf_counter() - start) / len(safe)
        costs = np.linalg.norm(impulses, axis=1)
        lowest = clearances(world, state, seconds, impulses, np.nan_to_num(their_times)).min()
        start = time.perf_counter()
        envelope = section.envelope()
        outlining = time.perf_counter() - start
        lost = np.isnan(costs).sum() + (~shapely.intersects_xy(envelope, *points[is_flying].T)).sum()
        dearer = costs > np.linalg.norm(dv[safe], axis=1) + 2e-3 * case.dv_max
        print(
            f"{name} | {(heights < 0).mean():.0%} | {misjudged:.2f} km | {lost} | "
            f"{dearer.sum()} | {lowest:.2f} km | {section.contains(points_in(envelope, 4000)).mean():.1%} | "
            f"{1e3 * solving:.2f} ms | {outlining:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*behind")
    with tempfile.TemporaryDirectory() as folder:
        accuracy.FOLDER = Path(folder)
        # Loads the compiled solver.
        EARTH.build(LOW, dv_max="1 m/s", span="1 h")[0].at(1000).position.min_impulse(np.zeros((COUNT, 3)))
        for part in sys.argv[1:] or ["maps", "ground"]:
            {"maps": maps, "ground": ground}[part]()
