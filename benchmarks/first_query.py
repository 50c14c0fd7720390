"""A first `min_impulse` on each watch, as a fresh install has it: a new process, and nothing compiled.

python benchmarks/first_query.py [DIRECTIONS]

Its points lie along random directions from the nominal, at shares of the way to the set's edge.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from watches import WATCHES

import rsmaps

# An installed package has compiled modules.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

SHARES = 0.5, 0.999, 1.1, 1.01, 1.001
PROGRAM = """
import json, sys, rsmaps
path, moment, observer, point = json.loads(sys.argv[1])
reach = rsmaps.open_catalog(path)["case"].at(moment)
(reach.sky(observer) if observer else reach.position).min_impulse(point)
"""


def edge_of(found, window, count):
    """The nominal's image, and the way from there to the edge in each direction."""
    random = np.random.default_rng(0)
    impulses = random.normal(size=(count, 3))
    impulses *= found.dv_max / np.linalg.norm(impulses, axis=1, keepdims=True)
    centre = found.evaluate([0, 0, 0])
    ways = found.evaluate(impulses, burn=random.uniform(0, window, count)) - centre
    inside, outside = np.ones((count, 1)), np.full((count, 1), 30.0)
    for _ in range(20):
        middle = (inside + outside) / 2
        is_reached = found.contains(centre + middle * ways)[:, None]
        inside, outside = np.where(is_reached, middle, inside), np.where(is_reached, outside, middle)
    return centre, inside * ways


def first_query(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-W", "ignore", "-c", PROGRAM, json.dumps(arguments)]
        start = time.perf_counter()
        subprocess.run(command, env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True, capture_output=True)
        return time.perf_counter() - start


def report(folder, count):
    print(f"| Seconds: median, most (how many of {count} over 3) | {' | '.join(map(str, SHARES))} |")
    print("|---" * (1 + len(SHARES)) + "|")
    for name, (tables, moment, observer) in WATCHES.items():
        path = rsmaps.build(tables, folder / f"{name}.nc")
        case = rsmaps.open_catalog(path)["case"]
        for space, seen_from in (("position", None), ("sky", observer)):
            found = case.at(moment).sky(seen_from) if seen_from else case.at(moment).position
            centre, ways = edge_of(found, case.burn_window, count)
            cells = []
            for share in SHARES:
                points = (centre + share * ways).tolist()
                seconds = np.array([first_query(str(path), moment, seen_from, point) for point in points])
                late = f" ({(seconds > 3).sum()})" if seconds.max() > 3 else ""
                cells.append(f"{np.median(seconds):.1f}, {seconds.max():.1f}{late}")
            print(f"| {name} {space} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        report(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 10)
