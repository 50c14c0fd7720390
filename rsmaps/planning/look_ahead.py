"""How low a plan goes, until one revolution past its end.

That revolution mostly lies beyond the stored flow. So it is flown in the main part of the forces, by the
classical Runge-Kutta method, in even steps of s.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.units import DAY
from rsmaps.astro.vectors import dot, lengths
from rsmaps.flow.attraction import Attraction
from rsmaps.flow.ground import Shell, heights_over, least_between
from rsmaps.flow.spacecraft import Spacecraft

# Radians. The least altitude of a revolution is then good to about 100 m.
_STEP = 0.1
# Even an eccentric orbit goes round in fewer radians than this.
_MOST_RADIANS = 4 * np.pi
# An orbit that is nearly open would never go round.
_LONGEST = 400 * DAY


@dataclass(frozen=True)
class LookAhead:
    """`attraction_until` gives the forces, with the bodies' tracks up to at least some time."""

    craft: Spacecraft
    attraction_until: Callable[[float], Attraction]

    def clearances(self, inputs: Array, ends: Array) -> Array:
        """(n,): the km by which each plan and its coast keep above every floor. `ends` are in seconds."""
        return self._least(self.craft.ground.floors, inputs, ends, since=0.0)

    def least_altitude(self, inputs: Array, end: float, start: float) -> float:
        """In km, of one plan from these seconds on. It is infinite if no body has a surface."""
        since = self.craft.nominal(start).s
        return float(self._least(self.craft.ground.surfaces, inputs, np.array([end]), since)[0])

    def _least(self, shells: Sequence[Shell], inputs: Array, ends: Array, since: float) -> Array:
        if not shells:
            return np.full(len(ends), np.inf)
        found = self.craft.flow.at_times(inputs, ends)
        so_far = self.craft.least_heights(shells, inputs, found.s, since)
        return np.minimum(so_far, self._least_ahead(shells, np.vstack([found.states, ends])))

    def _least_ahead(self, shells: Sequence[Shell], states: Array) -> Array:
        """From (7, n) r, v and t."""
        times = states[6]
        until = times + self._revolutions(states)
        attraction = self.attraction_until(until.max())
        flown = _flown(attraction, states, until)
        steps = np.arange(len(flown), dtype=float)
        last = np.count_nonzero(flown[:, 6] < until, axis=0).astype(float)
        points = flown[:, [0, 1, 2, 6]].swapaxes(0, 1)
        # The step past the end may be very long, and the bodies' tracks do not reach so far.
        points[3] = np.minimum(points[3], 2 * until - times)

        tracks = {mass.track.name: mass.track for mass in attraction.masses}
        heights = (heights_over(Shell(tracks[centre.name], radius), points) for centre, radius in shells)
        return np.min([least_between(steps, own, np.zeros(len(last)), last) for own in heights], axis=0)

    def _revolutions(self, states: Array) -> Array | float:
        """In seconds. An orbit in a rotating frame is no conic, so there the case's own period is better."""
        attraction = self.attraction_until(0.0)
        period = self.craft.case.period
        return period if attraction.rotation and period > 0 else _osculating_periods(attraction, states)


def _osculating_periods(attraction: Attraction, states: Array) -> Array:
    """(n,): about the body whose gm/r³ is largest. For an open orbit it is that of a circle there."""
    r, v, (times,) = np.split(states, [3, 6])
    periods = []
    for mass in attraction.masses:
        offsets = mass.offsets(r, times)
        body_velocity = (mass.track.at(times + 1.0) - mass.track.at(times)).T  # km in one second
        relative = v - body_velocity
        inertial = relative + attraction.rotation * np.array([-offsets[1], offsets[0], 0 * times])
        inverse_a = 2 / lengths(offsets) - dot(inertial, inertial) / mass.gm
        inverse_a = np.where(inverse_a > 0, inverse_a, 1 / lengths(offsets))
        periods.append(2 * np.pi / np.sqrt(mass.gm * inverse_a**3))
    return np.minimum(np.choose(attraction.squared_rates(r, times).argmax(axis=0), periods), _LONGEST)


def _flown(attraction: Attraction, states: Array, until: Array) -> Array:
    """(steps, 7, n). Each waits once it has taken a step past its time, so that none escapes to infinity."""

    def rates(x: Array) -> Array:
        acceleration, pace = attraction.acceleration_and_pace(x[:3], x[3:6], x[6])
        return np.vstack([pace * x[3:6], pace * acceleration, pace])

    flown = [states]
    steps = np.full(len(until), _STEP)
    while len(flown) * _STEP < _MOST_RADIANS and steps.any():
        x = flown[-1]
        k1 = rates(x)
        k2 = rates(x + steps / 2 * k1)
        k3 = rates(x + steps / 2 * k2)
        k4 = rates(x + steps * k3)
        flown.append(x + steps / 6 * (k1 + 2 * (k2 + k3) + k4))
        steps = np.where(x[6] < until, steps, 0.0)
    return np.array(flown)
