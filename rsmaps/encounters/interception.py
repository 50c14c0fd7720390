"""The cheapest burn that comes within a distance of a target, by branch and bound over boxes.

The solver is given each box as a polynomial, with that distance and the polynomial's error as its slack. So
its answer is a lower bound, and a box for which it has none holds none. A box whose answer misses on the
flow itself is halved, which makes its error smaller.
"""

import heapq
from functools import cached_property
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.encounters.burn_plan import Approach
from rsmaps.encounters.offsets import fit_offsets
from rsmaps.encounters.pass_boxes import PassBox, Stretch
from rsmaps.encounters.targets import Target
from rsmaps.geometry.inverse.problem import TOLERANCE
from rsmaps.geometry.inverse.solver import Solver, turn_to_compiled
from rsmaps.geometry.pieces import Targets
from rsmaps.patches.vectors import dot, lengths
from rsmaps.spaces.spacecraft import Spacecraft

# Radians: the longest stretch of a box, and the step at which a trajectory is compared with the target.
_LONGEST, _STEP = np.pi, 0.1
# Radians that are only rounding.
_SLIVER = 1e-7
# A burn may pass nearer than it must by this share of the distance, or of what the coast misses that by.
_BAND = 0.003
# A burn that is cheaper by under this share is not looked for.
_SAME_COST = 0.002
# A box that promises to cut the cost to this share is halved at once, as that shrinks all the others.
_PROMISING = 0.95
# The search ends after so many halvings, and so many more for each box that it began with.
_MOST_HALVINGS, _HALVINGS_A_BOX = 1000, 4
# Rounds in which the search for a closest approach narrows to a quarter.
_ZOOMS = 4


class Meeting(NamedTuple):
    u: Array
    burn: float  # seconds
    approach: Approach

    @property
    def cost(self) -> float:
        return float(np.linalg.norm(self.u))


class _Solved(NamedTuple):
    meeting: Meeting | None  # the box's cheapest, if that beats the rival
    is_sure: bool
    roughest: int


def _cut(first: float, last: float, longest: float) -> Array:
    return np.linspace(first, last, 2 + int((last - first) / longest))


def _largest_steps(path: Array) -> Array:
    return np.abs(np.diff(path)).max(axis=1)


