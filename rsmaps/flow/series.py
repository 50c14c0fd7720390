"""Polynomials whose coefficients are themselves polynomials in a segment's variable."""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.patches.polynomial import chebyshev_powers
from rsmaps.patches.sparse import Monomials, distinct_rows, off_zero, powers_of


class Terms(NamedTuple):
    """As they are stored. The last of a term's powers is its Chebyshev degree in the segment's variable."""

    powers: Indices  # (terms, variables + 1)
    coefficients: Array  # (terms, outputs)


class Series:
    """In plain powers, which are quicker to evaluate."""

    def __init__(self, powers: Indices, table: Array) -> None:
        """`table` is (monomials, outputs, powers of the segment's variable)."""
        self.powers, self.table = powers, table
        self._monomials = Monomials(powers)
        self._by_power = np.ascontiguousarray(table.T).reshape(-1, len(table))
        # A term times its power is its derivative times that variable.
        self._weights = np.vstack([np.ones(len(powers)), powers.T])

    @classmethod
    def of(cls, terms: Terms) -> "Series":
        powers, which = distinct_rows(terms.powers[:, :-1])
        degrees = terms.powers[:, -1]
        table = np.zeros((len(powers), terms.coefficients.shape[1], degrees.max() + 1))
        table[which, :, degrees] = terms.coefficients
        return cls(powers, table @ chebyshev_powers(table.shape[2]))

    def in_s(self, x: Array) -> Array:
        """(powers of the segment's variable, outputs, n) at these values of the other variables."""
        return (self._by_power @ self._monomials.at(x)).reshape(*self.table.shape[:0:-1], x.shape[1])

    def at(self, x: Array, s: Array) -> tuple[Array, Array]:
        """(outputs, n) values, and their derivatives in the segment's variable."""
        values, rates = np.empty((2, self.table.shape[1], len(s)))
        for block in self._monomials.blocks(len(s)):
            series = self.in_s(x[:, block])
            powers = powers_of(s[block], len(series) - 1)
            values[:, block] = np.einsum("kin,kn->in", series, powers)
            powers[:-1] *= np.arange(1.0, len(series))[:, None]
            rates[:, block] = np.einsum("kin,kn->in", series[1:], powers[:-1])
        return values, rates

    def jets(self, x: Array, s: Array) -> tuple[Array, Array, Array]:
        """What `at` gives, and the (outputs, the other variables, n) derivatives."""
        (count, outputs, degrees), x = self.table.shape, off_zero(x)
        rates, sums = np.empty((outputs, len(s))), np.empty((1 + len(x), outputs, len(s)))
        for block in self._monomials.blocks(len(s)):
            monomials, powers = self._monomials.at(x[:, block]), powers_of(s[block], degrees - 1)
            terms = (self.table.reshape(-1, degrees) @ powers).reshape(count, outputs, -1)
            terms *= monomials[:, None]
            sums[:, :, block] = (self._weights @ terms.reshape(count, -1)).reshape(len(sums), outputs, -1)
            series = (self._by_power[outputs:] @ monomials).reshape(degrees - 1, outputs, len(powers[0]))
            rates[:, block] = np.einsum("kin,kn->in", series, powers[:-1] * np.arange(1.0, degrees)[:, None])
        return sums[0], rates, (sums[1:] / x[:, None]).transpose(1, 0, 2)

    def slopes(self, x: Array, s: Array) -> Array:
        """Only the last of those."""
        (count, outputs, degrees), x = self.table.shape, off_zero(x)
        result, flat = np.empty((len(x), outputs, len(s))), self.table.reshape(-1, degrees)
        for block in self._monomials.blocks(len(s)):
            terms = (flat @ powers_of(s[block], degrees - 1)).reshape(count, outputs, -1)
            terms *= self._monomials.at(x[:, block])[:, None]
            result[:, :, block] = (self._weights[1:] @ terms.reshape(count, -1)).reshape(len(x), outputs, -1)
        return (result / x[:, None]).transpose(1, 0, 2)
