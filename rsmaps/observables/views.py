"""The map of one observable at one time, read from a stored flow: its status, its error, and its values.

The builder stores such maps for its epochs, and a query makes them for any other time.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.crossings import Nominal
from rsmaps.dynamics.variables import IMPULSE_ALONE, STATE_ERROR
from rsmaps.errors import MapError
from rsmaps.flow.deviations import by_inputs, partials_along
from rsmaps.flow.slices import Slice
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.geometry.inverse.solver import Solver
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.arc_solvers import ArcSolvers
from rsmaps.observables.coordinates import extent
from rsmaps.observables.events import MARGIN, Event, Outline, Passage
from rsmaps.observables.names import OBSERVABLES
from rsmaps.observables.observable import Observable, Setting, error_per_km
from rsmaps.observables.sampling import Sampler
from rsmaps.observables.slack import Harmless, Slack, harmless_for, slack_for
from rsmaps.polynomials.fitting import fit_patches, whole_points
from rsmaps.polynomials.patches import Patches
from rsmaps.polynomials.splitting import Unusable
from rsmaps.store.records import RELATIVE_TOLERANCE, MapRecord

# A map is fitted with patches if this many are enough, as their envelope is finer and quicker.
_MOST_PATCHES = 96
# Its tolerance is at least this many times what the flow's own error amounts to there.
_FLOW_ERRORS_IN_TOLERANCE = 3
# A map with no envelope adds this share of its tolerance to its error, for terms that its inverse drops.
_SPARE = 0.1
# The inverse also drops terms that together are under this share of the slack.
_NEGLIGIBLE = 0.03
# With an uncertain state it drops more, as those terms are never all large at once.
_NEGLIGIBLE_IF_UNCERTAIN = 0.2


@dataclass
class View(ABC):
    """A map that is read straight from the flow."""

    craft: Spacecraft
    nominal: Nominal
    observable: Observable
    outline: Outline
    passage: Passage

    @property
    def event(self) -> Event:
        return self.outline.event

    @cached_property
    def may_fall(self) -> bool:
        """Whether some trajectory may have fallen by the event."""
        first_fall = self.craft.ground.first_fall
        if np.isinf(first_fall):
            return False
        s = self.outline.widest.s
        return bool(np.nanmax(s) + MARGIN * (np.nanmax(s) - np.nanmin(s)) > first_fall)

    @property
    @abstractmethod
    def finest(self) -> float:
        """The error from the exact state, as a length in the map's own units."""

    @property
    @abstractmethod
    def slack_box(self) -> Array:
        """Rows are the half sides of a box, in the map's own units, that holds the slack."""

    @property
    @abstractmethod
    def slacks(self) -> Array:
        """How far the flow may be off, in each coordinate."""

    @property
    @abstractmethod
    def fit_tolerances(self) -> Array:
        """How far a polynomial of its values may miss them, in each coordinate."""

    # These take a craft, whose flow says what the inputs' b means; see `Form.up_to`.

    @abstractmethod
    def meet(self, craft: Spacecraft, inputs: Array) -> tuple[Array, Array]:
        """The (6, n) states at the event, and their s."""

    @abstractmethod
    def values_and_slopes(self, craft: Spacecraft, inputs: Array) -> tuple[Array, Array]:
        """The slopes are the (outputs, inputs, n) derivatives."""

    def values(self, craft: Spacecraft, inputs: Array) -> Array:
        return self.observable.values(self.meet(craft, inputs)[0])

    def fitted(self, tolerance: float, most_patches: int) -> tuple[Patches, float]:
        """Patches in the impulse, for an exact state and no window; and what they miss the flow by."""
        order = self.craft.case.order
        sample = Sampler(self.observable, self.event, self.craft, self.craft.dv_max)
        return fit_patches(sample, sample(whole_points(order)), order, tolerance, most_patches)


