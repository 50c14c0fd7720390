"""The envelope of a view of the flow, by `geometry/sweep.py`.

That would need too many boxes for a kink of the elements among the errors of an uncertain orbit. There it
sweeps the smooth planes of `geometry/cones.py` instead, and their envelope gives the bounds too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from rsmaps._cache import Cache
from rsmaps._types import Array
from rsmaps.astro.frames import local_axes
from rsmaps.dynamics.variables import BURN_TIME, SIGMA_RADIUS
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.geometry.cones import cone_envelope
from rsmaps.geometry.cuts import Floor
from rsmaps.geometry.sweep import swept_outline
from rsmaps.geometry.swept_set import MapWithJacobian
from rsmaps.observables.box_searches import bounds_of
from rsmaps.observables.elements import Elements
from rsmaps.observables.kinks import Cones, Kinked, Planes, kinked_elements, refolded
from rsmaps.observables.state_views import StateView, state_view
from rsmaps.observables.views import View

# An envelope follows a floor to within so many times the deepest graze.
_CUT_GRAZES = 2
# Boxes gather at a kink without end, so the tolerance grows by its own size with each so many.
_PATIENCE_AT_A_KINK = 20_000
# A set is a curve if its area is under this share of its squared perimeter.
_THIN = 1e-4
# A curve may leave its tip at a slant, and so go on for so many times what it lacks in one coordinate.
_TIP_ROOM = 1.5
# The faces of a cone's pyramid, for one cone and for two. It is then 0.9% or 2% too wide.
_FACES = {1: 24, 2: 16}
# A plane is resolved to this share of the set's width.
_PLANE_DETAIL = 1e-3
# A width counts as at least this share of what the whole budget and all the errors give.
_LEAST_WIDTH = 1e-3
# Edges are cut to this share of the set's width, since a change of elements bends them.
_LONGEST_EDGE = 0.01


@dataclass(frozen=True)
class Envelopes:
    """For this share of the budget, and so many sigmas. `craft` has the flow for this time's whole set."""

    view: View
    craft: Spacecraft
    radius: float
    sigmas: float
    _of_pairs: Cache = field(default_factory=lambda: Cache(2))

    def envelope(self, finest: float) -> Any:
        """The caller needs no detail below `finest`, and may get more."""
        view = self.view
        observable = view.observable
        kinked = kinked_elements(view)
        if kinked and self.sigmas:
            geometry = self._of_elements(kinked, observable.coordinates.names)
            return shapely.transform(geometry, lambda y: y / kinked.scales)
        f = partial(view.values_and_slopes, self.craft)
        finest = max(view.finest, finest)
        if kinked:
            return self._swept(f, finest, view.slack_box, turns_with_orbit=True, patience=_PATIENCE_AT_A_KINK)
        geometry = self._swept(f, finest, view.slack_box)
        if isinstance(view, StateView) and geometry.area < _THIN * geometry.length**2:
            return self._with_tips(geometry)
        return observable.coordinates.once_round(geometry, observable.values(observable.setting.nominal))

    def _with_tips(self, geometry: Any) -> Any:
        """Two functions may repeat each other. A sweep finds no edge at the ends of their curve to refine."""
        bounds = np.transpose([bounds_of(self.view, row, self.radius, self.sigmas) for row in (0, 1)])
        corners = shapely.get_coordinates(geometry)
        tips = corners[[corners.argmin(axis=0), corners.argmax(axis=0)]]
        shortfalls = (bounds - np.reshape(geometry.bounds, (2, 2))) * [[-1], [1]]
        radii = _TIP_ROOM * np.maximum(shortfalls + self.view.slacks, 0.0)
        return shapely.union_all([geometry, *shapely.buffer(shapely.points(tips), radii).flat])

    def bounds(self, kinked: Kinked, name: str) -> Array:
        """(2,): of an element with a kink, in its own unit. They are the ends of an envelope's shadow."""
        least, _, greatest, _ = self._of_elements(kinked, [name, name]).bounds
        return np.array([least, greatest])

    @property
    def _last_burn(self) -> float:
        return self.view.craft.last_burn_s(self.view.event.time)

    def _swept(
        self,
        f: MapWithJacobian,
        finest: float,
        slack: Array,
        turns_with_orbit: bool = False,
        patience: float = np.inf,
    ) -> Any:
        view = self.view
        craft = self.craft

        def clearances(inputs: Array) -> Array:
            return craft.clearances(inputs, view.meet(craft, inputs)[1]) + craft.deepest_graze

        def orbit_axes(b: Array) -> Array:
            return local_axes("tnw", *np.hsplit(craft.flow.nominal_at_s(b).states.T, 2))

        return swept_outline(
            f,
            self.radius,
            self._last_burn,
            np.full(craft.free.uncertain_rows, self.sigmas),
            finest,
            slack,
            view.observable.coordinates.period,
            SIGMA_RADIUS / (self.sigmas or SIGMA_RADIUS),
            floor=Floor(clearances, _CUT_GRAZES * craft.deepest_graze) if view.may_fall else None,
            orbit_axes=orbit_axes if turns_with_orbit and self._last_burn else None,
            patience=patience,
        )

    def _of_elements(self, kinked: Kinked, names: Sequence[str]) -> Any:
        """For two that may be the same, in their own units."""
        pair = kinked.pair_for(names)
        geometry = self._of_pairs.get(pair.coordinates.names, partial(self._of_pair, pair))
        return shapely.transform(geometry, lambda values: refolded(pair, values.T, names).T)

    def _of_pair(self, pair: Elements) -> Any:
        view = self.view
        widest = view.outline.widest.states
        inputs = view.craft.scattered_within(self.radius, view.event.time, self.sigmas)
        sample = pair.values(view.meet(view.craft, inputs)[0])
        widths = np.ptp(sample, axis=1) + _LEAST_WIDTH * np.ptp(pair.values(widest), axis=1)
        cones = Cones(pair, widest, widths)

        own = state_view(view.outline, view.nominal, pair)
        slack = own.slack_box * own.observable.scales / widths

        geometry = self._of_cones(cones, slack, turns=False)
        if self._last_burn:
            # What a burn adds to w turns with its place on the orbit, which no fixed direction follows.
            geometry &= self._of_cones(cones, slack, turns=True)
        return shapely.transform(
            shapely.segmentize(geometry, _LONGEST_EDGE), lambda y: cones.to_elements(y.T).T
        )

    def _of_cones(self, cones: Cones, slack: Array, turns: bool) -> Any:
        """For each direction of the first cone, it goes through those of the second."""

        def over_directions(row: int, plane_envelope: Callable[[Array], Any]) -> Any:
            if not cones.signs[row]:
                return plane_envelope(np.zeros(2))
            faces = _FACES[sum(map(abs, cones.signs))]
            return cone_envelope(plane_envelope, row, cones.signs[row], cones.is_length(row), faces)

        def of_planes(first: Array, second: Array) -> Any:
            f = partial(self._planes, cones, turns, np.array([first, second]))
            return self._swept(f, _PLANE_DETAIL, slack, turns_with_orbit=turns)

        return over_directions(0, lambda first: over_directions(1, partial(of_planes, first)))

    def _planes(self, cones: Cones, turns: bool, directions: Array, inputs: Array) -> tuple[Array, Array]:
        """Values and slopes. Each row of the directions `turns` by the angle b, or else stays."""
        angles = turns * inputs[BURN_TIME]
        x, y = directions.T[:, :, None]
        d = np.stack(
            [x * np.cos(angles) - y * np.sin(angles), x * np.sin(angles) + y * np.cos(angles)], axis=1
        )
        view = replace(self.view, observable=Planes(cones, d))
        values, slopes = view.values_and_slopes(self.craft, inputs)
        if turns:
            w = cones.parts(view.meet(self.craft, inputs)[0])[:, 1:]
            slopes[:, BURN_TIME] += d[:, 0] * w[:, 1] - d[:, 1] * w[:, 0]
        return values, slopes
