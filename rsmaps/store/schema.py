"""The variables of a catalog, and the conversion between records and their columns."""

import os
import threading
import zlib
from collections.abc import Iterable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from rsmaps._names import NAME_BYTES
from rsmaps._records import CROSSINGS, METHODS, SPACES, STATUSES, BuiltCase

FORMAT = "rsmaps catalog"
VERSION = 1
FIXED_DIMENSIONS = {"xyz": 3, "axis": 3, "body": 2, "name_length": NAME_BYTES, "message_length": 256}
LEVELS = ("case", "epoch", "map", "patch", "coefficient")

# netCDF-C is not thread-safe, even across different files. A fork waits for it to be idle.
LOCK = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=LOCK.acquire, after_in_parent=LOCK.release, after_in_child=LOCK.release)

Columns = dict[str, Any]


class Variable(NamedTuple):
    """Its name starts with its level, which is its first dimension."""

    dtype: str
    long_name: str
    units: str = "1"
    shape: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    points_to: str = ""  # the level whose rows it counts from 0


_MAP_UNIT = "km (section, position) or rad (sky)"
_NAME, _XYZ = ("name_length",), ("xyz",)
VARIABLES = {
    "case_name": Variable("S1", "name of the case", shape=_NAME),
    "case_method": Variable("i1", "how the maps were built", flags=METHODS),
    "case_order": Variable("i1", "total degree of the polynomials"),
    "case_dv_max": Variable("f8", "largest impulse", "m s-1"),
    "case_period": Variable("f8", "the unit T; NaN if none", "s"),
    "case_date": Variable("f8", "date of the scenario's state, TDB past J2000; NaN if none", "s"),
    "case_burn": Variable("f8", "time from the scenario's state to the burn", "s"),
    "case_position": Variable("f8", "position at the burn", "km", _XYZ),
    "case_velocity": Variable("f8", "velocity just before the burn", "m s-1", _XYZ),
    "case_body_names": Variable("S1", "the two nearest bodies, a line each", shape=("message_length",)),
    "case_body_radii": Variable("f8", "their radii; NaN where there is none", "km", ("body",)),
    "case_body_positions": Variable(
        "f8", "their positions at the epoch when the nominal is nearest", "km", ("body", "xyz")
    ),
    "case_first_epoch": Variable("i8", "index of the case's first epoch, from 0", points_to="epoch"),
    "case_epoch_count": Variable("i4", "number of epochs"),
    "case_checksum": Variable("u4", "CRC-32 of the case's other values and of its epoch and map rows"),
    "epoch_time": Variable("f8", "time after the burn", "s"),
    "epoch_position": Variable("f8", "nominal position, the origin of the section", "km", _XYZ),
    "epoch_velocity": Variable("f8", "nominal velocity", "m s-1", _XYZ),
    "epoch_axes": Variable("f8", "unit vectors of x_p, y_p and z_p", shape=("axis", "xyz")),
    "epoch_impact_fraction": Variable("f8", "share of full-size impulses that have passed below a surface"),
    "epoch_least_radius": Variable("f8", "least sampled distance so far from the centre of epoch_body", "km"),
    "epoch_body": Variable("S1", "the body approached most closely, in its own radii", shape=_NAME),
    "epoch_first_map": Variable("i8", "index of the epoch's first map, from 0", points_to="map"),
    "epoch_map_count": Variable("i4", "number of maps"),
    "map_space": Variable("i1", "what the map gives", flags=SPACES),
    "map_observer": Variable("S1", "name of a sky map's observer", shape=_NAME),
    "map_observer_position": Variable("f8", "position of a sky map's observer", "km", _XYZ),
    "map_status": Variable("i1", "whether the map can be used", flags=STATUSES),
    "map_message": Variable("S1", "why the map cannot be used", shape=("message_length",)),
    "map_error": Variable("f8", "largest error measured against direct integration", _MAP_UNIT),
    "map_tolerance": Variable("f8", "largest error allowed", _MAP_UNIT),
    "map_resolution": Variable("f8", "width below which a set counts as collapsed", _MAP_UNIT),
    "map_crossing": Variable("i1", "how the crossing of the section was found", flags=CROSSINGS),
    "map_rotation": Variable("f8", "rows are the chart's axes", shape=("axis", "xyz")),
    "map_first_patch": Variable("i8", "index of the map's first patch, from 0", points_to="patch"),
    "map_patch_count": Variable("i4", "number of patches"),
    "map_first_coefficient": Variable(
        "i8", "index of the map's first coefficient, from 0", points_to="coefficient"
    ),
    "map_checksum": Variable("u4", "CRC-32 of the map's patch_lower, patch_upper and coefficient"),
    "patch_lower": Variable("f8", "lower corner of the patch's box in the chart", shape=("axis",)),
    "patch_upper": Variable("f8", "upper corner of the patch's box in the chart", shape=("axis",)),
    "coefficient": Variable("f8", "Taylor coefficients: by patch, then output, then term", _MAP_UNIT),
}
PATCH_VARIABLES = ("patch_lower", "patch_upper", "coefficient")


