"""Where a case or an observer gets its state: typed in, a named orbit, or a file."""

import math
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsmaps._dates import parse_date
from rsmaps._toml import TomlTable, is_list
from rsmaps._types import Array
from rsmaps.astro.constants import ORBITS, SYSTEMS
from rsmaps.astro.kernel import Kernel
from rsmaps.files.orbits import read_orbits
from rsmaps.files.periodic import PeriodicOrbits
from rsmaps.files.trajectory import Trajectory
from rsmaps.scenario.dynamics import Dynamics

# Published Earth-Moon mass ratios differ by parts in ten million.
_MASS_RATIO_AGREEMENT = 1e-6


class Start(NamedTuple):
    """A state and period in the model's units."""

    state: Array
    period: float = math.nan
    date: float = math.nan
    suffix: str = ""
    doubt: float = 0.0  # m/s by which interpolation may have missed the velocity


@dataclass
class StateReader:
    dynamics: Dynamics
    folder: Path
    _files: dict[str, PeriodicOrbits | Trajectory] = field(default_factory=dict)

    def file(self, keys: TomlTable) -> PeriodicOrbits | Trajectory:
        name = keys.text("file")
        if name not in self._files:
            self._files[name] = read_orbits(self.folder / name)
        return self._files[name]

    def starts(self, keys: TomlTable) -> list[Start]:
        source = keys.one_of("state", "orbit", "file")
        date = parse_date(keys.get("time"), f"{keys.where}: time") if "time" in keys else math.nan
        content = self.file(keys) if source == "file" else None
        if isinstance(content, PeriodicOrbits):
            return self._rows(keys, content, date)
        keys.refuse("goes only with a JPL periodic-orbit file", "ids", "stride")
        if content:
            date = date if "time" in keys else min(segment.start for segment in content.segments)
            state, doubt = self.state_at(keys, content, date)
            return [Start(state, date=date, doubt=doubt)]
        if source == "state":
            return [Start(keys.vector("state", 6), date=date)]
        state_and_period = ORBITS[keys.choice("orbit", ORBITS)]
        self._check_mass_ratio(keys, SYSTEMS["earth-moon"].mu, f"the Earth-Moon orbit {keys.get('orbit')}")
        return [Start(np.array(state_and_period[0]), state_and_period[1], date)]

    def state_at(self, keys: TomlTable, trajectory: Trajectory, date: float) -> tuple[Array, float]:
        """In the model's units and about its centre, with the doubt in its velocity."""
        segment, dynamics = trajectory.segment(date), self.dynamics
        if dynamics.center not in ("earth", "moon"):
            raise keys.fault(
                f"{trajectory.source} is in ICRF about the {segment.center}, which needs "
                'model = "ephemeris", or another model centred on the Earth or the Moon'
            )
        state, doubt = segment.state(date)
        if segment.center != dynamics.center:
            state = state + self.body_states(segment.center, date, np.zeros(1))[:, 0]
        return state / np.repeat([dynamics.length, dynamics.length / dynamics.time], 3), 1e3 * doubt

    def body_states(self, body: str, date: float, times: Array) -> Array:
        """(6, times) about the model's centre, in km and km/s."""
        if body == self.dynamics.center:
            return np.zeros((6, len(times)))
        return (self.dynamics.kernel or Kernel(None)).states(body, self.dynamics.center, date, times)

    def _check_mass_ratio(self, keys: TomlTable, mu: float, what: str) -> None:
        if self.dynamics.kind not in ("crtbp", "custom"):
            raise keys.fault(f'{what} needs model = "crtbp"')
        if abs(mu / self.dynamics.mu - 1) > _MASS_RATIO_AGREEMENT:
            raise keys.fault(
                f"{what} has the mass ratio {mu:.12g}, but the model has mu = {self.dynamics.mu:.12g}"
            )
        if self.dynamics.length == 1:
            raise keys.fault(f"{what} is non-dimensional, so the model needs length_unit and time_unit")

    def _rows(self, keys: TomlTable, orbits: PeriodicOrbits, date: float) -> list[Start]:
        if "ids" in keys:
            keys.one_of("ids", "stride")
            ids, rows = keys.get("ids"), {value: row for row, value in enumerate(orbits.ids)}
            wanted = list(ids) if is_list(ids) else [ids]
            for value in wanted or [ids]:
                if not isinstance(value, Integral) or int(value) not in rows:
                    raise keys.fault(
                        f"{keys.text('file')} has no Id {value!r}; "
                        f"its Ids run from {min(rows)} to {max(rows)}"
                    )
            chosen = [rows[value] for value in wanted]
        else:
            chosen = list(range(0, len(orbits.ids), keys.integer("stride", 1, 10**9, 1)))
        for mu in np.unique(orbits.mass_ratios[chosen]):
            self._check_mass_ratio(keys, mu, keys.text("file"))
        single = "ids" in keys and not is_list(keys.get("ids"))
        return [
            Start(orbits.states[row], orbits.periods[row], date, "" if single else f"-{orbits.ids[row]}")
            for row in chosen
        ]
