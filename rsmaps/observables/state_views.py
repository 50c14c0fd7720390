"""The map of any function of the whole state, at one time.

Its coordinates may have unlike units, and the geometry needs lengths. So each is divided by a scale, which is
about the set's width in it. The flow stores r and t alone. What it misses the velocity by, and what the noise
adds to that, are found here.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import cross, lengths
from rsmaps.dynamics.crossings import Nominal
from rsmaps.dynamics.variables import (
    IMPULSE,
    IMPULSE_ALONE,
    NOISE,
    POSITION_AND_TIME,
    STATE_ERROR,
    UNCERTAINTY,
)
from rsmaps.flow.deviations import by_inputs, least_errors, partials_along, with_velocity_of
from rsmaps.flow.flow import Flow, Located
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.observables.events import Outline, Passage
from rsmaps.observables.observable import Observable, nears_zero
from rsmaps.observables.position import Position
from rsmaps.observables.slack import SLACK
from rsmaps.observables.views import FlowView, MadeMap, View
from rsmaps.polynomials.design import ball_checks
from rsmaps.polynomials.patches import Patches
from rsmaps.polynomials.splitting import Unusable
from rsmaps.store.records import MapRecord

# What a polynomial may miss the flow by: this share of the set's width, or this of the flow's error.
_FIT_OF_WIDTH = 5e-6
_FIT_OF_ERROR = 0.1
# Patches follow even a coordinate that has all but collapsed, down to this share of the flow's error.
_FINEST_FIT = 1e-3
# A scale is at least so many times the flow's error. Then no coordinate takes a larger share from another.
_LEAST_SCALE = 2e4
# The share of a value that is lost in rounding.
_ROUNDING = 1e-13
# A miss of so many sigmas grows a confidence region by about 1%.
_HARMLESS = 0.03
# The noise is interpolated between its nodes, which leaves it rough by this share.
_ROUGHNESS_OF_NOISE = 0.01
# So many patches are tried. A function that needs more mostly has a kink.
_MOST_PATCHES = 24
# A way across the set is searched for a jump in so many steps, and then its steepest step is, so many times.
_STEPS = 16
_ZOOMS = 5
# A step of more than this share of the set's width is steep.
_STEEP = 0.1
# Two stored polynomials may differ by so many errors where they meet.
_ERRORS_IN_A_STEP = 4


class Scaled(Observable):
    """Another observable, with each coordinate over its scale."""

    def __init__(self, unscaled: Observable, scales: Array) -> None:
        super().__init__(unscaled.setting)
        self.unscaled = unscaled
        self.scales = scales
        self.coordinates = unscaled.coordinates

    def values(self, states: Array) -> Array:
        return self.unscaled.values(states) / self.scales[:, None]

    def has_kink(self, states: Array) -> bool:
        return self.unscaled.has_kink(states)

    def in_each(self, length: float) -> Array:
        """From the length of an error to its size in each coordinate's own unit."""
        return length / np.sqrt(len(self.scales)) * self.scales


