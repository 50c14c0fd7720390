"""The searches of one time's set that go through `BoxSolver`: for given values, and for bounds."""

import numpy as np

from rsmaps._types import Array
from rsmaps.observables.band_solvers import BandSolvers
from rsmaps.observables.box_outputs import BoxFunction
from rsmaps.observables.box_solver import BoxSolver
from rsmaps.observables.burn_boxes import FirstBox
from rsmaps.observables.extremes import extremes
from rsmaps.observables.kinks import kinked_elements
from rsmaps.observables.views import View


def solver_of(view: View, sigmas: float) -> BoxSolver | BandSolvers:
    """For the map's own values, with so many sigmas of uncertainty."""
    if kinked := kinked_elements(view):
        return BandSolvers(view, sigmas, kinked)
    observable = view.observable
    function = BoxFunction(
        view, sigmas, observable.values, view.fit_tolerances, observable.coordinates.period
    )
    return BoxSolver(function.straightest(), view.slacks)


def bounds_of(view: View, row: int, radius: float, sigmas: float) -> tuple[float, float]:
    """Of one coordinate, without its slack."""
    observable = view.observable
    coordinates = observable.coordinates
    inputs = view.craft.scattered_within(radius, view.event.time, sigmas)
    states, s = view.meet(view.craft, inputs)
    is_flying = view.craft.clearances(inputs, s) >= 0 if view.may_fall else np.isfinite(s)

    def first_boxes(tolerance: Array) -> list[FirstBox]:
        period = coordinates.period if row == 0 else np.inf
        return BoxFunction(
            view, sigmas, lambda own: observable.values(own)[[row]], tolerance, period
        ).at_event()

    least = 0.0 if row in coordinates.unsigned else -np.inf
    return extremes(
        first_boxes, observable.values(states)[row], is_flying, radius, view.fit_tolerances[row], least
    )
