"""`explain` on simulated manoeuvres of random orbits, which heyoka flies.

pip install --only-binary heyoka heyoka
python benchmarks/manoeuvres.py [counts] [lengths] [nights] [ranking]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from windows import RANDOM, integrator, on_sphere

import rsmaps
from rsmaps.astro.constants import GM

PEER, ARCSEC = integrator(), np.radians(1 / 3600)
RADII = {"low": 7000.0, "navigation": 26560.0, "geostationary": 42164.0}
# A long burn is flown as so many small ones.
PARTS = 200


def build(folder, cases, **tables):
    dynamics, path = {"model": "two-body", "body": "earth"}, folder / f"{time.perf_counter_ns()}.nc"
    return rsmaps.open_catalog(rsmaps.build({"dynamics": dynamics, "case": cases, **tables}, path))


def random_state(radius):
    """Within 1% of a circle, in any plane."""
    outward, forward, _ = np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
    velocity = np.sqrt(GM["earth"] / radius) * (forward + 0.005 * on_sphere(1, 3)[0])
    return np.r_[radius * outward, velocity]


def fly(start, burns, times):
    """The positions. A burn is its middle, its length, and its impulse in m/s along R, T and N."""
    events = [(moment, None) for moment in times]
    for middle, length, impulse in burns:
        parts = PARTS if length else 1
        events += [(middle + length * ((k + 0.5) / parts - 0.5), impulse / parts) for k in range(parts)]
    PEER.state[:], PEER.time, positions = start, 0.0, []
    for moment, impulse in sorted(events, key=lambda event: event[0]):
        PEER.propagate_until(moment)
        r, v = PEER.state[:3].copy(), PEER.state[3:].copy()
        if impulse is None:
            positions.append(r)
        else:
            axes = np.array([r, np.cross(np.cross(r, v), r), np.cross(r, v)])
            PEER.state[3:] += impulse / 1e3 @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
    return np.array(positions)


def table(times, positions, sigma):
    x, y, z = (positions + RANDOM.normal(0, sigma, positions.shape)).T
    return {"time_s": times, "x": x, "y": y, "z": z, "sigma": sigma}


class Watch:
    """A random orbit with a window of one to six revolutions, and positions known to 1 to 30 m."""

    def __init__(self, folder, kind):
        self.state, self.sigma = random_state(RADII[kind]), 10 ** RANDOM.uniform(-3, -1.5)
        self.period = 2 * np.pi * np.sqrt(RADII[kind] ** 3 / GM["earth"])
        self.window, self.dv_max = self.period * RANDOM.uniform(1, 6), 10 ** RANDOM.uniform(0, 1)
        self.sigmas = np.repeat([1, 2 * np.pi / self.period], 3) * 10 ** RANDOM.uniform(-2.5, -0.5)
        keys = {
            "name": "c",
            "state": self.state.tolist(),
            "dv_max": f"{self.dv_max} m/s",
            "burn": {"until": f"{self.window} s"},
            "span": f"{self.window + 1.5 * self.period} s",
            "uncertainty": {"position": f"{self.sigmas[0]} km", "velocity": f"{self.sigmas[3]} km/s"},
        }
        self.case = build(folder, [keys])["c"]

    def times(self, layout):
        span = self.case.span
        if layout == "throughout":
            return np.linspace(0, span, 61)[1:]
        if layout == "after the window":
            return np.linspace(self.window, span, 13)[1:]
        passes = np.sort(np.append(RANDOM.uniform(0, 0.95, 6), 0.98)) * span
        return np.unique(np.minimum(passes[:, None] + self.period * np.linspace(0, 0.08, 5), span))

    def burns(self, count, longest=0.0):
        """Each takes 10 to 49% of the budget, and they are a tenth of a turn apart or more."""
        while True:
            middles = np.sort(RANDOM.uniform(longest / 2, self.window - longest / 2, count))
            if (np.diff(middles) > 0.1 * self.period + longest).all():
                break
        impulses = on_sphere(count, 3) * RANDOM.uniform(0.2, 0.98, (count, 1)) * self.dv_max / max(count, 2)
        return list(zip(middles, longest * RANDOM.uniform(0.3, 1, count), impulses, strict=True))

    def seen(self, burns, layout):
        times, start = self.times(layout), self.state + RANDOM.normal(0, self.sigmas)
        return table(times, fly(start, burns, times), self.sigma)


def holds(found, burns):
    cost = sum(np.linalg.norm(impulse) for *_, impulse in burns)
    times = [any(first <= middle <= last for first, last in found.burn_ranges) for middle, *_ in burns]
    return found.cost_range[0] <= cost <= found.cost_range[1] and all(times)


def counts(folder):
    print("| Orbit | Positions | Right count for 0, 1 and 2 burns | Ranges hold | Median time |")
    print("|---|---|---|---|---|")
    for kind in ("low", "navigation"):
        watches = [Watch(folder, kind) for _ in range(8)]
        for layout in ("throughout", "in seven passes", "after the window"):
            right, held, seconds = np.zeros(3, int), 0, []
            for watch in watches * 5:
                for count in range(3):
                    burns = watch.burns(count)
                    seen, start = watch.seen(burns, layout), time.perf_counter()
                    found = watch.case.explain(seen, max_burns=3)
                    seconds.append(time.perf_counter() - start)
                    is_right = found.verdict != "unexplained" and len(found.burns) == count
                    right[count] += is_right
                    held += is_right and holds(found, burns)
            print(
                f"| {kind} | {layout} | {', '.join(map(str, right))} of 40 | {held} of {right.sum()} | "
                f"{np.median(seconds):.2f} s |",
                flush=True,
            )


def lengths(folder):
    right, held, misses = 0, 0, []
    for watch in [Watch(folder, kind) for kind in ("low", "navigation") * 4] * 5:
        for count in (1, 2):
            burns = watch.burns(count, longest=0.3 * watch.period / count)
            found = watch.case.explain(
                watch.seen(burns, "throughout"), max_burns=3, max_duration=0.3 * watch.period
            )
            if found.verdict == "burn" and len(found.burns) == count:
                right, held = right + 1, held + holds(found, burns)
                misses += [
                    abs(own.duration / true[1] - 1) for own, true in zip(found.burns, burns, strict=True)
                ]
    print(
        f"Long burns: the count is right for {right} of 80, the ranges hold for {held}, and half of the "
        f"lengths are within {np.median(misses):.1%}"
    )


def nights(folder):
    """A coast in 60 frames of 1″, which share an error of 0.9″."""
    state, site, times = (
        random_state(RADII["geostationary"]),
        np.array([0, 0, 6000.0]),
        25000 + 20.0 * np.arange(60),
    )
    keys = {"name": "c", "state": state.tolist(), "dv_max": "2 m/s", "burn": {"until": "3 h"}, "span": "8 h"}
    known = {"position": "20 m", "velocity": "2 mm/s"}
    case = build(folder, [keys | {"uncertainty": known}], observer=[{"name": "site", "position": site}])["c"]
    flagged = {None: 0, 0: 0}
    for _ in range(300):
        x, y, z = (fly(state + RANDOM.normal(0, np.repeat([0.02, 2e-6], 3)), [], times) - site).T
        east, north = ARCSEC * (RANDOM.normal(0, 0.9, (2, 1)) + RANDOM.normal(size=(2, 60)))
        dec = np.arctan2(z, np.hypot(x, y))
        seen = {
            "time_s": times,
            "ra": np.arctan2(y, x) + east / np.cos(dec),
            "dec": dec + north,
            "sigma": ARCSEC,
        }
        for bias in flagged:
            flagged[bias] += case.explain(seen, bias=bias).verdict != "coast"
    print(f"Of 300 coasts on a biased night, {flagged[None]} are flagged, and {flagged[0]} with bias=0")


def ranking(folder):
    """The true object is known to 100 m, and a decoy 8 km away to 10 km."""
    first = {"coasting": 0, "burning": 0}
    for kind in [*RADII] * 2:
        state = random_state(RADII[kind])
        period, offset = (
            2 * np.pi * np.sqrt(RADII[kind] ** 3 / GM["earth"]),
            np.pad(8 * on_sphere(1, 3)[0], (0, 3)),
        )
        keys = {"dv_max": "1 m/s", "burn": {"until": f"{period / 2} s"}, "span": f"{period} s"}
        cases = [
            keys
            | {
                "name": name,
                "state": own.tolist(),
                "uncertainty": {"position": position, "velocity": velocity},
            }
            for name, own, position, velocity in (
                ("decoy", state + offset, "10 km", f"{6e4 / period} m/s"),
                ("true", state, "100 m", "1 cm/s"),
            )
        ]
        catalog, times = build(folder, cases), period * np.linspace(0.7, 1, 4)
        for _ in range(25):
            burn = RANDOM.uniform(0, period / 2), 0.0, on_sphere(1, 3)[0] * RANDOM.uniform(0.05, 1)
            for name, burns in zip(first, ([], [burn]), strict=True):
                start = state + RANDOM.normal(0, np.repeat([0.1, 1e-5], 3))
                first[name] += catalog.explain(table(times, fly(start, burns, times), 0.05))[0].case == "true"
    print(
        f"The true object is first in {first['coasting']} of 150 coasts and {first['burning']} of 150 burns"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        for part in sys.argv[1:] or ["counts", "lengths", "nights", "ranking"]:
            globals()[part](Path(scratch))
