"""What the solver is given: polynomial pieces of a map, and the targets that it should hit.

A piece has up to four outputs. Its variables are the inputs of `dynamics.variables` and then s, so they are
(u), (u, s), (u, burn time, s) or (u, burn time, uncertainty, s). The uncertainty fills a unit ball.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.dynamics.variables import IMPULSE, S_VARIABLE, UNCERTAINTY
from rsmaps.polynomials.dense import exponents, order_of
from rsmaps.polynomials.patches import Patches
from rsmaps.polynomials.piece import Piece
from rsmaps.polynomials.powers import largest_on_ball
from rsmaps.polynomials.sparse import Polynomial

# A contraction costs a substitution, so it is made only if it leaves no more than this share of the box.
_WORTH_CONTRACTING = 0.7
# Stands for a slope of zero, so that dividing by it puts a limit far outside the box.
_FLAT = 1e-100


class Targets(NamedTuple):
    points: Array  # (outputs, n)
    directions: Array | None = None  # (4, n): each target is then a ray from its point, as for a sighting
    burns: Array | None = None  # for each, the s at which its burn must be
    costs_to_beat: Array | None = None  # for each, the |u| of an answer that the caller already has

    def take(self, which: Indices) -> "Targets":
        points, *others = (None if part is None else part[..., which] for part in self)
        return Targets(np.asarray(points), *others)


def with_floor(targets: Targets) -> Targets:
    """Points whose last output may be met or passed, as rays along it."""
    directions = np.zeros((4, targets.points.shape[1]))
    directions[len(targets.points) - 1] = 1.0
    return targets._replace(directions=directions)


def pieces_of(patches: Patches) -> list[Piece]:
    powers = exponents(order_of(patches.coefficients.shape[2]))
    return [
        on_principal_axes(Piece(Polynomial(powers, table.T), lower, upper, patches.rotation))
        for table, lower, upper in zip(patches.coefficients, patches.lower, patches.upper, strict=True)
    ]


def _linear_in_impulse(polynomial: Polynomial) -> Array:
    """(3, outputs)."""
    is_linear = polynomial.degrees == 1
    return polynomial.powers[is_linear, IMPULSE].T @ polynomial.coefficients[is_linear]


def on_principal_axes(piece: Piece) -> Piece:
    """A piece for the whole ball of impulses, turned to the singular vectors of its linear terms.

    Cells can then be short along an impulse that moves the image far, and long along one that hardly does.
    """
    if (piece.half[IMPULSE] < 1).any() or not piece.polynomial.powers[:, IMPULSE].any():
        return piece
    axes = np.linalg.svd(_linear_in_impulse(piece.polynomial))[0]
    polynomial = piece.polynomial.substituted(np.zeros(3), axes)
    return replace(piece, polynomial=polynomial, rotation=axes.T @ piece.rotation)


def contracted(piece: Piece, least: float, most: float) -> Piece | None:
    """Without the impulses for which the last output cannot be in this range. None if that is all of them."""
    while True:
        low, high = _feasible_impulses(piece.polynomial, least, most)
        if (low > high).any():
            return None
        if np.prod((high - low) / 2) > _WORTH_CONTRACTING:
            return piece
        polynomial = piece.polynomial.substituted((high + low) / 2, np.diag(high - low) / 2)
        centre = piece.centre[IMPULSE]
        half = piece.half[IMPULSE]
        piece = piece.with_polynomial(polynomial).with_ends(
            IMPULSE, centre + half * low, centre + half * high
        )


def _feasible_impulses(polynomial: Polynomial, least: float, most: float) -> tuple[Array, Array]:
    """The ends, within ±1, of the uⱼ that allow least ≤ c + aⱼ uⱼ ± (a bound on the others) ≤ most."""
    coefficients = polynomial.coefficients[:, -1]
    is_constant = polynomial.degrees == 0
    c = coefficients[is_constant].sum()
    a = _linear_in_impulse(polynomial)[:, -1]
    others = np.abs(coefficients[~is_constant]).sum() - np.abs(a)
    ends = np.array([least - others - c, most + others - c]) / np.where(a == 0, _FLAT, a)
    return np.maximum(ends.min(axis=0), -1), np.minimum(ends.max(axis=0), 1)


def truncated(piece: Piece, negligible: float) -> Piece:
    """Without its smallest terms, which together move the image by no more than `negligible`."""
    polynomial = piece.polynomial
    sizes = np.sqrt(np.einsum("ti,ti->t", polynomial.coefficients, polynomial.coefficients))
    sizes *= largest_on_ball(polynomial.powers[:, :S_VARIABLE][:, UNCERTAINTY])
    return piece.with_polynomial(polynomial.truncated(sizes, negligible))
