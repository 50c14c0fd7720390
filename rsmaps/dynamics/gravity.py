"""The restricted three-body and two-body models."""

from typing import Any

from rsmaps.astro.constants import RADIUS, System
from rsmaps.dynamics.model import Body, Model, Vector, fixed, square


def point_mass(gm: float, offset: Vector) -> list[Any]:
    pull = -gm * square(offset) ** -1.5
    return [pull * component for component in offset]


def _is_zero(value: Any) -> bool:
    """A symbol on a tape cannot be compared."""
    return isinstance(value, int | float) and value == 0


def oblateness(gm: float, radius: float, j2: Any, offset: Vector, pole: Vector) -> list[Any]:
    height = sum(a * b for a, b in zip(offset, pole, strict=True) if not _is_zero(b))
    strength = -1.5 * j2 * gm * radius**2 * square(offset) ** -2.5
    inward = strength * (1 - 5 * height * height / square(offset))
    return [inward * a + 2 * (strength * height) * b for a, b in zip(offset, pole, strict=True)]


def solid_tide(love: float, radius: float, gm: float, place: Vector, offset: Vector) -> list[Any]:
    """The pull of the bulge that a body of this gm, at this place, raises in an elastic one at the origin.

    It is a J2 about the line to that body (Montenbruck and Gill, 3.158).
    """
    inverse = square(place) ** -0.5
    return oblateness(gm, radius, -love * (radius * inverse) ** 3, offset, [inverse * x for x in place])


def total(*forces: Vector) -> list[Any]:
    return [sum(components) for components in zip(*forces, strict=True)]


def crtbp(system: System) -> Model:
    mu = system.mu
    large, small = (
        Body(name, gm, RADIUS.get(name, 0.0) / system.length, fixed(x, 0.0, 0.0))
        for name, gm, x in zip(system.bodies, (1 - mu, mu), (-mu, 1 - mu), strict=True)
    )

    def acceleration(t: Any, r: Vector, v: Vector) -> Vector:
        x, y, z = r
        first, second = (body.gm * square(body.offset(t, r)) ** -1.5 for body in (large, small))
        both = first + second
        return [x + 2 * v[1] - both * (x + mu) + second, y - 2 * v[0] - both * y, -(both * z)]

    return Model(acceleration, (large, small), system.length, system.time)


def two_body(name: str, gm: float, radius: float, j2: float, pole: Vector = (0, 0, 1)) -> Model:
    def acceleration(t: Any, r: Vector, v: Vector) -> Vector:
        return total(point_mass(gm, r), oblateness(gm, radius, j2, r, pole)) if j2 else point_mass(gm, r)

    return Model(acceleration, (Body(name, gm, radius, fixed(0.0, 0.0, 0.0)),))
