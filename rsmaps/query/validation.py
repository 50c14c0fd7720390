"""Each map against trajectories with random impulses, burn times and errors."""

import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.builder.impacts import floor_radii
from rsmaps.builder.scenario.dynamics import Dynamics, read_dynamics
from rsmaps.builder.scenario.scenario import Source, load
from rsmaps.dynamics.crossings import Crossings, Nominal
from rsmaps.dynamics.integration import Integration
from rsmaps.dynamics.runge_kutta import LEAST
from rsmaps.dynamics.variables import NO_IMPULSE
from rsmaps.errors import InputError, RsmapsWarning
from rsmaps.files.dynamics_table import is_custom
from rsmaps.files.toml_table import TomlTable
from rsmaps.observables.events import AtPlane, Flown
from rsmaps.observables.names import OBSERVABLES
from rsmaps.observables.observable import Setting
from rsmaps.observables.sampling import Sampler
from rsmaps.polynomials.fitting import largest_miss
from rsmaps.query.arguments import check_confidence
from rsmaps.query.case import Case
from rsmaps.query.catalog import Catalog, open_catalog
from rsmaps.query.envelope_checks import envelope_figures
from rsmaps.query.maps import Map, PlaneMap
from rsmaps.query.true_flights import integration_of, uncertain_states
from rsmaps.store.records import stored_maps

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
    are_whole = isinstance(samples, int) and isinstance(seed, int)
    if not (are_whole and 1 <= samples <= MAX_SAMPLES and seed >= 0):
        raise InputError(
            f"samples must be from 1 to the limit of {MAX_SAMPLES}, and seed a whole number from 0"
        )
    models: dict[object, Dynamics] = {}
    checks: list[Check] = []
    with warnings.catch_warnings(action="ignore", category=RsmapsWarning):
        for name in catalog if case is None else [case]:
            file = catalog[name].stored.file
            if file not in models:
                models[file] = _dynamics_of(catalog[name], scenario)
            burns = _MonteCarlo(catalog[name], models[file], samples, seed)
            checks += burns.checks(envelope, check_confidence(confidence))
    return checks


def _without_weather_file(dynamics: Any) -> Any:
    """A case holds the weather that it was built with, and the file may have changed since, or be gone."""
    if not isinstance(dynamics, Mapping):
        return dynamics
    kept = (key for key in dynamics if str(key).lower() != "space_weather")
    return {key: _without_weather_file(dynamics[key]) for key in kept}


def _dynamics_of(case: Case, scenario: Source | None) -> Dynamics:
    tables, folder = load(case.stored.file.scenario() if scenario is None else scenario)
    keys = TomlTable(_without_weather_file(TomlTable(tables, "scenario").get("dynamics")), "dynamics")
    if is_custom(keys) and scenario is None:
        raise InputError(
            f"case {case.name!r} uses the model {keys.text('model')}, "
            "and a catalog alone never runs code; pass its scenario (--scenario FILE)"
        )
    return read_dynamics(keys, folder)


class _Flight(NamedTuple):
    """The true trajectories at one time."""

    nominal: Nominal
    exact: Flown
    uncertain: Flown | None  # with random errors of the state and of the forces


