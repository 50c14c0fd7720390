"""The forces that the model lacks, as a linear Gaussian chain along the nominal orbit.

On each of the radial, transverse and normal axes there is a steady acceleration of one sigma. On each axis
there is also white noise, whose mean over the noise's time has that sigma.
The noise acts as kicks at the nodes of the chain. A deviation is (δr, δv, δt) at a fixed s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps._units import DAY

# r and t, among a deviation's seven rows and the three of the steady acceleration.
_OBSERVED = [0, 1, 2, 6]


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
        covariances = self._chain[1][:, _OBSERVED][:, :, _OBSERVED]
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
        (before, share), (steps, covariances) = self._between(s), self._chain
        nodes, slots = np.unique([before, before + 1], return_inverse=True)
        joint, carried = np.zeros((len(nodes), 4, len(nodes), 4)), np.zeros((10, 0))
        for slot, node in enumerate(nodes):
            for k in range(nodes[max(slot - 1, 0)] + 1, node + 1):
                carried = steps[k] @ carried
            carried = np.hstack([carried, covariances[node][:, _OBSERVED]])
            joint[slot, :, : slot + 1] = carried[_OBSERVED].reshape(4, -1, 4)
            joint[: slot + 1, :, slot] = joint[slot, :, : slot + 1].transpose(1, 2, 0)
        picks = np.eye(len(nodes))[slots.reshape(2, -1)]
        weights = (1 - share[:, None]) * picks[0] + share[:, None] * picks[1]
        return np.einsum("ai,ipjq,bj->apbq", weights, joint, weights, optimize=True)
