"""The coast that passes nearest to most of the observations, by Gauss-Newton with robust weights.

Its unknowns are the state at the epoch, and the scales of drag and solar pressure.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from rsmaps._types import Array, Mask
from rsmaps.builder.integration import SCOUTING, TOLERANCE, Integration
from rsmaps.determination.arc import Arc, Variations
from rsmaps.determination.budget import PRIOR_SIGMAS, Budget, ScaledForces
from rsmaps.flow.form import OBSERVED
from rsmaps.inference import errors
from rsmaps.patches.vectors import lengths
from rsmaps.taylor.integrator import T
from rsmaps.tracking.measuring import Course, Observations

STATE, SCALES = slice(0, 6), slice(6, 8)
_MOST_FLIGHTS, _REWEIGHTINGS = 40, 5
# A step moves the state by no more than about this share of a radian of flight, in any way that is not seen.
_TRUST = 0.3
# The derivatives are good to this share. A step is the last if that and the curvature spoil it by under so
# many sigmas.
_SLOPES_ERROR, _SETTLED = 0.01, 0.3
# A residual of more than so many times the usual one has less weight.
_LARGE = 4.0
# No observation counts as finer than this share of a radian of flight, which the integrator could not match.
_FINEST = 1e-10


@dataclass(frozen=True)
class Problem:
    forces: ScaledForces
    observations: Observations
    first: float  # the seconds between which to fly
    last: float

    @property
    def tolerance(self) -> float:
        return SCOUTING if self.observations.are_elements else TOLERANCE


class Reference:
    """The observations, linearised about one coast. Its state is in the model's units."""

    def __init__(self, problem: Problem, state: Array, scales: Array, arc: Arc) -> None:
        self.problem, self.state, self.scales, self.arc = problem, state, scales, arc
        self.variations = Variations(arc, problem.observations.seconds)
        self.budget = Budget(problem.forces, arc.integration, self.variations.nodes)
        self.scatter = max(self.budget.shortfall(scales, 0 * scales).scatter, _FINEST * self.radian[0])
        course = Course(arc.states, lambda times: np.full(len(times), self.scatter), arc.first, arc.last)
        self.seen = problem.observations.along(course)
        self.states = arc.states(self.seen.times)
        self.misses = self.seen.misses(self.states)[0]

        self._geometry = self.seen.geometry(self.states)
        by_forces = self.variations.by_forces(self.budget.unit_accelerations)
        self._deviations = np.dstack([self.variations.by_epoch[:, :, STATE], by_forces])[:, OBSERVED]
        self.slopes: Array = self._geometry[:, :, :4] @ self._deviations
        # The km in a unit of each miss, and the km over which the miss is far from linear.
        ranges = lengths(self.states[:3] - self.seen.points)
        self._units = np.where(self.seen.is_angles, ranges, 1.0)
        self._straight = np.fmin(
            self.variations.radian_lengths, np.where(self.seen.is_angles, ranges, np.nan)
        )

    @classmethod
    def flown(cls, problem: Problem, state: Array, scales: Array) -> "Reference | None":
        """None if that coast does not reach every observation."""
        arc = Arc(problem.forces.equations(scales), state, problem.first, problem.last, problem.tolerance)
        seconds = problem.observations.seconds
        if arc.first - 1e-3 > seconds.min() or arc.last + 1e-3 < seconds.max():
            return None
        return cls(problem, state, scales, arc)

    @cached_property
    def radian(self) -> tuple[float, float]:
        """The km and the seconds in a radian of flight, at the epoch."""
        integration = self.arc.integration
        start = integration.start[:, None]
        return integration.radian_lengths(start)[0], integration.pace(start)[0]

    @cached_property
    def sensor(self) -> Array:
        """(n, 3, n, 3): every error but the forces', with the curvature that lies between it and each one."""
        seen, rates, each = self.seen, self._geometry[:, :, 4], np.arange(len(self.seen))
        covariance = errors.of_sensor(seen) + errors.of_model(seen, self.variations.s)
        covariance += errors.of_times(seen, rates) + errors.of_clocks(seen, rates)
        apart = np.linalg.norm(self.misses, axis=1) * self._units
        bends = apart**2 / self._straight / self._units
        covariance[each, :, each] += bends[:, None, None] ** 2 * np.eye(3)
        return covariance

    def white_noise(self) -> Array:
        return self.variations.white_noise(self._geometry[:, :, :4] @ self.variations.by_epoch[:, OBSERVED])

    def priors(self, scales: Array) -> tuple[Array, Array]:
        """The step that each unknown's prior asks for, and its sigma, which grows for scales far off."""
        (length, pace), given = self.radian, self.problem.forces.given
        of_state = _TRUST * np.repeat([length, length / pace], 3)
        of_scales = given * np.maximum(PRIOR_SIGMAS, np.abs(scales - given))
        return np.append(np.zeros(6), given - self.scales), np.append(of_state, of_scales)

    def robust_step(self, is_used: Mask) -> tuple[Array, bool]:
        """By iteratively reweighted least squares; and whether it is so small that the coast will do."""
        seen = self.seen.take(is_used)
        sensor = seen.measured(self.sensor[is_used][:, :, is_used])
        own_sigmas = np.sqrt(np.einsum("nini->n", self.sensor)[is_used] / 3)
        misses, slopes, step = self.misses[is_used], self.slopes[is_used], np.zeros(8)
        for _ in range(_REWEIGHTINGS):
            sizes = np.linalg.norm(misses + slopes @ step, axis=1)
            usual = max(float(np.median(sizes / own_sigmas)), 1.0)
            excess = np.maximum(sizes / usual - _LARGE * own_sigmas, 0.0)
            lower = cholesky(sensor + np.diag(np.repeat(excess**2, 3)[seen.rows.ravel()]), lower=True)
            aim, sigmas = self.priors(self.scales + step[SCALES])
            system = solve_triangular(
                lower, np.dstack([slopes * sigmas, misses + slopes @ aim])[seen.rows], lower=True
            )
            columns = np.vstack([system, np.eye(8, 9)])
            step = aim - sigmas * np.linalg.lstsq(columns[:, :8], columns[:, 8], rcond=0)[0]
        deviations = self._deviations[is_used] @ step
        moves = lengths(deviations.T[:3] - self.states[3:, is_used] * deviations.T[3])
        spoiled = moves * (moves / self._straight[is_used] + _SLOPES_ERROR) / self._units[is_used]
        return step, bool((spoiled < _SETTLED * usual * np.hypot(own_sigmas, excess)).all())

    def moved(self, step: Array) -> tuple[Array, Array]:
        """The state and the scales. A step along the orbit is flown, so that it stays on the orbit."""
        integration = self.arc.integration
        rates = integration.rates(integration.start[:, None])[:, 0]
        weights = self.priors(self.scales)[1][STATE] ** -2.0
        delay = (rates * weights) @ step[STATE] / ((rates * weights) @ rates + 1e-300)
        across = self.state + (step[STATE] - delay * rates) / integration.units[:T, 0]
        flight = Integration.of(integration.equations, np.append(across, -delay / integration.equations.time))
        return flight.to_time(flight.start[:, None], delay)[:T, 0], self.scales + step[SCALES]


def converged(reference: Reference, is_used: Mask) -> tuple[Reference, Array, bool]:
    """The last one, the step that is left, and whether it has settled."""
    for _ in range(_MOST_FLIGHTS):
        step, is_settled = reference.robust_step(is_used)
        # A step that leads into a body is shortened.
        tries = (
            Reference.flown(reference.problem, *reference.moved(share * step)) for share in (1, 0.3, 0.1)
        )
        if is_settled or not (found := next(filter(None, tries), None)):
            return reference, step, is_settled
        reference = found
    return reference, 0 * step, False
