"""The sparse polynomial, in which the flow is fitted, stored, evaluated and handed to the solver.

    p(x) = Σₜ cₜ Πⱼ φⱼ(kₜⱼ, xⱼ)

Term t has the powers kₜ and the coefficients cₜ, one for each output. φ(k, x) is xᵏ, or Chebyshev's Tₖ(x) for
a variable that is marked so. Each variable runs from -1 to 1, where no φ passes 1 in size. Points are
columns.

A flow has a high degree in its last variable, which is s, and few terms in the others. So it is evaluated as
a power series, p = Σₖ aₖ(x) sᵏ, where x is the other variables. Here s too runs from -1 to 1, so it is what
`flow/` calls a segment's x.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.polynomials import dense
from rsmaps.polynomials.powers import distinct_rows, monomial_evaluator, powers_of, row_codes

_LAST = -1
# Points are taken in batches whose monomials, this many numbers, stay in the processor's cache.
_BATCH_NUMBERS = 2**16
# With fewer points than this in a batch, numpy's cost for each call would show.
_FEWEST_POINTS = 128
# With few monomials, the powers of s and the sums take most of the room.
_MOST_POINTS = 2048
# ∂p/∂xⱼ is found as (Σ kⱼ · term) / xⱼ, so a variable at zero is moved by this, which is lost in rounding.
_OFF_ZERO = 1e-15


class Derivatives(NamedTuple):
    values: Array  # (outputs, n)
    by_x: Array  # (outputs, the variables but the last, n)
    by_s: Array  # (outputs, n)


class Polynomial:
    """No two terms have the same powers. Each operation gives a new polynomial."""

    def __init__(self, powers: Indices, coefficients: Array, chebyshev: Sequence[int] = ()) -> None:
        """`powers` is (terms, variables) and `coefficients` (terms, outputs). Outputs may be arrays."""
        self.powers = powers
        self.coefficients = coefficients
        self.chebyshev = tuple(sorted(variable % self.variables for variable in chebyshev))

    @classmethod
    def from_table(
        cls, monomials: Indices, table: Array, variables: Sequence[int], chebyshev: Sequence[int] = ()
    ) -> "Polynomial":
        """With every degree of some new variables, at these places among those of the `monomials`.

        `table` is (monomials, the degrees of each new variable in turn, outputs).
        """
        shape = table.shape[: 1 + len(variables)]
        is_old = np.ones(monomials.shape[1] + len(variables), bool)
        is_old[list(variables)] = False
        widened = np.zeros((len(monomials), len(is_old)), np.int8)
        widened[:, is_old] = monomials
        powers = np.repeat(widened, prod(shape[1:]), axis=0)
        for variable, degrees in zip(variables, np.indices(shape, np.int8)[1:], strict=True):
            powers[:, variable] = degrees.ravel()
        return cls(powers, table.reshape(len(powers), *table.shape[len(shape) :]), chebyshev)

    @classmethod
    def from_series(cls, series: "Polynomial") -> "Polynomial":
        """The polynomial whose `series` this is."""
        polynomial = cls.from_table(series.powers, series.coefficients, [_LAST])
        polynomial.series = series
        return polynomial

    def __len__(self) -> int:
        return len(self.powers)

    @property
    def variables(self) -> int:
        return self.powers.shape[1]

    @property
    def degrees(self) -> Indices:
        """The total of each term's powers."""
        return self.powers.sum(axis=1)

    def copy(self) -> "Polynomial":
        """It shares the terms, but not the tables that evaluation keeps, which take far more memory."""
        return Polynomial(self.powers, self.coefficients, self.chebyshev)

    # Choosing terms, variables and outputs.

    def with_terms(self, kept: Mask | np.bool_) -> "Polynomial":
        return Polynomial(self.powers.compress(kept, 0), self.coefficients.compress(kept, 0), self.chebyshev)

    def with_coefficients(self, coefficients: Array) -> "Polynomial":
        return Polynomial(self.powers, coefficients, self.chebyshev)

    def with_variables(self, variables: Sequence[int]) -> "Polynomial":
        """In just these variables, in this order. The others are set to zero, the middle of their range."""
        kept = [variable % self.variables for variable in variables]
        dropped = [j for j in range(self.variables) if j not in kept]
        source = self
        if self.powers[:, dropped].any():
            source = self.in_powers(dropped)
            source = source.with_terms(~source.powers[:, dropped].any(axis=1))
        chebyshev = [kept.index(j) for j in source.chebyshev if j in kept]
        return Polynomial(source.powers.take(kept, axis=1), source.coefficients, chebyshev)

    def with_new_variables(self, place: int, count: int) -> "Polynomial":
        """So many variables on which it does not depend, before the one at this place, or after the last."""
        place += self.variables if place < 0 else 0
        zeros = np.zeros((len(self), count), self.powers.dtype)
        powers = np.hstack([self.powers[:, :place], zeros, self.powers[:, place:]])
        chebyshev = [j + count if j >= place else j for j in self.chebyshev]
        return Polynomial(powers, self.coefficients, chebyshev)

    def without_zeros(self) -> "Polynomial":
        flat = self.coefficients.reshape(len(self), prod(self.coefficients.shape[1:]))
        return self.with_terms(np.einsum("ti->t", np.abs(flat)) != 0)

    def truncated(self, sizes: Array, budget: float) -> "Polynomial":
        """Without the terms of the smallest `sizes`, as many as add up to no more than the budget."""
        return self.with_terms(worth_keeping(sizes, budget))

    # Sums.

    def __add__(self, other: "Polynomial") -> "Polynomial":
        """Its own terms come first, in their order, and then the other's new ones."""
        if self.chebyshev != other.chebyshev:
            return self.in_powers() + other.in_powers()
        powers = np.vstack([self.powers, other.powers])
        coefficients = np.concatenate([self.coefficients, other.coefficients])
        codes = row_codes(powers)
        ranked = np.argsort(codes, kind="stable")
        repeats = np.flatnonzero(np.diff(codes[ranked]) == 0)
        if len(repeats):
            coefficients[ranked[repeats]] += coefficients[ranked[repeats + 1]]
            powers = np.delete(powers, ranked[repeats + 1], axis=0)
            coefficients = np.delete(coefficients, ranked[repeats + 1], axis=0)
        return Polynomial(powers, coefficients, self.chebyshev)

    def plus_constant(self, values: Array) -> "Polynomial":
        constant = np.flatnonzero(self.degrees == 0)
        if not len(constant):
            powers = np.zeros((1, self.variables), self.powers.dtype)
            return self + Polynomial(powers, values[None], self.chebyshev)
        coefficients = self.coefficients.copy()
        coefficients[constant] += values
        return self.with_coefficients(coefficients)

    # Changes of variable and of basis.

    def in_powers(self, variables: Sequence[int] | None = None) -> "Polynomial":
        """With plain powers in place of Chebyshev's polynomials, for these variables or for all."""
        result = self
        for variable in self.chebyshev:
            if variables is None or variable in variables:
                result = result.narrowed(variable, -1.0, 1.0)
        return result

    def narrowed(self, variable: int, low: float, high: float) -> "Polynomial":
        """In plain powers of a variable that runs from -1 to 1 as this one runs from `low` to `high`."""
        variable %= self.variables
        if variable == self.variables - 1 and self.coefficients.ndim == 2:
            table = self.series.coefficients
            table = dense.narrowing(table.shape[1], low, high).T @ table
            return Polynomial.from_series(self.series.with_coefficients(table))
        monomials, table = self._collected(variable)
        table = _along_degrees(dense.narrowing(table.shape[1], low, high), table)
        chebyshev = [j for j in self.chebyshev if j != variable]
        return Polynomial.from_table(monomials, table, [variable], chebyshev).without_zeros()

    def scaled(self, variables: slice, factor: float) -> "Polynomial":
        """With `factor` times each of these variables in its place. They must be in plain powers."""
        scales = factor ** self.powers[:, variables].sum(axis=1)
        return self.with_coefficients((self.coefficients.T * scales).T)

    def substituted(self, offset: Array, matrix: Array) -> "Polynomial":
        """With offset + matrix @ y in place of the first three variables. They must be in plain powers."""
        order = int(self.powers[:, :3].sum(axis=1).max(initial=0))
        others, which = distinct_rows(self.powers[:, 3:])
        table = np.zeros((len(others), dense.term_count(order), self.coefficients.shape[1]))
        table[which, dense.term_index(self.powers[:, :3], order)] = self.coefficients
        table = dense.substitution(order, offset, matrix).T @ table
        other, leading = np.nonzero(table.any(axis=2))
        powers = np.hstack([dense.exponents(order)[leading], others[other]], dtype=np.int8, casting="unsafe")
        return Polynomial(powers, table[other, leading], self.chebyshev)

    def _collected(self, variable: int) -> tuple[Indices, Array]:
        """The monomials of the other variables, and a (monomials, plain powers of this, outputs) table."""
        monomials, which = distinct_rows(np.delete(self.powers, variable, axis=1))
        degrees = self.powers[:, variable]
        table = np.zeros((len(monomials), int(degrees.max(initial=0)) + 1, *self.coefficients.shape[1:]))
        table[which, degrees] = self.coefficients
        if variable in self.chebyshev:
            table = _along_degrees(dense.chebyshev_powers(table.shape[1]), table)
        return monomials, table

    @cached_property
    def series(self) -> "Polynomial":
        """The aₖ(x): a polynomial in plain powers of the others, whose outputs are (powers of s, outputs)."""
        last = self.variables - 1
        monomials, table = self._collected(last)
        return Polynomial(monomials, table, [j for j in self.chebyshev if j != last]).in_powers()

    @cached_property
    def table(self) -> Array:
        """The coefficients of a `series` as (terms, outputs, powers of s), to multiply those powers."""
        return np.ascontiguousarray(self.coefficients.swapaxes(1, 2))

    def to_dense(self, order: int) -> Array:
        """The coefficients of all the terms in `dense.exponents`, along the first axis."""
        plain = self.in_powers()
        result = np.zeros((dense.term_count(order, self.variables), *self.coefficients.shape[1:]))
        result[dense.term_index(plain.powers, order)] = plain.coefficients
        return result

    # Bounds.

    def bound(self) -> Array:
        """On the size of each output, anywhere in the box."""
        return np.abs(self.coefficients).sum(axis=0)

    # Values and derivatives.

    @cached_property
    def _monomials(self) -> Callable[[Array], Array]:
        return monomial_evaluator(self.powers)

    @cached_property
    def _by_output(self) -> Array:
        """(all outputs, terms)."""
        flat = self.coefficients.reshape(len(self), prod(self.coefficients.shape[1:]))
        return np.ascontiguousarray(flat.T)

    @cached_property
    def _euler_weights(self) -> Array:
        """(1 + variables, terms). Their sums over the terms are p, and then each xⱼ ∂p/∂xⱼ."""
        return np.vstack([np.ones(len(self)), self.powers.T])

    def _batches(self, count: int) -> Iterator[slice]:
        size = min(max(_BATCH_NUMBERS // max(len(self), 1), _FEWEST_POINTS), _MOST_POINTS)
        return (slice(start, start + size) for start in range(0, count, size))

    def _combined(self, monomials: Array) -> Array:
        return (self._by_output @ monomials).reshape(*self.coefficients.shape[1:], monomials.shape[1])

    def at(self, x: Array) -> Array:
        """(outputs, n) at (variables, n) points."""
        if self.chebyshev:
            return self.in_powers().at(x)
        return self._combined(self._monomials(x))

    def values(self, x: Array, s: Array) -> Array:
        """The same by way of the series, with the (n,) last variable given apart."""
        series = self.series
        values = np.empty((self.coefficients.shape[1], len(s)))
        for batch in series._batches(len(s)):
            a = series.at(x[:, batch])
            values[:, batch] = sum_series(a, powers_of(s[batch], len(a) - 1))
        return values

    def gradient(self, x: Array, s: Array) -> Array:
        """(outputs, the variables but the last, n). It is `derivatives(x, s).by_x`, for less work."""
        series = self.series
        x = _off_zero(x)
        sums = np.empty((1 + len(x), self.coefficients.shape[1], len(s)))
        for batch in series._batches(len(s)):
            powers = powers_of(s[batch], series.coefficients.shape[1] - 1)
            sums[:, :, batch] = series._euler_sums(series._monomials(x[:, batch]), powers)
        return (sums[1:] / x[:, None]).swapaxes(0, 1)

    def derivatives(self, x: Array, s: Array) -> Derivatives:
        series = self.series
        x = _off_zero(x)
        sums = np.empty((1 + len(x), self.coefficients.shape[1], len(s)))
        by_s = np.empty(sums.shape[1:])
        for batch in series._batches(len(s)):
            monomials = series._monomials(x[:, batch])
            powers = powers_of(s[batch], series.coefficients.shape[1] - 1)
            sums[:, :, batch] = series._euler_sums(monomials, powers)
            by_s[:, batch] = sum_series_rates(series._combined(monomials), powers)
        return Derivatives(sums[0], (sums[1:] / x[:, None]).swapaxes(0, 1), by_s)

    def _euler_sums(self, monomials: Array, powers: Array) -> Array:
        """(1 + variables, outputs, n) of a series, from its monomials and the powers of s at n points."""
        count, outputs, degrees = self.table.shape
        n = powers.shape[1]
        terms = (self.table.reshape(-1, degrees) @ powers).reshape(count, outputs, n)
        terms *= monomials[:, None]
        return (self._euler_weights @ terms.reshape(count, outputs * n)).reshape(-1, outputs, n)


def worth_keeping(sizes: Array, budget: float) -> Mask:
    """False for the smallest sizes, as many as add up to no more than the budget."""
    small = np.flatnonzero(sizes <= budget)
    ranked = small[np.argsort(sizes[small])]
    kept = np.ones(len(sizes), bool)
    kept[ranked[np.cumsum(sizes[ranked]) <= budget]] = False
    return kept


def sum_series(a: Array, powers: Array) -> Array:
    """Σ aₖ sᵏ, for (k, outputs, n) coefficients and the (k, n) powers of s."""
    return np.asarray(np.einsum("kin,kn->in", a, powers))


def sum_series_rates(a: Array, powers: Array) -> Array:
    """Σ k aₖ sᵏ⁻¹, the derivative of that."""
    return sum_series(a[1:], powers[:-1] * np.arange(1.0, len(a))[:, None])


def _along_degrees(matrix: Array, table: Array) -> Array:
    """Row k of the matrix is what degree k of a (monomials, degrees, outputs) table becomes."""
    flat = table.reshape(*table.shape[:2], prod(table.shape[2:]))
    return (matrix.T @ flat).reshape(table.shape)


def _off_zero(x: Array) -> Array:
    return np.where(np.abs(x) < _OFF_ZERO, _OFF_ZERO, x)
