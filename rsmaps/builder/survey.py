"""A few trajectories flown ahead of the flow, to learn how large the set is and how far in s it goes.

That sets the tolerance to which the flow is then fitted. Unless the scenario states one, at each time it is

    tolerance = max(1e-5 · the set's size,  the integrator's resolution,  0.05 · the position's least sigma)
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import spread_directions
from rsmaps.builder.impacts import approaches
from rsmaps.dynamics.coast import Coast, least_radii
from rsmaps.dynamics.integration import Integration
from rsmaps.dynamics.runge_kutta import LEAST, S
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE, SIGMA_RADIUS, STATE_ERROR, FreeVariables
from rsmaps.observables.elements import Conic, Focus
from rsmaps.polynomials.ball_fits import along_first_axis
from rsmaps.polynomials.design import evenly
from rsmaps.polynomials.splitting import Unusable
from rsmaps.store.records import RELATIVE_TOLERANCE, Approaches

# Integration in doubles resolves this share of the least distance to a body.
_OF_DISTANCE = 1e-9
# And this share of the coordinates themselves.
_OF_COORDINATES = 1e-11
# A gravity field and drag are rougher by this factor.
_ROUGHER = 10
# The resolution is cautious, so a scenario may ask for a tolerance that is so many times finer.
_FINER_THAN_RESOLUTION = 30
# A radian of flight is at least so many resolutions long, even at a standstill.
_RESOLUTIONS_A_RADIAN = 1e7
# The default tolerance is at least this share of the position's least sigma, which hides a smaller error.
_OF_SIGMA = 0.05
# Whatever is asked, a flow is good to this share of a radian of flight, or of the set if that is larger.
# In a much rougher one, time may run backwards.
_LOOSEST = 0.01

# Directions of the impulse, besides the six along the axes. They are under 30° apart, so they find the set's
# size to a few percent.
_DIRECTIONS = 56
# With a gravity field or drag, only so many can be afforded.
_DIRECTIONS_IF_COSTLY = 8
# In sigmas: errors that are small enough to give derivatives.
_SMALL_ERROR = 0.1
_ERROR_AXES = STATE_ERROR.stop - STATE_ERROR.start
# Even a flight of a few strides is surveyed at so many times.
_FEWEST_TIMES = 16
# The set starts as a point, so these shares of the first interval are surveyed too.
_EARLY_SHARES = 0.5 ** np.arange(1, 6)

# Radians that the patches of one map may integrate between them, which bounds the time of a build.
_RADIANS_A_MAP = 16_000
# But a map may always have so many patches.
_FEWEST_PATCHES = 8
# And never more than these.
_MOST_PATCHES = 512


def resolution(integration: Integration, nominal: Array, size: float) -> float:
    """The width in km below which a set of this size has collapsed, about this (rows,) nominal state."""
    equations = integration.equations
    distance = np.linalg.norm(nominal[:3])
    least_distance = np.sqrt(nominal[LEAST:].min()) if equations.bodies else distance
    largest_coordinate = max(distance * equations.length, size)
    width = float(max(_OF_DISTANCE * least_distance * equations.length, _OF_COORDINATES * largest_coordinate))
    return _ROUGHER * width if equations.is_costly else width


def radian_lengths(integration: Integration, states: Array, resolutions: Array) -> Array:
    """The km flown in a radian at each of (rows, n) states."""
    return integration.radian_lengths(states, _RESOLUTIONS_A_RADIAN * resolutions)


def patch_budget(s: float) -> int:
    """How many patches a map may have after a flight of s radians."""
    return int(np.clip(_RADIANS_A_MAP / (s + 1), _FEWEST_PATCHES, _MOST_PATCHES))


class Accuracy(NamedTuple):
    """What a segment of the flow is held to, in km."""

    tolerance: float
    if_exact: float  # what that would be for an exact state
    resolution: float


@dataclass(frozen=True)
class Survey:
    """Each array has a value for each of the times, unless it says otherwise."""

    times: Array  # seconds
    nominal: Array  # (rows, times): states with no impulse
    s: Array  # (2, times): the least and greatest of any trajectory
    sizes: Array  # km, of the set with an exact state
    apsis_widths: Array  # km, of the narrower of its two osculating apsides
    least_sigmas: Array  # km, of the position along the axis that is known best
    resolutions: Array  # km
    loosest: Array  # km, the largest tolerance that a flow is given
    approaches: Approaches
    inputs: Array  # (inputs, n): of the trajectories that were flown from the exact state

    def accuracy(self, first: float, last: float, asked: float | None) -> Accuracy:
        """Between these values of s. `asked` is the scenario's tolerance in km, if it states one."""
        during = self._times_between(first, last)
        finest = float(self.resolutions[during].min())
        if not asked:
            if_exact = max(RELATIVE_TOLERANCE * float(self.sizes[during].min()), finest)
            of_sigma = _OF_SIGMA * float(self.least_sigmas[during].min())
            return Accuracy(max(if_exact, of_sigma), if_exact, finest)

        rounding = finest / _FINER_THAN_RESOLUTION
        if asked < rounding:
            raise Unusable(
                "not-converged", f"the tolerance is below the integration's rounding, {rounding:.1g} km"
            )
        tolerance = min(asked, float(self.loosest[during].min()))
        return Accuracy(tolerance, tolerance, finest)

    def apsis_width(self, first: float, last: float) -> float:
        """The least between these values of s."""
        return float(self.apsis_widths[self._times_between(first, last)].min())

    def _times_between(self, first: float, last: float) -> slice:
        """The times that span those at which some trajectory is between these values of s."""
        least_s, greatest_s = self.s
        start = max(int(np.searchsorted(greatest_s, first, side="right")) - 1, 0)
        end = max(int(np.searchsorted(least_s, last)), start)
        return slice(start, end + 1)

    def before(self, time: float) -> Array:
        """The nominal's (rows, 1) state at the last of the times that is not after this one."""
        return self.nominal[:, [int(np.searchsorted(self.times, time, side="right")) - 1]]

    def shift(self, time: float) -> float:
        """How far in s any trajectory has been from the nominal up to so many seconds, doubled for safety."""
        so_far = slice(int(np.searchsorted(self.times, time)) + 1)
        return 2 * float(np.abs(self.s[:, so_far] - self.nominal[S, so_far]).max())

    def lag(self, s: float) -> float:
        """How far in s any trajectory is behind the nominal when that is at s, doubled for safety."""
        return 2 * float(np.interp(s, self.nominal[S], self.nominal[S] - self.s[0]))


