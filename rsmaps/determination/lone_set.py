"""The uncertainty of a state that SGP4 gives from one set of mean elements."""

import math

import numpy as np

from rsmaps._types import Array
from rsmaps._units import DAY
from rsmaps.builder.integration import SCOUTING
from rsmaps.determination.arc import Arc
from rsmaps.determination.budget import Budget, ScaledForces, Uncertainty, omitted_pull, periodic_covariance
from rsmaps.files.elements import ElementSet
from rsmaps.taylor.integrator import S
from rsmaps.tracking.element_errors import SHARED_ERROR

# The root mean square of the tidal potential of the Moon and the Sun, over the square of the distance, in s⁻².
_TIDE = 6e-14
# The sigmas of the scales of drag and solar pressure, which nothing has fitted.
_SCALE_SIGMAS = np.array([1.0, 0.5])


def _energy_error(radius: float, size: float) -> float:
    """In km²/s². SGP4 lacks the potential of the Earth's lumps, about its degree 3, and most of the tides'."""
    nearest, furthest = sorted([radius, size])
    return math.hypot(omitted_pull("earth", 1, np.array([nearest]))[0] * nearest / 3, _TIDE * furthest**2)


def of_lone_set(forces: ScaledForces, state: Array, chosen: ElementSet, date: float) -> Uncertainty:
    """Of its state at this date, which is in the model's units."""
    arc, age = (
        Arc(forces.equations(forces.given), state, 0.0, chosen.period, SCOUTING),
        abs(date - chosen.date),
    )
    integration, start = arc.integration, arc.integration.start[:, None]
    budget = Budget(forces, integration, arc.nodes(arc.flown(np.array([arc.last]))[S]))
    acceleration, scatter = budget.shortfall(forces.given, _SCALE_SIGMAS)

    rates, radius = integration.rates(start)[:, 0], float(np.linalg.norm(integration.measured(start)[:3]))
    speed = float(np.linalg.norm(rates[:3]))
    faster = np.append(np.zeros(3), rates[:3]) * _energy_error(radius, chosen.size) / speed**2
    # Since its epoch the set has aged, and the forces that it lacks have put it early or late.
    periodic = periodic_covariance(integration, SHARED_ERROR * chosen.size * (1 + age / DAY))
    ahead = rates * 1.5 * acceleration * age**2 / speed
    return Uncertainty(periodic + np.outer(faster, faster) + np.outer(ahead, ahead), acceleration, scatter)
