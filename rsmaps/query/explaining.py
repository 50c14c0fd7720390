"""From what a caller gives to `explain`, to the measurements that a case can be fitted to."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rsmaps._names import composed
from rsmaps._types import Array
from rsmaps._units import ANGLE, LENGTH, quantity, split_quantity
from rsmaps.astro.constants import LIGHT_SPEED
from rsmaps.errors import InputError, MapError, NotFoundError, RsmapsError, RsmapsWarning, suggest
from rsmaps.files.sighting import Sighting
from rsmaps.files.sightings import read_sightings, sightings_from_columns
from rsmaps.flow.blocks import SIGMA_RADIUS
from rsmaps.inference.finding import Finding
from rsmaps.inference.measurements import Measurements
from rsmaps.inference.reach import least_miss
from rsmaps.inference.verdict import judge
from rsmaps.observers.places import site_codes
from rsmaps.observers.sightlines import Sightlines
from rsmaps.patches.vectors import lengths
from rsmaps.query.arguments import check_confidence
from rsmaps.query.epochs import date_of, within_span
from rsmaps.spaces.flown import Flown
from rsmaps.spaces.spaces import apparent, sky_axes
from rsmaps.store.case import StoredCase

MAX_SIGHTINGS = 500
# In a ranking, a case that is proved to miss a sighting by this many sigmas is not fitted.
_NOWHERE_NEAR = 100.0
_ORDER = ("coast", "burn", "undecided", "unexplained")


def load_sightings(source: Any, sigma: str | None, name: str | None) -> list[Sighting]:
    if isinstance(source, str | os.PathLike):
        sightings, label = read_sightings(Path(source)), str(source)
    elif hasattr(source, "keys"):
        sightings, label = sightings_from_columns(source), "the table"
    else:
        raise InputError(f"sightings are a path or a mapping of columns, not {type(source).__name__}")
    sightings = _of_one_object(sightings, label, name)
    if not 0 < len(sightings) <= MAX_SIGHTINGS:
        raise InputError(
            f"{label} must hold from 1 to the limit of {MAX_SIGHTINGS} sightings, not {len(sightings)}"
        )
    if sigma is not None:
        of_angles = split_quantity(str(sigma))[1] in ANGLE
        value = quantity(sigma, ANGLE if of_angles else {**ANGLE, **LENGTH}, "sigma")
        suits = [(len(sighting.values) == 2) == of_angles for sighting in sightings]
        if not any(suits):
            raise InputError(
                f"sigma must be {'a length' if of_angles else 'an angle'} for these sightings, not {sigma!r}"
            )
        sightings = [
            own._replace(sigmas=np.full(len(own.values), value), correlation=0.0, time_sigma=0.0)
            if suit
            else own
            for own, suit in zip(sightings, suits, strict=True)
        ]
    for sighting in sightings:
        if np.isnan(sighting.sigmas).any():
            example = "1 arcsec" if len(sighting.values) == 2 else "10 m"
            raise InputError(f'{sighting.where} has no sigma; give one, as in sigma="{example}" (--sigma)')
        if not (sighting.sigmas > 0).all() or not abs(sighting.correlation) < 1:
            raise InputError(f"{sighting.where}: a sigma must be above 0, and a correlation within ±1")
    return sightings


def _of_one_object(sightings: list[Sighting], label: str, name: str | None) -> list[Sighting]:
    def plain(text: str) -> str:
        return text.removesuffix(" (tracklet)")

    names = list(dict.fromkeys(plain(sighting.object) for sighting in sightings))
    if name is not None and str(name).lower() == "all":
        return sightings
    if name is not None:
        chosen = [
            own
            for own in sightings
            if plain(own.object).casefold().lstrip("0") == str(name).casefold().lstrip("0")
        ]
        if not chosen:
            raise InputError(f"{label} has no object {name!r}; {suggest(str(name), filter(None, names))}")
        return chosen
    # Tracklets of one object are named alike but for their numbers, as in DRO0524 and DRO0526.
    stems = {
        re.sub(r"(?<=[A-Za-z]{3})\d{4,}$", "", plain(own.object))
        if own.object != plain(own.object)
        else own.object
        for own in sightings
    } - {""}
    if len(stems) > 1:
        raise InputError(
            f"{label} holds sightings of several objects: {', '.join(names[:10])}; choose one with "
            "object (--object), "
            'or say "all" if they are one'
        )
    if len(names := list(filter(None, names))) > 1:
        warnings.warn(
            f"{label}: the tracklets {', '.join(names[:10])} are taken as one object",
            RsmapsWarning,
            stacklevel=4,
        )
    return sightings


def _site(stored: StoredCase, sighting: Sighting, default: Any) -> Any:
    """A word is an observer of the case, or else a site code, or else is left to the caller's option."""
    if isinstance(sighting.site, Mapping):
        return sighting.site
    word = composed(sighting.site)
    if named := [name for name in stored.observers if name.casefold() == word.casefold()]:
        return word if word in named else named[0]
    if 0 < len(word) <= 3 and "cos" in site_codes().get(word.upper().zfill(3), {}):
        return {"code": word}
    if default is None and not word and len(stored.observers) == 1:
        return stored.observers[0]
    if default is None:
        which = (
            f"names its site only as {word!r}, which is no observer of the case and no site code"
            if word
            else "has no site"
        )
        raise NotFoundError(f"{sighting.where} {which}; give it with observer (--observer)")
    return (
        {"code": default}
        if isinstance(default, str) and default not in stored.observers and len(default) == 3
        else default
    )


