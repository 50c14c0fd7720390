"""The cheapest burn that comes within a distance of a target, by branch and bound over boxes.

    minimise |u|   over the burn's time and the time t of the pass,   subject to   |r(t) - target(t)| ≤ within

The solver is given each box as a polynomial, with that distance and the polynomial's error as its slack. So
its answer is a lower bound, and a box for which it has none holds none. A box whose answer misses on the
flow itself is halved, which makes its error smaller.

Once some answer is found to fall, each box also has the clearance, which must not be negative. With the
errors of a `Pair` it is the cheapest burn for which any plausible states meet.
"""

import heapq
from itertools import count
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE
from rsmaps.errors import MapError
from rsmaps.geometry.inverse.problem import TOLERANCE
from rsmaps.geometry.inverse.solver import Solutions, Solver
from rsmaps.geometry.pieces import Targets, with_floor
from rsmaps.planning.burn_plan import Approach
from rsmaps.planning.look_ahead import LookAhead
from rsmaps.planning.offsets import fit_offsets
from rsmaps.planning.pairs import Pair
from rsmaps.planning.pass_boxes import BURN_SHARE, PASS, PassBox
from rsmaps.planning.screening import STEP, closest_coast, closest_pass, first_boxes

# A burn passes nearer than it must by the maps' error, and by up to a margin more. That is this share of the
# distance, or of what the coast misses it by; but no less than the error.
_MARGIN = 0.003
# So the distance must be so many times the error.
_ERRORS_WITHIN = 3
# The margin also has to hold the terms that a fit drops, which may take this share of it ...
_DROPPED = 1 / 8
# ... and the solver's overshoot, for which so many of its tolerances are allowed.
_OVERSHOOT = 10
# An answer may miss by the error of its fit on each side, and by the terms that were dropped for it.
_ERRORS_UNMENDED = 4
# A burn that is cheaper by under this share is not looked for.
_SAME_COST = 0.002
# A box that promises to cut the cost to this share is halved at once, as that shrinks all the others.
_PROMISING = 0.95
# With the clearance in it, a box that takes more of the solver's cells is quicker to halve.
_CELLS_IF_FALLING = 4096
# The search gives up after so many halvings ...
_MOST_HALVINGS = 1000
# ... and so many more for each box that it began with.
_HALVINGS_A_BOX = 4


class Meeting(NamedTuple):
    inputs: Array  # (4, 1)
    burn: float  # seconds
    approach: Approach  # of the mean orbits

    @property
    def cost(self) -> float:
        return float(np.linalg.norm(self.inputs[IMPULSE]))


class _Solved(NamedTuple):
    meeting: Meeting | None  # the box's cheapest, if that is under the cost to beat
    is_near: bool  # whether that comes near enough on the flow itself, and does not fall
    is_sure: bool  # whether the solver ruled out all cheaper ones
    roughest: int

    @property
    def settles_box(self) -> bool:
        return self.is_sure and (self.is_near or self.meeting is None)


