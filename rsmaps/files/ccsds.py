"""CCSDS Orbit Ephemeris Messages, KVN or XML, parsed by the oem library."""

import io
import re
from datetime import date, timedelta
from typing import Any

import numpy as np

from rsmaps._dates import erfa_library, from_calendar
from rsmaps._types import Array
from rsmaps.errors import InputError
from rsmaps.files.trajectory import Segment, Trajectory

_CENTERS = {
    "EARTH": "earth",
    "MOON": "moon",
    **dict.fromkeys(
        ["EARTH BARYCENTER", "EARTH-MOON BARYCENTER", "EARTH MOON BARYCENTER", "EMB"], "earth-moon barycenter"
    ),
}
_FRAMES = ("ICRF", "ICRF2", "ICRF3", "GCRF", "J2000", "EME2000")
_EPOCH = re.compile(r"\s*(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))T(\d\d):(\d\d):(\d\d(?:\.\d*)?)Z?\s*")


def read_oem(text: str, source: str) -> Trajectory:
    # The parsers alone: the library's time objects may go to the network for leap seconds.
    from oem.parsers import parse_kvn_oem, parse_xml_oem

    try:
        if text.lstrip().startswith("<"):
            # The parser finds no element that is in a default namespace.
            _, segments = parse_xml_oem(io.StringIO(re.sub(r"""\sxmlns=["'][^"']*["']""", "", text.lstrip())))
        else:
            # The standard makes the spaces round "=" optional, and the parser does not.
            spaced = re.sub(r"(?m)^[ \t]*([A-Z_]+)[ \t]*=[ \t]*", r"\1 = ", text.lstrip())
            _, segments = parse_kvn_oem(io.StringIO(spaced))
    except (ValueError, SyntaxError, LookupError, AttributeError) as error:
        raise InputError(f"{source} is not a valid OEM: {error}") from None
    return Trajectory(source, [_segment(segment, source) for segment in segments if segment["data"]])


def _segment(raw: dict[str, Any], source: str) -> Segment:
    header = {key: (value or "").strip().upper() for key, value in raw["header"].items()}
    for key, kind, known in (("CENTER_NAME", "centre", _CENTERS), ("REF_FRAME", "frame", _FRAMES)):
        if header.get(key) not in known:
            raise InputError(
                f"{source}: the {kind} {header.get(key)!r} ({key}) is not supported; use {', '.join(known)}"
            )
    scale = header.get("TIME_SYSTEM", "(none)")
    times = _times([row[0] for row in raw["data"]], scale, source)
    states = np.array([row[1:7] for row in raw["data"]], float)
    if header["REF_FRAME"] == "EME2000":
        with erfa_library() as erfa:
            states = (states.reshape(-1, 3) @ erfa.bp06(2451545.0, 0.0)[0]).reshape(-1, 6)
    start, stop = times[0], times[-1]
    if "USEABLE_START_TIME" in header:
        start = max(start, _times([header["USEABLE_START_TIME"]], scale, source)[0])
    if "USEABLE_STOP_TIME" in header:
        stop = min(stop, _times([header["USEABLE_STOP_TIME"]], scale, source)[0])
    return Segment(_CENTERS[header["CENTER_NAME"]], times, states, start, stop)


def _times(epochs: list[str], scale: str, source: str) -> Array:
    rows = []
    for epoch in epochs:
        match = _EPOCH.fullmatch(epoch or "")
        if not match or not 1000 < int(match[1]) < 9000:
            raise InputError(f"{source}: {epoch!r} is not a CCSDS date")
        year, month, day, ordinal, hour, minute = (int(part or 0) for part in match.groups()[:6])
        if ordinal:
            year, month, day = (date(year, 1, 1) + timedelta(ordinal - 1)).timetuple()[:3]
        rows.append((year, month, day, hour, minute, float(match[7])))
    return from_calendar(scale, list(zip(*rows, strict=True)), source)
