"""From coefficients at Chebyshev's nodes to a polynomial with just the terms that are worth storing."""

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.variables import BURN_TIME, S_VARIABLE
from rsmaps.polynomials.dense import chebyshev_transform
from rsmaps.polynomials.sparse import Polynomial, worth_keeping

# A term's effect on the velocity is weighed as its effect on the position over this many radians.
_VELOCITY_WEIGHT = 0.3
# The share of the desired error that the last terms of a Chebyshev series may reach ...
TAIL_SHARE = 0.3
# ... and that of the terms that are dropped.
_DROPPED_SHARE = 0.2
# The nominal is one polynomial for all impulses, so it can afford to be this much closer.
NOMINAL_SHARE = 0.01


def to_chebyshev(values: Array, axis: int) -> Array:
    """From the values at Chebyshev's nodes along an axis to the coefficients of the series through them."""
    return np.moveaxis(np.tensordot(chebyshev_transform(values.shape[axis]), values, (1, axis)), 0, axis)


def tail(values: Array, axis: int, speed: float) -> float:
    """The size in km of the last two Chebyshev terms along an axis of (nodes of s, r and t, ...) values."""
    if values.shape[axis] == 1:
        return 0.0
    last_two = np.tensordot(chebyshev_transform(values.shape[axis])[-2:], values, (1, axis))
    sizes = np.abs(np.moveaxis(last_two, 0, axis))
    return float(max(sizes[:, :3].max(), speed * sizes[:, 3].max()))


def interpolated_in_s(monomials: Indices, coefficients: Array) -> Polynomial:
    """From (nodes of s, outputs, monomials) coefficients."""
    table = to_chebyshev(coefficients, 0).transpose(2, 0, 1)
    return Polynomial.from_table(monomials, table, [S_VARIABLE], chebyshev=[S_VARIABLE])


def interpolated_in_both_times(monomials: Indices, coefficients: Array) -> Polynomial:
    """From (nodes of s, outputs, nodes of the burn's time, monomials of u and ξ) coefficients."""
    table = to_chebyshev(to_chebyshev(coefficients, 2), 0).transpose(3, 2, 0, 1)
    times = [BURN_TIME, S_VARIABLE]
    return Polynomial.from_table(monomials, table, times, chebyshev=times)


def for_storage(
    polynomial: Polynomial,
    desired: float,
    scales: Array,
    largest: Array | float = 1.0,
    length: float = np.inf,
) -> Polynomial:
    """Without the terms and digits that together are worth only a share of the `desired` error.

    `scales` turn the outputs into that error, and `largest` bounds each term's monomial. With the segment's
    `length`, derivatives count too: that of Chebyshev's polynomial k is at most k².
    """
    budget = _DROPPED_SHARE * desired
    largest_rates = polynomial.powers[:, S_VARIABLE].astype(float) ** 2 * 2 / length
    weights = largest * (1 + _VELOCITY_WEIGHT * largest_rates)
    is_kept = worth_keeping(lengths((polynomial.coefficients * scales).T) * weights, budget)
    # No stored polynomial is empty, and a nominal keeps its constant.
    is_kept[0] = True
    kept = polynomial.with_terms(is_kept)
    # Binary digits that are zero cost nothing once the catalog is compressed. Roundings add as a random walk.
    grain = 2.0 ** np.floor(np.log2(budget / (2 * np.sqrt(len(kept)) * weights[is_kept, None] * scales)))
    return kept.with_coefficients(np.round(kept.coefficients / grain) * grain)
