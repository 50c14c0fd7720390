"""Newton's method for the cheapest impulse on one piece.

The problem is: minimise |u| such that the miss is within the slack, or with an uncertainty within the
ellipsoid of both. Rows are scaled to make that a unit ball. Then u = Aᵀλ and miss = softness · λ, where A is
the Jacobian, λ the multiplier, and the softness is whatever makes the miss use up the ball.
"""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.geometry.pieces import CLOCK, Piece, Targets, Variables
from rsmaps.patches.vectors import cross, dot, lengths

# Iterates stay within this many radii and half-widths, as the polynomial soon means nothing outside.
REACH = 1.2
# A solution may lie this far past its piece's edge, or one on a seam could belong to neither side.
SEAM = 1.02
# An iterate that has been held back this often has no answer in this piece.
_MOST_EXCURSIONS = 3
# With a spread it may be so this many times as often, since its steps ignore the curvature.
_SPREAD_PATIENCE, _IDLE_SHARES = 3, (0.1, 1.0)
# With a spread, so many damped steps of at most half this length come first.
_APPROACHES, _APPROACH_STEP = 3, 1.5
# A careful search with a spread takes steps of at most the first, which shrinks each round by the second.
_FIRST_TRUST, _TRUST_KEPT = 0.4, 0.9
# An answer may miss by this many slacks, which leaves room between "found" and "ruled out".
_LANDING = 1.5
# Converged: the step is this short, in units of dv_max, for two conditions and for three, which fix u ...
_SHORT_STEP = {2: 1e-3, 3: 2e-2}
# ... the spread's variables have moved by less than this, the step's curvature leaves this share of the
# slack, and the softness has changed by less than this share.
_SHORT_SPREAD_STEP, _LEFT_BY_CURVATURE, _SETTLED_SOFTNESS = 3e-3, 0.2, 0.05
_SOFTNESS_RANGE = 1e-4, 1e30
# Second derivatives only steer, so terms past this degree are not worth their cost.
_CURVATURE_DEGREE = 4
# The length of a damped step, in units of dv_max, and how many may follow each other.
_DAMPED_STEP, _MOST_DAMPINGS = 0.3, 4
# Where the cost is not convex along the impulses that reach the target, it is given this least curvature.
_LEAST_CURVATURE = 0.05
# There is no other answer if so many rounds, with the bending taken this much larger than it is here, leave
# it under this share of |u|.
_NARROWINGS, _UNSEEN_BENDING, _NO_ROOM = 5, 1.5, 0.05
# If the bending is along one line to within the first, the answer beyond that fold is dearer if it is so by
# the second of its distance.
_ONE_FOLD, _DEARER = 0.9, 0.3
_ANY_DIRECTION = np.array([0.48, 0.6, 0.64])
# Steps of the false-position search for the cheapest burn time within a cell.
_BURN_TIME_STEPS = 6


class Answers(NamedTuple):
    x: Array  # (variables, n)
    cost: Array  # |u|; infinite where x does not reach the target from within the piece and the ball
    slope: Array  # of |u|²/2 in the burn's time
    alone: Mask  # if asked: the map's curvature there shows no cheaper answer beyond a fold

    def take(self, which: Indices) -> "Answers":
        return Answers(self.x[:, which], self.cost[which], self.slope[which], self.alone[which])


