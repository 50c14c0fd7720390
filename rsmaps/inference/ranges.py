"""The costs and the times of all burns that fit. Costs are shares of the budget."""

from collections.abc import Callable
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


def _cheapest(fits: Fits, limit: float) -> Array:
    """Each lane's cheapest u whose χ² is within the limit."""
    return Ellipsoids(fits.triangle, fits.u).cheapest(limit - fits.chi_square)


def _ends(fits: Fits, limit: float) -> tuple[Array, Array]:
    """Each lane's dearest u whose χ² is within the limit, and the one at the other end from that."""
    return Ellipsoids(fits.triangle, fits.u).ends(limit - fits.chi_square)


def _costs(u: Array) -> Array:
    return np.minimum(np.linalg.norm(u, axis=1), 1.0)


def _slack(cost: float, width: float) -> float:
    return _SLACK * min(cost, width)


def _relinearised(fitter: Fitter, fits: Fits, aims: Array, next_aims: Callable[[Fits], Array]) -> Array:
    """The costs at which the aims settle, by sequential linearisation: they may lie far from the fits."""
    for _ in range(_ROUNDS):
        aims = aims / np.maximum(np.linalg.norm(aims, axis=1, keepdims=True), 1.0)
        if np.abs(aims - fits.u).max() < _SLACK / 3 * _costs(aims).min() + 1e-9:
            break
        fits = fitter.fit(fits.places, np.c_[fits.unknowns[:, :-3], aims], fits.s, hold=True)
        aims = np.where(np.isfinite(fits.chi_square)[:, None], next_aims(fits), aims)
    return _costs(aims)


def _least_cost(fitter: Fitter, fits: Fits, limit: float) -> float:
    aims = _cheapest(fits, limit)
    lanes = np.argsort(_costs(aims))[:_LANES]
    return float(
        _relinearised(fitter, fits.take(lanes), aims[lanes], lambda now: _cheapest(now, limit)).min()
    )


def _greatest_costs(fitter: Fitter, fits: Fits, limit: float) -> list[float]:
    """One for each end of the valley, since curvature can make either the dearer."""

    def same_end(now: Fits) -> Array:
        dearest, mirrored = _ends(now, limit)
        nearer = np.linalg.norm(mirrored - now.u, axis=1) < np.linalg.norm(dearest - now.u, axis=1)
        return np.where(nearer[:, None], mirrored, dearest)

    costs = []
    for aims in _ends(fits, limit):
        lanes = np.argsort(-_costs(aims))[:_LANES]
        costs.append(float(_relinearised(fitter, fits.take(lanes), aims[lanes], same_end).max()))
    return costs


def _in_one_valley(fitter: Fitter, fits: Fits, limit: float, is_coast: bool) -> Ranges:
    def reached(fits: Fits) -> tuple[float, float]:
        fitting = fits.take(fits.chi_square <= limit)
        least = 0.0 if is_coast else float(_costs(_cheapest(fitting, limit)).min())
        dearest, _ = _ends(fitting, limit)
        return least, float(_costs(dearest).max())

    def is_open(gaps: Gaps) -> Mask:
        (least, greatest), (low, high) = reached(gaps.fits), gaps.costs(limit)
        width = greatest - least
        return (low < least - _slack(least, width)) | (high > greatest + _slack(greatest, width))

    gaps = subdivided(fitter, fits, is_open)
    fits, (least, greatest), (low, high) = gaps.fits, reached(gaps.fits), gaps.costs(limit)
    fitting = fits.take(fits.chi_square <= limit)
    # What the curvature in u adds to the range is added to the bounds on the gaps too.
    lower = max(least - _least_cost(fitter, fitting, limit), 0.0) if least else 0.0
    higher = max(greatest, *_greatest_costs(fitter, fitting, limit)) - greatest if greatest < 1 else 0.0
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
