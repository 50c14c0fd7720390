"""Observers for a case that is already built, and what may hide the spacecraft from them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rsmaps._dates import erfa_functions, to_julian
from rsmaps._names import composed, spoken
from rsmaps._records import CaseRecord
from rsmaps._toml import TomlTable
from rsmaps._types import Array
from rsmaps._units import ANGLE, AU, DAY
from rsmaps.astro import earth
from rsmaps.astro.constants import RADIUS
from rsmaps.errors import InputError, MapError, NotFoundError, suggest
from rsmaps.flow.tracks import Track
from rsmaps.observers import places
from rsmaps.observers.frame import Frame
from rsmaps.observers.orbit_files import OrbitFiles
from rsmaps.patches.vectors import dot, lengths

Observer = str | Mapping[str, object]


class Sightlines:
    def __init__(self, case: CaseRecord, tracks: list[Track]) -> None:
        self._case = case
        self._named = {track.name: track for track in tracks if np.isnan(track.radius)}
        self.bodies = [track for track in tracks if not np.isnan(track.radius)]

    def _along(self, track: Track, _date: float, times: Array) -> Array:
        return track.at(times - self._case.burn)

    def place(self, observer: Observer) -> places.Place:
        """One of the scenario's by its name, or else the keys of one that needs no integration."""
        if isinstance(observer, str):
            track = self._named.get(composed(observer))
            if not track:
                hint = suggest(observer, self._named)
                raise NotFoundError(f"case {self._case.name!r} has no observer {observer!r}; {hint}")
            site = None if np.isnan(track.site).any() else track.site
            return places.Place(track.name, partial(self._along, track), site, track.tolerance)
        if not isinstance(observer, Mapping):
            raise InputError(f"an observer is a name or a dict, not {type(observer).__name__}")
        keys = TomlTable(observer, "the observer")
        keys.refuse("would have to be integrated; make it an [[observer]] of the scenario", "state", "orbit")
        bodies = {track.name.lower(): partial(self._along, track) for track in self.bodies}
        frame = Frame(self._case.center, self._case.length)
        place = places.read_place(keys.allow(*places.KEYS), frame, OrbitFiles(Path()), bodies)
        tolerance = keys.quantity("tolerance", ANGLE) if "tolerance" in keys else np.nan
        return replace(place, label=keys.name() if "name" in keys else place.label, tolerance=tolerance)

    def positions(self, place: places.Place, times: Array) -> Array:
        """(times, 3) in km."""
        return place.positions(self._case.date, self._case.burn + times)

    @property
    def is_on_the_sky(self) -> bool:
        """Whether the model's axes and dates are the real ones."""
        return bool(self._case.center) and not np.isnan(self._case.date)

    def drift(self, times: Array) -> Array:
        """(3, times): the barycentric velocity of the model's origin, in km/s."""
        return self.barycentric_velocity(self._case.center, times)

    def barycentric_velocity(self, body: str, times: Array) -> Array:
        """(3, times) in km/s.

        ERFA's series give it to 1 m/s for the Earth, the Moon and the Sun, which is 0.001″ on the sky.
        """
        if not self.is_on_the_sky:
            raise MapError(
                f"astrometric places need a model in ICRF and a time, which case {self._case.name!r} lacks"
            )
        erfa, date = erfa_functions(), to_julian(self._case.date + self._case.burn + times, "TDB")
        heliocentric, barycentric, _ = erfa.epv00(*date)
        velocity = barycentric["v"] - (0.0 if body in ("earth", "moon") else heliocentric["v"])
        if body == "moon":
            velocity += erfa.moon98(*date)["v"]
        elif body == "mars":
            velocity += erfa.plan94(*date, 4)[0]["v"]
        return velocity.T * AU / DAY

    def hindrances(self, place: places.Place, observer: Array, time: float, positions: Array) -> str:
        """What keeps some of these (3, n) positions from view, as a sentence; nothing if all can be seen."""
        sights, found = positions - observer[:, None], []
        if place.site is not None:
            date = np.array([self._case.date + self._case.burn + time])
            found.append(
                (earth.to_inertial(earth.zenith(place.site), date)[0] @ sights < 0, "below the horizon")
            )
        for body in self.bodies:
            centre, radius = (
                body.at(np.array([time])).T - observer[:, None],
                RADIUS.get(body.name, body.radius),
            )
            # A body's own centre is a fictitious observer, and a station has its horizon.
            if lengths(centre)[0] > radius and not (place.site is not None and body.name == "earth"):
                nearest = np.clip(dot(centre + 0 * sights, sights) / dot(sights, sights), 0, 1) * sights
                found.append((lengths(nearest - centre) < radius, f"behind {spoken(body.name)}"))
        return "; ".join(
            f"{'the set' if hidden.all() else 'part of the set'} is {where}"
            for hidden, where in found
            if hidden.any()
        )
