"""What a map answers with: patches for one time, or a view of the whole flow. Values are columns."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import lengths, spread_directions
from rsmaps.dynamics.variables import IMPULSE, NO_IMPULSE, SIGMA_RADIUS
from rsmaps.errors import MapError
from rsmaps.flow.deviations import by_inputs, partials_along
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.geometry.inverse.solver import Solutions, Solver
from rsmaps.geometry.pieces import Targets, pieces_of
from rsmaps.observables.arc_solvers import ArcSolvers
from rsmaps.observables.names import OBSERVABLES
from rsmaps.observables.slack import HARMLESS_SIGMAS, SLACK
from rsmaps.observables.views import FlowView, MadeMap
from rsmaps.polynomials.patches import Patches
from rsmaps.store.records import MapRecord

# A first try for one point reaches this far in s to each side of its guess.
_NEAR = 0.07
# That guess ignores impulses that move the image by less than this share of what the strongest does.
_WEAKEST = 0.1
# Radians between the burn times of a picture, and how few and how many it may have.
_PROFILE_STEP = 0.04
_PROFILE_POINTS = 200, 2000


@dataclass
class PatchImage:
    patches: Patches
    record: MapRecord

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what is cached."""
        return PatchImage, (replace(self.patches), self.record)

    @property
    def patch_count(self) -> int:
        return len(self.patches)

    @cached_property
    def slack(self) -> float:
        """How near a point must be to count as reached."""
        stretch = np.linalg.svd(self.patches.coefficients[0, :, 1:], compute_uv=False)
        collapsed = stretch[-1] < self.record.resolution
        return max(SLACK * self.record.error, self.record.resolution if collapsed else 0.0)

    @property
    def slack_box(self) -> Array:
        return self.slack * np.eye(self.patches.outputs)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(pieces_of(self.patches), self.slack)

    @cached_property
    def _origin(self) -> Array:
        return self.patches.at(NO_IMPULSE)

    def tangent(self, burns: Array | None) -> tuple[Array, Array]:
        """The image of no impulse, and the (outputs, 3) Jacobian there."""
        patches = self.patches
        if patches.on_sphere:
            # These patches leave out the origin, so it is the best linear fit over the sphere.
            u = spread_directions(2000)
            terms = np.linalg.lstsq(np.c_[u.T, np.ones(2000)], patches.at(patches.chart(u)).T)[0]
            return terms[3], np.asarray(terms[:3].T, float)
        at_nominal = patches.at(NO_IMPULSE, patches.with_gradients)[:, :, 0]
        return at_nominal[:, 0], at_nominal[:, 1:] @ patches.rotation

    def cheapest(self, points: Array, radius: float, sigmas: float, any_will_do: bool = False) -> Solutions:
        points = OBSERVABLES[self.record.space].coordinates.nearest_to(points, self._origin)
        return self._solver.cheapest(Targets(points), radius, any_will_do)

    def outline(self, radius: float, sigmas: float, finest: float = 0.0) -> tuple[Any, float]:
        """The set, and by how much it was grown. The caller needs no detail below `finest`."""
        # Imported here, so that evaluating never loads shapely.
        from rsmaps.geometry.envelope import envelope

        def reaches(points: Array) -> Mask:
            found = self._solver.cheapest(Targets(points), radius, any_will_do=True, light=True)
            return np.isfinite(found.u[0]) | found.undecided

        return envelope(self.patches, radius, self.record.error, self.record.resolution, reaches)


