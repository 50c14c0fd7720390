"""By how much the sensor's sigmas would have to grow for some allowed burn to fit:

    the factor f at which the least χ²(f), over all burns and their times, is just `passing`.

About one fit, the whitened covariance is I + (f² − 1)·S, where S is the sensor's share. That is diagonal
along the eigenvectors of S, so each f needs only a linear refit. But a fit that fails hides much of its miss
in the orbit's error, and so settles on another time than it would with larger sigmas. So the burns are
searched for again with the sigmas grown, until f stays.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.errors import MapError
from rsmaps.estimation.explain.fits import LinearSystem
from rsmaps.estimation.explain.several import Manoeuvres
from rsmaps.estimation.explain.solution import Solution
from rsmaps.estimation.explain.trial import Trial, fit_coast_and_burns

# The largest factor,
_LARGEST = 1e17
# up to which so many bisections find one to a part in 400.
_BISECTIONS = 14
# No search is needed for a factor that is within this ratio of its lower bound.
_TIGHT = 1.05
# The factor has settled if a search changes it by less than this ratio. A next would add a percent or two.
_SETTLED = 1.2
# Two are nearly always enough.
_MOST_SEARCHES = 4
# The share by which rounding may take an impulse past the budget.
_OVER_BUDGET = 1e-6


class GrownSigmas(NamedTuple):
    factor: float
    residuals: Array  # (n, ROWS), observed less computed, of the fit that passes with it


class _Reweighting:
    """A solution's linear problem, with any factor on the sensor's sigmas."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._system = solution.system()
        self._shares, self._axes = solution.model.sensor_shares()

    def _weights(self, factor: float) -> Array:
        return (1 + (factor**2 - 1) * self._shares) ** -0.5

    def _refitted(self, factor: float) -> Array:
        """The whitened residuals, along the axes of the sensor's shares; and then the nuisances."""
        matrix = self._weights(factor)[:, None] * self._axes.T
        by_nuisances, by_impulse, residuals = self._system
        system = LinearSystem(matrix @ by_nuisances, matrix @ by_impulse, residuals @ matrix.T)
        fit = self._solution.linearised(system)
        u = fit.ellipsoids().best()
        # That bounds only the sum of squares of several burns. If their sum is too large, they stay put.
        is_affordable = np.linalg.norm(u.reshape(-1, 3), axis=1).sum() < 1 + _OVER_BUDGET
        return fit.moved(u if is_affordable else fit.u).residuals[0]

    def factor_for(self, passing: float, least: float) -> float:
        """The smallest, from `least` up, at which χ² is within `passing`."""
        low = least
        high = _LARGEST
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            if (self._refitted(middle) ** 2).sum() > passing:
                low = middle
            else:
                high = middle
        return high

    def residuals(self, factor: float) -> Array:
        """(n, ROWS), observed less computed."""
        model = self._solution.model
        whitened = self._axes @ (self._weights(factor) * self._refitted(factor)[: model.rows])
        return model.unwhitened(whitened, factor)


def grown_sigmas(trial: Trial, allowed: Manoeuvres) -> GrownSigmas:
    """The factor is 1 if the trial's burns pass as they are."""
    limits = trial.limits
    fit = _Reweighting(trial.burned)
    if trial.burned.chi_square <= limits.passing:
        return GrownSigmas(1.0, fit.residuals(1.0))
    # No variance grows by more than f², so no burn's χ² falls by more.
    lower_bound = math.sqrt(trial.burned.chi_square / limits.passing)
    factor = fit.factor_for(limits.passing, least=lower_bound)
    # With larger sigmas one of several burns may no longer be kept, so those are always searched for again.
    if factor < _TIGHT * lower_bound and len(trial.burned.burns) == 1:
        return GrownSigmas(factor, fit.residuals(factor))
    return _searched_again(trial, allowed, fit, factor)


def _searched_again(trial: Trial, allowed: Manoeuvres, fit: _Reweighting, further: float) -> GrownSigmas:
    """The latest search had its sigmas grown by `searched`, and its `fit` needs a `further` factor."""
    model = trial.burned.model
    limits = trial.limits
    searched = 1.0
    for _ in range(_MOST_SEARCHES):
        seen = model.seen.with_sigmas_grown(searched * further)
        try:
            fit = _Reweighting(fit_coast_and_burns(model.craft, seen, limits.confidence, allowed).burned)
        except MapError:
            # That search left the stored flow, and the verdict does not depend on it.
            break
        searched *= further
        further = fit.factor_for(limits.passing, least=1 / searched)
        if 1 / _SETTLED < further < _SETTLED:
            break
    return GrownSigmas(max(searched * further, 1.0), fit.residuals(further))
