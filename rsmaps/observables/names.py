"""Every observable, by the name that queries, catalogs and sightings know it by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.errors import InputError
from rsmaps.observables.coordinates import Coordinates
from rsmaps.observables.elements import Elements, coordinates_of
from rsmaps.observables.observable import Observable
from rsmaps.observables.position import Position
from rsmaps.observables.radar import Radar
from rsmaps.observables.section import Section
from rsmaps.observables.sky import Sky
from rsmaps.observables.velocity import Velocity

OBSERVABLES: dict[str, type[Observable]] = {
    kind.name: kind for kind in (Section, Position, Sky, Velocity, Radar)
}


class ResidualGroup(NamedTuple):
    """The residuals of one observable."""

    coordinates: Coordinates
    rows: Mask
    values: Array  # (its rows, its coordinates)


def residual_groups(names: Sequence[str], residuals: Array) -> list[ResidualGroup]:
    """From a row for each sighting, and the names of their observables."""
    groups = []
    for name, kind in OBSERVABLES.items():
        rows = np.array(names, str) == name
        if rows.any():
            groups.append(ResidualGroup(kind.coordinates, rows, residuals[rows, : len(kind.coordinates)]))
    return groups


class Space(NamedTuple):
    """A map as text names it, such as "sky:goldstone" or "elements:a,e@moon"."""

    kind: type[Observable]
    coordinates: Coordinates
    observer: str = ""
    about: str | None = None  # the body, for elements


def parse_space(space: object) -> Space:
    name, _, rest = str(space).partition(":")
    if name.lower() == Elements.name:
        elements, _, about = rest.partition("@")
        return Space(Elements, coordinates_of(elements.split(",") if elements else []), about=about or None)
    kind = OBSERVABLES.get(name.lower())
    if kind is None or (rest and not kind.needs_observer):
        known = (f"{kind.name}:NAME" if kind.needs_observer else kind.name for kind in OBSERVABLES.values())
        raise InputError(f"the space must be {', '.join(known)} or elements:A,B[,C], not {space!r}")
    return Space(kind, kind.coordinates, rest)
