"""Which burn times of a long window can reach the envelope of a set that is mostly uncertainty.

Many revolutions then give almost the same edge. They are compared by their tangents, at places all along
the set: there each burn time adds a small ellipse to the large one of the uncertainty.
"""

import math
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.boxes import BURN, IMPULSE, SPREAD, Jets

# Fewer burn times than this are not worth comparing.
_FEWEST = 100
# Tangents are trusted while no burn outreaches these shares of the uncertainty: along the set, and any way.
_MOST_ALONG, _MOST = 0.5, 2.0
# A burn time may lead over only a degree or two, in the notch between two others.
_PLACES, _DIRECTIONS = 15, np.radians(np.arange(180))
# Degrees by which an outline's normal may lean from its radius.
_MOST_LEAN = 60
# A burn time serves for a direction if it comes within this share of the furthest. The uncertainty must
# then be grown by the second share, for that and for the gaps between the burn times.
_NEARLY, GROWTH = 4e-4, 1e-3
# An arc is everywhere so many times as long as it is thick. It bends with a radius of at least so many half
# thicknesses, and by at most so many radians in all.
_THIN, _SHARPEST, _LONGEST = 30, 4.0, 1.5 * np.pi


class Leaders(NamedTuple):
    kept: Mask
    long_axis: Array  # the unit error that moves the image furthest
    length: float  # of the uncertainty's ellipse
    thickness: float  # its mean
    is_arc: bool


class _Tangents(NamedTuple):
    """The singular value decomposition of the uncertainty's, and the impulse's in those axes."""

    directions: Array
    extents: Array
    errors: Array
    effects: Array  # (burns, 2, 3), over the extents


def leading_burns(jets: Jets, radius: float, burns: Array, sigmas: Array, widest: float) -> Leaders | None:
    """Of these values of the burn's s. The map holds for errors up to `widest` times the `sigmas`."""

    def tangents(error: Array) -> _Tangents:
        points = np.repeat(np.r_[np.zeros(SPREAD.start), error][:, None], len(burns), axis=1)
        points[BURN] = burns
        slopes = jets(points)[1]
        directions, extents, errors = np.linalg.svd(slopes[:, SPREAD, 0] * sigmas, full_matrices=False)
        effects = directions.T @ slopes[:, IMPULSE].transpose(2, 0, 1) * radius / (extents[:, None] + 1e-100)
        return _Tangents(directions, extents, errors, effects)

    if len(burns) < _FEWEST or not sigmas.any():
        return None
    middle = tangents(0 * sigmas)
    long_axis, along = middle.errors[0], np.linalg.norm(middle.effects[:, 0], axis=1).max()
    if not along < _MOST_ALONG:
        return None
    places = np.linspace(-1, 1, _PLACES) * min(1 + along, widest)
    found = [tangents(place * sigmas * long_axis) if place else middle for place in places]
    if not max(np.linalg.norm(own.effects, axis=2).max() for own in found) < _MOST:
        return None
    radii = np.hstack([_radii(own.effects) for own in found])
    length, thickness = np.mean([own.extents for own in found], axis=0) * [2, np.pi / 2]
    kept = _cover(radii >= (1 - _NEARLY) * radii.max(axis=0))
    return Leaders(kept, long_axis, length, thickness, _is_arc(found, long_axis, places[1] - places[0]))


def _is_arc(found: list[_Tangents], long_axis: Array, spacing: float) -> bool:
    headings = np.array([own.directions[:, 0] * np.sign(own.errors[0] @ long_axis) for own in found])
    turns = np.abs(np.diff(np.unwrap(np.arctan2(*headings.T))))
    lengths, widths = np.array([own.extents for own in found]).T
    # The least radius of a parabola that turns so far between two places.
    radii = (
        np.minimum(lengths[1:], lengths[:-1]) * spacing * np.cos(turns / 2) / (2 * np.tan(turns / 2) + 1e-9)
    )
    is_thin, has_no_fold = (lengths > _THIN * widths).all(), radii.min() > _SHARPEST * widths.max()
    return bool(is_thin and has_no_fold and turns.sum() < _LONGEST)


def _radii(effects: Array) -> Array:
    """(burns, directions): how far a unit circle plus each ellipse reaches, from its support function."""
    supports = 1 + np.linalg.norm(np.c_[np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)] @ effects, axis=2)
    # The loop is quickest in single precision, with a row for each degree. Half a turn repeats itself.
    radii = supports.T.astype(np.float32, order="C")
    count, repeated = len(radii), np.tile(radii, (3, 1))
    # A radius ends at the first support line that it meets.
    for lean in range(1, _MOST_LEAN):
        before, after = repeated[count - lean :][:count], repeated[count + lean :][:count]
        np.minimum(radii, np.minimum(before, after) / math.cos(math.radians(lean)), out=radii)
    return radii.T.astype(float)


def _cover(serves: Mask) -> Mask:
    """Few rows that between them serve every column, by the greedy rule."""
    kept = np.zeros(len(serves), bool)
    while serves.size:
        best = serves.sum(axis=1).argmax()
        kept[best], serves = True, serves[:, ~serves[best]]
    return kept
