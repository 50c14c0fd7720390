"""The two forms that a map takes: patches for one time, or a view of the whole flow."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rsmaps._cache import Cache
from rsmaps._records import MapRecord
from rsmaps._types import Array
from rsmaps.errors import MapError
from rsmaps.flow.blocks import CAUSE_BURN, CAUSE_STATE
from rsmaps.flow.slices import Slice
from rsmaps.geometry.pieces import Targets, Variables, pieces_of
from rsmaps.geometry.preimage import Preimage, Seeds, Solutions
from rsmaps.patches import Patches
from rsmaps.patches.piecewise import spread_directions
from rsmaps.patches.vectors import lengths
from rsmaps.spaces.flown import Flown
from rsmaps.spaces.spaces import Position, Section, Sky, Space

# The true error can lie between the points where it was measured.
SLACK = 1.25
# Inverse problems leave out terms that together are under this share of the slack: for an exact state, and
# for an uncertain one, whose terms are never all large at once.
_NEGLIGIBLE = 0.03, 0.2
_SEEDS = 400
# A map is far from folding if its Jacobian's determinant keeps this share of its largest value.
_LEAST_VOLUME = 0.1
# Radians between the burn times of a picture, and how few and how many it may have.
_PROFILE_STEP, _PROFILE_POINTS = 0.04, (200, 2000)
# Radians of burn times with which the envelope of a window starts.
_FIRST_SWEEP = 0.25


@dataclass
class PatchImage:
    patches: Patches
    record: MapRecord

    def __reduce__(self) -> tuple[Any, ...]:
        p = self.patches
        return PatchImage, (Patches(p.on_sphere, p.rotation, p.lower, p.upper, p.coefficients), self.record)

    @property
    def patch_count(self) -> int:
        return len(self.patches)

    @cached_property
    def slack(self) -> float:
        """How near a point must be to count as reached."""
        stretch = np.linalg.svd(self.patches.coefficients[0, :, 1:], compute_uv=False)
        collapsed = stretch[-1] < self.record.resolution
        return max(SLACK * self.record.error, self.record.resolution if collapsed else 0.0)

    @cached_property
    def _preimage(self) -> Preimage:
        return Preimage(pieces_of(self.patches), Variables(), self.slack)

    @cached_property
    def _origin(self) -> Array:
        return self.patches.at(np.zeros((3, 1)))

    def tangent(self, burns: Array | None) -> tuple[Array, Array]:
        """The image of no impulse, and the (outputs, 3) Jacobian there."""
        patches = self.patches
        if patches.on_sphere:
            # These patches leave out the origin, so it is the best linear fit over the sphere.
            u = spread_directions(2000)
            terms = np.linalg.lstsq(np.c_[u.T, np.ones(2000)], patches.at(patches.chart(u)).T)[0]
            return terms[3], np.asarray(terms[:3].T, float)
        jets = patches.at(np.zeros((3, 1)), patches.jets)[:, :, 0]
        return jets[:, 0], jets[:, 1:] @ patches.rotation

    def cheapest(
        self, points: Array, radius: float, sigmas: float = 0.0, any_will_do: bool = False
    ) -> Solutions:
        """For (outputs, n) points."""
        points = points.copy()
        if self.record.space == "sky":
            points[0] -= 2 * np.pi * np.rint((points[0] - self._origin[0]) / (2 * np.pi))
        solutions = self._preimage.cheapest(Targets(points), radius, any_will_do)
        solutions.u[:, lengths(points - self._origin) <= self.slack] = 0.0
        return solutions

    def outline(self, radius: float, sigmas: float = 0.0) -> tuple[Any, float]:
        """The set, and by how much it was grown."""
        # Imported here, so that evaluating never loads shapely.
        from rsmaps.geometry.envelope import envelope

        error, resolution = self.record.error, self.record.resolution
        return envelope(self.patches, radius, error, resolution, lambda points: self.cheapest(points, 1.0).u)


@dataclass
class FlowImage:
    """Distances are in km. `per_km` turns them into the map's unit, where that is least favourable."""

    flown: Flown
    space: Space
    times: tuple[float, float]  # between which its trajectories lie
    s: tuple[float, float]  # the same in s
    error: float
    spread_error: float
    per_km: float = 1.0
    spare: float = 0.0  # the part of the error that pays for leaving small terms out of inverse problems
    _preimages: Cache = field(default_factory=lambda: Cache(4))

    @property
    def patch_count(self) -> int:
        flow = self.flown.flow
        return max(len(flow.blocks(flow.segments_over(self.space.nominal.s, np.inf)[0])) - 1, 1)

    @property
    def slack(self) -> float:
        return SLACK * max(self.error, self.spread_error) * self.per_km

    @property
    def _speed(self) -> float:
        return float(np.linalg.norm(self.space.nominal.velocity)) + self.flown.dv_max

    def values(self, u: Array, burns: Array | None) -> Array:
        values = self.space.values(self.space.states(self.flown.causes(u, burns, self.space.time)))
        if np.isnan(values).any():
            raise MapError(f"impulse number {np.isnan(values[0]).argmax() + 1} leaves the stored flow")
        return values

    def cheapest(
        self, points: Array, radius: float, sigmas: float = 0.0, any_will_do: bool = False
    ) -> Solutions:
        """For (outputs, n) points. The burn's time is in seconds."""
        problem = self._preimages.get(sigmas, lambda: self._problem(sigmas))
        solutions = problem.cheapest(self.space.targets(points, self._speed), radius, any_will_do)
        if problem.seeds:
            solutions.u[:, lengths(points - self.space.nominal.position[:, None]) <= self.slack] = 0.0
        if len(own := np.flatnonzero(np.isfinite(solutions.burn))):
            times = self.flown.flow.nominal_times(solutions.burn[own])
            solutions.burn[own] = np.clip(times, 0.0, min(self.flown.case.window, self.space.time))
        return solutions

    def _problem(self, sigmas: float) -> Preimage:
        last, slack = self.flown.last_burn(self.space.time), self.slack / self.per_km
        negligible = self.spare + _NEGLIGIBLE[bool(sigmas)] * slack
        part = Slice(
            self.flown.flow, self.space.time, self._speed, self.times, self.s, last, sigmas, slack, negligible
        )
        plain = isinstance(self.space, Position) and last is None and not sigmas
        return Preimage(part.pieces(), part.variables, slack, self._seeds() if plain else None)

    def by_burn_time(self, point: Array, sigmas: float) -> tuple[Array, Array]:
        """Seconds over the window, and the least |u| at each that reaches an (outputs, 1) point."""
        last = self.flown.burn_places(self.space.time)[1]
        places = np.linspace(0, last, int(np.clip(last / _PROFILE_STEP, *_PROFILE_POINTS)))
        problem = self._preimages.get(sigmas, lambda: self._problem(sigmas))
        costs = problem.at_burns(self.space.targets(point, self._speed), places)
        return self.flown.flow.nominal_times(places), costs

    def _seeds(self) -> Seeds:
        """A set is thin, so they fill the disc of the two impulses that move it most."""
        axes = np.linalg.svd(self.tangent(None)[1])[2]
        steps = np.arange(_SEEDS)
        turns = steps * np.pi * (3 - 5**0.5)
        u = axes[:2].T @ (np.sqrt(steps / _SEEDS) * np.array([np.cos(turns), np.sin(turns)]))
        found = self.flown.flow.at_times(u, self.space.time)
        return Seeds(found.point, np.vstack([u, found.s]), self._is_unfolded)

    def _is_unfolded(self) -> bool:
        """On a sample. It only spares a search for a cheaper answer, and never rules a point out."""
        rim = spread_directions(_SEEDS)
        u = np.hstack([rim, 0.7 * rim[:, ::3], 0.35 * rim[:, ::9]])
        if not np.ptp(self.flown.flow.at_times(u, self.space.time).s) < np.pi:
            # A set that goes far round its orbit could overlap itself with no fold.
            return False
        volumes = np.linalg.det(self.jets(u)[1][:, :3].transpose(2, 0, 1))
        return bool((volumes / volumes[np.abs(volumes).argmax()]).min() > _LEAST_VOLUME)

    def tangent(self, burns: Array | None) -> tuple[Array, Array]:
        values, slopes = self.jets(self.flown.causes(np.zeros((3, 1)), burns, self.space.time))
        return values[:, 0], slopes[:, :3, 0]

    def jets(self, causes: Array) -> tuple[Array, Array]:
        """The values, and their (outputs, causes, n) derivatives."""
        if isinstance(self.space, Section):
            states, s, _ = self.flown.crossings(causes, self.space.nominal)
        else:
            found = self.flown.flow.at_times(causes, self.space.time)
            states, s = found.states, found.s
        values, slopes = self.space.values(states), self.flown.flow.slopes(causes, s)
        rows = self.space.targets(values, 1.0).rows
        rate = np.vstack([states[3:], np.ones(len(s))])
        if rows is not None:
            slopes, rate = np.einsum("jin,ian->jan", rows, slopes), np.einsum("jin,in->jn", rows, rate)
        slopes = slopes[:-1] - (rate[:-1] / rate[-1])[:, None] * slopes[-1]
        if isinstance(self.space, Sky):
            sights = self.space.sights(states)
            slopes /= np.array([np.hypot(sights[0], sights[1]), lengths(sights)])[:, None]
        return values, slopes

    def outline(self, radius: float, sigmas: float = 0.0) -> tuple[Any, float]:
        import shapely

        from rsmaps.geometry.hulls import swept_outline

        first, last = self.flown.burn_places(self.space.time)
        burns = np.linspace(first, last, 2 + int((last - first) / _FIRST_SWEEP))
        causes = self.flown.scattered(self.space.time, radius, sigmas)
        spread = max(len(causes) - CAUSE_STATE.start, 0)
        causes = causes if len(causes) > CAUSE_BURN else np.vstack([causes, np.zeros(causes.shape[1])])
        period = 2 * np.pi if isinstance(self.space, Sky) else 0.0
        samples = self.space.values(self.space.states(causes))
        geometry, pad = swept_outline(self.jets, samples, radius, sigmas, spread, burns, self.slack, period)
        if isinstance(self.space, Sky) and geometry.bounds[2] - geometry.bounds[0] > period:
            # A set that goes right round the sky is cut opposite the nominal.
            turn = shapely.box(self.space.azimuth - np.pi, -np.pi, self.space.azimuth + np.pi, np.pi)
            copies = [
                shapely.transform(geometry, lambda xy, k=k: xy + np.array([k * period, 0]))
                for k in (-1, 0, 1)
            ]
            geometry = shapely.union_all(copies) & turn
        return geometry, pad
