"""The inverse problem for elements with a kink, such as e at zero, whose squares have none.

    z = squared(y),    such as (a, e²) for the radii of periapsis and apoapsis

Meeting y is meeting z, and few boxes fit z. But the slack in z shrinks towards the kink. So the targets are
sorted into bands, in each of which that slack is about the same, and each band has a solver of its own.
"""

from functools import partial
from itertools import product

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array
from rsmaps.astro.vectors import groups, lengths
from rsmaps.geometry.inverse.solver import Solutions
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.box_outputs import BoxFunction
from rsmaps.observables.box_solver import BoxSolver
from rsmaps.observables.kinks import Kinked
from rsmaps.observables.tangent_search import search_from_sample
from rsmaps.observables.views import View

# A band's slack is so many times that of the one below.
_BAND = 2.0
# A band rounds its miss up, so it starts from this share of the fit's tolerance.
_OF_TOLERANCE = 0.5
_KEPT = 64


class BandSolvers:
    def __init__(self, view: View, sigmas: float, kinked: Kinked) -> None:
        self._view = view
        self._sigmas = sigmas
        self._kinked = kinked
        misses = view.slacks + _OF_TOLERANCE * view.fit_tolerances
        self._share_of_slack = (view.slacks / misses).max()
        self._corners = np.array(list(product((-1, 1), repeat=len(misses)))) * misses * kinked.scales
        self._solvers = Cache(_KEPT)

    def _solver_within(self, misses: Array) -> BoxSolver:
        """For z."""

        def of_states(states: Array) -> Array:
            return self._kinked.squared(self._kinked.elements.values(states))

        slacks = self._share_of_slack * misses
        return BoxSolver(
            BoxFunction(self._view, self._sigmas, of_states, misses - slacks).straightest(), slacks
        )

    def cheapest(self, targets: Targets, radius: float, any_will_do: bool) -> Solutions:
        """As `BoxSolver.cheapest`, but with no errors."""
        if not self._sigmas or targets.burns is not None:
            return self._by_bands(targets, radius, any_will_do)
        found = search_from_sample(self._view, self._sigmas, targets.points, radius)
        costs = np.nan_to_num(lengths(found.u), nan=np.inf)
        asked = np.flatnonzero(np.isinf(costs) if any_will_do else costs > 0)
        others = self._by_bands(targets._replace(costs_to_beat=costs).take(asked), radius, any_will_do)
        is_cheaper = np.isfinite(others.u[0])
        found.u[:, asked[is_cheaper]] = others.u[:, is_cheaper]
        found.burn[asked[is_cheaper]] = others.burn[is_cheaper]
        found.undecided[asked] = others.undecided
        return found

    def _by_bands(self, targets: Targets, radius: float, any_will_do: bool) -> Solutions:
        kinked = self._kinked
        values = kinked.scales[:, None] * targets.points
        nearby = [values + corner[:, None] for corner in self._corners]
        with np.errstate(all="ignore"):
            points = kinked.squared(values)
            moves = np.abs([kinked.squared(own) - points for own in nearby]).max(axis=0)
            bands = np.ceil(np.log(moves) / np.log(_BAND))
            may_be_met = np.any([kinked.is_possible(own) for own in nearby], axis=0)

        found = Solutions.of_none(points.shape[1], 0)
        asked = np.flatnonzero(may_be_met & np.isfinite(bands).all(axis=0))
        distinct, which = np.unique(bands[:, asked], axis=1, return_inverse=True)
        for number, members in groups(which.ravel()):
            own = asked[members]
            band = distinct[:, number]
            solver = self._solvers.get(tuple(band), partial(self._solver_within, _BAND**band))
            answers = solver.cheapest(targets._replace(points=points).take(own), radius, any_will_do)
            found.u[:, own] = answers.u
            found.burn[own] = answers.burn
            found.undecided[own] = answers.undecided
        return found
