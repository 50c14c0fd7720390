"""Builds the flow as boxes of burns, a segment of s at a time. It follows sets that one state map cannot.

For each segment the coast is sampled, fitted and measured, and then each box. A box that misses is refined,
and stays so for the rest of the flight, so early segments have few blocks.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.builder import terms
from rsmaps.builder.box_fits import Aims, BoxFit, BoxFlights, BurnBox, CoastFlights
from rsmaps.builder.box_refining import JointAims, Refiner, TooUncertain
from rsmaps.builder.extents import narrowest, refuse_if_absurd, time_bounds
from rsmaps.builder.progress import Progress
from rsmaps.builder.sampling import OUTPUTS, Miss, Segment, Stride
from rsmaps.builder.spec import (
    DESIRED,
    FINEST_SECTION,
    REQUIRED,
    FittedFlow,
    FlowSpec,
    Measured,
    widened_times,
)
from rsmaps.builder.survey import Accuracy, patch_budget
from rsmaps.dynamics.integration import SCOUTING, TOLERANCE
from rsmaps.dynamics.runge_kutta import S, T
from rsmaps.flow.blocks import Block
from rsmaps.polynomials.splitting import Unusable, not_converged
from rsmaps.store.records import RELATIVE_TOLERANCE

# Radians of burn times with which a box starts.
_FIRST_BURNS = np.pi
# A box that still misses after so many has met a singularity.
_MOST_HALVINGS = 24
# Boxes that a costly model can afford.
_COSTLY_BOXES = 8
# The coast's terms in the state's error go up to this order ...
_TOP_STATE_ORDER = 6
# ... or with a costly model to this.
_TOP_COSTLY_STATE_ORDER = 3
# Where sections are resolved, the error of a position is desired under this share of the tolerance.
_DESIRED_WITH_SECTIONS = 0.125
# A burn at an apsis hardly moves it. So a tolerance of this share of its width is desired too.
_OF_APSIS = 1e-3
# With an uncertain state the error aims at this share of the thinnest sigma.
_AIM_OF_THINNEST = 0.03
# It may reach the sum of these shares of the thinnest and of the widest. The error widens the regions, so a
# large one only makes them cautious.
_LIMIT_OF_THINNEST = 0.25
_LIMIT_OF_WIDEST = 0.02
# With a burn as well, the aim and the limit are at least so many of an exact state's tolerances.
_JOINT_AIM = 30
_JOINT_LIMIT = 1000
# The next segment is longer if the last terms in s take under this share of what they may.
_EASY = 0.01
# A box shortens the segment only if its last terms in s pass this share of its miss. One that is too large
# can have rough trajectories at its corners, which halving it will drop.
_TAIL_OF_MISS = 1 / 30
# No error is stated under this share of the resolution.
_LEAST_STATED = 1 / 50
# A trajectory that was not flown may be earlier than all that were, by this share of their lead.
_UNSEEN_LEAD = 0.1
# Shorter segments are tried so often, to get nearer to a trouble.
_RETRIES = 2
# A step of a node's flight may be off by this share of the impulse.
_STEP_SHARE = 3e-9


class _TooLong(Exception):
    """The segment must be halved."""


class _CoastFit(NamedTuple):
    block: Block
    miss: Miss  # with an uncertain state
    aims: Aims
    limit: float  # of such misses


class BoxBuilder:
    def __init__(self, spec: FlowSpec) -> None:
        refuse_if_absurd(spec.last_burn, spec.goal)
        self._spec = spec
        self._refiner = Refiner(spec)
        self._stride = Stride(spec.first_s, spec.goal)
        self._fitted = FittedFlow()
        self._coast = CoastFlights(spec.integration, spec.recipe.coast_order, spec.first_s)
        edges = np.linspace(0, spec.last_burn, 2 + int(spec.last_burn / _FIRST_BURNS)).tolist()
        self._waiting = [self._refiner.first(burns) for burns in pairwise(edges)]
        self._boxes: list[BoxFlights] = []
        self._budget = _box_budget(spec, len(self._waiting))
        self._is_too_uncertain = False

    def build(self, progress: Progress) -> FittedFlow:
        spec = self._spec
        stride = self._stride
        fitted = self._fitted
        retries = 0
        advance = progress.stage("fitting boxes of burns", 0.95)
        while stride.s < spec.goal or fitted.end < spec.end:
            segment = stride.next()
            try:
                stride.accept(segment, was_easy=self._add(segment))
                advance(_work_to(stride.s, spec) / _work_to(spec.goal, spec))
            except _TooLong:
                stride.halve(segment)
            except Unusable as error:
                fitted.failure = error
                retries += 1
                is_slow = len(self._boxes) > spec.recipe.most_boxes_to_retry
                if is_slow or retries > _RETRIES or fitted.end >= spec.end:
                    break
                stride.slow_down()
        return fitted if fitted.end < spec.end else replace(fitted, end=spec.end, failure=None)

    def _add(self, segment: Segment) -> bool:
        """Gives whether a longer segment would have done."""
        nominal = self._coast.sample(segment)
        accuracy = self._spec.accuracy(segment)
        if np.isnan(nominal).any():
            raise _lost()
        self._launch_boxes(segment)
        aims = self._aims(segment, nominal, accuracy)
        nominal_tail = terms.tail(nominal[:, OUTPUTS], 0, aims.speed)
        _check_length(aims, nominal_tail)

        coast = self._fit_coast(aims)
        joint_aims = JointAims(
            aim=max(2 * coast.miss.whole, coast.aims.desired_if_uncertain, _JOINT_AIM * accuracy.if_exact),
            limit=max(coast.limit, _JOINT_LIMIT * accuracy.if_exact),
        )
        done = self._fit_boxes(coast.aims, joint_aims, nominal, coast.block)
        self._boxes = [flights for flights, _ in done]
        fits = [fit for _, fit in done]

        self._record(aims, accuracy, nominal, coast, fits)
        self._coast.advance()
        for flights in self._boxes:
            flights.advance()
        if self._is_too_uncertain and self._coast.order:
            self._coast = CoastFlights(self._spec.integration, 0, segment.last)
        tail = max([nominal_tail, *(fit.s_tail for fit in fits)])
        return tail < _EASY * terms.TAIL_SHARE * aims.desired.across

    def _launch_boxes(self, segment: Segment) -> None:
        """Those whose first burn may come by the segment's end."""
        latest = self._spec.last_burn_by(segment.last)
        while self._waiting and self._waiting[0].burns[0] <= latest:
            self._boxes.append(self._flown(self._waiting.pop(0)))

    def _flown(self, box: BurnBox) -> BoxFlights:
        nominal = self._spec.survey.nominal
        before = nominal[:, [max(int(np.searchsorted(nominal[S], box.burns[0])) - 1, 0)]]
        box = replace(box, joint=None) if self._is_too_uncertain else box
        return BoxFlights(self._spec.integration, box, self._stride.s, before, _node_tolerance(self._spec))

    def _aims(self, segment: Segment, nominal: Array, accuracy: Accuracy) -> Aims:
        spec = self._spec
        tolerance = accuracy.tolerance
        required = Miss(REQUIRED * tolerance, REQUIRED * tolerance)
        desired = Miss(DESIRED * tolerance, DESIRED * tolerance)
        if spec.recipe.resolves_sections:
            is_typed = spec.settings.tolerance is not None
            of_section = tolerance if is_typed else self._section_tolerance(segment, nominal, accuracy)
            across = DESIRED * of_section
            required = required._replace(across=max(across, FINEST_SECTION * tolerance))
            desired = Miss(max(across, _DESIRED_WITH_SECTIONS * tolerance), across)
            if not (is_typed or spec.integration.equations.is_costly):
                width = spec.survey.apsis_width(segment.first, segment.last)
                desired = Miss(*np.minimum(desired, DESIRED * max(_OF_APSIS * width, accuracy.resolution)))
        return Aims(segment, spec.speed(nominal), required, desired, accuracy.if_exact)

    def _section_tolerance(self, segment: Segment, nominal: Array, accuracy: Accuracy) -> float:
        samples = np.concatenate([nominal, *(box.sample(segment)[..., ::5] for box in self._boxes)], axis=2)
        return min(max(RELATIVE_TOLERANCE * narrowest(samples), accuracy.resolution), accuracy.tolerance)

    def _fit_coast(self, aims: Aims) -> _CoastFit:
        """Raises its order until it follows an uncertain state, or gives that up."""
        integration = self._spec.integration
        floor = aims.desired_if_uncertain
        top = _TOP_COSTLY_STATE_ORDER if integration.equations.is_costly else _TOP_STATE_ORDER
        while order := self._coast.order:
            sigmas = self._coast.sigmas()
            thinnest = sigmas[:, -1].min()
            widest = sigmas[:, 0].min()
            aims = aims._replace(desired_if_uncertain=max(floor, _AIM_OF_THINNEST * thinnest))
            limit = max(4 * floor, _LIMIT_OF_THINNEST * thinnest + _LIMIT_OF_WIDEST * widest)
            block, miss = self._coast.fit(aims)
            if miss.whole <= (limit if order == top else aims.desired_if_uncertain):
                return _CoastFit(block, miss, aims, limit)
            if order == top:
                self._give_up_uncertainty(aims.segment)
            else:
                self._coast = CoastFlights(integration, order + 1, aims.segment.first)
            self._coast.sample(aims.segment)
        return _CoastFit(*self._coast.fit(aims), aims, np.inf)

    def _give_up_uncertainty(self, segment: Segment) -> None:
        """From this segment on, the flow is that of an exact state, whose coast has the order 0."""
        self._is_too_uncertain = True
        self._boxes = [self._flown(flights.box) for flights in self._boxes]
        self._coast = CoastFlights(self._spec.integration, 0, segment.first)

    def _fit_boxes(
        self, aims: Aims, joint_aims: JointAims, nominal: Array, coast: Block
    ) -> list[tuple[BoxFlights, BoxFit]]:
        def fitted(flights: BoxFlights) -> tuple[BoxFlights, BoxFit]:
            fit = flights.fit(aims, nominal, coast)
            if fit.s_tail > _TAIL_OF_MISS * fit.miss.across:
                _check_length(aims, fit.s_tail)
            return flights, fit

        done = []
        count = len(self._boxes)
        for first in self._boxes:
            pending = [fitted(first)]
            while pending:
                flights, fit = pending.pop()
                parts = self._refined(flights.box, fit, aims, joint_aims)
                if not parts:
                    # Without what was worked out for the checks, which takes ten times the memory.
                    done.append((flights, fit._replace(block=replace(fit.block), coefficients=np.zeros(0))))
                    continue
                count += len(parts) - 1
                if count > self._budget or parts[0].halvings > _MOST_HALVINGS:
                    raise self._gave_up(fit, is_too_deep=count <= self._budget)
                # The worse half goes first, so that a singularity is met soon.
                refitted = [fitted(self._flown(part)) for part in parts]
                pending += sorted(refitted, key=lambda pair: pair[1].miss.whole)
        return done

    def _refined(self, box: BurnBox, fit: BoxFit, aims: Aims, joint_aims: JointAims) -> list[BurnBox]:
        """What should take a box's place; nothing if it is good."""
        parts = self._refiner.for_impulse(box, fit, aims)
        if parts or box.joint is None or self._is_too_uncertain:
            return parts
        try:
            return self._refiner.for_uncertainty(box, fit, aims, joint_aims)
        except TooUncertain:
            self._is_too_uncertain = True
            return []

    def _gave_up(self, fit: BoxFit, is_too_deep: bool) -> Unusable:
        if np.isinf(fit.miss.whole):
            return _lost()
        return not_converged(_MOST_HALVINGS if is_too_deep else self._budget, is_too_deep)

    def _record(
        self, aims: Aims, accuracy: Accuracy, nominal: Array, coast: _CoastFit, fits: list[BoxFit]
    ) -> None:
        blocks = [replace(coast.block), *(fit.block for fit in fits)]
        least = _LEAST_STATED * accuracy.resolution
        exact = Miss(*np.max([Miss(least, least), *(fit.miss for fit in fits)], axis=0))
        uncertain = Miss(*np.max([coast.miss, *(fit.uncertain_miss for fit in fits)], axis=0))
        if self._is_too_uncertain:
            uncertain = Miss(np.inf, np.inf)
        times = widened_times(time_bounds(blocks), exact, aims.speed)
        self._fitted.rows.append(
            Measured(aims.segment, nominal[[0, -1], T, 0], times, exact, uncertain, accuracy)
        )
        self._fitted.blocks.append(blocks)
        earliest = np.nanmin(np.concatenate([nominal[-1, T], *(fit.end_times for fit in fits)]))
        self._fitted.end = float(earliest - _UNSEEN_LEAD * (nominal[-1, T, 0] - earliest))


