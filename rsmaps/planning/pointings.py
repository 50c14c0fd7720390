"""The fields of a telescope at one time, with what the observer needs to know of each."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from rsmaps._types import Array, Indices, Mask
from rsmaps.astro.vectors import direction_of, groups, lengths
from rsmaps.errors import MapError
from rsmaps.geometry.fields import cover_round
from rsmaps.observables.sky import Sky, sky_axes
from rsmaps.planning.samples import Samples, at_the_edge
from rsmaps.planning.station import LocalSky, Station

# So many trajectories at the set's edge speak for the fields that no likely one reaches.
_AT_THE_EDGE = 800
# A part is widened by this share of a field's side, since a tiny set is drawn as a point or a line.
_MARGIN = 1e-4


class Pointing(NamedTuple):
    """In rad, km and seconds."""

    centre: Array  # astrometric right ascension and declination
    rates: Array  # east and north
    altitude: float
    azimuth: float
    range: float
    probability: float
    from_moon: float


class _Seen(NamedTuple):
    """Trajectories as the station sees them. The first is the nominal, unless that has fallen."""

    places: Array  # (2, n)
    rates: Array
    ranges: Array
    is_lit: Mask  # sunlit, in a dark sky, and not behind the Moon
    probabilities: Array


def _observe(local: LocalSky, sky: Sky, time: float, likely: Samples, sigmas: float) -> _Seen:
    edge = at_the_edge(likely.craft, time, sigmas, _AT_THE_EDGE)
    states = np.hstack([samples.states(time - sky.delays)[:, :, 0] for samples in (edge, likely)])
    probabilities = np.r_[np.zeros(len(edge)), np.full(len(likely), 1 / len(likely))]
    is_mapped = np.isfinite(states[0])
    if not is_mapped.any():
        raise MapError("nearly every trajectory has passed below min_altitude by then")
    states = states[:, is_mapped]
    probabilities = probabilities[is_mapped]
    places = sky.values(states)
    ranges = lengths(sky.sights(states))
    rates = np.einsum("ijn,jn->in", sky_axes(places)[:2], states[3:] - local.velocity.T) / ranges
    conditions = local.conditions(states[:3].T)
    is_lit = conditions.is_dark & conditions.is_sunlit & conditions.is_clear
    return _Seen(places, rates, ranges, is_lit, probabilities)


def _members(parts: Any, places: Array, side: float) -> dict[int, Indices]:
    """The trajectories in each field's own part of the set."""
    bounds = shapely.bounds(parts) + _MARGIN * side * np.array([-1, -1, 1, 1])
    pairs = shapely.STRtree(shapely.points(places.T)).query(shapely.box(*bounds.T))
    # Where two overlap, the earlier field has the trajectory.
    trajectories, once = np.unique(pairs[1], return_index=True)
    return {field: trajectories[own] for field, own in groups(pairs[0, once])}


def fields_at(
    station: Station, sky: Sky, time: float, envelope: Any, likely: Samples, side: float, sigmas: float
) -> list[Pointing]:
    """Those that can be seen. The nominal's is first, and the rest follow by their probability."""
    local = LocalSky(station, np.array([time]))
    seen = _observe(local, sky, time, likely, sigmas)
    centres, parts = cover_round(envelope, side, seen.places[:, 0])
    members = _members(parts, seen.places, side)
    sights = direction_of(seen.places[::-1])

    directions = direction_of(centres.T[::-1]).T
    altitudes, azimuths = local.horizontal(directions)
    to_moon = (local.body("moon") - local.position)[0]
    from_moon = np.arccos(np.clip(directions @ to_moon / np.linalg.norm(to_moon), -1, 1))

    ranks = []
    fields = []
    for k in np.flatnonzero(altitudes >= station.min_altitude).tolist():
        nearness = directions[k] @ sights
        inside = members.get(k, np.zeros(0, int))
        # A field that holds no trajectory is judged by the nearest.
        typical = inside if len(inside) else nearness.argmax(keepdims=True)
        lit = typical[seen.is_lit[typical]]
        if len(lit):
            probability = seen.probabilities[inside[seen.is_lit[inside]]].sum()
            rates = seen.rates[:, lit].mean(axis=1)
            distance = seen.ranges[lit].mean()
            fields.append(
                Pointing(centres[k], rates, altitudes[k], azimuths[k], distance, probability, from_moon[k])
            )
            ranks.append((k > 0, -probability, -nearness[0]))
    return [fields[k] for k in sorted(range(len(fields)), key=ranks.__getitem__)]
