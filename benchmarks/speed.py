"""rsmaps against heyoka in batch mode, on one core, as ratios from one run.

pip install --only-binary heyoka heyoka
python benchmarks/speed.py
"""

import os

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
# Start-up is timed as an installed package has it, with compiled modules.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import heyoka
import numpy as np
import shapely
from timing import best, run_measured

import rsmaps
from rsmaps.astro.constants import ORBITS, SYSTEMS

SYSTEM = SYSTEMS["earth-moon"]
STATE, PERIOD = np.array(ORBITS["nrho-stable"][0]), ORBITS["nrho-stable"][1]
SPEED = 1e3 * SYSTEM.length / SYSTEM.time
RANDOM = np.random.default_rng(0)


def scenario(orbit, epochs, observer):
    return {
        "dynamics": {"model": "crtbp", "system": "earth-moon"},
        "case": [{"name": "case", "orbit": orbit, "dv_max": "10 m/s", "epochs": epochs}],
        "observer": [{"name": "observer", "orbit": observer}],
    }


def in_ball(count):
    directions = RANDOM.normal(size=(count, 3))
    return (
        10 * directions * (RANDOM.random((count, 1)) ** (1 / 3) / np.linalg.norm(directions, axis=1)[:, None])
    )


def equations():
    x, y, z, vx, vy, vz = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
    mu, across = SYSTEM.mu, y**2 + z**2
    first, second = (1 - mu) * ((x + mu) ** 2 + across) ** -1.5, mu * ((x + mu - 1) ** 2 + across) ** -1.5
    both = first + second
    ax = x + 2 * vy - both * (x + mu) + second
    return [(x, vx), (y, vy), (z, vz), (vx, ax), (vy, y - 2 * vx - both * y), (vz, -both * z)]


def integrate(integrator, impulses):
    width = integrator.batch_size
    starts = np.tile(STATE, (len(impulses), 1))
    starts[:, 3:] += impulses / SPEED
    batches = starts.reshape(-1, width, 6).transpose(0, 2, 1).copy()
    state = integrator.state
    for batch in batches:
        state[:] = batch
        integrator.set_time(0.0)
        integrator.propagate_until(PERIOD)
        batch[:] = state
    return batches.transpose(0, 2, 1).reshape(-1, 6)[:, :3] * SYSTEM.length


def fastest_peer():
    """heyoka at 1e-12, which is looser and faster than its default, with the best batch width here."""
    impulses, widths = in_ball(4096), [heyoka.recommended_simd_size() * n for n in (1, 2, 4)]
    peers = [
        heyoka.taylor_adaptive_batch(equations(), np.ones((6, width)), tol=1e-12, fast_math=True)
        for width in widths
    ]
    times = [best(lambda peer=peer: integrate(peer, impulses)) / len(impulses) for peer in peers]
    return min(times), peers[int(np.argmin(times))]


def variational(order):
    """Seconds to compile heyoka's variational equations in Δv, and to take them through one period."""
    system, start = equations(), time.perf_counter()
    expanded = heyoka.var_ode_sys(system, [variable for variable, _ in system[3:]], order=order)
    integrator = heyoka.taylor_adaptive(expanded, STATE, compact_mode=True, tol=1e-12)
    compiled = time.perf_counter()
    integrator.propagate_until(PERIOD)
    return compiled - start, time.perf_counter() - compiled


def fresh(found):
    """The same map with nothing cached."""
    copy = pickle.loads(pickle.dumps(found))
    for name in ("jets", "hessians", "tree"):
        vars(copy._stored).pop(name, None)
    return copy


