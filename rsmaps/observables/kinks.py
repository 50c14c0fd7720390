"""The inverse problem for an observable with a kink, such as e at zero, whose `smoothed` form has none.

    z = smoothed(y),    such as (a, e²) for the radii of periapsis and apoapsis

Meeting y is meeting z, and few boxes fit z. But the slack in z shrinks towards the kink. So the targets are
sorted into bands, in each of which that slack is about the same, and each band has a solver of its own.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array
from rsmaps.astro.vectors import groups
from rsmaps.geometry.inverse.solver import Solutions
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.box_solver import BoxSolver
from rsmaps.observables.observable import Observable

# A band's slack is so many times that of the one below.
_BAND = 2.0
_KEPT = 64


class BandSolvers:
    """`slacks` are in y. `solver_within` gives a solver for z, which may miss it by so much."""

    def __init__(
        self, observable: Observable, slacks: Array, solver_within: Callable[[Array], BoxSolver]
    ) -> None:
        self._observable = observable
        self._corners = np.array(list(product((-1, 1), repeat=len(slacks)))) * slacks
        self._solver_within = solver_within
        self._solvers = Cache(_KEPT)

    def cheapest(self, targets: Targets, radius: float, any_will_do: bool) -> Solutions:
        """As `BoxSolver.cheapest`, but with no errors."""
        smoothed = self._observable.smoothed
        nearby = [targets.points + corner[:, None] for corner in self._corners]
        with np.errstate(all="ignore"):
            points = smoothed(targets.points)
            moves = np.abs([smoothed(values) - points for values in nearby]).max(axis=0)
            bands = np.ceil(np.log(moves) / np.log(_BAND))
            is_possible = np.any([self._observable.is_possible(values) for values in nearby], axis=0)

        found = Solutions.of_none(points.shape[1], 0)
        asked = np.flatnonzero(is_possible & np.isfinite(bands).all(axis=0))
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
