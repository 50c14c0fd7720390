"""Automatic domain splitting, for every method and space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.patches import Patches

_MAX_DEPTH = 36


class Unusable(Exception):
    """This one map cannot be built; the others go on."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Box(NamedTuple):
    lower: Array
    upper: Array

    @property
    def centre(self) -> Array:
        return (self.upper + self.lower) / 2

    @property
    def half(self) -> Array:
        return (self.upper - self.lower) / 2

    def halves(self, axis: int) -> tuple["Box", "Box"]:
        cut = np.arange(3) == axis
        return Box(self.lower, np.where(cut, self.centre, self.upper)), Box(
            np.where(cut, self.centre, self.lower), self.upper
        )


@dataclass
class Trial:
    """One box's polynomial. `axis` is where to split, or None if it is good enough."""

    box: Box
    coefficients: Array
    error: float
    axis: int | None
    memo: Any = None


def split(root: Trial, attempt: Callable[[Box, Trial], Trial], budget: int) -> list[Trial]:
    """Halves boxes until all are good. `attempt` gets each half and its parent."""
    finished, pending = [], [(root, 0)]
    while pending:
        trial, depth = pending.pop()
        if trial.axis is None:
            finished.append(trial)
        elif depth >= _MAX_DEPTH or len(finished) + len(pending) + 2 > budget:
            limit = (
                f"{_MAX_DEPTH} halvings of a patch"
                if depth >= _MAX_DEPTH
                else f"{budget} patches (max_patches)"
            )
            raise Unusable(
                "not-converged",
                f"the tolerance was not met within {limit}; "
                "try a smaller dv_max, a looser tolerance or an earlier epoch",
            )
        else:
            pending += [(attempt(half, trial), depth + 1) for half in reversed(trial.box.halves(trial.axis))]
    return finished


def gather(trials: list[Trial], rotation: Array, on_sphere: bool = False) -> Patches:
    lower, upper = np.array([trial.box for trial in trials]).transpose(1, 0, 2).copy()
    return Patches(on_sphere, rotation, lower, upper, np.array([trial.coefficients for trial in trials]))
