"""The costs and the times of all burns that fit. Costs are shares of the budget."""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.inference.ellipsoids import Ellipsoids
from rsmaps.inference.fit import Fits, Fitter
from rsmaps.inference.gaps import Gaps
from rsmaps.inference.search import subdivided

# A bound is close enough within this share of its cost, or of the range's width if that is less.
_SLACK = 0.03
# An extreme burn is linearised about itself, up to so many times, in so many lanes that reach furthest.
_ROUNDS, _LANES = 6, 24


class Ranges(NamedTuple):
    least: float
    greatest: float
    runs: Array  # (runs, 2): the first and the last place of each stretch of burn times
    fits: Fits  # with the burn times that were added


def _extremes(fits: Fits, limit: float) -> tuple[Array, Array, Array]:
    """Each lane's cheapest u that fits, its dearest, and the one at the other end from that."""
    shapes, rise = Ellipsoids(fits.triangle, fits.u), limit - fits.chi_square
    return shapes.cheapest(rise), shapes.dearest(rise), shapes.dearest(rise, mirrored=True)


def _costs(u: Array) -> Array:
    return np.minimum(np.linalg.norm(u, axis=1), 1.0)


def _slack(cost: float, width: float) -> float:
    return _SLACK * min(cost, width)


def _relinearised(fitter: Fitter, fits: Fits, limit: float, aims: Array, outward: bool) -> float:
    """The extreme cost by sequential linearisation, since it may lie far from the best fits."""
    own = np.argsort(-_costs(aims) if outward else _costs(aims))[:_LANES]
    fits, aims = fits.take(own), aims[own]
    for _ in range(_ROUNDS):
        aims = aims / np.maximum(np.linalg.norm(aims, axis=1, keepdims=True), 1.0)
        if np.abs(aims - fits.u).max() < _SLACK / 3 * _costs(aims).min() + 1e-9:
            break
        fits = fitter.fit(fits.places, np.c_[fits.unknowns[:, :-3], aims], fits.s, hold=True)
        cheapest, dearest, mirrored = _extremes(fits, limit)
        nearer = np.linalg.norm(mirrored - fits.u, axis=1) < np.linalg.norm(dearest - fits.u, axis=1)
        moved = np.where(nearer[:, None], mirrored, dearest) if outward else cheapest
        aims = np.where(np.isfinite(fits.chi_square)[:, None], moved, aims)
    return float(_costs(aims).max() if outward else _costs(aims).min())


def _in_one_valley(fitter: Fitter, fits: Fits, limit: float, is_coast: bool) -> Ranges:
    def reached(fits: Fits) -> tuple[float, float]:
        cheapest, dearest, _ = _extremes(fits.take(fits.chi_square <= limit), limit)
        return 0.0 if is_coast else float(_costs(cheapest).min()), float(_costs(dearest).max())

    def is_open(gaps: Gaps) -> Mask:
        (least, greatest), (low, high) = reached(gaps.fits), gaps.costs(limit)
        width = greatest - least
        return (low < least - _slack(least, width)) | (high > greatest + _slack(greatest, width))

    gaps = subdivided(fitter, fits, is_open)
    fits, (least, greatest), (low, high) = gaps.fits, reached(gaps.fits), gaps.costs(limit)
    fitting = fits.take(fits.chi_square <= limit)
    cheapest, *ends = _extremes(fitting, limit)
    # What the curvature in u adds to the range is added to the bounds on the gaps too.
    lower = max(least - _relinearised(fitter, fitting, limit, cheapest, outward=False), 0.0) if least else 0.0
    furthest = [_relinearised(fitter, fitting, limit, end, outward=True) for end in ends if greatest < 1]
    higher = max([greatest, *furthest]) - greatest
    edges = np.flatnonzero(np.diff(np.r_[False, gaps.lowest <= limit, False])).reshape(-1, 2)
    return Ranges(
        max(float(np.nanmin([least, *low])) - lower, 0.0),
        min(float(np.nanmax([greatest, *high])) + higher, 1.0),
        fits.places[edges if len(fits.places) > 1 else [[0, 0]]],
        fits,
    )


def fitting_ranges(fitter: Fitter, valleys: list[Fits], allowance: float, is_coast: bool) -> Ranges:
    """Of the burns whose χ² is within `allowance` of the least. A coast's least cost is 0."""
    limit = min(own.chi_square.min() for own in valleys) + allowance
    parts = [_in_one_valley(fitter, own, limit, is_coast) for own in valleys if own.chi_square.min() <= limit]
    runs: list[list[float]] = []
    for first, last in sorted(np.vstack([part.runs for part in parts]).tolist()):
        if runs and first <= runs[-1][1]:
            runs[-1][1] = max(runs[-1][1], last)
        else:
            runs.append([first, last])
    least, greatest = min(part.least for part in parts), max(part.greatest for part in parts)
    return Ranges(least, greatest, np.array(runs), parts[0].fits)
