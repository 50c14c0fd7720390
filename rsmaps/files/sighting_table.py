"""Sightings from a delimited table, or from columns in memory."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import chain, islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from rsmaps._date_text import day_comes_first, split_date
from rsmaps._dates import SCALES
from rsmaps._units import ANGLE, DURATION, LENGTH, split_quantity
from rsmaps.errors import InputError
from rsmaps.files.headings import SKY_COLUMNS, Column, is_number, tidy, unit_factor, with_units
from rsmaps.files.selection import Selection
from rsmaps.files.sighting import Sighting, checked_angles, site_at
from rsmaps.files.table import (
    HEAD_LINES,
    NumberReader,
    cell_at,
    check_widths,
    delimiter_of,
    each_row,
    rows_and_lines,
)

_TIME_NAMES = ("time", "date", "epoch", "obstime")
_COLUMNS = {
    # A time scale stands where a unit would, and is told by its negative number.
    "time": Column(_TIME_NAMES, {**DURATION, **{scale: -1.0 - k for k, scale in enumerate(SCALES)}}),
    **{name: Column((name,), LENGTH) for name in "xyz"},
    "ra": SKY_COLUMNS[0],
    "dec": SKY_COLUMNS[1],
    "sigma_length": Column(("sigma",), LENGTH),
    "sigma_angle": Column(("sigma",), ANGLE),
    "observer": Column(("observer", "site", "station", "stn", "code"), {}),
    "latitude": Column(("latitude", "lat"), ANGLE),
    "longitude": Column(("longitude", "lon"), ANGLE),
    "height": Column(("height", "altitude"), LENGTH),
    "object": Column(("object", "target"), {}),
}
_TEXT = ("time", "observer", "object")


class _Found(NamedTuple):
    """A column that the table has."""

    place: int
    factor: float  # of its unit; 0 if it states none
    heading: str


def _is_enough(found: dict[str, _Found]) -> bool:
    return "time" in found and ({"x", "y", "z"} <= set(found) or {"ra", "dec"} <= set(found))


def read_sighting_table(text: str, selection: Selection) -> list[Sighting]:
    source = selection.source
    numbered = each_row(text, delimiter_of(text, source, 2), source)
    head, head_lines, repeats = with_units(*rows_and_lines(islice(numbered, HEAD_LINES)))
    for start, header in enumerate(head, 1):
        if not _is_enough(found := _match([cell.lstrip("# ") for cell in header], source)):
            continue
        named = found["object"].place if "object" in found else len(header)
        rows, lines = rows_and_lines(
            (row, line)
            for row, line in chain(zip(head[start:], head_lines[start:], strict=True), numbered)
            if row not in (header, *repeats)
            and row[0][:1] != "#"
            and selection.takes(cell_at(row, named).strip())
        )
        check_widths(rows, lines, len(header), source)
        cells = {name: [cell_at(row, column.place) for row in rows] for name, column in found.items()}
        return _from_cells(found, cells, source, lines, "line")
    raise InputError(
        f"{source} is not ADES, MPC 80 columns, IOD, a CCSDS TDM or an orbit file, and has no headings for "
        "time with x, y and z, or with ra and dec"
    )


def sightings_from_columns(columns: Any, selection: Selection) -> list[Sighting]:
    """From a dict or a DataFrame. A single value stands for a whole column."""
    source, headings = selection.source, list(columns.keys())
    if not _is_enough(found := _match([str(heading) for heading in headings], source)):
        raise InputError(f"{source} needs the columns time, and either x, y and z or ra and dec")
    given = {name: columns[headings[column.place]] for name, column in found.items()}
    cells = {
        name: [v] if isinstance(v, str | dict) or not np.iterable(v) else list(v) for name, v in given.items()
    }
    count = max(map(len, cells.values()))
    if any(len(column) not in (1, count) for column in cells.values()):
        raise InputError(f"{source}: the columns differ in length")
    names = cells.get("object", [""])
    rows = [row for row in range(count) if selection.takes(_text(names[row % len(names)]))]
    cells = {name: [column[row % len(column)] for row in rows] for name, column in cells.items()}
    return _from_cells(found, cells, source, [row + 1 for row in rows], "row")


def _match(headings: Sequence[str], source: str) -> dict[str, _Found]:
    found: dict[str, _Found] = {}
    for place, heading in enumerate(headings):
        faults, before = [], len(found)
        for name, column in _COLUMNS.items():
            try:
                factor = unit_factor(heading, column, source)
            except InputError as error:
                faults.append(error)
                continue
            if factor is not None and found.setdefault(name, _Found(place, factor, heading)).place != place:
                raise InputError(
                    f"{source}: columns {found[name].heading!r} and {heading!r} could both be meant"
                )
        if faults and len(found) == before:
            raise faults[-1]
    return found


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell)) or str(cell).strip() in ("", "<NA>")


def _text(cell: Any) -> str:
    return "" if _is_blank(cell) else str(cell).strip()


def _time(cell: Any, column: _Found, where: str, day_first: bool | None) -> tuple[Any, bool]:
    """As `Case.at` takes it, and whether it is a bare number."""
    scale = SCALES[int(-1 - column.factor)] if column.factor < 0 else ""
    cell = cell.astype("datetime64[us]").item() if isinstance(cell, np.datetime64) else cell
    if isinstance(cell, datetime):
        cell = cell.astimezone(UTC).isoformat() if cell.tzinfo else cell.isoformat()
    if isinstance(cell, str):
        cell = " ".join(tidy(cell).split())
        if date := split_date(cell, f"{where}: the time", day_first):
            return date.iso(scale) if date.scale or scale else cell, False
        if is_number(cell):
            cell = float(NumberReader(where, ["time"]).read([[cell]], [0])[0, 0])
    if not isinstance(cell, Real) or isinstance(cell, bool | np.timedelta64):
        return cell, False
    if column.factor > 0:
        return column.factor * float(cell), False
    if scale or re.match(r"(?i)\W*(date|obs)", column.heading):
        raise InputError(
            f"{where}: {cell} under {column.heading!r} is a bare number, such as a spreadsheet's serial "
            "date; write a date such as 2022-11-17T11:32:44 UTC, or head a column of seconds time_s"
        )
    return cell, True


def _from_cells(
    found: dict[str, _Found], cells: dict[str, list[Any]], source: str, lines: list[int], word: str
) -> list[Sighting]:
    """A bare number is in km or rad, as in every table; but a site is in degrees."""
    if (
        "height" in found
        and not found["height"].factor
        and not all(split_quantity(str(c))[1] or _is_blank(c) for c in cells["height"])
    ):
        raise InputError(f"{source}: the heading of height must give its unit, as in height_m")
    numeric = [name for name in found if name not in _TEXT]
    texts, factors = [], np.ones((len(lines), len(numeric)))
    for k, name in enumerate(numeric):
        column, default = [], ANGLE["deg"] if name in ("latitude", "longitude") else 1.0
        for row, cell in enumerate(cells[name]):
            # A cell may bring its own unit, as in "5 arcsec".
            number, unit = split_quantity(str(cell))
            own = unit[:1].isalpha() and (unit in LENGTH or unit in ANGLE)
            factors[row, k] = (
                np.nan
                if _is_blank(cell)
                else _COLUMNS[name].units.get(unit, np.nan)
                if own
                else found[name].factor or default
            )
            column.append("0" if _is_blank(cell) else number if own else str(cell))
        texts.append(column)
    values = NumberReader(source, [name.partition("_")[0] for name in numeric]).read(texts, lines) * factors
    sightings, day_first = [], day_comes_first(tidy(str(cell)) for cell in cells["time"])
    for row, line in enumerate(lines):
        where, number_of = f"{source}, {word} {line}", dict(zip(numeric, values[row], strict=True))
        position, angles, site = (
            np.array([number_of.get(name, np.nan) for name in names])
            for names in ("xyz", ("ra", "dec"), ("latitude", "longitude"))
        )
        is_position = np.isfinite(position).all()
        if is_position == np.isfinite(angles).all() or _is_blank(cells["time"][row]):
            raise InputError(f"{where}: a sighting has a time, and either x, y and z, or ra and dec")
        text = {
            name: "" if name not in cells or _is_blank(cells[name][row]) else cells[name][row]
            for name in _TEXT[1:]
        }
        observer = (
            text["observer"]
            if isinstance(text["observer"], dict)
            else re.sub(r"\.0$", "", tidy(str(text["observer"])))
        )
        if np.isfinite(site).all():
            observer = site_at(
                math.degrees(site[0]),
                math.degrees(site[1]),
                1e3 * np.nan_to_num(number_of.get("height", 0.0)),
            )
        sigma = number_of.get("sigma_length" if is_position else "sigma_angle", np.nan)
        measured = position if is_position else checked_angles(angles, where)
        time, is_bare = _time(cells["time"][row], found["time"], where, day_first)
        sigmas, name = np.full(len(measured), sigma), _text(text["object"])
        sightings.append(Sighting(where, time, measured, sigmas, observer, name, is_bare_time=is_bare))
    return sightings
