"""Finds the stored epoch that a caller means, and spells stored epochs so that they are found again."""

import math
from datetime import datetime, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np

from rsmaps._dates import format_date, is_date, parse_date
from rsmaps._records import CaseRecord
from rsmaps._types import Array
from rsmaps._units import durations, format_duration, quantity, split_quantity
from rsmaps.errors import InputError, NotFoundError

Epoch = float | str | datetime | timedelta


def find_epoch(case: CaseRecord, times: Array, epoch: Epoch) -> int:
    number, unit = split_quantity(epoch) if isinstance(epoch, str) else ("", "")
    window = 0.0
    if is_date(epoch):
        if math.isnan(case.date):
            raise NotFoundError(
                f"case {case.name!r} has no date; give the time after the burn, "
                f"such as {format_duration(times[0], case.period)!r}"
            )
        seconds, window = parse_date(epoch, "the epoch") - case.date - case.burn, 1e-3
    elif isinstance(epoch, timedelta):
        seconds = epoch.total_seconds()
    elif (isinstance(epoch, Real) and not isinstance(epoch, bool)) or (number and not unit):
        seconds = float(number or epoch)  # type: ignore[arg-type]
    elif unit == "t" and math.isnan(case.period):
        raise NotFoundError(f"case {case.name!r} has no period, so {epoch!r} names no epoch")
    else:
        seconds = quantity(epoch, durations(case.period), "the epoch")
        _, digits, exponent = Decimal(number).as_tuple()
        if len(digits) >= 3 and int(exponent) < 0:
            # "6.56 d" is a stored 6.5624 d, rounded. A figure as coarse as "7 d" must be exact.
            window = min(0.5 * 10.0 ** int(exponent) / abs(float(number) or 1.0), 1e-3) * abs(seconds)
    if not math.isfinite(seconds):
        raise InputError(f"the epoch must be finite, not {epoch!r}")
    gaps = np.abs(times - seconds)
    nearest = np.argsort(gaps)[:2]
    if gaps[nearest[0]] <= 1e-9 * seconds + 1e-6 or np.count_nonzero(gaps <= window) == 1:
        return int(nearest[0])
    names = [
        format_date(case.date + case.burn + time) if is_date(epoch) else format_duration(time, case.period)
        for time in times[np.sort(nearest)]
    ]
    raise NotFoundError(f"case {case.name!r} has no epoch {epoch}; the nearest stored: {' and '.join(names)}")
