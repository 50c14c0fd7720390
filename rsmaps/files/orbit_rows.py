"""An orbit file as sightings: the positions of its rows within a span, thinned to the limit."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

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
# So many kinks of each kind are kept, with rows out to so many doublings. That is under half of the limit.
_MOST_KINKS, _DOUBLINGS = 8, 7


def _within_most(dates: Array, spans: Iterable[tuple[float, float]], source: str) -> Mask:
    """Cases are compared on the same rows: those that the most spans share."""
    ends = np.array([(first - GRACE, last + GRACE) for first, last in spans if np.isfinite(last)])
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
    """The rows at which a burn is likeliest to start or end. Files also change their step there."""
    steps, middle = np.diff(dates), np.arange(_NEIGHBOURS, len(dates) - _NEIGHBOURS)
    ratios = np.maximum(steps[1:] / steps[:-1], steps[:-1] / steps[1:])
    new_steps = 1 + np.flatnonzero(ratios > _NEW_STEP)

    others, misses = [k for k in range(-_NEIGHBOURS, _NEIGHBOURS + 1) if k], positions[middle]
    offsets = {k: dates[middle + k] - dates[middle] for k in others}
    for k in others:
        weights = np.prod([offsets[j] / (offsets[j] - offsets[k]) for j in others if j != k], axis=0)
        misses = misses - weights[:, None] * positions[middle + k]
    sizes = np.pad(np.linalg.norm(misses, axis=1), _NEIGHBOURS)
    is_peak = sizes[middle] >= np.maximum(sizes[middle - 1], sizes[middle + 1])
    peaks = middle[is_peak & (sizes[middle] > _KINK * np.median(sizes))]
    return np.append(
        new_steps[np.argsort(-ratios[new_steps - 1])][:_MOST_KINKS],
        peaks[np.argsort(-sizes[peaks])][:_MOST_KINKS],
    )


def _filled(dates: Array, kept: Indices) -> Indices:
    """These rows, and others up to the limit, each time the one that is furthest in time from any so far."""
    rows = [0, len(dates) - 1, *kept]
    gaps = reduce(np.minimum, (np.abs(dates - dates[row]) for row in rows))
    for _ in range(MAX_SIGHTINGS - len(set(rows))):
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.abs(dates - dates[rows[-1]]))
    return np.unique(rows)


def thinned(dates: Array, positions: Array) -> Indices:
    """Of rows at increasing dates. Each kink keeps rows around it, at distances that double."""
    if len(dates) <= MAX_SIGHTINGS:
        return np.arange(len(dates))
    around = np.append(0, np.outer(2 ** np.arange(_DOUBLINGS), [-1, 1]))
    return _filled(dates, np.clip(_kinks(dates, positions)[:, None] + around, 0, len(dates) - 1).ravel())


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


def _row(source: str, date: float, center: str, position: Array, sigma: float) -> Sighting:
    where = f"{source} at {format_date(date)}"
    return Sighting(where, None, position, np.full(3, sigma), date=float(date), center=str(center))


def _of_elements(orbit: MeanElements, selection: Selection) -> Iterator[Sighting]:
    """One position for each set, at its epoch."""
    dates = np.unique([own.date for own in orbit.sets])
    dates = dates[_within_most(dates, selection.spans, selection.source)]
    for date in dates[_filled(dates, np.zeros(0, int))]:
        center, estimate = orbit.at(date)
        position = estimate.state[:3]
        yield _row(
            selection.source, date, center, position, _ELEMENTS_SIGMA * float(np.linalg.norm(position))
        )


def _of_trajectory(orbit: Trajectory, selection: Selection) -> Iterator[Sighting]:
    dates, centers, positions = _useable(orbit)
    rows = np.flatnonzero(_within_most(dates, selection.spans, selection.source))
    for row in rows[thinned(dates[rows], positions[rows])]:
        yield _row(selection.source, dates[row], centers[row], positions[row], np.nan)


def orbit_sightings(orbits: Sequence[Orbit], selection: Selection) -> list[Sighting]:
    chosen = [orbit for orbit in orbits if selection.takes(*orbit.names or ("",))]
    if len(chosen) != 1:
        selection.finish()
        raise InputError(
            f"{selection.source} holds {len(chosen)} such orbits; choose one with object (--object)"
        )
    if isinstance(orbit := chosen[0], MeanElements):
        return list(_of_elements(orbit, selection))
    assert isinstance(orbit, Trajectory)
    return list(_of_trajectory(orbit, selection))
