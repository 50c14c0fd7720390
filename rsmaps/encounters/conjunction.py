"""The encounter that a CDM describes: its miss and its probability, or why the method cannot give them."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.constants import GM
from rsmaps.dynamics.equinoctial import KeplerOrbit
from rsmaps.encounters.burn_plan import Approach
from rsmaps.encounters.collision import Encounter
from rsmaps.errors import InputError, MapError, RsmapsWarning
from rsmaps.files.cdm import Cdm

# The probability is not vouched for under this.
LEAST_PROBABILITY = 1e-12
# An encounter is short if the objects cross their miss and so many sigmas within a quarter of a revolution.
_SIGMAS, _LONGEST = 3.0, np.pi / 2
# Radians each way in which other collisions count. Half a revolution on, a pass has a message of its own.
_FURTHEST = 2.5
_AROUND = np.linspace(-_FURTHEST, _FURTHEST, 50)
# Slices of time must agree with the one tangent to this factor.
_AGREEMENT = 1.1
# A sigma of this share of the orbit's radius wraps round it.
_WIDEST = 0.5
# The states may give another miss than the message by this share, and by so many km, as both are rounded.
_MISS_SHARE, _MISS_ROUNDING = 0.01, 0.005


@dataclass(frozen=True)
class Conjunction:
    """Distances are in km, and the speed in m/s."""

    objects: tuple[str, str]  # their names
    date: str  # of the closest approach
    miss: float
    relative_speed: float
    radius: float  # of both hard bodies together
    probability: float  # of a collision


def encounter_of(cdm: Cdm, radius: float, first: int = 0) -> Encounter:
    """With the message's `first` object as its first."""
    orbits = []
    for own in cdm.objects[first], cdm.objects[1 - first]:
        r, v = np.linalg.norm(own.state.reshape(2, 3), axis=1)
        if not v * v < 2 * GM[own.center] / r:
            raise MapError(f"{cdm.source}: {own.label} is on an open orbit, which the method does not cover")
        orbits.append(KeplerOrbit.of(own.state, own.root, GM[own.center]))
    return Encounter(orbits[0], orbits[1], radius)


def radius_of(cdm: Cdm) -> float:
    """NaN if it gives none."""
    if cdm.radius > 0:
        return cdm.radius
    if not cdm.exclusion_radius > 0:
        return math.nan
    message = f"{cdm.source} has no HBR, so the radius is that of its two exclusion volumes together"
    warnings.warn(f"{message}, {1e3 * cdm.exclusion_radius:g} m", RsmapsWarning, stacklevel=4)
    return cdm.exclusion_radius


def check_covariances(cdm: Cdm, radius: float) -> None:
    """Refuses a message that gives no probability, and warns of one that gives a doubtful one."""
    if not radius > 0:
        raise InputError(
            f'{cdm.source} has no comment "HBR = 10 [m]"; give the radius of both objects together, as in '
            'radius="10 m" (--radius 10m)'
        )
    if not any(own.root.any() for own in cdm.objects):
        raise InputError(f"{cdm.source} has no covariance, so it gives no probability")
    for own in cdm.objects:
        if (sigma := np.linalg.norm(own.root[:3])) > _WIDEST * np.linalg.norm(own.state[:3]):
            raise MapError(
                f"{cdm.source}: {own.label} is known only to {sigma:,.0f} km, so no probability can be given"
            )
        if own.doubt:
            warnings.warn(own.doubt, RsmapsWarning, stacklevel=4)


def check_miss(cdm: Cdm, approach: Approach) -> None:
    apart = float(np.linalg.norm(cdm.objects[0].state[:3] - cdm.objects[1].state[:3]))
    room = _MISS_SHARE * cdm.miss + _MISS_ROUNDING
    if cdm.miss < approach.miss - room or cdm.miss > apart + room:
        warnings.warn(
            f"{cdm.source} gives a miss of {1e3 * cdm.miss:,.0f} m, but its states give "
            f"{1e3 * approach.miss:,.0f} m; the states are used",
            RsmapsWarning,
            stacklevel=4,
        )


def too_slow(where: str, speed: float) -> MapError:
    return MapError(
        f"{where}: at {1e3 * speed:.3g} m/s the encounter is too slow for this method, as the objects stay "
        "near each other for too long; it is not known to be safe, and needs a Monte Carlo analysis"
    )


def closest_approach(encounter: Encounter, changes: Array, where: str) -> Approach:
    """With (1, 6) changes of the first object's elements. Its time counts from the message's own."""
    found = encounter.exact.likeliest(changes)
    miss, speed = float(np.linalg.norm(found.in_plane().misses)), float(np.linalg.norm(found.velocities))
    # Objects that drift may come nearer at another time, and then this is not their one encounter.
    around = encounter.distances(changes, found.times + _AROUND / encounter.mean_motion)
    if not miss <= around.min():
        raise too_slow(where, encounter.relative_speed)
    return Approach(float(found.times[0]), miss, speed)


def probability_of(encounter: Encounter, changes: Array, approach: Approach, where: str) -> float:
    seconds = (approach.miss + encounter.radius + _SIGMAS * encounter.position_sigma) / approach.speed
    if seconds * encounter.mean_motion > _LONGEST:
        raise too_slow(where, approach.speed)

    likeliest = encounter.likeliest(changes)
    if np.isfinite(likeliest.offsets).all():
        reach = min(2 * seconds, _FURTHEST / encounter.mean_motion)
        lesser, greater = sorted(encounter.by_slices(changes, likeliest, reach))
        if greater < max(_AGREEMENT * lesser, LEAST_PROBABILITY):
            return float(encounter.probabilities(likeliest.in_plane())[0])
    raise too_slow(where, approach.speed)
