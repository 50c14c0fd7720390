"""The search over the window: the best burn, and the range of all that fit."""

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.inference.fit import TIE_BREAK, Ellipsoids, Fits, Fitter
from rsmaps.patches.design import ball_checks

# Burn times start this many radians apart. The misses turn little over that, so no valley is stepped over.
_SPACING, _FEWEST = 0.12, 17
# An interval that may hold a fit is cut into so many, until the misses change by under so many sigmas in it.
_PARTS, _RESOLUTION = 8, 0.3
# The misses may leave the chord of an interval by this share of its length.
_BULGE = 0.25
_ROUNDS, _MOST_LANES = 10, 1500
_LANES_TOGETHER = 20_000  # times sightings


def _fit(fitter: Fitter, places: Array, starts: Array, guess: Array | None = None) -> Fits:
    size = max(_LANES_TOGETHER // (fitter.count + fitter.nuisances), 1)
    found = None
    for own in (slice(first, first + size) for first in range(0, len(places), size)):
        part = fitter.fit(places[own], starts[own], guess=None if guess is None else guess[own])
        found = found.merged(part) if found else part
    assert found
    return found


def first_pass(fitter: Fitter, coast: Fits) -> Fits:
    """Over an even grid of the burn times that come before the last sighting."""
    flown = fitter.flown
    first, last = flown.burn_places(float(fitter.seen.times.max()))
    places = np.linspace(first, last, max(_FEWEST, int((last - first) / _SPACING)) if last > first else 1)
    if last > first:
        # A burn just after a sighting is hidden from it, so the misses have a corner there.
        corners = flown.flow.nominal(fitter.seen.times[fitter.seen.times < flown.case.window]).s
        places = np.union1d(places, np.clip(corners[:: 1 + len(corners) // 64], first, last))
    return _fit(fitter, places, np.zeros((len(places), coast.unknowns.shape[1])))


def from_other_starts(fitter: Fitter, fits: Fits, tries: int = 3) -> Fits:
    """A long, curved set has more than one valley in u. These start from the impulses that come nearest."""
    seeds, flown, seen = np.hstack([ball_checks(40), 0.4 * ball_checks(20)]), fitter.flown, fitter.seen
    fits = fits.take(np.arange(len(fits.places)))
    lanes = np.arange(len(fits.places))[:: 1 + len(fits.places) // 200]
    last = seen.take(np.full(len(lanes) * seeds.shape[1], seen.times.argmax()))
    causes = np.vstack([np.tile(seeds, len(lanes)), np.repeat(fits.places[lanes], seeds.shape[1])])
    misses = np.linalg.norm(last.misses(flown.flow.at_times(causes, last.times).states)[0], axis=0)
    for choice in np.argsort(misses.reshape(len(lanes), -1), axis=1).T[:tries]:
        starts = np.c_[np.zeros((len(lanes), fitter.nuisances)), seeds.T[choice]]
        found = _fit(fitter, fits.places[lanes], starts)
        better = found.objective < fits.objective[lanes]
        fits.put(lanes[better], found.take(better))
    return fits


def _between(fitter: Fitter, fits: Fits, intervals: Indices, shares: Array) -> Fits:
    """With more burn times, at these shares of these intervals."""

    def mixed(values: Array) -> Array:
        weights = shares.reshape(-1, *[1] * (values.ndim - 1))
        return values[intervals] * (1 - weights) + values[intervals + 1] * weights

    return fits.merged(_fit(fitter, mixed(fits.places), mixed(fits.unknowns), np.nan_to_num(mixed(fits.s))))


def refined(fitter: Fitter, fits: Fits, allowance: float) -> Fits:
    """With burn times added wherever χ² may be within `allowance` of its least."""
    for turn in range(_ROUNDS if len(fits.places) > 1 else 0):
        least = fits.chi_square.min()
        start, chord = fits.vector[:-1], np.diff(fits.vector, axis=0)
        length = np.linalg.norm(chord, axis=1) + 1e-300
        share = np.clip(-(start * chord).sum(axis=1) / length**2, 0, 1)
        nearest = np.linalg.norm(start + share[:, None] * chord, axis=1)
        worth = (nearest - _BULGE * length <= np.sqrt(least + allowance)) & (
            length > _RESOLUTION * max(1.0, np.sqrt(least / fitter.count))
        )
        # Where both ends fit well the whole interval does, and only the best and the edges need finding.
        inside = np.maximum(fits.chi_square[:-1], fits.chi_square[1:]) < least + allowance
        worth &= ~inside | (nearest - _BULGE * length <= np.sqrt(least + 0.1))
        # Where many burn times fit equally, the cheapest is found by closing in on it.
        lowest = fits.likeliest(allowance)
        if turn < 2:
            worth[max(lowest - 1, 0) : lowest + 1] = True
        chosen = np.flatnonzero(worth & (np.diff(fits.places) > 1e-12))
        chosen = chosen[np.argsort(nearest[chosen])][
            : max(_MOST_LANES - len(fits.places), 4 * _PARTS) // _PARTS
        ]
        if not len(chosen):
            break
        shares = np.c_[
            np.tile(np.arange(1, _PARTS) / _PARTS, (len(chosen), 1)), np.clip(share[chosen], 0.01, 0.99)
        ]
        fits = _between(fitter, fits, np.repeat(chosen, _PARTS), shares.ravel())
    return fits


def fitting_runs(fits: Fits, limit: float) -> list[tuple[int, int]]:
    """The first and last lane of each run of burn times whose χ² is within the limit."""
    edges = np.flatnonzero(np.diff(np.r_[False, fits.chi_square <= limit, False]))
    return [(int(first), int(stop) - 1) for first, stop in edges.reshape(-1, 2)]


def cost_range(fitter: Fitter, fits: Fits, limit: float) -> tuple[float, float]:
    """The least and greatest |u| with χ² within the limit."""
    fits = fits.take(fits.chi_square <= limit)
    shapes = Ellipsoids(fits.triangle, fits.u)
    along = np.einsum("nij,nj->ni", shapes.axes, fits.u)
    # What χ² may grow by from the centre of each lane's ellipsoid, which may lie outside the ball.
    room = limit - fits.chi_square + shapes.misfit(along)
    # By duality, each weight above the inverse of the least width squared bounds the greatest |u|².
    widths = np.maximum(shapes.widths, 1e-9)
    weights = (1 + np.geomspace(1e-6, 1e9, 80))[:, None] / widths[:, -1] ** 2
    excess = weights[:, :, None] * widths**2 - 1
    bounds = weights * room + (weights[:, :, None] * shapes.goals**2 / excess).sum(axis=2)
    greatest = min(float(np.sqrt(bounds.min(axis=0).max())), 1.0)

    # The least lies far from the best fit when the sightings are few, so it is refitted there.
    for turn in range(4):
        shapes = Ellipsoids(fits.triangle, fits.u)
        room = limit - fits.chi_square + shapes.misfit(np.einsum("nij,nj->ni", shapes.axes, fits.u))
        ridge = shapes.ridge_where(lambda u, shapes=shapes, room=room: shapes.misfit(u) >= room)
        aims = np.einsum("nij,ni->nj", shapes.axes, shapes.impulse(ridge))
        costs = np.linalg.norm(aims, axis=1)
        own = np.argsort(costs)[: 8 if turn else 24]
        if (
            turn == 3
            or np.abs(aims - fits.u)[own].max() < 1e-2 * costs.min()
            or not costs.min() > TIE_BREAK**3
        ):
            break
        fits = fitter.fit(
            fits.places[own], np.c_[fits.unknowns[own, :-3], aims[own]], ridge[own], fits.s[own]
        )
    return float(costs.min()), greatest
