"""Spans, windows, uncertain orbits and verdicts against heyoka at machine precision.

python benchmarks/accuracy.py [spans] [windows] [regions] [detection] [ranges] [long_windows]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
import warnings
from pathlib import Path

import heyoka
import numpy as np
import shapely

import rsmaps
from rsmaps.astro import constants

RANDOM = np.random.default_rng(0)
SYSTEM = constants.SYSTEMS["earth-moon"]
STABLE, GATEWAY = (constants.ORBITS[name] for name in ("nrho-stable", "nrho-9-2"))
LOW, HIGH = [6878.0, 0, 0, 0, 4.7286, 5.966], [42164.0, 0, 0, 0, 3.0747, 0.01]
KNOWN = {"position": "1 km", "velocity": "0.1 m/s"}


class World:
    def __init__(self, three_body):
        x, y, z, vx, vy, vz = variables = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
        if three_body:
            mu, self.length, self.time = SYSTEM.mu, SYSTEM.length, SYSTEM.time
            a, b = (
                m * ((x - place) ** 2 + y * y + z * z) ** -1.5 for m, place in ((1 - mu, -mu), (mu, 1 - mu))
            )
            pull = [x + 2 * vy - a * (x + mu) - b * (x + mu - 1), y - 2 * vx - (a + b) * y, -(a + b) * z]
            self.dynamics = {"model": "crtbp", "system": "earth-moon"}
        else:
            square, self.length, self.time = x * x + y * y + z * z, 1.0, 1.0
            g, k = (
                -constants.GM["earth"] * square**-1.5,
                1.5 * constants.J2["earth"] * constants.RADIUS["earth"] ** 2,
            )
            pull = [g * w * (1 + k / square * (n - 5 * z * z / square)) for w, n in ((x, 1), (y, 1), (z, 3))]
            self.dynamics = {"model": "two-body", "body": "earth"}
        self._integrator = heyoka.taylor_adaptive(
            list(zip(variables, [vx, vy, vz, *pull], strict=True)), [1.0] * 6
        )
        self.units = np.repeat([self.length, 1e3 * self.length / self.time], 3)

    def state(self, state, seconds, dv=(0, 0, 0), burn=0.0):
        own = self._integrator
        own.time, own.state[:] = 0.0, state
        if burn <= seconds:
            own.propagate_until(burn / self.time)
            own.state[3:] += dv / self.units[3:]
        own.propagate_until(seconds / self.time)
        return own.state.copy()

    def position(self, *arguments):
        return self.state(*arguments)[:3] * self.length

    def path(self, state, seconds, dv, burn, count):
        """Positions from the burn on."""
        self.state(state, burn, dv, burn)
        own = self._integrator
        return own.propagate_grid(np.linspace(own.time, seconds / self.time, count))[-1][:, :3] * self.length

    def build(self, state, observers=(), **keys):
        """The case, and its time and size in words."""
        path, start = FOLDER / f"{time.perf_counter_ns()}.nc", time.perf_counter()
        case = {"name": "c", "state": list(state), **keys}
        rsmaps.build({"dynamics": self.dynamics, "case": [case], "observer": observers}, path)
        return rsmaps.open_catalog(path)[
            "c"
        ], f"{time.perf_counter() - start:.1f} s | {path.stat().st_size / 1e6:.2f} MB"


def on_sphere(count, radius):
    directions = RANDOM.normal(size=(count, 3))
    return radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def bearing(offset):
    return np.array([np.arctan2(offset[1], offset[0]), np.arcsin(offset[2] / np.linalg.norm(offset))])


def check_positions(label, world, state, times, count, **keys):
    case, cost = world.build(state, **keys)
    worst, bad = 0.0, 0
    for seconds in times * case.span:
        dv = on_sphere(count, case.dv_max) * np.where(np.arange(count) % 2, RANDOM.random(count), 1)[:, None]
        burns, found = RANDOM.uniform(0, case.burn_window or 0, count), case.at(seconds).position
        true = np.array([world.position(state, seconds, *pair) for pair in zip(dv, burns, strict=True)])
        miss = np.linalg.norm(found.evaluate(dv, burn=burns) - true, axis=1).max()
        worst = max(worst, miss / np.linalg.norm(np.ptp(true, axis=0)))
        costs = np.linalg.norm(found.min_impulse(true), axis=1)
        bad += (~(costs <= np.linalg.norm(dv, axis=1) + 1e-9)).sum()
    print(f"| {label} | {cost} | {worst:.0e} | {bad} of {count * len(times):,} |", flush=True)
    return case


def spans():
    times, period = np.r_[RANDOM.random(8), 2.5 / 2.6, 1], GATEWAY[1]
    check_positions(
        "9:2 NRHO, 10 m/s, 2.6T", MOON, GATEWAY[0], times, 200, dv_max="10 m/s", period=period, span="2.6T"
    )
    check_positions("Low orbit, 10 m/s, 7 d", EARTH, LOW, times, 200, dv_max="10 m/s", span="7 d")
    check_positions("Geostationary, 30 m/s, 30 d", EARTH, HIGH, times, 200, dv_max="30 m/s", span="30 d")


def windows(scale=1):
    halo = {
        "dv_max": "5 m/s",
        "period": GATEWAY[1],
        "burn": {"until": f"{0.8 * scale}T"},
        "span": f"{1.2 * scale}T",
    }
    low = {"dv_max": "1 m/s", "burn": {"until": f"{12 * scale} h"}, "span": f"{24 * scale} h"}
    for name, world, state, keys in (("9:2 NRHO", MOON, GATEWAY[0], halo), ("Low orbit", EARTH, LOW, low)):
        label, start = (
            f"{name}, {keys['dv_max']}, window {keys['burn']['until']}, at {keys['span']}",
            time.perf_counter(),
        )
        try:
            case = check_positions(label, world, state, np.ones(1), 200 if scale == 1 else 10, **keys)
        except rsmaps.RsmapsError as error:
            print(f"{label}: after {time.perf_counter() - start:.0f} s, {error}", flush=True)
            continue
        for found in (case.at(case.span).section, case.at(case.span).sky({"position": [0.2, 0.3, 0.1]})) * (
            scale == 1
        ):
            check_envelope(case, found)


def long_windows():
    windows(10)


def check_envelope(case, found):
    start, envelope = time.perf_counter(), found.envelope()
    seconds = time.perf_counter() - start
    burns = np.clip(RANDOM.uniform(-0.05, 1.05, 50_000), 0, 1) * case.burn_window
    points = found.evaluate(on_sphere(50_000, case.dv_max), burn=burns)
    inset = min(0.001 * np.linalg.norm(np.ptp(points, axis=0)), 0.04 * envelope.area / envelope.length)
    inner = envelope.buffer(-inset).boundary
    inner = shapely.get_coordinates(
        shapely.line_interpolate_point(inner, np.arange(60) / 60, normalized=True)
    )
    lost, unreached = (~shapely.intersects_xy(envelope, *points.T)).sum(), (~found.contains(inner)).sum()
    print(
        f"  {found.space}: envelope in {seconds:.1f} s, {lost} of 50,000 lost, {unreached} of "
        f"{len(inner)} unreached"
    )


def uncertain(dv_max):
    """The stable NRHO at 3T, seen from the 9:2, and a function from impulses to true positions and angles."""
    watcher, seconds = MOON.state(GATEWAY[0], 0.85 * GATEWAY[1] * SYSTEM.time), 3 * STABLE[1] * SYSTEM.time
    keys = {"dv_max": f"{dv_max} m/s", "span": f"{seconds} s", "uncertainty": KNOWN}
    case, cost = MOON.build(STABLE[0], [{"name": "o", "state": watcher}], **keys)
    print(f"Budget {dv_max} m/s | {cost}")

    def truths(impulses):
        starts = STABLE[0] + RANDOM.normal(size=(len(impulses), 6)) * np.repeat([1, 0.1], 3) / MOON.units
        places = np.array(
            [MOON.position(start, seconds, dv) for start, dv in zip(starts, impulses, strict=True)]
        )
        return places, np.array([bearing(offset) for offset in places - MOON.position(watcher, seconds)])

    return case, truths


def regions():
    for dv_max, count in ((1e-6, 3000), (1, 600)):
        case, truths = uncertain(dv_max)
        reach = case.at(case.span)
        for found, points in zip(
            (reach.position, reach.sky("o")), truths(on_sphere(count, dv_max)), strict=True
        ):
            shares = [f"{found.contains(points, confidence=level).mean():.1%}" for level in (0.9, 0.99)]
            print(
                f"  {found.space}: of {count}, the 90% and 99% regions hold {' and '.join(shares)}",
                flush=True,
            )


def detection():
    (case, truths), sigma = uncertain(1), np.radians(5 / 3600)
    for size in (0, 0.5):
        flagged = 0
        for ra, dec in truths(on_sphere(1000, size))[1]:
            east, north = RANDOM.normal(0, sigma, 2)
            seen = {"time": case.span, "ra": ra + east / np.cos(dec), "dec": dec + north, "sigma": sigma}
            flagged += case.explain(seen).verdict != "coast"
        print(f"  of 1,000 burns of {size} m/s, {flagged} are flagged", flush=True)


def ranges():
    known = {"position": "100 m", "velocity": "1 mm/s"}
    case, _ = MOON.build(GATEWAY[0], dv_max="2 m/s", burn={"until": "24 h"}, span="48 h", uncertainty=known)
    times, held = np.linspace(30, 48, 6) * 3600, 0
    for dv, burn in zip(
        on_sphere(300, RANDOM.uniform(0.02, 2, (300, 1))), RANDOM.uniform(0, 86400, 300), strict=True
    ):
        start = GATEWAY[0] + RANDOM.normal(size=6) * np.repeat([0.1, 1e-3], 3) / MOON.units
        x, y, z = np.transpose(
            [MOON.position(start, seconds, dv, burn) for seconds in times] + RANDOM.normal(0, 0.1, (6, 3))
        )
        found = case.explain({"time": times, "x": x, "y": y, "z": z, "sigma": 0.1})
        (least, most), (first, last) = found.cost_range, found.burn_range
        held += least <= np.linalg.norm(dv) <= most and first <= burn <= last
    print(f"Both ranges hold the truth for {held} of 300 burns")


if __name__ == "__main__":
    MOON, EARTH = World(True), World(False)
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        FOLDER = Path(scratch)
        for part in sys.argv[1:] or ["spans", "windows", "regions", "detection", "ranges"]:
            globals()[part]()
