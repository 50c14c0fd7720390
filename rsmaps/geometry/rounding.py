"""Coordinates of the plane in which a set is straight and round, so that few convex pieces make it up."""

import numpy as np
from numpy.polynomial import Polynomial

from rsmaps._types import Array

# A thin arc is straightened by a polynomial of this degree, if that leaves under this share of its width.
_DEGREE, _WORTHWHILE = 4, 0.7


class Rounding:
    """Points are (2, n). `size` is the set's sigma along its long axis."""

    def __init__(self, samples: Array, error: float) -> None:
        self._middle = samples.mean(axis=1, keepdims=True)
        self._axes = np.linalg.svd(samples - self._middle, full_matrices=False)[0]
        along, across = self._axes.T @ (samples - self._middle)
        self.size = max(float(along.std()), error, 1e-150)
        terms = np.linalg.lstsq(np.vander(along / self.size, _DEGREE + 1, True), across)[0]
        left = across - Polynomial(terms)(along / self.size)
        curved = left.std() < _WORTHWHILE * across.std()
        self._arc = Polynomial(terms * curved)
        self._width = max(float((left if curved else across).std()), error, 1e-6 * self.size)

    def forward(self, points: Array, slopes: Array) -> tuple[Array, Array]:
        """Also turns the points' (2, variables, n) derivatives."""
        along, across = self._axes.T @ (points - self._middle)
        along_slopes, across_slopes = np.einsum("ji,jan->ian", self._axes, slopes)
        x, x_slopes = along / self.size, along_slopes / self.size
        y_slopes = (across_slopes - self._arc.deriv()(x) * x_slopes) / self._width
        return np.array([x, (across - self._arc(x)) / self._width]), np.array([x_slopes, y_slopes])

    def back(self, points: Array) -> Array:
        x, y = points
        return self._middle + self._axes @ np.array([x * self.size, y * self._width + self._arc(x)])

    def longest_edge(self, tolerance: float) -> float:
        """Of a polygon that is to be turned back, with its edges still straight to within `tolerance`."""
        bend = np.abs(self._arc.deriv(2)(np.linspace(-4, 4, 33))).max() / self._width
        return float(np.sqrt(8 * tolerance / (bend + 1e-12)))
