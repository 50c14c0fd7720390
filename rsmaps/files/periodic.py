"""CSV exports of JPL's Three-Body Periodic Orbits catalog."""

from dataclasses import dataclass

import numpy as np

from rsmaps._types import Array
from rsmaps.errors import InputError
from rsmaps.files.table import Column, read_table

_COLUMNS = [
    Column(("Id",), {}),
    *(Column((name,), {"LU": 1.0}) for name in ("x0", "y0", "z0")),
    *(Column((name,), {"LU/TU": 1.0}) for name in ("vx0", "vy0", "vz0")),
    Column(("Period (TU)",), {}),
    Column(("Mass ratio",), {}),
]


@dataclass(frozen=True)
class PeriodicOrbits:
    ids: list[int]
    states: Array
    periods: Array
    mass_ratios: Array


def read_periodic(text: str, source: str) -> PeriodicOrbits:
    values = read_table(text, source, _COLUMNS, [column.names[0] for column in _COLUMNS]).values
    ids = values[:, 0]
    if (ids != ids.round()).any() or len(np.unique(ids)) < len(ids):
        raise InputError(f"{source}: each Id must be a whole number, and stand once")
    if (values[:, 7] <= 0).any():
        raise InputError(f"{source}: the period of Id {ids[values[:, 7] <= 0][0]:.0f} is not positive")
    return PeriodicOrbits([int(value) for value in ids], values[:, 1:7], values[:, 7], values[:, 8])
