"""The forces that the model lacks, as a linear Gaussian chain along the nominal orbit.

On each of the radial, transverse and normal axes there is a steady acceleration of one sigma. On each axis
there is also white noise, whose mean over the noise's time has that sigma.
The noise acts as kicks at the nodes of the chain. A deviation is (δr, δv, δt) at a fixed s. It is zero at the
case's own time, and grows from there both ways.
A small error of the state at that time may be carried along too.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.astro.units import DAY
from rsmaps.astro.vectors import groups
from rsmaps.dynamics.variables import POSITION_AND_TIME, VELOCITY

# The chain's state is the deviation, and then the steady acceleration in sigmas.
_DEVIATION = slice(0, 7)
_STEADY = slice(7, 10)
_CHAIN = 10


def noise_time(period: float) -> float:
    """One revolution, or a day if that is shorter."""
    return min(period, DAY)


def _between(nodes: Array, s: Array) -> tuple[Indices, Array]:
    """The node before each s, and the share of the way to the next."""
    index = np.interp(np.nan_to_num(s), nodes, np.arange(len(nodes)))
    before = np.minimum(index.astype(int), len(nodes) - 2)
    return before, index - before


def _interpolated(nodes: Array, values: Array, s: Array) -> Array:
    """(rows, columns, n), from a matrix at each node."""
    before, share = _between(nodes, s)
    return ((1 - share) * values[before].T + share * values[before + 1].T).transpose(1, 0, 2)


class _Chain(NamedTuple):
    """From the case's own time, one way."""

    s: Array  # increasing, so negated on the way back
    steps: Array  # (nodes, 10, 10): the transitions from the node before
    covariances: Array  # (nodes, 10, 10)

    def joint_covariance(self, s: Array, rows: list[int]) -> Array:
        """It goes from node to node, and carries the covariance with all the deviations so far."""
        ranked = np.argsort(s)
        nodes_before, shares = _between(self.s, s[ranked])
        size = len(rows)
        chosen = np.eye(_CHAIN)[rows]
        joint = np.zeros((size * len(s), size * len(s)))
        with_earlier = np.zeros((_CHAIN, 0))  # of the chain's state at the node that has been reached
        reached = 0
        for node, which in groups(nodes_before):
            with_earlier = reduce(np.matmul, self.steps[node:reached:-1], np.eye(_CHAIN)) @ with_earlier
            step = self.steps[node + 1]
            at_node = self.covariances[node]
            kick = self.covariances[node + 1] - step @ at_node @ step.T

            # Each deviation comes from the state at the node, and from its share of the next kick.
            by_kick = np.kron(shares[which, None], chosen)
            by_state = np.kron(1 - shares[which, None], chosen) + by_kick @ step
            earlier = slice(size * which[0])
            these = slice(size * which[0], size * (which[-1] + 1))
            joint[these, earlier] = by_state @ with_earlier
            joint[earlier, these] = joint[these, earlier].T
            joint[these, these] = by_state @ at_node @ by_state.T + by_kick @ kick @ by_kick.T

            with_earlier = np.hstack([step @ with_earlier, step @ at_node @ by_state.T + kick @ by_kick.T])
            reached = node + 1
        blocks = joint.reshape(len(s), size, len(s), size)
        unsorted = np.argsort(ranked)
        return blocks if (np.diff(ranked) > 0).all() else blocks[unsorted][:, :, unsorted]


