"""One polynomial of the flow: (impulse, uncertain state, burn, s) → (r, t) over a box and a segment of s."""

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array, Indices
from rsmaps.patches.sparse import Monomials, distinct_rows, off_zero, powers_of

# The columns of a block's powers. The last two count Chebyshev polynomials, and the others plain powers.
IMPULSE, STATE, BURN, CLOCK = slice(0, 3), slice(3, 9), 9, 10
# The maps hold for states this many sigmas out, which is 99.999% of any three coordinates.
SIGMA_RADIUS = 5.1
# The rows of a `causes` array: u, the impulse over dv_max; the burn's place, the nominal's s at its time; the
# state's error in sigmas; and the sum of the unmodelled forces so far, in sigmas. Later rows may be left out.
CAUSE_BURN, CAUSE_STATE, CAUSE_NOISE, CAUSES = 3, slice(4, 10), slice(10, 14), 14


@cache
def _to_powers(size: int) -> Array:
    """Row k: the coefficients of Chebyshev's polynomial k."""
    return np.array([np.pad(chebyshev.cheb2poly(np.eye(k + 1)[k]), (0, size - k - 1)) for k in range(size)])


@cache
def _binomials(size: int) -> Array:
    return np.array([[comb(n, k) for k in range(size)] for n in range(size)], float)


def narrowing(size: int, lower: float, upper: float) -> Array:
    """Row n: xⁿ in powers of a variable that runs from -1 to 1 as x runs from `lower` to `upper`."""
    n = np.arange(size)
    return (
        _binomials(size) * ((upper + lower) / 2) ** np.maximum(n[:, None] - n, 0) * ((upper - lower) / 2) ** n
    )


class Series:
    """The same terms in plain powers, as a polynomial in s for each monomial of the other ten variables."""

    def __init__(self, powers: Indices, coefficients: Array, last_burn: float = 1.0) -> None:
        """The burn's variable is rescaled to end at `last_burn`."""
        rest, which = distinct_rows(powers[:, :BURN])
        burns, clocks = powers[:, BURN:].max(axis=0, initial=0) + 1
        dense = np.zeros((len(rest), 4, burns, clocks))
        dense[which, :, powers[:, BURN], powers[:, CLOCK]] = coefficients
        dense = (_to_powers(burns) @ narrowing(burns, -1.0, last_burn)).T @ dense @ _to_powers(clocks)
        monomial, burn = np.nonzero(dense.any(axis=(1, 3)))
        self.powers = np.c_[rest[monomial], burn]
        self.table: Array = dense[monomial, :, burn]  # (monomials, r and t, powers of s)
        self._monomials = Monomials(self.powers)
        self._by_power = np.ascontiguousarray(self.table.T).reshape(4 * clocks, -1)

    def in_s(self, x: Array) -> Array:
        """(powers of s, r and t, n) at these values of the ten variables."""
        return (self._by_power @ self._monomials.at(x)).reshape(-1, 4, x.shape[1])

    def slopes(self, x: Array, s: Array) -> Array:
        """(r and t, variables, n)."""
        x, result = off_zero(x), np.empty((10, 4, len(s)))
        flat = self.table.reshape(-1, self.table.shape[2])
        for block in self._monomials.blocks(len(s)):
            terms = (flat @ powers_of(s[block], flat.shape[1] - 1)).reshape(len(self.table), 4, len(s[block]))
            terms *= self._monomials.at(x[:, block])[:, None]
            result[:, :, block] = np.tensordot(self.powers.T.astype(float), terms, 1)
        return (result / x[:, None]).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class Block:
    """A segment's first block is the coast. Each other is what a burn within its box adds to that."""

    rotation: Array  # from u to the chart
    lower: Array  # the chart's three axes, then the burn's place
    upper: Array
    powers: Indices  # (terms, 11)
    coefficients: Array  # (terms, 4): r in km, and t in seconds

    @cached_property
    def centre(self) -> Array:
        return (self.upper + self.lower) / 2

    @cached_property
    def half(self) -> Array:
        return (self.upper - self.lower) / 2

    def place(self, causes: Array) -> Array:
        """(3 or 4, n), from -1 to 1 within the box."""
        rows = 3 + (len(causes) > CAUSE_BURN and self.half[3] > 0)
        chart = np.vstack([self.rotation @ causes[:3], causes[3:rows]])
        return (chart - self.centre[:rows, None]) / self.half[:rows, None]

    def variables(self, causes: Array) -> Array:
        x, place = np.zeros((10, causes.shape[1])), self.place(causes)
        x[IMPULSE], x[BURN] = place[:3], place[3] if len(place) > 3 else 0.0
        if len(causes) > CAUSE_STATE.start:
            x[STATE] = causes[CAUSE_STATE] / SIGMA_RADIUS
        return x

    def series(self, uncertain: bool, last_burn: float = 1.0) -> Series:
        if last_burn == 1:
            return self._whole if uncertain else self._exact
        kept = uncertain | ~self.powers[:, STATE].any(axis=1)
        return Series(self.powers[kept], self.coefficients[kept], last_burn)

    @cached_property
    def _whole(self) -> Series:
        return Series(self.powers, self.coefficients)

    @cached_property
    def _exact(self) -> Series:
        kept = ~self.powers[:, STATE].any(axis=1)
        return self._whole if kept.all() else Series(self.powers[kept], self.coefficients[kept])

    def slopes(self, causes: Array, s: Array) -> Array:
        """(r and t, rows of the causes up to the state's, n), at these values of the segment's variable."""
        local = self.series(len(causes) > CAUSE_STATE.start).slopes(self.variables(causes), s)
        impulse = np.einsum("ian,ab->ibn", local[:, IMPULSE], self.rotation / self.half[:3, None])
        burn = local[:, BURN, None] / (self.half[3] or 1.0)
        return np.concatenate([impulse, burn, local[:, STATE] / SIGMA_RADIUS], axis=1)


def reach_of(powers: Indices, values: Array, whole_ball: bool) -> Array:
    """A bound on the sum of the (terms, n) `values` that are not constant, each times its monomial."""
    sizes, degrees = np.abs(values), powers.sum(axis=1)
    state = (degrees == 1) & powers[:, STATE].any(axis=1)
    impulse = (degrees == 1) & powers[:, IMPULSE].any(axis=1) & whole_ball
    # Linear terms on a ball add as a length.
    rounded = sum(np.sqrt((sizes[own] ** 2).sum(axis=0)) for own in (state, impulse))
    return rounded + sizes[(degrees > 0) & ~state & ~impulse].sum(axis=0)
