"""The uncertainty of a state that SGP4 gives from one set of mean elements."""

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.constants import GM
from rsmaps.builder.integration import SCOUTING
from rsmaps.determination.arc import Arc
from rsmaps.determination.budget import Budget, ScaledForces, Uncertainty, periodic_covariance
from rsmaps.taylor.integrator import S
from rsmaps.tracking.element_errors import SHARED_ERROR

# The sigma of the osculating semi-major axis, as a share of it. SGP4 lacks the terms that make it so large.
_AXIS_ERROR = 1e-5
# Those of the scales of drag and solar pressure, which nothing has fitted.
_SCALE_SIGMAS = np.array([1.0, 0.5])


def of_lone_set(forces: ScaledForces, state: Array, period: float) -> Uncertainty:
    """For a state in the model's units, whose orbit has this period in seconds."""
    arc = Arc(forces.equations(forces.given), state, 0.0, period, SCOUTING)
    budget = Budget(forces, arc.integration, arc.nodes(arc.flown(np.array([arc.last]))[S]))
    velocity = arc.states(np.zeros(1))[3:, 0]
    axis = (GM["earth"] * (period / (2 * np.pi)) ** 2) ** (1 / 3)
    mean_speed = 2 * np.pi * axis / period
    faster = np.append(np.zeros(3), velocity) * _AXIS_ERROR / 2 * mean_speed**2 / (velocity @ velocity)
    covariance = periodic_covariance(arc.integration, SHARED_ERROR * axis) + np.outer(faster, faster)
    return Uncertainty(covariance, *budget.shortfall(forces.given, _SCALE_SIGMAS))
