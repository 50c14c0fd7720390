"""Checks a catalog against seeded Monte Carlo integration."""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from rsmaps._toml import TomlTable
from rsmaps._types import Array
from rsmaps.builder.integration import Integration
from rsmaps.builder.spaces import Position, Section, Sky, largest_miss, plane_axes
from rsmaps.errors import ImpactWarning, InputError
from rsmaps.geometry.interior import inner_points
from rsmaps.patches import Patches
from rsmaps.patches.piecewise import spread_directions
from rsmaps.query.case import Case, Reach, stored_case
from rsmaps.query.catalog import Catalog, open_catalog
from rsmaps.query.maps import Map, PlaneMap, contents, usable_patches
from rsmaps.scenario.dynamics import Dynamics, is_custom, read_dynamics
from rsmaps.scenario.scenario import Source, load

MAX_SAMPLES = 1_000_000
# Trajectories times epochs held in memory together.
_BATCH = 200_000
_OUTLINE = 256


@dataclass(frozen=True)
class Check:
    """One map's result, in the map's unit. The envelope's figures are NaN for a position map."""

    case: str
    epoch: str
    space: str
    status: str
    passed: bool  # False only for a map that is stored as good and is out of tolerance
    error: float = math.nan
    tolerance: float = math.nan
    area: float = math.nan
    d_max: float = math.nan  # of the true point furthest outside the envelope
    p_index: float = math.nan  # 100 d_max² / area, in per cent
    overreach: float = math.nan  # how far the envelope reaches beyond the true set, at most


def validate(
    catalog: str | os.PathLike[str] | Catalog,
    case: str | None = None,
    *,
    samples: int = 1000,
    seed: int = 0,
    scenario: Source | None = None,
    envelope: str = "folds",
) -> list[Check]:
    """Checks each map of a case, or of all. A user's own dynamics run only if `scenario` is given."""
    if not isinstance(catalog, Catalog):
        with open_catalog(catalog) as opened:
            return validate(opened, case, samples=samples, seed=seed, scenario=scenario, envelope=envelope)
    if (
        not isinstance(samples, int)
        or not 1 <= samples <= MAX_SAMPLES
        or not isinstance(seed, int)
        or seed < 0
    ):
        raise InputError(
            f"samples must be from 1 to the limit of {MAX_SAMPLES}, and seed a whole number from 0"
        )
    models: dict[object, Dynamics] = {}
    checks: list[Check] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImpactWarning)
        for name in catalog if case is None else [case]:
            file = stored_case(catalog[name]).file
            if file not in models:
                tables, folder = load(file.scenario() if scenario is None else scenario)
                keys = TomlTable(TomlTable(tables, "scenario").get("dynamics"), "dynamics")
                if is_custom(keys) and scenario is None:
                    raise InputError(
                        f"case {name!r} uses the model {keys.text('model')}, "
                        "and a catalog alone never runs code; pass its scenario (--scenario FILE)"
                    )
                models[file] = read_dynamics(keys, folder)
            checks += _check_case(catalog[name], models[file], samples, seed, envelope)
    return checks


