"""The default method: Taylor series in the components of Δv, over the whole ball, in regularised time.

One series passes every epoch. Only a map that misses its tolerance is split, in a chart turned so that its
first axis is the direction in which that map bends most.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rsmaps._types import Array
from rsmaps.builder.integration import Integration
from rsmaps.builder.spaces import Position, largest_miss
from rsmaps.patches import Patches
from rsmaps.patches.piecewise import spread_directions
from rsmaps.patches.polynomial import evaluate, exponents, gradient, term_count
from rsmaps.patches.splitting import Box, Trial, gather, split
from rsmaps.taylor.algebra import substitute
from rsmaps.taylor.integrator import S
from rsmaps.taylor.series import TOLERANCE, SeriesFlow

# The largest error may lie between the checked points, so those must do better than the tolerance.
_SAFETY = 0.4
_LEG = 1.0
_WHOLE = Box(-np.ones(3), np.ones(3))


def _faces() -> tuple[Array, Array]:
    """Points round the rim of each face of the cube and at its middle, and which axis each face fixes."""
    grid = np.linspace(-1, 1, 5)
    rim = np.array([(a, b) for a in grid for b in grid if max(abs(a), abs(b)) == 1 or a == b == 0])
    points = [np.insert(rim, axis, side, axis=1) for axis in range(3) for side in (-1, 1)]
    return np.concatenate(points), np.repeat(np.eye(3, dtype=bool), 2 * len(rim), axis=0)


_FACE_POINTS, _FACE_AXES = _faces()


def check_points(box: Box) -> Array:
    """(3, n): the box's corners, edges and faces, each moved along its face onto the sphere if outside it."""
    points = box.centre + box.half * _FACE_POINTS
    inner = np.where(_FACE_AXES, points, np.clip(0.0, box.lower, box.upper))
    way = points - inner
    a, b, c = (way * way).sum(axis=1), (way * inner).sum(axis=1), (inner * inner).sum(axis=1) - 1
    share = np.clip((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / np.maximum(a, 1e-300), 0, 1)
    points = np.unique((inner + share[:, None] * way).round(12), axis=0).T
    return points / np.maximum(np.linalg.norm(points, axis=0), 1.0)


@cache
def ball_points() -> Array:
    """Checked for the whole ball: an even cover of the sphere, its six poles, and points inside."""
    return np.hstack([spread_directions(170), np.eye(3), -np.eye(3), 0.6 * spread_directions(16)])


def _trimmed(box: Box) -> Box:
    """The least box round this one's part of the ball. Each face touches the ball, so no half is empty."""
    nearest = np.clip(0.0, box.lower, box.upper) ** 2
    room = 1 + 1e-9 - (nearest.sum() - nearest)
    return Box(np.maximum(box.lower, -np.sqrt(room)), np.minimum(box.upper, np.sqrt(room)))


@dataclass
class _Checkpoint:
    """The state at `s`, as series in x, where u = origin + matrix @ x."""

    state: Array
    s: float
    origin: Array
    matrix: Array
    remainder: float  # the first terms left out, over the linear ones


class Cartesian:
    def __init__(self, direct: Integration, order: int) -> None:
        self.flow, self.order = SeriesFlow(direct.equations.regularised, order, 3), order
        state = np.zeros((7, term_count(order)))
        state[:, 0], state[3:6, 1:4] = direct.state, direct.dv_max * np.eye(3)
        self._burn = _Checkpoint(state, 0.0, np.zeros(3), np.eye(3), 0.0)
        self._top = slice(term_count(order - 1), None)
        # The whole ball's checkpoints. Each is truer than all after it, and the last is the latest.
        self._restarts = [self._burn]
        self._nearby = np.zeros(0)

    def fit(self, space: Position, truth: Array, tolerance: float, budget: int) -> tuple[Patches, float]:
        """`truth` holds the values at `ball_points`. Epochs must come in order."""
        if self._restarts[-1].s != space.nominal[S] or not self._nearby.size:
            for point in self._legs(self._restarts[-1], space.nominal[S], TOLERANCE):
                self._restarts = [*(old for old in self._restarts if old.remainder < point.remainder), point]
            self._nearby = self.flow.expanded_in_s(self._restarts[-1].state)
        whole = space.series(self.flow, self._nearby)
        error = largest_miss(evaluate(whole, ball_points()), truth)
        if error <= _SAFETY * tolerance:
            return gather([Trial(_WHOLE, whole, error, None)], np.eye(3)), error

        # A child restarts from the last series whose own truncation is far below the tolerance.
        allowed = 0.02 * tolerance / max(float(np.linalg.norm(np.ptp(truth, axis=1))), tolerance)
        restart = [point for point in self._restarts if point.remainder <= allowed][-1]
        rotation = self._bending_axes(whole)
        turned = substitute(whole, rotation.T, np.zeros(3), self.order)
        root = Trial(_WHOLE, turned, error, self._axis(turned, _WHOLE), restart)
        trials = split(root, partial(self._attempt, space, rotation, tolerance, allowed), budget)
        patches = gather(trials, rotation)
        error = largest_miss(patches.at(rotation @ ball_points()), truth)
        return patches, max(error, *(trial.error for trial in trials))

    def _attempt(
        self, space: Position, rotation: Array, tolerance: float, allowed: float, half: Box, parent: Trial
    ) -> Trial:
        box, start = _trimmed(half), parent.memo
        points, origin = check_points(box), rotation.T @ box.centre
        states = space.states(np.c_[rotation.T @ points, origin])
        if np.isnan(states[S, :-1]).any():
            raise space.failure(rotation.T @ points)
        if np.isnan(states[S, -1]):
            # The centre is outside the ball, where trajectories may fail.
            return Trial(box, parent.coefficients, np.inf, int(np.argmax(box.half)), start)
        # The integration need be no truer than the restart, measured against the impulse.
        burn = self._burn.state
        accuracy = np.clip(0.1 * allowed * burn[3, 1] / (np.abs(burn[3:6]).max()), TOLERANCE, 1e-9)
        for end in self._legs(self._narrowed(start, origin, rotation.T * box.half), states[S, -1], accuracy):
            start = end if end.remainder <= allowed else start
        series = space.series(self.flow, self.flow.expanded_in_s(end.state))
        local = (points - box.centre[:, None]) / box.half[:, None]
        error = largest_miss(evaluate(series, local), space.values(states[:, :-1]))
        if error <= _SAFETY * tolerance:
            return Trial(box, series, error, None)
        if np.abs(series[:, self._top]).sum() < error:
            # This series is too tame to miss by that much: the error came with the restart.
            start = self._burn
        return Trial(box, series, error, self._axis(series, box), start)

    def _narrowed(self, start: _Checkpoint, origin: Array, matrix: Array) -> _Checkpoint:
        inverse = np.linalg.inv(start.matrix)
        state = substitute(start.state, inverse @ matrix, inverse @ (origin - start.origin), self.order)
        return _Checkpoint(state, start.s, origin, matrix, start.remainder)

    def _legs(self, start: _Checkpoint, end: float, accuracy: float) -> Iterator[_Checkpoint]:
        """Checkpoints on the way to s = `end`, the last one there."""
        for s in np.linspace(start.s, end, 2 + int(abs(end - start.s) / _LEG))[1:]:
            state = self.flow.advanced(start.state, s - start.s, accuracy)
            blocks = np.split(np.abs(state), [3, 6])
            ratio = np.max([block[:, self._top].max() / (block[:, 1:4].max() + 1e-300) for block in blocks])
            remainder = ratio ** (self.order / (self.order - 1)) if ratio < 1 else np.inf
            start = _Checkpoint(state, s, start.origin, start.matrix, max(remainder, 1e-300))
            yield start

    def _bending_axes(self, series: Array) -> Array:
        highest = np.where(exponents(self.order).sum(axis=1) == self.order, series, 0.0)
        scale = np.abs(highest).max()
        if not 0 < scale < np.inf:
            return np.eye(3)
        slopes = evaluate(gradient(highest / scale), spread_directions(64))
        return np.ascontiguousarray(np.linalg.eigh(np.einsum("ian,ibn->ab", slopes, slopes))[1].T[::-1])

    def _axis(self, series: Array, box: Box) -> int:
        """The axis whose halving shrinks the two highest degrees most."""
        high = slice(term_count(self.order - 2), None)
        with np.errstate(all="ignore"):
            left = np.abs(series[:, high]).sum(axis=0) @ 0.5 ** exponents(self.order)[high]
        return int(np.argmin(left) if np.isfinite(left).all() else np.argmax(box.half))
