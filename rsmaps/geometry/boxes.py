"""Boxes that divide the inputs of a swept set between them. The symbols are those of `swept_set`.

Each box has coordinates z of its own, in which the two balls have radius 1:

    u = R(ω (b − b₀)) M z_u,    b = z_b,    ξ = N z_ξ
    box = { z : lower ≤ z ≤ upper, |z_u| ≤ 1, |z_ξ| ≤ 1 }

M and N put first the directions that move y most. That impulse follows the velocity, so R rotates the axes
with it, at the angular velocity ω. A slice across the first axis is then a short part of a long image, at
every b of the box.

A box may also have a cut, c + g·z ≥ 0, which leaves out the trajectories that have fallen; see `cuts`.
"""

from dataclasses import dataclass, replace

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import cross, dot, lengths, matvec
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE, UNCERTAINTY
from rsmaps.geometry.arrays import TINY, subdivide, unit
from rsmaps.geometry.swept_set import MapWithJacobian, SweptSet

# A component of a gradient that is below this share of its length is rounding, and leads nowhere.
_NEGLIGIBLE = 1e-6
# Of a support point. Two gradients that lead to one corner must give the same bits, or a hull gains an edge
# that is only rounding, and has no normal.
_DECIMALS = 9
# These find a direction to a thousandth, and so a support point's height to a millionth of its box.
_BISECTIONS = 10


