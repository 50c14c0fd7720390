"""A state map as polynomials in the causes, which the inverse problem needs for its bounds.

The map is a polynomial of a polynomial, with far too many terms when multiplied out. So it is fitted again,
on boxes of burn times, for just the segment that is asked about.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array, Indices
from rsmaps.errors import MapError
from rsmaps.flow.form import CAUSE_BURN, CAUSE_STATE, SIGMA_RADIUS, Expansion
from rsmaps.flow.series import Series
from rsmaps.patches.ball_fits import Orders, ball_fit, fit_effect
from rsmaps.patches.polynomial import chebyshev_powers
from rsmaps.patches.sparse import powers_of

# A box holds at most so many radians of burns, and is halved at most so many times.
_LONGEST_BOX, _MOST_HALVINGS = np.pi, 7
_BURN_NODES = chebyshev.chebpts2(13)
# Places in the segment at which a miss is measured.
_PLACES = chebyshev.chebpts2(7)
# Where the error moves a burn along the orbit, its first axis gets so many more powers for each radian.
_POWERS_A_RADIAN, _MOST_POWERS = 3, 4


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
        """For each end: its b, the share of its shift, and the derivative of that share."""
        last, (first, second) = self.edges[-1], self.lengths
        if not last:
            return [(0.0, np.ones(len(b)), 0.0)]
        return [
            (0.0, np.maximum(1 - b / first, 0), -1 / first),
            (last, np.maximum(1 - (last - b) / second, 0), 1 / second),
        ]

    def largest_shift(self, first: float, last: float) -> float:
        shares = [weights for _, weights, _ in self.weights(np.array([first, last]))]
        return float(sum(shift * share for shift, share in zip(self.shifts, shares, strict=False)).max())


def expansions(
    coast: Series, starts: Callable[[Array], Array], ramps: Ramps, sigmas: float, allowed: Array
) -> list[Expansion]:
    """`starts` takes causes. The result is within `allowed` of r and t, for errors of up to `sigmas`."""
    refit = _Refit(coast, starts, sigmas, allowed)
    unburned_powers, unburned = refit.unburned()
    pending, found = [(first, last, 0) for first, last in pairwise(ramps.edges)], []
    known: dict[int, Orders] = {}
    for first, last, halvings in pending:
        shift = ramps.largest_shift(first, last) * sigmas / SIGMA_RADIUS
        principal = min(1 + round(_POWERS_A_RADIAN * shift), _MOST_POWERS)
        orders = known.get(principal, Orders(joint=2 if sigmas else 0, principal=principal))
        powers, table, known[principal], is_smooth = refit.burns(first, last, orders)
        if is_smooth:
            lower, upper = np.array([-1, -1, -1, first]), np.array([1, 1, 1, last])
            powers, table = np.vstack([unburned_powers, powers]), np.vstack([unburned, table])
            found.append(Expansion(powers, table, np.eye(3), lower, upper))
        elif halvings < _MOST_HALVINGS:
            pending += [(*ends, halvings + 1) for ends in pairwise([first, (first + last) / 2, last])]
        else:
            raise _too_curved()
    return found


def _too_curved() -> MapError:
    return MapError("the set is too curved to search at this time; try a lower confidence or an earlier time")


class _Refit(NamedTuple):
    coast: Series
    starts: Callable[[Array], Array]
    sigmas: float
    allowed: Array

    def _sizes(self, series: Array) -> Array:
        """(powers of s, r and t, ...) gives the largest size along s, over what is allowed."""
        places = powers_of(_PLACES, len(series) - 1)
        values = (places.T @ series.reshape(len(series), -1)).reshape(len(_PLACES), 4, -1)
        squares = np.einsum("kin,kin,i->kn", values, values, self.allowed**-2.0)
        return np.sqrt(squares.max(axis=0)).reshape(series.shape[2:])

    def _causes(self, points: Array, b: float = 0.0) -> Array:
        return np.vstack([points[:3], np.full(points.shape[1], b), self.sigmas * points[3:]])

    def _coasts(self, errors: Array) -> Array:
        return self.coast.in_s(self.starts(self._causes(np.pad(errors, ((3, 0), (0, 0))))))

    def unburned(self) -> tuple[Indices, Array]:
        """The powers and the table of a coast. It is a polynomial in the error, so the fit is exact."""
        nominal = self._coasts(np.zeros((0, 1)))
        if not self.sigmas:
            return np.zeros((1, CAUSE_STATE.stop), int), nominal.T
        exact = ball_fit(max(int(self.coast.powers.sum(axis=1).max()), 1), 6)
        table = np.concatenate([nominal, exact.fit(self._coasts(exact.nodes) - nominal)[0]], axis=2)
        return np.pad(exact.powers, ((1, 0), (CAUSE_STATE.start, 0))), table.T

    def burns(self, first: float, last: float, orders: Orders) -> tuple[Indices, Array, Orders, bool]:
        """What a burn in this box adds, the orders that it took, and whether the box is short enough."""
        nodes = _BURN_NODES if last > first else np.zeros(1)

        def effect(points: Array) -> Array:
            causes = np.hstack([self._causes(points, b) for b in first + (last - first) * (nodes + 1) / 2])
            burned = self.coast.in_s(self.starts(causes))
            return burned.reshape(*burned.shape[:2], len(nodes), -1) - self._coasts(points[3:])[:, :, None]

        # Half of what is allowed goes to the fit, and a quarter each to the box's length and dropped terms.
        fitted = fit_effect(
            effect,
            lambda left, is_joint: (2 if is_joint or not self.sigmas else 4) * float(self._sizes(left).max()),
            orders,
        )
        if not fitted.miss <= 1:
            raise _too_curved()
        table = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)) @ fitted.coefficients
        sizes = self._sizes(table)
        is_smooth = len(nodes) == 1 or sizes[-1].sum() < 0.25
        ranked = np.argsort(sizes, axis=None)
        dropped = ranked[np.cumsum(sizes.flat[ranked]) < 0.25]
        table.reshape(-1, sizes.size)[:, dropped] = 0.0
        table = chebyshev_powers(len(nodes)).T @ table
        degree, term = np.nonzero(table.any(axis=(0, 1)))
        powers = np.insert(fitted.powers[term], CAUSE_BURN, degree, axis=1)
        return powers, table[:, :, degree, term].T, fitted.orders, is_smooth
