"""The bodies of a scenario's [dynamics] table. The builder reads them, and so do queries that need a mass."""

from typing import NamedTuple

from rsmaps.astro import constants
from rsmaps.astro.units import DURATION, LENGTH
from rsmaps.files.toml_table import TomlTable


class CentralBody(NamedTuple):
    name: str  # empty if it is none that is known
    gm: float
    radius: float
    j2: float


def is_custom(keys: TomlTable) -> bool:
    return ".py" in keys.text("model").lower()


def read_system(keys: TomlTable) -> constants.System:
    """Of the CRTBP."""
    if "system" not in keys and "mu" not in keys:
        raise keys.fault("needs system, or mu with length_unit and time_unit")
    named = constants.SYSTEMS[keys.choice("system", constants.SYSTEMS)] if "system" in keys else None
    mu = keys.number("mu", named.mu if named else None)
    if mu > 0.5:
        raise keys.fault(f"mu is the smaller body's share of the mass, at most 0.5, not {mu}")
    length = named.length if named and "length_unit" not in keys else keys.quantity("length_unit", LENGTH)
    time = named.time if named and "time_unit" not in keys else keys.quantity("time_unit", DURATION)
    # A known system given by its numbers still has its surfaces.
    alike = (
        s
        for s in constants.SYSTEMS.values()
        if abs(mu / s.mu - 1) < 0.02 and abs(length / s.length - 1) < 0.02
    )
    known = named or next(alike, None)
    bodies = known.bodies if known else ("primary", "secondary")
    return constants.System(mu, length, time, bodies)


def read_central_body(keys: TomlTable) -> CentralBody:
    """Of a two-body model."""
    if "body" not in keys and "gm" not in keys:
        raise keys.fault("needs body or gm")
    name = keys.choice("body", constants.RADIUS) if "body" in keys else ""
    radius = keys.quantity("radius", LENGTH) if "radius" in keys else constants.RADIUS.get(name, 0.0)
    j2 = keys.number("j2", constants.J2.get(name, 0.0), positive=False)
    if j2 and not radius:
        raise keys.fault("j2 needs a radius")
    gm = keys.number("gm", constants.GM.get(name))
    name = name or next((body for body in constants.RADIUS if abs(gm / constants.GM[body] - 1) < 1e-4), "")
    return CentralBody(name, gm, radius, j2)


def read_units(keys: TomlTable) -> tuple[float, float]:
    """The km and the seconds in the units of a user's own model."""
    length = keys.quantity("length_unit", LENGTH) if "length_unit" in keys else 1.0
    time = keys.quantity("time_unit", DURATION) if "time_unit" in keys else 1.0
    return length, time