class _Tangent:
    """The conditions at a point, without the clock, in rows that make the allowed miss a unit ball."""

    def __init__(
        self,
        piece: Piece,
        variables: Variables,
        slack: float,
        x: Array,
        targets: Targets,
        curvature: bool = False,
    ) -> None:
        self._variables, self._half, self._slack, self._pairs = (
            variables,
            piece.half[:3, None],
            slack,
            piece.polynomial.pairs,
        )
        jets, self._second = piece.polynomial.jets(x, _CURVATURE_DEGREE * curvature)
        jets[:, 0] -= targets.points
        self._rows = targets.rows
        self.ahead = True if targets.lines is None else dot(jets[:, 0], targets.lines) > 0
        if targets.rows is not None:
            jets = np.einsum("jin,ian->jan", targets.rows, jets)
        if variables.clock:
            self._clock = jets[-1] / jets[-1, 1 + CLOCK]
            self._speeds = jets[:-1, 1 + CLOCK] / jets[-1, 1 + CLOCK]
            jets = jets[:-1] - jets[:-1, 1 + CLOCK, None] * self._clock
        if variables.spread:
            spread = jets[:, 1 + variables.boxed :]
            self._in_km = -jets[:, 0], np.concatenate([jets[:, 1:4] / self._half, spread], axis=1)
            jets[:, 0] -= np.einsum("ian,an->in", spread, x[variables.boxed :])
            basis = _shortest(jets[:, 0], spread, slack)[1]
            self._spread, self._scaling = basis[:, : variables.spread], basis[:, variables.spread :] / slack
            jets = np.einsum("jin,ian->jan", self._scaling, jets[:, : 1 + variables.boxed])
        else:
            jets /= slack
        self.miss, self.jacobian = -jets[:, 0], jets[:, 1:4] / self._half
        self.by_burn_time = jets[:, -1]

    def _completed(self, step: Array) -> Array:
        """A change of u as one of the variables that have second derivatives."""
        local = step / self._half
        completed = np.zeros((self._variables.boxed, step.shape[1]))
        completed[:3] = local
        if self._variables.clock:
            completed[CLOCK] = -dot(self._clock[1:4], local)
        return completed

    def _conditions(self, outputs: Array) -> Array:
        if self._rows is not None:
            outputs = np.einsum("jin,in->jn", self._rows, outputs)
        if self._variables.clock:
            outputs = outputs[:-1] - self._speeds * outputs[-1]
        if self._variables.spread:
            return np.einsum("jin,in->jn", self._scaling, outputs)
        return outputs / self._slack

    def bend(self, first: Array, second: Array) -> Array:
        """The conditions' second derivative along two changes of the variables."""
        products = np.empty(self._second.shape[1:])
        for row, a, b in zip(products, *self._pairs, strict=True):
            np.multiply(first[a], second[b], out=row)
            if a != b:
                row += first[b] * second[a]
        return self._conditions(np.einsum("ikn,kn->in", self._second, products))

    def bends(self, axes: Array) -> Array:
        """(conditions, 6, n): the second derivatives for each pair of three changes of u."""
        whole = np.array([self._completed(axis) for axis in axes])
        size, (a, b) = whole.shape[1], self._pairs
        place = np.empty((size, size), int)
        place[a, b] = place[b, a] = np.arange(len(a))
        second = self._second[:-1] - self._speeds[:, None] * self._second[-1]
        halfway = np.einsum("iabn,jbn->ijan", second[:, place], whole)
        pairs = zip(*np.triu_indices(3), strict=True)
        return (
            np.stack([np.einsum("ian,an->in", halfway[:, j], whole[k]) for j, k in pairs], axis=1)
            / self._slack
        )

    def bend_in_impulse(self, first: Array, second: Array) -> Array:
        return self.bend(self._completed(first), self._completed(second))

    def approach(self) -> Array:
        """A damped change of the impulse and the spread together, which mends the long axes first."""
        miss, jacobian = self._in_km
        step = _shortest(miss, jacobian, lengths(miss) / _APPROACH_STEP + self._slack)[0]
        change = np.zeros((self._variables.total, miss.shape[1]))
        change[:3], change[self._variables.boxed :] = step[:3] / self._half, step[3 : -len(miss)]
        if self._variables.clock:
            change[CLOCK] = -self._clock[0] - dot(self._clock[1:], change)
        return change

    def idle(self, x: Array) -> Array:
        """The part of the spread's variables that does not move the image. The least spread has none."""
        spread = x[self._variables.boxed :]
        return spread - np.einsum("ian,in->an", self._spread, np.einsum("ian,an->in", self._spread, spread))

    def change(
        self, x: Array, step: Array, left: Array, spreading: Mask | bool = True, kept: Array | float = 0.0
    ) -> Array:
        """Of all the variables, for a `step` in u. The spread takes up `left`, the miss that remains."""
        change, boxed = np.zeros_like(x), self._variables.boxed
        change[:3] = step / self._half
        if self._variables.spread:
            change[boxed:] = spreading * (
                np.einsum("ian,in->an", self._spread, left / np.maximum(lengths(left), 1.0))
                - x[boxed:]
                + kept
            )
        if self._variables.clock:
            change[CLOCK] = -self._clock[0] - dot(self._clock[1:], change)
        return change

    def lands(self, x: Array) -> Mask:
        if not self._variables.spread:
            near = lengths(self.miss) <= _LANDING
        else:
            # The slack's share of the ellipsoid has the same room as it has alone.
            share = self._slack * lengths(np.einsum("jin,jn->in", self._scaling, self.miss))
            near = lengths(self.miss) <= 1 + _SHORT_SPREAD_STEP + (_LANDING - 1) * share / _LANDING
        change = self.change(x, np.zeros_like(x[:3]), self.miss)
        if self._variables.spread:
            near &= lengths(change[self._variables.boxed :]) <= 20 * _SHORT_SPREAD_STEP
            # Any allowed point that is on the target will do, whether or not its spread is the least.
            near |= (lengths(self._in_km[0]) <= self._slack) & (lengths(x[self._variables.boxed :]) <= 1)
            change[CLOCK] = np.minimum(np.abs(change[CLOCK]), np.abs(self._clock[0]))
        near &= self.ahead
        # The miss was taken along the tangent in s, which holds only over a short way.
        return near & (np.abs(change[CLOCK]) < _SHORT_STEP[2]) if self._variables.clock else near


