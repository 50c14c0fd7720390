"""The share of the true states that a plan brings within a distance, by Monte Carlo over both orbits' errors.

Each state counts if it comes that near at any time from the burn to the end of the span, and has not
fallen by then.
"""

from itertools import pairwise

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.astro.vectors import dot, lengths
from rsmaps.dynamics.variables import SIGMA_RADIUS
from rsmaps.flow.intervals import even_edges
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.planning.pairs import Pair

# So many states give a share to about 0.008.
_STATES = 4000
# So many of them go ahead, to find the times at which any may come near.
_SCOUTS = 48
# Radians between the times at which they are compared. A closest approach is then refined in so many rounds.
_STEP = 0.1
_ROUNDS = 2
# Between those times, a state strays from its chord by under this share of its distance from the target.
_SAG = 0.005


def share_within(pair: Pair, inputs: Array, start: float, within: float) -> float:
    """For the (4, 1) inputs of one burn, from these seconds on."""
    rows = pair.error_rows
    if not any(rows):
        return 1.0
    half = np.random.default_rng(0).normal(size=(sum(rows), _STATES // 2))
    errors = np.stack([half, -half], axis=2).reshape(len(half), -1)
    for own in np.split(errors, rows[:1]):
        # The maps hold no further out.
        own /= np.maximum(np.linalg.norm(own, axis=0) / SIGMA_RADIUS, 1.0)

    flow = pair.craft.flow
    is_near = np.zeros(_STATES, bool)
    for first, last in pair.target.spans:
        if last > start:
            first_s, last_s = flow.nominal(np.array([max(first, start), last])).s
            times = flow.nominal_times(even_edges(first_s, last_s, _STEP))
            times = np.clip(times, first, last)
            for step in _steps_in_reach(pair, inputs, errors[:, :_SCOUTS], times, within):
                left = np.flatnonzero(~is_near)
                misses = _misses(pair, inputs, errors[:, left], times[step], times[step + 1], within)
                near = left[misses <= within]
                is_near[near] = ~_has_fallen(pair.craft, inputs, errors[: rows[0], near], times[step])
    return float(is_near.mean())


def _has_fallen(craft: Spacecraft, inputs: Array, errors: Array, time: float) -> Mask:
    count = errors.shape[1]
    if not count or np.isinf(craft.ground.first_fall):
        return np.zeros(count, bool)
    each = np.vstack([np.repeat(inputs, count, axis=1), errors])
    return craft.has_fallen(each, craft.flow.at_times(each, time).s)


def _apart(pair: Pair, inputs: Array, errors: Array, times: Array) -> Array:
    return pair.apart(np.repeat(inputs, len(times), axis=1), times, errors=errors)


def _on_chords(first: Array, last: Array) -> tuple[Array, Array]:
    """The share of each (3, n) chord that is nearest to the origin, and a bound on the miss near it."""
    chords = last - first
    shares = np.nan_to_num(-dot(first, chords) / dot(chords, chords)).clip(0, 1)
    return shares, lengths(first + shares * chords) - _SAG * np.maximum(lengths(first), lengths(last))


def _steps_in_reach(pair: Pair, inputs: Array, scouts: Array, times: Array, within: float) -> Indices:
    """Those in which a scout misses by less than the distance plus the scouts' range, the nearest first."""
    count = scouts.shape[1]
    offsets = _apart(pair, inputs, np.repeat(scouts, len(times), axis=1), np.tile(times, count))[:3]
    ends = pairwise(offsets.reshape(3, count, -1).transpose(2, 0, 1))
    misses = np.array([_on_chords(first, last)[1] for first, last in ends])
    ranked = np.argsort(np.median(misses, axis=1))
    return ranked[(misses.min(axis=1) - np.ptp(misses, axis=1) <= within)[ranked]]


def _misses(pair: Pair, inputs: Array, errors: Array, first: float, last: float, within: float) -> Array:
    """(n,): the closest approach between these seconds, or a bound on it where that is past the distance."""
    ends = (_apart(pair, inputs, errors, np.full(errors.shape[1], time))[:3] for time in (first, last))
    shares, misses = _on_chords(*ends)
    near = np.flatnonzero(misses <= within)
    times = first + shares[near] * (last - first)
    for _ in range(_ROUNDS if len(near) else 0):
        offsets, velocities = np.split(_apart(pair, inputs, errors[:, near], times), 2)
        steps = np.nan_to_num(-dot(offsets, velocities) / dot(velocities, velocities))
        steps = np.clip(steps, first - times, last - times)
        misses[near] = lengths(offsets + steps * velocities)
        times = times + steps
    return misses
