"""What a map answers with: patches for one time, or a view of the whole flow. Values are columns."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import lengths, spread_directions
from rsmaps.dynamics.variables import IMPULSE, NO_IMPULSE, STATE_ERROR
from rsmaps.errors import MapError
from rsmaps.flow.intervals import INSTANT
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.geometry.inverse.solver import Solutions, Solver
from rsmaps.geometry.pieces import Targets, pieces_of
from rsmaps.observables.arc_solvers import ArcSolvers
from rsmaps.observables.box_searches import bounds_of, solver_of
from rsmaps.observables.burn_boxes import FirstBox, InputBox, Outputs
from rsmaps.observables.extremes import extremes
from rsmaps.observables.kinks import kinked_elements
from rsmaps.observables.slack import HARMLESS_SIGMAS, SLACK
from rsmaps.observables.views import FlowView, MadeMap, View
from rsmaps.polynomials.design import ball_checks
from rsmaps.polynomials.patches import Patches
from rsmaps.store.records import MapRecord

if TYPE_CHECKING:
    from rsmaps.observables.envelopes import Envelopes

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
    least_pad: float = 0.0  # of its envelope

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what is cached."""
        return PatchImage, (replace(self.patches), self.record, self.least_pad)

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
        return self._solver.cheapest(Targets(points), radius, any_will_do)

    def bounds(self, radius: float, sigmas: float) -> Array:
        """(2, outputs)."""
        patches = self.patches
        centre = self.tangent(None)[0][:, None]

        def values(inputs: Array) -> Array:
            u = inputs[IMPULSE]
            found = patches.at(patches.chart(u))
            # The sphere's image has the same bounds as all the lines to it from a point among it.
            return centre + lengths(u) * (found - centre) if patches.on_sphere else found

        def first_boxes(row: int, tolerance: Array) -> list[FirstBox]:
            outputs = Outputs(lambda inputs, _: values(inputs)[[row]], tolerance, np.zeros((0, 0)))
            return [FirstBox(InputBox.whole(INSTANT), outputs)]

        found = [
            extremes(partial(first_boxes, row), sample, np.isfinite(sample), radius, self.slack)
            for row, sample in enumerate(values(radius * ball_checks()))
        ]
        return np.transpose(found) + np.array([[-self.slack], [self.slack]])

    def outline(self, radius: float, sigmas: float, finest: float = 0.0) -> tuple[Any, float]:
        """The set, and by how much it was grown. The caller needs no detail below `finest`."""
        # Imported here, so that evaluating never loads shapely.
        from rsmaps.geometry.envelope import envelope

        def reaches(points: Array) -> Mask:
            found = self._solver.cheapest(Targets(points), radius, any_will_do=True, light=True)
            return np.isfinite(found.u[0]) | found.undecided

        return envelope(
            self.patches, radius, self.record.error, self.record.resolution, reaches, self.least_pad
        )


@dataclass
class FlowImage:
    """For any observable. It leaves out the trajectories that have fallen."""

    view: View
    _solvers: Cache = field(default_factory=lambda: Cache(4))
    _envelopes: Cache = field(default_factory=lambda: Cache(2))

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

    @property
    def slack_box(self) -> Array:
        return self.view.slack_box

    def values(self, u: Array, burns: Array | None) -> Array:
        inputs = self.craft.inputs(u, burns, self._time)
        found = self.view.event.cross(self.craft, inputs)
        if np.isnan(found.s).any():
            raise MapError(f"impulse number {np.isnan(found.s).argmax() + 1} leaves the stored flow")
        values = self.view.observable.values(found.states)
        if self.view.may_fall:
            values = np.where(self.craft.has_fallen(inputs, found.s), np.nan, values)
        return values

    def tangent(self, burns: Array | None) -> tuple[Array, Array]:
        inputs = self.craft.inputs(NO_IMPULSE, burns, self._time)
        values, slopes = self.view.values_and_slopes(self._whole, inputs)
        return values[:, 0], slopes[:, IMPULSE, 0]

    def _solve(self, points: Targets, radius: float, sigmas: float, any_will_do: bool) -> Solutions:
        """For values of the observable. The burn's time is in seconds."""
        solver = self._solvers.get((sigmas, "boxes"), partial(solver_of, self.view, sigmas))
        found = solver.cheapest(points, radius, any_will_do)
        # From the nominal's s to seconds.
        times = self.craft.nominal_burn_times(np.nan_to_num(np.vstack([found.u, found.burn])))
        return found._replace(burn=np.where(np.isnan(found.u[0]), np.nan, np.minimum(times, self._time)))

    def cheapest(self, points: Array, radius: float, sigmas: float, any_will_do: bool = False) -> Solutions:
        """The burn's time is in seconds, and NaN where there is no burn."""
        solutions = self._solve(Targets(points), radius, sigmas, any_will_do)
        solutions.burn[~solutions.u.any(axis=0)] = np.nan
        return solutions

    def by_burn_time(self, point: Array, sigmas: float) -> tuple[Array, Array]:
        """Seconds over the window, and the least |u| at each that reaches an (outputs, 1) point."""
        last = self.craft.last_burn_s(self._time)
        burns = np.linspace(0, last, int(np.clip(last / _PROFILE_STEP, *_PROFILE_POINTS)))
        solutions = self._solve(
            Targets(np.repeat(point, len(burns), axis=1), burns=burns), 1.0, sigmas, False
        )
        times = np.where(np.isnan(solutions.burn), self.craft.flow.nominal_times(burns), solutions.burn)
        ranked = np.argsort(times)
        return times[ranked], lengths(solutions.u)[ranked]

    def bounds(self, radius: float, sigmas: float) -> Array:
        """(2, outputs)."""
        view = self.view
        # No box is halved in the errors, so a kink among those would leave the bounds loose.
        kinked = kinked_elements(view) if sigmas else None
        found = []
        for row, name in enumerate(view.observable.coordinates.names):
            if kinked and kinked.has_kink(name):
                found.append(self._envelopes_for(radius, sigmas).bounds(kinked, name) / kinked.scales[row])
            else:
                found.append(np.array(bounds_of(view, row, radius, sigmas)))
        return np.transpose(found) + np.outer([-1, 1], view.slacks)

    def _envelopes_for(self, radius: float, sigmas: float) -> "Envelopes":
        # Imported here, so that evaluating never loads shapely.
        from rsmaps.observables.envelopes import Envelopes

        make = partial(Envelopes, self.view, self._whole, radius, self._outline_sigmas(sigmas))
        return self._envelopes.get((radius, sigmas), make)

    def _outline_sigmas(self, sigmas: float) -> float:
        return sigmas

    def outline(self, radius: float, sigmas: float, finest: float = 0.0) -> tuple[Any, float]:
        return self._envelopes_for(radius, sigmas).envelope(finest), 0.0


