"""What a builder hands to the store and the store to queries: plain data in km, m/s, rad and seconds."""

import math
from dataclasses import dataclass, field

import numpy as np

from rsmaps._types import Array
from rsmaps.patches import Patches

# A catalog stores positions in these tuples, so they only ever grow at the end.
SPACES = ("section", "position", "sky")
METHODS = ("cartesian", "angles")
CROSSINGS = ("none", "regularised", "inversion", "newton")
STATUSES = (
    "ok",
    "no-crossing",
    "undefined-plane",
    "nominal-impact",
    "covers-pole",
    "observer-inside",
    "not-converged",
    "integration-failed",
    "not-built",
)


@dataclass
class CaseRecord:
    name: str
    method: str
    order: int
    dv_max: float
    period: float  # NaN if the case has none
    date: float  # of the scenario's state, TDB seconds past J2000; NaN if it has none
    burn: float  # seconds after the scenario's state
    position: Array  # just before the burn
    velocity: Array
    body_names: str  # the two nearest bodies, for pictures; a line each
    body_radii: Array  # (2,), NaN where there is none
    body_positions: Array  # (2, 3), at the epoch when the nominal is nearest


@dataclass
class EpochRecord:
    time: float  # after the burn
    position: Array
    velocity: Array
    axes: Array  # rows x_p, y_p, z_p; NaN if the plane is undefined
    impact_fraction: float = 0.0
    least_radius: float = math.nan
    body: str = ""


@dataclass
class MapRecord:
    space: str
    observer: str = ""
    observer_position: Array = field(default_factory=lambda: np.full(3, np.nan))
    status: str = "ok"
    message: str = ""
    error: float = math.nan
    tolerance: float = math.nan
    resolution: float = math.nan
    crossing: str = "none"

    @property
    def label(self) -> str:
        return f"sky:{self.observer}" if self.space == "sky" else self.space

    @property
    def unit(self) -> str:
        return "rad" if self.space == "sky" else "km"


@dataclass
class BuiltCase:
    """Every epoch has the same maps, in the same order. A map has patches only if its status is "ok"."""

    case: CaseRecord
    epochs: list[EpochRecord]
    maps: list[list[tuple[MapRecord, Patches | None]]]
