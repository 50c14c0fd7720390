"""The density of NRLMSISE-00 (Picone et al. 2002), fitted so that compiled code can read it."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps._units import DAY
from rsmaps.patches.piecewise import angles_of, spread_directions
from rsmaps.taylor.kernels import AIR_DEGREE, KNOTS_AN_E_FOLD

# km. Below the lowest, a spacecraft has re-entered.
_LOWEST, _KNOTS = 50.0, 56
# Snapshots this far apart follow the daily turn of the magnetic poles. A long flight gets fewer.
_STEP, _MOST_SNAPSHOTS = 3 * 3600.0, 64
_DIRECTIONS = 72
# TT − UTC, to the minute that the atmosphere can tell.
_BEHIND = 69.0
_J2000 = np.datetime64("2000-01-01T12:00:00")


class Atmosphere(NamedTuple):
    """Directions are Earth-fixed, but turned with the clock, so that longitude 0 is at local noon."""

    table: Array
    start: float
    step: float

    def places(self, t: Any, height: Any) -> list[Any]:
        """Along the table's times and heights."""
        # The square keeps a logarithm for a trajectory that has gone below the ground.
        return [(t - self.start) / self.step, KNOTS_AN_E_FOLD / 2 * np.log(height * height / _LOWEST**2)]


def noon_angle(dates: Array) -> Array:
    """How far the Earth has turned since noon at Greenwich."""
    return 2 * np.pi * ((dates - _BEHIND) % DAY / DAY)


# A fit asks for the same air with each scale of drag.
@lru_cache(1)
def fit_atmosphere(date: float, first: float, last: float, f107: float, ap: float) -> Atmosphere:
    import pymsis

    step = _STEP * math.ceil((last - first + _STEP) / (_STEP * _MOST_SNAPSHOTS))
    dates = date + np.arange(first, last + 2 * step, step)
    directions, levels = spread_directions(_DIRECTIONS), np.linspace(0, _KNOTS - 3, _KNOTS + 8)
    latitudes, hours, _ = angles_of(directions)
    when, heights, north, east = (
        part.ravel()
        for part in np.broadcast_arrays(
            dates[:, None, None],
            _LOWEST * np.exp(levels / KNOTS_AN_E_FOLD)[:, None],
            latitudes,
            hours - noon_angle(dates)[:, None, None],
        )
    )
    flux, storms = np.full(len(when), f107), np.full((len(when), 7), ap)
    stamps = _J2000 + (when - _BEHIND).astype("timedelta64[s]")
    found = pymsis.calculate(
        stamps, np.degrees(east) % 360, np.degrees(north), heights, flux, flux, storms, version=0
    )
    logarithms = np.log(found[:, 0].astype(float)).reshape(len(dates), len(levels), _DIRECTIONS)

    p, q, r = directions
    shapes = [
        p**a * q**b * r**c
        for c in (0, 1)
        for a in range(AIR_DEGREE + 1 - c)
        for b in range(AIR_DEGREE + 1 - c - a)
    ]
    apart = np.abs(levels[:, None] + 1 - np.arange(_KNOTS))
    splines = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
    return Atmosphere(np.linalg.pinv(splines) @ logarithms @ np.linalg.pinv(shapes), first, step)
