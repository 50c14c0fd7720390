"""A piecewise polynomial for any smooth function of the impulse, from samples of it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import spread_directions
from rsmaps.polynomials.dense import evaluate, exponents, gradient, monomials, order_of, term_count
from rsmaps.polynomials.design import ball_checks, design_of, whole_design
from rsmaps.polynomials.patches import Patches
from rsmaps.polynomials.splitting import WHOLE, Box, BoxTrial, gather, split, trimmed

# The largest error may lie between the checked points. It is taken as this many times the largest seen ...
_UNSEEN = 1.3
# ... and must still be within this share of the tolerance.
_SAFETY = 0.5
# A lower order than the highest is kept only if it is within this share.
_COMFORT = 0.4


def largest_miss(values: Array, truth: Array) -> float:
    with np.errstate(all="ignore"):
        miss = float(np.sqrt(((values - truth) ** 2).sum(axis=0).max()))
    return miss if np.isfinite(miss) else np.inf


@cache
def whole_points(order: int) -> Array:
    """What `fit_patches` samples first: no impulse, then checks, then nodes."""
    return np.hstack([np.zeros((3, 1)), ball_checks(), whole_design(order).nodes])


@cache
def _whole_monomials(order: int) -> Array:
    return monomials(whole_points(order), order)


def fit_patches(
    sample: Callable[[Array], Array], truth: Array, order: int, tolerance: float, budget: int
) -> tuple[Patches, float]:
    """The patches and their error. `truth` is `sample(whole_points(order))`, which may be known already.

    `sample` gives NaN only for an impulse outside the ball, and raises for one inside that has no value.
    """
    design = whole_design(order)
    change = truth - truth[:, :1]
    at_nodes = change[:, -design.nodes.shape[1] :]
    for lower in range(1, order + 1):
        whole = design.fit(at_nodes, lower)
        error = _UNSEEN * largest_miss(whole @ _whole_monomials(order)[: whole.shape[1]], change)
        if error <= (_SAFETY if lower == order else _COMFORT) * tolerance:
            whole[:, 0] = truth[:, 0]
            return gather([BoxTrial(WHOLE, whole, error, None)], np.eye(3)), error

    rotation = most_curved_axes(whole)
    known = rotation @ whole_points(order)

    def attempt(half: Box) -> BoxTrial:
        part = design_of(trimmed(half), order)
        points = np.hstack([part.nodes, part.checks])
        values = sample(rotation.T @ points)
        if np.isnan(values).any():
            return BoxTrial(part.box, whole, np.inf, int(np.argmax(part.box.half)))
        terms = part.fit(values[:, : part.nodes.shape[1]] - values[:, :1], order)
        terms[:, 0] += values[:, 0]
        # The whole ball's samples cost nothing more, and fill the gaps between a large box's own checks.
        is_inside = ((half.lower[:, None] <= known) & (known <= half.upper[:, None])).all(axis=0)
        points = np.hstack([points, known[:, is_inside]])
        values = np.hstack([values, truth[:, is_inside]])
        error = _UNSEEN * largest_miss(terms @ part.monomials(points), values)
        return BoxTrial(part.box, terms, error, None if error <= _SAFETY * tolerance else worst_axis(terms))

    trials = split(BoxTrial(WHOLE, whole, error, 0), attempt, budget)
    return gather(trials, rotation), max(trial.error for trial in trials)


def most_curved_axes(terms: Array) -> Array:
    """Rows of a rotation, whose first axis is the one along which the highest degree changes most."""
    order = order_of(terms.shape[-1])
    highest = np.where(exponents(order).sum(axis=1) == order, terms, 0.0)
    scale = np.abs(highest).max()
    if not 0 < scale < np.inf:
        return np.eye(3)
    slopes = evaluate(gradient(highest / scale), spread_directions(64))
    return np.ascontiguousarray(np.linalg.eigh(np.einsum("ian,ibn->ab", slopes, slopes))[1].T[::-1])


def worst_axis(terms: Array) -> int:
    """The axis whose halving shrinks the two highest degrees of these (..., terms) most."""
    order = order_of(terms.shape[-1])
    high = slice(term_count(order - 2), None)
    return int(np.argmin(np.abs(terms[:, high]).sum(axis=0) @ 0.5 ** exponents(order)[high]))
