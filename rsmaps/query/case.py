"""One spacecraft's burn, and where it can be at each stored epoch."""

import math
from typing import cast

from rsmaps._cache import Cache
from rsmaps._dates import format_date
from rsmaps._names import composed
from rsmaps._types import Array
from rsmaps._units import format_duration
from rsmaps.errors import InputError, NotFoundError, suggest
from rsmaps.query.epochs import Epoch, find_epoch
from rsmaps.query.maps import Map, PlaneMap, SectionMap, contents
from rsmaps.store.reader import StoredCase

# Bytes that a map may grow to: its envelopes and rasters, and its derivatives and search cells.
_MAP_BYTES, _BYTES_A_COEFFICIENT = 2**20, 240


def _date(seconds: float) -> str | None:
    return None if math.isnan(seconds) else format_date(seconds)


class Case:
    """`epochs` are seconds after the burn, and `period` is None if the case has none."""

    def __init__(self, stored: StoredCase, cache: Cache) -> None:
        self._stored, self._cache = stored, cache
        record = stored.record
        self.name = record.name
        self.dv_max = record.dv_max
        self.method = record.method
        self.order = record.order
        self.period = None if math.isnan(record.period) else record.period
        self.epochs: Array = stored.times
        self.observers = tuple(stored.map(0, slot).observer for slot in range(2, stored.slots))

    def __repr__(self) -> str:
        first, last = (format_duration(time, self._stored.record.period) for time in self.epochs[[0, -1]])
        return f"<case {self.name!r}: {self.dv_max:g} m/s, {len(self.epochs)} epochs from {first} to {last}>"

    @property
    def burn_date(self) -> str | None:
        return _date(self._stored.record.date + self._stored.record.burn)

    def at(self, epoch: Epoch) -> "Reach":
        """A stored epoch: "1T", "36 h", seconds after the burn as a number, or a date."""
        return Reach(self, find_epoch(self._stored.record, self.epochs, epoch))


def stored_case(case: Case) -> StoredCase:
    return case._stored


class Reach:
    """The maps of one epoch.

    `impact_fraction` of full-size impulses have passed below a surface by now, and `least_radius` is the
    closest that any sampled one has come to the centre of `nearest_body`.
    """

    def __init__(self, case: Case, index: int) -> None:
        self._case, self._index = case, index
        self._record = record = case._stored.epoch(index)
        self.epoch = record.time
        self.nominal_position: Array = record.position.copy()
        self.nominal_velocity: Array = record.velocity.copy()
        self.impact_fraction = record.impact_fraction
        self.least_radius = record.least_radius
        self.nearest_body = record.body

    def __repr__(self) -> str:
        return f"<reach of {self._case.name!r} at {self.label}>"

    @property
    def label(self) -> str:
        """The epoch as `at` takes it, such as "0.5T"."""
        return format_duration(self.epoch, self._case._stored.record.period)

    @property
    def date(self) -> str | None:
        case = self._case._stored.record
        return _date(case.date + case.burn + self.epoch)

    @property
    def section(self) -> SectionMap:
        return cast(SectionMap, self._map(0, SectionMap))

    @property
    def position(self) -> Map:
        return self._map(1, Map)

    def sky(self, observer: str) -> PlaneMap:
        observer, observers = composed(observer), self._case.observers
        if observer not in observers:
            raise NotFoundError(
                f"case {self._case.name!r} has no observer {observer!r}; {suggest(str(observer), observers)}"
            )
        return cast(PlaneMap, self._map(2 + observers.index(observer), PlaneMap))

    def map(self, space: str) -> Map:
        """By name: "section", "position" or "sky:NAME"; just "sky" if there is one observer."""
        kind, _, observer = str(space).partition(":")
        if kind.lower() == "sky":
            observers = self._case.observers
            return self.sky(observers[0] if len(observers) == 1 and not observer else observer)
        if kind.lower() not in ("section", "position") or observer:
            raise InputError(f"the space must be section, position or sky:NAME, not {space!r}")
        return self.section if kind.lower() == "section" else self.position

    def _map(self, slot: int, kind: type[Map]) -> Map:
        stored = self._case._stored

        def load() -> Map:
            record = stored.map(self._index, slot)
            return kind(
                stored.record,
                self._record,
                record,
                stored.patches(self._index, slot) if record.status == "ok" else None,
            )

        def weigh(loaded: Map) -> int:
            patches = contents(loaded).patches
            return _MAP_BYTES + (_BYTES_A_COEFFICIENT * patches.coefficients.size if patches else 0)

        return self._case._cache.get((self._case.name, self._index, slot), load, weigh)
