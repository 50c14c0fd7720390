"""Newton's method for the cheapest impulse on one piece.

The problem is: minimise |u| such that the miss is within the slack, or with an uncertainty within the
ellipsoid of both. Rows are scaled to make that a unit ball. Then u = Aᵀλ and miss = softness · λ, where A is
the Jacobian, λ the multiplier, and the softness is whatever makes the miss use up the ball.
"""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.geometry.pieces import Piece, Targets, Variables
from rsmaps.geometry.steps import DAMPED_STEP, SOFTNESS_RANGE, beyond_fold, damped_step, is_alone, newton_step
from rsmaps.geometry.tangent import SHORT_SPREAD_STEP, SHORT_STEP, Tangent
from rsmaps.patches.vectors import dot, lengths

# Iterates stay within this many radii and half-widths, as the polynomial soon means nothing outside.
REACH = 1.2
# A solution may lie this far past its piece's edge, or one on a seam could belong to neither side.
SEAM = 1.02
# An iterate that has been held back this often has no answer in this piece.
_MOST_EXCURSIONS = 3
# With a spread it may be so this many times as often, since its steps ignore the curvature.
_SPREAD_PATIENCE, _IDLE_SHARES = 3, (0.1, 1.0)
# With a spread, so many damped steps come first.
_APPROACHES = 3
# A careful search with a spread takes steps of at most the first, which shrinks each round by the second.
_FIRST_TRUST, _TRUST_KEPT = 0.4, 0.9
# Converged: the step is short; its curvature leaves this share of the slack; and the softness has changed by
# less than this share.
_LEFT_BY_CURVATURE, _SETTLED_SOFTNESS = 0.2, 0.05
# Damped steps that may follow each other.
_MOST_DAMPINGS = 4
# An answer that is further than this many dv_max from another lies in a cell of its own.
_NEAR_TWIN = 0.5
# Steps of the false-position search for the cheapest burn time within a cell.
_BURN_TIME_STEPS = 6


class Answers(NamedTuple):
    x: Array  # (variables, n)
    cost: Array  # |u|; infinite where x does not reach the target from within the piece and the ball
    slope: Array  # of |u|²/2 in the burn's time
    alone: Mask  # if asked: the map's curvature there shows no cheaper answer beyond a fold

    def take(self, which: Indices) -> "Answers":
        return Answers(self.x[:, which], self.cost[which], self.slope[which], self.alone[which])


