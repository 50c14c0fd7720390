"""A case's stored flow as a source of trajectories."""

from dataclasses import dataclass

import numpy as np

from rsmaps._records import CaseRecord
from rsmaps._types import Array
from rsmaps.flow.blocks import CAUSE_BURN, CAUSE_STATE, CAUSES
from rsmaps.flow.flow import Flow
from rsmaps.flow.ladder import Crossings, Ladder, Nominal
from rsmaps.patches.design import ball_checks, evenly, on_sphere

# Samples of a window: this many times as many as of one burn, and once more for each so many radians.
_WINDOW_SAMPLES, _RADIANS_A_SAMPLE = 3, 6.0


@dataclass(frozen=True)
class Flown:
    flow: Flow
    case: CaseRecord

    @property
    def dv_max(self) -> float:
        return self.case.dv_max / 1e3

    @property
    def spread(self) -> int:
        """How many variables the uncertainty has."""
        rows = CAUSES if self.flow.noise else CAUSE_STATE.stop
        return (rows - CAUSE_STATE.start) * self.case.is_uncertain

    def nominal(self, time: float) -> Nominal:
        found = self.flow.nominal(np.array([time]))
        return Nominal(
            time, found.point[:3, 0], found.states[3:, 0], float(found.s[0]), float(found.rate[3, 0])
        )

    def burn_places(self, time: float) -> tuple[float, float]:
        """Those of the first burn and of the last one so far."""
        if not self.case.has_window:
            return 0.0, 0.0
        return 0.0, max(float(self.flow.nominal(np.array([min(time, self.case.window)])).s[0]), 0.0)

    def last_burn(self, time: float) -> float | None:
        return self.burn_places(time)[1] if self.case.has_window else None

    def causes(self, u: Array, burns: Array | None, times: Array | float) -> Array:
        """For burns at these seconds. One that is still to come counts as none."""
        if burns is None or not self.case.has_window:
            return u
        distinct, which = np.unique(np.minimum(burns, times), return_inverse=True)
        return np.vstack([u * (burns <= times), self.flow.nominal(distinct).s[which]])

    def scattered(self, time: float, radius: float = 1.0, sigmas: float = 0.0) -> Array:
        """Causes whose images outline the set. The first is the nominal."""
        u, (_, last) = np.hstack([np.zeros((3, 1)), radius * ball_checks()]), self.burn_places(time)
        if not (self.case.has_window or sigmas):
            return u
        count = u.shape[1]
        u = np.tile(u, _WINDOW_SAMPLES + int(last / _RADIANS_A_SAMPLE))
        # The ends of the window often reach furthest.
        places = last * np.r_[np.zeros(count), np.ones(count), evenly(u.shape[1] - 2 * count, 1)[0]]
        causes = np.vstack(
            [u, places, sigmas * on_sphere(u.shape[1], self.spread, seed=0)[: self.spread * bool(sigmas)]]
        )
        causes[CAUSE_STATE.start :, 0] = 0.0
        if sigmas:
            # Random directions in many dimensions fall short along the one that matters most.
            s = np.full(u.shape[1], self.nominal(time).s)
            late = self.flow.slopes(causes, s)[3]
            pushed = (
                sigmas
                * late[CAUSE_STATE.start :]
                / (np.linalg.norm(late[CAUSE_STATE.start :], axis=0) + 1e-300)
            )
            causes[CAUSE_STATE.start :, 1::2] = (pushed * np.where((late[:3] * u).sum(axis=0) < 0, -1, 1))[
                :, 1::2
            ]
        return causes

    def late_by_noise(self, time: float, sigmas: float) -> float:
        """Seconds by which the forces that the model lacks may shift a trajectory along its path."""
        if not self.flow.noise:
            return 0.0
        s = self.flow.segments.s[self.flow.segments_at(time, time), 1]
        return sigmas * float(np.linalg.norm(self.flow.noise.root(s)[3], axis=0).max(initial=0.0))

    def states(self, causes: Array, time: float) -> Array:
        return self.flow.at_times(causes, time).states

    def crossings(self, causes: Array, nominal: Nominal) -> Crossings:
        ladder, normal = Ladder(nominal, self.dv_max, causes.shape[1]), np.append(nominal.direction, 0.0)
        while len(own := ladder.climbing):
            scaled = causes[:, own] * ladder.shares
            scaled[CAUSE_BURN : CAUSE_BURN + 1] = causes[CAUSE_BURN : CAUSE_BURN + 1, own]
            found = self.flow.locate(
                scaled, normal, np.full(len(own), normal[:3] @ nominal.position), ladder.expected_s
            )
            ladder.report(found.states, found.point[3], found.s)
        return ladder.crossings
