"""From a caller's site and limits to the rows of an observing plan."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.dates import erfa_functions
from rsmaps.astro.sites import is_site_code
from rsmaps.astro.units import ANGLE, quantity, split_quantity
from rsmaps.errors import InputError, MapError, RsmapsWarning
from rsmaps.flow.case import CaseRecord
from rsmaps.flow.times import date_of, duration_of, early_end, within_span
from rsmaps.observables.lighting import TWILIGHTS
from rsmaps.observables.observable import Setting
from rsmaps.observables.sightlines import Sightlines
from rsmaps.observables.sky import Sky
from rsmaps.observables.views import make_map
from rsmaps.planning.pointings import Pointing, fields_at
from rsmaps.planning.samples import Samples, by_likelihood
from rsmaps.planning.station import Station
from rsmaps.planning.visibility import Scan
from rsmaps.query.arguments import field_side, sigmas_for
from rsmaps.query.images import image_of
from rsmaps.store.case import StoredCase
from rsmaps.store.records import MapRecord

MAX_TIMES = 5000
# So many trajectories give each field its probability, to about 0.005.
_LIKELY = 8192
# The envelope needs no detail below this share of a field's side.
_DETAIL = 0.005
COLUMNS = (
    *("date", "field", "ra_hms", "dec_dms", "ra_deg", "dec_deg", "ra_rate_arcsec_s", "dec_rate_arcsec_s"),
    *("altitude_deg", "azimuth_deg", "range_km", "probability", "moon_deg", "time_s"),
)


def _angle(value: Any, what: str) -> float:
    """NaN for what is no angle."""
    if isinstance(value, str) and split_quantity(value)[0]:
        return quantity(value, ANGLE, what)
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def _least_altitude(min_altitude: Any) -> float:
    if not 0 <= (altitude := _angle(min_altitude, "min_altitude")) < math.pi / 2:
        raise InputError(
            f'min_altitude must be from 0 to 90°, in rad or such as "20 deg", not {min_altitude!r}'
        )
    return altitude


def _highest_sun(twilight: Any) -> float:
    named = {**TWILIGHTS, "none": 90.0}
    if (name := str(twilight).lower()) in named:
        return math.radians(named[name])
    if not -math.pi / 2 <= (altitude := _angle(twilight, "twilight")) <= 0:
        raise InputError(
            f"twilight must be {', '.join(TWILIGHTS)}, none, or the Sun's altitude below the horizon, in rad "
            f'or such as "-9 deg"; not {twilight!r}'
        )
    return altitude


def _station(stored: StoredCase, observer: Any, min_altitude: Any, twilight: Any) -> Station:
    lowest = _least_altitude(min_altitude)
    sun = _highest_sun(twilight)
    lines = Sightlines.from_tracks(stored.record, stored.tracks)
    if not lines.is_on_the_sky:
        raise MapError(f"a plan needs a model in ICRF and a time, which case {stored.record.name!r} lacks")
    if isinstance(observer, str) and observer not in lines.named and is_site_code(observer):
        observer = {"code": observer}
    place = lines.place(observer)
    if place.site is None:
        raise InputError(f"a plan is for a ground station, and {place.label} is none; use pointings")
    return Station(lines, place, place.site, lowest, sun)


def _interval(case: CaseRecord, start: Any, until: Any) -> tuple[float, float]:
    first = within_span(case, 0.0 if start is None else start, "the start")
    last = within_span(case, case.usable_span if until is None else until, "the end")
    if first.ndim or last.ndim or first > last:
        raise InputError("a plan takes one start and one end, and the start must not be the later")
    if until is None and last < case.span:
        warnings.warn(
            f"the plan of case {case.name!r} ends early: {early_end(case)}", RsmapsWarning, stacklevel=4
        )
    return float(first), float(last)


def _times(case: CaseRecord, scan: Scan, step: Any) -> Array:
    seconds = None if step is None else duration_of(case, step, "step")
    if seconds is not None and not scan.visible_seconds < MAX_TIMES * seconds:
        raise InputError(
            f"step must be above 0, and give at most the limit of {MAX_TIMES} times, not {step!r}"
        )
    return scan.times(seconds)


def _fields(station: Station, likely: Samples, time: float, side: float, sigmas: float) -> list[Pointing]:
    craft = likely.craft
    nominal = likely.craft.nominal(time)
    position = station.lines.positions(station.place, np.array([time]))[0]
    drift = station.lines.drift_for_light(time, nominal.position - position)
    made = make_map(craft, nominal, MapRecord(Sky.name, station.place.label, position), drift=drift)
    image = image_of(made)
    if image is None:
        raise MapError(made.record.message)
    envelope, _ = image.outline(1.0, sigmas, _DETAIL * side)
    if envelope.is_empty:
        raise MapError("every trajectory has passed below min_altitude by then")
    sky = Sky(Setting.at(nominal, craft.earliest, position, drift))
    return fields_at(station, sky, time, envelope, likely, side, sigmas)


def _row(case: CaseRecord, time: float, number: int, field: Pointing) -> dict[str, Any]:
    erfa = erfa_functions()
    ra = field.centre[0] % (2 * np.pi)
    dec = field.centre[1]
    hour, minute, second, hundredths = erfa.a2tf(2, ra)[1].tolist()
    degree, arcminute, arcsecond, tenths = erfa.a2af(1, dec)[1].tolist()
    texts = (
        f"{hour % 24:02d}:{minute:02d}:{second:02d}.{hundredths:02d}",
        f"{'-' if dec < 0 else '+'}{degree:02d}:{arcminute:02d}:{arcsecond:02d}.{tenths}",
    )
    numbers = (
        *np.degrees([ra, dec]).round(6),
        *(field.rates / ANGLE["arcsec"]).round(4),
        *np.degrees([field.altitude, field.azimuth]).round(4),
        *(round(field.range, 1), round(field.probability, 3), np.degrees(field.from_moon).round(1), time),
    )
    return dict(zip(COLUMNS, (date_of(case, time), number, *texts, *map(float, numbers)), strict=True))


def plan_case(
    stored: StoredCase,
    observer: Any,
    fov: Any,
    start: Any,
    until: Any,
    step: Any,
    min_altitude: Any,
    twilight: Any,
    confidence: float,
) -> list[dict[str, Any]]:
    case = stored.record
    side = field_side(fov)
    first, last = _interval(case, start, until)
    station = _station(stored, observer, min_altitude, twilight)
    sigmas = sigmas_for(case, confidence, 2)
    craft = stored.craft
    scan = Scan(craft, station, first, last, sigmas)
    times = _times(case, scan, step).tolist()
    likely = by_likelihood(craft, _LIKELY)

    rows = []
    failures = {}
    for time in times:
        try:
            fields = _fields(station, likely, time, side, sigmas)
        except MapError as error:
            failures[time] = error
        else:
            rows += [_row(case, time, number, field) for number, field in enumerate(fields, 1)]

    title = f"case {case.name!r} from {station.place.label}"
    if failures:
        time, reason = next(iter(failures.items()))
        lost = f"{title} has no fields at {len(failures)} of the {len(times)} times when it can be seen"
        if not rows:
            raise MapError(f"{lost}: {reason}")
        warnings.warn(f"{lost}; at {date_of(case, time)}, {reason}", RsmapsWarning, stacklevel=3)
    if not rows:
        why = "only its very edge meets the limits, and the centre of no field" if times else scan.why_never()
        dates = f"between {date_of(case, first)} and {date_of(case, last)}"
        warnings.warn(f"{title} is never visible {dates}: {why}", RsmapsWarning, stacklevel=3)
    return rows
