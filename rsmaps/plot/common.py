"""What the pictures share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import shapely

from rsmaps._types import Array
from rsmaps.astro.units import DAY, format_duration
from rsmaps.errors import InputError, MapError
from rsmaps.flow.times import Epoch
from rsmaps.polynomials.design import evenly
from rsmaps.query.case import Case
from rsmaps.query.maps import Map, PlaneMap
from rsmaps.query.reach import choose_map

INK = "#1f5f99"
ACCENT = "#c0392b"
_TIMES_IN_A_SPAN = 24


def set_title(ax: Any, text: str) -> None:
    # Names are the user's own text, never mathematics.
    ax.set_title(text, parse_math=False, fontsize=11)


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def brief_time(seconds: float, period: float | None) -> str:
    """As `at` takes it if that is short, and else rounded."""
    exact = format_duration(seconds, period or np.nan)
    if len(exact) < 9:
        return exact
    return f"{seconds / period:.3f}T" if period and period > 0 else f"{seconds / 3600:.4g} h"


def map_title(found: Map, dv_max: float) -> str:
    case, epoch, *_ = found.contents
    return f"{case.name}: {found.space} at {brief_time(epoch.time, case.period)}, {dv_max:g} m/s"


def plane(found: Map) -> PlaneMap:
    if not isinstance(found, PlaneMap):
        raise InputError(
            f"this picture takes two dimensions; draw the {found.space} at one time, or a map of two"
        )
    return found


def times_of(case: Case, count: int = _TIMES_IN_A_SPAN) -> Array:
    """The stored epochs; or if there are none, even times over the span."""
    return case.epochs if len(case.epochs) else span_times(case, count)


def span_times(case: Case, count: int) -> Array:
    return np.arange(1, count + 1) / count * np.nan_to_num(case.stored.record.usable_span)


def map_at(case: Case, epoch: Epoch, space: str, observer: Any = None, astrometric: bool = False) -> Map:
    return choose_map(case.at(epoch), case.observers, space, observer, astrometric)


def usable_maps(
    case: Case, space: str, epochs: Iterable[Epoch] | None, observer: Any = None, astrometric: bool = False
) -> list[Map]:
    """Those of the times asked for, or else every one of `times_of` that can be used."""
    maps = [
        map_at(case, epoch, space, observer, astrometric)
        for epoch in (times_of(case) if epochs is None else epochs)
    ]
    usable = [found for found in maps if found.status == "ok" or epochs is not None]
    if not usable:
        raise MapError(
            f"case {case.name!r} has no usable {space} map" + (f": {maps[0].message}" if maps else "")
        )
    return usable


def time_axis(case: Case) -> tuple[float, str]:
    """Seconds in the unit, and the label."""
    unit, name = (
        (case.period, "T") if case.period else (DAY, "d") if times_of(case)[-1] > 3 * DAY else (3600.0, "h")
    )
    origin = "case's time" if case.earliest_burn else "window opens" if case.burn_window else "burn"
    return unit, f"time after the {origin} ({name})"


def outlines(geometry: Any) -> list[Array]:
    """Outer rings run anticlockwise and holes clockwise, as matplotlib needs them."""
    parts = shapely.get_parts(shapely.orient_polygons(geometry))
    return [
        np.asarray(shapely.get_coordinates(line))
        for line in (shapely.get_rings(parts) if geometry.area else parts)
    ]


def burn_times(found: Map, count: int) -> Array:
    """Spread over the part of the window that has passed."""
    return found.contents.case.burns_at(evenly(count, 1)[0], by=found.contents.epoch.time)
