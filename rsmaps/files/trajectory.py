"""A tabulated trajectory, in ICRF, km and km/s at TDB seconds past J2000, and its interpolation."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from rsmaps._dates import format_date
from rsmaps._types import Array
from rsmaps.errors import InputError

_POINTS = 8
# Dates are printed to a millisecond, so that near the end of the data still counts as inside.
_GRACE = 1e-3


@dataclass(frozen=True)
class Segment:
    """A stretch with no manoeuvre marked in it. Interpolation never crosses from one to the next."""

    center: str
    times: Array
    states: Array  # (times, 3) without velocities, or (times, 6)
    start: float
    stop: float

    def _fit(self, time: float, count: int) -> Array:
        first = int(
            np.clip(np.searchsorted(self.times, time) - count // 2, 0, max(len(self.times) - count, 0))
        )
        times, states = self.times[first : first + count] - time, self.states[first : first + count]
        scale = np.abs(times).max() or 1.0
        if len(times) == 1:
            return states[0]
        if states.shape[1] == 6 and len(times) < _POINTS - 2:
            # Too few rows for the positions alone: let the velocities steer them.
            from scipy.interpolate import KroghInterpolator

            pairs = (states.reshape(-1, 2, 3) * [[1.0], [scale]]).reshape(-1, 3)
            return (
                KroghInterpolator(np.repeat(times / scale, 2), pairs).derivatives(0.0, 2) / [[1.0], [scale]]
            ).ravel()
        terms = np.linalg.solve(polynomial.polyvander(times / scale, len(times) - 1), states)
        return terms[0] if states.shape[1] == 6 else np.append(terms[0], terms[1] / scale)

    def state(self, time: float) -> tuple[Array, float]:
        """The state, and how far its velocity moves when fewer rows are used: a guide to its error."""
        count = min(_POINTS, len(self.times))
        state = self._fit(time, count)
        fewer = self._fit(time, max(count - 2, 1 if self.states.shape[1] == 6 else 2))
        return state, float(np.linalg.norm(state[3:] - fewer[3:]))


@dataclass(frozen=True)
class Trajectory:
    source: str
    segments: list[Segment]

    def __post_init__(self) -> None:
        if not self.segments:
            raise InputError(f"{self.source} has no state vectors")
        for segment in self.segments:
            if not np.isfinite(segment.states).all():
                raise InputError(f"{self.source} has a state that is not finite")
            if (backward := np.flatnonzero(np.diff(segment.times) <= 0)).size:
                raise InputError(
                    f"{self.source}: times must increase, "
                    f"and do not at {format_date(segment.times[backward[0] + 1])}"
                )
            if segment.states.shape[1] == 3 and len(segment.times) < 4:
                raise InputError(
                    f"{self.source} has positions only, and at least 4 rows are needed to find a velocity"
                )

    def segment(self, time: float) -> Segment:
        """Where two meet, the later one."""
        for segment in sorted(self.segments, key=lambda segment: -segment.start):
            if segment.start - _GRACE <= time <= segment.stop + _GRACE:
                return segment
        spans = "; ".join(f"{format_date(s.start)} to {format_date(s.stop)}" for s in self.segments[:5])
        raise InputError(f"{format_date(time)} is outside the data in {self.source}, which covers {spans}")