class Newton:
    def __init__(self, piece: Piece, variables: Variables, slack: float) -> None:
        self._piece, self._variables, self._slack = piece, variables, slack

    def _tangent(self, x: Array, targets: Targets, curvature: bool = False) -> _Tangent:
        return _Tangent(self._piece, self._variables, self._slack, x, targets, curvature)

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
            step, multiplier, softness, next_softness = _step(
                tangent, u, softness, 4 if variables.spread else 1 + (not turn)
            )
            damped = (lengths(step) > _DAMPED_STEP / 10) & (dampings < _MOST_DAMPINGS)
            if damped.any():
                short, worthwhile = _damped_step(tangent)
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
            if careful and variables.spread and len(far := np.flatnonzero(reach > _SHORT_STEP[3])):
                x[:, far] = self._approached(x[:, far], aims.take(far), 2)
            excursions = excursions + held_back / (_SPREAD_PATIENCE if variables.spread else 1)
            done = (lengths(step) < _SHORT_STEP[len(multiplier)]) & ~held_back & ~damped
            done &= lengths(tangent.bend(change, change)) < _LEFT_BY_CURVATURE
            done &= lengths(change[variables.boxed :]) < _SHORT_SPREAD_STEP
            done &= np.abs(next_softness / softness - 1) < _SETTLED_SOFTNESS
            result[:, index] = x
            if confirm and done.any():
                alone[index] = done & _is_alone(tangent, u)
            if variables.window:
                slope[index] = -dot(multiplier, tangent.by_burn_time)
            # At the least softness the miss is as small as it can be made, and may still be too large.
            converged[index] = done & tangent.ahead & (softness > _SOFTNESS_RANGE[0]) & (not variables.spread)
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
            going = np.flatnonzero((found.slope * far_slope < 0) & (gain > _SHORT_STEP[2] ** 3))
            if not len(going):
                break
            near = found.take(going)
            index, times, far_time, far_slope = index[going], times[going], far_time[going], far_slope[going]
        return best


def _shortest(goal: Array, jacobian: Array, root: Array | float) -> tuple[Array, Array]:
    """The shortest x with [J, root·I] x = goal, and an orthonormal basis of that matrix's rows."""
    # Gram-Schmidt keeps its digits on a needle-thin set.
    width = jacobian.shape[1]
    basis, along = np.zeros((len(goal), width + len(goal), goal.shape[1])), goal.copy()
    for i, row in enumerate(basis):
        row[:width], row[width + i] = jacobian[i], root
        for earlier in range(i):
            overlap = dot(row, basis[earlier])
            row -= overlap * basis[earlier]
            along[i] -= overlap * along[earlier]
        scale = 1 / lengths(row)
        row *= scale
        along[i] *= scale
    return np.einsum("in,ian->an", along, basis), basis