@dataclass(frozen=True)
class Boxes:
    """Methods take (variables, n) points z, and the (n,) number of each one's box."""

    f: MapWithJacobian
    lower: Array  # (variables, boxes)
    upper: Array
    axes: Array  # (boxes, variables, variables): M, 1 and N along the diagonal
    angular_velocity: Array  # (3, boxes): ω, in radians for each unit of b
    reference_time: Array  # (boxes,): b₀
    cuts: Array | None = None  # (1 + variables, boxes): c and g

    def __len__(self) -> int:
        return len(self.axes)

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    def take(self, which: Indices) -> "Boxes":
        return Boxes(
            self.f,
            self.lower[:, which],
            self.upper[:, which],
            self.axes[which],
            self.angular_velocity[:, which],
            self.reference_time[which],
            None if self.cuts is None else self.cuts[:, which],
        )

    def _rotation(self, z: Array, box: Indices) -> Array:
        return self.angular_velocity[:, box] * (z[BURN_TIME] - self.reference_time[box])

    def inputs(self, z: Array, box: Indices) -> Array:
        """x."""
        x = matvec(self.axes[box], z.T).T
        x[IMPULSE] = _rotate(x[IMPULSE], self._rotation(z, box))
        return x

    def evaluate(self, z: Array, box: Indices) -> tuple[Array, Array]:
        """(2, n) y, and (2, variables, n) ∂y/∂z."""
        x = self.inputs(z, box)
        rotation = self._rotation(z, box)
        y, jacobian = self.f(x)

        # The chain rule, for one coordinate of y at a time.
        du_dtau = cross(self.angular_velocity[:, box], x[IMPULSE])
        for gradient in jacobian:
            gradient[BURN_TIME] += dot(gradient[IMPULSE], du_dtau)
            gradient[IMPULSE] = _rotate(gradient[IMPULSE], -rotation)
        return y, (jacobian.transpose(2, 0, 1) @ self.axes[box]).transpose(1, 2, 0)

    def support_points(self, gradients: Array, box: Indices) -> Array:
        """The z of each box that maximises gradient·z."""
        z = self._uncut_support(gradients, box)
        if self.cuts is not None:
            fallen = np.flatnonzero(self._cut_at(z, box) < 0)
            if len(fallen):
                z[:, fallen] = self._support_on_cut(gradients[:, fallen], z[:, fallen], box[fallen])
        return z

    def _cut_at(self, z: Array, box: Indices) -> Array:
        assert self.cuts is not None
        return self.cuts[0, box] + dot(self.cuts[1:, box], z)

    def highest_cuts(self) -> Array:
        """(boxes,): the most of c + g·z. A box is empty if that is negative."""
        assert self.cuts is not None
        each = np.arange(len(self))
        return self._cut_at(self._uncut_support(self.cuts[1:], each), each)

    def _support_on_cut(self, gradients: Array, fallen: Array, box: Indices) -> Array:
        """By bisection on the cut's Lagrange multiplier, which turns each gradient towards g.

        That leaves two support points, one on each side of the cut. The answer is on the line between them.
        """
        assert self.cuts is not None
        widths = self.widths[:, box]
        start, end = (way / (lengths(way * widths) + TINY) for way in (gradients, self.cuts[1:, box]))
        flying = self._uncut_support(end, box)
        share = np.full(len(box), 0.5)
        for step in 0.5 ** np.arange(2, 2 + _BISECTIONS):
            z = self._uncut_support(start + share * (end - start), box)
            is_flying = self._cut_at(z, box) >= 0
            flying = np.where(is_flying, z, flying)
            fallen = np.where(is_flying, fallen, z)
            share += np.where(is_flying, -step, step)
        height = self._cut_at(flying, box)
        z = flying + (fallen - flying) * (height / (height - self._cut_at(fallen, box) + TINY))
        return np.round(z, _DECIMALS)

    def _uncut_support(self, gradients: Array, box: Indices) -> Array:
        lower = self.lower[:, box]
        upper = self.upper[:, box]
        z = np.where(gradients > 0, upper, lower)
        for ball in (IMPULSE, UNCERTAINTY):
            z[ball] = _support_in_ball(gradients[ball], lower[ball], upper[ball])
        return z

    def support_points_of_each(self, gradients: Array) -> Array:
        """The same for k gradients a box. Both arrays are (variables, boxes, k)."""
        variables, count, k = gradients.shape
        box = np.arange(count).repeat(k)
        return self.support_points(gradients.reshape(variables, -1), box).reshape(gradients.shape)

    def split(self, which: Indices, variable: Indices, counts: Indices) -> "Boxes":
        """These boxes, each in so many equal parts along its variable, less the parts that miss a ball."""
        parent, place = subdivide(counts)
        parts = self.take(which[parent])
        cut = variable[parent], np.arange(len(parts))
        width = parts.widths[cut] / counts[parent]

        lower = parts.lower.copy()
        lower[cut] += width * place
        upper = parts.upper.copy()
        upper[cut] = lower[cut] + width

        nearest = np.clip(0.0, lower, upper)
        meets_balls = (lengths(nearest[IMPULSE]) < 1) & (lengths(nearest[UNCERTAINTY]) < 1)
        return replace(parts, lower=lower, upper=upper).take(np.flatnonzero(meets_balls))


def first_boxes(swept: SweptSet, intervals: Array) -> Boxes:
    """A box for each of these (2, n) intervals of b, with the whole of both balls."""
    if swept.last_burn > 0:
        # The window's ends often reach furthest, where no slope leads to them, so each has a flat box.
        intervals = np.c_[[0.0, 0.0], intervals, [swept.last_burn, swept.last_burn]]
    upper = np.ones((swept.input_count, intervals.shape[1]))
    lower = -upper
    lower[BURN_TIME], upper[BURN_TIME] = intervals
    middles = intervals.mean(axis=0)
    axes = _principal_axes(swept, middles)
    if not swept.orbit_axes:
        return Boxes(swept.f, lower, upper, axes, _angular_velocity(swept, intervals), middles)

    first, middle, last = (swept.orbit_axes(b) for b in (intervals[0], middles, intervals[1]))
    axes[:, IMPULSE, IMPULSE] = swept.radius * middle.mT
    angles = np.arccos(np.clip(dot(first[:, 0].T, last[:, 0].T), -1, 1))
    omega = middle[:, 2].T * angles / (intervals[1] - intervals[0] + TINY)
    return Boxes(swept.f, lower, upper, axes, omega, middles)


