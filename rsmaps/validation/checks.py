"""Each map against trajectories with random impulses, burn times and errors."""

import json
import math
import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rsmaps._toml import TomlTable
from rsmaps._types import Array
from rsmaps.builder.integration import NO_IMPULSE, Integration
from rsmaps.errors import InputError, RsmapsWarning
from rsmaps.flow.ladder import Nominal
from rsmaps.patches.fitting import largest_miss
from rsmaps.query.arguments import check_confidence
from rsmaps.query.case import Case, stored_case
from rsmaps.query.catalog import Catalog, open_catalog
from rsmaps.query.maps import Map, PlaneMap, contents
from rsmaps.scenario.dynamics import Dynamics, is_custom, read_dynamics
from rsmaps.scenario.scenario import Source, load
from rsmaps.spaces.spaces import Position, Section, Sky, Space, plane_axes
from rsmaps.validation.envelopes import envelope_figures
from rsmaps.validation.truths import integration_of, uncertain_states

MAX_SAMPLES = 1_000_000
# Trajectories times epochs held in memory together.
_BATCH = 200_000
# Of a span, besides its end.
_RANDOM_TIMES = 4
# A region is short if it holds this many standard errors fewer truths than it should.
_STANDARD_ERRORS = 3.5


@dataclass(frozen=True)
class Check:
    """One map's result, in the map's unit. The envelope's figures are NaN for a position map."""

    case: str
    epoch: str
    space: str
    status: str
    passed: bool  # False only for a map that is stored as good and is out of tolerance, or holds too few
    error: float = math.nan
    tolerance: float = math.nan
    area: float = math.nan
    d_max: float = math.nan  # of the true point furthest outside the envelope
    p_index: float = math.nan  # 100 d_max² / area, in per cent
    overreach: float = math.nan  # how far the envelope reaches beyond the true set, at most
    coverage: float = math.nan  # with an uncertain orbit, the share of sampled truths that the region holds


def validate(
    catalog: str | os.PathLike[str] | Catalog,
    case: str | None = None,
    *,
    samples: int = 1000,
    seed: int = 0,
    scenario: Source | None = None,
    envelope: str = "folds",
    confidence: float = 0.99,
) -> list[Check]:
    """Checks each map of a case, or of all. A user's own dynamics run only if `scenario` is given."""
    if not isinstance(catalog, Catalog):
        with open_catalog(catalog) as opened:
            return validate(
                opened,
                case,
                samples=samples,
                seed=seed,
                scenario=scenario,
                envelope=envelope,
                confidence=confidence,
            )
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
        warnings.simplefilter("ignore", RsmapsWarning)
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
            checks += _check_case(
                catalog[name], models[file], samples, seed, envelope, check_confidence(confidence)
            )
    return checks


def _check_case(
    case: Case, dynamics: Dynamics, samples: int, seed: int, method: str, confidence: float
) -> Iterator[Check]:
    record, random = stored_case(case).record, np.random.default_rng(seed)
    u = random.normal(size=(3, samples))
    u /= np.linalg.norm(u, axis=0)
    if case.method != "angles":
        # Errors and boundaries are mostly on the sphere, so only one sample in four lies inside it.
        u[:, 3::4] *= random.random(samples // 4) ** (1 / 3)
    burns, times = random.random(samples) * (case.burn_window or 0.0), case.epochs
    if case.span:
        shares = np.append(random.random(_RANDOM_TIMES), 1.0)
        times = np.union1d(times, shares * record.usable_span)
    integration = integration_of(record, dynamics, times[-1], json.loads(record.forces or "{}"))
    reaches = [case.at(float(time)) for time in times]
    maps = [[reach.section, reach.position, *map(reach.sky, case.observers)] for reach in reaches]
    usable = [index for index, row in enumerate(maps) if any(found.status == "ok" for found in row)]
    flown = integration.at_times(NO_IMPULSE, times[usable])[:, :, 0]
    nominals = dict(zip(usable, integration.nominals(flown.T.copy()), strict=True))
    causes = np.vstack([u, burns]) if case.burn_window else u
    flight, crossings = integration.through(causes, times[usable]), {}
    uncertain = uncertain_states(integration, record, np.vstack([u, burns]), times[usable], random)
    for index, reach in enumerate(reaches):
        states = integration.measured(next(flight)) if index in nominals else np.zeros(0)
        strays = next(uncertain) if index in nominals and record.is_uncertain else None
        if maps[index][0].status == "ok" and index not in crossings:
            # With a window, which burns count differs from one time to the next.
            group = [k for k in usable if k >= index and maps[k][0].status == "ok"][
                : 1 if case.burn_window else max(_BATCH // samples, 1)
            ]
            so_far = np.vstack([u * (burns <= reach.epoch), np.minimum(burns, reach.epoch)])[: len(causes)]
            crossings = dict(
                zip(group, integration.all_crossings(so_far, [nominals[k] for k in group]), strict=True)
            )
        for found in maps[index]:
            check = Check(case.name, reach.label, found.space, found.status, passed=True)
            if found.status == "ok":
                space = _space(found, integration, nominals[index])
                truth = space.values(crossings[index].states if found.space == "section" else states)
                error = largest_miss(found.evaluate(case.dv_max * u.T, burn=burns).T, truth)
                drawn = isinstance(found, PlaneMap) and error < np.inf
                figures = envelope_figures(found, space, truth, method) if drawn else ()  # type: ignore[arg-type]
                check = Check(
                    case.name,
                    reach.label,
                    found.space,
                    "ok",
                    error <= found.tolerance,
                    error,
                    found.tolerance,
                    *figures,
                )
                if strays is not None:
                    check = _with_coverage(
                        check, found, _stray_values(integration, space, strays), confidence
                    )
            yield check


def _space(found: Map, integration: Integration, nominal: Nominal) -> Space:
    if found.space == "section":
        return Section(integration, nominal, plane_axes(nominal._replace(pace=1e100)))
    if found.space == "position":
        return Position(integration, nominal)
    return Sky(integration, nominal, contents(found).record.observer_position)


def _stray_values(integration: Integration, space: Space, states: Array) -> Array:
    if isinstance(space, Section):
        nominal = space.nominal
        level = nominal.direction @ nominal.position / integration.equations.length
        states = integration.moved(
            integration.to_s(states, nominal.s), np.append(nominal.direction, np.zeros(5)), level, 2.0
        )
    values = space.values(integration.measured(states))
    return values[:, np.isfinite(values[0])]


def _with_coverage(check: Check, found: Map, truths: Array, confidence: float) -> Check:
    count = max(truths.shape[1], 1)
    held = float(found.contains(truths.T, confidence=confidence).sum() / count)
    least = confidence - _STANDARD_ERRORS * math.sqrt(confidence * (1 - confidence) / count) - 1 / count
    return replace(check, passed=check.passed and held >= least, coverage=held)