def _observers(
    stored: StoredCase, lines: Sightlines, sightings: list[Sighting], times: Array, default: Any
) -> Array:
    """(3, n): where each sighting of angles was made from, and each position itself."""
    points, members, words = np.zeros((len(times), 3)), dict[str, tuple[Any, list[int]]](), set()
    for index, sighting in enumerate(sightings):
        if len(sighting.values) == 3:
            points[index] = sighting.values
            continue
        site = _site(stored, sighting, default)
        members.setdefault(repr(site), (site, []))[1].append(index)
        if default is not None and site in (default, {"code": default}) and sighting.site != site:
            words.add(str(sighting.site))
    if len(words - {""}) > 1:
        raise InputError(
            f"one observer cannot stand for the sites {', '.join(sorted(words))}; make each an "
            "[[observer]] of that name"
        )
    for site, own in members.values():
        points[own] = lines.positions(lines.place(site), times[own])
    return points.T


def _measurements(
    stored: StoredCase, sightings: list[Sighting], astrometric: bool | None, observer: Any
) -> Measurements:
    case, count = stored.record, len(sightings)
    seen = np.array([within_span(case, own.time, f"{own.where}: the time") for own in sightings])
    lines, flow = Sightlines(case, stored.tracks), stored.flow
    is_angles = np.array([len(sighting.values) == 2 for sighting in sightings])
    astrometric = bool(is_angles.any() and (lines.is_on_the_sky if astrometric is None else astrometric))
    points, nominal = _observers(stored, lines, sightings, seen, observer), flow.nominal(seen).states
    axes, noise, drifts, waits = (
        np.repeat(np.eye(3)[:, :, None], count, axis=2),
        np.zeros((3, 3, count)),
        np.zeros((3, count)),
        np.zeros(count),
    )
    axes[:, :, is_angles] = sky_axes(
        np.reshape([own.values for own in sightings if len(own.values) == 2], (-1, 2)).T
    )
    ranges = lengths(nominal[:3] - points)
    if astrometric:
        drifts = lines.drift(seen - ranges / LIGHT_SPEED / 2)
        waits = is_angles * np.minimum(lengths(apparent(nominal, points, drifts, 0.0)) / LIGHT_SPEED, seen)
    for index, sighting in enumerate(sightings):
        size = len(sighting.values)
        noise[:size, :size, index] = np.outer(sighting.sigmas, sighting.sigmas) * np.where(
            np.eye(size), 1.0, sighting.correlation
        )
        # An error of the clock moves a sighting along its track.
        slip = sighting.time_sigma * axes[:2, :, index] @ nominal[3:, index] / (ranges[index] or 1.0)
        noise[:2, :2, index] += np.outer(slip, slip)
    flown, errors = Flown(flow, case), np.empty(count)
    for index, time in enumerate(seen - waits):
        late = flown.late_by_noise(time, SIGMA_RADIUS)
        own = flow.segments_at(time - late, time + late)
        errors[index] = max(flow.segments.error[own].max(), flow.segments.spread_error[own].max())
    if np.isinf(errors).any():
        where = sightings[int(errors.argmax())].where
        raise MapError(
            f"{where}: by that time the uncertainty of case {case.name!r} has grown too large for its maps"
        )
    errors /= np.where(is_angles, np.maximum(ranges, errors), 1.0)
    return Measurements(seen - waits, waits, is_angles, points, axes, drifts, astrometric, noise, errors)


def _judged(stored: StoredCase, seen: Measurements, sightings: list[Sighting], confidence: float) -> Finding:
    finding = judge(Flown(stored.flow, stored.record), seen, confidence, [own.where for own in sightings])
    return (
        finding if finding.burn is None else replace(finding, burn_date=date_of(stored.record, finding.burn))
    )


def explain_case(
    stored: StoredCase, sightings: list[Sighting], confidence: float, astrometric: bool | None, observer: Any
) -> Finding:
    confidence = check_confidence(confidence)
    return _judged(stored, _measurements(stored, sightings, astrometric, observer), sightings, confidence)


def rank_cases(
    cases: Iterable[StoredCase],
    sightings: list[Sighting],
    confidence: float,
    astrometric: bool | None,
    observer: Any,
) -> list[Finding]:
    confidence, findings = check_confidence(confidence), []
    for stored in cases:
        try:
            seen = _measurements(stored, sightings, astrometric, observer)
            sigmas, index = least_miss(Flown(stored.flow, stored.record), seen)
            if sigmas < _NOWHERE_NEAR:
                findings.append(_judged(stored, seen, sightings, confidence))
                continue
            message = (
                f"no allowed trajectory comes within {sigmas:.3g} sigmas of sighting {index + 1}, so "
                "none was fitted"
            )
            findings.append(Finding(stored.record.name, "unexplained", message, 0.0, sigma_factor=sigmas))
        except RsmapsError as error:
            if isinstance(error, InputError) and "the observer" not in str(error):
                raise
            findings.append(Finding(stored.record.name, "undecided", str(error)))
    # Of two that fit, the one that needs less of a burn is the likelier.
    return sorted(
        findings,
        key=lambda f: (
            _ORDER.index(f.verdict),
            f.sigma_factor,
            np.nan_to_num(f.cost),
            -np.nan_to_num(f.p_value),
        ),
    )