def _principal_axes(swept: SweptSet, burn_times: Array) -> Array:
    """(n, variables, variables). M and N are the right singular vectors of A and B, times the radii."""
    radii = np.ones(swept.input_count)
    radii[IMPULSE] = swept.radius
    radii[UNCERTAINTY] = swept.sigmas
    axes = np.tile(np.diag(radii), (len(burn_times), 1, 1))
    _, jacobian = swept.f(swept.nominal_inputs(burn_times))
    for ball in (IMPULSE, UNCERTAINTY):
        directions = np.linalg.svd(jacobian[:, ball].T).U
        axes[:, ball, ball] = axes[:, ball, ball] @ directions
    return axes


def _angular_velocity(swept: SweptSet, intervals: Array) -> Array:
    """(3, n): ω of the impulse that moves y most, from its direction at the two ends of each interval."""
    _, jacobian = swept.f(swept.nominal_inputs(intervals.ravel()))
    svd = np.linalg.svd(jacobian[:, IMPULSE].transpose(2, 0, 1))
    first, last = np.split(svd.Vh[:, 0].T, 2, axis=1)

    # A singular vector has either sign, so the lesser of the two rotations is taken.
    cosine = dot(first, last)
    axis = cross(first, last) * np.sign(cosine)
    angle = np.arctan2(lengths(axis), np.abs(cosine))
    duration = intervals[1] - intervals[0]
    omega = angle * axis / (lengths(axis) * duration + TINY)

    # A round image has no such impulse, and its axes stay still.
    flattening = 1 - svd.S[:, 1] / (svd.S[:, 0] + TINY)
    return omega * flattening.reshape(intervals.shape).prod(axis=0)


def _rotate(vectors: Array, rotation: Array) -> Array:
    """Rodrigues's formula, for (3, n) rotations that are given as the axis times the angle θ."""
    theta = lengths(rotation)
    sine_term = np.sinc(theta / np.pi)  # sin θ / θ
    cosine_term = np.sinc(theta / (2 * np.pi)) ** 2 / 2  # (1 − cos θ) / θ²
    across = cross(rotation, vectors)
    return vectors + sine_term * across + cosine_term * cross(rotation, across)


def _support_in_ball(gradient: Array, lower: Array, upper: Array) -> Array:
    """The z that maximises g·z, with lower ≤ z ≤ upper and |z| ≤ 1. All are (k, n).

    By Lagrange's conditions z = clip(λg), with the largest λ that keeps |z| ≤ 1.
    """
    g = unit(gradient)
    multiplier = np.ones(g.shape[1])
    is_clipped = ((g < lower) | (g > upper)).any(axis=0)
    if is_clipped.any():
        multiplier[is_clipped] = _largest_multiplier(
            g[:, is_clipped], lower[:, is_clipped], upper[:, is_clipped]
        )
    return np.clip(np.round(multiplier * g, _DECIMALS), lower, upper)


def _largest_multiplier(g: Array, lower: Array, upper: Array) -> Array:
    """(n,): λ. Between the breakpoints at which λg meets a bound, |clip(λg)|² is linear in λ²."""
    divisor = np.where(np.abs(g) > TINY, g, TINY)
    breakpoints = np.vstack([np.zeros(g.shape[1]), lower / divisor, upper / divisor])
    breakpoints = np.sort(breakpoints.clip(0.0, 1 / _NEGLIGIBLE), axis=0)
    z = np.clip(breakpoints[:, None] * g, lower, upper)
    squares = np.einsum("bkn,bkn->bn", z, z)

    # The two breakpoints on either side of |z| = 1. Both are the last if the box's corner is in the ball.
    column = np.arange(g.shape[1])
    inside = np.count_nonzero(squares[1:] <= 1, axis=0)
    outside = np.minimum(inside + 1, len(breakpoints) - 1)
    share = (1 - squares[inside, column]) / (squares[outside, column] - squares[inside, column] + TINY)
    low = breakpoints[inside, column] ** 2
    high = breakpoints[outside, column] ** 2
    return np.sqrt(low + share * (high - low))
