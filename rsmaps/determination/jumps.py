"""Wild sets and burns in a history of mean elements, where one set disagrees with the next.

That shows a burn at once, while the positions at the epochs take days to.
"""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmaps._units import DAY
from rsmaps.files.element_rows import HISTORY, differences, offsets, usual_difference
from rsmaps.files.elements import ElementSet, MeanElements
from rsmaps.files.trajectory import GRACE

# A jump is so many times the usual disagreement.
_JUMP = 8.0
# Dates that are tried for the one at which two sets' paths meet.
_TRIED = 97


class Screened(NamedTuple):
    sets: list[ElementSet]  # those up to the last date that are not wild, with some history
    wild: list[ElementSet]
    burn: float  # about the date of the last; NaN if there is none
    since: float  # the epoch of the first set after it, or else the first date


def _disagreement(orbit: MeanElements, one: ElementSet, other: ElementSet) -> float:
    """In km, as if the sets were no more than a day apart.

    Their drift grows as the time between them, and their drag as its square, so the power lies midway.
    """
    apart = np.max([differences(orbit, one, other), differences(orbit, other, one)])
    return float(apart / max((other.date - one.date) / DAY, 1.0) ** 1.5)


def _meeting(orbit: MeanElements, one: ElementSet, other: ElementSet) -> float:
    dates = np.linspace(one.date - DAY, other.date, _TRIED)
    return float(dates[np.nan_to_num(np.linalg.norm(offsets(orbit, one, other, dates), axis=1)).argmin()])


def screened(orbit: MeanElements, first: float, last: float) -> Screened:
    sets = [own for own in orbit.history if own.date <= last + GRACE]
    before = sum(own.date < first - GRACE for own in sets)
    sets = [own for own in sets[max(before - HISTORY, 0) :] if own.date >= first - GRACE or not own.fault]
    if not sets:
        return Screened([], [], np.nan, first)

    @cache
    def apart(one: int, other: int) -> float:
        return _disagreement(orbit, sets[one], sets[other])

    usual = usual_difference(np.array([apart(*pair) for pair in pairwise(range(len(sets)))]), sets[-1].size)
    limit, sound, wild = _JUMP * usual, [0], []
    for own in range(1, len(sets)):
        # A set is wild if the ones on each side of it agree without it.
        if apart(sound[-1], own) > limit and own + 1 < len(sets) and apart(sound[-1], own + 1) <= limit:
            wild.append(sets[own])
        else:
            sound.append(own)
    kept, wild = [sets[own] for own in sound], [own for own in wild if own.date >= first - GRACE]
    for one, other in reversed(list(pairwise(sound))):
        if sets[one].date >= first - GRACE and apart(one, other) > limit:
            return Screened(kept, wild, _meeting(orbit, sets[one], sets[other]), sets[other].date)
    return Screened(kept, wild, np.nan, first)
