"""What the pictures share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array
from rsmaps._units import DAY, format_duration
from rsmaps.errors import InputError, MapError
from rsmaps.query.case import Case
from rsmaps.query.epochs import Epoch
from rsmaps.query.maps import Map, PlaneMap, contents

INK = "#1f5f99"


def set_title(ax: Any, text: str) -> None:
    # Names are the user's own text, never mathematics.
    ax.set_title(text, parse_math=False, fontsize=11)


def map_title(found: Map, dv_max: float) -> str:
    epoch = format_duration(contents(found).epoch.time, contents(found).case.period)
    return f"{contents(found).case.name}: {found.space} at {epoch}, {dv_max:g} m/s"


def plane(found: Map) -> PlaneMap:
    if not isinstance(found, PlaneMap):
        raise InputError("the position map has three dimensions; draw the section, a sky map or the tube")
    return found


def usable_maps(case: Case, space: str, epochs: Iterable[Epoch] | None) -> list[Map]:
    """Those of the epochs asked for, or else every one that can be used."""
    maps = [case.at(epoch).map(space) for epoch in (case.epochs if epochs is None else epochs)]
    usable = [found for found in maps if found.status == "ok" or epochs is not None]
    if not usable:
        raise MapError(
            f"case {case.name!r} has no usable {space} map" + (f": {maps[0].message}" if maps else "")
        )
    return usable


def time_axis(case: Case) -> tuple[float, str]:
    """Seconds in the unit, and the label."""
    unit, name = (
        (case.period, "T") if case.period else (DAY, "d") if case.epochs[-1] > 3 * DAY else (3600.0, "h")
    )
    return unit, f"time after the burn ({name})"


def outlines(geometry: Any) -> list[Array]:
    """Outer rings run anticlockwise and holes clockwise, as matplotlib needs them."""
    parts = shapely.get_parts(shapely.orient_polygons(geometry))
    return [
        np.asarray(shapely.get_coordinates(line))
        for line in (shapely.get_rings(parts) if geometry.area else parts)
    ]
