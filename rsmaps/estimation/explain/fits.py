"""Linear least squares for an impulse u within the budget, once the nuisances p are eliminated:

    minimise |r + A·δu + J·δp|² + |p + δp|²,    with |u + δu| ≤ 1.

The residuals r and the nuisances are in sigmas, and u is over dv_max. There is one such problem for each time
of the burn, and they are held in batches.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import matvec
from rsmaps.estimation.explain.ellipsoids import TIE_BREAK, Ellipsoids
from rsmaps.estimation.least_squares import Batch
from rsmaps.estimation.nuisances import Elimination


def triangle_of(matrices: Array) -> Array:
    """The R of their QR factors, with rows of zeros if there are too few to make it square."""
    count, rows, columns = matrices.shape
    upper = np.zeros((count, columns, columns))
    upper[:, :rows] = np.linalg.qr(matrices, mode="r")
    return upper


def score(chi_square: Array, costs: Array) -> Array:
    """−2 log of the posterior density, so the likeliest fit has the least.

    A burn's size and direction are each taken as uniform, which gives u the density 1/|u|². So where the
    sightings hardly tell burns apart, the cheaper wins.
    """
    return chi_square + 2 * np.log(costs**2 + 1e-30)


@dataclass
class Guesses(Batch):
    """The points about which the problems are linearised."""

    s: Array  # (guesses,): of the burn
    nuisances: Array  # p: (guesses, nuisances)
    u: Array  # (guesses, 3), or three for each of several burns


class LinearSystem(NamedTuple):
    """Whitened, for each guess."""

    by_nuisances: Array  # J: (guesses, rows, nuisances)
    by_impulse: Array  # A: (guesses, rows, u)
    residuals: Array  # r: (guesses, rows); NaN for a trajectory that leaves the stored flow


@dataclass
class Fits(Guesses):
    """Each guess with its linear problem, reduced to one in u alone."""

    chi_square: Array  # at the guess; infinite for a trajectory that leaves the stored flow
    # With the nuisances refitted:
    residuals: Array  # of the sightings, and then of the priors
    slopes: Array  # (fits, residuals, u): their derivatives
    triangle: Array  # T, (fits, u, u + 1): χ² = |T (δu, 1)|² + floor
    floor: Array  # the least χ² for any u, even past the budget
    response: Array  # (fits, nuisances, u + 1): δp = response (δu, 1)
    log_volume: Array  # by how much the sightings narrow the nuisances' prior
    # Bounds on the sigmas by which a unit step in p, and in u, moves the residuals:
    gain_of_nuisances: Array
    gain_of_impulse: Array
    ground: Array  # (fits, u + 1): the clearance is about ground·(δu, 1); zero where nothing falls

    @classmethod
    def of(cls, guesses: Guesses, system: LinearSystem, prior_weights: Array | float = 1.0) -> "Fits":
        count, rows, size = system.by_impulse.shape
        by_nuisances = system.by_nuisances.copy()
        columns = np.zeros((count, rows + by_nuisances.shape[2], size + 1))
        columns[:, :rows, :-1] = system.by_impulse
        columns[:, :rows, -1] = system.residuals
        columns[:, rows:, -1] = prior_weights * guesses.nuisances

        # A lost trajectory gets a harmless system, so that it does not spoil its batch.
        is_lost = ~np.isfinite(columns.sum(axis=(1, 2)) + by_nuisances.sum(axis=(1, 2)))
        by_nuisances[is_lost] = 0.0
        columns[is_lost] = np.eye(*columns.shape[1:])

        elimination = Elimination(by_nuisances, prior_weights)
        refitted = elimination.remainder(columns)
        upper = triangle_of(refitted)
        squares = np.einsum("nij,nij->nj", columns, columns)
        return cls(
            s=guesses.s,
            nuisances=guesses.nuisances,
            u=guesses.u,
            chi_square=np.where(is_lost, np.inf, squares[:, -1]),
            residuals=refitted[:, :, -1],
            slopes=refitted[:, :, :-1],
            triangle=upper[:, :-1],
            floor=upper[:, -1, -1] ** 2,
            response=elimination.step(columns),
            log_volume=elimination.log_volume,
            gain_of_nuisances=np.sqrt((by_nuisances**2).sum(axis=(1, 2)) + by_nuisances.shape[2]),
            gain_of_impulse=np.sqrt(squares[:, :-1].sum(axis=1)),
            ground=np.zeros((count, size + 1)),
        )

    @property
    def guesses(self) -> Guesses:
        return Guesses(self.s, self.nuisances, self.u)

    @property
    def costs(self) -> Array:
        return np.linalg.norm(self.u, axis=1)

    @property
    def objective(self) -> Array:
        return self.chi_square + TIE_BREAK * (self.u**2).sum(axis=1)

    def ellipsoids(self) -> Ellipsoids:
        return Ellipsoids(self.triangle, self.u, self.floor, self.ground)

    def moved(self, u: Array) -> "Fits":
        """To these impulses, with the nuisances refitted, as if the problem were linear."""
        step = np.hstack([u - self.u, np.ones((len(u), 1))])
        residuals = self.residuals + matvec(self.slopes, u - self.u)
        triangle = self.triangle.copy()
        triangle[:, :, -1] = matvec(self.triangle, step)
        response = self.response.copy()
        response[:, :, -1] = 0.0
        ground = self.ground.copy()
        ground[:, -1] = np.vecdot(self.ground, step)
        return replace(
            self,
            nuisances=self.nuisances + matvec(self.response, step),
            u=u,
            chi_square=np.where(np.isinf(self.chi_square), np.inf, (residuals**2).sum(axis=1)),
            residuals=residuals,
            triangle=triangle,
            response=response,
            ground=ground,
        )

    def likeliest(self, delta_chi_square: float) -> int:
        """The index of the least `score`, among those whose χ² is within so much of the least."""
        does_fit = self.chi_square <= self.chi_square.min() + delta_chi_square
        return int(np.where(does_fit, score(self.chi_square, self.costs), np.inf).argmin())
