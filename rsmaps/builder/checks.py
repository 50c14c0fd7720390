"""Trajectories with all the forces, against which a state map is measured."""

import numpy as np

from rsmaps._types import Array
from rsmaps.builder.sampling import OUTPUTS, S_CHECKS, Miss, Segment, miss_of
from rsmaps.builder.spec import FlowSpec
from rsmaps.builder.starts import Starts, edge_errors, edge_impulses
from rsmaps.builder.survey import times_through
from rsmaps.dynamics.runge_kutta import S
from rsmaps.dynamics.variables import IMPULSE, SIGMA_RADIUS, STATE_ERROR
from rsmaps.flow.state_map import burn_variables
from rsmaps.polynomials.design import evenly
from rsmaps.polynomials.powers import powers_of
from rsmaps.polynomials.sparse import Polynomial

# So many from the exact state, and as many again from uncertain ones.
_CHECKS = 96
_CHECKS_IF_COSTLY = 24
# In a segment's variable. Rounding may put a burn just before its segment, ...
_BEFORE_START = 1e-9
# ... or the last burn just past the last segment that has any.
_PAST_END = 1e-4


def _check_inputs(spec: FlowSpec, count: int) -> Array:
    """With the burn's time in seconds. There are `count` from the exact state, and as many with errors."""
    # Early burns have the longest to grow, and are alone in the early segments. Some are at each end.
    shares = np.clip(1.25 * evenly(count, 1)[0] - 0.15, 0, 1) ** 1.5
    times = times_through(spec.survey.times, spec.window, shares)
    velocities = np.array([np.interp(times, spec.survey.times, row) for row in spec.survey.nominal[3:6]])
    burns = np.vstack([edge_impulses(velocities, seed=8), times])
    exact = np.vstack([burns, np.zeros((6, count))])
    uncertain = np.vstack([burns, SIGMA_RADIUS * edge_errors(count, seed=6)])
    return spec.free.distinct(np.hstack([exact, uncertain]))[0]


class Checks:
    """Each is flown once, however often the map is fitted again. Give it the segments in turn."""

    def __init__(self, spec: FlowSpec, starts: Starts) -> None:
        count = _CHECKS_IF_COSTLY if spec.integration.equations.is_costly else _CHECKS
        inputs = _check_inputs(spec, count)
        errors = inputs[STATE_ERROR] / SIGMA_RADIUS
        self._is_exact = ~errors.any(axis=0)
        self._variables = burn_variables(inputs[IMPULSE], errors)
        self._unburned = starts.error_to_start @ errors
        self._starts = self._unburned.copy()
        self._stretches = starts.stretches

        self._integration = spec.integration
        self._states = spec.integration.launch(inputs)
        self._truths: dict[Segment, Array] = {}
        # Each burn's s, by the integrator and by the map.
        origin = spec.integration.origin[S]
        self._launches = self._states[S].copy()
        self._burns = origin + (self._launches - origin) / (1 + starts.stretches(self._unburned))

    def _truth(self, segment: Segment) -> Array:
        """(x, 7, n). A trajectory waits at its burn until s gets there.

        Its stretch comes from the map, which cannot hide an error, as a miss is taken at the same time.
        """
        if segment not in self._truths:
            rates = 1 + self._stretches(self._starts)
            found = []
            for s in segment.s(S_CHECKS):
                has_burned = self._burns <= s
                stretched = (self._launches + (s - self._burns) * rates)[has_burned]
                self._states[:, has_burned] = self._integration.to_s(self._states[:, has_burned], stretched)
                found.append(self._integration.measured(self._states))
            self._truths[segment] = np.array(found)
        return self._truths[segment]

    def measure(self, segment: Segment, coast: Polynomial, burn: Polynomial) -> tuple[Miss, Miss]:
        """How far the terms that will be stored miss, from the exact state and from uncertain ones."""
        x = 2 * (self._burns - segment.first) / segment.length - 1
        burns_here = (x >= -1 - _BEFORE_START) & (x <= 1 + _PAST_END)
        if len(burn) and burns_here.any():
            change = burn.copy().values(self._variables[:, burns_here], x[burns_here])
            self._starts[:, burns_here] = self._unburned[:, burns_here] + change

        series = coast.copy().series.at(self._starts)
        truth = self._truth(segment)
        errors = np.tensordot(powers_of(S_CHECKS, len(series) - 1), series, (0, 0)) - truth[:, OUTPUTS]
        errors = np.where(self._burns > segment.s(S_CHECKS)[:, None, None], 0.0, errors)
        exact = self._is_exact
        return miss_of(errors[:, :, exact], truth[:, :, exact]), miss_of(
            errors[:, :, ~exact], truth[:, :, ~exact]
        )
