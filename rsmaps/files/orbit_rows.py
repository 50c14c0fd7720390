"""An orbit file as sightings: the positions of its rows within a span, thinned to the limit."""

from collections.abc import Iterable, Sequence

import numpy as np

from rsmaps._dates import format_date
from rsmaps._types import Array, Indices, Mask
from rsmaps.errors import InputError
from rsmaps.files.elements import MeanElements
from rsmaps.files.selection import MAX_SIGHTINGS, Selection
from rsmaps.files.sighting import Sighting
from rsmaps.files.trajectory import GRACE, Orbit, Trajectory

# The sigma of mean elements on each axis, as a share of their distance: 1.4 km for a low orbit.
_ELEMENTS_SIGMA = 2e-4
# A row is compared with the polynomial through so many on each side. It is at a kink if it misses that by so
# many times the median, or if the step changes by this factor there.
_NEIGHBOURS, _KINK, _NEW_STEP = 4, 20.0, 1.5


def _within_most(dates: Array, spans: Iterable[tuple[float, float]], source: str) -> Mask:
    """Cases are compared on the same rows: those that the most spans share."""
    ends = np.array([span for span in spans if np.isfinite(span).all()]).reshape(-1, 2) + np.array(
        [-GRACE, GRACE]
    )
    if not len(ends):
        raise InputError(f"{source} is an orbit file, so it needs a case with a time and a span")
    firsts, lasts = np.sort(ends, axis=0).T
    counts = np.searchsorted(firsts, dates, side="right") - np.searchsorted(lasts, dates)
    if not counts.any():
        raise InputError(
            f"{source} has no row within the span, from {format_date(firsts[0] + GRACE)} to "
            f"{format_date(lasts[-1] - GRACE)}; its rows run from {format_date(dates.min())} to "
            f"{format_date(dates.max())}"
        )
    peak = dates[counts.argmax()]
    shared = ends[(ends[:, 0] <= peak) & (peak <= ends[:, 1])]
    return (shared[:, 0].max() <= dates) & (dates <= shared[:, 1].min())


def _kinks(dates: Array, positions: Array) -> Indices:
    """The rows at which a burn may start or end, the likeliest first. Files also change their step there."""
    steps, middle = np.diff(dates), np.arange(_NEIGHBOURS, len(dates) - _NEIGHBOURS)
    new_steps = 1 + np.flatnonzero(np.maximum(steps[1:] / steps[:-1], steps[:-1] / steps[1:]) > _NEW_STEP)

    others, misses = [k for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if k], positions[middle]
    offsets = {k: dates[middle + k] - dates[middle] for k in others}
    for k in others:
        weights = np.prod([offsets[j] / (offsets[j] - offsets[k]) for j in others if j != k], axis=0)
        misses = misses - weights[:, None] * positions[middle + k]
    sizes = np.pad(np.linalg.norm(misses, axis=1), _NEIGHBOURS)
    is_peak = sizes[middle] >= np.maximum(sizes[middle - 1], sizes[middle + 1])
    peaks = middle[is_peak & (sizes[middle] > _KINK * np.median(sizes))]
    return np.append(new_steps[: MAX_SIGHTINGS // 4], peaks[np.argsort(-sizes[peaks])][: MAX_SIGHTINGS // 4])


def _evenly(dates: Array, count: int) -> Indices:
    """At most so many rows, as even in time as they can be: the first row from each of some even times."""
    low, high, found = 2, 2**40, np.array([0, len(dates) - 1])
    while high > 1.001 * low + 1:
        cells = int(np.sqrt(low * high) + 0.5)
        cell = np.floor((dates - dates[0]) * (cells / (dates[-1] - dates[0])))
        rows = np.flatnonzero(np.append(True, np.diff(cell) > 0))
        low, high, found = (cells, high, rows) if len(rows) < count else (low, cells, found)
    return np.append(found, len(dates) - 1)


def thinned(dates: Array, positions: Array) -> Indices:
    """Of rows at increasing dates."""
    if len(dates) <= MAX_SIGHTINGS:
        return np.arange(len(dates))
    kinks = np.unique(_kinks(dates, positions))
    return np.union1d(kinks, _evenly(dates, MAX_SIGHTINGS - len(kinks)))


def _useable(orbit: Trajectory) -> tuple[Array, Array, Array]:
    """The dates, centres and positions of its rows. Where segments meet or overlap, the later one counts."""
    segments, parts = sorted(orbit.segments, key=lambda segment: segment.start), []
    for index, segment in enumerate(segments):
        own = (segment.start - GRACE <= segment.times) & (segment.times <= segment.stop + GRACE)
        for later in segments[index + 1 :]:
            if later.start > segment.stop + GRACE:
                break
            own &= (segment.times < later.start - GRACE) | (later.stop + GRACE < segment.times)
        parts.append((segment.times[own], np.full(own.sum(), segment.center), segment.states[own, :3]))
    dates, centers, positions = map(np.concatenate, zip(*parts, strict=True))
    ranked = np.unique(dates, return_index=True)[1]
    return dates[ranked], centers[ranked], positions[ranked]


def orbit_sightings(orbits: Sequence[Orbit], selection: Selection) -> list[Sighting]:
    """Mean elements give one position for each set, at its epoch."""
    chosen = [orbit for orbit in orbits if selection.takes(*orbit.names or ("",))]
    if len(chosen) != 1:
        selection.finish()
        raise InputError(
            f"{selection.source} holds {len(chosen)} such orbits; choose one with object (--object)"
        )
    (orbit,) = chosen
    if isinstance(orbit, MeanElements):
        dates = np.unique([own.date for own in orbit.sets])
        dates = dates[_within_most(dates, selection.spans, selection.source)]
        dates = dates[_evenly(dates, MAX_SIGHTINGS)] if len(dates) > MAX_SIGHTINGS else dates
        centers, positions = (
            np.full(len(dates), "earth"),
            np.array([orbit.at(date)[1].state[:3] for date in dates]),
        )
        sigmas = _ELEMENTS_SIGMA * np.linalg.norm(positions, axis=1)
    else:
        assert isinstance(orbit, Trajectory)
        dates, centers, positions = _useable(orbit)
        rows = np.flatnonzero(_within_most(dates, selection.spans, selection.source))
        rows = rows[thinned(dates[rows], positions[rows])]
        dates, centers, positions, sigmas = (
            dates[rows],
            centers[rows],
            positions[rows],
            np.full(len(rows), np.nan),
        )
    return [
        Sighting(
            f"{selection.source} at {format_date(date)}",
            None,
            position,
            np.full(3, sigma),
            date=date,
            center=str(center),
        )
        for date, center, position, sigma in zip(dates.tolist(), centers, positions, sigmas, strict=True)
    ]