@dataclass
class SlicedImage(FlowImage):
    """For an observable that has `targets`. Its solver needs no fits, but knows nothing of the ground."""

    view: FlowView

    def _targets(self, points: Targets) -> Targets:
        return self.view.scaled(self.view.observable.targets(points.points))._replace(burns=points.burns)

    def _solver(self, sigmas: float) -> Solver | ArcSolvers:
        return self._solvers.get(sigmas, lambda: self.view.solver(sigmas))

    def _solver_near(self, point: Array, sigmas: float) -> Solver:
        """With the one piece where the tangent puts a point. An answer there spares making the others."""
        centre, slopes = self.tangent(None)
        u = np.linalg.lstsq(slopes, point - centre[:, None], _WEAKEST)[0]
        s = self.craft.flow.at_times(u / max(float(np.linalg.norm(u)), 1.0), self._time).s[0]
        near = replace(self.view.slice(sigmas), s=(s - _NEAR, s + _NEAR), most_terms=np.inf)
        return Solver(*near.pieces())

    def _through_anything(
        self, points: Targets, radius: float, sigmas: float, any_will_do: bool
    ) -> Solutions:
        targets = self._targets(points)
        # As many coordinates as a burn has unknowns fix it, so the tangent tells where to look.
        has_guess = points.points.shape == (self.craft.free.burn_rows, 1)
        if has_guess and any_will_do and sigmas not in self._solvers:
            # It is made for the first point alone. A later one that it misses goes on to the whole solver.
            near = self._solvers.get((sigmas, "near"), lambda: self._solver_near(points.points, sigmas))
            solutions = near.cheapest(targets, radius, any_will_do)
            if np.isfinite(solutions.u).all():
                return solutions
        return self._solver(sigmas).cheapest(targets, radius, any_will_do)

    def _solve(self, points: Targets, radius: float, sigmas: float, any_will_do: bool) -> Solutions:
        """A point whose answer falls is solved for again, above the ground. It then has no errors or s."""
        found = self._through_anything(points, radius, sigmas, any_will_do)
        found.burn[~found.u.any(axis=0)] = np.nan
        inputs = np.vstack([found.u, np.nan_to_num(found.burn), sigmas * found.errors])[: STATE_ERROR.stop]

        # From the flow's b to seconds.
        has_burned = np.isfinite(found.burn)
        if has_burned.any():
            seconds = np.minimum(self._whole.flow.burn_times(inputs[:, has_burned]), self._time)
            found.burn[has_burned] = self.craft.case.in_window(seconds)

        if not self.view.may_fall:
            return found
        fallen = np.flatnonzero(self._whole.has_fallen(inputs, found.s, self.craft.floor_tolerance))
        if len(fallen):
            flying = super()._solve(points.take(fallen), radius, sigmas, any_will_do)
            found.u[:, fallen] = flying.u
            found.burn[fallen] = flying.burn
            found.undecided[fallen] = flying.undecided
            found.errors[:, fallen] = found.s[fallen] = np.nan
        return found

    def _outline_sigmas(self, sigmas: float) -> float:
        """The part of the slack that is harmless along the path counts as more uncertainty."""
        return sigmas + HARMLESS_SIGMAS if self.view.harmless.along else sigmas


Image = PatchImage | FlowImage


def image_of(made: MadeMap) -> Image | None:
    if made.patches:
        # Two functions of the state may nearly repeat each other. Their thin set still needs the whole pad.
        least_pad = 0.0 if isinstance(made.view, FlowView) else made.record.error
        return PatchImage(made.patches, made.record, least_pad)
    if isinstance(made.view, FlowView):
        return SlicedImage(made.view)
    return FlowImage(made.view) if made.view else None
