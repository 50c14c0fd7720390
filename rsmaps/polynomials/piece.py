"""One piece of a piecewise polynomial: a polynomial, and the box on which it holds.

    f(x) = p((x - centre) / half),   lower ≤ x ≤ upper

The first three of x are `rotation @ u`, so that a box can lie along the impulses that matter most.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rsmaps._types import Array
from rsmaps.polynomials.sparse import Polynomial


@dataclass(frozen=True, eq=False)
class Piece:
    polynomial: Polynomial
    lower: Array  # (variables,)
    upper: Array
    rotation: Array  # (3, 3)

    @classmethod
    def on(
        cls,
        polynomial: Polynomial,
        lower: Array | Sequence[float] = (),
        upper: Array | Sequence[float] = (),
        rotation: Array | None = None,
    ) -> Self:
        """The variables past those whose ends are given run from -1 to 1."""
        ones = np.ones(polynomial.variables - len(lower))
        rotation = np.eye(3) if rotation is None else rotation
        return cls(polynomial, np.concatenate([lower, -ones]), np.concatenate([upper, ones]), rotation)

    @property
    def centre(self) -> Array:
        return (self.upper + self.lower) / 2

    @property
    def half(self) -> Array:
        return (self.upper - self.lower) / 2

    def local(self, variable: int, x: Array) -> Array:
        """The polynomial's own variable, from -1 to 1, at these values of the box's."""
        return (x - self.centre[variable]) / self.half[variable]

    def at(self, x: Array) -> Array:
        """(outputs, n), at (variables, n) points whose first three are already rotated."""
        half = np.where(self.half > 0, self.half, np.inf)
        return self.polynomial.at((x - self.centre[:, None]) / half[:, None])

    def with_polynomial(self, polynomial: Polynomial) -> Self:
        return replace(self, polynomial=polynomial)

    def with_variables(self, variables: list[int]) -> Self:
        """See `Polynomial.with_variables`."""
        polynomial = self.polynomial.with_variables(variables)
        return replace(self, polynomial=polynomial, lower=self.lower[variables], upper=self.upper[variables])

    def with_ends(self, variables: int | slice, low: Array | float, high: Array | float) -> Self:
        """The same polynomial, with these variables measured on another scale."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[variables] = low
        upper[variables] = high
        return replace(self, lower=lower, upper=upper)

    def narrowed(self, variable: int, low: float, high: float) -> Self:
        """The same function, on the part of the box where this variable is from `low` to `high`."""
        polynomial = self.polynomial.narrowed(variable, *self.local(variable, np.array([low, high])))
        return self.with_polynomial(polynomial).with_ends(variable, low, high)
