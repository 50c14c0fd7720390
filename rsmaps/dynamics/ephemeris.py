"""Point masses where a kernel puts them, the Earth's J2 and solar pressure. ICRF, km and seconds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from rsmaps._types import Array
from rsmaps._units import AU, DAY
from rsmaps.astro import earth
from rsmaps.astro.constants import GM, RADIUS
from rsmaps.astro.kernel import Kernel
from rsmaps.dynamics.gravity import oblateness, point_mass, total
from rsmaps.dynamics.model import Body, Model, Vector
from rsmaps.taylor.tape import Table

# N/m² at 1 au, for the IAU's nominal irradiance of 1361 W/m².
_SOLAR_PRESSURE = 1361 / 299792458
_DEGREE = 12
# Each day's polynomial is fitted over this many half-days each way, since a series in time reaches past it.
_WINDOW = 1.5


@dataclass(frozen=True)
class Ephemeris:
    kernel: Kernel
    center: str
    bodies: tuple[str, ...]
    j2: float
    reflectivity: float  # C_r·A/m in m²/kg; 0 for no solar pressure

    def model(self, date: float, first: float, last: float) -> Model:
        """For times from `first` to `last` seconds after `date`."""
        others = [name for name in self.bodies if name != self.center]
        pole = earth.pole(date).tolist()

        def gravity(name: str, offset: Vector) -> list[Any]:
            pull = point_mass(GM[name], offset)
            return (
                total(pull, oblateness(GM[name], RADIUS[name], self.j2, offset, pole))
                if name == "earth" and self.j2
                else pull
            )

        def columns(times: Array) -> Array:
            places = [self.kernel.states(name, self.center, date, times)[:3] for name in others]
            # The frame falls with its centre.
            falling = total(
                *(gravity(name, list(-place)) for name, place in zip(others, places, strict=True))
            )
            return np.vstack([-np.array(falling), *places])

        columns(np.array([first, last]))
        begin, end = (edge - date for edge in self.kernel.coverage(list(self.bodies)))
        # The section of an epoch is crossed earlier or later than the epoch itself.
        margin = DAY + (last - first) / 2
        days = np.arange(max(first - margin, begin) // DAY, min(last + margin, end - 1) // DAY + 1)
        width = min(_WINDOW * DAY, end - begin)
        starts = np.clip((days + 0.5) * DAY - width / 2, begin, end - width)
        times = starts[:, None] + width * (1 + np.cos(np.pi * (np.arange(24) + 0.5) / 24)) / 2
        samples = columns(times.ravel()).reshape(-1, *times.shape)
        pieces = [
            polynomial.polyfit(2 * (times[k] / DAY - day) - 1, samples[:, k].T, _DEGREE, rcond=0).T
            for k, day in enumerate(days)
        ]
        table = Table(float(days[0] * DAY), DAY, np.ascontiguousarray(pieces))

        def body(name: str) -> Body:
            def position(t: Any) -> Vector:
                return (0.0, 0.0, 0.0) if name == self.center else table(t)[3 * others.index(name) + 3 :][:3]

            return Body(name, GM[name], RADIUS.get(name, 0.0), position)

        bodies = {name: body(name) for name in self.bodies}

        def acceleration(t: Any, r: Vector, v: Vector) -> Vector:
            forces = [gravity(name, body.offset(t, r)) for name, body in bodies.items()]
            if self.reflectivity:
                forces.append(
                    point_mass(
                        -1e-3 * _SOLAR_PRESSURE * self.reflectivity * AU**2, bodies["sun"].offset(t, r)
                    )
                )
            return total(table(t)[:3], *forces)

        return Model(acceleration, tuple(bodies[name] for name in ("earth", "moon", "sun")))
