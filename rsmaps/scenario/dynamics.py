"""The [dynamics] table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from rsmaps._toml import TomlTable, is_list
from rsmaps._units import AREA, DURATION, LENGTH, MASS
from rsmaps.astro import constants
from rsmaps.astro.kernel import Kernel
from rsmaps.dynamics import gravity
from rsmaps.dynamics.custom import load_acceleration
from rsmaps.dynamics.ephemeris import Ephemeris
from rsmaps.dynamics.model import Body, Model, fixed
from rsmaps.observers.frame import Frame


@dataclass(frozen=True)
class Dynamics:
    kind: str
    model: Callable[[float, float, float], Model]  # from a date, and the first and last seconds after it
    length: float = 1.0
    time: float = 1.0
    center: str = ""  # the body at the origin, if the axes are ICRF
    mu: float = math.nan
    kernel: Kernel | None = None
    mu_is_typed: bool = False
    bodies: tuple[Body, ...] = ()  # those that stand still in the frame

    @property
    def frame(self) -> Frame:
        return Frame(self.center, self.length, self.kernel)


def _steady(kind: str, model: Model, center: str = "", mu: float = math.nan) -> Dynamics:
    return Dynamics(kind, lambda *_: model, model.length, model.time, center, mu, bodies=model.bodies)


def is_custom(keys: TomlTable) -> bool:
    return ".py" in keys.text("model").lower()


def read_dynamics(keys: TomlTable, folder: Path) -> Dynamics:
    if is_custom(keys):
        return _custom(keys, folder)
    kind = keys.choice("model", ("crtbp", "two-body", "ephemeris"))
    return (
        _crtbp(keys)
        if kind == "crtbp"
        else _two_body(keys)
        if kind == "two-body"
        else _ephemeris(keys, folder)
    )


def _crtbp(keys: TomlTable) -> Dynamics:
    keys.allow("model", "system", "mu", "length_unit", "time_unit")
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
    return replace(
        _steady("crtbp", gravity.crtbp(constants.System(mu, length, time, bodies)), mu=mu),
        mu_is_typed="mu" in keys,
    )


def _two_body(keys: TomlTable) -> Dynamics:
    keys.allow("model", "body", "gm", "radius", "j2")
    if "body" not in keys and "gm" not in keys:
        raise keys.fault("needs body or gm")
    name = keys.choice("body", constants.RADIUS) if "body" in keys else ""
    radius = keys.quantity("radius", LENGTH) if "radius" in keys else constants.RADIUS.get(name, 0.0)
    j2 = keys.number("j2", constants.J2.get(name, 0.0), positive=False)
    if j2 and not radius:
        raise keys.fault("j2 needs a radius")
    gm = keys.number("gm", constants.GM.get(name))
    name = name or next((body for body in constants.RADIUS if abs(gm / constants.GM[body] - 1) < 1e-4), "")
    return _steady("two-body", gravity.two_body(name or "the central body", gm, radius, j2), center=name)


def _ephemeris(keys: TomlTable, folder: Path) -> Dynamics:
    keys.allow("model", "center", "bodies", "kernel", "j2", "solar_pressure")
    extra = keys.get("bodies", [])
    names = [keys.pick("body", name, constants.GM) for name in (extra if is_list(extra) else [extra])]
    reflectivity = 0.0
    if "solar_pressure" in keys:
        ball = TomlTable(keys.get("solar_pressure"), "solar_pressure").allow("area", "mass", "cr")
        reflectivity = ball.number("cr") * ball.quantity("area", AREA) / ball.quantity("mass", MASS)
    ephemeris = Ephemeris(
        Kernel(folder / keys.text("kernel") if "kernel" in keys else None),
        keys.choice("center", ("earth", "moon"), "earth"),
        tuple(dict.fromkeys(["earth", "moon", "sun", *names])),
        keys.number("j2", constants.J2["earth"], positive=False),
        reflectivity,
    )
    ephemeris.kernel.coverage(list(ephemeris.bodies))
    return Dynamics("ephemeris", ephemeris.model, center=ephemeris.center, kernel=ephemeris.kernel)


def _custom(keys: TomlTable, folder: Path) -> Dynamics:
    keys.allow("model", "length_unit", "time_unit", "center", "body")
    file, _, function = keys.text("model").rpartition(":")
    if not file or not function.isidentifier():
        raise keys.fault('model must name the function too, as in "my_file.py:acceleration"')
    length = keys.quantity("length_unit", LENGTH) if "length_unit" in keys else 1.0
    time = keys.quantity("time_unit", DURATION) if "time_unit" in keys else 1.0
    bodies = tuple(
        Body(
            body.allow("name", "gm", "radius", "position").name(),
            body.number("gm"),
            body.quantity("radius", LENGTH) / length if "radius" in body else 0.0,
            fixed(*body.vector("position", 3, length).tolist()),
        )
        for body in keys.tables("body", 16)
    )
    center = keys.choice("center", ("earth", "moon")) if "center" in keys else ""
    return _steady("custom", Model(load_acceleration(folder / file, function), bodies, length, time), center)
