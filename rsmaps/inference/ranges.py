"""The costs and the times at which one burn fits. Costs are shares of the budget."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.inference.fits import Fits
from rsmaps.inference.fitter import Fitter
from rsmaps.inference.gaps import Gaps
from rsmaps.inference.search import subdivided
from rsmaps.inference.solution import Valley

# A bound is close enough within this share of its cost, or of the range's width if that is less.
_SLACK = 0.03
# An extreme burn is linearised about itself, up to so many times, at so many times that reach furthest.
_ROUNDS, _EXTREMES = 6, 24

Runs = tuple[tuple[float, float], ...]


class Ranges(NamedTuple):
    least: float
    greatest: float
    runs: Runs  # the first and the last second of each stretch of burn times
    profile: Array  # with the burn times that were added


def merged(runs: Iterable[tuple[float, float]]) -> Runs:
    """In order, with those that overlap as one."""
    found: list[tuple[float, float]] = []
    for first, last in sorted(runs):
        if found and first <= found[-1][1]:
            found[-1] = found[-1][0], max(found[-1][1], last)
        else:
            found.append((first, last))
    return tuple(found)


def _costs(u: Array) -> Array:
    return np.minimum(np.linalg.norm(u, axis=1), 1.0)


def _slack(cost: float, width: float) -> float:
    return _SLACK * min(cost, width)


def _relinearised(fitter: Fitter, fits: Fits, aims: Array, next_aims: Callable[[Fits], Array]) -> Array:
    """The costs at which the aims settle, by sequential linearisation: they may lie far from the fits."""
    for _ in range(0 if fitter.is_linear else _ROUNDS):
        aims = aims / np.maximum(np.linalg.norm(aims, axis=1, keepdims=True), 1.0)
        if np.abs(aims - fits.u).max() < _SLACK / 3 * _costs(aims).min() + 1e-9:
            break
        fits = fitter.fit_nuisances(fitter.at(fits.s, fits.moved(aims).nuisances, aims))
        aims = np.where(np.isfinite(fits.chi_square)[:, None], next_aims(fits), aims)
    return _costs(aims)


def _least_cost(fitter: Fitter, fits: Fits, limit: float) -> float:
    def cheapest(now: Fits) -> Array:
        return now.ellipsoids().cheapest(limit)

    aims = cheapest(fits)
    own = np.argsort(_costs(aims))[:_EXTREMES]
    return float(_relinearised(fitter, fits.take(own), aims[own], cheapest).min())


def _greatest_cost(fitter: Fitter, fits: Fits, limit: float) -> float:
    """From both ends of the valley, since curvature can make either the dearer."""

    def same_end(now: Fits) -> Array:
        dearest, mirrored = now.ellipsoids().ends(limit)
        nearer = np.linalg.norm(mirrored - now.u, axis=1) < np.linalg.norm(dearest - now.u, axis=1)
        return np.where(nearer[:, None], mirrored, dearest)

    ends = np.array(fits.ellipsoids().ends(limit))
    own = np.array([np.argsort(-_costs(aims))[:_EXTREMES] for aims in ends])
    aims = np.take_along_axis(ends, own[:, :, None], axis=1).reshape(-1, 3)
    return float(_relinearised(fitter, fits.take(own.ravel()), aims, same_end).max())


def _in_one_valley(valley: Valley, limit: float, is_coast: bool) -> Ranges:
    def reached(fits: Fits) -> tuple[float, float]:
        shapes = fits.take(fits.chi_square <= limit).ellipsoids()
        least = 0.0 if is_coast else float(_costs(shapes.cheapest(limit)).min())
        return least, float(_costs(shapes.ends(limit)[0]).max())

    def is_open(gaps: Gaps) -> Mask:
        (least, greatest), (low, high) = reached(gaps.fits), gaps.costs(limit)
        width = greatest - least
        return (low < least - _slack(least, width)) | (high > greatest + _slack(greatest, width))

    fitter, gaps = valley.fitter, subdivided(*valley, is_open)
    fits, (least, greatest), (low, high) = gaps.fits, reached(gaps.fits), gaps.costs(limit)
    fitting = fits.take(fits.chi_square <= limit)
    # What the curvature in u adds to the range is added to the bounds on the gaps too.
    lower = max(least - _least_cost(fitter, fitting, limit), 0.0) if least else 0.0
    higher = max(_greatest_cost(fitter, fitting, limit) - greatest, 0.0) if greatest < 1 else 0.0
    profile = Valley(fitter, fits).profile()
    edges = np.flatnonzero(np.diff(np.r_[False, gaps.lowest <= limit, False])).reshape(-1, 2)
    return Ranges(
        max(float(np.nanmin([least, *low])) - lower, 0.0),
        min(float(np.nanmax([greatest, *high])) + higher, 1.0),
        tuple(map(tuple, profile[edges if len(fits) > 1 else [[0, 0]], 0].tolist())),
        profile,
    )


def fitting_ranges(valleys: list[Valley], allowance: float, is_coast: bool) -> Ranges:
    """Of the burns whose χ² is within `allowance` of the least. A coast's least cost is 0."""
    limit = min(own.fits.chi_square.min() for own in valleys) + allowance
    parts = [_in_one_valley(own, limit, is_coast) for own in valleys if own.fits.chi_square.min() <= limit]
    least, greatest = min(part.least for part in parts), max(part.greatest for part in parts)
    return Ranges(least, greatest, merged(run for part in parts for run in part.runs), parts[0].profile)
