"""The state map's second half: what a burn does to the start z, and how far that can take a trajectory.

    state(z + change, s) = state(z, s) + (0, dv_max u, 0),   z = E ξ

At each node of s, Newton's method solves that on the fitted coast, for a sample of u and ξ. The change is
then fitted as a polynomial, so that a query inverts nothing.
"""

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array
from rsmaps.builder import terms
from rsmaps.builder.coasts import CoastMap
from rsmaps.builder.spec import FlowSpec
from rsmaps.builder.starts import Starts
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE, S_VARIABLE, STATE_ERROR
from rsmaps.flow.state_map import START
from rsmaps.polynomials.ball_fits import Orders, fit_effect
from rsmaps.polynomials.dense import gradient, monomials
from rsmaps.polynomials.powers import largest_on_ball
from rsmaps.polynomials.sparse import Polynomial

NO_BURN = Polynomial(np.zeros((0, STATE_ERROR.stop + 1), np.int8), np.zeros((0, START)), [S_VARIABLE])
# In desired errors: what the fit may miss by, ...
_FIT_MISS = 0.5
# ... the error for which its terms are kept, ...
_STORED_ERROR = 1.5
# ... and Newton's last step.
_CONVERGED = 0.1
# Terms with the state's error may miss by so many times as much, as they matter only far out in its tails.
_JOINT_FACTOR = 3.0
# Newton's method keeps its Jacobians while each step is under this share of the one before.
_CONTRACTION = 0.3
# At that rate, so many steps reach any accuracy.
_MOST_STEPS = 30
# The cloud lies in the unit ball, and the polynomial means nothing this far out.
_ASTRAY = 100
# A polynomial's greatest value is bounded from its values at so many of Chebyshev's points.
_GRID = chebyshev.chebpts1(64)


class BurnFitter:
    """Give it the legs in turn. Each starts from the orders that the one before needed."""

    def __init__(self, spec: FlowSpec, starts: Starts) -> None:
        self._dv_max = spec.integration.dv_max
        self._error_to_start = starts.error_to_start
        self._orders = Orders(joint=spec.recipe.burn_order_in_errors)

    def fit(self, coast: CoastMap, sensitivities: Array) -> Polynomial | None:
        """None if no polynomial follows it. `sensitivities` turn a change of z into desired errors."""
        order = int(coast.powers[-1].sum())
        # The equation is multiplied by the inverse of its linear terms, which are the first.
        inverse = np.linalg.inv(coast.coefficients[:, :, :START])
        near_identity = inverse @ coast.coefficients

        def effect(points: Array) -> Array:
            """(nodes of s, z, n): the change, for rows of u and perhaps of ξ."""
            u, errors = np.split(points, [3])
            z = self._error_to_start[:, : len(errors)] @ errors
            linear_changes = inverse[:, :, 3:6] @ (self._dv_max * u)
            aims = near_identity @ monomials(z, order)[1:] + linear_changes
            roots = [
                _newton(coefficients, aim, z + change, order, sensitivities)
                for coefficients, aim, change in zip(near_identity, aims, linear_changes, strict=True)
            ]
            return np.array(roots) - z

        def size(residuals: Array, is_joint: bool) -> float:
            return _size(residuals, sensitivities) / (_FIT_MISS * (_JOINT_FACTOR if is_joint else 1.0))

        fitted = fit_effect(effect, size, self._orders)
        self._orders = fitted.orders
        if not np.isfinite(fitted.miss):
            return None
        burn = terms.interpolated_in_s(fitted.powers, fitted.coefficients).with_new_variables(BURN_TIME, 1)
        in_errors = burn.powers[:, STATE_ERROR]
        largest = largest_on_ball(burn.powers[:, IMPULSE]) * largest_on_ball(in_errors)
        largest[in_errors.any(axis=1)] /= _JOINT_FACTOR
        return terms.for_storage(burn, _STORED_ERROR, sensitivities, largest)


def _size(changes: Array, sensitivities: Array) -> float:
    """The largest of some (..., z, n) changes, in desired errors."""
    return float(np.sqrt((sensitivities**2 @ changes**2).max()))


