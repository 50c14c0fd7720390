"""The starts that burns and the uncertainty really give, and an ellipsoid that holds them."""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.builder.integration import Integration
from rsmaps.builder.plan import Plan
from rsmaps.flow.form import SIGMA_RADIUS
from rsmaps.flow.state_map import START
from rsmaps.patches.design import evenly, on_sphere
from rsmaps.patches.vectors import lengths
from rsmaps.taylor.integrator import S, T

# Burns that are flown back to their starts, and the errors that go with each.
_BURNS, _ERRORS = 96, 8
# No axis is shorter than this share of the third, which any burn fills, nor than this share of the orbit.
# The map is then invertible, and rounding does not show in it.
_THINNEST, _SHORTEST = 0.02, 1e-7


def trying_burns(plan: Plan, count: int) -> Array:
    """(4, count) causes at the edge of what is allowed, with burn times in seconds."""
    survey = plan.survey
    # Early burns have the longest to grow, and are alone in the early segments.
    shares = np.clip(1.3 * evenly(count, 1)[0] - 0.2, 0, 1) ** 2
    burns = min(plan.window, plan.end) * shares
    u = on_sphere(count, 3, seed=4) * np.resize([1.0, 1.0, 1.0, 1.0, 0.6], count)
    # A burn along the path changes the period most.
    along = survey.nominal[3:6, np.minimum(np.searchsorted(survey.times, burns), len(survey.times) - 1)]
    u[:, ::3] = (along / (lengths(along) + 1e-300))[:, ::3] * np.resize([1, -1], len(burns[::3]))
    return np.vstack([u, burns])


class Starts(NamedTuple):
    """A start lies in about the unit ball."""

    axes: Array  # (7, 7): from a start to the change of r, v and t, in km, km/s and seconds
    spread: Array  # (7, 6): from the state's error, over SIGMA_RADIUS, to the start

    def states(self, integration: Integration, starts: Array) -> Array:
        """The integrator's states for the nominal, and then for these."""
        states = np.repeat(integration.origin[:, None], 1 + starts.shape[1], axis=1)
        states[:START, 1:] += self.axes @ starts / integration.units
        return states


def enclose(plan: Plan) -> Starts | None:
    """None if a burn cannot be flown back."""
    rough = plan.integration.rough
    burned = rough.launch(np.pad(trying_burns(plan, _BURNS), ((0, 6), (0, 0))))
    by_burns = (rough.to_s(burned, rough.origin[S]) - rough.origin[:, None])[:START] * rough.units
    if np.isnan(by_burns).any():
        return None
    spread = SIGMA_RADIUS * np.pad(rough.spread, ((0, 1), (0, 0)))
    cloud = np.tile(by_burns, _ERRORS) + spread @ on_sphere(_BURNS * _ERRORS, 6, seed=5)

    # Distances, speeds and times are compared by what a radian of flight changes.
    origin, pace = rough.origin[:T] * rough.units[:T, 0], float(rough.pace(rough.origin[:, None])[0])
    length = max(float(np.linalg.norm(origin[3:])) * pace, 1e7 * plan.survey.resolutions[0])
    units = np.array([length] * 3 + [length / pace] * 3 + [pace])[:, None]
    directions, widths, rows = np.linalg.svd(cloud / units, full_matrices=False)
    widths *= lengths(rows).max()
    axes = units * directions * np.maximum(widths, max(_THINNEST * widths[2], _SHORTEST))
    return Starts(axes, np.linalg.solve(axes, spread))