def survey(
    integration: Integration,
    coast: Coast,
    free: FreeVariables,
    window: float,
    advance: Callable[[float], None],
) -> Survey:
    """At about the coast's times, with burns up to `window` seconds. It ends where a trajectory is lost.

    `advance` is told the share of the work that is done.
    """
    is_costly = integration.equations.is_costly
    burns = _burns(is_costly, coast.times, window)
    large_errors = _large_errors(burns, is_costly)
    inputs, flown_as = free.distinct(np.hstack([burns, large_errors, _small_errors()]))
    inputs = inputs[: free.rows]
    # Which trajectory stands for each. For an exact state the small errors are the nominal, and the sigmas 0.
    of_burns, _, of_small_errors = np.split(flown_as, np.cumsum([burns.shape[1], large_errors.shape[1]]))
    exact = slice(of_burns.max() + 1)
    exact_inputs = inputs[: free.burn_rows, exact]

    times = _survey_times(coast.times)
    states = _fly_until_lost(integration, inputs, exact, times, advance)
    times = times[: len(states)]
    nominal = _nominal_at(integration, coast, times)

    positions = states[:, :3]
    km = integration.equations.length
    sizes = np.linalg.norm(np.ptp(positions[:, :, exact], axis=2), axis=1) * km
    least_sigmas = _least_sigmas(positions[:, :, of_small_errors] - positions[:, :, :1]) * km
    resolutions = np.array([resolution(integration, *pair) for pair in zip(nominal.T, sizes, strict=True)])
    least_s = np.nanmin(states[:, S], axis=1)
    greatest_s = np.maximum.accumulate(np.nanmax(states[:, S], axis=1))
    return Survey(
        times=times,
        nominal=nominal,
        s=np.array([least_s, greatest_s]),
        sizes=sizes,
        apsis_widths=np.array([_apsis_width(integration, own) for own in states[:, :, exact]]),
        least_sigmas=least_sigmas,
        resolutions=resolutions,
        loosest=_LOOSEST * np.maximum(sizes, radian_lengths(integration, nominal, resolutions)),
        approaches=approaches(integration, exact_inputs, states[:, :, exact], times),
        inputs=exact_inputs,
    )


