"""The keys `gravity`, `drag` and `solar_pressure`."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rsmaps._toml import TomlTable
from rsmaps._types import Array
from rsmaps._units import AREA, MASS
from rsmaps.astro.constants import GM, RADIUS
from rsmaps.dynamics.harmonics import MAX_DEGREE, Gravity, shipped_field, tide_free
from rsmaps.errors import RsmapsWarning
from rsmaps.files.icgem import read_field

# Where one case's dynamics differ from the scenario's: mass_ratio, pole, drag, reflectivity or noise_time.
# It is JSON.
Forces = dict[str, Any]
FORCE_KEYS = ("drag", "solar_pressure")
# Of a spacecraft with 0.01 m² to the kilogram, in middling weather.
_AREA_TO_MASS, _CD, _CR, _FLUX, _STORM = 0.01, 2.2, 1.3, 150.0, 15.0
TYPICAL: Forces = {"drag": [_CD * _AREA_TO_MASS, _FLUX, _STORM], "reflectivity": _CR * _AREA_TO_MASS}
# Above so many km, drag is lost among the other errors of a model.
AIR_HEIGHT = 1500.0

# A field's gm is the centre's to this share, or else it is another body's.
_SAME_BODY = 0.01
# The ranges of the solar flux and of the geomagnetic index that NRLMSISE-00 was fitted over.
_FLUXES, _STORMS = (50.0, 400.0), (0.0, 400.0)
# An orbit is low if it comes within this many radii of the centre, which is 2000 km above the Earth.
_LOW = 1.32


def read_gravity(keys: TomlTable, center: str, folder: Path) -> Gravity:
    if center not in ("earth", "moon"):
        raise keys.fault('gravity needs center = "earth" or "moon"')
    value = keys.get("gravity")
    table = TomlTable(value if isinstance(value, Mapping) else {"degree": value}, f"{keys.where}: gravity")
    if "file" in table.allow("degree", "file"):
        degree = table.integer("degree", 0, MAX_DEGREE)
        field = read_field(folder / table.text("file"), degree)
        if abs(field.gm / GM[center] - 1) > _SAME_BODY:
            raise table.fault(
                f"{table.text('file')} has gm = {field.gm:g} km³/s², so it is no field of the {center}"
            )
    else:
        field = shipped_field(center)
        degree = table.integer("degree", 0, len(field.cosines) - 1)
    return Gravity(tide_free(field) if center == "earth" else field, degree)


def read_forces(keys: TomlTable, center: str) -> Forces:
    forces: Forces = {}
    if "solar_pressure" in keys:
        ball = TomlTable(keys.get("solar_pressure"), f"{keys.where}: solar_pressure").allow(
            "area", "mass", "cr"
        )
        forces["reflectivity"] = (
            ball.number("cr", _CR) * ball.quantity("area", AREA) / ball.quantity("mass", MASS)
        )
    if "drag" in keys:
        if center != "earth":
            raise keys.fault('drag needs center = "earth"')
        air = TomlTable(keys.get("drag"), f"{keys.where}: drag").allow("area", "mass", "cd", "f107", "ap")
        weather = air.number("f107", _FLUX), air.number("ap", _STORM, positive=False)
        for name, value, (low, high) in zip(("f107", "ap"), weather, (_FLUXES, _STORMS), strict=True):
            if not low <= value <= high:
                raise air.fault(f"{name} must be from {low:g} to {high:g}, not {value:g}")
        forces["drag"] = [
            air.number("cd", _CD) * air.quantity("area", AREA) / air.quantity("mass", MASS),
            *weather,
        ]
    return forces


def warn_if_low(keys: TomlTable, center: str, state: Array) -> None:
    """For a dated state, in km and km/s, whose model has no gravity field."""
    if center not in ("earth", "moon"):
        return
    (r, v), gm = state.reshape(2, 3), GM[center]
    momentum = np.cross(r, v)
    eccentricity = np.linalg.norm(np.cross(v, momentum) / gm - r / (np.linalg.norm(r) or 1.0))
    # An orbit as long as a lunar transfer is low only for minutes.
    if eccentricity < 0.8 and momentum @ momentum / gm / (1 + eccentricity) < _LOW * RADIUS[center]:
        warnings.warn(
            f"{keys.where}: without a gravity field, a low orbit strays kilometres a day from the real one, "
            f'which looks like a burn; set gravity = 60 under [dynamics], with model = "ephemeris"',
            RsmapsWarning,
            stacklevel=2,
        )
