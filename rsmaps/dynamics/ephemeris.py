"""Point masses where a kernel puts them, with a gravity field, drag and sunlight. ICRF, km and seconds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from rsmaps._types import Array
from rsmaps.astro import earth
from rsmaps.astro.bodies import moon_axes
from rsmaps.astro.bodies import pole as body_pole
from rsmaps.astro.constants import ENTRY_ALTITUDE, GM, LIGHT_SPEED, RADIUS
from rsmaps.astro.kernel import Kernel
from rsmaps.astro.units import AU, DAY
from rsmaps.astro.weather import Weather
from rsmaps.dynamics.atmosphere import Atmosphere, fit_atmosphere, noon_angle
from rsmaps.dynamics.gravity import oblateness, point_mass, solid_tide, total
from rsmaps.dynamics.harmonics import Gravity
from rsmaps.dynamics.model import Body, Model, Vector, square
from rsmaps.dynamics.tape import DENSITY, HARMONICS, SUNLIGHT, TimeTable, kernel_of

# N/m² at 1 au, for the IAU's nominal irradiance of 1361 W/m².
_SOLAR_PRESSURE = 1361 / (1e3 * LIGHT_SPEED)
_EARTH_SPIN = 7.292115146706979e-5  # rad/s
# The Earth's k₂. The IERS Conventions (2010) give 0.298 to 0.302 for its three orders.
_LOVE_NUMBER = 0.30
_DEGREE = 12
_NODES = 24
# Each day's polynomial is fitted over this many half-days each way, since a series in time reaches past it.
_WINDOW = 1.5


class Drag(NamedTuple):
    ballistic: float  # C_d·A/m in m²/kg
    weather: Weather


@dataclass(frozen=True)
class Ephemeris:
    kernel: Kernel
    center: str
    bodies: tuple[str, ...]
    j2: float
    reflectivity: float  # C_r·A/m in m²/kg; 0 for no solar pressure
    gravity: Gravity | None = None
    drag: Drag | None = None

    def model(self, date: float, first: float, last: float) -> Model:
        """For times from `first` to `last` seconds after `date`."""
        others = [name for name in self.bodies if name != self.center]
        gms = {**GM, **({self.center: self.gravity.gm} if self.gravity else {})}
        pole = earth.pole(date).tolist()

        def gravity(name: str, offset: Vector) -> list[Any]:
            pull = point_mass(gms[name], offset)
            if name == "earth" and self.j2:
                return total(pull, oblateness(GM[name], RADIUS[name], self.j2, offset, pole))
            return pull

        def columns(times: Array) -> Array:
            places = [self.kernel.states(name, self.center, date, times)[:3] for name in others]
            # The frame falls with its centre.
            falling = total(
                *(gravity(name, list(-place)) for name, place in zip(others, places, strict=True))
            )
            return np.vstack([-np.array(falling), *places, self._turning(date, times)])

        self.kernel.states("earth", "moon", date, np.array([first, last]))
        if self.center == "earth" and (self.gravity or self.drag):
            earth.warn_if_unmeasured(date + np.array([first, last]))
        begin, end = (edge - date for edge in self.kernel.coverage(list(self.bodies)))
        table = _daily_table(columns, first, last, begin, end)

        def body(name: str) -> Body:
            def position(t: Any) -> Vector:
                return (0.0, 0.0, 0.0) if name == self.center else table(t)[3 * others.index(name) + 3 :][:3]

            surface = RADIUS.get(name, 0.0) + (ENTRY_ALTITUDE if self.drag and name == "earth" else 0.0)
            return Body(name, gms[name], surface, position)

        bodies = {name: body(name) for name in self.bodies}

        def pressure(t: Any, r: Vector) -> list[Any]:
            return point_mass(-1e-3 * _SOLAR_PRESSURE * self.reflectivity * AU**2, bodies["sun"].offset(t, r))

        def acceleration(t: Any, r: Vector, v: Vector) -> Vector:
            forces = [gravity(name, body.offset(t, r)) for name, body in bodies.items()]
            return total(table(t)[:3], *forces, *([pressure(t, r)] if self.reflectivity else []))

        air = fit_atmosphere(date, first, last, self.drag.weather) if self.drag else None
        harmonics = self.gravity.table(date) if self.gravity else np.zeros(0)

        def fine(t: Any, r: Vector, v: Vector) -> Vector:
            turning = table(t)[3 * len(others) + 3 :]
            forces = []
            if self.gravity:
                forces.append(self._field(harmonics, self.gravity.radius, turning, t, r))
            if self.gravity and self.gravity.degree >= 2 and self.center == "earth":
                for name in ("sun", "moon"):
                    forces.append(
                        solid_tide(_LOVE_NUMBER, RADIUS["earth"], GM[name], bodies[name].position(t), r)
                    )
            if self.drag and air:
                forces.append(_drag(self.drag, air, turning, t, r, v))
            if self.reflectivity:
                shaded = _sunlight({name: bodies[name].offset(t, r) for name in ("sun", "earth", "moon")}) - 1
                forces.append([shaded * part for part in pressure(t, r)])
            return total(*forces)

        def rough(t: Any, r: Vector, v: Vector) -> Vector:
            if not self.gravity:
                return (0.0, 0.0, 0.0)
            axis = body_pole(self.center, date).tolist()
            return oblateness(self.gravity.gm, self.gravity.radius, self.gravity.j2(date), r, axis)

        has_fine = self.gravity or self.drag or self.reflectivity
        paced = ("earth", "moon", "sun", *(["mars"] if "mars" in bodies and self.center == "sun" else []))
        return Model(
            acceleration,
            tuple(bodies[name] for name in paced),
            fine=fine if has_fine else None,
            has_air=bool(air),
            rough=rough if self.gravity or self.drag else None,
        )

    def _turning(self, date: float, times: Array) -> Array:
        """The slow parts of the centre's orientation, as rows.

        For the Moon these are its axes. For the Earth they are the precession matrix; the cosine and sine of
        the rotation angle's lead over a steady spin, and of its lead over the clock; and the polar motion.
        """
        if not (self.gravity or self.drag):
            return np.zeros((0, len(times)))
        if self.center == "moon":
            return moon_axes(date + times).reshape(-1, 9).T
        now = earth.orientation(date + times)
        leads = now.angle - _EARTH_SPIN * times, now.angle - noon_angle(date + times)
        turns = [part(lead) for lead in leads for part in (np.cos, np.sin)]
        return np.vstack([now.precession.reshape(-1, 9).T, *turns, now.wobble[:, :2, 2].T])

    def _field(self, harmonics: Array, radius: float, turning: list[Any], t: Any, r: Vector) -> list[Any]:
        axes = np.reshape(turning[:9], (3, 3))
        if self.center == "earth":
            cos = np.cos(_EARTH_SPIN * t)
            sin = np.sin(_EARTH_SPIN * t)
            axes = _turned(cos * turning[9] - sin * turning[10], sin * turning[9] + cos * turning[10], axes)
            # Polar motion is under 3e-6 rad, so its square is left out.
            x, y = turning[13:]
            axes = np.array(
                [axes[0] + x * axes[2], axes[1] + y * axes[2], axes[2] - x * axes[0] - y * axes[1]]
            )
        return list(np.array(kernel_of(HARMONICS, axes @ r / radius, 3, harmonics)) @ axes)


def _turned(cos: Any, sin: Any, rows: Any) -> Any:
    """In axes that are turned about z."""
    return np.array([rows[0] * cos + rows[1] * sin, rows[1] * cos - rows[0] * sin, rows[2]])


def _drag(drag: Drag, air: Atmosphere, turning: list[Any], t: Any, r: Vector, v: Vector) -> list[Any]:
    precession = np.reshape(turning[:9], (3, 3))
    distance = square(r) ** 0.5
    direction = _turned(turning[11], turning[12], precession @ r * square(r) ** -0.5)
    # The height over the ellipsoid, to about 25 m.
    height = distance - RADIUS["earth"] * (1 - earth.FLATTENING * direction[2] * direction[2])
    (density,) = kernel_of(DENSITY, [*air.places(t, height), *direction], 1, air.table)
    wind = np.array(v) - _EARTH_SPIN * np.cross(precession[2], r)
    # kg/m³ times m²/kg is per metre, which is 1000 per km.
    return list(wind * (-500 * drag.ballistic * density * square(wind) ** 0.5))


def _sunlight(offsets: dict[str, list[Any]]) -> Any:
    scaled = {name: [part / RADIUS[name] for part in offset] for name, offset in offsets.items()}
    shares = [kernel_of(SUNLIGHT, [*scaled["sun"], *scaled[name]], 1)[0] for name in ("earth", "moon")]
    return shares[0] * shares[1]


def _daily_table(
    columns: Callable[[Array], Array], first: float, last: float, begin: float, end: float
) -> TimeTable:
    """`begin` and `end` are the limits of the kernel."""
    # The section of an epoch is crossed earlier or later than the epoch itself.
    margin = DAY + (last - first) / 2
    days = np.arange(max(first - margin, begin) // DAY, min(last + margin, end - 1) // DAY + 1)
    width = min(_WINDOW * DAY, end - begin)
    starts = np.clip((days + 0.5) * DAY - width / 2, begin, end - width)
    times = starts[:, None] + width * (1 + np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2
    samples = columns(times.ravel()).reshape(-1, *times.shape)
    pieces = [
        polynomial.polyfit(2 * (times[k] / DAY - day) - 1, samples[:, k].T, _DEGREE, rcond=0).T
        for k, day in enumerate(days)
    ]
    return TimeTable(float(days[0] * DAY), DAY, np.ascontiguousarray(pieces))
