"""rsmaps against heyoka in batch mode, on one core, as ratios from one run.

pip install --only-binary heyoka heyoka pandas
python benchmarks/speed.py [PART...]

The parts are the methods of `Report`. `variational` takes minutes, so it runs only when named.
"""

import os

for _name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
# Start-up is timed as an installed package has it, with compiled modules.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import heyoka
import numpy as np
import shapely
from timing import best, run_measured
from watches import FROM_A_TLE, THIN_HALO, THIN_PERIOD, WATCHES, four_days
from windows import flown, integrator

import rsmaps
from rsmaps.astro.constants import ORBITS, SYSTEMS

SYSTEM = SYSTEMS["earth-moon"]
STATE, PERIOD = np.array(ORBITS["nrho-stable"][0]), ORBITS["nrho-stable"][1]
SPEED = 1e3 * SYSTEM.length / SYSTEM.time
RANDOM = np.random.default_rng(0)


def scenario(orbit, observer="nrho-9-2", **keys):
    return {
        "dynamics": {"model": "crtbp", "system": "earth-moon"},
        "case": [{"name": "case", "orbit": orbit, "dv_max": "10 m/s", **keys}],
        "observer": [{"name": "observer", "orbit": observer}] if observer else [],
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


def integrate(integrator, impulses, start=STATE, period=PERIOD):
    width = integrator.batch_size
    starts = np.tile(np.array(start, float), (len(impulses), 1))
    starts[:, 3:] += impulses / SPEED
    batches = starts.reshape(-1, width, 6).transpose(0, 2, 1).copy()
    state = integrator.state
    for batch in batches:
        state[:] = batch
        integrator.set_time(0.0)
        integrator.propagate_until(period)
        batch[:] = state
    return batches.transpose(0, 2, 1).reshape(-1, 6)[:, :3] * SYSTEM.length


def peers():
    """heyoka at 1e-12, which is looser and faster than its default, with each likely batch width."""
    widths = [heyoka.recommended_simd_size() * n for n in (1, 2, 4)]
    return [
        heyoka.taylor_adaptive_batch(equations(), np.ones((6, width)), tol=1e-12, fast_math=True)
        for width in widths
    ]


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
    return pickle.loads(pickle.dumps(found))


class Report:
    """Each method prints some rows. H is for the stable NRHO over one period, the cheapest orbit here."""

    def __init__(self, folder):
        self.folder, self.peers, self.all_h = folder, peers(), []
        self.impulses = in_ball(1_000_000)
        self.costs = np.linalg.norm(self.impulses, axis=1)
        self.hundred = scenario("nrho-stable", epochs={"until": "1T", "count": 100})
        self.stable = self.built("stable", self.hundred)
        self.gateway = self.built("gateway", scenario("nrho-9-2", None, span="1T"))
        print("| Work | Time | In H | Accuracy |\n|---|---|---|---|")

    def built(self, name, tables):
        return rsmaps.open_catalog(rsmaps.build(tables, self.folder / f"{name}.nc"))["case"]

    def measure_h(self):
        return min(best(lambda p=peer: integrate(p, self.impulses[:2048]), 1) for peer in self.peers) / 2048

    def take_h(self):
        """For work that can run only once."""
        self.all_h.append(min(self.measure_h() for _ in range(5)))

    def best(self, work, repeats=5):
        """Measures H in turn with the work, since a shared machine's speed drifts within a run."""
        rounds = min(repeats, 5)
        times = [(best(work, repeats // rounds), self.measure_h()) for _ in range(rounds)]
        seconds, h = np.min(times, axis=0)
        self.all_h.append(h)
        return seconds

    def row(self, work, seconds, accuracy=""):
        ratio = seconds / self.all_h[-1]
        in_h = f"H/{1 / ratio:,.3g}" if ratio < 1 else f"{float(f'{ratio:.3g}'):,.10g} H"
        scale, unit = next(u for u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns")) if seconds >= u[0])
        print(f"| {work} | {seconds / (scale or 1e-9):.3g} {unit} | {in_h} | {accuracy} |", flush=True)

    def inverse(self, work, found, targets, reachable=True):
        seconds = self.best(lambda: fresh(found).min_impulse(targets), 3) / len(targets)
        answers = found.min_impulse(targets)
        reached = np.isfinite(answers[:, 0])
        landing = np.linalg.norm(found.evaluate(answers[reached]) - targets[reached], axis=1).max()
        if reachable:
            cheap = np.linalg.norm(answers, axis=1) <= self.costs[: len(targets)] + 1e-9
            verdict = f"{(~cheap).sum()} lost or dearer than the true burn"
        else:
            verdict = f"{(reached != found.contains(targets)).sum()} differ from `contains`"
        self.row(
            f"`min_impulse`, {work}", seconds, f"lands within {landing / found.error:.1f} errors; {verdict}"
        )

    def section(self):
        section, impulses = self.stable.at("1T").section, self.impulses
        lower, upper = np.reshape(section.envelope().bounds, (2, 2))
        size, points = np.linalg.norm(upper - lower), RANDOM.uniform(lower, upper, (1_000_000, 2))
        self.built("one", scenario("nrho-stable", epochs=["1T"]))
        check = rsmaps.validate(self.folder / "one.nc", samples=10_000)[0]
        seconds = self.best(lambda: section.evaluate(impulses)) / 1e6
        self.row("`evaluate`, stable section, of a million", seconds, f"{check.error / size:.1e} of the size")
        wrong = (section.contains(points) != shapely.intersects_xy(section.envelope(), *points.T)).sum()
        seconds = self.best(lambda: fresh(section).contains(points)) / 1e6
        self.row("`contains`, of a million, envelope included", seconds, f"{wrong} differ from the envelope")
        self.inverse("stable section, of 100,000", section, section.evaluate(impulses[:100_000]))
        self.inverse("of 100,000 over its bounding box", section, points[:100_000], reachable=False)
        copies = [fresh(section) for _ in range(25)]
        accuracy = f"at most {check.overreach / size:.0e} of the size too large"
        self.row("First `envelope`", self.best(lambda: copies.pop().envelope(), 20), accuracy)
        for name, value in (
            ("evaluate", [1.0, 0, -2]),
            ("contains", [10.0, -5]),
            ("min_impulse", [10.0, -5]),
        ):
            self.row(f"One scalar `{name}`", self.best(lambda n=name, v=value: getattr(section, n)(v), 200))

    def perilune(self):
        many = self.built("perilune", scenario("nrho-9-2", None, epochs=["0.5T"])).at("0.5T").position
        label = f"stored 9:2 position at perilune, {many.patch_count} patches"
        seconds = self.best(lambda: many.evaluate(self.impulses)) / 1e6
        self.row(f"`evaluate`, {label}", seconds, f"error {1e3 * many.error:.0f} m")
        self.inverse(label, many, many.evaluate(self.impulses[:20_000]))

    def span(self):
        case, times = self.gateway, RANDOM.uniform(0, self.gateway.span, len(self.impulses))
        true = integrate(self.peers[0], self.impulses[:4096], *ORBITS["nrho-9-2"])
        miss = np.linalg.norm(case.propagate(self.impulses[:4096], "1T")[0] - true, axis=1).max()
        seconds = self.best(lambda: case.propagate(self.impulses, times), 3) / 1e6
        self.row(
            "`propagate`, 9:2 over 1T, of a million", seconds, f"within {1e3 * miss:.2f} m of heyoka at 1T"
        )
        state = [6878.0, 0, 0, 0, 4.7286, 5.966]
        low = {"name": "case", "state": state, "dv_max": "10 m/s", "span": "24 h"}
        low = self.built("low", {"dynamics": {"model": "two-body", "body": "earth"}, "case": [low]})
        for label, reach in (("9:2 at perilune", case.at("0.5T")), ("low orbit at 13 h", low.at("13 h"))):
            targets = reach.position.evaluate(self.impulses[:100_000])
            self.inverse(f"position from a span, {label}, of 100,000", reach.position, targets)

    def thin(self):
        seconds = f"{0.313 * THIN_PERIOD * SYSTEM.time} s"
        keys = {"name": "case", "state": THIN_HALO, "dv_max": "1 m/s", "epochs": [seconds]}
        found = self.built("thin", {**scenario(None, None), "case": [keys]}).at(seconds).position
        true = integrate(self.peers[0], self.impulses[:1024] / 10, THIN_HALO, 0.313 * THIN_PERIOD)
        seconds = self.best(lambda: fresh(found).contains(true)) / len(true)
        self.row(
            "`contains`, a thin halo position, of 1,024",
            seconds,
            f"{(~found.contains(true)).sum()} true points lost",
        )

    def watches(self):
        for name, (tables, moment, observer) in WATCHES.items():
            case = self.built(f"watch-{name}", tables)
            impulses, burns = (
                self.impulses[:20_000] * case.dv_max / 10,
                RANDOM.uniform(0, case.burn_window, 20_000),
            )

            def new(space, name=name, moment=moment, observer=observer):
                reach = rsmaps.open_catalog(self.folder / f"watch-{name}.nc")["case"].at(moment)
                return reach.sky(observer) if space == "sky" else reach.map(space)

            for space in ("sky", "section"):
                self.swept(f"{name} {space}", lambda space=space: new(space), impulses, burns)
            for space in ("position", "sky"):
                found = new(space)
                targets = found.evaluate(impulses[:200], burn=burns[:200])
                seconds = self.best(lambda f=found, t=targets: fresh(f).min_impulse(t), 3) / 200
                cheap = np.linalg.norm(found.min_impulse(targets), axis=1) <= np.linalg.norm(
                    impulses[:200], axis=1
                )
                self.row(
                    f"`min_impulse`, {name} {space}, of 200",
                    seconds,
                    f"{(~cheap).sum()} lost or dearer than the true burn",
                )
            if name == "geo":
                self.pointings(found, found.evaluate(impulses, burn=burns))

    def plan(self):
        tables, _, site = WATCHES["geo"]
        self.built("plan", tables)
        for label, times in ("its last night", {"start": "2 d"}), ("all three nights", {}):

            def rows(times=times):
                return rsmaps.open_catalog(self.folder / "plan.nc")["case"].plan(site, "10 arcmin", **times)

            seconds, found = self.best(rows, 2), rows()
            outcome = f"{len(found)} fields at {len({row['date'] for row in found})} times"
            self.row(f"`plan`, geo, 10′ fields, {label}", seconds, outcome)

    def long_windows(self):
        for name, tables in (
            ("from-a-tle", FROM_A_TLE),
            ("a tenth of four-days", four_days(0.1)),
            ("four-days", four_days()),
        ):
            path = self.folder / f"{name}.nc"
            seconds = self.best(lambda t=tables, p=path: rsmaps.build(t, p, overwrite=True), 1)
            self.row(f"Build of {name}", seconds, f"{path.stat().st_size / 1e6:.2f} MB")

        def new(space):
            reach = rsmaps.open_catalog(path)["case"].at("4.9 d")
            return reach.sky({"position": [90000, 50000, 0]}) if space == "sky" else reach.map(space)

        impulses, burns = self.impulses[:20_000] / 10, RANDOM.uniform(0, 4 * 86400, 20_000)
        for space in ("sky", "section"):
            self.swept(f"four-days {space}", lambda space=space: new(space), impulses, burns)
        # From random starts few points need a burn. Those that are 3 km higher mostly do.
        starts = four_days()["case"][0]["state"] + RANDOM.normal(size=(200, 6)) * np.repeat([1, 1e-3], 3)
        points = flown(integrator(), starts, impulses[:200], burns[:200], 4.9 * 86400)
        for label, km in ("from random starts", 0), ("3 km higher", 3):
            targets = points * (1 + km / np.linalg.norm(points, axis=1, keepdims=True))
            seconds = self.best(lambda t=targets: new("position").min_impulse(t), 1) / 200
            costs = np.linalg.norm(new("position").min_impulse(targets), axis=1)
            outcome = f"{(costs > 0).sum()} need a burn, and {np.isnan(costs).sum()} are out of reach"
            self.row(f"`min_impulse`, four-days position, of 200 {label}", seconds, outcome)

    def swept(self, label, new, impulses, burns):
        seconds, found = self.best(lambda: new().envelope(), 3), new()
        envelope = found.envelope()
        full = impulses * found.dv_max / np.linalg.norm(impulses, axis=1, keepdims=True)
        lost = (found.margin(found.evaluate(full, burn=burns)) < 0).sum()
        inset = envelope.buffer(-1e-3 * np.linalg.norm(np.ptp(np.reshape(envelope.bounds, (2, 2)), axis=0)))
        inside = shapely.get_coordinates(inset.boundary.interpolate(np.arange(200) / 200, normalized=True))
        unreached = (~found.contains(inside)).sum()
        accuracy = f"{lost} of 20,000 full burns outside; {unreached} of 200 points 0.1% inside unreached"
        self.row(f"`envelope` at a new time, {label}", seconds, accuracy)

    def pointings(self, sky, points):
        sky.envelope()
        seconds, centres = self.best(lambda: sky.pointings("10 arcmin"), 3), sky.pointings("10 arcmin")
        offsets = (
            np.abs(points[:, None] - centres) * np.c_[np.cos(points[:, 1]), np.ones(len(points))][:, None]
        )
        missed = (offsets.max(axis=2).min(axis=1) > np.radians(5 / 60)).sum()
        self.row(
            "`pointings`, geo, 10′ fields, envelope aside",
            seconds,
            f"{len(centres)} fields; {missed} of 20,000 points missed",
        )

    def new_times(self):
        case, times = self.gateway, np.linspace(0.03, 0.97, 20) * self.gateway.span
        points, observer = case.propagate([3, -4, 5], times)[0], {"position": [0.0, 0.3, 0.1]}
        for work, query in (
            ("one `contains` on its position", lambda reach, point: reach.position.contains(point)),
            (
                "the sky envelope from a new observer",
                lambda reach, _: reach.sky(observer).envelope().area > 0,
            ),
        ):
            seconds, good = [], 0
            self.take_h()
            for moment, point in zip(times + RANDOM.uniform(0, 1e-4), points, strict=True):
                start = time.perf_counter()
                good += bool(query(case.at(moment), point))
                seconds.append(time.perf_counter() - start)
            self.row(f"`at` a new time, and {work}", np.median(seconds), f"median of 20; {good} right")

    def explain(self):
        keys = {"dv_max": "5 m/s", "burn": {"until": "8 h"}, "span": "12 h"}
        known = {"position": "10 m", "velocity": "1 mm/s", "acceleration": "5e-8 m/s2"}
        case = self.built("window", scenario("nrho-stable", None, uncertainty=known, **keys))
        times = np.linspace(9, 12, 6) * 3600
        x, y, z = (case.propagate([1, -2, 2], times, "5 h")[0] + RANDOM.normal(0, 0.01, (6, 3))).T
        seen = {"time": times, "x": x, "y": y, "z": z, "sigma": 0.01}
        found = case.explain(seen)
        accuracy = f"{found.cost:.3f} of 3 m/s, {found.burn - 18000:+.0f} s"
        self.row("`explain`, six positions, a window of 8 h", self.best(lambda: case.explain(seen)), accuracy)

    def builds(self):
        for work, tables in (
            ("100 epochs", self.hundred),
            ("a span of 1T", scenario("nrho-stable", span="1T")),
            ("1T alone", scenario("nrho-stable", None, epochs=["1T"])),
        ):
            seconds = self.best(lambda t=tables: rsmaps.build(t, self.folder / "built.nc", overwrite=True), 3)
            self.row(f"Build of {work}", seconds, "checks and file included")

    def commands(self):
        path, table = self.folder / "stable.nc", self.folder / "points.csv"
        command = [Path(sys.executable).with_name("rsmaps"), "contains", path, "case", "1T"]
        np.savetxt(table, RANDOM.uniform(-3e3, 3e3, (10**6, 2)), "%.6f", ",", header="x_p,z_p", comments="")
        copying = f"import pandas; pandas.read_csv({str(table)!r}).to_csv({str(self.folder / 'b.csv')!r})"
        for work, words, floor, name, repeats in (
            ("whole process", ["--point", "10,-5"], "import netCDF4, shapely, click", "its imports", 8),
            ("a million rows", ["--input", table, "-o", self.folder / "a.csv"], copying, "pandas", 2),
        ):
            lines = [*command, *words], [sys.executable, "-c", floor]
            (ours, memory), (theirs, _) = np.min(
                [list(map(run_measured, lines)) for _ in range(repeats)], axis=0
            )
            print(
                f"| `rsmaps contains`, {work} | {ours:.3g} s | {ours / theirs:.2f}× {name} | "
                f"{memory:.0f} MB |"
            )

    def variational(self):
        compiling, flying = variational(8)
        self.take_h()
        self.row(
            "heyoka's variational equations to 1T, order 8", flying, f"after {compiling:.0f} s of compiling"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        report = Report(Path(scratch))
        for part in sys.argv[1:] or [
            "section",
            "perilune",
            "span",
            "thin",
            "watches",
            "plan",
            "long_windows",
            "new_times",
            "explain",
            "builds",
            "commands",
        ]:
            getattr(report, part)()
        if report.all_h:
            least, middle, most = 1e6 * np.percentile(report.all_h, [0, 50, 100])
            print(f"\nH = {middle:.2f} µs, from {least:.2f} to {most:.2f} (heyoka {heyoka.__version__})")
