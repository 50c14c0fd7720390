"""The forces that the model lacks, as a linear Gaussian chain along the nominal orbit.

On each of the radial, transverse and normal axes there is a steady acceleration of one sigma. On each axis
there is also white noise, whose mean over the noise's time has that sigma.
The noise acts as kicks at the nodes of the chain. A deviation is (δr, δv, δt) at a fixed s.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps._units import DAY
from rsmaps.flow.form import OBSERVED
from rsmaps.patches.vectors import groups


def noise_time(period: float) -> float:
    """One revolution, or a day if that is shorter."""
    return min(period, DAY)


@dataclass(frozen=True, eq=False)
class Noise:
    sigma: float  # km/s²
    time: float  # s
    s: Array  # (nodes,)
    seconds: Array
    axes: Array  # (nodes, 3, 3): rows are R, T and N
    transitions: Array  # (nodes, 7, 7): from the node before

    @cached_property
    def _chain(self) -> tuple[Array, Array]:
        """(nodes, 10, 10): the transitions with the steady acceleration in sigmas, and the covariances."""
        count, halves = len(self.s), np.diff(self.seconds, prepend=self.seconds[0]) / 2
        steps, pushes = np.tile(np.eye(10), (count, 1, 1)), self.sigma * self.axes.transpose(0, 2, 1)
        # Half of each step's kick comes before it, and half after.
        early = self.transitions[:, :, 3:6]
        steps[:, :7, :7] = self.transitions
        steps[:, :7, 7:] = halves[:, None, None] * early @ np.roll(pushes, 1, axis=0)
        steps[:, 3:6, 7:] += halves[:, None, None] * pushes
        covariances = np.zeros((count, 10, 10))
        covariances[:, :7, :7] = early @ early.transpose(0, 2, 1)
        covariances[:, 3:6, 3:6] += np.eye(3)
        covariances *= self.sigma**2 * self.time * halves[:, None, None]
        covariances[0, 7:, 7:] = np.eye(3)
        for k in range(1, count):
            covariances[k] += steps[k] @ covariances[k - 1] @ steps[k].T
        return steps, covariances

    @cached_property
    def _roots(self) -> Array:
        """(nodes, 4, 4). Cholesky's factor changes smoothly from node to node, as eigenvectors may not."""
        covariances = self._chain[1][:, OBSERVED][:, :, OBSERVED]
        lifted = covariances * (1 + 1e-10 * np.eye(4)) + 1e-60 * np.eye(4)
        return np.asarray(np.linalg.cholesky(lifted), float)

    def _between(self, s: Array) -> tuple[Indices, Array]:
        index = np.interp(np.nan_to_num(s), self.s, np.arange(len(self.s)))
        before = np.minimum(index.astype(int), len(self.s) - 2)
        return before, index - before

    def root(self, s: Array) -> Array:
        """(4, 4, n): from four standard normal numbers to the deviation of r and t."""
        before, share = self._between(s)
        return ((1 - share) * self._roots[before].T + share * self._roots[before + 1].T).transpose(1, 0, 2)

    def largest_sigmas(self, first: float, last: float) -> Array:
        """Of r and t between these values of s. The root is linear between nodes, so it peaks at one."""
        s = np.r_[first, self.s[(first < self.s) & (self.s < last)], last]
        return np.linalg.norm(self.root(s), axis=1).max(axis=1)

    def joint_covariance(self, s: Array) -> Array:
        """(n, 4, n, 4): of the deviations of r and t at these values of s."""
        ranked, (steps, covariances) = np.argsort(s), self._chain
        before, shares = self._between(s[ranked])
        joint, observed = np.zeros((4 * len(s), 4 * len(s))), np.eye(10)[OBSERVED]
        # The covariance of the chain's state at one node with the deviations that come before it.
        carried, reached = np.zeros((10, 0)), 0
        for node, own in groups(before):
            carried = reduce(np.matmul, steps[node:reached:-1], np.eye(10)) @ carried
            step, known, reached = steps[node + 1], covariances[node], node + 1
            kick = covariances[node + 1] - step @ known @ step.T
            # Each deviation comes from the state at the node, and from its share of the next kick.
            by_kick = np.kron(shares[own, None], observed)
            by_state = np.kron(1 - shares[own, None], observed) + by_kick @ step
            rows, first = slice(4 * own[0], 4 * own[-1] + 4), 4 * own[0]
            joint[rows, :first] = by_state @ carried
            joint[:first, rows] = joint[rows, :first].T
            joint[rows, rows] = by_state @ known @ by_state.T + by_kick @ kick @ by_kick.T
            carried = np.hstack([step @ carried, step @ known @ by_state.T + kick @ by_kick.T])
        blocks, back = joint.reshape(len(s), 4, len(s), 4), np.argsort(ranked)
        return blocks if (np.diff(ranked) > 0).all() else blocks[back][:, :, back]
