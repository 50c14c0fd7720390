"""The true trajectories of a stored case."""

from collections.abc import Iterator

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.frames import local_axes
from rsmaps.astro.units import DAY
from rsmaps.builder.scenario.dynamics import Dynamics
from rsmaps.builder.scenario.forces import Forces
from rsmaps.dynamics.coast import body_places, fly_coast
from rsmaps.dynamics.integration import Integration
from rsmaps.dynamics.runge_kutta import S, T
from rsmaps.flow.case import CaseRecord

# Kicks that stand in for the unmodelled forces: at least so many in all, and so many a stride.
_FEWEST_KICKS = 200
_KICKS_A_STRIDE = 2
# Radians between the states at which a revolution is timed.
_STEP = 0.1


def integration_of(case: CaseRecord, dynamics: Dynamics, end: float, forces: Forces) -> Integration:
    state = np.append(case.position, case.velocity / 1e3) / dynamics.units
    first = min(case.burn, 0.0)
    last = max(case.burn + max(end, np.nan_to_num(case.span)), 0.0)
    model = dynamics.model(case.date, first, last, forces)
    equations = model.equations(state, (last - first) / dynamics.time)
    return Integration.of(equations, np.append(state, case.burn / dynamics.time), case.dv_max / 1e3)


def _from_own_time(at_burn: Integration, case: CaseRecord) -> Integration:
    """With the uncertainty, which is that of the scenario's own state, before the coast to the burn."""
    origin = at_burn.to_time(at_burn.start[:, None], -case.burn)[:S, 0]
    return Integration.of(at_burn.equations, origin, at_burn.dv_max, case.spread).burning_at(at_burn.start[T])


def _revolution(integration: Integration) -> float:
    """The seconds in which the nominal goes once round a body, or a day if that is shorter.

    It is timed along the flight, and so owes nothing to the period that the catalog stores.
    """
    coast = Integration.of(integration.equations, integration.origin[:S])
    state = coast.origin[:, None]
    if not coast.equations.bodies:
        return min(2 * np.pi * coast.pace(state)[0], DAY)

    def directions(state: Array) -> Array:
        measured = coast.measured(state)
        offsets = measured[:3, 0] - body_places(coast, measured[T])[:, :, 0]
        return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)

    seconds = [0.0]
    swept = [np.zeros(len(coast.equations.bodies))]
    while seconds[-1] < DAY and swept[-1].max() < 2 * np.pi:
        ahead = coast.to_s(state, state[S] + _STEP)
        if not coast.measured(ahead)[T, 0] < DAY:
            ahead = coast.to_time(state, DAY + 1)
        if np.isnan(ahead[S, 0]):
            # It came down first, so its rate so far stands in.
            return min(seconds[-1] * 2 * np.pi / swept[-1].max(), DAY) if seconds[-1] else DAY
        chords = np.linalg.norm(directions(ahead) - directions(state), axis=1)
        seconds.append(coast.measured(ahead)[T, 0])
        swept.append(swept[-1] + 2 * np.arcsin(chords / 2))
        state = ahead
    return min(float(np.interp(2 * np.pi, np.max(swept, axis=1), seconds)), DAY)


def _kick_times(integration: Integration, case: CaseRecord, times: Array) -> Array:
    """They cover these times, the burn and the case's own time."""
    first = min(-case.burn, 0.0)
    last = max(-case.burn, times[-1])
    earliest = integration.start if case.burn < 0 else integration.origin
    strides = first + fly_coast(Integration.of(integration.equations, earliest[:S]), last - first).times
    places = np.linspace(0, len(strides) - 1, max(_KICKS_A_STRIDE * len(strides), _FEWEST_KICKS))
    return np.union1d(np.interp(places, np.arange(len(strides)), strides), times)


def uncertain_states(
    at_burn: Integration, case: CaseRecord, inputs: Array, times: Array, random: np.random.Generator
) -> Iterator[Array]:
    """At each time, with a random error of the state and random unmodelled forces."""
    integration = _from_own_time(at_burn, case)
    count = inputs.shape[1]
    steady = case.acceleration * random.normal(size=(count, 3))
    inputs = np.vstack([inputs, random.normal(size=(6, count))])
    if not case.free.noise:
        yield from integration.through(inputs, times)
        return
    grid = _kick_times(integration, case, times)
    spans = np.diff(np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]])
    # White noise whose mean over a time T has the variance σ² adds σ²·T to that of the velocity each second.
    density = case.acceleration**2 * _revolution(integration)
    seeds = random.integers(2**63, size=len(grid))

    def push(states: Array, index: int) -> Array:
        axes = local_axes("rtn", states[:3].T, states[3:6].T)
        pushes = np.einsum("ni,nij->jn", steady, np.where(np.isnan(axes), np.eye(3), axes)) * spans[index]
        white = np.random.default_rng(seeds[index]).normal(size=(3, count))
        return (pushes + np.sqrt(density * spans[index]) * white) / integration.units[3:6]

    # A burn before the case's own time starts from where the same forces, flown back, leave the state.
    offsets = np.zeros((T, count))
    if case.burn < 0:
        known = states = integration.unburned(inputs)
        for index in np.flatnonzero(grid < -case.burn)[::-1]:
            states = integration.to_time(states, grid[index])
            states[3:6] -= push(states, index)
        offsets = (states - integration.to_time(known, grid[0]))[:T]

    def kick(states: Array, index: int) -> None:
        if index == 0:
            states[:T] += offsets
        states[3:6] += push(states, index)

    flight = integration.through(inputs, grid, kick)
    yield from (states for time, states in zip(grid, flight, strict=True) if time in times)
