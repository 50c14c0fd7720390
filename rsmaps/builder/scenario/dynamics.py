"""The [dynamics] table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rsmaps._types import Array
from rsmaps.astro import constants
from rsmaps.astro.kernel import Kernel
from rsmaps.astro.units import LENGTH
from rsmaps.builder.scenario.forces import FORCE_KEYS, Forces, drag_of, read_forces, read_gravity
from rsmaps.dynamics import gravity
from rsmaps.dynamics.custom import load_acceleration
from rsmaps.dynamics.ephemeris import Ephemeris
from rsmaps.dynamics.model import Body, Model, Osculating, fixed
from rsmaps.files.dynamics_table import is_custom, read_central_body, read_system, read_units
from rsmaps.files.toml_table import TomlTable, is_list
from rsmaps.observables.frame import Frame


@dataclass(frozen=True)
class Dynamics:
    kind: str
    # From a date, the first and last seconds after it, and where the case's own forces differ.
    model: Callable[[float, float, float, Forces], Model]
    length: float = 1.0
    time: float = 1.0
    center: str = ""  # the body at the origin, if the axes are ICRF
    mu: float = math.nan
    mu_is_typed: bool = False
    kernel: Kernel | None = None
    bodies: tuple[Body, ...] = ()  # those that stand still in the frame
    j2: float = 0.0  # of a two-body model
    degree: int = -1  # of the centre's field, if it has one
    forces: Forces = field(default_factory=dict)  # those that every case has

    def osculating(self, date: float, state: Array, forces: Forces) -> Osculating:
        """In seconds and km, for a state in the model's units."""
        period, clearance = self.model(date, 0.0, 0.0, forces | {"drag": None}).osculating(state)
        return Osculating(period * self.time, clearance * self.length)

    @property
    def frame(self) -> Frame:
        return Frame(self.center, self.length, self.kernel)

    @property
    def sky_center(self) -> str:
        """The centre, if the real sky can be placed about it."""
        return self.center if self.frame.is_icrf else ""

    @property
    def units(self) -> Array:
        """The km and km/s in the model's units of a state."""
        return np.repeat([self.length, self.length / self.time], 3)


def read_dynamics(keys: TomlTable, folder: Path) -> Dynamics:
    if is_custom(keys):
        return _custom(keys, folder)
    kind = keys.choice("model", ("crtbp", "two-body", "ephemeris"))
    if kind == "ephemeris":
        return _ephemeris(keys, folder)
    return _crtbp(keys) if kind == "crtbp" else _two_body(keys)


def _crtbp(keys: TomlTable) -> Dynamics:
    keys.allow("model", "system", "mu", "length_unit", "time_unit")
    system = read_system(keys)
    mu, length, time, _ = system

    def model(_date: float, _first: float, _last: float, forces: Forces) -> Model:
        return gravity.crtbp(system._replace(mu=forces.get("mass_ratio", mu)))

    return Dynamics(
        "crtbp", model, length, time, mu=mu, mu_is_typed="mu" in keys, bodies=model(0, 0, 0, {}).bodies
    )


def _two_body(keys: TomlTable) -> Dynamics:
    keys.refuse('needs model = "ephemeris"', "gravity", *FORCE_KEYS)
    keys.allow("model", "body", "gm", "radius", "j2")
    name, gm, radius, j2 = read_central_body(keys)

    def model(_date: float, _first: float, _last: float, forces: Forces) -> Model:
        return gravity.two_body(name or "the central body", gm, radius, j2, forces.get("pole", (0, 0, 1)))

    return Dynamics("two-body", model, center=name, bodies=model(0, 0, 0, {}).bodies, j2=j2)


def _ephemeris(keys: TomlTable, folder: Path) -> Dynamics:
    keys.allow("model", "center", "bodies", "kernel", "j2", "gravity", *FORCE_KEYS)
    center = keys.choice("center", ("earth", "moon", "sun"), "earth")
    # About the Sun, Jupiter alone moves an orbit by hundreds of km in a month.
    extra = keys.get("bodies", list(constants.GM) if center == "sun" else [])
    names = [keys.pick("body", name, constants.GM) for name in (extra if is_list(extra) else [extra])]
    harmonics = read_gravity(keys, center, folder) if "gravity" in keys else None
    if harmonics and center == "earth":
        keys.refuse("does not go with gravity, which has its own", "j2")
    ephemeris = Ephemeris(
        Kernel(folder / keys.text("kernel") if "kernel" in keys else None),
        center,
        tuple(dict.fromkeys(["earth", "moon", "sun", *names])),
        0.0 if harmonics and center == "earth" else keys.number("j2", constants.J2["earth"], positive=False),
        0.0,
        harmonics,
    )
    ephemeris.kernel.coverage(list(ephemeris.bodies))
    shared = read_forces(keys, center, folder)

    def model(date: float, first: float, last: float, forces: Forces) -> Model:
        forces = shared | forces
        own = replace(ephemeris, reflectivity=forces.get("reflectivity", 0.0), drag=drag_of(forces))
        return own.model(date, first, last)

    degree = harmonics.degree if harmonics else -1
    return Dynamics("ephemeris", model, center=center, kernel=ephemeris.kernel, degree=degree, forces=shared)


def _custom(keys: TomlTable, folder: Path) -> Dynamics:
    keys.allow("model", "length_unit", "time_unit", "center", "body")
    file, _, function = keys.text("model").rpartition(":")
    if not file or not function.isidentifier():
        raise keys.fault('model must name the function too, as in "my_file.py:acceleration"')
    length, time = read_units(keys)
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
    model = Model(load_acceleration(folder / file, function), bodies, length, time)
    return Dynamics("custom", lambda *_: model, length, time, center, bodies=bodies)
