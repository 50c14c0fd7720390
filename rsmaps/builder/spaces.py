"""What each space measures, from trajectories in floats and from Taylor series alike, in km or rad."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rsmaps._types import Array
from rsmaps.builder.integration import Integration
from rsmaps.patches.splitting import Unusable
from rsmaps.taylor.integrator import T
from rsmaps.taylor.machine import FLOATS, call
from rsmaps.taylor.series import SeriesFlow
from rsmaps.taylor.tape import Tape, record


def plane_axes(nominal: Array, pace: float) -> Array:
    """Rows h × v, v and h, as unit vectors. `pace` is the time scale against which a speed counts as zero."""
    r, v = nominal[:3], nominal[3:6]
    momentum = np.cross(r, v)
    radius, speed = np.linalg.norm(r), np.linalg.norm(v)
    if speed * pace <= 1e-8 * radius or np.linalg.norm(momentum) <= 1e-8 * radius * speed:
        cause = "velocity" if speed * pace <= 1e-8 * radius else "angular momentum"
        raise Unusable(
            "undefined-plane",
            f"the nominal {cause} is zero, so there is no section plane",
        )
    along, up = v / speed, momentum / np.linalg.norm(momentum)
    return np.array([np.cross(up, along), along, up])


@dataclass
class Position:
    direct: Integration
    nominal: Array

    def states(self, u: Array) -> Array:
        """Where the trajectories of these impulses end."""
        return self.direct.at_times(u, self.nominal[T, None])[0]

    def values(self, states: Array) -> Array:
        return states[:3] * self.direct.equations.length

    def series(self, flow: SeriesFlow, expanded_in_s: Array) -> Array:
        return flow.at_time(expanded_in_s, self.nominal[T]) * self.direct.equations.length

    def failure(self, u: Array) -> Unusable:
        """Why some of these impulses have no value."""
        return Unusable(
            "integration-failed",
            "some allowed trajectories cannot be integrated to this epoch: they meet a singularity of the "
            "model, such as a body's centre; try a smaller dv_max or an earlier epoch",
        )


@dataclass
class Section(Position):
    axes: Array

    def states(self, u: Array) -> Array:
        return self.direct.crossings(u, self.nominal[None])[0][0]

    def values(self, states: Array) -> Array:
        return self.axes[::2] @ (states[:3] - self.nominal[:3, None]) * self.direct.equations.length

    def series(self, flow: SeriesFlow, expanded_in_s: Array) -> Array:
        return flow.on_plane(expanded_in_s, self.nominal[:3], self.axes) * self.direct.equations.length

    def failure(self, u: Array) -> Unusable:
        return no_crossing(self.direct, u, self.direct.crossings(u, self.nominal[None])[1][0])


def no_crossing(direct: Integration, u: Array, shares: Array, even: bool = False) -> Unusable:
    """`shares` are the parts of each impulse that still cross. `even`: they cover the sphere evenly."""
    sizes = np.linalg.norm(u, axis=0)
    lost = np.mean(shares[sizes > 0.999] < 1) if even else 0.0
    safe = 0.9 * np.min((shares * sizes)[shares < 1], initial=1.0) * direct.dv_max * direct.equations.speed
    which = f"about {lost:.0%} of full-size impulses" if lost >= 0.01 else "some impulses"
    return Unusable(
        "no-crossing",
        f"{which} lose their crossing of the section plane; "
        f"use a smaller dv_max (under about {safe:.2g} m/s)",
    )


@cache
def _bearing() -> Tape:
    def angles(x: Any, y: Any, z: Any) -> list[Any]:
        return [np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]

    return record(angles, 3)


@dataclass
class Sky(Position):
    observer: Array

    def turns(self, azimuth: Array) -> Array:
        """What to add to an azimuth to bring it within half a turn of the nominal's."""
        x, y = self.nominal[:2] - self.observer[:2]
        return 2 * np.pi * np.round((np.arctan2(y, x) - azimuth) / (2 * np.pi))

    def values(self, states: Array) -> Array:
        angles = call(_bearing(), FLOATS, states[:3] - self.observer[:, None])
        angles[0] += self.turns(angles[0])
        return angles

    def series(self, flow: SeriesFlow, expanded_in_s: Array) -> Array:
        offset = flow.at_time(expanded_in_s, self.nominal[T])
        offset[:, 0] -= self.observer
        angles = call(_bearing(), flow.products, offset)
        angles[0, 0] += self.turns(angles[0, 0])
        return angles


def largest_miss(values: Array, truth: Array) -> float:
    with np.errstate(all="ignore"):
        miss = float(np.sqrt(((values - truth) ** 2).sum(axis=0).max()))
    return miss if np.isfinite(miss) else np.inf
