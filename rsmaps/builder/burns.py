"""The state map's second half: what a burn does to the start, and how far that can take a trajectory."""

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array
from rsmaps.builder import terms
from rsmaps.builder.coasts import Coast
from rsmaps.builder.plan import Plan
from rsmaps.builder.starts import Starts
from rsmaps.flow.series import Terms
from rsmaps.flow.state_map import START
from rsmaps.patches.ball_fits import Orders, fit_effect
from rsmaps.patches.polynomial import monomials

NO_BURN = Terms(np.zeros((0, 10), np.int8), np.zeros((0, START)))
# Shares of the desired error: for the fit, for the terms that are thinned, and for the inversion's last step.
_FITTED, _THINNED, _CONVERGED = 0.3, 0.5, 0.01
_MOST_STEPS = 40
# A polynomial's greatest value is bounded from its values at so many of Chebyshev's points.
_GRID = chebyshev.chebpts1(64)


class BurnFitter:
    """Give it the legs in turn. Each starts from the orders that the one before needed."""

    def __init__(self, plan: Plan, starts: Starts) -> None:
        self._dv_max, self._spread = plan.integration.dv_max, starts.spread
        self._orders = Orders(joint=2 if plan.is_uncertain else 0)

    def fit(self, coast: Coast, gains: Array) -> Terms | None:
        """None if no polynomial follows it. `gains` turn a change of the start into desired errors."""

        def size(changes: Array) -> float:
            return float(np.sqrt(np.einsum("kin,kin,i->kn", changes, changes, gains**2).max()))

        def effect(points: Array) -> Array:
            """Newton's method with the nominal's Jacobian finds the start that has the new velocity there."""
            before = self._spread[:, : len(points) - 3] @ points[3:]
            aim = straightened @ monomials(before, order)[1:] + inverse[:, :, 3:6] @ (
                self._dv_max * points[:3]
            )
            after = np.repeat(before[None], len(aim), axis=0)
            step = inverse[:, :, 3:6] @ (self._dv_max * points[:3])
            for _ in range(_MOST_STEPS):
                after += step
                if not size(step) > _CONVERGED:
                    return after - before
                step = aim - np.array(
                    [own @ monomials(z, order)[1:] for own, z in zip(straightened, after, strict=True)]
                )
            return after * np.nan

        order, inverse = int(coast.powers[-1].sum()), np.linalg.inv(coast.coefficients[:, :, :START])
        straightened = inverse @ coast.coefficients
        fitted = fit_effect(effect, lambda left: size(left) / _FITTED, self._orders)
        self._orders = fitted.orders
        if not np.isfinite(fitted.miss):
            return None
        return terms.thinned(terms.listed(fitted.powers, fitted.coefficients), _THINNED, gains)


class Extent:
    """Bounds on the starts of all burns so far."""

    def __init__(self, starts: Starts) -> None:
        self._spread = starts.spread
        self._linear = np.zeros((0, 3, START))  # the terms in the impulse alone, at a grid of burns
        self._rest = np.zeros(START)  # a bound on the others
        self._by_burns = np.zeros(START)

    def add(self, burn: Terms) -> None:
        is_linear = burn.powers[:, :-1].sum(axis=1) == 1
        powers, degree = burn.powers[is_linear], int(burn.powers[:, -1].max(initial=0))
        at_grid = chebyshev.chebvander(_GRID, degree)[:, powers[:, -1]]
        # Between the grid's points a polynomial is at most so much larger (Ehlich and Zeller, 1964).
        linear = np.einsum("gt,ti,tz->giz", at_grid, powers[:, :3], burn.coefficients[is_linear])
        linear /= np.cos(np.pi * degree / (2 * len(_GRID)))
        self._linear = np.concatenate([self._linear, linear])
        self._rest = np.maximum(self._rest, np.abs(burn.coefficients[~is_linear]).sum(axis=0))
        self._by_burns = np.maximum(self._by_burns, np.linalg.norm(linear, axis=1).max(axis=0))

    def _along(self, direction: Array) -> float:
        by_burns = np.sqrt(
            ((self._linear.reshape(-1, START) @ direction).reshape(-1, 3) ** 2).sum(axis=1).max()
        )
        return float(np.linalg.norm(direction @ self._spread) + by_burns + np.abs(direction) @ self._rest)

    def _monomials(self, coast: Terms) -> Array:
        largest = np.linalg.norm(self._spread, axis=1) + self._by_burns + self._rest
        return np.prod(largest ** coast.powers[:, :START], axis=1)

    def reach(self, coast: Terms) -> Array:
        """Of r and t from the nominal's, anywhere in the segment."""
        return (self._monomials(coast) * coast.powers[:, :START].any(axis=1)) @ np.abs(coast.coefficients)

    def times(self, coast: Terms) -> Array:
        """The earliest at the segment's start, and the latest at its end."""
        degrees, bounds = coast.powers[:, :START].sum(axis=1), []
        curved = (self._monomials(coast) * (degrees > 1)) @ np.abs(coast.coefficients[:, 3])
        for side in (-1.0, 1.0):
            clock = coast.coefficients[:, 3] * side ** coast.powers[:, -1]
            slope = clock[degrees == 1] @ coast.powers[degrees == 1, :START]
            bounds.append(clock[degrees == 0].sum() + side * (self._along(slope) + curved))
        return np.array(bounds)
