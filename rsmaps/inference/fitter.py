"""Fits a burn at each of some given times, by Gauss-Newton."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.inference.ellipsoids import Ellipsoids
from rsmaps.inference.fits import Fits, triangle_of
from rsmaps.inference.model import Model

_ROUNDS = 40
# Full steps cross a curved valley fastest, so a fit is damped only once so many have failed.
# It is given up after so many in a row.
_FREE_FAILURES, _MOST_FAILURES = 3, 9
# A step is the last if it promises under this share of χ², or if curvature bends it by under so many sigmas.
_LEAST_GAIN, _BENT = 1e-5, 0.01
# So many rows in all are evaluated together.
_TOGETHER = 50_000


class Fitter(ABC):
    """One burn whose time is in question."""

    is_linear = False  # in the impulse and the nuisances

    def __init__(self, model: Model, window: tuple[float, float], sightings: Array, nuisances: int) -> None:
        """The window, up to the last sighting, and the sightings are given in the burn's s."""
        self.model, self.window, self.sightings, self.nuisances = model, window, sightings, nuisances
        # The part of the evidence's normalisation that is the same for all its fits.
        self.log_volume = model.log_volume

    @abstractmethod
    def system(self, s: Array, nuisances: Array, u: Array) -> Array:
        """For `Fits.of`."""

    @abstractmethod
    def burn_times(self, s: Array) -> Array:
        """In seconds."""

    def at(self, s: Array, nuisances: Array, u: Array) -> Fits:
        size = max(_TOGETHER // self.model.rows, 1)
        parts = [(s[k : k + size], nuisances[k : k + size], u[k : k + size]) for k in range(0, len(s), size)]
        return Fits.joined(*(Fits.of(*part, self.system(*part)) for part in parts))

    def unburned(self, s: Array) -> Fits:
        return self.at(s, np.zeros((len(s), self.nuisances)), np.zeros((len(s), 3)))

    def fit(self, start: Fits) -> Fits:
        return self._descend(start, _best_impulses)

    def fit_nuisances(self, start: Fits) -> Fits:
        return self._descend(start, lambda fits, _: fits.u)

    def _descend(self, now: Fits, impulses: Callable[[Fits, Array], Array]) -> Fits:
        """Full steps under a watchdog (Chamberlain and others, 1982), and then Levenberg-Marquardt's."""
        if self.is_linear:
            return now.moved(impulses(now, np.zeros(len(now))))
        unfinished: Any = np.arange(len(now))
        best, (failures, in_a_row, damping) = now.take(unfinished), np.zeros((3, len(now)))
        for _ in range(_ROUNDS):
            # A fit that has arrived takes its last step on trust.
            aim = now.moved(impulses(now, damping))
            has_arrived = _has_arrived(now, aim)
            is_final = has_arrived & (aim.objective < best.objective[unfinished])
            best.put(unfinished[is_final], aim.take(is_final))
            left = ~has_arrived & (in_a_row < _MOST_FAILURES)
            if not left.any():
                break

            now = self.at(*(own[left] for own in (now.s, *_stepped(now, aim, in_a_row))))
            unfinished, failures, in_a_row, damping = (
                own[left] for own in (unfinished, failures, in_a_row, damping)
            )
            is_better = now.objective < best.objective[unfinished]
            best.put(unfinished[is_better], now.take(is_better))
            failures, in_a_row = failures + ~is_better, np.where(is_better, 0, in_a_row + 1)

            # After too many failures a fit goes back to its best, and takes a shorter step.
            goes_back = ~is_better & ((failures > _FREE_FAILURES) | np.isinf(now.chi_square))
            now.put(goes_back, best.take(unfinished[goes_back]))
            # The first damping is χ² itself, at which no step that pays is longer than the budget.
            grown = np.maximum(10 * damping, np.minimum(now.objective, 1e30))
            damping = np.where(goes_back, grown, damping / 3)
        return best


def _best_impulses(fits: Fits, damping: Array) -> Array:
    """For χ² + damping · |δu|²."""
    if not damping.any():
        return fits.ellipsoids().best()
    rows = np.concatenate([fits.triangle, np.sqrt(damping)[:, None, None] * np.eye(3, 4)], axis=1)
    return Ellipsoids(triangle_of(rows)[:, :3], fits.u, fits.floor).best()


def _stepped(now: Fits, aim: Fits, failures: Array) -> tuple[Array, Array]:
    """The next nuisances and impulses. A fit outside the stored flow draws back to the nominal."""
    share = 0.5 ** np.maximum(failures - _FREE_FAILURES, 0)[:, None]
    scale = np.where(np.isinf(now.chi_square), 0.5, 1.0)[:, None]
    return scale * (now.nuisances + share * (aim.nuisances - now.nuisances)), scale * aim.u


def _has_arrived(now: Fits, aim: Fits) -> Mask:
    """Over the budget, or over a sigma, the misses are taken to bend by no more than they move."""
    square = ((aim.u - now.u) ** 2).sum(axis=1) + ((aim.nuisances - now.nuisances) ** 2).sum(axis=1)
    is_short = (now.steepness * square < _BENT) & np.isfinite(now.chi_square)
    return is_short | (now.objective - aim.objective < _LEAST_GAIN * (now.objective + 0.1))
