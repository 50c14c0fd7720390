"""Cuts the fallen trajectories out of the boxes of a swept set. The symbols are those of `boxes`.

In a small box the clearance is nearly linear. So the trajectories that still fly lie in a half space,

    cut(z) = c + g·z ≥ 0,

which is fitted to a sample of the box, and then moved out to hold all of it. A box for which that is too far
is rough. It is halved, unless the rest of the envelope covers its image.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.dynamics.variables import UNCERTAINTY
from rsmaps.geometry.boxes import Boxes
from rsmaps.polynomials.design import on_sphere

# A box is sampled at so many of its extreme points for each variable, and at half as many between them.
_POINTS_A_VARIABLE = 6
# Between those the clearance is taken to stray so many times as far from its plane.
_UNSEEN = 1.5
# The errors also hide a miss of this share of what they do to the clearance.
_OF_UNCERTAINTY = 0.02
# Only the burn and the first of the errors bend the clearance much.
_CURVED = UNCERTAINTY.start + 1
_RANK_CUTOFF = 1e-6


class Floor(NamedTuple):
    clearances: Callable[[Array], Array]  # from (inputs, n) x. One under zero has fallen.
    tolerance: float  # how far a cut may be from that zero


class Roughness(NamedTuple):
    """Of the boxes whose cut misses the tolerance."""

    box: Indices
    excess: Array  # the miss over the tolerance
    variable: Indices  # the one that does most to cause it


NOT_ROUGH = Roughness(np.zeros(0, int), np.zeros(0), np.zeros(0, int))


def _sample(boxes: Boxes) -> Array:
    """(variables, boxes, k)."""
    variables = len(boxes.lower)
    directions = on_sphere(_POINTS_A_VARIABLE * variables // 2, variables, seed=0)
    directions = np.c_[directions, -directions]
    extreme = boxes.support_points_of_each(directions[:, None] / (boxes.widths[:, :, None] + 1e-100))
    between = (extreme[:, :, ::2] + extreme[:, :, 1::2]) / 2
    return np.dstack([extreme, between, extreme.mean(axis=2)])


def _least_squares(functions: Array, values: Array) -> tuple[Array, Array]:
    """For (boxes, k, functions) and (boxes, k): the coefficients, and what they leave."""
    inverse: Any = np.linalg.pinv(functions, _RANK_CUTOFF)
    coefficients = np.einsum("bfk,bk->bf", inverse, values)
    return coefficients, values - np.einsum("bkf,bf->bk", functions, coefficients)


def _most_curved(local: Array, linear: Array, left: Array) -> Indices:
    """The variable with the largest terms of second order, in what the `linear` functions have left."""
    first, second = np.triu_indices(min(_CURVED, local.shape[2]))
    products = local[:, :, first] * local[:, :, second]
    coefficients, _ = _least_squares(np.dstack([products, linear]), left)
    sizes = np.abs(coefficients[:, : len(first)]) * np.ptp(products, axis=1)
    each = np.eye(first.max() + 1)
    return (sizes @ (each[first] + each[second])).argmax(axis=1)


def with_cuts(boxes: Boxes, floor: Floor) -> tuple[Boxes, Roughness]:
    """Boxes that have no cuts yet are given them. Those in which everything has fallen are left out."""
    if boxes.cuts is not None:
        return boxes.take(np.flatnonzero(boxes.highest_cuts() >= 0)), NOT_ROUGH
    cuts, excess, variable = _fitted(boxes, floor)
    cut = replace(boxes, cuts=cuts)
    kept = np.flatnonzero(cut.highest_cuts() >= 0)
    rough = np.flatnonzero(excess[kept] > 1)
    return cut.take(kept), Roughness(rough, excess[kept][rough], variable[kept][rough])


def _fitted(boxes: Boxes, floor: Floor) -> tuple[Array, Array, Indices]:
    """The (1 + variables, boxes) cuts, with the `excess` and the `variable` of each."""
    z = _sample(boxes)
    variables, count, points = z.shape
    clearances = floor.clearances(boxes.inputs(z.reshape(variables, -1), np.arange(count).repeat(points)))
    clearances = clearances.reshape(count, points)

    centres = z[:, :, -1]
    widths = np.where(boxes.widths > 0, boxes.widths, np.inf)
    local = ((z - centres[:, :, None]) / widths[:, :, None]).transpose(1, 2, 0)
    linear = np.dstack([np.ones((count, points)), local])
    coefficients, left = _least_squares(linear, clearances)
    gradients = coefficients[:, 1:].T / widths
    above = _UNSEEN * left.max(axis=1)
    below = _UNSEEN * left.min(axis=1)
    cuts = np.vstack([coefficients[:, 0] + above - (gradients * centres).sum(axis=0), gradients])

    by_errors = np.linalg.norm(coefficients[:, 1:][:, UNCERTAINTY], axis=1)
    excess = (above - below) / (floor.tolerance + _OF_UNCERTAINTY * by_errors)
    lowest = -replace(boxes, cuts=-cuts).highest_cuts() - (above - below)
    is_clear = lowest > 0
    cuts[:, is_clear] = np.eye(variables + 1, 1)
    excess[is_clear] = 0.0
    return cuts, excess, _most_curved(local, linear, left)
