"""Reads the stored flow: finds the s at which a trajectory meets a time or a plane."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array, Indices
from rsmaps.flow.blocks import CAUSE_BURN, CAUSE_NOISE, CAUSE_STATE, CAUSES, Block
from rsmaps.flow.noise import Noise
from rsmaps.patches.sparse import powers_of
from rsmaps.patches.vectors import dot, groups

TIME = np.array([0.0, 0.0, 0.0, 1.0])
_CHUNK, _BLOCK = 2**17, 4096
_CACHE_BYTES, _BYTES_A_TERM = 2**27, 400
# In a segment's own variable, which runs from -1 to 1: Newton's longest step; the step whose square is lost
# in rounding; and how far a root may lie past the end, as neighbours differ by their error.
_LONGEST_STEP, _ARRIVED, _OVERSHOOT = 0.4, 3e-7, 1e-3
_ROUNDS = 40
# The noise depends on s and s on the noise, weakly enough for so many rounds.
_NOISE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Segments:
    """One row for each stretch of s. Distances are in km."""

    s: Array  # (segments, 2): the first and the last
    nominal_times: Array  # (segments, 2)
    times: Array  # (segments, 2): bounds on the time of any allowed trajectory within it
    error: Array  # of a position at a given time
    across_error: Array  # the part of that across the velocity
    spread_error: Array  # with the state's uncertainty; infinite where that is too large to map
    tolerance: Array
    resolution: Array


class Located(NamedTuple):
    """NaN where the flow does not reach."""

    s: Array
    point: Array  # (4, n): r and t
    rate: Array  # their derivatives in s

    @property
    def states(self) -> Array:
        """(6, n) in km and km/s."""
        return np.vstack([self.point[:3], self.rate[:3] / self.rate[3]])


class Flow:
    def __init__(self, segments: Segments, load: Callable[[int], list[Block]], noise: Noise | None) -> None:
        self.segments, self.noise, self._load = segments, noise, load
        self._cache = Cache(_CACHE_BYTES)
        self._edges = np.append(segments.s[:, 0], segments.s[-1, 1])
        self._clock = np.append(segments.nominal_times[:, 0], segments.nominal_times[-1, 1])

    def blocks(self, segment: int) -> list[Block]:
        def weigh(blocks: list[Block]) -> int:
            return _BYTES_A_TERM * sum(len(block.powers) for block in blocks)

        return self._cache.get(segment, lambda: self._load(segment), weigh)

    def segments_at(self, first: float, last: float) -> Indices:
        """Those in which some trajectory may be between these times."""
        return np.flatnonzero((self.segments.times[:, 0] <= last) & (first <= self.segments.times[:, 1]))

    def segments_over(self, first: float, last: float) -> Indices:
        """Those that reach between these values of s."""
        return np.flatnonzero((self.segments.s[:, 0] <= last) & (first <= self.segments.s[:, 1]))

    def _segment_of(self, s: Array) -> Indices:
        return np.clip(np.searchsorted(self._edges, s, side="right") - 1, 0, len(self._edges) - 2)

    def _local(self, segment: int, s: Array) -> tuple[Array, float]:
        first, last = self.segments.s[segment]
        return (2 * s - first - last) / (last - first), (last - first) / 2

    def _burns(self, segment: int, causes: Array) -> Iterator[tuple[Block, Indices | slice]]:
        """Each block of burns, with the causes in its box. Those with no impulse are in none."""
        blocks, burned = self.blocks(segment)[1:], causes[:3].any(axis=0)
        if len(blocks) == 1 and burned.all():
            yield blocks[0], slice(None)
        elif blocks and len(own := np.flatnonzero(burned)):
            outside = [np.abs(block.place(causes[: CAUSE_BURN + 1, own])).max(axis=0) for block in blocks]
            for index, members in groups(np.argmin(outside, axis=0)):
                yield blocks[index], own[members]

    def _series(self, segment: int, causes: Array) -> Array:
        """(powers of the segment's variable, r and t, n)."""
        coast, uncertain = self.blocks(segment)[0], len(causes) > CAUSE_STATE.start
        base = coast.series(uncertain).in_s(coast.variables(causes if uncertain else causes[:, :1]))
        parts = [
            (own, block.series(uncertain).in_s(block.variables(causes[:, own])))
            for block, own in self._burns(segment, causes)
        ]
        series = np.empty((max(len(part) for _, part in [(None, base), *parts]), 4, causes.shape[1]))
        series[: len(base)], series[len(base) :] = base, 0.0
        for own, part in parts:
            series[: len(part), :, own] += part
        return series

    def nominal(self, times: Array) -> Located:
        return self.at_times(np.zeros((3, len(times))), times)

    def nominal_times(self, s: Array) -> Array:
        times = np.empty(len(s))
        for segment, own in groups(self._segment_of(s)):
            series = self._series(segment, np.zeros((3, 1)))[:, 3, 0]
            times[own] = series @ powers_of(self._local(segment, s[own])[0], len(series) - 1)
        return times

    def at_times(
        self, causes: Array, times: Array | float, guess: Array | None = None, shift: Array | None = None
    ) -> Located:
        times = np.broadcast_to(times, causes.shape[1])
        return self.locate(
            causes, TIME, times, np.interp(times, self._clock, self._edges) if guess is None else guess, shift
        )

    def locate(
        self, causes: Array, normal: Array, levels: Array, guess: Array, shift: Array | None = None
    ) -> Located:
        """Where normal @ (r, t) rises through each level, near the `guess` at s. `shift` adds to r and t."""
        found = self._locate(causes, normal, levels, guess, shift)
        if self.noise and len(causes) == CAUSES:
            for _ in range(_NOISE_ROUNDS):
                shift = np.einsum("ijn,jn->in", self.noise.root(found.s), causes[CAUSE_NOISE])
                found = self._locate(
                    causes, normal, levels, np.where(np.isnan(found.s), guess, found.s), shift
                )
        return found

    def _locate(
        self, causes: Array, normal: Array, levels: Array, guess: Array, shift: Array | None
    ) -> Located:
        count = causes.shape[1]
        result = np.full((9, count), np.nan)
        levels = levels if shift is None else levels - normal @ shift
        for start in range(0, count, _CHUNK):
            pending = np.arange(start, min(start + _CHUNK, count))
            s, heading = guess[pending], np.zeros(len(pending), int)
            segments = self._segment_of(s)
            while len(pending):
                onward = np.zeros(len(pending), int)
                for segment, members in groups(segments):
                    for first in range(0, len(members), _BLOCK):
                        block = members[first : first + _BLOCK]
                        own = pending[block]
                        series = self._series(segment, causes.take(own, axis=1))
                        x, half = self._local(segment, s[block])
                        x, found, onward[block] = _root(series, normal, levels[own], x, heading[block])
                        s[block] = self._edges[segment] + (x + 1) * half
                        found[4:] /= half
                        result[0, own], result[1:, own] = s[block], found
                going = np.flatnonzero(onward)
                result[:, pending[going]] = np.nan
                segments = segments + onward
                going = going[(segments[going] >= 0) & (segments[going] < len(self.segments.s))]
                pending, s, segments, heading = pending[going], s[going], segments[going], onward[going]
        if shift is not None:
            result[1:5] += shift
        return Located(result[0], result[1:5], result[5:])

    def slopes(self, causes: Array, s: Array) -> Array:
        """(r and t, rows of the causes, n): their derivatives at a fixed s."""
        result = np.zeros((4, CAUSES, len(s)))
        # A tiny impulse stands for none, since the burn's blocks hold the derivatives there too.
        causes = np.vstack([np.where(causes[:3].any(axis=0), causes[:3], 1e-15), causes[3:]])
        for segment, own in groups(self._segment_of(np.nan_to_num(s))):
            x, near = self._local(segment, s[own])[0], causes[:, own]
            if len(causes) > CAUSE_STATE.start:
                result[:, : CAUSE_STATE.stop, own] = self.blocks(segment)[0].slopes(near, x)
            for block, members in self._burns(segment, near):
                result[:, : CAUSE_STATE.stop, own[members]] += block.slopes(near[:, members], x[members])
        if self.noise and len(causes) == CAUSES:
            result[:, CAUSE_NOISE] = self.noise.root(s)
        return result[:, : len(causes)]


def _root(
    series: Array, normal: Array, levels: Array, x: Array, heading: Indices
) -> tuple[Array, Array, Indices]:
    """The root in the segment's variable; r, t and their derivatives there; and ±1 if it is in a neighbour.

    A root that was sent here with a `heading` is never sent back.
    """
    height = series[:, 3].copy() if normal is TIME else np.einsum("i,kin->kn", normal, series)
    height[0] -= levels
    orders = np.arange(1.0, len(series))[:, None]
    rise, x, step = height[1:] * orders, np.clip(x, -1, 1), np.zeros(len(x))
    own: Indices | slice = slice(None)
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            powers = powers_of(x[own], len(series) - 1)
            slope = dot(rise[:, own], powers[:-1])
            step[own] = np.where(slope > 0, -dot(height[:, own], powers) / slope, np.nan)
            before = x.copy()
            x[own] = np.clip(
                x[own] + np.clip(step[own], -_LONGEST_STEP, _LONGEST_STEP), -1 - _OVERSHOOT, 1 + _OVERSHOOT
            )
            moving = np.flatnonzero(np.abs(x - before) > _ARRIVED)
            if not len(moving):
                break
            own = moving if len(moving) < len(x) / 3 else own
        astray = np.abs(step) > _ARRIVED
        onward = np.where(astray & (np.abs(x) > 1), np.sign(x), 0).astype(int)
        x[astray & ((onward == 0) | (onward == -heading))] = np.nan
        onward[np.isnan(x)] = 0
    powers = powers_of(x, len(series) - 1)
    found = np.empty((8, len(x)))
    np.einsum("kin,kn->in", series, powers, out=found[:4])
    powers[:-1] *= orders
    np.einsum("kin,kn->in", series[1:], powers[:-1], out=found[4:])
    return x, found, onward
