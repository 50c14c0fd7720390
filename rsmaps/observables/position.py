"""The position at a time: h(r, v) = r, in km."""

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.frames import local_axes
from rsmaps.astro.vectors import lengths
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.coordinates import KILOMETRES, Coordinates
from rsmaps.observables.observable import Observable


class Position(Observable):
    name = "position"
    coordinates = Coordinates("xyz", (KILOMETRES,) * 3, "xyz", "xyz", ("radial", "transverse", "normal"))
    is_linear = True
    has_targets = True

    def values(self, states: Array) -> Array:
        return states[:3]

    def partials(self, states: Array) -> Array:
        return np.broadcast_to(np.eye(3, 6)[:, :, None], (3, *states.shape))

    def targets(self, values: Array) -> Targets:
        return Targets(np.vstack([values, np.zeros(values.shape[1])]))

    def least_residuals(self, radii: Array, observed: Array) -> Array:
        return lengths(self.setting.nominal[:3] - observed) - radii

    def as_reported(self, residuals: Array, states: Array) -> Array:
        """In RTN, or in the model's axes where the orbit has no plane."""
        axes = local_axes("rtn", states[:3].T, states[3:].T)
        axes = np.where(np.isnan(axes), np.eye(3), axes)
        return np.einsum("nij,jn->in", axes, residuals)