@dataclass
class FlowImage:
    view: FlowView
    _solvers: Cache = field(default_factory=lambda: Cache(4))

    @property
    def craft(self) -> Spacecraft:
        return self.view.craft

    @property
    def _time(self) -> float:
        return self.view.event.time

    @property
    def patch_count(self) -> int:
        flow = self.craft.flow
        return flow.form.box_count(flow.segments_over(self.view.nominal.s, np.inf)[0])

    @cached_property
    def _whole(self) -> Spacecraft:
        """With the flow for this time's whole set."""
        return replace(self.craft, flow=self.craft.flow.up_to(self.craft.last_burn_s(self._time)))

    def _by_deviation(self, states: Array, s: Array) -> Array:
        partials = self.view.observable.partials(states)
        return partials_along(self.craft.flow, partials, states, s, self.view.event.normal)

    @property
    def slack_box(self) -> Array:
        """Rows are the half sides of a box, in the map's own units, that holds the slack.

        It leaves out what is harmless along the path, which would thicken a curved set.
        """
        needed = self.view.slack_with(harmless_along=0.0)
        widest = self.view.outline.widest
        delay = needed.radius / needed.speed
        by_delay = delay * np.nan_to_num(self._by_deviation(widest.states, widest.s)[:, -1])
        axes = np.linalg.svd(by_delay, full_matrices=False)[0].T
        along_path = np.abs(axes @ by_delay).max(axis=1, keepdims=True)
        return np.hypot(self.view.slack.radius * self.view.per_km, along_path) * axes

    def values(self, u: Array, burns: Array | None) -> Array:
        found = self.view.event.cross(self.craft, self.craft.inputs(u, burns, self._time))
        values = self.view.observable.values(found.states)
        if np.isnan(values).any():
            raise MapError(f"impulse number {np.isnan(values[0]).argmax() + 1} leaves the stored flow")
        return values

    def values_and_slopes(self, inputs: Array) -> tuple[Array, Array]:
        """The slopes are the (outputs, inputs, n) derivatives."""
        states, s, _ = self.view.event.cross_within(self.view.passage, self._whole, inputs)
        if np.isnan(s).any():
            raise MapError("some allowed trajectories leave the stored flow")
        slopes = by_inputs(self._whole.flow, self._by_deviation(states, s), inputs, s)
        return self.view.observable.values(states), slopes

    def tangent(self, burns: Array | None) -> tuple[Array, Array]:
        values, slopes = self.values_and_slopes(self.craft.inputs(NO_IMPULSE, burns, self._time))
        return values[:, 0], slopes[:, IMPULSE, 0]

    def _targets(self, points: Array) -> Targets:
        return self.view.scaled(self.view.observable.targets(points))

    def _solver(self, sigmas: float) -> Solver | ArcSolvers:
        return self._solvers.get(sigmas, lambda: self.view.solver(sigmas))

    def _solver_near(self, point: Array, sigmas: float) -> Solver:
        """With the one piece where the tangent puts a point. An answer there spares making the others."""
        centre, slopes = self.tangent(None)
        u = np.linalg.lstsq(slopes, point - centre[:, None], _WEAKEST)[0]
        s = self.craft.flow.at_times(u / max(float(np.linalg.norm(u)), 1.0), self._time).s[0]
        near = replace(self.view.slice(sigmas), s=(s - _NEAR, s + _NEAR), most_terms=np.inf)
        return Solver(*near.pieces())

    def cheapest(self, points: Array, radius: float, sigmas: float, any_will_do: bool = False) -> Solutions:
        """The burn's time is in seconds."""
        targets = self._targets(points)
        # As many coordinates as a burn has unknowns fix it, so the tangent tells where to look.
        has_guess = points.shape == (self.craft.free.burn_rows, 1)
        if has_guess and any_will_do and sigmas not in self._solvers:
            # It is made for the first point alone. A later one that it misses goes on to the whole solver.
            near = self._solvers.get((sigmas, "near"), lambda: self._solver_near(points, sigmas))
            solutions = near.cheapest(targets, radius, any_will_do)
            if np.isfinite(solutions.u).all():
                return solutions
        solutions = self._solver(sigmas).cheapest(targets, radius, any_will_do)
        solutions.burn[~solutions.u.any(axis=0)] = np.nan
        return solutions._replace(burn=self._burn_times(solutions, sigmas))

    def _burn_times(self, solutions: Solutions, sigmas: float) -> Array:
        times = solutions.burn.copy()
        has_burned = np.isfinite(times)
        if has_burned.any():
            inputs = np.vstack([solutions.u, solutions.burn, sigmas * solutions.errors])[:, has_burned]
            seconds = np.minimum(self._whole.flow.burn_times(inputs), self._time)
            times[has_burned] = self.craft.case.in_window(seconds)
        return times

    def by_burn_time(self, point: Array, sigmas: float) -> tuple[Array, Array]:
        """Seconds over the window, and the least |u| at each that reaches an (outputs, 1) point."""
        last = self.craft.last_burn_s(self._time)
        burns = np.linspace(0, last, int(np.clip(last / _PROFILE_STEP, *_PROFILE_POINTS)))
        targets = self._targets(np.repeat(point, len(burns), axis=1))
        solutions = self._solver(sigmas).cheapest(targets._replace(burns=burns))
        times = self._burn_times(solutions, sigmas)
        times = np.where(np.isnan(times), self.craft.flow.nominal_times(burns), times)
        ranked = np.argsort(times)
        return times[ranked], lengths(solutions.u)[ranked]

    def outline(self, radius: float, sigmas: float, finest: float = 0.0) -> tuple[Any, float]:
        from rsmaps.geometry.sweep import swept_outline

        view = self.view
        observable = self.view.observable
        if view.harmless.along:
            # That part of the slack counts as more uncertainty.
            sigmas += HARMLESS_SIGMAS
        geometry = swept_outline(
            self.values_and_slopes,
            radius,
            self.craft.last_burn_s(self._time),
            np.full(self.craft.free.uncertain_rows, sigmas),
            max(view.error * view.per_km, finest),
            self.slack_box,
            observable.coordinates.period,
            SIGMA_RADIUS / (sigmas or SIGMA_RADIUS),
        )
        return observable.coordinates.once_round(geometry, observable.values(observable.setting.nominal)), 0.0


Image = PatchImage | FlowImage


def image_of(made: MadeMap) -> Image | None:
    if made.patches:
        return PatchImage(made.patches, made.record)
    return FlowImage(made.view) if made.view else None
