"""SGP4 without its deep-space terms, whatever the period."""

from typing import Any

import numpy as np

from rsmaps._types import Array


class NearEarthRecord:
    """Stands in for sgp4's own record, which adds those terms once the period is 225 units of time.

    The near-Earth theory holds in any unit of time. So sgp4 is given its constants per radian of mean
    anomaly, in which every period is 2π.
    """

    def __init__(self, usual: Any) -> None:
        """`usual` is sgp4's record of the same elements."""
        from sgp4.earth_gravity import wgs72
        from sgp4.model import Satrec
        from sgp4.propagation import sgp4init

        self.no_kozai: float = usual.no_kozai  # rad/min
        self.bstar: float = usual.bstar
        self.a: float = usual.a
        self.radiusearthkm: float = usual.radiusearthkm

        constants = wgs72._replace(xke=wgs72.xke / self.no_kozai, tumin=wgs72.tumin * self.no_kozai)
        shape = usual.ecco, usual.argpo, usual.inclo, usual.mo, 1.0, usual.nodeo
        self._scaled = Satrec()
        # Only the deep-space terms need the epoch.
        sgp4init(constants, "i", 0, 0.0, self.bstar, 0.0, 0.0, *shape, self._scaled)

    @property
    def am(self) -> float:
        """The mean semi-major axis at the last time flown, in Earth radii."""
        return float(self._scaled.am)

    @property
    def em(self) -> float:
        """The mean eccentricity at the last time flown."""
        return float(self._scaled.em)

    def sgp4_tsince(self, minutes: float) -> tuple[int, Array, Array]:
        """sgp4's error code, and the position and velocity in km and km/s."""
        code, position, velocity = self._scaled.sgp4_tsince(minutes * self.no_kozai)
        return code, np.array(position), self.no_kozai * np.array(velocity)