@dataclass
class FlowView(View):
    """Of an observable that has `targets`. Its distances are in km, whatever the observable's unit."""

    spare: float = 0.0  # added to the flow's error

    def meet(self, craft: Spacecraft, inputs: Array) -> tuple[Array, Array]:
        states, s, _ = self.event.cross_within(self.passage, craft, inputs)
        return states, s

    def _by_deviation(self, states: Array, s: Array) -> Array:
        partials = self.observable.partials(states)
        return partials_along(self.craft.flow, partials, states, s, self.event.normal)

    def values_and_slopes(self, craft: Spacecraft, inputs: Array) -> tuple[Array, Array]:
        states, s = self.meet(craft, inputs)
        if np.isnan(s).any():
            raise MapError("some allowed trajectories leave the stored flow")
        slopes = by_inputs(craft.flow, self._by_deviation(states, s), inputs, s)
        return self.observable.values(states), slopes

    @property
    def finest(self) -> float:
        return self.error * self.per_km

    @cached_property
    def slack_box(self) -> Array:
        """It leaves out what is harmless along the path, which would thicken a curved set."""
        needed = self.slack_with(harmless_along=0.0)
        widest = self.outline.widest
        delay = needed.radius / needed.speed
        by_delay = delay * np.nan_to_num(self._by_deviation(widest.states, widest.s)[:, -1])
        axes = np.linalg.svd(by_delay, full_matrices=False)[0].T
        along_path = np.abs(axes @ by_delay).max(axis=1, keepdims=True)
        return np.hypot(self.slack.radius * self.per_km, along_path) * axes

    @property
    def slacks(self) -> Array:
        return np.linalg.norm(self.slack_box, axis=0)

    @property
    def fit_tolerances(self) -> Array:
        return np.maximum(self.slacks, _SPARE * self.passage.tolerance * self.per_km)

    @property
    def error(self) -> float:
        return self.passage.error + self.spare

    @cached_property
    def per_km(self) -> float:
        """The most that a km of the flow's error is worth, in the observable's unit, anywhere in the set."""
        observable = self.observable
        states = observable.setting.nominal if observable.is_linear else self.outline.widest.states
        factors = error_per_km(observable.partials(states), observable.setting.paces)
        return float(factors.max() + MARGIN * np.ptp(factors))

    @cached_property
    def harmless(self) -> Harmless:
        """Shifts that are lost in the orbit's uncertainty. A slack so large needs far fewer terms."""
        flow = self.craft.flow
        nominal = self.nominal
        if flow.form.expands_exactly or not self.craft.free.state_error:
            return Harmless()
        slopes = flow.slopes(np.zeros((STATE_ERROR.stop, 1)), np.array([nominal.s]))[:, STATE_ERROR, 0]
        at_fixed_time = slopes[:3] - np.outer(nominal.velocity, slopes[3])
        harmless = harmless_for(at_fixed_time, nominal.velocity)
        # Where any time will do, a shift along the path needs no slack.
        return harmless if np.isfinite(self.passage.times).all() else harmless._replace(along=0.0)

    @cached_property
    def slack(self) -> Slack:
        return self.slack_with(self.harmless.along)

    def slack_with(self, harmless_along: float) -> Slack:
        across = max(self.error, self.passage.uncertain_across_error, self.harmless.across)
        error = max(across, self.passage.uncertain_error)
        speed = float(np.linalg.norm(self.nominal.velocity)) + self.craft.dv_max
        return slack_for(
            error, across, speed, lambda: lengths(self.outline.widest.states[3:]), harmless_along
        )

    def scaled(self, targets: Targets) -> Targets:
        """For the solver, which has the time multiplied by a speed, so that all four outputs are in km."""
        scales = np.array([1, 1, 1, self.slack.speed])[:, None]
        if targets.directions is None:
            return Targets(scales * targets.points)
        directions = scales * targets.directions
        return Targets(scales * targets.points, directions / lengths(directions))

    def slice(self, sigmas: float) -> Slice:
        """The polynomials that the solver needs, for so many sigmas of uncertainty."""
        time = self.event.time
        slack = self.slack
        share = _NEGLIGIBLE_IF_UNCERTAIN if sigmas else _NEGLIGIBLE
        return Slice(
            flow=self.craft.flow,
            time=time,
            speed=slack.speed,
            times=self.passage.times,
            s=self.passage.s,
            last_burn=self.craft.last_burn_s(time),
            sigmas=sigmas,
            slack=slack.radius,
            negligible=self.spare + share * slack.radius,
        )

    def solver(self, sigmas: float) -> Solver | ArcSolvers:
        """One burn time, or a window that has only just opened, has so few pieces that one is quicker."""
        whole = self.slice(sigmas)
        return ArcSolvers(whole) if whole.free.burn_time else Solver(*whole.pieces())

    def require_regular(self, observable: Observable) -> None:
        """Raises if an observable of the same event has no value somewhere in the set."""
        if not observable.may_be_singular(self.outline.widest.states, self.passage.resolution):
            return
        solver = self.solver(self.craft.free.sigmas)
        for targets, failure in observable.singularities():
            if np.isfinite(solver.cheapest(self.scaled(targets)).u).any():
                raise failure


