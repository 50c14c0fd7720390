"""Bounds on the burns whose times lie between two that were fitted.

A burn can hide there. Half a revolution after a normal burn a spacecraft is back in its old plane, so for an
instant the sightings are blind to that direction, though they see it well just before and after.

The residuals are r = b + A·u. Write the change of A across a gap as A·X. While |X| < 1 no direction can lose
its sensitivity within the gap, and a burn at the share τ of it acts as (I + τX)·u does at its end.
"""

from functools import cached_property

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import matvec
from rsmaps.estimation.explain.fits import Fits
from rsmaps.estimation.nuisances import Elimination

# What changes across a gap may leave its chord by this share of the chord's length.
_BULGE = 0.25
# Up to this |X| the best fit's residuals turn by under 45°, which keeps them within that bulge.
_STEADY = 0.3
# A gap is a point if crossing it moves no allowed trajectory by about this many sigmas,
_UNSEEN = 0.1
# or if it is so small a share of the window that it cannot be cut.
_ROUNDING = 1e-13


def relative_change(fits: Fits, change: Array) -> Array:
    """X, for this change of A. Where the whole budget is under one sigma, there is nothing to lose."""
    # X = (AᵀA + I)⁻¹Aᵀ·change. In AᵀA itself, the 1 could be lost beside a very sensitive direction.
    return Elimination(fits.triangle[:, :, :3]).covariance @ (fits.slopes.mT @ change)


def _are_points(fits: Fits, flight: float) -> Mask:
    widths = np.diff(fits.s)
    window = fits.s[-1] - fits.s[0]
    # A changes by its own size over a radian, or over the flight to the first sighting.
    radians = float(np.clip(flight, 1e-3 * min(window, 1.0), 1.0))
    greatest_sensitivity = np.linalg.norm(fits.triangle[:, :, :3], axis=(1, 2)).max()
    return (widths / radians * greatest_sensitivity < _UNSEEN) | (widths < _ROUNDING * window)


class Gaps:
    """One between each two neighbouring fits. χ is the square root of χ²."""

    def __init__(self, fits: Fits, flight: float) -> None:
        """`flight` is the radians from the first burn to the first sighting."""
        self.fits = fits
        self.widths = np.diff(fits.s)
        self.is_point = _are_points(fits, flight)
        # A radian before every sighting, the residuals turn smoothly with the burn's time.
        self._is_smooth = fits.s[1:] - fits.s[0] < flight - 1

        self._change = np.diff(fits.slopes, axis=0)
        # X from each end towards the other: (2, gaps, 3, 3).
        self._x = np.array(
            [relative_change(fits[:-1], self._change), relative_change(fits[1:], -self._change)]
        )
        self._x[:, self.is_point] = 0.0
        self.is_steady: Mask = np.linalg.svd(self._x, compute_uv=False).max(axis=(0, 2)) <= _STEADY

        # The chord from one best fit's residuals to the next one's, and where it comes nearest to zero.
        starts = fits.residuals[:-1]
        chords = np.diff(fits.residuals, axis=0)
        self.chord: Array = np.linalg.norm(chords, axis=1)
        self.nearest_share: Array = np.clip(-(starts * chords).sum(axis=1) / (self.chord**2 + 1e-300), 0, 1)
        self.nearest: Array = np.linalg.norm(starts + self.nearest_share[:, None] * chords, axis=1)

    def _dual_bound(self, unburned: Array) -> Array:
        """On χ, by weak duality, if b + A·u were linear in the time across each gap.

        For any unit vector w and any |u| ≤ 1, |b + A·u| ≥ w·b − |Aᵀw|. Each end's own residuals give the w
        for its half of the gap. The bound is concave in the time, so it is least at that end or at the
        middle.
        """

        def bound(w: Array, b: Array, a: Array) -> Array:
            return (w * b).sum(axis=1) - np.linalg.norm(w[:, None] @ a, axis=(1, 2))

        slopes = self.fits.slopes
        residuals = self.fits.residuals
        w = residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-300)
        at_ends = bound(w, unburned, slopes)
        middle = (unburned[:-1] + unburned[1:]) / 2, (slopes[:-1] + slopes[1:]) / 2
        return np.min([at_ends[:-1], at_ends[1:], bound(w[:-1], *middle), bound(w[1:], *middle)], axis=0)

    def _bound_if_unsteady(self, chi: Array) -> Array:
        """On χ, which can fall no faster than the residuals of some allowed burn change."""
        unburned = self.fits.residuals - matvec(self.fits.slopes, self.fits.u)
        change = np.linalg.norm(self._change, axis=(1, 2)) + np.linalg.norm(np.diff(unburned, axis=0), axis=1)
        by_change = (chi[:-1] + chi[1:] - change) / 2 - _BULGE * change
        # A smooth curve leaves its chord by a share of it that shrinks with the angle that it turns through.
        by_duality = self._dual_bound(unburned) - _BULGE * self.widths * change
        return np.maximum(by_change, np.where(self._is_smooth, by_duality, 0.0))

    @cached_property
    def lowest(self) -> Array:
        """No allowed burn in the gap has a smaller χ²."""
        chi = np.sqrt(self.fits.chi_square)
        at_ends = np.minimum(chi[:-1], chi[1:])
        lowest = np.where(self.is_steady, self.nearest - _BULGE * self.chord, self._bound_if_unsteady(chi))
        # A fit that left the stored flow says nothing of its gap.
        lowest = np.where(self.is_point | np.isinf(chi[:-1] + chi[1:]), at_ends, lowest)
        return np.clip(lowest, 0.0, at_ends) ** 2

    def costs(self, limit: float) -> tuple[Array, Array]:
        """Bounds on |u| among the burns in each gap whose χ² is within the limit; NaN where there is none."""
        may_fit = np.flatnonzero(self.lowest <= limit)
        ends = self.fits[np.r_[may_fit, may_fit + 1]]
        ellipsoids = ends.ellipsoids()
        limits = ends.chi_square + np.tile(limit - self.lowest[may_fit], 2)
        cheapest = np.linalg.norm(ellipsoids.cheapest(limits), axis=1).reshape(2, -1)
        dearest = np.linalg.norm(ellipsoids.ends(limits)[0], axis=1).reshape(2, -1)

        # Each end answers for its half of the gap, where I + X/2 stretches an impulse.
        stretches = np.linalg.svd(np.eye(3) + self._x[:, may_fit] / 2, compute_uv=False)
        low = (cheapest / np.maximum(stretches[..., 0], 1)).min(axis=0)
        high = (dearest / np.minimum(stretches[..., -1], 1)).max(axis=0)

        least = np.full(len(self.widths), np.nan)
        greatest = np.full(len(self.widths), np.nan)
        least[may_fit] = np.where(self.is_steady[may_fit], low, 0.0)
        greatest[may_fit] = np.where(self.is_steady[may_fit], np.minimum(high, 1.0), 1.0)
        return least, greatest
