"""Osculating elements about one body, in km, rad and seconds. Angles are in the model's axes.

    h = r × v,    e = v × h / μ − r / |r|,    1/a = 2/|r| − |v|²/μ,    n = ẑ × h

r and v are relative to the body, and v is inertial even if the model's frame rotates.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import cross, dot, lengths
from rsmaps.errors import InputError, suggest
from rsmaps.observables.coordinates import KILOMETRES, NO_UNIT, RADIANS, SECONDS, Coordinates, Unit
from rsmaps.observables.observable import Observable, Setting, nears_zero
from rsmaps.polynomials.splitting import Unusable


class Focus(NamedTuple):
    """The body that the elements are about, at their time."""

    gm: float
    state: Array  # (6, 1) in the model's frame, in km and km/s
    rotation: float  # of that frame about z, in rad/s


class Conic:
    """Through each of (6, n) states."""

    def __init__(self, focus: Focus, states: Array) -> None:
        self.gm = focus.gm
        self.r, v = np.split(states - focus.state, 2)
        self.v = v + focus.rotation * np.array([-self.r[1], self.r[0], np.zeros(v.shape[1])])

    @cached_property
    def h(self) -> Array:
        return cross(self.r, self.v)

    @cached_property
    def e_vector(self) -> Array:
        return cross(self.v, self.h) / self.gm - self.r / lengths(self.r)

    def inverse_a(self) -> Array:
        return 2 / lengths(self.r) - dot(self.v, self.v) / self.gm

    def node_length(self) -> Array:
        """|n|."""
        return np.hypot(self.h[0], self.h[1])

    def a(self) -> Array:
        return 1 / self.inverse_a()

    def e(self) -> Array:
        return lengths(self.e_vector)

    def i(self) -> Array:
        return np.arctan2(self.node_length(), self.h[2])

    def i_vector(self, sense: int) -> Array:
        """(2, n), whose length is i for a `sense` of 1, and π − i for -1. Its axes turn in that sense."""
        tilt = np.arctan2(self.node_length(), sense * self.h[2])
        return np.array([self.h[0], sense * self.h[1]]) / (lengths(self.h) * np.sinc(tilt / np.pi))

    def e_in_plane(self, near_r: Array) -> Array:
        """(2, n): the eccentricity vector, in axes of the orbit's plane. The first is nearest `near_r`."""
        second = cross(self.h, near_r)
        axes = cross(second, self.h), second
        return np.array([dot(self.e_vector, axis) / lengths(axis) for axis in axes])

    def raan(self) -> Array:
        return np.arctan2(self.h[0], -self.h[1])

    def argp(self) -> Array:
        along_node = self.h[0] * self.e_vector[1] - self.h[1] * self.e_vector[0]
        return np.arctan2(self.e_vector[2] * lengths(self.h), along_node)

    def period(self) -> Array:
        return 2 * np.pi * np.sqrt(self.a() ** 3 / self.gm)

    def periapsis(self) -> Array:
        return dot(self.h, self.h) / (self.gm * (1 + self.e()))

    def apoapsis(self) -> Array:
        return self.a() * (1 + self.e())


class _Fault(NamedTuple):
    """An element is singular where this is zero."""

    quantity: Callable[[Conic], Array]
    orbits: str


_CIRCULAR = _Fault(Conic.e, "circular orbits, or ones that are nearly so")
_EQUATORIAL = _Fault(Conic.node_length, "orbits in the xy plane, or ones that are nearly so")
_PARABOLIC = _Fault(lambda conic: np.abs(conic.inverse_a()), "parabolic orbits, or ones that are nearly so")
_OPEN = _Fault(lambda conic: np.maximum(conic.inverse_a(), 0.0), "open orbits, or ones that are nearly so")


class _Element(NamedTuple):
    of: Callable[[Conic], Array]
    unit: Unit
    label: str
    faults: tuple[_Fault, ...] = ()
    kink: _Fault | None = None  # where it has a value, but no slope


