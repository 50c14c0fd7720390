"""How near a target must be to count as reached, so that the map's error loses no true point."""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.patches.vectors import lengths

# The true error can lie between the points where it was measured.
SLACK = 1.25
# A miss in time weighs so many times the distance flown in it, so that the slack goes to the position.
_TIME_WEIGHT = 3


class Slack(NamedTuple):
    """A ball in r and `speed` times t. Its part in time stretches it along the path."""

    radius: float  # km
    speed: float  # km/s
    states: Array | None = None  # a sample of the paths, if that stretch counts


def round_slack(error: float, speed: float) -> Slack:
    return Slack(SLACK * error, _TIME_WEIGHT * speed)


def long_slack(error: float, across: float, states: Array) -> Slack | None:
    """For an error that lies mostly along these paths. None if their speeds differ by a factor of two."""
    # An ellipse holds a rectangle if its axes are √2 times as long.
    radius, speeds = np.sqrt(2) * SLACK * across, lengths(states[3:])
    return Slack(radius, speeds.min() * across / error, states) if speeds.max() < 2 * speeds.min() else None
