"""The Gaussian model of sightings: one covariance for all their errors, along one trajectory.

It is the sum of the sensor's noise, each night's bias and clock, each sighting's own error of time, the
maps' error, and the forces that the dynamics lack. The state's error is not in it, as it acts through the
curved flow: it is fitted, with a prior.
"""

from collections.abc import Callable

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.flow.flow import Located
from rsmaps.inference.measurements import Measurements
from rsmaps.patches.vectors import groups
from rsmaps.spaces.spacecraft import Spacecraft

# Another trajectory needs a model of its own if it changes an error's effect by this many sigmas.
_CHANGED = 0.1
# This share of each variance is added to it, so that rounding leaves the covariance positive definite.
_ROUNDING = 1e-12
# The least bend allows for the change that a model may ignore. Past the greatest, the forces hide it.
_BENDS = 0.01, 20.0


def _each_own(blocks: Array) -> Array:
    """(n, 3, n, 3), from the (n, 3, 3) covariances of errors that are independent."""
    covariance, each = np.zeros((len(blocks), 3, len(blocks), 3)), np.arange(len(blocks))
    covariance[each, :, each] = blocks
    return covariance


def _sensor(seen: Measurements) -> Array:
    """Each sighting's noise, and the bias that those of one night share."""
    noise = seen.noise.transpose(2, 0, 1)
    covariance = _each_own(noise)
    for _, night in groups(seen.nights):
        bias = np.nan_to_num(seen.bias_sigmas[night[0]]) ** 2 * np.eye(3)
        if np.isnan(seen.bias_sigmas[night[0]]) and seen.is_angles[night[0]]:
            # The mean of the night's frames is then as good as one typical frame.
            typical = np.linalg.inv(np.linalg.inv(noise[night, :2, :2]).mean(axis=0))
            bias[:2, :2] = (1 - 1 / len(night)) * typical
        covariance[night[:, None], :, night] += bias
    return covariance


def _slips(effects: Array, are_shared: Array) -> Array:
    """An error of time slips sightings along their track, by these (n, 3) effects."""
    return effects[:, :, None, None] * effects * are_shared[:, None, :, None]


def _maps(seen: Measurements, s: Array) -> Array:
    """Half of their variance is smooth over a radian of flight, so close sightings do not average it out."""
    correlation = (np.eye(len(s)) + np.exp(-np.abs(s[:, None] - s))) / 2
    return (np.outer(seen.map_error, seen.map_error) * correlation)[:, None, :, None] * np.eye(3)[:, None]


def _lower_inverse(lower: Array) -> Array:
    """By halves, since numpy's inverse takes no account of the zeros."""
    if len(lower) <= 64:
        return np.asarray(np.linalg.inv(lower), float)
    half, inverse = len(lower) // 2, np.zeros(lower.shape)
    inverse[:half, :half], inverse[half:, half:] = map(
        _lower_inverse, (lower[:half, :half], lower[half:, half:])
    )
    inverse[half:, :half] = -inverse[half:, half:] @ lower[half:, :half] @ inverse[:half, :half]
    return inverse


class _Geometry:
    """How errors become misses, where a trajectory meets the sightings."""

    def __init__(self, craft: Spacecraft, seen: Measurements, path: Located) -> None:
        states, noise = path.states, craft.flow.noise
        self.slopes = seen.misses(states)[1]
        self.rates = np.einsum("nij,jn->ni", self.slopes[:, :, :3], states[3:] - seen.velocities)
        by_times = self.rates * np.hypot(seen.time_sigmas, seen.clock_sigmas)[:, None]
        roots = noise.root(path.s).transpose(2, 0, 1) if noise else np.zeros((len(seen), 4, 1))
        by_forces = self.slopes @ roots
        self.effects = np.dstack([by_times, by_forces])  # of one sigma of each
        # The sigma of the forces' delay, and the radians by which that turns the path or the line of sight.
        self.delays = np.linalg.norm(roots[:, 3], axis=1) + 1e-30
        self.turns = self.delays / path.rate[3] + seen.is_angles * np.linalg.norm(by_forces, axis=(1, 2))


