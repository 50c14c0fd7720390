"""Optical sightings in the IAU's Astrometry Data Exchange Standard, as PSV or XML."""

import math
import re
import warnings
from collections.abc import Iterator

import numpy as np

from rsmaps._units import ANGLE, DAY
from rsmaps.errors import InputError, RsmapsWarning
from rsmaps.files.markup import elements
from rsmaps.files.selection import TRACKLET, Selection
from rsmaps.files.sighting import Sighting, checked_angles, rounding_sigma, site_at

# Rows of other kinds than optical, and the fields that tell them in a PSV.
_OTHER_KINDS = ("offset", "occultation", "radar")
_OTHER_FIELDS = ("obscenter", "rastar", "trx")
_NAMES = ("permid", "provid", "artsat", "trksub")

# A row's place, and its fields by their names in lower case.
_Row = tuple[str, dict[str, str]]


def is_ades(text: str) -> bool:
    return bool(
        re.search(r"<(\w+:)?(ades|optical)[\s>]|obsTime\s*\||\|\s*obsTime", text[:100_000], re.IGNORECASE)
    )


def read_ades(text: str, selection: Selection) -> list[Sighting]:
    sightings, others = [], []
    for where, fields in (_xml_rows if text.lstrip().startswith("<") else _psv_rows)(text, selection.source):
        name = next(filter(None, map(fields.get, _NAMES)), "")
        # A tracklet's name is no object's, but observers' own names for different objects look the same.
        label = name + TRACKLET if name and name == fields.get("trksub") else name
        if any(map(fields.get, _OTHER_FIELDS)):
            others.append(where)
        elif not _is_deprecated(fields, where) and selection.takes(label):
            sightings.append(_sighting(fields, where, label))
    if others:
        warnings.warn(
            f"{others[0]}: radar, offset and occultation rows are left out, {len(others)} in all",
            RsmapsWarning,
            stacklevel=2,
        )
    return sightings


def _xml_rows(text: str, source: str) -> Iterator[_Row]:
    for row in elements(text, source, "ADES file"):
        if row.tag.lower() in ("optical", *_OTHER_KINDS):
            yield f"{source}, line {row.line}", {child.tag.lower(): child.text for child in row.children}


def _psv_rows(text: str, source: str) -> Iterator[_Row]:
    names: list[str] = []
    for count, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip() for cell in line.split("|")]
        if "obstime" in map(str.lower, cells):
            names = [cell.lower() for cell in cells]
        elif names and any(cells) and len(cells) > 1 and line.lstrip()[0] not in "#!":
            if len(cells) < len(names) - names.count("") or any(cells[len(names) :]):
                raise InputError(f"{source}, line {count}: {len(cells)} fields under {len(names)} headings")
            yield f"{source}, line {count}", dict(zip(names, cells, strict=False))


def _is_deprecated(fields: dict[str, str], where: str) -> bool:
    """Such a row is kept only for the record, and must not be fitted."""
    if (mark := fields.get("deprecated", "").upper()) not in ("", "X"):
        raise InputError(f"{where}: deprecated must be X or empty, not {mark!r}")
    return bool(mark)


def _sighting(fields: dict[str, str], where: str, name: str) -> Sighting:
    def number(key: str, default: float | None = None, least: float = -math.inf) -> float:
        text = fields.get(key.lower(), "")
        if not text and default is not None:
            return default
        try:
            value = float(text.replace("−", "-"))
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and value >= least):
            raise InputError(f"{where}: {key} must be a number{' from 0' * (least == 0)}, not {text!r}")
        return value

    site: str | dict[str, object] = fields.get("stn", "")
    if system := fields.get("sys", "").upper():
        if system != "WGS84" or number("ctr", 399) != 399:
            raise InputError(f"{where}: a site must have sys = WGS84 and ctr = 399; this one is in {system}")
        site = site_at(number("pos2"), number("pos1"), number("pos3"))
    time = fields.get("obstime", "")
    # precTime is the last digit of a time that came in the 80 columns, in millionths of a day.
    rounding = rounding_sigma(number("precTime", 0.0, least=0) * 1e-6 * DAY)
    return Sighting(
        where,
        time if re.search(r"([A-Za-z]|[-+]\d\d:\d\d)$", time) else f"{time} UTC",
        checked_angles(np.radians([number("ra"), number("dec")]), where),
        # ADES gives the right ascension's sigma along the sky already.
        np.array([number("rmsRA", np.nan), number("rmsDec", np.nan)]) * ANGLE["arcsec"],
        site,
        name,
        correlation=number("rmsCorr", 0.0),
        time_sigma=math.hypot(number("rmsTime", 0.0, least=0), rounding),
        clock_sigma=number("uncTime", 0.0, least=0),
    )
