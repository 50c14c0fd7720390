"""Whether the nominal orbit, or any allowed trajectory, passes below a body's surface."""

import numpy as np

from rsmaps._records import EpochRecord
from rsmaps._types import Array
from rsmaps.builder.integration import MAX_REVOLUTIONS, Integration
from rsmaps.errors import BuildError
from rsmaps.patches.piecewise import spread_directions
from rsmaps.taylor.integrator import LEAST, S, T
from rsmaps.taylor.machine import FLOATS, call

_DENSE = 2048


def _depths(direct: Integration, states: Array) -> Array:
    """(epochs, bodies, impulses): the least distance so far in body radii; infinite for a point mass."""
    radii = np.array([radius for _, radius in direct.equations.bodies])
    with np.errstate(divide="ignore", invalid="ignore"):
        depths = np.sqrt(states[:, LEAST:]) / radii[:, None]
    # A trajectory lost at a body's centre keeps what it had reached before.
    return np.fmin.accumulate(np.where(np.isnan(depths), np.inf, depths), axis=0)


def first_impact(coast: Integration, until: float) -> tuple[float, str] | None:
    """When the trajectory with no impulse first goes below a surface, and whose."""

    def probe(time: float) -> tuple[bool, str]:
        states = coast.at_times(np.zeros((3, 1)), np.array([time]))
        below = np.flatnonzero(_depths(coast, states)[0, :, 0] < 1)
        if len(below):
            return True, coast.equations.bodies[below[0]][0]
        revolutions = states[0, S, 0] / (2 * np.pi)
        if revolutions > MAX_REVOLUTIONS / 4 and revolutions * until > 2 * MAX_REVOLUTIONS * time:
            raise BuildError(f"the nominal orbit flies more than the limit of {MAX_REVOLUTIONS} revolutions")
        return bool(np.isnan(revolutions)), ""

    early, late = coast.state[T], until
    ended, body = probe(late)
    if not ended or not any(radius for _, radius in coast.equations.bodies):
        return None
    if (start := probe(early))[0]:
        return early, start[1]
    for _ in range(32):
        ended, name = probe((early + late) / 2)
        if ended:
            late, body = (early + late) / 2, name or body
        else:
            early = (early + late) / 2
    return (late, body) if body else None


def record_impacts(direct: Integration, u: Array, states: Array, epochs: list[EpochRecord]) -> None:
    """Fills in each epoch's closest approach, from the `states` of impulses `u` at those epochs."""
    if not len(states) or not any(radius for _, radius in direct.equations.bodies):
        return
    depths = _depths(direct, states)
    final = depths[-1].min(axis=0)
    if final.min() - 1 < np.ptp(np.minimum(final, 1e9)):
        # Close enough that a few directions between those tried could hit.
        dense = spread_directions(_DENSE)
        times = direct.state[T] + np.array([epoch.time for epoch in epochs]) / direct.equations.time
        blocks = [_depths(direct, direct.at_times(block, times)) for block in np.split(dense, 8, axis=1)]
        depths, u = np.concatenate([depths, *blocks], axis=2), np.hstack([u, dense])
    full_size = np.linalg.norm(u, axis=0) > 0.999
    for epoch, depth in zip(epochs, depths, strict=True):
        nearest = int(np.argmin(depth.min(axis=1)))
        epoch.body, radius = direct.equations.bodies[nearest]
        epoch.least_radius = depth[nearest].min() * radius * direct.equations.length
        hits = (depth < 1).any(axis=0)
        epoch.impact_fraction = max(hits[full_size].mean(), hits.any() / len(hits))


def nearest_bodies(direct: Integration, nominal: Array) -> tuple[str, Array, Array]:
    """The names, radii and positions, in km, of the two bodies that the nominal states come nearest."""
    equations = direct.equations
    states = np.vstack([direct.state, nominal[np.isfinite(nominal[:, T]), : T + 1]]).T
    places = call(equations.places, FLOATS, states[T:]).reshape(-1, 3, states.shape[1])
    distances = np.linalg.norm(places - states[:3], axis=1)
    nearest = np.argsort(distances.min(axis=1))[:2]
    radii, positions = np.full(2, np.nan), np.full((2, 3), np.nan)
    for slot, body in enumerate(nearest):
        radii[slot], positions[slot] = equations.bodies[body][1], places[body, :, distances[body].argmin()]
    return (
        "\n".join(equations.bodies[body][0] for body in nearest),
        radii * equations.length,
        positions * equations.length,
    )