_ELEMENTS = {
    "a": _Element(Conic.a, KILOMETRES, "semi-major axis", (_PARABOLIC,)),
    "e": _Element(Conic.e, NO_UNIT, "eccentricity", kink=_CIRCULAR),
    "i": _Element(Conic.i, RADIANS, "inclination", kink=_EQUATORIAL),
    "raan": _Element(Conic.raan, RADIANS, "longitude of the ascending node", (_EQUATORIAL,)),
    "argp": _Element(Conic.argp, RADIANS, "argument of periapsis", (_CIRCULAR, _EQUATORIAL)),
    "period": _Element(Conic.period, SECONDS, "period", (_OPEN,)),
    "periapsis": _Element(Conic.periapsis, KILOMETRES, "radius of periapsis", kink=_CIRCULAR),
    "apoapsis": _Element(Conic.apoapsis, KILOMETRES, "radius of apoapsis", (_OPEN,), _CIRCULAR),
}
# The radius of each is a (1 + this e).
APSIDES = {"periapsis": -1, "apoapsis": 1}
UNSIGNED = "e", "i"
_GO_RIGHT_ROUND = "raan", "argp"


def coordinates_of(names: Sequence[object]) -> Coordinates:
    """For the names as a caller gives them."""
    known = [str(name).strip().lower() for name in names]
    for name in known:
        if name not in _ELEMENTS:
            raise InputError(f"there is no element {name!r}; {suggest(name, _ELEMENTS)}")
    if len(known) not in (2, 3) or len(set(known)) < len(known):
        raise InputError(f"a map of elements takes two or three different ones of {', '.join(_ELEMENTS)}")
    return Coordinates(
        names=tuple(known),
        units=tuple(_ELEMENTS[name].unit for name in known),
        labels=tuple(_ELEMENTS[name].label for name in known),
        wrapping=tuple(row for row, name in enumerate(known) if name in _GO_RIGHT_ROUND),
        unsigned=tuple(row for row, name in enumerate(known) if name in UNSIGNED),
    )


class Elements(Observable):
    """The nominal's raan and argp are from 0 to 2π, and all others are continuous about those."""

    name = "elements"

    def __init__(self, setting: Setting, coordinates: Coordinates, focus: Focus) -> None:
        super().__init__(setting)
        self.coordinates = coordinates
        self.focus = focus

    def _values(self, states: Array) -> Array:
        conic = Conic(self.focus, states)
        return np.array([_ELEMENTS[name].of(conic) for name in self.coordinates.names])

    @cached_property
    def _of_nominal(self) -> Array:
        half_turns = np.full((len(self.coordinates), 1), np.pi)
        return self.coordinates.nearest_to(self._values(self.setting.nominal), half_turns)

    def values(self, states: Array) -> Array:
        return self.coordinates.nearest_to(self._values(states), self._of_nominal)

    def has_kink(self, states: Array) -> bool:
        return any(self.is_kinked(name, states) for name in self.coordinates.names)

    def is_kinked(self, name: str, states: Array) -> bool:
        kink = _ELEMENTS[name].kink
        return bool(kink and nears_zero(kink.quantity(Conic(self.focus, states))))

    def named(self, names: Sequence[str]) -> "Elements":
        """Others, of the same orbits."""
        return Elements(self.setting, coordinates_of(names), self.focus)

    def fault_in(self, states: Array) -> Unusable | None:
        conic = Conic(self.focus, states)
        for name in self.coordinates.names:
            for quantity, orbits in _ELEMENTS[name].faults:
                if nears_zero(quantity(conic)):
                    cause = f"{name} is singular here, as the set holds {orbits}"
                    return Unusable("singular", f"{cause}; use other elements, or a smaller dv_max")
        for row in self.coordinates.wrapping:
            if np.abs(self.values(states) - self._of_nominal)[row].max() > np.pi / 2:
                cause = f"{self.coordinates.names[row]} strays over a right angle from the nominal's"
                return Unusable("singular", f"{cause}; use other elements, or an earlier time")
        return None