class Interception:
    """The target's spans must lie within the case's. `within` is in km."""

    def __init__(self, pair: Pair, within: float, look_ahead: LookAhead) -> None:
        self._pair = pair
        self._craft = pair.craft
        self._flow = pair.craft.flow
        self._target = pair.target
        self._within = within
        self._look_ahead = look_ahead
        self._may_fall = False
        self._coast = closest_coast(self._flow, pair.target)

    def cheapest(self) -> tuple[Meeting | None, bool]:
        """With whether the search came to its end, and did not give up."""
        coast = Meeting(np.zeros((BURN_TIME + 1, 1)), 0.0, self._coast)
        if self._coast.miss <= self._within:
            self._may_fall = self._falls(coast)
            if not self._may_fall:
                return coast, True
        errors = self._target.errors
        reach = self._within + (errors.reach if errors and self._pair.sigmas else 0.0)
        if not self._pair.sigmas:
            self._refuse_if_coarse()
        best = None
        to_beat = np.inf
        # Boxes of equal priority are taken in the order in which they came.
        arrivals = count()
        queue = [(0.0, next(arrivals), box) for box in first_boxes(self._craft, self._target, reach)]
        halvings_left = _MOST_HALVINGS + _HALVINGS_A_BOX * len(queue)
        while queue and halvings_left:
            priority, _, whole = heapq.heappop(queue)
            if priority >= to_beat:
                break
            box = whole.within(min(to_beat, 1.0))
            if box is None:
                continue
            solved = self._solve(box, to_beat)
            if solved.meeting and solved.is_near:
                best = solved.meeting
                to_beat = (1 - _SAME_COST) * best.cost
            if not solved.settles_box:
                for half in box.halves(solved.roughest):
                    heapq.heappush(queue, (_priority(box, solved, to_beat), next(arrivals), half))
                halvings_left -= 1
        return best, halvings_left > 0

    def _falls(self, meeting: Meeting) -> bool:
        return bool(self._look_ahead.clearances(meeting.inputs, np.array([meeting.approach.time]))[0] < 0)

    def _refuse_if_coarse(self) -> None:
        error = self._pair.error(0.0, self._target.spans[-1][1])
        if _ERRORS_WITHIN * error > self._within:
            raise MapError(
                f"case {self._craft.case.name!r} and its target are mapped only to {1e3 * error:.3g} m, and "
                f"within must be {_ERRORS_WITHIN} times that; ask for more, or build with a smaller tolerance"
            )

    def _solve(self, box: PassBox, to_beat: float) -> _Solved:
        error = self._pair.error(*self._flow.nominal_times(np.array([box.lower[PASS], box.upper[PASS]])))
        margin = max(_MARGIN * min(self._within, abs(self._coast.miss - self._within)), error)
        # A plan for the mean orbits must hold when it is flown. No plausible state may be missed.
        furthest = self._within + error + margin if self._pair.sigmas else self._within - error

        look_ahead = self._look_ahead if self._may_fall else None
        floor_margin = self._craft.deepest_graze
        offsets = fit_offsets(self._pair, box, min(to_beat, 1.0), _DROPPED * margin, look_ahead, floor_margin)
        slack = furthest - margin + offsets.error
        tolerance = min(max(offsets.error, margin / 2) / (_OVERSHOOT * slack), TOLERANCE)
        polynomial = offsets.polynomial
        target = Targets(np.zeros((3, 1)), costs_to_beat=np.array([to_beat]))
        if look_ahead:
            # It aims two margins above the floor, and the slack is worth one of them.
            scales = np.array([1.0, 1.0, 1.0, slack / floor_margin])
            polynomial = polynomial.with_coefficients(polynomial.coefficients * scales)
            aim = np.array([0.0, 0.0, 0.0, 2 * floor_margin - offsets.clearance_error])
            target = with_floor(target._replace(points=(scales * aim)[:, None]))

        # A box takes thousands of cells, which is too many for plain Python.
        found = Solver(
            [box.piece(polynomial)], slack, tolerance, "compiled", _CELLS_IF_FALLING if look_ahead else None
        ).cheapest(target)
        if np.isnan(found.s[0]):
            return _Solved(None, False, not found.undecided[0], offsets.roughest)
        meeting = self._meeting(box, found)
        miss = self._miss_with_errors(meeting, found) if self._pair.sigmas else meeting.approach.miss
        # No halving mends what the errors' own curvature leaves.
        is_near = miss <= furthest + _ERRORS_UNMENDED * offsets.error_by_w
        falls = is_near and self._falls(meeting)
        if falls and not self._may_fall:
            # From here on every box has the clearance, and so does this one.
            self._may_fall = True
            return self._solve(box, to_beat)
        return _Solved(meeting, is_near and not falls, not found.undecided[0], offsets.roughest)

    def _miss_with_errors(self, meeting: Meeting, found: Solutions) -> float:
        w = found.errors[: self._pair.variables]
        return float(
            np.linalg.norm(self._pair.offsets(meeting.inputs, self._flow.nominal_times(found.s), found.s, w))
        )

    def _meeting(self, box: PassBox, found: Solutions) -> Meeting:
        """The solver's answer, flown on the flow itself."""
        shares = found.burn if len(box.lower) > BURN_SHARE else np.zeros(1)
        inputs = box.inputs(found.u, found.s, shares)[:, 0]
        first = max(found.s[0] - STEP, box.passes.first, inputs[BURN_TIME, 0])
        last = min(found.s[0] + STEP, box.passes.last)
        approach = closest_pass(self._flow, self._target, inputs, first, max(first, last))
        return Meeting(inputs, float(self._flow.nominal_times(inputs[BURN_TIME])[0]), approach)


def _priority(box: PassBox, solved: _Solved, to_beat: float) -> float:
    """For a box's halves: a lower bound on their cost. A promising box's is negative, the deepest first."""
    if solved.meeting is None:
        return 0.0
    if solved.meeting.cost < _PROMISING * to_beat:
        return -1.0 - box.depth
    return solved.meeting.cost if solved.is_sure else 0.0
