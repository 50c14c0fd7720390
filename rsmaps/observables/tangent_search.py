"""A local search on the flow itself, for an uncertain orbit whose errors take in a kink.

Branch and bound finds no flat cell near such a kink, since it would have to cut the errors in many ways.
But a cone is straight along each of its rays. So Gauss-Newton does well from the nearest of a sample:

    minimise |ξ|² + |u|²/w   subject to   y(u, b, ξ) = target

The weight w is 0 for a coast. Otherwise it is steered until the errors fill their ball, and |u| is least.
What this finds is true, but it proves nothing of what it does not find.
"""

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE, UNCERTAINTY
from rsmaps.geometry.inverse.solver import Solutions
from rsmaps.observables.views import View

# A cone has several rays to one value, so the search starts from so many of the sample.
_STARTS = 4
# Each step meets the tangent's target, and drops this share of the inputs that play no part in that. The
# last ones drop none, and so converge as Newton's method does.
_SHARES_DROPPED = (0.5,) * 16 + (0.0,) * 4
# The errors are steered to this share of their ball, which leaves room for those last steps.
_FULL = 0.998
# Singular values under this share of the largest count as zero, as where two elements repeat each other.
_RANK_CUTOFF = 1e-12


def search_from_sample(view: View, sigmas: float, points: Array, radius: float) -> Solutions:
    """For (outputs, n) points. As `BoxSolver.cheapest`, but none is undecided."""
    found = Solutions.of_none(points.shape[1], 0)
    for budget in 0.0, radius:
        asked = np.flatnonzero(np.isnan(found.u[0]))
        if len(asked):
            inputs = _cheapest(view, sigmas, points[:, asked], budget)
            found.u[:, asked] = inputs[IMPULSE]
            found.burn[asked] = inputs[BURN_TIME]
    return found


@np.errstate(all="ignore")
def _cheapest(view: View, sigmas: float, points: Array, radius: float) -> Array:
    """(inputs, n), or NaN."""
    craft = view.craft
    sample = craft.scattered_within(radius, view.event.time, sigmas)
    values = view.values(craft, sample)
    nearest = [np.argsort(lengths(values - point[:, None]))[:_STARTS] for point in points.T]
    aims = np.repeat(points, _STARTS, axis=1)
    x = _gauss_newton(view, sigmas, radius, sample[:, np.ravel(nearest)], aims)

    states, s = view.meet(craft, x)
    misses = np.abs(view.observable.values(states) - aims)
    is_met = (misses <= (view.slacks + view.fit_tolerances)[:, None]).all(axis=0)
    x[:, ~is_met | craft.has_fallen(x, s, craft.floor_tolerance)] = np.nan
    costs = np.nan_to_num(lengths(x[IMPULSE]), nan=np.inf).reshape(-1, _STARTS)
    return x[:, _STARTS * np.arange(len(costs)) + costs.argmin(axis=1)]


def _gauss_newton(view: View, sigmas: float, radius: float, x: Array, aims: Array) -> Array:
    """From (inputs, n) x, whose b stays. Each step ends within both balls, where the flow holds."""
    weights = np.ones(x.shape)
    weights[BURN_TIME] = 0.0
    weights[IMPULSE] = (radius / sigmas) ** 2
    for share in _SHARES_DROPPED:
        values, slopes = map(np.nan_to_num, view.values_and_slopes(view.craft, x))
        dropped = share * x * (weights > 0)
        wanted = aims - values + np.einsum("ijn,jn->in", slopes, dropped)
        gram = np.einsum("ijn,jn,kjn->nik", slopes, weights, slopes)
        multipliers = np.linalg.pinv(gram, _RANK_CUTOFF, hermitian=True) @ wanted.T[:, :, None]
        x = x - dropped + weights * np.einsum("ijn,ni->jn", slopes, multipliers[:, :, 0])

        sizes = lengths(x[UNCERTAINTY]) / sigmas
        weights[IMPULSE] *= (sizes / _FULL) ** 2
        x[UNCERTAINTY] /= np.maximum(sizes, 1.0)
        x[IMPULSE] /= np.maximum(lengths(x[IMPULSE]) / (radius or 1.0), 1.0)
    return x
