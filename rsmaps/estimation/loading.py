"""From what a caller gives as sightings, to a list of them with their sigmas."""

import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rsmaps.astro.units import quantity, split_quantity
from rsmaps.errors import InputError
from rsmaps.files.selection import Selection
from rsmaps.files.sighting import Sighting
from rsmaps.files.sighting_table import sightings_from_columns
from rsmaps.files.sightings import read_sightings
from rsmaps.observables.coordinates import Unit
from rsmaps.observables.names import OBSERVABLES

# The square of a far larger sigma would overflow.
_VAST = 1e30


def _unit_of(sighting: Sighting) -> Unit:
    return OBSERVABLES[sighting.observable].coordinates.unit


def _size(given: Any, what: str, sightings: list[Sighting]) -> tuple[float, Unit]:
    """A typed size in the unit of queries, and that unit, which some of the sightings must have."""
    known = {name: factor for unit in _units() for name, factor in unit.factors.items()}
    value = quantity(given, known, what)
    unit = next(unit for unit in _units() if split_quantity(given)[1] in unit.factors)
    if unit not in map(_unit_of, sightings):
        raise InputError(
            f"{what} must be {_unit_of(sightings[0]).quantity} for these sightings, not {given!r}"
        )
    return value, unit


def _units() -> list[Unit]:
    return [
        kind.coordinates.unit for kind in reversed(OBSERVABLES.values()) if kind.coordinates.residual_names
    ]


def with_sigma(given: Any, sightings: list[Sighting]) -> list[Sighting]:
    value, unit = _size(given, "sigma", sightings)
    return [
        sighting._replace(sigmas=np.full(len(sighting.values), value), correlation=0.0)
        if _unit_of(sighting) == unit
        else sighting
        for sighting in sightings
    ]


def _with_bias(given: Any, sightings: list[Sighting]) -> list[Sighting]:
    """Zero needs no unit."""
    number, typed_unit = split_quantity(str(given))
    is_known = not typed_unit or any(typed_unit in unit.factors for unit in _units())
    if number and float(number) == 0 and is_known:
        return [sighting._replace(bias_sigma=0.0) for sighting in sightings]
    value, unit = _size(given, "bias", sightings)
    if not 0 <= value < _VAST:
        raise InputError(f"bias must be 0 or more, and under {_VAST:g} km or rad, not {given!r}")
    return [
        sighting._replace(bias_sigma=value) if _unit_of(sighting) == unit else sighting
        for sighting in sightings
    ]


def load_sightings(
    source: Any,
    sigma: str | None,
    name: str | None,
    observer: Any = None,
    case_observers: Collection[str] = (),
    bias: Any = None,
    spans: Iterable[tuple[float, float]] = (),
) -> list[Sighting]:
    """`spans` are the first and last dates of the cases, which choose the rows of an orbit file."""
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "keys"):
        raise InputError(f"sightings are a path or a mapping of columns, not {type(source).__name__}")
    label = str(source) if is_path else "the table"
    selection = Selection(label, None if name is None else str(name), observer, case_observers, spans)
    sightings = (
        read_sightings(Path(source), selection) if is_path else sightings_from_columns(source, selection)
    )
    selection.finish()
    sightings = sightings if sigma is None else with_sigma(sigma, sightings)
    for sighting in sightings:
        if np.isnan(sighting.sigmas).any():
            example = _unit_of(sighting).typical_sigma
            raise InputError(f'{sighting.where} has no sigma; give one, as in sigma="{example}" (--sigma)')
        if not (sighting.sigmas > 0).all() or not abs(sighting.correlation) < 1:
            raise InputError(f"{sighting.where}: a sigma must be above 0, and a correlation within ±1")
        if sighting.sigmas.max() > _VAST:
            raise InputError(f"{sighting.where}: a sigma must be under {_VAST:g} km or rad")
    return sightings if bias is None else _with_bias(bias, sightings)