@dataclass(frozen=True, eq=False)
class Noise:
    sigma: float  # km/s²
    time: float  # s
    s: Array  # (nodes,)
    seconds: Array
    axes: Array  # (nodes, 3, 3): rows are R, T and N
    transitions: Array  # (nodes, 7, 7): from the node before
    origin: int = 0  # the node at the case's own time
    spread: Array = field(default_factory=lambda: np.zeros((6, 6)))  # from sigmas to the state's error there

    def _chain(self, nodes: slice, s: Array, transitions: Array) -> _Chain:
        """P ← Φ·P·Φᵀ + Q. Half of each step's kick comes before it, and half after."""
        half_steps = np.diff(self.seconds[nodes], prepend=self.seconds[self.origin])[:, None, None] / 2
        by_early_kick = transitions[:, :, VELOCITY]
        accelerations = self.sigma * self.axes[nodes].mT

        steps = np.tile(np.eye(_CHAIN), (len(s), 1, 1))
        steps[:, _DEVIATION, _DEVIATION] = transitions
        steps[:, _DEVIATION, _STEADY] = half_steps * by_early_kick @ np.roll(accelerations, 1, axis=0)
        steps[:, VELOCITY, _STEADY] += half_steps * accelerations

        covariances = np.zeros((len(s), _CHAIN, _CHAIN))
        covariances[:, _DEVIATION, _DEVIATION] = by_early_kick @ by_early_kick.mT
        covariances[:, VELOCITY, VELOCITY] += np.eye(3)
        covariances *= self.sigma**2 * self.time * np.abs(half_steps)
        covariances[0, _STEADY, _STEADY] = np.eye(3)
        for k in range(1, len(s)):
            covariances[k] += steps[k] @ covariances[k - 1] @ steps[k].T
        return _Chain(s, steps, covariances)

    @cached_property
    def _forward(self) -> _Chain:
        nodes = slice(self.origin, None)
        return self._chain(nodes, self.s[nodes], self.transitions[nodes])

    @cached_property
    def _backward(self) -> _Chain:
        nodes = slice(self.origin, None, -1)
        inverses = np.linalg.inv(np.roll(self.transitions[nodes], 1, axis=0))
        return self._chain(nodes, -self.s[nodes], np.asarray(inverses, float))

    @cached_property
    def _covariances(self) -> Array:
        """Of the chain's state at each node."""
        return np.vstack([self._backward.covariances[:0:-1], self._forward.covariances])

    @cached_property
    def _by_state(self) -> Array:
        """(nodes, 7, 6): the deviation for one sigma of each error of the state."""
        found = np.tile(np.pad(self.spread, ((0, 1), (0, 0))), (len(self.s), 1, 1))
        if self.spread.any():
            for node in range(self.origin + 1, len(self.s)):
                found[node] = self.transitions[node] @ found[node - 1]
            for node in range(self.origin, 0, -1):
                found[node - 1] = np.linalg.solve(self.transitions[node], found[node])
        return found

    @cached_property
    def _roots(self) -> Array:
        return self._roots_of(POSITION_AND_TIME)

    @cached_property
    def _whole_roots(self) -> Array:
        return self._roots_of(list(range(_DEVIATION.stop)))

    def _roots_of(self, rows: list[int]) -> Array:
        """One for each node. Cholesky's factor changes smoothly between them, as eigenvectors may not."""
        of_deviation = self._covariances[:, _DEVIATION, _DEVIATION] + self._by_state @ self._by_state.mT
        identity = np.eye(len(rows))
        lifted = of_deviation[:, rows][:, :, rows] * (1 + 1e-10 * identity) + 1e-60 * identity
        return np.asarray(np.linalg.cholesky(lifted), float)

    def whole_root(self, s: Array) -> Array:
        """(7, 7, n): from seven standard normal numbers to the whole deviation."""
        return _interpolated(self.s, self._whole_roots, s)

    def root(self, s: Array) -> Array:
        """(4, 4, n): from four standard normal numbers to the deviation of r and t."""
        return _interpolated(self.s, self._roots, s)

    def largest_sigmas(self, first: float, last: float) -> Array:
        """Of r and t between these values of s. The root is linear between nodes, so it peaks at one."""
        s = np.r_[first, self.s[(first < self.s) & (self.s < last)], last]
        return np.linalg.norm(self.root(s), axis=1).max(axis=1)

    def joint_covariance(self, s: Array, rows: list[int] = POSITION_AND_TIME) -> Array:
        """(n, rows, n, rows): of these rows of the deviations at these values of s."""
        joint = self._by_forces(s, rows)
        if not self.spread.any():
            return joint
        by_state = _interpolated(self.s, self._by_state[:, rows], s)
        return joint + np.einsum("ikm,jkn->minj", by_state, by_state)

    def _by_forces(self, s: Array, rows: list[int]) -> Array:
        if not self.origin:
            return self._forward.joint_covariance(s, rows)
        # Across the case's own time, deviations share only the steady acceleration.
        by_steady = _interpolated(self.s, self._covariances[:, rows, _STEADY], s)
        joint = np.einsum("ikm,jkn->minj", by_steady, by_steady)
        is_earlier = s < self.s[self.origin]
        every_row = range(len(rows))
        for chain, is_on_it, sign in (self._backward, is_earlier, -1), (self._forward, ~is_earlier, 1):
            if is_on_it.any() and len(chain.s) > 1:
                on_chain = chain.joint_covariance(sign * s[is_on_it], rows)
                joint[np.ix_(is_on_it, every_row, is_on_it, every_row)] = on_chain
        return joint
