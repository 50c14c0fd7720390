"""A first guess at the cheapest impulse, for a map that has one answer to each target."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rsmaps._types import Array
from rsmaps.geometry.newton import REACH, Newton
from rsmaps.geometry.pieces import Piece, Targets, Variables
from rsmaps.patches import polynomial
from rsmaps.patches.piecewise import spread_directions
from rsmaps.patches.vectors import cross, dot, lengths

# For two outputs and for three. One step of Newton's method then mostly finishes.
_GUESS_ORDERS = {2: 9, 3: 5}
# A set this few slacks thick is too near collapse for one answer.
_THINNEST = 100
# Of the principal minors, where 1 is a linear map.
_LEAST_MINOR = 0.1
_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Guess:
    origin: Array
    whitening: Array
    coefficients: Array

    def __call__(self, points: Array) -> Array:
        white = self.whitening @ (points - self.origin)
        return np.hstack(
            [
                self.coefficients @ _features(block)
                for block in np.split(white, range(4096, white.shape[1], 4096), axis=1)
            ]
        )


def fit_guess(piece: Piece, slack: float) -> Guess | None:
    """None unless the conditions for the cheapest impulse are one to one on the ball.

    The test is Gale and Nikaido's, on a sample: every principal minor of their Jacobian is positive. It
    only spares a search for a cheaper answer, and never rules a target out.
    """
    jets = piece.polynomial.jets(np.zeros((3, 1)))[0]
    axes, stretch, chart = np.linalg.svd(jets[:, 1:, 0])
    if stretch[-1] < _THINNEST * slack:
        return None
    rim = spread_directions(300)
    u = np.hstack([rim, REACH * rim[:, ::2], 0.75 * rim[:, ::3], 0.4 * rim[:, ::8], np.zeros((3, 1))])
    steps = np.vstack([np.zeros(3), _DIFFERENCE * chart])
    base, *shifted = (_conditions(piece, u + step[:, None]) for step in steps)
    slopes = (np.array(shifted) - base).transpose(2, 1, 0)
    if not np.isfinite(slopes).all():
        return None
    slopes = np.linalg.solve(slopes[-1], slopes)
    subsets = [list(subset) for size in (1, 2, 3) for subset in combinations(range(3), size)]
    if min(np.linalg.det(slopes[:, subset][:, :, subset]).min() for subset in subsets) < _LEAST_MINOR:
        return None
    images, whitening = base[: len(jets)], axes.T / stretch[:, None]
    answers = Newton(piece, Variables(), slack).solve(u, Targets(images), np.ones((3, 1)), rounds=8).x
    known = lengths(answers) < 0.99 * REACH
    features = _features(whitening @ (images[:, known] - jets[:, 0]))
    return Guess(
        jets[:, 0], whitening, np.asarray(np.linalg.lstsq(features.T, answers[:, known].T)[0].T, float)
    )


def _conditions(piece: Piece, u: Array) -> Array:
    """The outputs; and for two of them, how far u is from stationary along its curve of equal images."""
    jets = piece.polynomial.jets(u)[0]
    if len(jets) == 3:
        return jets[:, 0]
    along = cross(jets[0, 1:], jets[1, 1:])
    return np.vstack([jets[:, 0], dot(along, u) / lengths(along)])


def _features(white: Array) -> Array:
    """The monomials of two or three coordinates."""
    return polynomial.monomials(white, _GUESS_ORDERS[len(white)])