def _newton(coefficients: Array, aims: Array, z: Array, order: int, sensitivities: Array) -> Array:
    """Where a dense polynomial with no constant has these (7, n) values, near z. All are NaN if one fails.

    It is the chord method, which starts with the Jacobian at zero. That must be the identity.
    """
    inverses = None
    last_size = np.inf
    for _ in range(_MOST_STEPS):
        values = monomials(z, order)
        misses = aims - coefficients @ values[1:]
        steps = misses if inverses is None else np.einsum("nij,jn->in", inverses, misses)
        if _size(steps, sensitivities) > _CONTRACTION * last_size:
            jacobians = gradient(np.pad(coefficients, ((0, 0), (1, 0))), START) @ values
            inverses = np.linalg.inv(jacobians.transpose(2, 0, 1))
            steps = np.einsum("nij,jn->in", inverses, misses)
        z = z + steps
        last_size = _size(steps, sensitivities)
        if last_size < _CONVERGED:
            return z
        if np.abs(z).max() > _ASTRAY or np.isnan(last_size):
            break
    return np.full(z.shape, np.nan)


class Extent:
    """Bounds on z = E ξ + L(s) u + higher terms, for all burns so far, and on what a coast makes of it."""

    def __init__(self, starts: Starts) -> None:
        self._error_to_start = starts.error_to_start
        self._linear = np.zeros((0, 3, START))  # Lᵀ at a grid of burns
        self._by_linear = np.zeros(START)  # a bound on L u
        self._by_higher = np.zeros(START)

    def add(self, burn: Polynomial) -> None:
        is_linear = burn.powers[:, :S_VARIABLE].sum(axis=1) == 1
        linear = burn.with_terms(is_linear)
        degree = int(burn.powers[:, S_VARIABLE].max(initial=0))
        in_s = chebyshev.chebvander(_GRID, degree)[:, linear.powers[:, S_VARIABLE]]
        at_grid = np.einsum("gt,ti,tz->giz", in_s, linear.powers[:, IMPULSE], linear.coefficients)
        # Between the grid's points a polynomial is at most so much larger (Ehlich and Zeller, 1964).
        at_grid /= np.cos(np.pi * degree / (2 * len(_GRID)))
        self._linear = np.concatenate([self._linear, at_grid])
        self._by_linear = np.maximum(self._by_linear, np.linalg.norm(at_grid, axis=1).max(axis=0))
        self._by_higher = np.maximum(self._by_higher, burn.with_terms(~is_linear).bound())

    def _along(self, direction: Array) -> float:
        """A bound on direction · z."""
        by_error = np.linalg.norm(direction @ self._error_to_start)
        slopes = (self._linear.reshape(-1, START) @ direction).reshape(-1, 3)
        by_impulse = np.sqrt((slopes**2).sum(axis=1).max())
        return float(by_error + by_impulse + np.abs(direction) @ self._by_higher)

    def _bound_from(self, coast: Polynomial, lowest_degree: int) -> Array:
        """On r and t, from a coast's terms of at least this degree in z."""
        largest_z = np.linalg.norm(self._error_to_start, axis=1) + self._by_linear + self._by_higher
        counted = coast.with_terms(coast.powers[:, :START].sum(axis=1) >= lowest_degree)
        return np.prod(largest_z ** counted.powers[:, :START], axis=1) @ np.abs(counted.coefficients)

    def reach(self, coast: Polynomial) -> Array:
        """Of r and t from the nominal's, anywhere in the segment."""
        return self._bound_from(coast, lowest_degree=1)

    def times(self, coast: Polynomial) -> Array:
        """The earliest at the segment's start, and the latest at its end."""
        degrees = coast.powers[:, :START].sum(axis=1)
        by_curvature = self._bound_from(coast, lowest_degree=2)[3]
        bounds = []
        for end in (-1.0, 1.0):
            # Chebyshev's polynomial k is (±1)^k at the ends.
            t = coast.coefficients[:, 3] * end ** coast.powers[:, S_VARIABLE]
            slope = t[degrees == 1] @ coast.powers[degrees == 1, :START]
            bounds.append(t[degrees == 0].sum() + end * (self._along(slope) + by_curvature))
        return np.array(bounds)