class Model:
    """`path` is the trajectory at the sightings, after the missing forces have added `shift` to r and t.

    They can delay it so far that its curvature shows. So each fit is evaluated with a shift of its own.
    """

    def __init__(self, craft: Spacecraft, seen: Measurements, path: Located, shift: Array) -> None:
        self.craft, self.seen, self.path, self.shift = craft, seen, path, shift
        self._geometry, self._rows = _Geometry(craft, seen, path), seen.rows.ravel()
        self.rows, rates = int(self._rows.sum()), self._geometry.rates

        self._sensor = self._measured(_sensor(seen))
        own_times = _slips(rates * seen.time_sigmas[:, None], np.eye(len(seen)))
        self._unfitted = self._sensor + self._measured(own_times + _maps(seen, path.s))
        clocks = _slips(rates * seen.clock_sigmas[:, None], seen.nights[:, None] == seen.nights)
        covariance = self._unfitted + self._measured(clocks)
        if craft.flow.noise:
            self._with_forces = self._through(craft.flow.noise.joint_covariance(path.s))
            covariance += self._through(self._with_forces.T)

        lower = np.asarray(np.linalg.cholesky(covariance + np.diag(_ROUNDING * covariance.diagonal())), float)
        self._whitening = _lower_inverse(lower)
        self.log_volume = float(np.log(lower.diagonal()).sum())
        # The sigmas by which the path's curvature shows, over one sigma of the forces' delay.
        bend = self._in_sigmas(self._geometry.effects * self._geometry.turns[:, None, None]).max()
        self._bend = np.clip(bend, *_BENDS)

    @classmethod
    def along_nominal(cls, craft: Spacecraft, seen: Measurements) -> "Model":
        return cls(craft, seen, craft.flow.nominal(seen.times), np.zeros((4, len(seen))))

    def _measured(self, covariance: Array) -> Array:
        """As a matrix, without the idle rows."""
        matrix = covariance.reshape(len(self._rows), -1)
        return matrix if self._rows.all() else matrix[self._rows][:, self._rows]

    def _through(self, deviations: Array) -> Array:
        """(rows, k) misses, from the sightings' deviations of r and t."""
        misses = self._geometry.slopes @ deviations.reshape(len(self.seen), 4, -1)
        return misses.reshape(len(self._rows), -1)[self._rows]

    def whitened(self, misses: Array) -> Array:
        """(..., rows, k) in sigmas, from (..., sightings, 3, k)."""
        measured = misses.reshape(*misses.shape[:-3], len(self._rows), -1)[..., self._rows, :]
        columns = measured.swapaxes(0, -2).reshape(self.rows, -1)
        # Rows before a burn are zeros, and stay so, as the whitening is triangular.
        first, whitened = int(columns.any(axis=1).argmax()), np.zeros(columns.shape)
        whitened[first:] = self._whitening[first:, first:] @ columns[first:]
        return whitened.reshape(measured.swapaxes(0, -2).shape).swapaxes(0, -2)

    def _weighted(self, vector: Array) -> Array:
        """The misses over their covariance, from a fit's vector."""
        return vector[..., : self.rows] @ self._whitening

    def residuals(self, vector: Array, factor: float = 1.0) -> Array:
        """(sightings, 3), observed less computed: what is left once the forces and the clocks are fitted.

        `factor` multiplies the sensor's sigmas.
        """
        weighted, residuals = self._weighted(vector), np.full(len(self._rows), np.nan)
        residuals[self._rows] = -self._unfitted @ weighted - (factor**2 - 1) * (self._sensor @ weighted)
        return residuals.reshape(-1, 3)

    def sensor_shares(self) -> tuple[Array, Array]:
        """The sensor's share of the variance along each of some axes of the whitened misses, and those."""
        shares, axes = np.linalg.eigh(self._whitening @ self._sensor @ self._whitening.T)
        return np.maximum(shares, 0.0), axes

    def shift_of(self, vectors: Array) -> Array:
        """(..., 4, n): the likeliest shift by the missing forces, for fits with these vectors."""
        shape = (*vectors.shape[:-1], len(self.seen), 4)
        if not self.craft.flow.noise:
            return np.zeros(shape).swapaxes(-1, -2)
        return -(self._weighted(vectors) @ self._with_forces).reshape(shape).swapaxes(-1, -2)

    def misses_by(self, shift: Array) -> Array:
        """(..., n, 3). They are taken off a shifted trajectory's, as the covariance allows for them."""
        return np.einsum("nij,...jn->...ni", self._geometry.slopes, shift)

    def is_near(self, shift: Array, other: Array, chi_square: Array) -> Mask:
        """Whether fits with that χ² are as good as linear from one shift to the other."""
        sigmas = np.abs((other - shift)[:, 3] / self._geometry.delays).max(axis=1)
        return self._bend * sigmas**2 < _CHANGED * np.maximum(np.sqrt(chi_square / self.rows), 1.0)

    def along(self, vector: Array, path_with: Callable[[Array], Located]) -> "Model":
        """The model along a fit, given its path for any shift. It is this one if that differs little."""
        if not self._geometry.effects.any():
            return self
        shift = self.shift_of(vector)
        path = path_with(shift)
        if np.isnan(path.s).any():
            return self
        change = self._in_sigmas(_Geometry(self.craft, self.seen, path).effects - self._geometry.effects)
        return Model(self.craft, self.seen, path, shift) if change.max() > _CHANGED else self

    def _in_sigmas(self, effects: Array) -> Array:
        """(rows,): the largest of (n, 3, k) effects, over the errors that no fit takes up."""
        return np.abs(effects).max(axis=2).ravel()[self._rows] / np.sqrt(self._unfitted.diagonal())

    def of(self, sightings: Indices) -> "Model":
        """For these alone."""
        path = Located(*(own[..., sightings] for own in self.path))
        return Model(self.craft, self.seen.take(sightings), path, self.shift[:, sightings])