def times_through(times: Array, window: float, shares: Array) -> Array:
    """At these shares of the window. They count `times`, not seconds, so that a periapsis gets its due."""
    counts = np.arange(len(times))
    count_in_window = np.interp(window, times, counts)
    return np.interp(np.clip(shares, 0, 1) * count_in_window, counts, times)


def _burns(is_costly: bool, times: Array, window: float) -> Array:
    """The nominal, and then full impulses. Each is made at the window's start, and twice within it."""
    directions = spread_directions(_DIRECTIONS_IF_COSTLY if is_costly else _DIRECTIONS)
    u = np.hstack([np.zeros((3, 1)), directions, np.eye(3), -np.eye(3)])
    count = u.shape[1]
    inputs = np.zeros((STATE_ERROR.stop, 3 * count))
    inputs[IMPULSE] = np.tile(u, 3)
    inputs[BURN_TIME, count:] = times_through(times, window, evenly(2 * count, 1)[0])
    return inputs


def _large_errors(burns: Array, is_costly: bool) -> Array:
    """Some of the burns at the window's start, with the largest errors."""
    count = _DIRECTIONS_IF_COSTLY if is_costly else _DIRECTIONS // 2
    inputs = burns[:, 1 : 1 + count].copy()
    inputs[STATE_ERROR] = SIGMA_RADIUS * along_first_axis(count, _ERROR_AXES)
    return inputs


def _small_errors() -> Array:
    """No burn, and an error along each axis."""
    inputs = np.zeros((STATE_ERROR.stop, _ERROR_AXES))
    inputs[STATE_ERROR] = _SMALL_ERROR * np.eye(_ERROR_AXES)
    return inputs


def _least_sigmas(changes: Array) -> Array:
    """(times,): the least singular value of ∂r/∂ξ, from the (times, 3, 6) changes that those errors make."""
    derivatives = np.nan_to_num(changes) / _SMALL_ERROR
    singular_values = np.asarray(np.linalg.svd(derivatives, compute_uv=False), float)
    return singular_values[:, -1]


def _apsis_width(integration: Integration, states: Array) -> float:
    """Of (rows, n) states, the nominal first, about a body at the origin. The pace √(r³/gm) gives its mass.

    With no such body this is only some width of the set, and the flow may be finer than it need be.
    """
    measured = integration.measured(states)[:6]
    gm = np.linalg.norm(measured[:3, 0]) ** 3 / integration.pace(states[:, :1])[0] ** 2
    conic = Conic(Focus(gm, np.zeros((6, 1)), rotation=0.0), measured)
    with np.errstate(all="ignore"):
        widths = np.ptp([conic.periapsis(), conic.apoapsis()], axis=1)
    return float(np.nan_to_num(widths, nan=np.inf).min())


def _survey_times(times: Array) -> Array:
    if len(times) < _FEWEST_TIMES:
        times = np.union1d(times, np.linspace(0, times[-1], _FEWEST_TIMES))
    return np.union1d(times, times[1] * _EARLY_SHARES)


def _fly_until_lost(
    integration: Integration, inputs: Array, exact: slice, times: Array, advance: Callable[[float], None]
) -> Array:
    """(times, rows, n): the states at as many of the times as all the `exact` trajectories reach."""
    flown = []
    for states in integration.loosened().through(inputs, times):
        if np.isnan(states[S, exact]).any():
            break
        # Inside a gravity field or thick air there is nothing to map, and it is slow to integrate.
        if integration.equations.is_costly and (least_radii(integration, states[:, exact]) < 1).any():
            break
        flown.append(states)
        advance(len(flown) / len(times))
    return np.array(flown)


def _nominal_at(integration: Integration, coast: Coast, times: Array) -> Array:
    """(rows, times). The survey flies loosely, but burns are timed by the nominal, so that is the coast's."""
    before = np.searchsorted(coast.times, times, side="right") - 1
    return integration.to_time(coast.states[:, before], times)