@dataclass
class StateView(View):
    """Its values, errors and slacks are all over the scales."""

    observable: Scaled
    error: float  # in each coordinate, from the exact state
    uncertain_error: float  # from any state that the maps hold for

    @property
    def finest(self) -> float:
        return self.error

    @cached_property
    def fit_tolerances(self) -> Array:
        """An uncertain orbit hides a miss that is a small share of its least sigma."""
        tolerance = max(_FIT_OF_WIDTH, _FIT_OF_ERROR * self.uncertain_error)
        count = len(self.observable.coordinates)
        if not self.craft.free.is_uncertain:
            return np.full(count, tolerance)
        slopes = self.values_and_slopes(self.craft, np.zeros((self.craft.free.rows, 1)))[1][:, :, 0]
        least_sigma = np.linalg.svd(slopes[:, UNCERTAINTY], compute_uv=False)[-1]
        # The first of the noise is a delay, which is smooth.
        by_noise = _ROUGHNESS_OF_NOISE * np.linalg.norm(slopes[:, NOISE][:, 1:], axis=1)
        return np.maximum(max(tolerance, _HARMLESS * least_sigma), by_noise)

    @property
    def slacks(self) -> Array:
        return np.full(len(self.observable.coordinates), self.uncertain_error)

    @property
    def slack_box(self) -> Array:
        return np.sqrt(len(self.slacks)) * np.diag(self.slacks + self.fit_tolerances)

    def _by_noise(self, flow: Flow, found: Located) -> Array:
        """(7, 4, n): the deviation for each η.

        The noise moves all seven of r, v and t. But the map shows only the delay and its own coordinates, so
        four numbers are enough: η names the likeliest deviation with each effect on those.
        """
        assert flow.noise
        root = flow.noise.whole_root(found.s)
        effects = np.vstack(
            [root[-1:], np.einsum("ijn,jkn->ikn", self.observable.partials(found.states), root[:6])]
        )
        by_noise = np.einsum("ijn,jkn->ikn", root, least_errors(effects))
        return np.pad(by_noise, ((0, 0), (0, NOISE.stop - NOISE.start - len(effects)), (0, 0)))

    def _located(self, flow: Flow, inputs: Array) -> tuple[Located, Array | None]:
        """With the deviation for each η, if the inputs have noise."""
        time = self.event.time
        quiet = inputs[: STATE_ERROR.stop]
        noise = inputs[NOISE]
        if not (flow.noise and len(noise)):
            return flow.at_times(quiet, time), None
        delays = np.zeros((4, inputs.shape[1]))
        delays[3] = np.linalg.norm(flow.noise.root(np.array([self.nominal.s]))[3]) * noise[0]
        delayed = flow.at_times(quiet, time, shift=delays)
        by_noise = self._by_noise(flow, delayed)
        deviations = np.einsum("ijn,jn->in", by_noise, noise)
        found = flow.at_times(quiet, time, delayed.s, deviations[POSITION_AND_TIME])
        return with_velocity_of(deviations, found), by_noise

    def at_s(self, inputs: Array, s: Array) -> Located:
        """The same trajectories as in `meet`, at other places than the event."""
        flow = self.craft.flow
        found = flow.along(inputs[: STATE_ERROR.stop], s)
        noise = inputs[NOISE]
        if not (flow.noise and len(noise)):
            return found
        deviations = np.einsum("ijn,jn->in", self._by_noise(flow, found), noise)
        return with_velocity_of(deviations, found._replace(point=found.point + deviations[POSITION_AND_TIME]))

    def meet(self, craft: Spacecraft, inputs: Array) -> tuple[Array, Array]:
        found, _ = self._located(craft.flow, inputs)
        return found.states, found.s

    def values_and_slopes(self, craft: Spacecraft, inputs: Array) -> tuple[Array, Array]:
        found, by_noise = self._located(craft.flow, inputs)
        quiet = inputs[: STATE_ERROR.stop]
        partials = self.observable.partials(found.states)
        by_deviation = partials_along(craft.flow, partials, found.states, found.s, inputs=quiet)
        slopes = by_inputs(craft.flow, by_deviation, quiet, found.s)
        if by_noise is not None:
            slopes = np.concatenate([slopes, np.einsum("ijn,jkn->ikn", by_deviation, by_noise)], axis=1)
        return self.observable.values(found.states), slopes


def _velocity_jump(outline: Outline) -> float:
    """In km a radian: the most by which its velocities disagree, at the ends of the segments in use.

    A polynomial's slope is worst at its ends. There two fits meet, or else one meets the burn itself.
    """
    craft = outline.craft
    flow = craft.flow
    inputs = craft.scattered(outline.event.time)
    starts = flow.form.starts(inputs)
    burns = craft.burn_s(inputs)
    edges = np.unique(flow.segments.s[flow.segments_over(outline.exact.s.min(), outline.exact.s.max())])

    def apart(one: Located, other: Located, expected: Array | float = 0.0) -> Array:
        return lengths(one.states[3:] - other.states[3:] - expected) * one.rate[3]

    at_burns = apart(flow.at_s(starts, burns), flow.nominal_at_s(burns), craft.dv_max * inputs[IMPULSE])
    jumps = [at_burns[burns >= edges[0]]]
    for edge in edges[(flow.segments.s[0, 0] < edges) & (edges < flow.segments.s[-1, 1])]:
        burned = starts[:, burns < edge]
        s = np.full(burned.shape[1], edge)
        jumps.append(apart(flow.at_s(burned, s), flow.at_s(burned, np.nextafter(s, -np.inf))))
    return float(np.concatenate(jumps).max(initial=0.0))


def _flow_errors(outline: Outline, passage: Passage, observable: Observable) -> tuple[Array, Array]:
    """(coordinates, sample): what the flow's measured errors amount to, from the exact state and from any.

    An error along the path is a delay, which has built up through an error in the speed. One across it is a
    neighbouring orbit, whose velocity is off by as much over the time of a radian.
    """
    flow = outline.craft.flow
    states, s, _ = outline.exact
    found = flow.nominal_at_s(s)
    partials = observable.partials(states)
    by_position = np.linalg.norm(partials[:, :3], axis=1)
    by_velocity = np.linalg.norm(partials[:, 3:], axis=1)
    inputs = outline.craft.scattered(outline.event.time)
    rates = np.abs(partials_along(flow, partials, states, s, inputs=inputs)[:, -1])
    speeds = np.maximum(lengths(states[3:]), outline.craft.dv_max)
    by_delay = rates / speeds
    by_speed = np.abs(np.einsum("ijn,jn->in", partials[:, 3:], states[3:])) / speeds
    by_drift = by_speed / (found.rate[3] * np.maximum(s, 1.0))
    by_offset = np.hypot(by_position, by_velocity / found.rate[3])
    by_jump = by_velocity * _velocity_jump(outline) / found.rate[3]

    def largest(whole: Array, across: Array) -> Array:
        return SLACK * (np.hypot((by_delay + by_drift) * whole, by_offset * across) + by_jump)

    segments = flow.segments
    own = flow.segment_of(s)
    exact = largest(segments.error[own], segments.across_error[own])
    uncertain = largest(np.array(passage.uncertain_error), np.array(passage.uncertain_across_error))
    return exact, np.maximum(exact, uncertain)


