"""χ² as a quadratic in the impulse: its least within the budget, and the costs at which it meets a limit.

Each is a trust-region subproblem (Moré and Sorensen, 1983), whose answer is a ridge regression.
"""

from collections.abc import Callable

import numpy as np

from rsmaps._types import Array, Mask

# Added to χ² times |u|². It picks the cheapest among equal fits, and is too small to move any other.
TIE_BREAK = 1e-3
# Ridges that stand for none and for an endless one, since a logarithm takes neither.
_NO_RIDGE, _ENDLESS_RIDGE = 1e-12, 1e39
# They find a ridge between those two to 2 parts in 10⁹.
_BISECTIONS = 36


def _first_where(holds: Callable[[Array], Mask], low: float, high: float, count: int) -> Array:
    """For each of `count` conditions, the least number from which it holds; by bisecting its logarithm."""
    below, above = np.full(count, np.log(low)), np.full(count, np.log(high))
    at_once = holds(np.exp(below))
    for _ in range(0 if at_once.all() else _BISECTIONS):
        middle = (below + above) / 2
        passed = holds(np.exp(middle))
        below, above = np.where(passed, below, middle), np.where(passed, middle, above)
    return np.where(at_once, low, np.exp(above))


class Ellipsoids:
    """Along each one's principal axes, χ² is Σ (widths · u − goals)² and a constant. The last is the weakest.

    A `rise` is by how much χ² may pass its value at the `u` that it was linearised about.
    """

    def __init__(self, triangle: Array, u: Array) -> None:
        turn, self._widths, self._axes = np.linalg.svd(triangle[:, :, :3])
        aim = np.einsum("nij,nj->ni", triangle[:, :, :3], u) - triangle[:, :, 3]
        self._goals = np.einsum("nji,nj->ni", turn, aim)
        self._misfit_at_u = (triangle[:, :, 3] ** 2).sum(axis=1)

    def _ridged(self, ridge: Array) -> Array:
        """The u that minimises χ² + ridge · |u|²."""
        return self._widths * self._goals / (self._widths**2 + ridge[:, None])

    def _in_model_axes(self, along: Array) -> Array:
        return np.einsum("nij,ni->nj", self._axes, along)

    def best(self) -> Array:
        """Within the ball."""

        def allowed(ridge: Array) -> Mask:
            return (self._ridged(ridge) ** 2).sum(axis=1) <= 1

        least = _first_where(allowed, TIE_BREAK, _ENDLESS_RIDGE, len(self._goals))
        return self._in_model_axes(self._ridged(least))

    def cheapest(self, rise: Array) -> Array:
        def at_limit(ridge: Array) -> Mask:
            misfit = ((self._widths * self._ridged(ridge) - self._goals) ** 2).sum(axis=1)
            return misfit >= self._misfit_at_u + rise

        ridge = _first_where(at_limit, _NO_RIDGE, _ENDLESS_RIDGE, len(rise))
        return self._in_model_axes(self._ridged(ridge))

    def ends(self, rise: Array) -> tuple[Array, Array]:
        """The dearest u, and its mirror image along the weakest axis. They may lie outside the ball."""
        widths, goals = np.maximum(self._widths, 1e-9), self._goals.copy()
        # With no goal along the weakest axis its two ends tie, and a nudge picks one.
        goals[:, 2] += np.copysign(1e-6, goals[:, 2])
        weakest = widths[:, 2:] ** 2

        def ridged(share: Array) -> Array:
            """For a negative ridge, which leaves this share of the weakest axis's curvature."""
            return widths * goals / (widths**2 - weakest + share[:, None] * weakest)

        def within(share: Array) -> Mask:
            return ((widths * ridged(share) - goals) ** 2).sum(axis=1) <= self._misfit_at_u + rise

        dearest = ridged(_first_where(within, 1e-15, 1.0, len(rise)))
        mirrored = dearest.copy()
        mirrored[:, 2] = 2 * goals[:, 2] / widths[:, 2] - dearest[:, 2]
        return self._in_model_axes(dearest), self._in_model_axes(mirrored)
