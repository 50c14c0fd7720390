"""One case, resolved to plain data: all that a worker needs, with no file to read and no user code to run."""

import hashlib
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from rsmaps._types import Array
from rsmaps._version import source_digest
from rsmaps.dynamics.model import Equations


@dataclass(frozen=True)
class Settings:
    method: str
    order: int
    tolerance: float | None  # km; None for a share of each set's size
    crossing: str
    max_patches: int | None


@dataclass(frozen=True)
class Observer:
    """It has either a `state`, from which it coasts, or `positions` at the epochs. In the model's units."""

    name: str
    tolerance: float | None  # rad
    state: Array | None  # r, v and t
    positions: Array | None


@dataclass(frozen=True)
class Task:
    name: str
    equations: Equations
    state: Array  # r and v at t = 0, in the model's units
    date: float
    period: float  # s
    burn: float  # s
    epochs: Array  # s after the burn, increasing
    dv_max: float  # m/s
    settings: Settings
    observers: tuple[Observer, ...]

    def fingerprint(self) -> str:
        """Changes whenever the result could: with the scenario, an input file, the model or rsmaps itself."""
        return hashlib.sha256(repr((source_digest(), _plain(self))).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return [_plain(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value
