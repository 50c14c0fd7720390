"""How near a target must be to count as reached, so that the map's error loses no true point."""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array

# The true error can lie between the points where it was measured.
SLACK = 1.25
# A miss in time weighs so many times the distance flown in it, so that the slack goes to the position.
_TIME_WEIGHT = 3


class Slack(NamedTuple):
    """A ball in r and `speed` times t. Its part in time stretches it along the path."""

    radius: float  # km
    speed: float  # km/s
    longest: float  # how far it reaches along the path


def round_slack(error: float, speed: float) -> Slack:
    return Slack(SLACK * error, _TIME_WEIGHT * speed, SLACK * error)


def long_slack(error: float, across: float, speeds: Array) -> Slack | None:
    """For an error that lies mostly along paths with these speeds. None if those differ by a factor of two.

    An ellipse holds a rectangle if its axes are √2 times as long.
    """
    radius, along = np.sqrt(2) * SLACK * np.array([across, error])
    slowest, fastest = speeds.min(), speeds.max()
    if not fastest < 2 * slowest:
        return None
    return Slack(radius, slowest * radius / along, np.hypot(radius, along * fastest / slowest))
