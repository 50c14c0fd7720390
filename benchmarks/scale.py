"""How a build and a query grow with the number of orbits.

python benchmarks/scale.py HALOS.csv

HALOS.csv is the Earth-Moon L1 northern halo family, exported from JPL's Three-Body Periodic Orbits catalog.
"""

import json
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from timing import run_measured

import rsmaps
from rsmaps.files.orbits import read_orbits

SCENARIO = """
[dynamics]
model = "crtbp"
system = "jpl-earth-moon"

[[case]]
name = "halo"
file = {file}
ids = {ids}
dv_max = "1 m/s"
epochs = {{ until = "0.4T", count = 50 }}
"""


def open_and_ask(paths, question, repeats):
    """The least time for each catalog, opened anew. They take turns, as a machine's speed drifts."""
    times = []
    for path in paths * repeats:
        start = time.perf_counter()
        with rsmaps.open_catalog(path) as catalog:
            question(catalog)
        times.append(time.perf_counter() - start)
    return np.reshape(times, (repeats, -1)).min(axis=0)


def measure(source, ids, path):
    scenario = path.with_suffix(".toml")
    scenario.write_text(SCENARIO.format(file=json.dumps(str(source.resolve())), ids=ids))
    seconds, memory = run_measured([sys.executable, "-m", "rsmaps", "build", scenario, "-o", path, "-j", 1])
    with rsmaps.open_catalog(path) as catalog:
        summary = catalog.to_xarray()
    print(f"{len(ids)} orbits: {dict(Counter(summary.status.values.ravel()))}", file=sys.stderr)
    return {
        "Orbits": len(ids),
        "Patches": summary.patch_count.sum().item(),
        "Build on one core (s)": seconds,
        "File (MB)": path.stat().st_size / 1e6,
        "Peak memory of the build (MB)": memory,
    }


def rankings(source, many, folder):
    """Seconds for `catalog.explain` over a tenth of the orbits and over all, with windows of 8 h."""
    paths = [folder / "few.nc", folder / "all.nc"]
    for ids, path in zip((many[::10], many), paths, strict=True):
        case = {"name": "halo", "file": source, "ids": ids, "dv_max": "1 m/s", "span": "12 h"}
        dynamics = {"model": "crtbp", "system": "jpl-earth-moon"}
        rsmaps.build({"dynamics": dynamics, "case": [case | {"burn": {"until": "8 h"}}]}, path)
    name, times = f"halo-{many[100]}", np.linspace(9, 12, 6) * 3600
    with rsmaps.open_catalog(paths[0]) as catalog:
        x, y, z = catalog[name].propagate([0.3, 0.2, -0.4], times, "5 h")[0].T

    def rank(catalog):
        assert catalog.explain({"time": times, "x": x, "y": y, "z": z, "sigma": 0.01})[0].case == name

    return open_and_ask(paths, rank, 2)


def main(source, folder):
    family = read_orbits(source).ids
    many = [family[row] for row in np.linspace(0, len(family) - 1, 200).astype(int)]
    # The first build after an install compiles the integrator.
    measure(source, many[:1], folder / "first.nc")
    paths, name = [folder / "small.nc", folder / "large.nc"], f"halo-{many[0]}"
    small, large = measure(source, many[::10], paths[0]), measure(source, many, paths[1])
    asking = open_and_ask(paths, lambda cases: cases[name].at("0.2T").section.contains([1, 1]), 30)
    screening = open_and_ask(paths, lambda cases: cases.screen([330_000, 20_000, 10_000], "0.2T"), 5)
    for row, times in (
        ("Open and one `contains` (ms)", 1e3 * asking),
        ("Open and one `screen` (s)", screening),
        ("Open and one `catalog.explain` (s)", rankings(source, many, folder)),
    ):
        small[row], large[row] = times
    print("| | Small | Large | Ratio |\n|---|---|---|---|")
    for row, value in small.items():
        cells = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (value, large[row], large[row] / value))
        print(f"| {row} | {' | '.join(cells)} |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
