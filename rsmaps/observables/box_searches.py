"""The searches of one time's set that go through `BoxSolver`: for given values, and for bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import IMPULSE
from rsmaps.flow.intervals import intervals_over
from rsmaps.observables.box_solver import BoxSolver
from rsmaps.observables.burn_boxes import Outputs
from rsmaps.observables.extremes import NO_LIMITS, extremes, extremes_of_cone
from rsmaps.observables.kinks import BandSolvers
from rsmaps.observables.observable import Observable
from rsmaps.observables.views import View

# From (6, n) states to values.
OfStates = Callable[[Array], Array]

# A band of `BandSolvers` rounds its miss up, so it starts from this share of the fit's tolerance.
_OF_TOLERANCE_IN_BANDS = 0.5


def _row(observable: Observable, row: int, states: Array) -> Array:
    return observable.values(states)[row]


@dataclass(frozen=True)
class BoxSearches:
    """For so many sigmas of uncertainty."""

    view: View
    sigmas: float

    def _solver(
        self,
        of_states: OfStates,
        slacks: Array,
        tolerances: Array,
        period: float = np.inf,
        is_for_bounds: bool = False,
    ) -> BoxSolver:
        """The `period` is that of the first output."""
        view = self.view
        craft = view.craft

        def function(inputs: Array) -> Array:
            return of_states(view.meet(craft, inputs)[0])

        def with_clearance(inputs: Array) -> Array:
            states, s = view.meet(craft, inputs)
            return np.vstack([of_states(states), craft.clearances(inputs, s)])

        error_axes = craft.error_axes(view.nominal.s, self.sigmas)
        outputs = Outputs(function, tolerances, error_axes, period, is_for_bounds)
        if view.may_fall:
            tolerances = np.append(tolerances, craft.floor_tolerance)
            outputs = outputs._replace(function=with_clearance, tolerances=tolerances, without_floor=function)
        return BoxSolver(outputs, slacks, intervals_over(craft.flow, 0.0, craft.last_burn_s(view.event.time)))

    def _band_solvers(self) -> BandSolvers:
        view = self.view
        observable = view.observable
        misses = view.slacks + _OF_TOLERANCE_IN_BANDS * view.fit_tolerances
        share = (view.slacks / misses).max()

        def smoothed(states: Array) -> Array:
            return observable.smoothed(observable.values(states))

        def solver_within(miss: Array) -> BoxSolver:
            return self._solver(smoothed, share * miss, (1 - share) * miss)

        return BandSolvers(observable, misses, solver_within)

    @cached_property
    def solver(self) -> BoxSolver | BandSolvers:
        """For the map's own values."""
        view = self.view
        observable = view.observable
        if observable.has_kink(view.outline.widest.states):
            return self._band_solvers()
        return self._solver(
            observable.values, view.slacks, view.fit_tolerances, observable.coordinates.period
        )

    def bounds(self, radius: float) -> Array:
        """(2, coordinates)."""
        view = self.view
        observable = view.observable
        inputs = view.craft.scattered(view.event.time, self.sigmas).copy()
        inputs[IMPULSE] *= radius
        states, s = view.meet(view.craft, inputs)
        is_flying = view.craft.clearances(inputs, s) >= 0 if view.may_fall else np.isfinite(s)

        def extremes_of(
            of_states: OfStates, row: int, period: float = np.inf, limits: tuple[float, float] = NO_LIMITS
        ) -> tuple[float, float]:
            def solver_within(slack: float) -> BoxSolver:
                slacks = np.array([slack])
                return self._solver(
                    lambda own: of_states(own)[None], slacks, slacks, period, is_for_bounds=True
                )

            finest = view.fit_tolerances[row]
            return extremes(solver_within, of_states(states), is_flying, radius, finest, limits)

        found = []
        coordinates = observable.coordinates
        for row in range(len(coordinates)):
            least, greatest = NO_LIMITS
            # No box is halved in the errors, so a kink among those would leave the bounds loose.
            if self.sigmas and (cone := observable.cone(row, view.outline.widest.states)):
                least, greatest = extremes_of_cone(cone, partial(extremes_of, row=row))
            if row in coordinates.unsigned:
                least = max(least, 0.0)
            period = coordinates.period if row == 0 else np.inf
            found.append(extremes_of(partial(_row, observable, row), row, period, (least, greatest)))
        return np.transpose(found) + np.outer([-1, 1], view.slacks)
