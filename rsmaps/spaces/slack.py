"""How near a target must be to count as reached, so that the map's error loses no true point."""

from collections.abc import Callable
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


def slack_for(
    error: float, across: float, speed: float, sample_speeds: Callable[[], Array], harmless: float = 0.0
) -> Slack:
    """`across` is the part of the error that lies across the path, which is flown at about this speed.

    Along the path the slack may also reach as far as is `harmless`.
    """
    along = max(error, harmless)
    # An ellipse holds a rectangle if its axes are √2 times as long. That pays if most of the error is along
    # the path, unless the stretch that the slowest path needs is twice too long for the fastest.
    if 2 * across < along and (speeds := sample_speeds()).max() < 2 * speeds.min():
        return Slack(np.sqrt(2) * SLACK * across, speeds.min() * across / along)
    return Slack(SLACK * error, _TIME_WEIGHT * speed)
