"""χ² as a quadratic in the impulse u. Along its principal axes,

    χ²(u) = Σ (dᵢ·uᵢ − bᵢ)² + floor,

so the impulses that fit fill an ellipsoid. Its best u within the budget, and its nearest and furthest points
from the origin, are each a trust-region subproblem. The answer to that is a ridge regression, whose weight is
the root of a secular equation (Moré and Sorensen, 1983).

The ground may cut the ellipsoid with a plane. A best or nearest point that is below it is sought again on it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import matvec

# Added to χ² times |u|². It picks the cheapest among equal fits, and is too small to move any other.
TIE_BREAK = 1e-3
# No axis is taken as weaker than this many sigmas for the whole budget.
_BLIND = 1e-9
# Newton's method stops after so many steps, or within this share of the radius.
_MOST_STEPS = 50
_CLOSE = 1e-9
# The ground is imposed as a row that weighs so many times as much as all the others.
_HEAVY = 1e4


def _secular(
    numerators: Array, poles: Array, radius: Array, least: Array | float = 0.0
) -> tuple[Array, Array]:
    """x = numerators / (poles + λ), for the smallest λ from `least` that keeps |x| within the radius; and λ.

    Newton's method on 1/|x| rises to the root without passing it.
    """
    root = np.maximum(least, (np.abs(numerators) / radius[:, None] - poles).max(axis=1))
    for _ in range(_MOST_STEPS):
        divisors = poles + root[:, None]
        x = numerators / divisors
        square = (x**2).sum(axis=1)
        excess = np.maximum(np.sqrt(square) / radius - 1, 0.0)
        if not (excess > _CLOSE).any():
            break
        root = root + excess * square / ((x**2 / divisors).sum(axis=1) + 1e-300)
    return x, root


class Ellipsoids:
    """From (n, size, size + 1) triangles T, with which χ² = |T (δu, 1)|² + floor about these (n, size) u.

    `ground` is (n, size + 1) too. A burn is flying if ground·(δu, 1) is not negative.
    """

    def __init__(self, triangle: Array, u: Array, floor: Array, ground: Array | None = None) -> None:
        self._triangle = triangle
        self._u = u
        self._ground = ground
        matrix = triangle[:, :, :-1]
        left, singular_values, self.axes = np.linalg.svd(matrix)
        # d, in sigmas for the whole budget. The last axis is the weakest.
        self.sensitivities = np.maximum(singular_values, _BLIND)
        # b, in sigmas.
        self.signals = matvec(left.mT, matvec(matrix, u) - triangle[:, :, -1])
        self.floor = floor

    def _in_model_axes(self, u: Array) -> Array:
        return matvec(self.axes.mT, u)

    def _flying(self, u: Array, again: Callable[["Ellipsoids", Mask], Array]) -> Array:
        """These, but for those that have fallen, which are found `again` among the burns on the ground."""
        if self._ground is None or not self._ground.any():
            return u
        falls = np.vecdot(self._ground[:, :-1], u - self._u) + self._ground[:, -1] < 0
        if falls.any():
            triangle = self._triangle[falls]
            ground = self._ground[falls]
            weights = (
                _HEAVY
                * (1 + self.sensitivities[falls, 0])
                / (np.linalg.norm(ground[:, :-1], axis=1) + 1e-300)
            )
            upper: Any = np.linalg.qr(
                np.concatenate([(weights[:, None] * ground)[:, None], triangle], axis=1), mode="r"
            )
            on_ground = Ellipsoids(upper[:, :-1], self._u[falls], self.floor[falls] + upper[:, -1, -1] ** 2)
            u[falls] = again(on_ground, falls)
        return u

    def _radius(self, limit: Array | float) -> Array:
        """Of d·u − b, where χ² is at this limit."""
        return np.sqrt(np.maximum(limit - self.floor, _BLIND**2))

    def best(self, ridge: Array | float = TIE_BREAK) -> Array:
        """The u within the unit ball that has the least χ² + ridge·|u|²."""
        d = self.sensitivities
        b = self.signals
        u, _ = _secular(d * b, d**2, np.ones(len(b)), ridge)
        ridges = np.broadcast_to(ridge, len(b))
        return self._flying(self._in_model_axes(u), lambda on_ground, which: on_ground.best(ridges[which]))

    def cheapest(self, limit: Array | float) -> Array:
        """The smallest u whose χ² is within the limit."""
        d = self.sensitivities
        b = self.signals
        _, root = _secular(b / d**2, d**-2.0, self._radius(limit))
        u = self._in_model_axes(d * b * root[:, None] / (1 + d**2 * root[:, None]))
        limits = np.broadcast_to(limit, len(b))
        return self._flying(u, lambda on_ground, which: on_ground.cheapest(limits[which]))

    def ends(self, limit: Array | float) -> tuple[Array, Array]:
        """The largest such u, and its mirror image along the weakest axis. They may lie outside the ball.

        They may also have fallen, which can only widen a range.
        """
        d = self.sensitivities
        b = self.signals.copy()
        # With no signal along the weakest axis its two ends tie, and a nudge picks one.
        b[:, -1] += np.copysign(1e-6, b[:, -1])
        poles = d**-2.0
        residuals, _ = _secular(b * poles, poles[:, -1:] - poles, self._radius(limit))
        dearest = (b + residuals) / d
        residuals[:, -1] *= -1
        mirrored = (b + residuals) / d
        return self._in_model_axes(dearest), self._in_model_axes(mirrored)
