"""The section: where a trajectory crosses the plane through the nominal position r₀, across the velocity v₀.

    h(r, v) = (x̂_p · (r − r₀), ẑ_p · (r − r₀)), in km,

where ŷ_p is along v₀, ẑ_p is along the angular momentum, and x̂_p = ẑ_p × ŷ_p.
"""

from functools import cached_property

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.frames import local_axes
from rsmaps.dynamics.crossings import Nominal
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.coordinates import KILOMETRES, Coordinates
from rsmaps.observables.events import AtPlane, Event
from rsmaps.observables.observable import Observable, Setting, of_position_alone
from rsmaps.polynomials.splitting import Unusable

# A speed counts as zero if a radian of flight covers less than this share of the distance from the origin.
_STILL = 1e-8
# No crossing is earlier than the nominal's by so many times the length of the flight.
_EARLIEST = 4


def plane_axes(nominal: Nominal) -> Array:
    """Rows x̂_p, ŷ_p and ẑ_p; NaN if there is no plane."""
    section = Section(Setting.at(nominal, nominal.time))
    return np.full((3, 3), np.nan) if section.fault else section.axes


class Section(Observable):
    name = "section"
    coordinates = Coordinates(
        ("x_p", "z_p"), (KILOMETRES,) * 2, ("$x_p$", "$z_p$"), ("x_p", "z_p"), ("x_p", "z_p")
    )
    is_linear = True
    has_targets = True

    @property
    def origin(self) -> Array:
        """r₀, (3, 1) in km."""
        return self.setting.nominal[:3]

    @cached_property
    def axes(self) -> Array:
        """Rows x̂_p, ŷ_p and ẑ_p."""
        position, velocity = self.setting.nominal.reshape(2, 3)
        along, normal, binormal = local_axes("vnb", position, velocity)
        return np.array([-binormal, along, normal])

    @property
    def fault(self) -> str:
        """Which of the nominal's vectors is zero, so that there is no plane. It is empty if there is one."""
        distance, speed = np.linalg.norm(self.setting.nominal.reshape(2, 3), axis=1)
        if speed * self.setting.paces[0] <= _STILL * distance:
            return "velocity"
        return "angular momentum" if np.isnan(self.axes).any() else ""

    def event(self, nominal: Nominal) -> Event:
        if self.fault:
            raise Unusable(
                "undefined-plane", f"the nominal {self.fault} is zero, so there is no section plane"
            )
        return AtPlane(nominal)

    def values(self, states: Array) -> Array:
        return self.axes[::2] @ (states[:3] - self.origin)

    def partials(self, states: Array) -> Array:
        return of_position_alone(np.repeat(self.axes[::2, :, None], states.shape[1], axis=2))

    def targets(self, values: Array) -> Targets:
        """A point of the plane at any time is a ray, which starts long before the flight."""
        count = values.shape[1]
        positions = self.origin + self.axes[::2].T @ values
        long_before = -_EARLIEST * (self.setting.elapsed + self.setting.paces)
        later = np.zeros((4, count))
        later[3] = 1.0
        return Targets(np.vstack([positions, np.repeat(long_before, count)]), later)