def _require_finite(observable: Observable, values: Array) -> None:
    for name, row in zip(observable.coordinates.names, values, strict=True):
        if not np.isfinite(row).all():
            raise Unusable("singular", f"{name} has no finite value for some allowed trajectories")


def _require_continuous(view: StateView, errors: Array) -> None:
    """A jump within the set lies on the way from the nominal to the least or the greatest value."""
    inputs = view.craft.scattered(view.event.time, view.craft.free.sigmas)
    values = view.values(view.craft, inputs)
    for row, name in enumerate(view.observable.coordinates.names):
        rounding = _ROUNDING * np.abs(values[row]).max()
        steep = _STEEP * np.ptp(values[row]) + _ERRORS_IN_A_STEP * errors[row] + rounding
        for end in values[row].argmin(), values[row].argmax():
            last = inputs[:, end]
            first = np.zeros(len(last))
            first[IMPULSE.stop : UNCERTAINTY.start] = last[IMPULSE.stop : UNCERTAINTY.start]
            for _ in range(_ZOOMS):
                way = np.linspace(first, last, _STEPS + 1, axis=1)
                steps = np.abs(np.diff(view.values(view.craft, way)[row]))
                if not steps.max() > steep:
                    break
                first, last = way[:, steps.argmax() :][:, :2].T
            else:
                cause = f"{name} jumps within the set, as an angle does where it wraps"
                raise Unusable("singular", f"{cause}; make it continuous about the nominal's value")


def make_state_map(craft: Spacecraft, nominal: Nominal, observable: Observable, blank: MapRecord) -> MadeMap:
    """The record's error and tolerance are lengths in the scaled coordinates."""
    try:
        with np.errstate(all="ignore"):
            outline = Outline(craft, observable.event(nominal))
            outline.require_room_for_noise()
            outline.require_whole()
            return _with_patches(state_view(outline, nominal, observable), blank)
    except Unusable as failure:
        return MadeMap(blank.failed(failure))


def state_view(outline: Outline, nominal: Nominal, observable: Observable) -> StateView:
    if fault := observable.fault_in(outline.widest.states):
        raise fault
    passage = outline.event.passage(outline)
    positions = FlowView(outline.craft, nominal, Position(observable.setting), outline, passage, 0.0)
    positions.require_regular(observable)
    _require_finite(observable, observable.values(outline.widest.states))
    values = observable.values(outline.exact.states)
    each, each_uncertain = _flow_errors(outline, passage, observable)
    _require_finite(observable, each)
    exact = each.max(axis=1)
    uncertain = each_uncertain.max(axis=1)
    exact = np.maximum(exact, _ROUNDING * np.abs(values).max(axis=1))
    # A coordinate that is always zero still needs a scale.
    scales = np.maximum(np.ptp(values, axis=1), _LEAST_SCALE * exact) + 1e-100
    error = float((exact / scales).max())
    uncertain_error = max(error, float((uncertain / scales).max()))
    view = StateView(
        outline.craft, nominal, Scaled(observable, scales), outline, passage, error, uncertain_error
    )
    if observable.may_jump:
        # At a jump the slopes, and so the errors, are wild.
        _require_continuous(view, np.median(each_uncertain, axis=1) / scales)
    return view


def _has_inner_fold(patches: Patches, error: float) -> bool:
    """Whether the Jacobian loses rank somewhere in the ball, but not all over it as a curve's does.

    Elements are even in the normal impulse. So their folds then cross, and tracing those would lose the tips.
    """
    gradients = patches.at(patches.chart(ball_checks()), patches.with_gradients)[:, 1:]
    areas = lengths(cross(*gradients))
    return nears_zero(areas) and areas.max() > error / 2


def _with_patches(view: StateView, blank: MapRecord) -> MadeMap:
    """Two coordinates get patches if a few will do, as their envelope is finer and quicker."""
    count = len(view.observable.coordinates)

    def record(miss: float) -> MapRecord:
        # The geometry takes an error as a length, which must hold one in each coordinate.
        error = np.sqrt(count) * (view.error + miss)
        return replace(blank, error=error, tolerance=2 * error, resolution=2 * error)

    states = view.outline.exact.states
    if (
        count == 2
        and view.craft.free == IMPULSE_ALONE
        and not (view.may_fall or view.observable.has_kink(states))
    ):
        narrowest = np.ptp(view.observable.values(states), axis=1).min()
        with suppress(Unusable):
            allowed = max(_FIT_OF_WIDTH * narrowest, _FINEST_FIT * view.error)
            patches, miss = view.fitted(allowed, _MOST_PATCHES)
            if not _has_inner_fold(patches, view.error + miss):
                return MadeMap(record(miss), view, patches)
    return MadeMap(record(max(_FIT_OF_WIDTH, _FIT_OF_ERROR * view.error)), view)
