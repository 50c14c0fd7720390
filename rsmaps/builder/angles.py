"""The method of Zhou, Armellin, Qiao and Li: Taylor series in the impulse's elevation and azimuth.

It covers the sphere |Δv| = dv_max, integrates in physical time, and splits where an estimate of the
truncation error passes a threshold.
"""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from rsmaps._types import Array
from rsmaps.builder import dace
from rsmaps.builder.integration import Integration
from rsmaps.builder.spaces import Position, Section, largest_miss
from rsmaps.patches import Patches
from rsmaps.patches.piecewise import direction_of
from rsmaps.patches.polynomial import evaluate, exponents, term_count, term_index
from rsmaps.patches.splitting import Box, Trial, Unusable, gather, split
from rsmaps.taylor.integrator import T
from rsmaps.taylor.machine import call
from rsmaps.taylor.series import SeriesFlow, in_plane_axes
from rsmaps.taylor.tape import Tape, record

IDENTITY_LIMIT = 1e-3
# The threshold bounds one estimated coefficient, while the error at a corner sums them all. So the
# measured error is held to this many thresholds.
THRESHOLDS_IN_TOLERANCE = 10

_WHOLE = Box(np.array([-np.pi / 2, -np.pi, -1.0]), np.array([np.pi / 2, np.pi, 1.0]))
_GRID = np.array([(a, b, 0.0) for a in np.linspace(-1, 1, 5) for b in np.linspace(-1, 1, 5)]).T
_MIDDLE = 12


@cache
def _direction() -> Tape:
    def components(alpha: Any, beta: Any) -> list[Any]:
        return [np.cos(alpha) * np.cos(beta), np.cos(alpha) * np.sin(beta), np.sin(alpha)]

    return record(components, 2)


class Angles:
    def __init__(self, direct: Integration, order: int, crossing: str) -> None:
        self.direct, self.order, self.crossing = direct, order, crossing
        equations = direct.equations
        self.flow = SeriesFlow(equations.physical, order, 2)
        # The identity check has no unit: it takes the model's own, or else the orbit's size and pace.
        has_units = equations.length != 1
        self._length = 1.0 if has_units else float(np.linalg.norm(direct.state[:3])) or 1.0
        self._per_time = (1 / equations.pace if has_units else 1.0) ** np.arange(order + 1)[:, None]
        self._latest: dict[bytes, Array] = {}

    def fit(self, space: Position, threshold: float, budget: int) -> tuple[Patches, float, str]:
        """The patches, their measured error, and how the section's crossing was found."""
        way = self.crossing if isinstance(space, Section) else "none"
        if way == "auto":
            with suppress(Unusable):
                patches, error, defect = self._split(space, threshold, budget, "inversion")
                # The identity check cannot see a plane that lies beyond the series' reach in time.
                if defect <= IDENTITY_LIMIT and error <= THRESHOLDS_IN_TOLERANCE * threshold:
                    return patches, error, "inversion"
            way = "newton"
        return *self._split(space, threshold, budget, way)[:2], way

    def _split(
        self, space: Position, threshold: float, budget: int, way: str
    ) -> tuple[Patches, float, float]:
        """The patches, their measured error, and the worst result of the identity check."""
        terms = term_index(np.pad(exponents(self.order, 2), ((0, 0), (0, 1))), self.order)

        def attempt(box: Box, _: Trial | None = None) -> Trial:
            u = direction_of(box.centre[:, None] + box.half[:, None] * _GRID)
            states = space.states(u)
            if np.isnan(states[T]).any():
                raise space.failure(u)
            series, defect = self._series(space, self._at(box, space.nominal[T]), states[T, _MIDDLE], way)
            stored = np.zeros((2, term_count(self.order)))
            stored[:, terms] = series
            error = largest_miss(evaluate(stored, _GRID), space.values(states))
            axis = dace.worst_axis(series, self.order, threshold) if error < np.inf else self._wider(box)
            # Splitting cannot mend inversion, whose error comes from the distance to the plane.
            if axis is None and error > THRESHOLDS_IN_TOLERANCE * threshold and way != "inversion":
                axis = self._wider(box)
            return Trial(box, stored, error, axis, defect)

        trials = split(attempt(_WHOLE), attempt, budget)
        patches = gather(trials, np.eye(3), on_sphere=True)
        return patches, max(trial.error for trial in trials), max(trial.memo for trial in trials)

    @staticmethod
    def _wider(box: Box) -> int:
        return int(np.argmax(box.half[:2]))

    def _at(self, box: Box, time: float) -> Array:
        """Epochs come in order and split alike, so a box goes on from the last epoch that used it."""
        key = np.array(box).tobytes()
        state = self._latest.get(key)
        if state is None:
            angles = np.zeros((2, term_count(self.order, 2)))
            angles[:, 0], angles[:, 1:3] = box.centre[:2], np.diag(box.half[:2])
            state = np.zeros((7, angles.shape[1]))
            state[3:6] = self.direct.dv_max * call(_direction(), self.flow.products, angles)
            state[:, 0] += self.direct.state
        self._latest[key] = state = self._advanced(state, time)
        return state

    def _advanced(self, state: Array, time: float) -> Array:
        return self.flow.advanced(state, (time - state[T, 0]) / self.direct.equations.pace)

    def _series(self, space: Position, state: Array, crossing_time: float, way: str) -> tuple[Array, float]:
        if way == "newton":
            # The constant term of the final time is iterated first, in floats; `series` iterates the rest.
            state = self._advanced(state, crossing_time)
        expanded_in_s = self.flow.expanded_in_s(state)
        if not (way == "inversion" and isinstance(space, Section) and np.isfinite(expanded_in_s).all()):
            return space.series(self.flow, expanded_in_s), 0.0
        local = in_plane_axes(expanded_in_s, space.nominal[:3], space.axes) * self._per_time / self._length
        series, defect = dace.invert(local, self.order)
        return series * self._length * self.direct.equations.length, defect