def main(folder):
    h, peer = fastest_peer()
    print(f"H = {h * 1e6:.2f} µs (heyoka {heyoka.__version__}, batch of {peer.batch_size})\n")
    print("| Work | Time | In H | Must | Aim | Accuracy |\n|---|---|---|---|---|---|")

    def row(work, seconds, accuracy, must=None, aim=None):
        def in_h(ratio):
            return f"H/{1 / ratio:,.3g}" if ratio < 1 else f"{float(f'{ratio:.3g}'):,.10g} H"

        scale, unit = next(u for u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= u[0])
        goals = [
            f"{in_h(goal)} {'met' if seconds <= goal * h else 'missed'}" if goal else ""
            for goal in (must, aim)
        ]
        cells = [work, f"{seconds / (scale or 1e-9):.3g} {unit}", in_h(seconds / h), *goals, accuracy]
        print(f"| {' | '.join(cells)} |", flush=True)

    path, hundred = folder / "stable.nc", scenario("nrho-stable", {"until": "1T", "count": 100}, "nrho-9-2")
    building = best(lambda: rsmaps.build(hundred, path, overwrite=True), 3)
    catalog = rsmaps.open_catalog(path)
    reach, summary = catalog["case"].at("1T"), catalog.to_xarray()
    section, impulses = reach.section, in_ball(1_000_000)
    lower, upper = np.reshape(section.envelope().bounds, (2, 2))
    size, points = np.linalg.norm(upper - lower), RANDOM.uniform(lower, upper, (1_000_000, 2))
    check = rsmaps.validate(
        rsmaps.build(scenario("nrho-stable", ["1T"], "nrho-9-2"), folder / "one.nc"), samples=10_000
    )[0]
    miss = np.linalg.norm(
        reach.position.evaluate(impulses[:4096]) - integrate(peer, impulses[:4096]), axis=1
    ).max()
    accuracy = f"{check.error / size:.1e} of the set's size; positions within {1e3 * miss:.1f} m of heyoka's"
    row(
        "`evaluate`, an impulse of a million",
        best(lambda: section.evaluate(impulses)) / 1e6,
        accuracy,
        1 / 150,
        1 / 500,
    )

    wrong = (section.contains(points) != shapely.intersects_xy(section.envelope(), *points.T)).sum()
    seconds = best(lambda: fresh(section).contains(points)) / 1e6
    row(
        "`contains`, a point of a million, envelope included",
        seconds,
        f"{wrong} differ from the envelope",
        1 / 50,
        1 / 300,
    )

    def inverse(work, found, targets, costs, *goals):
        seconds = best(lambda: fresh(found).min_impulse(targets), 2) / len(targets)
        answers = found.min_impulse(targets)
        reached = np.isfinite(answers[:, 0])
        landing = np.linalg.norm(found.evaluate(answers[reached]) - targets[reached], axis=1).max()
        if costs is None:
            verdict = f"{(reached != found.contains(targets)).sum()} differ from `contains`"
        else:
            cheap = np.linalg.norm(answers, axis=1) <= costs + 1e-9
            verdict = f"{(~cheap).sum()} lost or dearer than the true burn"
        row(work, seconds, f"lands within {landing / found.error:.1f} errors; {verdict}", *goals)

    costs = np.linalg.norm(impulses, axis=1)
    inverse(
        "`min_impulse`, a reachable point of 100,000",
        section,
        section.evaluate(impulses[:100_000]),
        costs[:100_000],
        1,
        0.1,
    )
    inverse(
        "`min_impulse`, a point of 100,000 over the bounding box", section, points[:100_000], None, 1, 0.1
    )
    copies = [fresh(section) for _ in range(21)]
    accuracy = f"at most {check.overreach / size:.0e} of the size too large; d_max {check.d_max / size:.0e}"
    row("First `envelope`", best(lambda: copies.pop().envelope(), 20), accuracy, 2000, 200)
    usable, worst = (summary.status == "ok").sum().item(), (summary.error / summary.tolerance).max().item()
    accuracy = f"{usable} maps, errors at most {worst:.2f} of tolerance"
    row("Build of 100 epochs", building, accuracy, 1e6, 2e5)

    command = [
        str(Path(sys.executable).with_name("rsmaps")),
        "contains",
        str(path),
        "case",
        "1T",
        "--point",
        "10,-5",
    ]
    floor = [sys.executable, "-c", "import netCDF4, shapely, click"]
    pairs = [
        [
            best(lambda line=line: subprocess.run(line, check=True, capture_output=True), 1)
            for line in (command, floor)
        ]
        for _ in range(8)
    ]
    ours, theirs = np.min(pairs, axis=0)
    goals = " | ".join(f"{goal}× {'met' if ours <= goal * theirs else 'missed'}" for goal in (2, 1.3))
    ratio = f"{ours / theirs:.2f}× the imports"
    print(f"| `rsmaps contains`, whole process | {ours * 1e3:.0f} ms | {ratio} | {goals} | |")

    perilune = rsmaps.build(scenario("nrho-9-2", ["0.5T"], "nrho-stable"), folder / "perilune.nc")
    many = rsmaps.open_catalog(perilune)["case"].at("0.5T").position
    label = f"9:2 position at perilune, {many.patch_count} patches"
    row(
        f"`evaluate`, {label}", best(lambda: many.evaluate(impulses)) / 1e6, f"error {1e3 * many.error:.0f} m"
    )
    inverse(f"`min_impulse`, {label}", many, many.evaluate(impulses[:20_000]), costs[:20_000])
    for name, argument in (("evaluate", [1.0, 0, -2]), ("contains", [10.0, -5]), ("min_impulse", [10.0, -5])):
        row(f"One scalar `{name}`", best(lambda n=name, a=argument: getattr(section, n)(a), 200), "")
    last = scenario("nrho-stable", ["1T"], "nrho-9-2") | {"observer": []}
    row(
        "Build of 1T alone, order 8",
        best(lambda: rsmaps.build(last, folder / "one.nc", overwrite=True), 3),
        "checks and file included",
    )
    if "--no-variational" not in sys.argv:
        compiling, flying = variational(8)
        row(
            "heyoka's variational equations to 1T, order 8",
            flying,
            f"tolerance 1e-12; after {compiling:.0f} s of compiling",
        )

    opening = f"import rsmaps, numpy; m = rsmaps.open_catalog({str(path)!r})['case'].at('1T').section"
    print("\n| Process | Peak memory |\n|---|---|")
    for work, line in (
        ("`rsmaps contains`", command),
        (
            "`evaluate` of a million impulses",
            [sys.executable, "-c", f"{opening}; m.evaluate(numpy.ones((10**6, 3)))"],
        ),
        (
            "Build of 100 epochs",
            [sys.executable, "-c", f"import rsmaps; rsmaps.build({hundred!r}, {str(folder / 'm.nc')!r})"],
        ),
    ):
        print(f"| {work} | {run_measured(line)[1]:.0f} MB |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
