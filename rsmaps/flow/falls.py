"""When a case's trajectories may first come near a floor. Until then, no query need look at the ground.

A bound on the whole set clears most segments of the flow. The others are sampled, with a margin.
"""

import math

import numpy as np

from rsmaps.flow.ground import nearest_shells
from rsmaps.flow.spacecraft import Spacecraft

# A sample is near a floor if it clears it by under this share of the range of its own clearances.
_MARGIN = 0.1
# These place the first fall to a tenth of a radian.
_BISECTIONS = 5


def first_fall(craft: Spacecraft) -> float:
    """The s before which all are clear. It is infinite if they always are."""
    flow = craft.flow
    floors = craft.ground.floors
    for segment, (clear, last) in enumerate(flow.segments.s if floors else []):
        if all(bound > 0 for _, bound in nearest_shells(flow, floors, segment)):
            continue
        if not _is_near(craft, segment, last):
            continue
        for _ in range(_BISECTIONS):
            middle = (clear + last) / 2
            if _is_near(craft, segment, middle):
                last = middle
            else:
                clear = middle
        return float(clear)
    return math.inf


def is_far_above(craft: Spacecraft, least_radii: float) -> bool:
    """Whether all clear every floor widely, if a sample came no nearer to any body than so many of its radii.

    It reads only the last revolution of the flow, by which the set has spread furthest.
    """
    flow = craft.flow
    end = flow.segments.s[-1, 1]
    spread = max(
        np.linalg.norm(flow.reach(segment)[:3]) for segment in flow.segments_over(end - 2 * np.pi, end)
    )
    # That sample had every burn, but no errors.
    unseen = spread if craft.free.is_uncertain else _MARGIN * spread
    return all(least_radii * body.radius - unseen > radius for body, radius in craft.ground.floors)


def _is_near(craft: Spacecraft, segment: int, s: float) -> bool:
    """Whether some trajectory is near a floor in this segment, up to this s."""
    segments = craft.flow.segments
    time = min(float(craft.flow.nominal_times(np.array([s]))[0]), craft.case.flow_end)
    # Where the uncertainty is too large to map, only the exact state's trajectories are ever asked for.
    sigmas = craft.free.sigmas if np.isfinite(segments.spread_error[segment]) else 0.0
    inputs = craft.scattered(max(time, craft.earliest), sigmas)
    last = np.full(inputs.shape[1], s)
    clearances = craft.least_heights(craft.ground.floors, inputs, last, since=segments.s[segment, 0])
    return bool(clearances.min() < _MARGIN * np.ptp(clearances) + segments.error[segment])
