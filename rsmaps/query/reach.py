"""Where a case can be at one time."""

import warnings
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array
from rsmaps.astro.names import composed
from rsmaps.astro.units import format_duration
from rsmaps.errors import InputError, NotFoundError, RsmapsWarning, suggest
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.flow.times import date_of
from rsmaps.observables.names import OBSERVABLES, parse_space
from rsmaps.observables.observable import Observable
from rsmaps.observables.position import Position
from rsmaps.observables.section import Section, plane_axes
from rsmaps.observables.sky import Sky
from rsmaps.observables.views import make_map
from rsmaps.query.images import Image, PatchImage, image_of
from rsmaps.query.maps import Map, MapContents, PlaneMap, SectionMap, SkyMap, impact_warning
from rsmaps.store.case import StoredCase
from rsmaps.store.records import EpochRecord, MapRecord, stored_maps

if TYPE_CHECKING:
    from rsmaps.observables.sightlines import Observer, Sightlines

# Bytes that a map may grow to: its envelopes and rasters, and its derivatives and search cells.
_MAP_BYTES = 2**20
_BYTES_A_COEFFICIENT = 240
_FLOW_MAP_BYTES = 2**23
# Maps that answer more than the questions of a `Map` or a `PlaneMap`.
_WITH_MORE: dict[str, type[Map]] = {Section.name: SectionMap, Sky.name: SkyMap}


class Reach:
    """The maps of one time.

    `impact_fraction` of full-size impulses have passed below a surface by now, and `least_radius` is the
    closest that any sampled one has come to the centre of `nearest_body`.
    """

    def __init__(self, stored: StoredCase, cache: Cache, time: float, index: int | None) -> None:
        """`index` is that of a stored epoch."""
        self._stored = stored
        self._cache = cache
        self._index = index
        self.epoch = time
        self._record = record = self._between_epochs() if index is None else stored.epoch(index)
        self.nominal_position: Array = record.position.copy()
        self.nominal_velocity: Array = record.velocity.copy()
        self.impact_fraction = record.impact_fraction
        self.least_radius = record.least_radius
        self.nearest_body = record.body

    @cached_property
    def _craft(self) -> Spacecraft:
        return Spacecraft(self._stored.flow, self._stored.record)

    def _between_epochs(self) -> EpochRecord:
        nominal = self._craft.nominal(self.epoch)
        record = EpochRecord(self.epoch, nominal.position, 1e3 * nominal.velocity, plane_axes(nominal))
        self._stored.approaches.fill(record, [track.name for track in self._stored.tracks])
        return record

    def __repr__(self) -> str:
        return f"<reach of {self._stored.record.name!r} at {self.label}>"

    @property
    def label(self) -> str:
        """The time as `at` takes it, such as "0.5T"."""
        return format_duration(self.epoch, self._stored.record.period)

    @property
    def date(self) -> str | None:
        return date_of(self._stored.record, self.epoch)

    @property
    def section(self) -> SectionMap:
        return cast(SectionMap, self._kept(Section))

    @property
    def position(self) -> Map:
        return self._kept(Position)

    def sky(self, observer: "Observer", *, astrometric: bool = False) -> PlaneMap:
        """From an observer of the scenario, by name; or from the keys of one that needs no integration.

        Places are geometric, or `astrometric` as telescopes report them against catalogue stars.
        """
        return cast(PlaneMap, self._seen_by(Sky, observer, astrometric))

    def map(self, space: str) -> Map:
        """By name: "section", "position" or "sky:NAME"; just "sky" if there is one observer."""
        kind, observer = parse_space(space)
        if not kind.needs_observer:
            return self._kept(kind)
        return self._seen_by(kind, _named_or_only(observer, self._stored.observers), astrometric=False)

    @property
    def _has_flow(self) -> bool:
        return self.epoch <= self._stored.record.flow_end

    def _seen_by(self, kind: type[Observable], observer: "Observer", astrometric: bool) -> Map:
        name = self._stored.record.name
        observers = self._stored.observers
        if isinstance(observer, str) and composed(observer) not in observers:
            raise NotFoundError(f"case {name!r} has no observer {observer!r}; {suggest(observer, observers)}")
        if isinstance(observer, str) and not astrometric:
            found = self._kept(kind, composed(observer))
        elif self._has_flow:
            found = self._from_flow(kind, observer, astrometric)
        else:
            raise NotFoundError(
                f"case {name!r} has only its stored skies at {self.label}; "
                "another observer, or astrometric places, need it built with a span that reaches that time"
            )
        if found.status == "ok" and found.message:
            warnings.warn(f"{found.contents.title}: {found.message}", RsmapsWarning, stacklevel=3)
        return found

    def _kept(self, kind: type[Observable], observer: str = "") -> Map:
        """From the catalog's cache."""
        key = self._stored.record.name, self.epoch, kind.name, observer
        return self._cache.get(key, partial(self._load, kind, observer), _bytes_of)

    def _load(self, kind: type[Observable], observer: str) -> Map:
        stored = self._stored
        slots = [(blank.space, blank.observer) for blank in stored_maps(stored.observers)]
        if self._index is None or (kind.name, observer) not in slots:
            return self._from_flow(kind, observer)
        slot = slots.index((kind.name, observer))
        record = stored.map(self._index, slot)
        # Patches hold no uncertainty, and a set that is too curved for them may suit the flow.
        if stored.table("patch_count")[self._index, slot] and not stored.record.free.is_uncertain:
            if observer and self._has_flow:
                record.message = self._hindrances(observer, record.observer_position)
            patches = stored.patches(self._index, slot, len(kind.coordinates))
            return self._map_of(record, PatchImage(patches, record))
        if self._has_flow and record.status in ("ok", "not-converged"):
            return self._from_flow(kind, observer)
        return self._map_of(record, None)

    def _from_flow(self, kind: type[Observable], observer: "Observer", astrometric: bool = False) -> Map:
        nominal = self._craft.nominal(self.epoch)
        if not kind.needs_observer:
            made = make_map(self._craft, nominal, MapRecord(kind.name), self._stored.record.tolerance)
            return self._map_of(made.record, image_of(made))
        lines = self._lines
        place = lines.place(observer)
        position = lines.positions(place, np.array([self.epoch]))[0]
        drift = lines.drift_for_light(self.epoch, nominal.position - position) if astrometric else None
        made = make_map(
            self._craft, nominal, MapRecord(kind.name, place.label, position), place.tolerance, drift
        )
        if made.view:
            made.record.message = self._hindrances(observer, position)
        return self._map_of(made.record, image_of(made))

    def _map_of(self, record: MapRecord, image: Image | None) -> Map:
        has_envelope = len(OBSERVABLES[record.space].coordinates) == 2
        kind = _WITH_MORE.get(record.space, PlaneMap if has_envelope else Map)
        return kind(MapContents(self._stored.record, self._record, record, image))

    @property
    def _lines(self) -> "Sightlines":
        # Imported here, as it brings the readers of orbit files.
        from rsmaps.observables.sightlines import Sightlines

        return Sightlines.from_tracks(self._stored.record, self._stored.tracks)

    def _hindrances(self, observer: "Observer", position: Array) -> str:
        lines = self._lines
        craft = self._craft
        outline = craft.at_time(craft.scattered(self.epoch), self.epoch).states[:3].T
        return lines.hindrances(lines.place(observer), position, self.epoch, outline)