class Interception:
    """The target's spans must lie within the case's. The burn passes nearer than `within` by the `error`."""

    def __init__(self, craft: Spacecraft, target: Target, within: float) -> None:
        self._craft, self._flow, self._target, self._within = craft, craft.flow, target, within
        self._spans = [craft.flow.nominal(np.array(span)).s for span in target.spans]
        self._end = target.spans[-1][1]
        self.error = target.error + float(
            craft.flow.segments.error[craft.flow.segments_at(0, self._end)].max()
        )
        self.is_settled = True  # False once the search has given up

    def _closest(self, causes: Array, times: Array) -> Approach:
        """Of one trajectory, from the chords between these times, and then between ever closer ones."""
        for _ in range(1 + _ZOOMS):
            apart = self._craft.states(np.repeat(causes, len(times), axis=1), times) - self._target.states(
                times
            )
            starts, chords = apart[:3, :-1], np.diff(apart[:3])
            shares = np.nan_to_num(-dot(starts, chords) / dot(chords, chords)).clip(0, 1)
            misses = lengths(starts + shares * chords)
            k = int(misses.argmin())
            step = times[k + 1] - times[k]
            time = times[k] + shares[k] * step
            times = np.linspace(max(time - step, times[0]), min(time + step, times[-1]), 9)
        return Approach(float(time), float(misses[k]), float(np.linalg.norm(apart[3:, k])))

    def _times(self, first: float, last: float) -> Array:
        return self._flow.nominal_times(_cut(first, last, _STEP))

    @cached_property
    def coast(self) -> Approach:
        """The closest with no burn."""
        approaches = (self._closest(np.zeros((3, 1)), self._times(*span)) for span in self._spans)
        return min(approaches, key=lambda approach: approach.miss)

    def _may_reach(self, passes: Stretch) -> bool:
        """False if the target stays further from the nominal, in place or in time, than any trajectory."""
        flow, times = self._flow, self._times(passes.first, passes.last)
        target = np.vstack([self._target.states(times)[:3], times])
        for segment in flow.segments_at(times[0], times[-1]):
            first, last = flow.segments.s[segment]
            nominal = flow.nominal_in(segment, flow.local(segment, _cut(first, last, _STEP))[0])
            room = flow.form.reach(segment) + _largest_steps(nominal) + _largest_steps(target)
            room[:3] += self._within
            if (np.abs(nominal[:, :, None] - target[:, None]) <= room[:, None, None]).all(axis=0).any():
                return True
        return False

    def _boxes(self) -> list[PassBox]:
        """A late pass after an early burn is mostly the cheapest, so those come first."""
        burn_edges = _cut(0.0, self._craft.last_burn(self._end), _LONGEST)
        burns = [Stretch.of(self._flow, *ends) for ends in pairwise(burn_edges)]
        edges = np.union1d(burn_edges, _cut(burn_edges[-1], self._spans[-1][1], _LONGEST))
        passes = [
            Stretch.of(self._flow, *ends)
            for first, last in self._spans
            for ends in pairwise([first, *edges[(first + _SLIVER < edges) & (edges < last - _SLIVER)], last])
        ]
        reached = filter(self._may_reach, reversed(passes))
        return [
            PassBox.whole(burn, own) for own in reached for burn in burns if burn.first < own.last - _SLIVER
        ]

    def _solved(self, box: PassBox, rival: float) -> _Solved:
        band = max(_BAND * min(self._within, self.coast.miss - self._within), self.error)
        piece, error, roughest = fit_offsets(self._flow, self._target, box, min(rival, 1.0), band / 8)
        slack = self._within - self.error - band + error
        # A box takes thousands of cells, which is too many for plain Python.
        turn_to_compiled()
        # The solver may overshoot by some tolerances, which must fit in the band.
        solver = Solver([piece], slack, min(max(error, band / 2) / (10 * slack), TOLERANCE))
        found = solver.cheapest(Targets(np.zeros((3, 1)), rivals=np.array([rival])))
        if np.isnan(s := found.s[0]):
            return _Solved(None, not found.undecided[0], roughest)
        causes = box.causes(found.u, found.s, np.nan_to_num(found.burn))[:, 0]
        near = np.clip([s - _STEP, s + _STEP], box.passes.first, box.passes.last)
        approach = self._closest(
            causes, self._flow.nominal_times(np.linspace(max(near[0], causes[3, 0]), near[1], 9))
        )
        burn = float(self._flow.nominal_times(causes[3])[0])
        return _Solved(Meeting(causes[:3, 0], burn, approach), not found.undecided[0], roughest)

    def cheapest(self) -> Meeting | None:
        if self.coast.miss <= self._within:
            return Meeting(np.zeros(3), 0.0, self.coast)
        order, best, rival = count(), None, np.inf
        queue = [(0.0, next(order), box) for box in self._boxes()]
        halvings_left = _MOST_HALVINGS + _HALVINGS_A_BOX * len(queue)
        while queue and queue[0][0] < rival and halvings_left:
            if not (box := heapq.heappop(queue)[2].within(min(rival, 1.0))):
                continue
            found, is_sure, roughest = self._solved(box, rival)
            if found and found.approach.miss <= self._within - self.error:
                best, rival, found = found, (1 - _SAME_COST) * found.cost, None
            if found or not is_sure:
                bound = found.cost if found and is_sure else 0.0
                turn = -1.0 - box.depth if found and found.cost < _PROMISING * rival else bound
                for half in box.halves(roughest):
                    heapq.heappush(queue, (turn, next(order), half))
                halvings_left -= 1
        self.is_settled = bool(halvings_left)
        return best
