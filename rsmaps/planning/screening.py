"""A first look at a target: how near the coast comes, and in which intervals any burn could meet it."""

from itertools import pairwise

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import dot, lengths
from rsmaps.errors import MapError
from rsmaps.flow.flow import Flow
from rsmaps.flow.intervals import Interval, even_edges
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.planning.burn_plan import Approach
from rsmaps.planning.pass_boxes import PassBox
from rsmaps.planning.targets import Target

# Radians between the places at which a trajectory is compared with the target.
STEP = 0.1
# An interval of so few radians is only rounding.
_SLIVER = 1e-7
# Rounds in which the search for a closest approach narrows to a quarter.
_ZOOMS = 4
# Each box takes a fit and a search, so this limits the wait.
_MOST_BOXES = 20_000


def _spans_in_s(flow: Flow, target: Target) -> Array:
    return flow.nominal(np.ravel(target.spans)).s.reshape(-1, 2)


def closest_pass(flow: Flow, target: Target, inputs: Array, first: float, last: float) -> Approach:
    """Of one trajectory between these values of the nominal's s, from ever shorter chords."""
    times = flow.nominal_times(even_edges(first, last, STEP))
    for _ in range(1 + _ZOOMS):
        apart = flow.at_times(np.repeat(inputs, len(times), axis=1), times).states - target.states(times)
        starts = apart[:3, :-1]
        chords = np.diff(apart[:3])
        shares = np.nan_to_num(-dot(starts, chords) / dot(chords, chords)).clip(0, 1)
        misses = lengths(starts + shares * chords)
        k = int(misses.argmin())
        step = times[k + 1] - times[k]
        time = times[k] + shares[k] * step
        times = np.linspace(max(time - step, times[0]), min(time + step, times[-1]), 9)
    return Approach(float(time), float(misses[k]), float(np.linalg.norm(apart[3:, k])))


def closest_coast(flow: Flow, target: Target) -> Approach:
    passes = (closest_pass(flow, target, np.zeros((3, 1)), *span) for span in _spans_in_s(flow, target))
    return min(passes, key=lambda approach: approach.miss)


def _largest_steps(path: Array) -> Array:
    return np.abs(np.diff(path)).max(axis=1)


def _may_reach(flow: Flow, target: Target, within: float, passes: Interval) -> bool:
    """False if the target stays further from the nominal, in place or in time, than any trajectory strays."""
    times = flow.nominal_times(even_edges(passes.first, passes.last, STEP))
    path = np.vstack([target.states(times)[:3], times])
    for segment in flow.segments_at(times[0], times[-1]):
        first, last = flow.segments.s[segment]
        nominal = flow.nominal_in(segment, flow.local(segment, even_edges(first, last, STEP))[0])
        room = flow.reach(segment) + _largest_steps(nominal) + _largest_steps(path)
        room[:3] += within
        if (np.abs(nominal[:, :, None] - path[:, None]) <= room[:, None, None]).all(axis=0).any():
            return True
    return False


def first_boxes(craft: Spacecraft, target: Target, within: float) -> list[PassBox]:
    """A late pass after an early burn is mostly the cheapest, so those come first."""
    flow = craft.flow
    spans = _spans_in_s(flow, target)
    burn_edges = even_edges(craft.s_at_time_0, craft.last_burn_s(target.spans[-1][1]))
    burns = [Interval.of(flow, *ends) for ends in pairwise(burn_edges)]
    edges = np.union1d(burn_edges, even_edges(burn_edges[-1], spans[-1, 1]))
    boxes = []
    for first, last in spans[::-1]:
        inner = edges[(first + _SLIVER < edges) & (edges < last - _SLIVER)]
        for end, start in pairwise([last, *inner[::-1], first]):
            passes = Interval.of(flow, start, end)
            if _may_reach(flow, target, within, passes):
                boxes += [
                    PassBox.whole(earlier, passes) for earlier in burns if earlier.first < end - _SLIVER
                ]
            if len(boxes) > _MOST_BOXES:
                raise MapError(
                    f"case {craft.case.name!r} has more than the limit of {_MOST_BOXES:,} pairs of half "
                    "revolutions, one to burn in and one to pass in; give it a shorter window or span"
                )
    return boxes