def _box_budget(spec: FlowSpec, first_boxes: int) -> int:
    if spec.settings.max_patches:
        return spec.settings.max_patches * first_boxes
    boxes = _COSTLY_BOXES if spec.integration.equations.is_costly else patch_budget(spec.goal)
    return int(min(boxes, spec.recipe.most_boxes)) + 2 * (first_boxes - 1)


def _node_tolerance(spec: FlowSpec) -> float:
    """A step's error grows as a burn's effect does. To resolve a section, it must be far smaller."""
    if spec.recipe.resolves_sections or spec.settings.tolerance:
        return TOLERANCE
    speed = np.linalg.norm(spec.integration.measured(spec.survey.nominal)[3:6], axis=0).max()
    return float(np.clip(_STEP_SHARE * spec.integration.dv_max / (speed + 1e-12), TOLERANCE, SCOUTING))


def _work_to(s: float, spec: FlowSpec) -> float:
    """Each box is flown from its burns on."""
    burned = min(s, spec.last_burn)
    return s * _FIRST_BURNS + burned * (s - burned / 2)


def _check_length(aims: Aims, tail: float) -> None:
    if tail > terms.TAIL_SHARE * aims.desired.across and aims.segment.can_be_halved:
        raise _TooLong


def _lost() -> Unusable:
    return Unusable(
        "integration-failed",
        "some allowed trajectories meet a singularity of the model, such as a body's centre; try a "
        "smaller dv_max",
    )
