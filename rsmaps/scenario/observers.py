"""The [[observer]] tables."""

import math
from collections.abc import Callable

import numpy as np

from rsmaps._toml import TomlTable, is_number
from rsmaps._types import Array
from rsmaps._units import ANGLE, LENGTH
from rsmaps.astro import earth
from rsmaps.astro.kernel import NAIF_IDS
from rsmaps.builder.task import Observer
from rsmaps.files.trajectory import Trajectory
from rsmaps.scenario.sources import StateReader

# Places an observer for one case, from the case's date and the seconds from it to each epoch.
Placer = Callable[[float, Array], Observer]


def read_observer(keys: TomlTable, sources: StateReader) -> Placer:
    keys.allow(
        "name",
        "state",
        "orbit",
        "file",
        "ids",
        "time",
        "position",
        "body",
        "latitude",
        "longitude",
        "height",
        "tolerance",
    )
    name, dynamics = keys.name(), sources.dynamics
    tolerance = keys.quantity("tolerance", ANGLE) if "tolerance" in keys else None
    kind = keys.one_of("state", "orbit", "file", "position", "body", "latitude")
    if kind != "latitude":
        keys.refuse("goes only with latitude", "longitude", "height")

    def dated(date: float) -> float:
        if math.isnan(date):
            raise keys.fault("needs the case to have a time")
        return date

    if kind in ("state", "orbit") or (kind == "file" and not isinstance(sources.file(keys), Trajectory)):
        starts = sources.starts(keys)
        if len(starts) > 1:
            raise keys.fault("is one spacecraft; choose its row with ids")
        state, own_date = starts[0].state, starts[0].date
        return lambda date, _: Observer(
            name,
            tolerance,
            np.append(state, (own_date - dated(date)) / dynamics.time if "time" in keys else 0.0),
            None,
        )

    keys.refuse("goes only with a spacecraft that coasts from one state", "time", "ids")
    still = {body.name.lower(): body.position(0.0) for body in dynamics.bodies}
    body = (
        keys.choice("body", [*still, *(NAIF_IDS if dynamics.center in NAIF_IDS else ())])
        if kind == "body"
        else ""
    )
    if kind == "position" or body in still:
        place = np.array(still[body]) if body else keys.vector("position", 3, dynamics.length)
        return lambda _, times: Observer(name, tolerance, None, np.tile(place, (len(times), 1)))
    site = _site(keys, dynamics.center) if kind == "latitude" else None

    def positions(date: float, times: Array) -> Array:
        if isinstance(trajectory := sources.file(keys) if kind == "file" else None, Trajectory):
            return np.array([sources.state_at(keys, trajectory, date + time)[0][:3] for time in times])
        centre = sources.body_states(body or "earth", date, times)[:3].T
        return (centre + (earth.station(*site, date + times) if site else 0.0)) / dynamics.length

    return lambda date, times: Observer(name, tolerance, None, positions(dated(date), times))


def _site(keys: TomlTable, center: str) -> tuple[float, float, float]:
    if center not in ("earth", "moon"):
        raise keys.fault('a ground station needs model = "ephemeris", or another model centred on the Earth')
    latitude, longitude = (
        math.radians(keys.get(key)) if is_number(keys.get(key)) else keys.quantity(key, ANGLE, positive=False)
        for key in ("latitude", "longitude")
    )
    if abs(latitude) > math.pi / 2 + 1e-12 or abs(longitude) > 2 * math.pi + 1e-12:
        raise keys.fault("latitude must be within ±90 deg, and longitude within ±360 deg")
    return latitude, longitude, keys.quantity("height", LENGTH, positive=False) if "height" in keys else 0.0
