"""Optical sightings in the IAU's Astrometry Data Exchange Standard, as PSV or XML."""

import re

import numpy as np

from rsmaps._units import ANGLE
from rsmaps.errors import InputError
from rsmaps.files.ccsds import parse_xml
from rsmaps.files.sighting import Sighting, checked_angles, site_at


def is_ades(text: str) -> bool:
    return bool(
        re.search(r"<(\w+:)?(ades|optical)[\s>]|obsTime\s*\||\|\s*obsTime", text[:100_000], re.IGNORECASE)
    )


def read_ades(text: str, source: str) -> list[Sighting]:
    if text.lstrip().startswith("<"):
        return [
            _sighting(
                {child.tag.lower(): (child.text or "").strip() for child in row},
                f"{source}, sighting {count}",
            )
            for count, row in enumerate(parse_xml(text, source, "ADES file").iter("optical"), 1)
        ]
    sightings, names = [], list[str]()
    for count, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip() for cell in line.split("|")]
        if "obstime" in map(str.lower, cells):
            names = [cell.lower() for cell in cells]
        elif names and len(cells) > 1 and any(cells) and line[0] not in "#!":
            if len(cells) < len(names) - names.count("") or any(cells[len(names) :]):
                raise InputError(f"{source}, line {count}: {len(cells)} fields under {len(names)} headings")
            sightings.append(_sighting(dict(zip(names, cells, strict=False)), f"{source}, line {count}"))
    return sightings


def _sighting(fields: dict[str, str], where: str) -> Sighting:
    def number(name: str, default: float | None = None) -> float:
        if not fields.get(name) and default is not None:
            return default
        try:
            return float(fields[name].replace("−", "-"))
        except (KeyError, ValueError):
            raise InputError(f"{where}: {name} must be a number, not {fields.get(name, '')!r}") from None

    site: str | dict[str, object] = fields.get("stn", "")
    if system := fields.get("sys", "").upper():
        if system != "WGS84":
            raise InputError(f"{where}: a site in {system} is not supported; only WGS84 is")
        site = site_at(number("pos2"), number("pos1"), number("pos3"))
    time = fields.get("obstime", "")
    # ADES gives the right ascension's sigma along the sky already.
    sigmas = np.array([number("rmsra", np.nan), number("rmsdec", np.nan)]) * ANGLE["arcsec"]
    name = next((fields[key] for key in ("permid", "provid", "artsat", "trksub") if fields.get(key)), "")
    # A tracklet's name is no object's, but observers' own names for different objects look the same.
    label = f"{name} (tracklet)" if name and name == fields.get("trksub") else name
    angles = checked_angles(np.radians([number("ra"), number("dec")]), where)
    time = time if re.search(r"[A-Za-z]$", time) else f"{time} UTC"
    return Sighting(where, time, angles, sigmas, site, label, number("rmscorr", 0.0), number("rmstime", 0.0))