def _check_case(case: Case, dynamics: Dynamics, samples: int, seed: int, method: str) -> Iterator[Check]:
    record = stored_case(case).record
    state = np.append(record.position, record.velocity * dynamics.time / 1e3) / dynamics.length
    end = record.burn + case.epochs[-1]
    equations = dynamics.model(record.date, 0.0, end).equations(state, end / dynamics.time)
    direct = Integration(
        equations, np.append(state, record.burn / dynamics.time), case.dv_max / equations.speed
    )
    times = (record.burn + case.epochs) / dynamics.time
    random = np.random.default_rng(seed)
    u = random.normal(size=(3, samples))
    u /= np.linalg.norm(u, axis=0)
    if case.method != "angles":
        # Errors and boundaries are mostly on the sphere, so only one sample in four lies inside it.
        u[:, 3::4] *= random.random(samples // 4) ** (1 / 3)
    nominal = direct.at_times(np.zeros((3, 1)), times)[:, :, 0]
    step = max(1, _BATCH // samples)
    for start in range(0, len(times), step):
        indices = np.arange(len(times))[start : start + step]
        reaches = [Reach(case, int(index)) for index in indices]
        crossed = indices[[reach.section.status == "ok" for reach in reaches]]
        crossings = dict(zip(crossed, direct.crossings(u, nominal[crossed])[0], strict=True))
        for index, reach, states in zip(indices, reaches, direct.at_times(u, times[indices]), strict=True):
            for found in (reach.section, reach.position, *map(reach.sky, case.observers)):
                names = case.name, reach.label, found.space, found.status
                if found.status != "ok":
                    yield Check(*names, passed=True)
                    continue
                space = _space(found, direct, nominal[index])
                truth = space.values(crossings[index] if found.space == "section" else states)
                error = largest_miss(found.evaluate(case.dv_max * u.T).T, truth)
                passed = error <= found.tolerance
                figures = (
                    _envelope_figures(found, space, truth, method)
                    if isinstance(found, PlaneMap) and error < np.inf
                    else ()
                )
                yield Check(*names, passed, error, found.tolerance, *figures)


def _space(found: Map, direct: Integration, nominal: Array) -> Position:
    if found.space == "section":
        return Section(direct, nominal, plane_axes(nominal, 1e300))
    if found.space == "position":
        return Position(direct, nominal)
    return Sky(direct, nominal, contents(found).record.observer_position / direct.equations.length)


def _envelope_figures(
    found: PlaneMap, space: Position, truth: Array, method: str
) -> tuple[float, float, float, float]:
    geometry = found.envelope(method=method)
    shapely.prepare(geometry)
    outside = truth.T[~shapely.intersects_xy(geometry, truth[0], truth[1])]
    d_max = float(shapely.distance(geometry, shapely.points(outside)).max(initial=0.0))
    outline = geometry.boundary if geometry.area else geometry
    if outline.length:
        outline = shapely.line_interpolate_point(outline, np.linspace(0, 1, _OUTLINE), normalized=True)
    points = shapely.get_coordinates(outline).T
    # The true image of any allowed impulse bounds the distance to the true set from above.
    overreach = largest_miss(
        points, space.values(space.states(_nearest_impulses(usable_patches(found), points)))
    )
    return geometry.area, d_max, 100 * d_max**2 / geometry.area if geometry.area else math.nan, overreach


def _nearest_impulses(patches: Patches, points: Array) -> Array:
    """Allowed impulses whose images come nearest these points, by Levenberg-Marquardt from a dense sample."""

    def allowed(w: Array) -> Array:
        return w / np.maximum(np.linalg.norm(w, axis=0), 0.0 if patches.on_sphere else 1.0)

    def image(w: Array) -> Array:
        return patches.at(patches.chart(allowed(w)))

    # Starts on the sphere lie outside it, where a step changes only the direction.
    seeds = np.hstack([1.5 * spread_directions(8000), inner_points()])
    count = 4
    w = seeds[:, KDTree(image(seeds).T).query(points.T, count)[1].ravel()]
    goals = np.repeat(points, count, axis=1)
    w, miss = _descend(image, w, goals)
    return allowed(
        w.reshape(3, -1, count)[:, np.arange(points.shape[1]), miss.reshape(-1, count).argmin(axis=1)]
    )


def _descend(image: Callable[[Array], Array], w: Array, goals: Array) -> tuple[Array, Array]:
    residual, damping = goals - image(w), np.full(w.shape[1], 1e-2)
    for _ in range(30):
        jacobian = np.stack(
            [(image(w + step[:, None]) - goals + residual).T / 1e-6 for step in 1e-6 * np.eye(3)], axis=2
        )
        gram = jacobian @ jacobian.transpose(0, 2, 1)
        gram += (damping * np.trace(gram, axis1=1, axis2=2) + 1e-300)[:, None, None] * np.eye(2)
        trial = w + np.einsum("nia,ni->an", jacobian, np.linalg.solve(gram, residual.T[:, :, None])[:, :, 0])
        left = goals - image(trial)
        better = np.hypot(*left) < np.hypot(*residual)
        w, residual = np.where(better, trial, w), np.where(better, left, residual)
        damping = np.clip(damping * np.where(better, 0.2, 6.0), 1e-12, 1e6)
    return w, np.hypot(*residual)