class MadeMap(NamedTuple):
    """A map whose status is not "ok" has neither a view nor patches."""

    record: MapRecord
    view: View | None = None
    patches: Patches | None = None


def make_map(
    craft: Spacecraft,
    nominal: Nominal,
    blank: MapRecord,
    tolerance: float = np.nan,
    drift: Array | None = None,
    to_store: bool = False,
) -> MadeMap:
    """`blank` is a record that names only the observable and its observer.

    `tolerance` is the scenario's, in the observable's unit; NaN lets the set's size choose it. `drift` is the
    origin's barycentric velocity, (3,) in km/s, if light takes time.

    Fitting patches pays only for an envelope, which takes two coordinates. So any other map is fitted only if
    it is `to_store`.
    """
    setting = Setting.at(nominal, craft.earliest, blank.observer_position, drift)
    observable = OBSERVABLES[blank.space](setting)
    has_envelope = len(observable.coordinates) == 2
    is_fitted = has_envelope or to_store
    try:
        with np.errstate(all="ignore"):
            outline = Outline(craft, observable.event(nominal))
            outline.require_room_for_noise()
            if is_fitted:
                outline.require_whole()
            passage = outline.event.passage(outline)
            spare = 0.0 if has_envelope else _SPARE * passage.tolerance
            view = FlowView(craft, nominal, observable, outline, passage, spare)
            if not observable.is_linear:
                view.require_regular(observable)
            record = _record_of(view, blank)
            return _fitted(view, record, tolerance) if is_fitted else MadeMap(record, view)
    except Unusable as failure:
        return MadeMap(blank.failed(failure))


def _record_of(view: FlowView, blank: MapRecord) -> MapRecord:
    return replace(
        blank,
        crossing=view.event.crossing,
        error=float(view.error * view.per_km),
        tolerance=view.passage.tolerance * view.per_km,
        resolution=view.passage.resolution * view.per_km,
    )


def _fitted(view: FlowView, record: MapRecord, tolerance: float) -> MadeMap:
    """With a tolerance for the size of its own set, and with patches if they can meet that."""
    if np.isnan(tolerance):
        size = extent(view.observable.values(view.outline.exact.states))
        tolerance = max(RELATIVE_TOLERANCE * size, record.resolution)
    record.tolerance = max(tolerance, _FLOW_ERRORS_IN_TOLERANCE * record.error)
    record.resolution = max(record.resolution, 2 * record.error)
    if view.craft.free == IMPULSE_ALONE and not view.may_fall:
        with suppress(Unusable):
            patches, error = view.fitted(record.tolerance, _MOST_PATCHES)
            if record.error + error <= record.tolerance:
                return MadeMap(replace(record, error=record.error + error), view, patches)
    return MadeMap(record, view)
