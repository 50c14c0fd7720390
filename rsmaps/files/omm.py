"""The CCSDS Orbit Mean-Elements Message (502.0-B-3), as KVN, XML, JSON or CSV."""

import math
import re
from typing import Any

from rsmaps._date_text import day_comes_first, split_date
from rsmaps._dates import parse_date, to_julian
from rsmaps._units import DAY
from rsmaps.errors import InputError
from rsmaps.files.ccsds import Item, keyword_messages, number, read_date
from rsmaps.files.elements import ElementSet, MeanElements, by_object, sgp4_record, type_fault
from rsmaps.files.headings import is_number, tidy, with_units
from rsmaps.files.table import check_widths, each_row, rows_and_lines

_ANGLES = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
_READ = (
    r"OBJECT_(NAME|ID)|CENTER_NAME|REF_FRAME(_EPOCH)?|TIME_SYSTEM|MEAN_ELEMENT_THEORY|EPOCH|MEAN_MOTION"
    rf"|ECCENTRICITY|{'|'.join(_ANGLES)}|EPHEMERIS_TYPE|NORAD_CAT_ID|BSTAR|BTERM|AGOM|DECAY_DATE"
)
# What SGP4 does not use: its constants are its own, and BSTAR is its whole model of drag.
_SKIPPED = (
    r"SEMI_MAJOR_AXIS|GM|MASS|(SOLAR_RAD|DRAG)_(AREA|COEFF)|CLASSIFICATION_TYPE|ELEMENT_SET_NO|REV_AT_EPOCH"
    r"|MEAN_MOTION_D?DOT|COV_REF_FRAME|C[XYZ](_DOT)?_[XYZ](_DOT)?"
)
_HEADINGS = re.compile(r"(?im)^(?=.*MEAN.MOTION)(?=.*ECCENTRICITY).*[,;\t].*")
# The first of each is the default.
_SUPPORTED = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "TLE"),
    "REF_FRAME": ("TEME",),
    "CENTER_NAME": ("EARTH",),
}


def read_omm(text: str, source: str) -> list[MeanElements]:
    messages = keyword_messages(text, source, "OMM", f"{_READ}|{_SKIPPED}")
    return by_object(source, "an OMM", [_element_set(items, source) for items in messages])


def _items(record: dict[str, Any]) -> dict[str, Item]:
    given = {
        str(key).strip().upper(): str(value).strip() for key, value in record.items() if value is not None
    }
    return {key: Item(key, value) for key, value in given.items()}


def read_omm_records(records: list[dict[str, Any]], source: str) -> list[MeanElements]:
    """From JSON."""
    sets = [_element_set(_items(record), f"{source}, record {k}") for k, record in enumerate(records, 1)]
    return by_object(source, "an OMM", sets)


def _key(heading: str) -> str:
    return re.sub(r"\W+", "_", re.split(r"[(\[]", heading)[0].strip().upper())


def is_omm_table(head: str) -> bool:
    return bool(_HEADINGS.search(head))


def read_omm_table(text: str, source: str) -> list[MeanElements]:
    headings = _HEADINGS.search(text)
    assert headings
    delimiter, before = max(",;\t", key=headings[0].count), text.count("\n", 0, headings.start())
    rows, lines = rows_and_lines(each_row(text[headings.start() :], delimiter, source, before))
    # Only the row under the headings can be one of units.
    head, head_lines, repeats = with_units(rows[:2], lines[:2])
    header, rows, lines = head[0], [*head[1:], *rows[2:]], [*head_lines[1:], *lines[2:]]
    keys = [_key(heading) for heading in header]
    check_widths(rows, lines, len(header), source)
    units = {_key(heading): unit[1] for heading in header if (unit := re.search(r"[(\[](.*)[)\]]", heading))}
    records = {
        line: dict(zip(keys, map(tidy, row), strict=False))
        for line, row in zip(lines, rows, strict=True)
        if row not in (header, *repeats)
    }
    day_first, sets = day_comes_first(record.get("EPOCH", "") for record in records.values()), []
    for line, record in records.items():
        # A spreadsheet writes dates and decimal marks in its own way.
        if date := split_date(record.get("EPOCH", ""), f"{source}, line {line}: EPOCH", day_first):
            record["EPOCH"] = date.iso().removesuffix(" UTC").removesuffix(" Z")
        items = {
            key: Item(key, cell.replace(",", ".") if is_number(cell) else cell, units.get(key, ""), line)
            for key, cell in record.items()
        }
        sets.append(_element_set(items, source))
    if not sets:
        raise InputError(f"{source} has no rows of data")
    return by_object(source, "an OMM", sets)


def _fault(text: dict[str, str]) -> str:
    for key, supported in _SUPPORTED.items():
        if text.get(key, supported[0]).upper() not in supported:
            return f"only SGP4's elements in TEME about the Earth are supported, not {key} = {text[key]}"
    if {"BTERM", "AGOM"} & set(text):
        return type_fault("4")
    return type_fault(text.get("EPHEMERIS_TYPE", ""))


def _element_set(items: dict[str, Item], source: str) -> ElementSet:
    # pandas and spreadsheets give whole numbers a decimal point.
    text = {key: re.sub(r"^(\d+)\.0+$", r"\1", item.value) for key, item in items.items() if item.value}
    first = next(iter(items.values()), Item("", ""))
    where, fault = items.get("EPOCH", first).where(source), _fault(text)
    for key in ("EPOCH", "MEAN_MOTION", "ECCENTRICITY", *_ANGLES):
        if key not in text:
            raise InputError(f"{where}: {fault or f'this is not a valid OMM: it has no {key}'}")
    scale = text.get("TIME_SYSTEM", "UTC")
    date = read_date(items["EPOCH"], scale, source)
    if "REF_FRAME_EPOCH" in text and abs(read_date(items["REF_FRAME_EPOCH"], scale, source) - date) > 1:
        fault = "SGP4's frame is that of the elements' own EPOCH, but REF_FRAME_EPOCH is another"
    perigee, inclination, anomaly, node = (math.radians(number(items[key], source, "deg")) for key in _ANGLES)
    motion = number(items["MEAN_MOTION"], source, "rev/day") * 2 * math.pi / (DAY / 60)
    drag = number(items["BSTAR"], source) if "BSTAR" in text else 0.0
    shape = (number(items["ECCENTRICITY"], source), perigee, inclination, anomaly, motion, node)
    record = sgp4_record(to_julian(date, "UTC"), drag, shape)
    # Space-Track gives the day, at some time in which the object came down.
    decay = (
        parse_date(text["DECAY_DATE"], f"{where}: DECAY_DATE", "UTC") + DAY
        if "DECAY_DATE" in text
        else math.inf
    )
    names = (text.get(key, "") for key in ("NORAD_CAT_ID", "OBJECT_NAME", "OBJECT_ID"))
    catalogue_number, title, designator = names
    designator = "" if designator.upper() == "UNKNOWN" else designator
    return ElementSet(where, catalogue_number, title, designator, date, record, fault, decay)