class _MonteCarlo:
    """Random burns of one case, which are flown once through all the times that are checked."""

    def __init__(self, case: Case, dynamics: Dynamics, samples: int, seed: int) -> None:
        # Flights count from the earliest burn, and so do these times.
        self._case = case
        self._record = case.stored.record.counted_from(case.earliest_burn)
        self._random = random = np.random.default_rng(seed)
        self._u = random.normal(size=(3, samples))
        self._u /= np.linalg.norm(self._u, axis=0)
        if case.method != "angles":
            # Errors and boundaries are mostly on the sphere, so only one sample in four lies inside it.
            self._u[:, 3::4] *= random.random(samples // 4) ** (1 / 3)
        self._burns = self._record.burns_at(random.random(samples))
        self._times = case.epochs - case.earliest_burn
        if case.span:
            shares = np.append(random.random(_RANDOM_TIMES), 1.0)
            self._times = np.union1d(self._times, shares * self._record.usable_span)
        forces = json.loads(self._record.forces or "{}")
        if case.stored.weather:
            forces["weather"] = case.stored.weather
        self._integration = integration_of(self._record, dynamics, self._times[-1], forces)

    def _inputs(self, time: float) -> Array:
        """A burn that is still to come counts as none."""
        return np.vstack([self._u * (self._burns <= time), np.minimum(self._burns, time)])

    def _crossings(self, nominals: list[Nominal], times: Array) -> Iterator[Crossings]:
        """Of each one's section. Times by which the same burns have been made share their flights."""
        size = max(_BATCH // len(self._burns), 1)
        last_burns = self._record.in_window(times)
        for last_burn in np.unique(last_burns):
            inputs = self._inputs(last_burn)
            alike = list(compress(nominals, last_burns == last_burn))
            for first in range(0, len(alike), size):
                yield from self._integration.all_crossings(inputs, alike[first : first + size])

    def checks(self, method: str, confidence: float) -> Iterator[Check]:
        case = self._case
        integration = self._integration
        reaches = [case.at(float(time + case.earliest_burn)) for time in self._times]
        maps = [[reach.map(blank.label) for blank in stored_maps(case.observers)] for reach in reaches]
        is_flown = np.array([any(found.status == "ok" for found in row) for row in maps])
        flights = self._flights(self._times[is_flown], list(compress(maps, is_flown)))
        for reach, row, flown in zip(reaches, maps, is_flown, strict=True):
            flight = next(flights) if flown else None
            for found in row:
                check = Check(case.name, reach.label, found.space, found.status, passed=True)
                if flight and found.status == "ok":
                    sample = _sampler(found, integration, flight.nominal)
                    check = self._measured(check, found, sample, _values(sample, flight.exact), method)
                    if flight.uncertain:
                        check = _with_coverage(check, found, _values(sample, flight.uncertain), confidence)
                yield check

    def _flights(self, times: Array, maps: list[list[Map]]) -> Iterator[_Flight]:
        """At each time, for its maps. Crossings are costly, so they are found only if a map needs them."""
        integration = self._integration
        nominals = integration.nominals(integration.at_times(NO_IMPULSE, times)[:, :, 0].T.copy())
        needs_crossings = [
            any(
                found.status == "ok" and isinstance(_sampler(found, integration, nominal).event, AtPlane)
                for found in row
            )
            for nominal, row in zip(nominals, maps, strict=True)
        ]
        crossings = self._crossings(list(compress(nominals, needs_crossings)), times[needs_crossings])
        exact_states = integration.through(self._inputs(np.inf), times)
        inputs = np.vstack([self._u, self._burns])
        stray_states = uncertain_states(integration, self._record, inputs, times, self._random)
        for nominal, states in zip(nominals, exact_states, strict=True):
            exact = Flown(integration.crossings_of(states), partial(next, crossings))
            uncertain = None
            if self._record.free.is_uncertain:
                uncertain = _with_section(integration, nominal, self._still_flying(next(stray_states)))
            yield _Flight(nominal, exact, uncertain)

    def _still_flying(self, states: Array) -> Array:
        """The integrator's rows, with NaN for each trajectory that has passed below a floor."""
        equations = self._integration.equations
        floors = floor_radii(equations, self._record.min_altitude) / equations.length
        return np.where((states[LEAST:] < floors[:, None] ** 2).any(axis=0), np.nan, states)

    def _measured(self, check: Check, found: Map, sample: Sampler, truth: Array, method: str) -> Check:
        burns = self._burns + self._case.earliest_burn
        values = found.evaluate(self._case.dv_max * self._u.T, burn=burns).T
        # The true trajectories go on through the ground.
        is_flying = ~np.isnan(values[0])
        truth = truth[:, is_flying]
        error = largest_miss(values[:, is_flying], truth) if is_flying.any() else 0.0
        check = replace(check, passed=error <= found.tolerance, error=error, tolerance=found.tolerance)
        if not isinstance(found, PlaneMap) or error == np.inf:
            return check
        area, d_max, p_index, overreach = envelope_figures(found, sample, truth, method)
        return replace(check, area=area, d_max=d_max, p_index=p_index, overreach=overreach)


def _sampler(found: Map, integration: Integration, nominal: Nominal) -> Sampler:
    record = found.contents.record
    # The map exists, so the nominal does not stand still, whatever its pace.
    setting = Setting.at(nominal._replace(pace=np.inf), 0.0, record.observer_position)
    observable = OBSERVABLES[record.space](setting)
    return Sampler(observable, observable.event(nominal), integration, integration.dv_max)


def _values(sample: Sampler, flown: Flown) -> Array:
    return sample.observable.values(sample.event.cross(flown, NO_IMPULSE).states)


def _with_section(integration: Integration, nominal: Nominal, states: Array) -> Flown:
    """For trajectories with random forces, which cannot be flown again. They coast on to the plane."""

    def on_the_section() -> Crossings:
        near = integration.to_s(states, nominal.s)
        return integration.crossings_of(integration.to_plane(near, nominal, reach=2.0))

    return Flown(integration.crossings_of(states), on_the_section)


def _with_coverage(check: Check, found: Map, truths: Array, confidence: float) -> Check:
    truths = truths[:, np.isfinite(truths[0])]
    count = max(truths.shape[1], 1)
    held = float(found.contains(truths.T, confidence=confidence).sum() / count)
    least = confidence - _STANDARD_ERRORS * math.sqrt(confidence * (1 - confidence) / count) - 1 / count
    return replace(check, passed=check.passed and held >= least, coverage=held)