def _bytes_of(loaded: Map) -> int:
    image = loaded.contents.image
    if isinstance(image, PatchImage):
        return _MAP_BYTES + _BYTES_A_COEFFICIENT * image.patches.coefficients.size
    return _FLOW_MAP_BYTES if image else _MAP_BYTES


def _named_or_only(name: str, observers: tuple[str, ...]) -> str:
    return observers[0] if len(observers) == 1 and not name else name


def warn_of_impact(stored: StoredCase, time: float) -> None:
    """For trajectories that are read from the flow up to this time."""
    if stored.approaches.impact_fraction[-1] > 0:
        reach = Reach(stored, Cache(0), min(time, stored.record.flow_end), None)
        if reach.impact_fraction > 0:
            title = f"case {stored.record.name!r} at {reach.label}"
            warnings.warn(impact_warning(title, reach.impact_fraction, reach.nearest_body), stacklevel=3)


def observable_for(space: str, observer: "Observer | None") -> type[Observable]:
    """An `observer` means its sky."""
    return parse_space(space)[0] if observer is None else Sky


def choose_map(
    reach: Reach, observers: tuple[str, ...], space: str, observer: "Observer | None", astrometric: bool
) -> Map:
    """The sky of an `observer`, or else the map that `space` names. `observers` are those of the case."""
    if observer is not None:
        return reach.sky(observer, astrometric=astrometric)
    if not astrometric:
        return reach.map(space)
    kind, name = parse_space(space)
    if not kind.needs_observer:
        raise InputError("astrometric places go only with the sky of an observer")
    return reach.sky(_named_or_only(name, observers), astrometric=True)
