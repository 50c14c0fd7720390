"""Sightings from a file of any format, or from columns in memory."""

import csv
import math
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from rsmaps._dates import SCALES, is_date
from rsmaps._units import ANGLE, DURATION, LENGTH, split_quantity
from rsmaps.errors import InputError
from rsmaps.files import ades, astrometry, tdm
from rsmaps.files.ccsds import message_kind
from rsmaps.files.headings import SKY_COLUMNS, Column, find_delimiter, is_number, tidy, unit_factor
from rsmaps.files.sighting import Sighting, checked_angles, site_at
from rsmaps.files.table import NumberReader, cell_at, check_widths, head_of, numbered_rows
from rsmaps.files.text import read_text

_MAX_BYTES = 16 * 2**20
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


def read_sightings(path: Path) -> list[Sighting]:
    text, source = read_text(path, _MAX_BYTES), str(path)
    if message_kind(text) == "TDM":
        return tdm.read_tdm(text, source)
    if ades.is_ades(text):
        return ades.read_ades(text, source)
    if kind := astrometry.fixed_format(text):
        return (astrometry.read_mpc if kind == "MPC" else astrometry.read_iod)(text, source)
    try:
        delimiter = find_delimiter(head_of(text), 2)
    except csv.Error as error:
        raise InputError(f"{source} is not a table that can be read: {error}") from None
    rows, lines = numbered_rows(text, delimiter, source)
    for start, header in enumerate(rows[:100]):
        found = _match([cell.lstrip("# ") for cell in header], source)
        if "time" in found and ({"x", "y", "z"} <= set(found) or {"ra", "dec"} <= set(found)):
            kept = [k for k in range(start + 1, len(rows)) if rows[k] != header and rows[k][0][:1] != "#"]
            rows, lines = [rows[k] for k in kept], [lines[k] for k in kept]
            check_widths(rows, lines, len(header), source)
            cells = {name: [cell_at(row, place) for row in rows] for name, (place, _) in found.items()}
            return _from_cells(found, cells, source, lines, "line")
    raise InputError(
        f"{source} is not ADES, MPC 80 columns, IOD or a CCSDS TDM, and has no headings for time "
        "with x, y and z, "
        "or with ra and dec"
    )


def sightings_from_columns(columns: Any) -> list[Sighting]:
    """From a dict or a DataFrame. A single value stands for a whole column."""
    source, headings = "the sightings", list(columns.keys())
    found = _match([str(heading) for heading in headings], source)
    if "time" not in found or not ({"x", "y", "z"} <= set(found) or {"ra", "dec"} <= set(found)):
        raise InputError(f"{source} need the columns time, and either x, y and z or ra and dec")
    given = {name: columns[headings[place]] for name, (place, _) in found.items()}
    cells = {
        name: [v] if isinstance(v, str | dict) or not np.iterable(v) else list(v) for name, v in given.items()
    }
    count = max(map(len, cells.values()))
    if any(len(column) not in (1, count) for column in cells.values()):
        raise InputError(f"{source}: the columns differ in length")
    cells = {name: column * (count // max(len(column), 1)) for name, column in cells.items()}
    return _from_cells(found, cells, source, list(range(1, count + 1)), "row")


def _match(headings: Sequence[str], source: str) -> dict[str, tuple[int, float]]:
    """The place of each column that is there, and its unit's factor; 0 if it states none."""
    found: dict[str, tuple[int, float]] = {}
    for place, heading in enumerate(headings):
        faults, before = [], len(found)
        for name, column in _COLUMNS.items():
            try:
                factor = unit_factor(heading, column, source)
            except InputError as error:
                faults.append(error)
                continue
            if factor is not None and found.setdefault(name, (place, factor))[0] != place:
                raise InputError(
                    f"{source}: columns {headings[found[name][0]]!r} and {heading!r} could both be meant"
                )
        if faults and len(found) == before:
            raise faults[-1]
    return found


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell)) or str(cell).strip() in ("", "<NA>")


def _time(cell: Any, factor: float, where: str) -> Any:
    cell = cell.astype("datetime64[us]").item() if isinstance(cell, np.datetime64) else cell
    if isinstance(cell, datetime):
        cell = cell.astimezone(UTC).isoformat() if cell.tzinfo else cell.isoformat()
    if not isinstance(cell, str):
        return (
            cell * factor if factor > 0 and np.isreal(cell) and not hasattr(cell, "total_seconds") else cell
        )
    cell = tidy(cell)
    if is_date(cell):
        unscaled = factor < 0 and not re.search(r"([A-Za-z]|[-+]\d\d:\d\d)$", cell)
        return cell.replace(",", ".") + (f" {SCALES[int(-1 - factor)]}" if unscaled else "")
    if is_number(cell):
        return float(NumberReader(where, ["time"]).read([[cell]], [0])[0, 0]) * (
            factor if factor > 0 else 1.0
        )
    return cell


def _from_cells(
    found: dict[str, tuple[int, float]], cells: dict[str, list[Any]], source: str, lines: list[int], word: str
) -> list[Sighting]:
    """A bare number is in km or rad, as in every table; but a site is in degrees."""
    if (
        "height" in found
        and not found["height"][1]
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
                else found[name][1] or default
            )
            column.append("0" if _is_blank(cell) else number if own else str(cell))
        texts.append(column)
    values = NumberReader(source, [name.partition("_")[0] for name in numeric]).read(texts, lines) * factors
    sightings = []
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
        time = _time(cells["time"][row], found["time"][1], where)
        sightings.append(
            Sighting(
                where, time, measured, np.full(len(measured), sigma), observer, str(text["object"]).strip()
            )
        )
    return sightings
