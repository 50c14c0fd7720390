"""The [[observer]] tables."""

import math
from dataclasses import dataclass

import numpy as np

from rsmaps.astro.units import ANGLE
from rsmaps.builder.scenario.dynamics import Dynamics
from rsmaps.builder.scenario.sources import Start, read_starts
from rsmaps.files.orbit_files import OrbitFiles
from rsmaps.files.periodic import PeriodicOrbits
from rsmaps.files.toml_table import TomlTable
from rsmaps.observables import places


@dataclass(frozen=True)
class ObserverSpec:
    """It either coasts from a `start`, or is at a `place`."""

    keys: TomlTable
    name: str
    tolerance: float | None
    start: Start | None = None
    place: places.Place | None = None

    def seconds_after(self, date: float) -> float:
        """From a case's date to that of this observer's own state."""
        if self.start is None or "time" not in self.keys:
            return 0.0
        if math.isnan(date):
            raise self.keys.fault("needs the case to have a time")
        return self.start.date - date


def read_observer(keys: TomlTable, dynamics: Dynamics, files: OrbitFiles) -> ObserverSpec:
    keys.allow(*places.KEYS, "state", "elements", "orbit", "ids", "time")
    name = keys.name()
    kind = keys.one_of("state", "elements", "orbit", *places.KINDS)
    tolerance = keys.quantity("tolerance", ANGLE) if "tolerance" in keys else None
    if kind in ("state", "elements", "orbit") or (
        kind == "file" and isinstance(files.read(keys), PeriodicOrbits)
    ):
        keys.refuse("goes only with latitude", "longitude", "height")
        start, *others = read_starts(keys, dynamics, files)
        if others:
            raise keys.fault("is one spacecraft; choose its row with ids")
        return ObserverSpec(keys, name, tolerance, start=start)
    keys.refuse("goes only with a spacecraft that coasts from one state", "time", "ids")
    still = {
        body.name.lower(): places.standing_at(np.array(body.position(0.0)) * dynamics.length)
        for body in dynamics.bodies
    }
    return ObserverSpec(keys, name, tolerance, place=places.read_place(keys, dynamics.frame, files, still))
