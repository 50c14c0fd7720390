"""A chaser and its target, with the errors of both orbits.

Each orbit may have ten errors. But at one pass they show only as the delay of each, and as an offset between
the two. So five numbers w name the likeliest errors with those effects, and a ball in w gives the offset's
confidence region, which has three degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import UNCERTAINTY
from rsmaps.errors import MapError
from rsmaps.flow.deviations import least_errors
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.planning.targets import Target


@dataclass(frozen=True)
class Pair:
    craft: Spacecraft
    target: Target
    sigmas: float = 0.0  # the radius of the region; 0 for the mean orbits alone

    @property
    def error_rows(self) -> tuple[int, int]:
        """Of the chaser, and of the target."""
        return self.craft.free.uncertain_rows, self.target.errors.rows if self.target.errors else 0

    @property
    def variables(self) -> int:
        """How many w there are: a delay for each uncertain orbit, and the offset."""
        delays = np.count_nonzero(self.error_rows)
        return int(delays + 3) if self.sigmas and delays else 0

    def error(self, first: float, last: float) -> float:
        """The km by which both maps together may be off, between these seconds."""
        flow = self.craft.flow
        own = flow.error_at(first, last)
        of_target = self.target.error
        if self.sigmas:
            own = max(own, float(flow.segments.spread_error[flow.segments_at(first, last)].max()))
            of_target = self.target.errors.error if self.target.errors else of_target
        return own + of_target

    def apart(
        self, inputs: Array, times: Array, guess: Array | None = None, errors: Array | None = None
    ) -> Array:
        """(6, n): the chaser's states less the target's. `errors` are those of both orbits, in sigmas."""
        own, of_target = np.split(
            np.zeros((0, len(times))) if errors is None else errors, [self.error_rows[0]]
        )
        states = self.craft.flow.at_times(np.vstack([inputs, own]), times, guess).states
        if self.target.errors and len(of_target):
            return states - self.target.errors.states(times, of_target)
        distinct, which = np.unique(times, return_inverse=True)
        return states - self.target.states(distinct)[:, which]

    def offsets(self, inputs: Array, times: Array, guess: Array, w: Array) -> Array:
        """(3, n) in km. w is in a unit ball, and has no rows for the mean orbits."""
        errors = None
        if len(w):
            errors = self.sigmas * np.einsum(
                "ikn,kn->in", least_errors(self._effects(inputs, times, guess)), w
            )
        offsets = self.apart(inputs, times, guess, errors)[:3]
        if np.isnan(offsets).any():
            raise MapError("some allowed trajectories leave the stored flow")
        return offsets

    def _effects(self, inputs: Array, times: Array, guess: Array) -> Array:
        """(variables, errors, n). The first is the difference of the delays, which moves the pair most."""
        flow = self.craft.flow
        own_rows, rows = self.error_rows
        s = flow.at_times(inputs, times, guess).s
        own = flow.slopes(np.pad(inputs, ((0, own_rows), (0, 0))), s)[:, UNCERTAINTY]
        of_target = self.target.errors.slopes(times) if self.target.errors else np.zeros((4, 0, len(times)))
        relative = np.concatenate([own, -of_target], axis=1)
        shared_delay = [np.concatenate([own[3], of_target[3]])] if own_rows and rows else []
        return np.array([relative[3], *shared_delay, *relative[:3]])
