"""Builds every map of one case."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rsmaps._names import spoken
from rsmaps._records import BuiltCase, CaseRecord, EpochRecord, MapRecord
from rsmaps._types import Array
from rsmaps._units import format_duration
from rsmaps.builder.angles import THRESHOLDS_IN_TOLERANCE, Angles
from rsmaps.builder.cartesian import Cartesian, ball_points
from rsmaps.builder.impacts import first_impact, nearest_bodies, record_impacts
from rsmaps.builder.integration import MAX_REVOLUTIONS, Integration
from rsmaps.builder.spaces import Position, Section, Sky, no_crossing, plane_axes
from rsmaps.builder.task import Observer, Task
from rsmaps.errors import BuildError
from rsmaps.geometry.pieces import Targets, Variables, pieces_of
from rsmaps.geometry.preimage import Preimage
from rsmaps.patches import Patches
from rsmaps.patches.splitting import Unusable
from rsmaps.taylor.integrator import LEAST, S, T

RELATIVE_TOLERANCE = 1e-5
MAX_PATCHES = 512
# Long flights get fewer patches, so that no map integrates further than this in s.
_WORK = 16_000
# Epochs whose checking trajectories are held in memory together.
_BATCH = 256
_GEOMETRIC = ("no-crossing", "undefined-plane", "covers-pole", "observer-inside")
_NO_IMPULSE = np.zeros((3, 1))


def build_case(task: Task, progress: Callable[[], object] = lambda: None) -> BuiltCase:
    """`progress` is called after each epoch."""
    with np.errstate(all="ignore"):
        return _CaseBuilder(task).build(progress)


def _suggest_position(records: list[MapRecord]) -> None:
    """Where geometry defeats a section or a sky, the position map may not mind. Say so only if it is good."""
    for record in records:
        if record.status in _GEOMETRIC and records[1].status == "ok":
            record.message += "; the position map works here"


class _CaseBuilder:
    def __init__(self, task: Task) -> None:
        self.task, self.equations = task, task.equations
        burn = task.burn / self.equations.time
        self.times = burn + task.epochs / self.equations.time
        coast = Integration(self.equations, np.append(task.state, 0.0), task.dv_max / self.equations.speed)
        self.impact = first_impact(coast, self.times[-1])
        if self.impact and self.impact[0] <= burn:
            when = format_duration(float(f"{self.impact[0] * self.equations.time:.4g}"))
            raise BuildError(
                f"the nominal orbit is inside {spoken(self.impact[1])} {when} after its state, "
                "before the burn; check the state and its units"
            )
        self.direct = replace(coast, state=coast.at_times(_NO_IMPULSE, np.array([burn]))[0, :S, 0])
        self.nominal = self.direct.at_times(_NO_IMPULSE, self.times)[:, :, 0]
        self.flown = int(np.searchsorted(self.times, self.impact[0] if self.impact else np.inf))
        ends = self.nominal[: self.flown, S]
        if np.isnan(ends[:1]).any() or (ends > 2 * np.pi * MAX_REVOLUTIONS).any():
            raise BuildError(
                "the nominal orbit cannot be integrated: it meets a singularity of the model, "
                f"or flies more than the limit of {MAX_REVOLUTIONS} revolutions"
            )
        self.observers = [self._track(observer) for observer in task.observers]
        self.cartesian = Cartesian(self.direct, task.settings.order)
        self.angles = (
            Angles(self.direct, task.settings.order, task.settings.crossing)
            if task.settings.method == "angles"
            else None
        )

    def _track(self, observer: Observer) -> Array:
        if observer.state is None:
            assert observer.positions is not None
            return observer.positions
        return Integration(self.equations, observer.state, 0.0).at_times(_NO_IMPULSE, self.times)[:, :3, 0]

    def build(self, progress: Callable[[], object]) -> BuiltCase:
        task, length, speed = self.task, self.equations.length, self.equations.speed
        epochs = [
            EpochRecord(time, state[:3] * length, state[3:6] * speed, np.full((3, 3), np.nan))
            for time, state in zip(task.epochs, self.nominal, strict=True)
        ]
        u, maps = ball_points(), []
        states = self.direct.at_times(u, self.times[: self.flown])
        record_impacts(self.direct, u, states, epochs[: self.flown])
        for start in range(0, self.flown, _BATCH):
            crossings, shares = self.direct.crossings(u, self.nominal[: self.flown][start : start + _BATCH])
            for index, crossing, share in zip(range(start, self.flown), crossings, shares, strict=False):
                maps.append(self._maps(index, epochs[index], states[index], crossing, share))
                progress()
        for index in range(self.flown, len(epochs)):
            assert self.impact
            when = float(f"{(self.impact[0] - self.direct.state[T]) * self.equations.time:.6g}")
            message = f"the nominal orbit hits {spoken(self.impact[1])} {when / 3600:.5g} h after the burn"
            if task.period > 0:
                message += f" ({when / task.period:.4g}T)"
            message += "; only earlier epochs have maps"
            maps.append(
                [
                    (replace(record, status="nominal-impact", message=message), None)
                    for record in self._records(index)
                ]
            )
            progress()
        r, v = self.direct.state[:3] * length, self.direct.state[3:6] * speed
        settings, bodies = task.settings, nearest_bodies(self.direct, self.nominal)
        case = CaseRecord(
            task.name,
            settings.method,
            settings.order,
            task.dv_max,
            task.period,
            task.date,
            task.burn,
            r,
            v,
            *bodies,
        )
        return BuiltCase(case, epochs, maps)

    def _records(self, index: int) -> list[MapRecord]:
        skies = [
            MapRecord("sky", observer.name, track[index] * self.equations.length)
            for observer, track in zip(self.task.observers, self.observers, strict=True)
        ]
        return [MapRecord("section"), MapRecord("position"), *skies]

    def _maps(
        self, index: int, epoch: EpochRecord, states: Array, crossings: Array, shares: Array
    ) -> list[tuple[MapRecord, Patches | None]]:
        nominal, length = self.nominal[index], self.equations.length
        position = Position(self.direct, nominal)
        # Below this, integration in doubles resolves nothing; it is the floor of the default tolerance.
        scale = np.sqrt(nominal[LEAST:].min()) if self.equations.bodies else np.linalg.norm(nominal[:3])
        spread = np.linalg.norm(np.ptp(states[:3], axis=1))
        floor = length * max(1e-9 * scale, 1e-11 * max(np.linalg.norm(nominal[:3]), spread))
        result: list[tuple[MapRecord, Patches | None]] = []
        for record, observer in zip(self._records(index), (None, None, *self.task.observers), strict=True):
            record.resolution = floor
            try:
                if np.isnan(nominal[S]):
                    raise position.failure(_NO_IMPULSE)
                if observer:
                    sky = Sky(self.direct, nominal, record.observer_position / length)
                    patches = self._fit_sky(record, sky, states, observer.tolerance)
                elif record.space == "section":
                    epoch.axes = plane_axes(nominal, self.direct.pace(nominal[:, None])[0])
                    if (shares < 1).any():
                        raise no_crossing(self.direct, ball_points(), shares, even=True)
                    patches = self._fit(
                        record,
                        Section(self.direct, nominal, epoch.axes),
                        crossings,
                        self.task.settings.tolerance,
                    )
                elif self.angles:
                    raise Unusable(
                        "not-built", 'method = "angles" builds no position map; use the default method'
                    )
                else:
                    patches = self._fit(record, position, states, self.task.settings.tolerance)
                result.append((record, patches))
            except Unusable as failure:
                result.append(
                    (replace(record, status=failure.status, message=str(failure), error=np.nan), None)
                )
        _suggest_position([record for record, _ in result])
        return result

    def _budget(self, space: Position) -> int:
        return self.task.settings.max_patches or int(np.clip(_WORK / (space.nominal[S] + 1), 8, MAX_PATCHES))

    def _fit(self, record: MapRecord, space: Position, states: Array, tolerance: float | None) -> Patches:
        truth = space.values(states)
        if np.isnan(truth).any():
            raise space.failure(ball_points())
        size = float(np.linalg.norm(np.ptp(truth, axis=1)))
        record.tolerance = tolerance or max(RELATIVE_TOLERANCE * size, record.resolution)
        rounding = record.resolution / 100
        if record.tolerance < rounding:
            raise Unusable(
                "not-converged",
                f"the tolerance is below the integration's rounding, {rounding:.1g} {record.unit}",
            )
        if self.angles:
            patches, error, record.crossing = self.angles.fit(space, record.tolerance, self._budget(space))
            record.tolerance *= THRESHOLDS_IN_TOLERANCE
        else:
            patches, error = self.cartesian.fit(space, truth, record.tolerance, self._budget(space))
            record.crossing = "regularised" if record.space == "section" else "none"
        if error > record.tolerance:
            advice = 'use crossing = "auto"' if record.crossing == "inversion" else "try another order"
            raise Unusable(
                "not-converged", f"the map is off by {error:.3g} {record.unit}, past its tolerance; {advice}"
            )
        record.error = max(error, rounding)
        return patches

    def _fit_sky(self, record: MapRecord, sky: Sky, states: Array, tolerance: float | None) -> Patches:
        floor = record.resolution
        if np.isnan(sky.observer).any():
            raise Unusable(
                "integration-failed", "the observer's own orbit cannot be integrated to this epoch"
            )
        # As the azimuth is the angle about the z axis, it is resolved by the distance from that axis.
        lever = np.hypot(*(sky.nominal[:2] - sky.observer[:2])) * self.equations.length
        record.resolution = floor / max(lever, floor)
        if lever <= floor or np.ptp(sky.values(states)[0]) > np.pi / 2:
            self._check_view(sky, states, floor)
        try:
            return self._fit(record, sky, states, tolerance)
        except Unusable as failure:
            if failure.status == "not-converged":
                self._check_view(sky, states, floor)
            raise

    def _check_view(self, sky: Sky, states: Array, floor: float) -> None:
        """Raises if the angles are singular somewhere in the set."""
        position = Position(self.direct, sky.nominal)
        truth = position.values(states)
        if np.isnan(truth).any():
            return
        tolerance = max(RELATIVE_TOLERANCE * float(np.linalg.norm(np.ptp(truth, axis=1))), floor)
        try:
            patches, _ = self.cartesian.fit(position, truth, tolerance, self._budget(position))
        except Unusable:
            return
        observer = sky.observer[:, None] * self.equations.length
        for outputs, status, cause in (
            (
                3,
                "observer-inside",
                "the observer is inside the reachable set, so the spacecraft can be in any direction",
            ),
            (2, "covers-pole", "the set covers a pole of the sky, where the azimuth is undefined"),
        ):
            shadow = replace(patches, coefficients=patches.coefficients[:, :outputs])
            if np.isfinite(
                Preimage(pieces_of(shadow), Variables(), tolerance).cheapest(Targets(observer[:outputs])).u
            ).all():
                raise Unusable(status, f"{cause}; use a smaller dv_max or another observer")
