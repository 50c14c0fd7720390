"""Mean elements for SGP4: two-line elements, and the CCSDS OMM as KVN, XML, JSON or CSV."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsmaps._dates import format_date, from_julian, to_julian
from rsmaps._units import DAY
from rsmaps.astro.frames import to_icrf
from rsmaps.errors import InputError
from rsmaps.files.ccsds import Item, number, read_dates
from rsmaps.files.interpolation import Estimate
from rsmaps.files.odm import keyword_messages

_TLE_LINE = re.compile(r"([12]) ([ \dA-Z][ \d]{3}\d)[ A-Z] .{59}\d?")
# The Julian date from which SGP4 counts its days.
_SGP4_ORIGIN = 2433281.5
_ANGLES = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")


@dataclass
class MeanElements:
    source: str
    names: tuple[str, ...]
    sets: dict[float, Any]  # sgp4's records, by date
    caution: str

    @property
    def epoch(self) -> float:
        return max(self.sets)

    def at(self, date: float) -> tuple[str, Estimate]:
        from sgp4.api import SGP4_ERRORS

        nearest = min(self.sets, key=lambda epoch: abs(epoch - date))
        days = np.subtract(to_julian(date, "TT"), to_julian(nearest, "TT")).sum()
        code, position, velocity = self.sets[nearest].sgp4_tsince(days * DAY / 60)
        if code or not np.isfinite(position).all():
            reason = SGP4_ERRORS.get(code, "the elements are not valid")
            raise InputError(f"{self.source}: SGP4 fails at {format_date(date)}: {reason}")
        state = to_icrf("TEME", np.array([date]), np.array([[*position, *velocity]]))[0]
        return "earth", Estimate(state, 0.0, 0.0)


def _by_object(
    source: str, kind: str, sets: Sequence[tuple[tuple[str, ...], float, Any]]
) -> list[MeanElements]:
    caution = (
        f"{source} holds mean elements ({kind}), which are good only to kilometres; "
        'give the case an uncertainty, such as { position = "1 km", velocity = "1 m/s" }'
    )
    objects: dict[str, MeanElements] = {}
    for names, date, record in sets:
        known = tuple(filter(None, names)) or ("",)
        objects.setdefault(known[0], MeanElements(source, known, {}, caution)).sets[date] = record
    return list(objects.values())


def is_tle(text: str) -> bool:
    return bool(re.search(r"(?m)^\s*1 [ \dA-Z]{5}[ A-Z] .*\n\s*2 ", text[:10_000]))


def read_tle(text: str, source: str) -> list[MeanElements]:
    from sgp4.api import Satrec

    lines = [
        (k, line.strip()) for k, line in enumerate(text.replace("\xa0", " ").split("\n"), 1) if line.strip()
    ]
    sets, title = [], ""
    for place, (count, line) in enumerate(lines):
        if not re.match(r"[12] [ \dA-Z][ \d]{3}\d", line):
            title = line.removeprefix("0 ")
            continue
        if not _TLE_LINE.fullmatch(line):
            raise InputError(f"{source}, line {count}: a line of a TLE has 69 fixed columns, not {len(line)}")
        total = sum(int(c) if c.isdigit() else c == "-" for c in line[:68])
        if line[68:] and total % 10 != int(line[68]):
            raise InputError(f"{source}, line {count}: the checksum is wrong, so the TLE is damaged")
        other = place + 1 if line[0] == "1" else place - 1
        mate = lines[other][1] if 0 <= other < len(lines) else ""
        if mate[:7] != "21"[line[0] == "2"] + line[1:7]:
            raise InputError(f"{source}, line {count}: the other line of this TLE is missing")
        if line[0] == "2":
            record = Satrec.twoline2rv(mate, line)
            date = float(from_julian("UTC", (record.jdsatepoch, record.jdsatepochF), source))
            sets.append(((line[2:7].strip().lstrip("0"), title, mate[9:17].strip()), date, record))
            title = ""
    return _by_object(source, "a TLE", sets)


def read_omm(text: str, source: str) -> list[MeanElements]:
    return _from_keywords(keyword_messages(text, source, "OMM"), source)


def read_omm_records(records: list[dict[str, Any]], source: str) -> list[MeanElements]:
    """From the rows of a JSON or CSV file."""
    messages = [
        {str(key).upper(): Item(str(key), str(value)) for key, value in record.items() if value is not None}
        for record in records
    ]
    return _from_keywords(messages, source)


def read_omm_table(text: str, source: str) -> list[MeanElements]:
    lines = text.strip().split("\n")
    return read_omm_records(list(csv.DictReader(lines, delimiter=max(",;\t", key=lines[0].count))), source)


def _from_keywords(messages: list[dict[str, Item]], source: str) -> list[MeanElements]:
    from sgp4.api import WGS72, Satrec

    sets = []
    for items in messages:
        text = {key: item.value for key, item in items.items()}
        theory = text.get("MEAN_ELEMENT_THEORY", "SGP4").upper()
        if (
            theory not in ("SGP4", "SGP/SGP4", "SDP4", "TLE")
            or text.get("REF_FRAME", "TEME").upper() != "TEME"
        ):
            raise InputError(f"{source}: only SGP4's elements in TEME are supported, not {theory}'s")
        for key in ("EPOCH", "MEAN_MOTION", "ECCENTRICITY", *_ANGLES):
            if key not in items:
                raise InputError(f"{source} is not a valid OMM: it has no {key}")
        date = float(read_dates([text["EPOCH"]], text.get("TIME_SYSTEM", "UTC"), source)[0])
        whole, fraction = to_julian(date, "UTC")
        perigee, inclination, anomaly, node = (math.radians(number(items[key], source)) for key in _ANGLES)
        motion = number(items["MEAN_MOTION"], source) * 2 * math.pi / (DAY / 60)
        drag = number(items["BSTAR"], source) if text.get("BSTAR") else 0.0
        shape = (number(items["ECCENTRICITY"], source), perigee, inclination, anomaly, motion, node)
        record = Satrec()
        record.sgp4init(WGS72, "i", 0, whole - _SGP4_ORIGIN + fraction, drag, 0.0, 0.0, *shape)
        sets.append(
            (tuple(text.get(key, "") for key in ("NORAD_CAT_ID", "OBJECT_NAME", "OBJECT_ID")), date, record)
        )
    return _by_object(source, "an OMM", sets)
