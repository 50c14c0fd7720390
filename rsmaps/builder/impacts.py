"""Whether the nominal orbit, or any allowed trajectory, passes below a body's surface.

    depth(t) = (least distance from the body's centre up to t) / (its radius),    and an impact is depth < 1

This is sampled, not bounded. More impulses are tried where those at hand come near to a surface.
"""

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import lengths, spread_directions
from rsmaps.dynamics.coast import body_places, least_radii
from rsmaps.dynamics.integration import Integration
from rsmaps.dynamics.model import Equations
from rsmaps.dynamics.runge_kutta import LEAST, T
from rsmaps.dynamics.variables import FULL_SIZE, IMPULSE
from rsmaps.flow.ground import floor_altitude, surface_radius
from rsmaps.store.records import Approaches

# Directions that are added for a close pass. They are under 5° apart.
_MORE_DIRECTIONS = 2048
# With a gravity field or drag, only so many can be afforded.
_MORE_DIRECTIONS_IF_COSTLY = 64
# They are flown so many at a time, since each keeps its state at every time.
_BLOCK = 256
# In radii. It stands for an infinite depth, where two are to be subtracted.
_FAR = 1e9
# One that was not sampled, or that meets its section late, may descend by this share more than the sample.
_UNSEEN_DESCENT = 0.1
# A catalog keeps so many bodies for its pictures.
_BODIES_KEPT = 2


def approaches(integration: Integration, inputs: Array, states: Array, times: Array) -> Approaches:
    """From the (times, rows, n) `states` of these (inputs, n) trajectories, at these seconds."""
    equations = integration.equations
    radii = np.array([radius for _, radius in equations.bodies]) * equations.length
    if not len(times) or not radii.any():
        return _no_approaches(times)

    u = inputs[IMPULSE]
    depth = _depths_so_far(integration, states)
    if _may_hide_an_impact(depth):
        more = _more_inputs(inputs, equations.is_costly)
        u = np.hstack([u, more[IMPULSE]])
        depth = np.concatenate([depth, _flown_depths(integration, more, times)], axis=2)

    least_depth = depth.min(axis=2)
    body = least_depth.argmin(axis=1)
    return Approaches(
        times=times,
        impact_fraction=_impact_fraction(depth, u),
        least_radius=least_depth.min(axis=1) * radii[body],
        body=body,
    )


def _no_approaches(times: Array) -> Approaches:
    count = len(times)
    return Approaches(
        times=times,
        impact_fraction=np.zeros(count),
        least_radius=np.full(count, np.nan),
        body=np.full(count, -1),
    )


def _depths_so_far(integration: Integration, states: Array) -> Array:
    """(times, bodies, n). A trajectory that is lost at a body's centre keeps what it had reached before."""
    return np.minimum.accumulate(least_radii(integration, states), axis=0)


def _may_hide_an_impact(depth: Array) -> bool:
    """Whether the lowest trajectory clears a surface by less than the trajectories differ."""
    least = depth[-1].min(axis=0)
    return least.min() - 1 < np.ptp(np.minimum(least, _FAR))


def _more_inputs(inputs: Array, is_costly: bool) -> Array:
    """Full impulses in many directions. They take the other rows of these inputs in turn."""
    count = _MORE_DIRECTIONS_IF_COSTLY if is_costly else _MORE_DIRECTIONS
    more = inputs[:, np.arange(count) % inputs.shape[1]]
    more[IMPULSE] = spread_directions(count)
    return more


def _flown_depths(integration: Integration, inputs: Array, times: Array) -> Array:
    blocks = []
    for first in range(0, inputs.shape[1], _BLOCK):
        states = integration.at_times(inputs[:, first : first + _BLOCK], times)
        blocks.append(_depths_so_far(integration, states))
    return np.concatenate(blocks, axis=2)


def _impact_fraction(depth: Array, u: Array) -> Array:
    """(times,): the share of the full impulses that have hit. It is above zero if any impulse at all has."""
    has_hit = depth.min(axis=1) < 1
    of_full_size = has_hit[:, lengths(u) > FULL_SIZE].mean(axis=1)
    at_least = np.where(has_hit.any(axis=1), 1 / u.shape[1], 0.0)
    return np.maximum(of_full_size, at_least)


def floor_radii(equations: Equations, min_altitude: float) -> Array:
    """(bodies,) in km: the distances at which a trajectory ends. Zero for a body that is a point."""
    floors = np.zeros(len(equations.bodies))
    for index, (name, radius) in enumerate(equations.bodies):
        if radius:
            surface = surface_radius(name, radius * equations.length, equations.has_air)
            floors[index] = surface + floor_altitude(name, min_altitude)
    return floors


def sampled_clearances(
    equations: Equations, floors: Array, near: Approaches, nominal: Array
) -> tuple[Array, Array]:
    """(times,) in km: the least of the sample, and the least that any trajectory may have.

    `nominal` is the (rows, times) states with no impulse.
    """
    if not floors.any():
        return np.full(len(near.times), np.inf), np.full(len(near.times), np.inf)
    least_of_nominal = np.sqrt(nominal[LEAST + near.body, np.arange(len(near.times))]) * equations.length
    sampled = near.least_radius - floors[near.body]
    return sampled, sampled - _UNSEEN_DESCENT * (least_of_nominal - near.least_radius)


def nearest_bodies(integration: Integration, states: Array) -> tuple[str, Array, Array]:
    """The two bodies that these (rows, n) states come nearest.

    Gives their names, a line each; their (2,) radii; and their (2, 3) positions at that time. Both are in km,
    and NaN if the model has fewer bodies.
    """
    equations = integration.equations
    measured = integration.measured(states[:, np.isfinite(states[T])])
    places = body_places(integration, measured[T])
    distances = np.linalg.norm(places - measured[:3], axis=1)

    names = []
    radii = np.full(_BODIES_KEPT, np.nan)
    positions = np.full((_BODIES_KEPT, 3), np.nan)
    for slot, body in enumerate(np.argsort(distances.min(axis=1))[:_BODIES_KEPT]):
        name, radius = equations.bodies[body]
        names.append(name)
        radii[slot] = radius * equations.length
        positions[slot] = places[body, :, distances[body].argmin()]
    return "\n".join(names), radii, positions
