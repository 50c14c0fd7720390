"""Calendar dates in UTC, TAI, TT or TDB, to and from TDB seconds past J2000. ERFA does the time scales."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from rsmaps._units import DAY
from rsmaps.errors import InputError

J2000 = 2451545.0
SCALES = ("UTC", "TAI", "TT", "TDB")
_DATE = re.compile(
    r"\s*(\d{4})-(\d\d?)-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?)?\s*([A-Z][A-Z0-9]*|\+00:00)?\s*",
    re.IGNORECASE,
)


@contextmanager
def erfa_library() -> Iterator[Any]:
    """ERFA, imported late to keep queries light, and silent about years past its leap-second table."""
    import erfa

    with warnings.catch_warnings():
        warnings.simplefilter("error", erfa.ErfaWarning)
        warnings.filterwarnings("ignore", ".*dubious year", erfa.ErfaWarning)
        yield erfa


def is_date(value: object) -> bool:
    return isinstance(value, datetime) or (isinstance(value, str) and bool(re.match(r"\s*\d{4}-\d", value)))


def parse_date(value: object, what: str) -> float:
    if isinstance(value, datetime):
        value = (
            value.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%S.%f UTC") if value.tzinfo else value.isoformat()
        )
    match = _DATE.fullmatch(value) if isinstance(value, str) else None
    if not match or not match[7]:
        raise InputError(
            f'{what} must be a date with its time scale, such as "2026-04-06T03:03:26 UTC", not {value!r}'
        )
    scale = "UTC" if match[7].upper() in ("Z", "+00:00") else match[7].upper()
    fields = [int(part or 0) for part in match.groups()[:5]]
    return float(from_calendar(scale, [*fields, float(match[6] or 0)], f"{what} {value!r}"))


def from_calendar(scale: str, fields: Any, what: str) -> Any:
    """`fields` are year, month, day, hour, minute and second: numbers or arrays."""
    with erfa_library() as erfa:
        try:
            return from_julian(scale, erfa.dtf2d(scale, *fields), what)
        except (erfa.ErfaError, erfa.ErfaWarning):
            raise InputError(f"{what} is not a date on the calendar") from None


def from_julian(scale: str, parts: Any, what: str) -> Any:
    whole, fraction = parts
    if scale not in SCALES:
        raise InputError(f"{what}: the time scale {scale} is not supported; use {', '.join(SCALES)}")
    with erfa_library() as erfa:
        if scale == "UTC":
            whole, fraction = erfa.utctai(whole, fraction)
        if scale in ("UTC", "TAI"):
            whole, fraction = erfa.taitt(whole, fraction)
        offset = 0.0 if scale == "TDB" else erfa.dtdb(whole, fraction, 0.0, 0.0, 0.0, 0.0)
    return (whole - J2000) * DAY + fraction * DAY + offset


def to_julian(seconds: Any, scale: str) -> tuple[Any, Any]:
    """The two-part Julian date in TT or UTC."""
    whole, fraction = J2000 + seconds // DAY, seconds % DAY / DAY
    with erfa_library() as erfa:
        tt = erfa.tdbtt(whole, fraction, erfa.dtdb(whole, fraction, 0.0, 0.0, 0.0, 0.0))
        return tt if scale == "TT" else erfa.taiutc(*erfa.tttai(*tt))


def format_date(seconds: float) -> str:
    with erfa_library() as erfa:
        year, month, day, (hour, minute, second, milli) = erfa.d2dtf("UTC", 3, *to_julian(seconds, "UTC"))
    fraction = f".{milli:03d}" if milli else ""
    return f"{year:04d}-{month:02d}-{day:02d}T{hour:02d}:{minute:02d}:{second:02d}{fraction} UTC"
