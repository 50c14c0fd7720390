"""Long windows of uncertain orbits against heyoka, at random burns, burn times and starts.

pip install --only-binary heyoka heyoka
python benchmarks/windows.py [NAME...] [COUNT]

With a COUNT it takes that many random orbits in place of the named ones.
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
from scipy.stats import chi2

import rsmaps
from rsmaps.astro.constants import GM, J2, RADIUS

DAY, RANDOM = 86400.0, np.random.default_rng(0)
# State; dv_max in m/s; window and span in days; sigmas in km and m/s.
ORBITS = {
    "low": ([7000, 0, 0, 0, 4.7, 5.9], 1, 4, 5, 1, 1),
    "navigation": ([26560, 0, 0, 0, 2.22, 3.175], 2, 12, 15, 1, 0.1),
    "geostationary": ([42164, 0, 0, 0, 3.0747, 0], 10, 24, 30, 5, 0.5),
    "transfer": ([6678, 0, 0, 0, 9.04, 4.61], 5, 3, 5, 1, 0.1),
}
OBSERVER = np.array([90_000.0, 50_000.0, 150_000.0])


def random_orbit():
    perigee, eccentricity = 6900 * 5 ** RANDOM.random(), RANDOM.choice([0.01, 0.2, 0.7]) * RANDOM.random()
    p, anomaly = perigee * (1 + eccentricity), RANDOM.uniform(0, 2 * np.pi)
    cos, sin = np.cos(anomaly), np.sin(anomaly)
    flat = [p / (1 + eccentricity * cos) * np.r_[cos, sin, 0], np.r_[-sin, eccentricity + cos, 0]]
    state = (flat * np.array([[1], [np.sqrt(GM["earth"] / p)]])) @ np.linalg.qr(RANDOM.normal(size=(3, 3)))[0]
    days = (
        2 * np.pi * np.sqrt((perigee / (1 - eccentricity)) ** 3 / GM["earth"]) / DAY * 30 ** RANDOM.random()
    )
    dv_max, position, velocity = 10 ** RANDOM.uniform([-1, -2, -2], [0.7, 0.3, 0])
    return state.ravel().tolist(), dv_max, days * RANDOM.uniform(0.2, 1), days, position, velocity


def integrator():
    x, y, z, *v = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
    square = x**2 + y**2 + z**2
    pull, bulge = -GM["earth"] * square**-1.5, 1.5 * J2["earth"] * RADIUS["earth"] ** 2 / square
    level = pull * (1 + bulge * (1 - 5 * z**2 / square))
    rates = [*v, level * x, level * y, (level + 2 * pull * bulge) * z]
    return heyoka.taylor_adaptive(list(zip([x, y, z, *v], rates, strict=True)), np.ones(6))


def flown(peer, starts, impulses, burns, end):
    found = []
    for start, impulse, burn in zip(starts, impulses, burns, strict=True):
        peer.state[:], peer.time = start, 0.0
        peer.propagate_until(burn)
        peer.state[3:] += impulse / 1e3
        peer.propagate_until(end)
        found.append(peer.state[:3].copy())
    return np.array(found)


def on_sphere(count, dimensions):
    directions = RANDOM.normal(size=(count, dimensions))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def from_starts(position, errors, impulses, burns):
    """The stored flow from these starts, which only the catalog's format offers to a user."""
    image = position.usable_image()
    inputs = image.craft.inputs(impulses.T / position.dv_max, burns, position.contents.epoch.time)
    sigmas = np.linalg.solve(image.craft.case.spread, errors.T)
    return image.craft.at_time(np.vstack([inputs, sigmas]), position.contents.epoch.time).states[:3].T


def sky_losses(reach, points):
    sights = points - OBSERVER
    angles = np.c_[
        np.arctan2(sights[:, 1], sights[:, 0]), np.arcsin(sights[:, 2] / np.linalg.norm(sights, axis=1))
    ]
    start = time.perf_counter()
    try:
        envelope = reach.sky({"position": OBSERVER}).envelope()
    except rsmaps.MapError as error:
        return f"refused after {time.perf_counter() - start:.0f} s: {error}"
    inside = [shapely.intersects_xy(envelope, angles[:, 0] + k * 2 * np.pi, angles[:, 1]) for k in (-1, 0, 1)]
    return f"{(~np.any(inside, axis=0)).sum()} in {time.perf_counter() - start:.1f} s"


def check(name, state, dv_max, window, span, position_sigma, velocity_sigma, count=300):
    keys = {"name": "c", "state": state, "dv_max": f"{dv_max} m/s", "span": f"{span} d"}
    keys |= {"burn": {"until": f"{window} d"}}
    keys |= {"uncertainty": {"position": f"{position_sigma} km", "velocity": f"{velocity_sigma} m/s"}}
    dynamics, start = {"model": "two-body", "body": "earth", "j2": J2["earth"]}, time.perf_counter()
    path = rsmaps.build({"dynamics": dynamics, "case": [keys]}, FOLDER / f"{name}.nc")
    built, end = time.perf_counter() - start, RANDOM.uniform(0.9, 1) * span * DAY
    reach, sigmas = (
        rsmaps.open_catalog(path)["c"].at(end),
        np.repeat([position_sigma, velocity_sigma / 1e3], 3),
    )
    position = reach.position

    impulses = dv_max * on_sphere(count, 3) * np.where(np.arange(count) % 2, 1, RANDOM.random(count))[:, None]
    burns = min(window * DAY, end) * np.clip(RANDOM.uniform(-0.05, 1.05, count), 0, 1)

    def truth(errors):
        return flown(PEER, state + errors, impulses, burns, end)

    def miss(errors):
        return np.linalg.norm(from_starts(position, errors, impulses, burns) - truth(errors), axis=1).max()

    def at_edge(coordinates):
        return 0.999 * np.sqrt(chi2.ppf(0.99, coordinates)) * sigmas * on_sphere(count, 6)

    misses = [miss(radius * sigmas * on_sphere(count, 6)) / position.tolerance for radius in (0, 5)]
    points, start = truth(at_edge(3)), time.perf_counter()
    costs = np.linalg.norm(position.min_impulse(points), axis=1)
    lost, asked = (~(costs <= np.linalg.norm(impulses, axis=1) + 1e-9)).sum(), time.perf_counter() - start
    outside = sky_losses(reach, truth(at_edge(2)))
    coasts = flown(
        PEER, state + sigmas * RANDOM.normal(size=(1000, 6)), np.zeros((1000, 3)), np.zeros(1000), end
    )
    held = [(position.min_impulse(coasts, confidence=level) == 0).all(axis=1).mean() for level in (0.5, 0.99)]
    print(
        f"| {name} | {built:.1f} s, {path.stat().st_size / 1e6:.1f} MB | {position.tolerance * 1e3:.3g} m | "
        f"{misses[0]:.2f}; {misses[1]:.2f} | {lost} in {asked:.1f} s | {outside} | "
        f"{held[0]:.1%}; {held[1]:.1%} |",
        flush=True,
    )


if __name__ == "__main__":
    PEER, words = integrator(), sys.argv[1:]
    chosen = {name: ORBITS[name] for name in words or ORBITS if name in ORBITS}
    chosen |= {f"random {n}": random_orbit() for word in words if word.isdigit() for n in range(int(word))}
    print(
        "| Orbit | Build | Tolerance | Worst miss over it: exact; at 5 sigmas | Lost or too dear, of 300 | "
        "Outside the sky envelope | Coasts held at 50%; 99% |\n|---|---|---|---|---|---|---|"
    )
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        FOLDER = Path(scratch)
        for name, orbit in chosen.items():
            check(name, *orbit)
