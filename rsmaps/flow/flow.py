"""Reads the stored flow, which gives r and t as functions of s. A query asks for a time or a plane instead:

    normal · ((r, t)(s) + shift(s)) = level

r is in km and t in seconds. The shift is what the forces that the model lacks have added (the noise), or else
whatever the caller gives. `inputs` are as in `dynamics/variables.py`, and `starts` as in `Form.starts`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import groups, lengths, runs
from rsmaps.dynamics.variables import INPUTS, NOISE, SIGMA_RADIUS, STATE_ERROR
from rsmaps.flow.form import Form
from rsmaps.flow.noise import Noise
from rsmaps.flow.roots import rising_roots
from rsmaps.polynomials.dense import chebyshev_powers
from rsmaps.polynomials.powers import powers_of
from rsmaps.polynomials.sparse import sum_series, sum_series_rates

# The normal for which the level is a time.
TIME = np.array([0.0, 0.0, 0.0, 1.0])
# The series of so many trajectories stay in the processor's cache.
_BATCH = 4096
# With fewer trajectories than this, looking for repeats would only slow a small query.
_WORTH_SHARING = 200
# The noise depends on s and s on the noise, weakly enough for so many rounds.
_NOISE_ROUNDS = 2
# Places in a segment at which the nominal is sampled for a bound.
_GRID = np.linspace(-1, 1, 129)


@dataclass(frozen=True, eq=False)
class Segments:
    """One row for each stretch of s. Distances are in km."""

    s: Array  # (segments, 2): the first and the last
    nominal_times: Array  # (segments, 2)
    times: Array  # (segments, 2): bounds on the time of any allowed trajectory within it
    error: Array  # of a position at a given time
    across_error: Array  # the part of that across the velocity
    spread_error: Array  # with the state's uncertainty; infinite where that is too large to map
    spread_across_error: Array  # the part of that across the velocity
    tolerance: Array  # the error that the build aimed for
    resolution: Array  # the width below which a set counts as collapsed


class Located(NamedTuple):
    """NaN where the flow does not reach."""

    s: Array
    point: Array  # (4, n): r and t
    rate: Array  # their derivatives in s

    @property
    def states(self) -> Array:
        """(6, n) in km and km/s."""
        return np.vstack([self.point[:3], self.rate[:3] / self.rate[3]])


class _Sought(NamedTuple):
    """A column for each trajectory whose s is sought."""

    starts: Array
    noise: Array  # η; no rows for none
    shift: Array  # (4, n); where there is noise, that takes its place
    levels: Array

    def take(self, columns: Indices) -> "_Sought":
        return _Sought(*(part.take(columns, axis=-1) for part in self))


class Flow:
    def __init__(self, segments: Segments, form: Form, noise: Noise | None) -> None:
        self.segments = segments
        self.form = form
        self.noise = noise
        self._edges = np.append(segments.s[:, 0], segments.s[-1, 1])
        self._edge_times = np.append(segments.nominal_times[:, 0], segments.nominal_times[-1, 1])
        self._nominals: dict[int, Array] = {}

    def up_to(self, last_burn: float) -> "Flow":
        """For sets of trajectories; see `Form.up_to`."""
        return Flow(self.segments, self.form.up_to(last_burn), self.noise)

    def with_noise(self, noise: Noise | None) -> "Flow":
        return Flow(self.segments, self.form, noise)

    # Segments.

    def segments_at(self, first: float, last: float) -> Indices:
        """Those in which some trajectory may be between these times."""
        return np.flatnonzero((self.segments.times[:, 0] <= last) & (first <= self.segments.times[:, 1]))

    def segments_over(self, first: float, last: float) -> Indices:
        """Those that reach between these values of s."""
        return np.flatnonzero((self.segments.s[:, 0] <= last) & (first <= self.segments.s[:, 1]))

    def segment_of(self, s: Array) -> Indices:
        return np.clip(np.searchsorted(self._edges, s, side="right") - 1, 0, len(self._edges) - 2)

    def local(self, segment: int, s: Array) -> tuple[Array, float]:
        """The segment's variable x, and ds/dx."""
        first, last = self.segments.s[segment]
        return (2 * s - first - last) / (last - first), (last - first) / 2

    def s_of(self, segment: int, x: Array) -> Array:
        first, last = self.segments.s[segment]
        return first + (x + 1) * ((last - first) / 2)

    def in_segments(self, s: Array) -> tuple[Indices, Array]:
        """The segment of each s, and its x there."""
        segments = self.segment_of(np.nan_to_num(s))
        first, last = self.segments.s[segments].T
        return segments, (2 * s - first - last) / (last - first)

    # The nominal.

    def _nominal_series(self, segment: int) -> Array:
        """(powers of x, r and t)."""
        if segment not in self._nominals:
            self._nominals[segment] = self.form.values(segment, self.form.starts(np.zeros((3, 1))))[:, :, 0]
        return self._nominals[segment]

    def nominal(self, times: Array) -> Located:
        return self.at_times(np.zeros((3, len(times))), times)

    def nominal_in(self, segment: int, x: Array) -> Array:
        """(r and t, n) at these values of a segment's variable."""
        series = self._nominal_series(segment)
        return series.T @ powers_of(x, len(series) - 1)

    def nominal_at_s(self, s: Array) -> Located:
        found = _unfilled(s)
        segments, x = self.in_segments(s)
        for segment, columns in groups(segments):
            series = self._nominal_series(segment)[:, :, None]
            found.point[:, columns], found.rate[:, columns] = self._summed(segment, series, x[columns])
        return found

    def nominal_times(self, s: Array) -> Array:
        return self.nominal_at_s(s).point[3]

    # Any trajectory, at a given s.

    def _summed(self, segment: int, series: Array, x: Array) -> tuple[Array, Array]:
        """r and t, and their derivatives in s, from (powers of x, r and t, n) series."""
        first, last = self.segments.s[segment]
        powers = powers_of(x, len(series) - 1)
        return sum_series(series, powers), sum_series_rates(series, powers) / ((last - first) / 2)

    def at_s(self, starts: Array, s: Array) -> Located:
        found = _unfilled(s)
        for segment, columns in _batches(self.segment_of(s)):
            x, _ = self.local(segment, s[columns])
            series = _once_each(partial(self.form.values, segment), starts[:, columns])
            found.point[:, columns], found.rate[:, columns] = self._summed(segment, series, x)
        return found

    def along(self, inputs: Array, s: Array) -> Located:
        """`at_s`, for trajectories that are named by their inputs."""
        return self.at_s(_once_each(self.form.starts, inputs), s)

    def burn_times(self, inputs: Array) -> Array:
        """(n,): when each trajectory makes its burn, in seconds."""
        return self.at_s(*self.form.at_burns(inputs)).point[3]

    def slopes(self, inputs: Array, s: Array) -> Array:
        """(r and t, rows of the inputs, n): their derivatives at a fixed s."""
        result = np.zeros((4, INPUTS, len(s)))
        result[:, : STATE_ERROR.stop] = self.form.slopes(inputs, *self.in_segments(s))
        if self.noise and len(inputs) == INPUTS:
            result[:, NOISE] = self.noise.root(s)
        return result[:, : len(inputs)]

    # Any trajectory, at a time or a plane.

    def at_times(
        self, inputs: Array, times: Array | float, guess: Array | None = None, shift: Array | None = None
    ) -> Located:
        times = np.broadcast_to(times, inputs.shape[1])
        if guess is None:
            guess = np.interp(times, self._edge_times, self._edges)
        return self.locate(inputs, TIME, times, guess, shift)

    def locate(
        self, inputs: Array, normal: Array, levels: Array, guess: Array, shift: Array | None = None
    ) -> Located:
        """Where normal @ (r, t) rises through each level, near the `guess` at s.

        The (4, n) `shift` adds to r and t. It is ignored if the flow has noise and the inputs have its rows.
        """
        starts = _once_each(self.form.starts, inputs)
        shift = np.zeros((4, len(guess))) if shift is None else shift
        return self._locate(_Sought(starts, inputs[NOISE], shift, levels), normal, guess)

    def coasting(self, starts: Array, times: Array, guess: Array, shift: Array | None = None) -> Located:
        """`at_times`, for trajectories that are named by their starts."""
        no_noise = np.zeros((0, len(guess)))
        shift = np.zeros((4, len(guess))) if shift is None else shift
        return self._locate(_Sought(starts, no_noise, shift, times), TIME, guess)

    def _locate(self, sought: _Sought, normal: Array, guess: Array) -> Located:
        """Each starts in the segment of its guess, and goes on to a neighbour until it has a root."""
        s, point, rate = _unfilled(np.array(guess, float))
        segments = self.segment_of(guess)
        onward = np.zeros(len(s), int)
        pending = np.arange(len(s))
        while len(pending):
            for segment, members in _batches(segments[pending]):
                columns = pending[members]
                found, onward[columns] = self._locate_in(
                    segment, sought.take(columns), normal, s[columns], onward[columns]
                )
                s[columns], point[:, columns], rate[:, columns] = found
            pending = pending[onward[pending] != 0]
            segments[pending] += onward[pending]
            is_past_end = (segments[pending] < 0) | (segments[pending] == len(self.segments.s))
            lost = pending[is_past_end]
            s[lost] = point[:, lost] = rate[:, lost] = np.nan
            pending = pending[~is_past_end]
        return Located(s, point, rate)

    def _locate_in(
        self, segment: int, sought: _Sought, normal: Array, s: Array, came_by: Indices
    ) -> tuple[Located, Indices]:
        """Near these s, in one segment. `came_by` and the second result are as in `rising_roots`."""
        series = _once_each(partial(self.form.values, segment), sought.starts)
        height = series[:, 3] if normal is TIME else np.einsum("i,kin->kn", normal, series)
        noise = self.noise if len(sought.noise) else None
        shift = sought.shift
        for _ in range(_NOISE_ROUNDS if noise else 1):
            if noise:
                shift = np.einsum("ijn,jn->in", noise.root(s), sought.noise)
            above_level = height.copy()
            above_level[0] -= sought.levels - normal @ shift
            x, onward = rising_roots(above_level, self.local(segment, s)[0], came_by)
            s = self.s_of(segment, x)
        point, rate = self._summed(segment, series, x)
        return Located(s, point + shift, rate), onward

    # Bounds.

    def error_at(self, first: float, last: float) -> float:
        """The largest between these times, in km."""
        return float(self.segments.error[self.segments_at(first, last)].max())

    def reach(self, segment: int) -> Array:
        """(4,): a bound on how far r and t stray from the nominal's at the same s, with the noise."""
        sigmas = self.noise.largest_sigmas(*self.segments.s[segment]) if self.noise else 0.0
        return self.form.reach(segment) + SIGMA_RADIUS * sigmas

    def late_by_noise(self, time: float) -> float:
        """Seconds by which the forces that the model lacks may shift a trajectory along its path."""
        if not self.noise:
            return 0.0
        ends = self.segments.s[self.segments_at(time, time)]
        return SIGMA_RADIUS * max((float(self.noise.largest_sigmas(*s)[3]) for s in ends), default=0.0)

    def times_with_noise(self) -> Array:
        """The first and last time at which the flow holds the nominal, however far the noise shifts it."""
        if not self.noise:
            return np.array([-np.inf, np.inf])
        sigmas = lengths(self.noise.root(self._edges[[0, -1]])[3])
        return self._edge_times[[0, -1]] + SIGMA_RADIUS * sigmas * [1, -1]

    def radius(self, time: float, centre: Array) -> float:
        """In km, of a ball that is sure to hold every position at this time."""
        late = self.late_by_noise(time)
        radius = 0.0
        for segment in self.segments_at(time - late, time + late):
            nominal = self.nominal_in(segment, _GRID)
            reach = self.reach(segment) + self._largest_nominal_rate(segment) * (_GRID[1] - _GRID[0])
            is_near = np.abs(nominal[3] - time) <= reach[3]
            if is_near.any():
                furthest = lengths(nominal[:3, is_near] - centre[:, None]).max()
                radius = max(radius, furthest + np.linalg.norm(reach[:3]) + self.segments.error[segment])
        return float(radius)

    def _largest_nominal_rate(self, segment: int) -> Array:
        """A bound on the size of d(r, t)/dx, from its Chebyshev series."""
        series = self._nominal_series(segment)
        in_chebyshev = np.linalg.solve(chebyshev_powers(len(series)).T, series)
        return np.abs(chebyshev.chebder(in_chebyshev)).sum(axis=0)


def _unfilled(s: Array) -> Located:
    return Located(s, np.empty((4, len(s))), np.empty((4, len(s))))


def _batches(segments: Indices) -> Iterator[tuple[int, Indices]]:
    """Each segment with the places where it stands, so many at a time."""
    for segment, members in groups(segments):
        for start in range(0, len(members), _BATCH):
            yield segment, members[start : start + _BATCH]


def _once_each(function: Callable[[Array], Array], columns: Array) -> Array:
    """A trajectory that is wanted at several times in a row is worked out once."""
    repeats = runs(columns) if columns.shape[1] >= _WORTH_SHARING else None
    if not repeats:
        return function(columns)
    distinct, which = repeats
    return function(distinct).take(which, axis=-1)
