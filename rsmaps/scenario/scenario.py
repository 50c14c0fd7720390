"""A whole scenario, from a TOML file or a dict."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rsmaps._toml import TomlTable
from rsmaps.builder.task import Observer, Task
from rsmaps.errors import InputError
from rsmaps.files.text import read_text
from rsmaps.observers.orbit_files import OrbitFiles
from rsmaps.scenario.cases import CasePlan, read_cases
from rsmaps.scenario.dynamics import read_dynamics
from rsmaps.scenario.observers import read_observer

MAX_CASES = 1_000_000
MAX_OBSERVERS = 100
_MAX_BYTES = 16 * 2**20

Source = str | os.PathLike[str] | Mapping[str, Any]


def load(source: Source) -> tuple[Mapping[str, Any], Path]:
    """The scenario's tables, and the folder that its file names start from."""
    if isinstance(source, Mapping):
        return source, Path()
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a path or a dict, not {type(source).__name__}")
    path = Path(source)
    text = read_text(path, _MAX_BYTES)
    try:
        return tomllib.loads(text), path.parent
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        typeset = any(mark in text for mark in "“”‘’\xa0−")
        hint = (
            "; it has curly quotes, a typeset minus or a non-breaking space: retype them" if typeset else ""
        )
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None


def _plain(value: Any) -> Any:
    return (
        value.tolist()
        if hasattr(value, "tolist")
        else dict(value)
        if isinstance(value, Mapping)
        else str(value)
    )


class Scenario:
    def __init__(self, source: Source) -> None:
        tables, folder = load(source)
        keys = TomlTable(tables, "scenario").allow("dynamics", "case", "observer")
        self._dynamics = read_dynamics(TomlTable(keys.get("dynamics"), "dynamics"), folder)
        files = OrbitFiles(folder)
        observers = keys.tables("observer", MAX_OBSERVERS)
        self._observers = [read_observer(observer, self._dynamics, files) for observer in observers]
        self.cases: list[CasePlan] = []
        for table in keys.tables("case", MAX_CASES):
            for case in read_cases(table, self._dynamics, files):
                self.cases.append(case)
                if len(self.cases) > MAX_CASES:
                    raise keys.fault(f"more than the limit of {MAX_CASES} cases")
        if not self.cases:
            raise keys.fault("needs at least one [[case]]")
        for kind, names in (
            ("case", [case.name for case in self.cases]),
            ("observer", [o.name() for o in observers]),
        ):
            seen: set[str] = set()
            for name in names:
                if name in seen:
                    raise keys.fault(f"duplicate {kind} name {name!r}")
                seen.add(name)
        self.json = json.dumps(tables, default=_plain)
        # A fault in the model or an observer is every case's, so it stops the build here.
        if self._dynamics.kind == "custom" or len(self.cases) == 1:
            self.task(self.cases[0])

    def task(self, case: CasePlan) -> Task:
        epochs, date, unit = case.epochs(), case.start.date, self._dynamics.time
        observers = tuple(
            Observer(
                o.name,
                o.tolerance,
                np.append(o.start.state, o.seconds_after(date) / unit) if o.start else None,
                o.place.positions(date, case.burn + epochs) / self._dynamics.length if o.place else None,
            )
            for o in self._observers
        )
        times = np.array(
            [0.0, case.burn + epochs[-1], *(o.state[6] * unit for o in observers if o.state is not None)]
        )
        model = self._dynamics.model(date, times.min(), times.max())
        equations = model.equations(case.start.state, (case.burn + epochs[-1]) / unit)
        return Task(
            case.name,
            equations,
            case.start.state,
            date,
            case.period,
            case.burn,
            epochs,
            case.dv_max,
            case.settings,
            observers,
        )
