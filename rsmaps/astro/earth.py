"""The Earth's orientation in ICRF, from ERFA (IAU 2006/2000A)."""

import numpy as np

from rsmaps._dates import erfa_library, to_julian
from rsmaps._types import Array

_WGS84 = 1


def pole(date: float) -> Array:
    with erfa_library() as erfa:
        return erfa.pnm06a(*to_julian(date, "TT"))[2]


def station(latitude: float, longitude: float, height: float, dates: Array) -> Array:
    """(dates, 3) geocentric km. UT1 is taken as UTC and polar motion as zero, as both need downloads."""
    with erfa_library() as erfa:
        fixed = erfa.gd2gc(_WGS84, longitude, latitude, 1e3 * height) / 1e3
        ut1 = erfa.utcut1(*to_julian(dates, "UTC"), 0.0)
        return np.einsum("i,nij->nj", fixed, erfa.c2t06a(*to_julian(dates, "TT"), *ut1, 0.0, 0.0))
