"""A quick proof that a case is nowhere near some sightings."""

import numpy as np

from rsmaps._types import Array
from rsmaps.flow.blocks import SIGMA_RADIUS
from rsmaps.inference.measurements import Measurements
from rsmaps.patches.vectors import lengths
from rsmaps.spaces.flown import Flown

# Rad, for light time and aberration: the greatest speed in the solar system over that of light.
_ABERRATION = 2e-3


def least_miss(flown: Flown, seen: Measurements) -> tuple[float, int]:
    """Sigmas by which every allowed trajectory misses most of the sightings, and one that it so misses.

    It goes by the second worst of the first, middle and last, so that one bad sighting rules nothing out.
    """
    tried = np.argsort(seen.times)[np.unique([0, len(seen.times) // 2, len(seen.times) - 1])]
    misses = []
    for index in tried:
        time = float(seen.times[index])
        nominal = flown.nominal(time)
        radius = _radius(flown, time, nominal.position)
        offset = nominal.position - seen.points[:, index]
        sigma = np.sqrt(np.trace(seen.noise[:, :, index]) + seen.map_error[index] ** 2)
        distance = np.linalg.norm(offset)
        miss = distance - radius
        if seen.is_angles[index] and miss > 0:
            late = seen.time_sigmas[index] + seen.clock_sigmas[:, index].sum()
            # The speeds are added, since a burn can turn the spacecraft's against the observer's.
            speed = (
                np.linalg.norm(nominal.velocity) + np.linalg.norm(seen.velocities[:, index]) + flown.dv_max
            )
            sigma += late * speed / miss
            apart = np.arccos(np.clip(offset @ seen.axes[2, :, index] / distance, -1, 1))
            miss = apart - np.arcsin(radius / distance) - _ABERRATION
        misses.append(max(miss, 0.0) / sigma)
    chosen = np.argsort(misses)[max(len(misses) - 2, 0)]
    return float(misses[chosen]), int(tried[chosen])


def _radius(flown: Flown, time: float, centre: Array) -> float:
    """Of a ball that holds every position at this time, from the coefficients' sizes alone."""
    flow, late = flown.flow, flown.late_by_noise(time, SIGMA_RADIUS)
    radius = 0.0
    for segment in flow.segments_at(time - late, time + late):
        coast, *burns = flow.blocks(segment)
        plain = ~coast.powers[:, :-1].any(axis=1)
        # No monomial or Chebyshev polynomial passes 1, so these bound how far r and t are from the nominal's.
        reach = np.abs(coast.coefficients[~plain]).sum(axis=0)
        reach = reach + np.max(
            [np.zeros(4), *(np.abs(block.coefficients).sum(axis=0) for block in burns)], axis=0
        )
        if flow.noise:
            reach = reach + SIGMA_RADIUS * np.linalg.norm(
                flow.noise.root(flow.segments.s[segment]), axis=1
            ).max(axis=1)
        series = np.zeros((coast.powers[:, -1].max() + 1, 4))
        series[coast.powers[plain, -1]] = coast.coefficients[plain]
        places = np.linspace(-1, 1, 129)
        nominal = np.polynomial.chebyshev.chebval(places, series)
        step = np.abs(np.polynomial.chebyshev.chebder(series)).sum(axis=0) * (places[1] - places[0])
        if (near := np.abs(nominal[3] - time) <= reach[3] + step[3]).any():
            furthest = lengths(nominal[:3, near] - centre[:, None]).max() + np.linalg.norm(
                reach[:3] + step[:3]
            )
            radius = max(radius, furthest + flow.segments.error[segment])
    return float(radius)