def _damped_step(tangent: _Tangent) -> tuple[Array, Mask]:
    """A short step towards the target, and where it removes most of the miss.

    On a thin, curved set, that miss would throw Newton's step far along the direction in which the image
    hardly moves.
    """
    size = lengths(tangent.miss)
    solution = _shortest(tangent.miss, tangent.jacobian, size / _DAMPED_STEP)[0]
    return solution[:3], (size > _LANDING) & (lengths(solution[3:]) < _DAMPED_STEP / 2)


def _is_alone(tangent: _Tangent, u: Array) -> Mask:
    """For three conditions, by the map's quadratic here: another answer is δ away if δ = −½ A⁻¹H[δ, δ]."""
    rows, size = tangent.jacobian, lengths(u)
    inverse = np.array([cross(rows[1], rows[2]), cross(rows[2], rows[0]), cross(rows[0], rows[1])])
    inverse /= dot(inverse[0], rows[0])
    thin, long = np.einsum("i,ian->an", _ANY_DIRECTION, inverse), rows[0].copy()
    for _ in range(2):
        long = np.einsum("in,ian->an", np.einsum("ian,an->in", rows, long), rows)
        long /= lengths(long)
    thin -= long * dot(thin, long)
    thin /= lengths(thin)
    axes = np.array([long, cross(thin, long), thin])
    bends = np.einsum("kin,ipn->kpn", np.einsum("kan,ian->kin", axes, inverse), tangent.bends(axes))
    # A cheaper answer is within 2|u|. That equation then bounds δ along each axis, more closely each round.
    first, second = np.triu_indices(3)
    sizes, room = np.abs(bends) * np.where(first == second, 0.5, 1.0)[:, None], np.tile(2 * size, (3, 1))
    for _ in range(_NARROWINGS):
        room = np.minimum(room, _UNSEEN_BENDING * np.einsum("kpn,pn->kn", sizes, room[first] * room[second]))
    alone = room.max(axis=0) < _NO_ROOM * size
    if alone.all():
        return alone
    # Where the set is folded along one line, the answer beyond the fold may still be plainly dearer.
    way, bending = thin, np.zeros(len(size))
    for _ in range(2):
        before = way / lengths(way)
        way = np.einsum("in,ian->an", tangent.bend_in_impulse(before, before), inverse)
        bending = np.maximum(bending, lengths(way))
    along = dot(way, before)
    dearer = lengths(u - 2 * before / along) > size + 2 * _DEARER / np.abs(along)
    return alone | (dearer & (np.abs(along) > _ONE_FOLD * bending))


def _step(tangent: _Tangent, u: Array, softness: Array, balancings: int) -> tuple[Array, Array, Array, Array]:
    """Newton's step in u, the multiplier, the softness that they are for, and a better softness."""
    goal, better = tangent.miss + np.einsum("ian,an->in", tangent.jacobian, u), softness
    for _ in range(balancings):
        softness, root = better, np.sqrt(better)
        linear, basis = _shortest(goal, tangent.jacobian, root)
        multiplier = linear[3:] / root
        # Newton's method on 1/|λ| = softness, which is nearly linear (Moré and Sorensen).
        size = lengths(multiplier) + 1e-300
        share = (np.einsum("ijn,jn->in", basis[:, 3:], multiplier / size) ** 2).sum(axis=0)
        lead, rate = 1 / size - softness, 1 - share / (softness * size)
        better = np.where(rate > 1e-9, softness + lead / rate, np.where(lead > 0, 1e3 * softness, 0.0))
        better = np.clip(np.maximum(better, np.minimum(1 / size, softness) * 1e-3), *_SOFTNESS_RANGE)
    step = linear[:3] - u

    # Along the set of impulses that reach the target, that step ignores the curvature. Put it back.
    free = step - np.einsum("in,ian->an", np.einsum("an,ian->in", step, basis[:, :3]), basis[:, :3])
    weight = dot(free, step) + 1e-300
    if (weight > _SHORT_STEP[2] ** 4).any():
        stiffness = np.maximum(
            weight - dot(multiplier, tangent.bend_in_impulse(free, free)), _LEAST_CURVATURE * weight
        )
        pull = dot(multiplier, tangent.bend_in_impulse(free, step)) / stiffness
        step = step + free * np.clip(pull, -1 / _LEAST_CURVATURE, 1 / _LEAST_CURVATURE)
    return step, multiplier, softness, better
