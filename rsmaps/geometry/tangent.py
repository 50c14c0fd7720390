"""The conditions that a target sets, and their derivatives, at one point of a piece."""

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.pieces import CLOCK, Piece, Targets, Variables
from rsmaps.patches.vectors import dot, lengths

# An answer may miss by this many slacks, which leaves room between "found" and "ruled out".
LANDING = 1.5
# A step is short at this many dv_max, for two conditions and for three, which fix u; and in the spread.
SHORT_STEP, SHORT_SPREAD_STEP = {2: 1e-3, 3: 2e-2}, 3e-3
# A step of the approach is at most half this long.
_APPROACH_STEP = 1.5
# Second derivatives only steer, so terms past this degree are not worth their cost.
_CURVATURE_DEGREE = 4


class Tangent:
    """The conditions at a point, without the clock, in rows that make the allowed miss a unit ball."""

    def __init__(
        self,
        piece: Piece,
        variables: Variables,
        slack: float,
        x: Array,
        targets: Targets,
        curvature: bool = False,
    ) -> None:
        self._variables, self._half, self._slack, self._pairs = (
            variables,
            piece.half[:3, None],
            slack,
            piece.polynomial.pairs,
        )
        jets, self._second = piece.polynomial.jets(x, _CURVATURE_DEGREE * curvature)
        jets[:, 0] -= targets.points
        self._rows = targets.rows
        self.ahead = True if targets.lines is None else dot(jets[:, 0], targets.lines) > 0
        if targets.rows is not None:
            jets = np.einsum("jin,ian->jan", targets.rows, jets)
        if variables.clock:
            self._clock = jets[-1] / jets[-1, 1 + CLOCK]
            self._speeds = jets[:-1, 1 + CLOCK] / jets[-1, 1 + CLOCK]
            jets = jets[:-1] - jets[:-1, 1 + CLOCK, None] * self._clock
        if variables.spread:
            spread = jets[:, 1 + variables.boxed :]
            self._in_km = -jets[:, 0], np.concatenate([jets[:, 1:4] / self._half, spread], axis=1)
            jets[:, 0] -= np.einsum("ian,an->in", spread, x[variables.boxed :])
            basis = shortest(jets[:, 0], spread, slack)[1]
            self._spread, self._scaling = basis[:, : variables.spread], basis[:, variables.spread :] / slack
            jets = np.einsum("jin,ian->jan", self._scaling, jets[:, : 1 + variables.boxed])
        else:
            jets /= slack
        self.miss, self.jacobian = -jets[:, 0], jets[:, 1:4] / self._half
        self.by_burn_time = jets[:, -1]

    def _completed(self, step: Array) -> Array:
        """A change of u as one of the variables that have second derivatives."""
        local = step / self._half
        completed = np.zeros((self._variables.boxed, step.shape[1]))
        completed[:3] = local
        if self._variables.clock:
            completed[CLOCK] = -dot(self._clock[1:4], local)
        return completed

    def _conditions(self, outputs: Array) -> Array:
        if self._rows is not None:
            outputs = np.einsum("jin,in->jn", self._rows, outputs)
        if self._variables.clock:
            outputs = outputs[:-1] - self._speeds * outputs[-1]
        if self._variables.spread:
            return np.einsum("jin,in->jn", self._scaling, outputs)
        return outputs / self._slack

    def bend(self, first: Array, second: Array) -> Array:
        """The conditions' second derivative along two changes of the variables."""
        products = np.empty(self._second.shape[1:])
        for row, a, b in zip(products, *self._pairs, strict=True):
            np.multiply(first[a], second[b], out=row)
            if a != b:
                row += first[b] * second[a]
        return self._conditions(np.einsum("ikn,kn->in", self._second, products))

    def bends(self, axes: Array) -> Array:
        """(conditions, 6, n): the second derivatives for each pair of three changes of u."""
        whole = np.array([self._completed(axis) for axis in axes])
        size, (a, b) = whole.shape[1], self._pairs
        place = np.empty((size, size), int)
        place[a, b] = place[b, a] = np.arange(len(a))
        second = self._second[:-1] - self._speeds[:, None] * self._second[-1]
        halfway = np.einsum("iabn,jbn->ijan", second[:, place], whole)
        pairs = zip(*np.triu_indices(3), strict=True)
        return (
            np.stack([np.einsum("ian,an->in", halfway[:, j], whole[k]) for j, k in pairs], axis=1)
            / self._slack
        )

    def bend_in_impulse(self, first: Array, second: Array) -> Array:
        return self.bend(self._completed(first), self._completed(second))

    def approach(self) -> Array:
        """A damped change of the impulse and the spread together, which mends the long axes first."""
        miss, jacobian = self._in_km
        step = shortest(miss, jacobian, lengths(miss) / _APPROACH_STEP + self._slack)[0]
        change = np.zeros((self._variables.total, miss.shape[1]))
        change[:3], change[self._variables.boxed :] = step[:3] / self._half, step[3 : -len(miss)]
        if self._variables.clock:
            change[CLOCK] = -self._clock[0] - dot(self._clock[1:], change)
        return change

    def idle(self, x: Array) -> Array:
        """The part of the spread's variables that does not move the image. The least spread has none."""
        spread = x[self._variables.boxed :]
        return spread - np.einsum("ian,in->an", self._spread, np.einsum("ian,an->in", self._spread, spread))

    def change(
        self, x: Array, step: Array, left: Array, spreading: Mask | bool = True, kept: Array | float = 0.0
    ) -> Array:
        """Of all the variables, for a `step` in u. The spread takes up `left`, the miss that remains."""
        change, boxed = np.zeros_like(x), self._variables.boxed
        change[:3] = step / self._half
        if self._variables.spread:
            change[boxed:] = spreading * (
                np.einsum("ian,in->an", self._spread, left / np.maximum(lengths(left), 1.0))
                - x[boxed:]
                + kept
            )
        if self._variables.clock:
            change[CLOCK] = -self._clock[0] - dot(self._clock[1:], change)
        return change

    def lands(self, x: Array) -> Mask:
        if not self._variables.spread:
            near = lengths(self.miss) <= LANDING
        else:
            # The slack's share of the ellipsoid has the same room as it has alone.
            share = self._slack * lengths(np.einsum("jin,jn->in", self._scaling, self.miss))
            near = lengths(self.miss) <= 1 + SHORT_SPREAD_STEP + (LANDING - 1) * share / LANDING
        change = self.change(x, np.zeros_like(x[:3]), self.miss)
        if self._variables.spread:
            near &= lengths(change[self._variables.boxed :]) <= 20 * SHORT_SPREAD_STEP
            # Any allowed point that is on the target will do, whether or not its spread is the least.
            near |= (lengths(self._in_km[0]) <= self._slack) & (lengths(x[self._variables.boxed :]) <= 1)
            change[CLOCK] = np.minimum(np.abs(change[CLOCK]), np.abs(self._clock[0]))
        near &= self.ahead
        # The miss was taken along the tangent in s, which holds only over a short way.
        return near & (np.abs(change[CLOCK]) < SHORT_STEP[2]) if self._variables.clock else near


def shortest(goal: Array, jacobian: Array, root: Array | float) -> tuple[Array, Array]:
    """The shortest x with [J, root·I] x = goal, and an orthonormal basis of that matrix's rows."""
    # Gram-Schmidt keeps its digits on a needle-thin set.
    width = jacobian.shape[1]
    basis, along = np.zeros((len(goal), width + len(goal), goal.shape[1])), goal.copy()
    for i, row in enumerate(basis):
        row[:width], row[width + i] = jacobian[i], root
        for earlier in range(i):
            overlap = dot(row, basis[earlier])
            row -= overlap * basis[earlier]
            along[i] -= overlap * along[earlier]
        scale = 1 / lengths(row)
        row *= scale
        along[i] *= scale
    return np.einsum("in,ian->an", along, basis), basis
