"""A state map as polynomials in the causes, which the inverse problem needs for its bounds.

The map is a polynomial of a polynomial, with far too many terms when multiplied out. So it is fitted again,
on boxes of burn times, for just the segment that is asked about.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array
from rsmaps.flow.form import CAUSE_BURN, CAUSE_STATE, SIGMA_RADIUS, Expansion, Leeway
from rsmaps.flow.series import Series
from rsmaps.patches.ball_fits import Orders, ball_fit, fit_effect, largest_on_ball
from rsmaps.patches.polynomial import chebyshev_powers
from rsmaps.patches.sparse import powers_of

# A box holds at most so many radians of burns, and is halved at most so many times.
_LONGEST_BOX, _MOST_HALVINGS = np.pi, 3
_BURN_NODES = chebyshev.chebpts2(13)
# Places in the segment at which a miss is measured.
_PLACES = chebyshev.chebpts2(7)
# Radians. A shift this small moves no trajectory by a millionth of what its burn does.
NO_SHIFT = 1e-6
# Where the error moves a burn along the orbit, its first axis gets so many more powers for each radian.
_POWERS_A_RADIAN, _MOST_POWERS = 3, 4
# Shares of the leeway: for high powers of s, for the terms that are dropped, and for a box's last terms.
_NEGLIGIBLE, _DROPPED, _ROUGH = 0.02, 0.4, 2.0
# Joint terms are so many that a miss of this many leeways, and a little more slack, is the better bargain.
_JOINT_LEEWAYS = 6.0

# From (3, n) impulses, their (6 or 0, n) errors in the unit ball, and k rows b of the causes, to the
# (7, k, n) starts.
Burned = Callable[[Array, Array, Array], Array]


class Ramps(NamedTuple):
    """A burn's own s is its row b of the causes, plus a share of the shift at each end of the window.

    That shift takes a trajectory from the nominal's s at the time of that end to its own.
    """

    edges: Array  # of the boxes of b, from 0 to the last burn
    lengths: tuple[float, float]  # over which each share falls from 1 to 0
    shifts: tuple[float, float]  # the largest

    @classmethod
    def over(cls, last: float, first_shift: float, last_shift: float) -> "Ramps":
        boxes = 1 + int(last / _LONGEST_BOX)
        # A ramp is whole boxes, and twice as long as its shift, so that s still rises with b.
        counts = [1 + int(2 * shift * boxes / (last + 1e-12)) for shift in (first_shift, last_shift)]
        first, second = np.array(counts) * last / boxes if sum(counts) <= boxes else (last, last)
        return cls(np.linspace(0, last, boxes + 1), (first, second), (first_shift, last_shift))

    def weights(self, b: Array) -> list[tuple[float, Array, float]]:
        """For each end that has a shift: its b, the share of its shift, and the derivative of that share."""
        last = float(self.edges[-1])
        if not last:
            return [(0.0, np.ones(len(b)), 0.0)] if self.shifts[0] > NO_SHIFT else []
        first, second = self.lengths
        ends = [
            (0.0, np.maximum(1 - b / first, 0), -1 / first),
            (last, np.maximum(1 - (last - b) / second, 0), 1 / second),
        ]
        return [end for end, shift in zip(ends, self.shifts, strict=True) if shift > NO_SHIFT]

    def largest_shift(self, first: float, last: float) -> float:
        ends = self.weights(np.array([first, last]))
        return float(np.max(sum(self.shifts[int(end > 0)] * share for end, share, _ in ends)))


def expansions(
    coast: Series, spread: Array, burned: Burned, ramps: Ramps | None, sigmas: float, leeway: Leeway
) -> list[Expansion]:
    """For errors of up to `sigmas`. `coast` is over the arc that is wanted. With no `ramps` nothing burns."""
    refit = _Refit(coast, spread * sigmas / SIGMA_RADIUS, burned, sigmas, leeway)
    unburned = refit.unburned()
    if not ramps:
        return [unburned]
    pending, found = [(first, last, 0) for first, last in pairwise(ramps.edges)], []
    known: dict[int, Orders] = {}
    for first, last, halvings in pending:
        shift = ramps.largest_shift(first, last) * sigmas / SIGMA_RADIUS
        principal = min(1 + round(_POWERS_A_RADIAN * shift), _MOST_POWERS)
        orders = known.get(principal, Orders(joint=2 if sigmas else 0, principal=principal))
        added, known[principal], tail = refit.burns(first, last, orders)
        if tail > _ROUGH and halvings < _MOST_HALVINGS:
            pending += [(*ends, halvings + 1) for ends in pairwise([first, (first + last) / 2, last])]
            continue
        table = np.zeros((len(unburned.table) + len(added.table), *unburned.table.shape[1:]))
        table[: len(unburned.table)], table[len(unburned.table) :, :, : added.table.shape[2]] = (
            unburned.table,
            added.table,
        )
        found.append(added._replace(powers=np.vstack([unburned.powers, added.powers]), table=table))
    return found


class _Refit:
    """Sizes are over the leeway."""

    def __init__(self, coast: Series, spread: Array, burned: Burned, sigmas: float, leeway: Leeway) -> None:
        self._coast, self._spread, self._burned, self._sigmas, self._leeway = (
            coast,
            spread,
            burned,
            sigmas,
            leeway,
        )
        self._scales = 1 / np.array([*[leeway.position] * 3, leeway.time])
        # A burn's effect is a difference, which needs neither the nominal nor its high powers of s.
        varying = coast.powers.sum(axis=1) > 0
        tails = np.cumsum((self._scales @ np.abs(coast.table[varying]).sum(axis=0))[::-1])[::-1]
        self._changes = Series(
            coast.powers, coast.table[:, :, : max((tails > _NEGLIGIBLE).sum(), 1)] * varying[:, None, None]
        )

    def _sizes(self, series: Array) -> Array:
        """(powers of s, r and t, ...) gives the largest size along s."""
        values = powers_of(_PLACES, len(series) - 1).T @ series.reshape(len(series), -1)
        squares = self._scales**2 @ values.reshape(len(_PLACES), 4, -1) ** 2
        return np.sqrt(squares.max(axis=0)).reshape(series.shape[2:])

    def unburned(self) -> Expansion:
        """A coast is a polynomial in the error, so its fit is exact."""
        powers, table = (
            np.zeros((1, CAUSE_STATE.stop), int),
            self._coast.in_s(np.zeros((len(self._spread), 1))),
        )
        if self._sigmas:
            exact = ball_fit(max(int(self._coast.powers.sum(axis=1).max()), 1), 6)
            fitted = exact.fit(self._coast.in_s(self._spread @ exact.nodes) - table)[0]
            powers, table = np.pad(exact.powers, ((1, 0), (CAUSE_STATE.start, 0))), np.dstack([table, fitted])
        return Expansion(powers, table.T, np.eye(3), np.array([-1.0, -1, -1, 0]), np.array([1.0, 1, 1, 0]))

    def burns(self, first: float, last: float, orders: Orders) -> tuple[Expansion, Orders, float]:
        """What a burn in this box adds, the orders that it took, and the size of its last terms in time."""
        nodes = _BURN_NODES if last > first else np.zeros(1)

        def effect(points: Array) -> Array:
            errors = points[3:] * self._sigmas / SIGMA_RADIUS
            starts = self._burned(points[:3], errors, first + (last - first) * (nodes + 1) / 2)
            after = self._changes.in_s(starts.reshape(len(starts), -1))
            before = self._changes.in_s(self._spread[:, : len(errors)] @ points[3:])
            return after.reshape(*after.shape[:2], len(nodes), -1) - before[:, :, None]

        fitted = fit_effect(
            effect, lambda left, is_joint: float(self._sizes(left).max()) / _JOINT_LEEWAYS**is_joint, orders
        )
        table = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)) @ fitted.coefficients
        sizes = (
            self._sizes(table) * largest_on_ball(fitted.powers[:, :3]) * largest_on_ball(fitted.powers[:, 3:])
        )
        tail = float(np.linalg.norm(sizes[-2:])) if len(nodes) > 1 else 0.0
        ranked = np.argsort(sizes, axis=None)
        table.reshape(-1, sizes.size)[:, ranked[np.cumsum(sizes.flat[ranked] ** 2) < (_DROPPED / 2) ** 2]] = (
            0.0
        )
        table = chebyshev_powers(len(nodes)).T @ table
        degree, term = np.nonzero(table.any(axis=(0, 1)))
        powers = np.insert(fitted.powers[term], CAUSE_BURN, degree, axis=1)
        excess = max(fitted.miss * _JOINT_LEEWAYS ** bool(self._sigmas) / 2 + tail + _DROPPED - 1, 0.0)
        box = np.eye(3), np.array([-1, -1, -1, first]), np.array([1, 1, 1, last])
        return Expansion(powers, table[:, :, degree, term].T, *box, excess), fitted.orders, tail
