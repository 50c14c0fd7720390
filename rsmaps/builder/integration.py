"""Direct integration in floats: the truth against which every map is measured.

Impulses are columns u, in units of dv_max. Everything else is in the model's units.
"""

from dataclasses import dataclass

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.model import Equations
from rsmaps.taylor.integrator import FIRST_STEP, LEAST, STEP, S, T, seek
from rsmaps.taylor.machine import FLOATS, call

TOLERANCE = 1e-13
# s grows by about 2π a revolution.
MAX_REVOLUTIONS = 500

_FURTHEST = 2 * np.pi * MAX_REVOLUTIONS
_FIRST_RUNG = 2.0**-16
# As a share of the impulse so far. A crossing that needs shorter rungs has met a tangency.
_SHORTEST_RUNG = 2.0**-11
_LARGEST_MOVE = 0.6
_FOLLOWED = [0, 1, 2, T, S]


@dataclass(frozen=True)
class Integration:
    equations: Equations
    state: Array  # r, v and t just before the burn
    dv_max: float

    def launch(self, u: Array) -> Array:
        states = np.full((LEAST + len(self.equations.bodies), u.shape[1]), np.inf)
        states[:S] = self.state[:, None]
        states[3:6] += self.dv_max * u
        states[S], states[STEP] = 0.0, FIRST_STEP
        return states

    def pace(self, states: Array) -> Array:
        """dt/ds: about the time in which the motion turns by a radian."""
        return call(self.equations.regularised, FLOATS, states[:S])[T]

    def _moved(self, states: Array, normal: Array, levels: Array | float, reach: float) -> Array:
        states = states.copy()
        seek(
            self.equations.regularised,
            FLOATS,
            states,
            normal,
            levels + np.zeros(states.shape[1]),
            reach,
            TOLERANCE,
        )
        return states

    def at_times(self, u: Array, times: Array) -> Array:
        """(times, rows, impulses); NaN from where a trajectory could not be followed."""
        states, result = self.launch(u), []
        for time in times:
            flown = np.fmin.reduce(np.abs(states[S]), initial=_FURTHEST)
            states = self._moved(states, np.eye(8)[T], time, _FURTHEST - flown + 1)
            result.append(states)
        return np.array(result)

    def crossings(self, u: Array, nominal: Array) -> tuple[Array, Array]:
        """Where each impulse crosses the plane of each (epochs, rows) nominal state, or NaN; and the
        largest share of it that still crosses.

        The crossing meant is the one joined continuously to the nominal's own. Newton's method alone can
        land on another, so each impulse grows from zero in rungs, which shorten wherever the crossing
        moves unexpectedly or turns towards grazing the plane.
        """
        shape = (len(nominal), u.shape[1])
        result = np.full((shape[0], nominal.shape[1], shape[1]), np.nan)
        grown, cosine, rung = np.zeros(shape), np.ones(shape), np.full(shape, _FIRST_RUNG)
        going = np.ones(shape, bool)
        # A crossing is followed by its r, t and s, in units that make a change of 1 about a radian of flight.
        pace, speed = self.pace(nominal.T), np.linalg.norm(nominal[:, 3:6], axis=1)
        units = np.array([pace * (speed + self.dv_max)] * 3 + [pace, np.ones(len(pace))]).T[:, :, None]
        place = nominal[:, _FOLLOWED, None] / units + np.zeros(shape[1])
        slope = np.zeros_like(place)
        while going.any():
            goal = np.minimum(grown + rung, 1.0)
            # Epochs that ask for the same impulse share its trajectory.
            wanted, lane = np.unique((np.arange(shape[1]) + 1j * goal)[going], return_inverse=True)
            lanes = np.zeros(shape, int)
            lanes[going] = lane
            states = self.launch(u[:, wanted.real.astype(int)] * wanted.imag)
            for epoch in np.flatnonzero(going.any(axis=1)):
                own = np.flatnonzero(going[epoch])
                at, last = (epoch, own), place[epoch][:, own]
                normal = np.append(nominal[epoch, 3:6] / speed[epoch], np.zeros(5))
                growth = goal[at] - grown[at]
                move = slope[epoch][:, own] * growth
                aim = last[-1] + np.clip(move[-1], -_LARGEST_MOVE, _LARGEST_MOVE)
                guess = states[:, lanes[at]] = self._moved(states[:, lanes[at]], np.eye(8)[S], aim, np.inf)
                found = self._moved(guess, normal, normal[:3] @ nominal[epoch, :3], _LARGEST_MOVE / 2)
                moved = found[_FOLLOWED] / units[epoch] - last
                facing = normal[:3] @ found[3:6] / np.linalg.norm(found[3:6], axis=0)
                surprise = np.linalg.norm(moved - move, axis=0)
                good = (surprise < 0.1 + 0.2 * np.linalg.norm(move, axis=0)) & (
                    np.abs(moved[-1]) < _LARGEST_MOVE
                )
                good &= np.abs(facing - cosine[at]) < cosine[at] / 2
                # The first rung gives the slope, from which most impulses reach full size at once.
                rung[at] = np.where(good, np.where(grown[at] == 0, 1.0, 2 * growth), growth / 2)
                passed = own[good]
                slope[epoch][:, passed] = moved[:, good] / growth[good]
                place[epoch][:, passed] += moved[:, good]
                cosine[epoch, passed], grown[epoch, passed] = facing[good], goal[epoch, passed]
                done = grown[at] == 1
                result[epoch][:, own[done]] = found[:, done]
                going[at] = ~done & (rung[at] > np.maximum(grown[at], _FIRST_RUNG) * _SHORTEST_RUNG)
        return result, grown