class Newton:
    def __init__(self, piece: Piece, variables: Variables, slack: float) -> None:
        self._piece, self._variables, self._slack = piece, variables, slack

    def _tangent(self, x: Array, targets: Targets, curvature: bool = False) -> Tangent:
        return Tangent(self._piece, self._variables, self._slack, x, targets, curvature)

    def _held(self, x: Array, radius: float = REACH) -> Array:
        """Within reach of the piece and of the ball."""
        u = self._piece.chart(x)
        x = x.copy()
        x[:3] = np.where((size := lengths(u)) > radius, self._piece.local(u * (radius / size)), x[:3])
        return np.clip(x, -REACH, REACH, out=x)

    def _approached(self, x: Array, targets: Targets, steps: int) -> Array:
        """From far along a thin, curved set, its curvature would pass for a miss across it."""
        for _ in range(steps):
            x = self._held(x + self._tangent(x, targets).approach())
        return x

    def _in_piece(self, x: Array) -> Mask:
        return np.asarray(np.abs(x[: self._variables.boxed]).max(axis=0) <= SEAM)

    def solve(
        self,
        x: Array,
        targets: Targets,
        stride: Array,
        rounds: int,
        careful: bool = False,
        confirm: bool = False,
    ) -> Answers:
        """No step in the impulse's variables exceeds `stride`."""
        piece, variables, count = self._piece, self._variables, x.shape[1]
        result, converged, slope = np.empty_like(x), np.zeros(count, bool), np.zeros(count)
        idled, shares = np.zeros((variables.spread, count)), np.ones(count)
        alone, dampings = np.zeros(count, bool), np.zeros(count, int)
        passed, passed_cost = np.empty_like(x), np.full(count, np.inf)
        index, excursions, softness = np.arange(count), np.zeros(count, int), np.ones(count)
        x, aims, stride = self._held(x), targets, np.broadcast_to(stride, (3, count))
        x = self._approached(x, aims, _APPROACHES if variables.spread else 0)
        for turn in range(rounds):
            tangent, u = self._tangent(x, aims, curvature=True), piece.chart(x)
            if careful:
                # Near a fold the iterates can pass through an answer and leave it again.
                hit = (
                    (lengths(u) < np.minimum(passed_cost[index], 1.0)) & tangent.lands(x) & self._in_piece(x)
                )
                passed[:, index[hit]], passed_cost[index[hit]] = x[:, hit], lengths(u[:, hit])
            step, multiplier, softness, next_softness = newton_step(
                tangent, u, softness, 4 if variables.spread else 1 + (not turn)
            )
            damped = (lengths(step) > DAMPED_STEP / 10) & (dampings < _MOST_DAMPINGS)
            if damped.any():
                short, worthwhile = damped_step(tangent)
                damped &= worthwhile
                step = np.where(damped, short, step)
            dampings = damped * (dampings + 1)
            kept: Array | float = 0.0
            if variables.spread:
                # A step too long for the impulse must not hold the spread back.
                step /= np.maximum((np.abs(step / piece.half[:3, None]) / stride).max(axis=0), 1.0)
                # Dropping all of the idle part overshoots where the set is curved. The share is Aitken's.
                idle = tangent.idle(x)
                before = idled[:, index]
                share = (
                    shares[index] * dot(before, before - idle) / (dot(before - idle, before - idle) + 1e-300)
                )
                shares[index] = np.where(before.any(axis=0), np.clip(share, *_IDLE_SHARES), 1.0)
                idled[:, index], kept = idle, (1 - shares[index]) * idle
            change = tangent.change(x, step, softness * multiplier, ~damped, kept)
            free = x + change / np.maximum((np.abs(change[:3]) / stride).max(axis=0), 1.0)
            if careful and variables.spread:
                # Ever shorter steps, each brought back onto the target, cannot be thrown off a curved set.
                reach = np.maximum(lengths(change[variables.boxed :]), lengths(step))
                free = x + change / np.maximum(reach / (_FIRST_TRUST * _TRUST_KEPT**turn), 1.0)
            x = self._held(free)
            held_back = (x != free).any(axis=0)
            if careful and variables.spread and len(far := np.flatnonzero(reach > SHORT_STEP[3])):
                x[:, far] = self._approached(x[:, far], aims.take(far), 2)
            excursions = excursions + held_back / (_SPREAD_PATIENCE if variables.spread else 1)
            done = (lengths(step) < SHORT_STEP[len(multiplier)]) & ~held_back & ~damped
            done &= lengths(tangent.bend(change, change)) < _LEFT_BY_CURVATURE
            done &= lengths(change[variables.boxed :]) < SHORT_SPREAD_STEP
            done &= np.abs(next_softness / softness - 1) < _SETTLED_SOFTNESS
            result[:, index] = x
            if confirm and done.any():
                alone[index] = done & is_alone(tangent, u)
            if variables.window:
                slope[index] = -dot(multiplier, tangent.by_burn_time)
            # At the least softness the miss is as small as it can be made, and may still be too large.
            converged[index] = done & tangent.ahead & (softness > SOFTNESS_RANGE[0]) & (not variables.spread)
            going = np.flatnonzero(~done & (excursions < _MOST_EXCURSIONS) & np.isfinite(change[0]))
            if not len(going):
                break
            softness = next_softness
            if len(going) < len(index):
                index, x, aims, stride = (
                    index[going],
                    x.take(going, axis=1),
                    aims.take(going),
                    stride[:, going],
                )
                softness, excursions, dampings = softness[going], excursions[going], dampings[going]
        result, cost = self._judged(result, targets, converged)
        cheaper = passed_cost < np.where(converged & np.isfinite(cost), 0.0, cost)
        return Answers(np.where(cheaper, passed, result), np.where(cheaper, passed_cost, cost), slope, alone)

    def _judged(self, x: Array, targets: Targets, converged: Mask) -> tuple[Array, Array]:
        size = lengths(self._piece.chart(x))
        good = (size < SEAM) & self._in_piece(x)
        if len(unsure := np.flatnonzero(good & ~(converged & (size <= 1)))):
            aims, near = targets.take(unsure), self._held(x[:, unsure], 1.0)
            if self._variables.clock:
                tangent = self._tangent(near, aims)
                near += tangent.change(near, np.zeros_like(near[:3]), tangent.miss, False)
            x[:, unsure], good[unsure] = near, self._tangent(near, aims).lands(near)
        return x, np.where(good, np.minimum(size, 1.0), np.inf)

    def mirrored(self, x: Array, targets: Targets) -> tuple[Indices, Array]:
        """Which of these answers to three conditions may have a cheaper twin beyond a fold, and where."""
        tangent, u = self._tangent(x, targets, curvature=True), self._piece.chart(x)
        offset = beyond_fold(tangent)[0]
        own = np.flatnonzero(
            (lengths(u + offset) < lengths(u) + lengths(offset) / 4) & (lengths(offset) < _NEAR_TWIN)
        )
        return own, (x + tangent.change(x, offset, tangent.miss))[:, own]

    def over_burn_times(
        self, near: Answers, ends: Array, targets: Targets, stride: Array, rounds: int, careful: bool
    ) -> Answers:
        """The cheapest for burn times between the (2, n) `ends`, downhill from those of `near`."""
        row, index = self._variables.burn, np.arange(len(near.cost))
        best, times = near.take(index), np.where(near.slope > 0, ends[0], ends[1])
        for turn in range(1 + _BURN_TIME_STEPS):
            start = near.x.copy()
            start[row] = times
            found = self.solve(start, targets.take(index), stride[:, index], rounds, careful)
            cheaper = found.cost < best.cost[index]
            best.x[:, index[cheaper]], best.cost[index[cheaper]] = found.x[:, cheaper], found.cost[cheaper]
            crossed = found.slope * near.slope < 0
            if not turn:
                far_time, far_slope = near.x[row], near.slope
            else:
                # The Illinois rule: an end that stays has its slope halved, so that it too must move.
                far_time = np.where(crossed, near.x[row], far_time)
                far_slope = np.where(crossed, near.slope, far_slope / 2)
            times = times + (far_time - times) * found.slope / (found.slope - far_slope)
            gain = np.abs(found.slope * (times - found.x[row]))
            going = np.flatnonzero((found.slope * far_slope < 0) & (gain > SHORT_STEP[2] ** 3))
            if not len(going):
                break
            near = found.take(going)
            index, times, far_time, far_slope = index[going], times[going], far_time[going], far_slope[going]
        return best
