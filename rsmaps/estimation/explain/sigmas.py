"""By how much the sensor's sigmas would have to grow for some allowed burn to fit:

    the factor f at which the least χ²(f), over all burns and their times, is just `passing`.

About one fit, the whitened covariance is I + (f² − 1)·S, where S is the sensor's share. That is diagonal
along the eigenvectors of S, so each f needs only a linear refit. But a fit that fails hides much of its miss
in the orbit's error, and so settles on another time than it would with larger sigmas. So the burns are
searched for again with the sigmas grown, until f stays.
"""

import math

from rsmaps._types import Array
from rsmaps.estimation.explain.fits import LinearSystem
from rsmaps.estimation.explain.several import Manoeuvres
from rsmaps.estimation.explain.solution import Solution
from rsmaps.estimation.explain.trial import Trial, fit_both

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


class Reweighting:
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
        return fit.moved(fit.ellipsoids().best()).residuals[0]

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


def sigma_factor(trial: Trial, allowed: Manoeuvres, first: Reweighting) -> float:
    """`first` is that of the trial's burns. It is 1 if they pass as they are."""
    model = trial.burned.model
    limits = trial.limits
    if trial.burned.chi_square <= limits.passing:
        return 1.0
    factor = change = first.factor_for(limits.passing, least=1.0)
    # No variance grows by more than f², so no burn's χ² falls by more.
    lower_bound = math.sqrt(trial.burned.chi_square / limits.passing)
    for _ in range(_MOST_SEARCHES):
        if factor < _TIGHT * lower_bound or 1 / _SETTLED < change < _SETTLED:
            break
        grown = fit_both(model.craft, model.seen.with_sigmas_grown(factor), limits.confidence, allowed)
        change = Reweighting(grown.burned).factor_for(limits.passing, least=1 / factor)
        factor *= change
    return factor