def level_of(name: str) -> str:
    return name.partition("_")[0]


CASE_VARIABLES = tuple(name for name in VARIABLES if name not in (*PATCH_VARIABLES, "case_checksum"))


def checksum(columns: Columns, names: Iterable[str], start: int = 0) -> int:
    for name in names:
        start = zlib.crc32(np.asarray(columns[name], "<" + VARIABLES[name].dtype).tobytes(), start)
    return start


def _column(name: str, values: Any) -> Any:
    variable = VARIABLES[name]
    shape = [FIXED_DIMENSIONS[dimension] for dimension in variable.shape]
    if variable.dtype == "S1":
        cut = [text.encode()[: shape[0]].decode(errors="ignore").encode() for text in values]
        return np.array(cut, f"S{shape[0]}").view("S1").reshape(-1, *shape)
    if variable.flags:
        values = [variable.flags.index(value) for value in values]
    return np.array(values, variable.dtype).reshape(-1, *shape)


def to_columns(built: BuiltCase) -> Columns:
    """All but `case_checksum`, as if the case stood alone in its file."""
    maps = [entry for epoch in built.maps for entry in epoch]
    values: Columns = {}
    levels: dict[str, list[Any]] = {
        "case": [built.case],
        "epoch": built.epochs,
        "map": [record for record, _ in maps],
    }
    for level, records in levels.items():
        for field in fields(records[0]):
            values[f"{level}_{field.name}"] = [getattr(record, field.name) for record in records]
    parts = [
        dict(zip(PATCH_VARIABLES, (p.lower, p.upper, p.coefficients.ravel()), strict=True))
        if p
        else dict(zip(PATCH_VARIABLES, (np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0)), strict=True))
        for _, p in maps
    ]

    def firsts(counts: list[int]) -> Any:
        return np.cumsum([0, *counts[:-1]])

    map_counts, patch_counts = (
        [len(epoch) for epoch in built.maps],
        [len(part["patch_lower"]) for part in parts],
    )
    values |= {name: np.concatenate([part[name] for part in parts]) for name in PATCH_VARIABLES}
    values |= {
        "case_first_epoch": [0],
        "case_epoch_count": [len(built.epochs)],
        "epoch_first_map": firsts(map_counts),
        "epoch_map_count": map_counts,
        "map_rotation": [patches.rotation if patches else np.eye(3) for _, patches in maps],
        "map_first_patch": firsts(patch_counts),
        "map_patch_count": patch_counts,
        "map_first_coefficient": firsts([len(part["coefficient"]) for part in parts]),
        "map_checksum": [checksum(part, PATCH_VARIABLES) for part in parts],
    }
    return {name: _column(name, column) for name, column in values.items()}


def texts(column: Any) -> list[str]:
    return [text.decode() for text in np.ascontiguousarray(column).view(f"S{column.shape[1]}")[:, 0].tolist()]


def to_record(kind: Any, level: str, columns: Columns, row: int) -> Any:
    values: Columns = {}
    for field in fields(kind):
        name = f"{level}_{field.name}"
        variable, value = VARIABLES[name], columns[name][row]
        if variable.dtype == "S1":
            values[field.name] = texts(value[None])[0]
        else:
            values[field.name] = (
                variable.flags[value] if variable.flags else value if variable.shape else value.item()
            )
    return kind(**values)
