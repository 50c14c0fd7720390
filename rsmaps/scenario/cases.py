"""The [[case]] tables."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rsmaps._dates import is_date, parse_date
from rsmaps._records import METHODS
from rsmaps._toml import TomlTable, is_list
from rsmaps._types import Array
from rsmaps._units import DURATION, LENGTH, SPEED, durations, quantity
from rsmaps.builder.task import Settings
from rsmaps.observers.orbit_files import OrbitFiles
from rsmaps.scenario.dynamics import Dynamics
from rsmaps.scenario.sources import Start, read_starts

MAX_EPOCHS = 10_000
MAX_ORDER = 12
MAX_PATCHES = 20_000
_CENTURY = 3.16e9
_LIGHT = 299792458.0


@dataclass(frozen=True, slots=True)
class CasePlan:
    """Small, since a scenario may hold many: the epochs are worked out when asked for."""

    name: str
    keys: TomlTable
    start: Start
    period: float
    burn: float
    dv_max: float
    settings: Settings

    def epochs(self) -> Array:
        """Seconds after the burn, sorted, each once."""
        keys, value = self.keys, self.keys.get("epochs")

        def seconds(item: object) -> float:
            time = _seconds(keys, "epochs", item, self.start.date + self.burn, self.period)
            if not time >= 1e-6:
                raise keys.fault(f"the epoch {item!s} is not after the burn")
            return time

        if isinstance(value, Mapping):
            grid = TomlTable(value, f"{keys.where}: epochs").allow("until", "count")
            count = grid.integer("count", 1, MAX_EPOCHS)
            return seconds(grid.get("until")) * (np.arange(1, count + 1) / count)
        items = value if is_list(value) else [value]
        if not 0 < len(items) <= MAX_EPOCHS:
            raise keys.fault(f"epochs must list from 1 to the limit of {MAX_EPOCHS} epochs, not {len(items)}")
        times = np.sort([seconds(item) for item in items])
        return times[np.diff(times, prepend=0.0) > 1e-9 * times]


def _seconds(keys: TomlTable, key: str, value: object, since: float, period: float) -> float:
    what = f"{keys.where}: {key}"
    if is_date(value) and math.isnan(since):
        raise keys.fault(f"{key} can be a date only if the case has a time")
    # To the microsecond, which is all that a date in seconds since 2000 holds.
    time = (
        round(parse_date(value, what) - since, 6)
        if is_date(value)
        else quantity(value, durations(period), what)
    )
    if abs(time) > _CENTURY:
        raise keys.fault(f"{key} {value!s} is past the limit of 100 years")
    return time


def _settings(keys: TomlTable, length: float) -> Settings:
    method = keys.choice("method", METHODS, "cartesian")
    if method != "angles":
        keys.refuse('goes only with method = "angles"', "crossing")
    return Settings(
        method,
        keys.integer("order", 2, MAX_ORDER, 6 if method == "angles" else 8),
        keys.quantity("tolerance", LENGTH if length == 1 else {**LENGTH, "LU": length})
        if "tolerance" in keys
        else None,
        keys.choice("crossing", ("auto", "inversion", "newton"), "auto"),
        keys.integer("max_patches", 1, MAX_PATCHES) if "max_patches" in keys else None,
    )


def read_cases(keys: TomlTable, dynamics: Dynamics, files: OrbitFiles) -> Iterator[CasePlan]:
    keys.allow(
        *(
            "name",
            "state",
            "orbit",
            "file",
            "object",
            "ids",
            "stride",
            "time",
            "period",
            "dv_max",
            "epochs",
            "burn",
        ),
        *("tolerance", "method", "order", "crossing", "max_patches"),
    )
    name = keys.name()
    dv_max, settings = keys.quantity("dv_max", SPEED), _settings(keys, dynamics.length)
    if not 1e-9 <= dv_max < _LIGHT:
        raise keys.fault(
            f"dv_max must be between 1e-9 m/s and the speed of light, not {keys.get('dv_max')!r}"
        )
    burns = keys.get("burn", "0 s")
    if is_list(burns) and not len(burns):
        raise keys.fault("burn is an empty list")
    for start in read_starts(keys, dynamics, files, dv_max):
        if dynamics.kind == "ephemeris" and math.isnan(start.date):
            raise keys.fault('the ephemeris model needs a time, such as "2026-04-06T03:03:26 UTC"')
        period = start.period * dynamics.time
        if "period" in keys:
            has_unit = isinstance(keys.get("period"), str)
            period = keys.quantity("period", DURATION) if has_unit else keys.number("period") * dynamics.time
        for item in burns if is_list(burns) else [burns]:
            burn = _seconds(keys, "burn", item, start.date, period)
            if burn < 0:
                raise keys.fault(f"the burn {item!s} is before the case's state")
            full_name = name + start.suffix + (f"@{item}" if is_list(burns) else "")
            case = CasePlan(keys.name(full_name), keys, start, period, burn, dv_max, settings)
            case.epochs()
            yield case
