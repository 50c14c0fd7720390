"""Fits one burn at each of some given times s, with the nuisances p in sigmas:

    minimise over u and p:  |r(u, p; s)|² + |p|²,    with |u| ≤ 1.

A subclass linearises r, `fits` solves that linear problem, and `least_squares.minimise` repeats the two.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.estimation.explain.ellipsoids import Ellipsoids
from rsmaps.estimation.explain.error_model import ErrorModel
from rsmaps.estimation.explain.fits import Fits, Guesses, LinearSystem, triangle_of
from rsmaps.estimation.explain.gaps import relative_change
from rsmaps.estimation.least_squares import minimise

# A step is the last if it promises less than this share of χ²,
_LEAST_GAIN = 1e-5
# or if the curvature along it is under so many sigmas.
_NEGLIGIBLE_CURVATURE = 0.01
# So many rows in all are evaluated together.
_TOGETHER = 50_000


class Fitter(ABC):
    """One burn whose time is in question."""

    # The share by which the sensitivity to the impulse may change over the ball; 0 if the problem is linear.
    nonlinearity = 1.0

    def __init__(
        self, model: ErrorModel, window: tuple[float, float], sightings: Array, nuisances: int
    ) -> None:
        """`window` and `sightings` are values of s. The window ends no later than the last sighting."""
        self.model = model
        self.window = window
        self.sightings = sightings
        self.nuisances = nuisances
        # log √det C, which normalises the likelihood. It is the same for all these fits.
        self.log_volume = model.log_volume

    @abstractmethod
    def system(self, guesses: Guesses) -> LinearSystem: ...

    @abstractmethod
    def burn_times(self, s: Array) -> Array:
        """In seconds."""

    @abstractmethod
    def without_nuisances(self, near: Guesses, changes: Array) -> Array:
        """What is left of whitened (rows, ...) changes of the sightings, as rows of a fit's residuals."""

    def guesses(self, s: Array) -> Guesses:
        """With no impulse."""
        return Guesses(s, np.zeros((len(s), self.nuisances)), np.zeros((len(s), 3)))

    def at(self, guesses: Guesses) -> Fits:
        """Linearised there."""
        size = max(_TOGETHER // self.model.rows, 1)
        parts = (guesses[first : first + size] for first in range(0, len(guesses), size))
        return Fits.joined(*(Fits.of(part, self.system(part)) for part in parts))

    def measure_nonlinearity(self, fits: Fits) -> None:
        """Sets `nonlinearity`, from full-size impulses each way along the principal axes of these fits."""
        axes = fits.ellipsoids().axes
        ends = np.hstack([axes, -axes]).reshape(-1, 3)
        centres = fits[np.repeat(np.arange(len(fits)), 6)]
        edges = self.at(Guesses(centres.s, centres.nuisances, ends))
        if np.isfinite(centres.chi_square + edges.chi_square).all():
            change = relative_change(centres, edges.slopes - centres.slopes)
            self.nonlinearity = float(np.clip(np.linalg.norm(change, axis=(1, 2)).max(), 1e-9, 1.0))

    def is_straight(self, now: Fits, aim: Fits) -> Mask:
        """Whether the terms of second order are lost in the noise, on the way from one to the other.

        If the slope in u changes by the share ν over the unit ball, a step δu leaves the tangent by about
        ν·|A|·|δu|² sigmas. A step for which that is negligible need not be evaluated.
        """
        in_nuisances = np.linalg.norm(aim.nuisances - now.nuisances, axis=1)
        in_impulse = np.linalg.norm(aim.u - now.u, axis=1)
        # Nuisances that move the residuals less than the budget does count as that share of an impulse.
        share = now.gain_of_nuisances / now.gain_of_impulse
        as_impulse = self.nonlinearity * now.gain_of_impulse * (in_impulse + share * in_nuisances) ** 2
        # For larger ones nothing was measured, so their slope may change by all of itself over a sigma.
        as_nuisances = now.gain_of_nuisances * (in_nuisances**2 + self.nonlinearity * in_impulse**2)
        curvature = np.where(share < 1, as_impulse, as_nuisances)
        # The ground may curve where the residuals do not.
        return (curvature < _NEGLIGIBLE_CURVATURE) & np.isfinite(now.chi_square) & ~now.ground.any(axis=1)

    def fit(self, start: Fits) -> Fits:
        return self._minimised(start, _best_impulses)

    def fit_nuisances(self, start: Fits) -> Fits:
        """With the impulses held."""
        return self._minimised(start, lambda fits, _: fits.u)

    def _minimised(self, start: Fits, impulses: Callable[[Fits, Array], Array]) -> Fits:
        if not self.nonlinearity:
            return start.moved(impulses(start, np.zeros(len(start))))
        return minimise(start, partial(self._step, impulses))

    def _step(self, impulses: Callable[[Fits, Array], Array], now: Fits, damping: Array) -> tuple[Fits, Mask]:
        aim = now.moved(impulses(now, damping))
        gain = now.objective - aim.objective
        has_converged = (gain < _LEAST_GAIN * (now.objective + 0.1)) | self.is_straight(now, aim)
        # A fit that has converged takes its last step on trust, and the others are evaluated there.
        if has_converged.all():
            return aim, has_converged
        evaluated = self.at(_damped(now, aim, damping)[~has_converged])
        if not has_converged.any():
            return evaluated, has_converged
        points = aim[np.arange(len(aim))]
        points[~has_converged] = evaluated
        return points, has_converged


def _best_impulses(fits: Fits, damping: Array) -> Array:
    """Those with the least χ² + λ·χ₀²·|δu|², for the damping λ and the present χ₀².

    At λ = 1, no step that pays is longer than the budget.
    """
    if not damping.any():
        return fits.ellipsoids().best()
    weights = np.sqrt(damping * np.minimum(fits.objective, 1e30))
    rows = np.concatenate([fits.triangle, weights[:, None, None] * np.eye(3, 4)], axis=1)
    return Ellipsoids(triangle_of(rows)[:, :3], fits.u, fits.floor, fits.ground).best()


def _damped(now: Fits, aim: Fits, damping: Array) -> Guesses:
    """The nuisances follow the impulse in full, as the two may cancel. The rest of their step is damped."""
    withheld = (damping / (1 + damping))[:, None] * now.response[:, :, -1]
    guesses = Guesses(now.s, aim.nuisances - withheld, aim.u.copy())
    # A trajectory that has left the stored flow draws back towards the nominal.
    is_lost = np.isinf(now.chi_square)
    guesses.nuisances[is_lost] = now.nuisances[is_lost] / 2
    guesses.u[is_lost] = now.u[is_lost] / 2
    return guesses
