"""Whether the nominal orbit, or any allowed trajectory, passes below a body's surface."""

from typing import NamedTuple

import numpy as np

from rsmaps._names import spoken
from rsmaps._records import Approaches
from rsmaps._types import Array
from rsmaps.builder.integration import MAX_REVOLUTIONS, TOO_MANY_REVOLUTIONS, Integration
from rsmaps.errors import BuildError
from rsmaps.patches.piecewise import spread_directions
from rsmaps.spaces.spaces import FULL_SIZE
from rsmaps.taylor.integrator import LEAST, S, T
from rsmaps.taylor.machine import FLOATS, call

# Radians between the states of the nominal's march.
_STRIDE = 0.25
# Directions that are tried for a close pass, in a cheap model and in a costly one.
_DENSE, _DENSE_IF_COSTLY, _TOGETHER = 2048, 64, 256
_BISECTIONS = 30


class Coast(NamedTuple):
    """The trajectory with no impulse, as far as it goes."""

    times: Array  # seconds, about a quarter of a radian apart
    states: Array  # (rows, times)
    impact: str = ""  # such as "hits the Moon", if that is what ends it


def depths(integration: Integration, states: Array) -> Array:
    """(..., bodies, n): the least distance so far in radii; infinite where there is none."""
    radii = np.array([radius for _, radius in integration.equations.bodies])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.sqrt(states[..., LEAST:, :]) / radii[:, None], nan=np.inf, posinf=np.inf)


def march(integration: Integration, until: float) -> Coast:
    """Follows the nominal on or back to `until` seconds, or to where it hits a body or a singularity."""
    state, times, halvings, impact = integration.start[:, None], [0.0], 0, ""
    step, states = 0.0, [state]
    while halvings < _BISECTIONS:
        if not halvings:
            step = np.copysign(min(_STRIDE * integration.pace(state)[0], abs(until - times[-1])), until)
        ahead = integration.to_time(state, times[-1] + np.nan_to_num(step))
        while abs(ahead[S, 0] - state[S, 0]) > 2 * _STRIDE:
            step /= 2
            ahead = integration.to_time(state, times[-1] + step)
        if len(below := np.flatnonzero(depths(integration, ahead)[:, 0] < 1)):
            body = integration.equations.bodies[below[0]][0]
            entry = integration.equations.has_air and body == "earth"
            impact = "re-enters the atmosphere" if entry else f"hits {spoken(body)}"
        if len(below) or np.isnan(ahead[S, 0] + step):
            step, halvings = step / 2, halvings + 1
            continue
        state = ahead
        if halvings and len(times) > 1:
            times[-1], states[-1] = times[-1] + step, state
        else:
            times.append(times[-1] + step)
            states.append(state)
        if abs(times[-1]) >= abs(until) * (1 - 1e-15):
            return Coast(np.array([*times[:-1], until]), np.hstack(states))
        turns = abs(state[S, 0]) / (2 * np.pi)
        # A flight that is far past the limit is refused as soon as its pace shows.
        if turns > MAX_REVOLUTIONS or (turns > 20 and turns * until / times[-1] > 20 * MAX_REVOLUTIONS):
            raise BuildError(TOO_MANY_REVOLUTIONS)
    return Coast(np.array(times), np.hstack(states), impact)


def approaches(integration: Integration, causes: Array, states: Array, times: Array) -> Approaches:
    """From the `states` of these `causes` at these times."""
    equations = integration.equations
    if not len(times) or not any(radius for _, radius in equations.bodies):
        return Approaches(times, np.zeros(len(times)), np.full(len(times), np.nan), np.full(len(times), -1))
    # A trajectory lost at a body's centre keeps what it had reached before.
    depth = np.minimum.accumulate(depths(integration, states), axis=0)
    final, u = depth[-1].min(axis=0), causes[:3]
    if final.min() - 1 < np.ptp(np.minimum(final, 1e9)):
        # Close enough that a few directions between those tried could hit.
        dense = spread_directions(_DENSE_IF_COSTLY if equations.is_costly else _DENSE)
        more = np.vstack([dense, causes[3:, np.arange(dense.shape[1]) % causes.shape[1]]])
        blocks = np.split(more, range(_TOGETHER, more.shape[1], _TOGETHER), axis=1)
        found = [
            np.minimum.accumulate(depths(integration, integration.at_times(b, times)), axis=0) for b in blocks
        ]
        depth, u = np.concatenate([depth, *found], axis=2), np.hstack([u, dense])
    hits, least = np.asarray((depth < 1).any(axis=1)), depth.min(axis=2)
    fraction = np.maximum(
        hits[:, np.linalg.norm(u, axis=0) > FULL_SIZE].mean(axis=1), hits.any(axis=1) / u.shape[1]
    )
    radii = np.array([radius for _, radius in equations.bodies]) * equations.length
    return Approaches(times, fraction, least.min(axis=1) * radii[least.argmin(axis=1)], least.argmin(axis=1))


def body_places(integration: Integration, seconds: Array) -> Array:
    """(bodies, 3, times) in km."""
    places = call(integration.equations.places, FLOATS, integration.model_time(seconds)[None])
    return places.reshape(-1, 3, len(seconds)) * integration.equations.length


def nearest_bodies(integration: Integration, states: Array) -> tuple[str, Array, Array]:
    """The names, radii and positions, in km, of the two bodies that these (rows, n) states come nearest."""
    bodies, measured = integration.equations.bodies, integration.measured(states[:, np.isfinite(states[T])])
    places = body_places(integration, measured[T])
    distances = np.linalg.norm(places - measured[:3], axis=1)
    nearest = np.argsort(distances.min(axis=1))[:2]
    radii, positions = np.full(2, np.nan), np.full((2, 3), np.nan)
    for slot, body in enumerate(nearest):
        radii[slot], positions[slot] = bodies[body][1], places[body, :, distances[body].argmin()]
    return "\n".join(bodies[body][0] for body in nearest), radii * integration.equations.length, positions
