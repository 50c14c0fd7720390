"""Wild sets and burns in a history of mean elements, where one set disagrees with the next.

That shows a burn at once, while the positions at the epochs take days to.
"""

from itertools import pairwise, zip_longest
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
    """In km, as if the sets were no more than a day apart."""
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
    apart = np.array([_disagreement(orbit, *pair) for pair in pairwise(sets)])
    limit = _JUMP * usual_difference(apart, sets[-1].size)

    kept = sets[:1]
    wild: list[ElementSet] = []
    for own, later in zip_longest(sets[1:], sets[2:]):
        is_off = _disagreement(orbit, kept[-1], own) > limit
        (wild if is_off and later and _disagreement(orbit, kept[-1], later) <= limit else kept).append(own)
    wild = [own for own in wild if own.date >= first - GRACE]
    for one, other in reversed(list(pairwise(kept))):
        if one.date >= first - GRACE and _disagreement(orbit, one, other) > limit:
            return Screened(kept, wild, _meeting(orbit, one, other), other.date)
    return Screened(kept, wild, np.nan, first)
