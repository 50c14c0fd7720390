"""Steps in the impulse from one tangent, and whether an answer there is the only one."""

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.tangent import LANDING, SHORT_STEP, Tangent, shortest
from rsmaps.patches.vectors import cross, dot, lengths

SOFTNESS_RANGE = 1e-4, 1e30
# In units of dv_max.
DAMPED_STEP = 0.3
# Where the cost is not convex along the impulses that reach the target, it is given this least curvature.
_LEAST_CURVATURE = 0.05
# There is no other answer if so many rounds, with the bending taken this much larger than it is here, leave
# it under this share of |u|.
_NARROWINGS, _UNSEEN_BENDING, _NO_ROOM = 5, 1.5, 0.05
# If the bending is along one line to within the first, the answer beyond that fold is dearer if it is so by
# the second of its distance.
_ONE_FOLD, _DEARER = 0.9, 0.3
_ANY_DIRECTION = np.array([0.48, 0.6, 0.64])


def damped_step(tangent: Tangent) -> tuple[Array, Mask]:
    """A short step towards the target, and where it removes most of the miss.

    On a thin, curved set, that miss would throw Newton's step far along the direction in which the image
    hardly moves.
    """
    size = lengths(tangent.miss)
    solution = shortest(tangent.miss, tangent.jacobian, size / DAMPED_STEP)[0]
    return solution[:3], (size > LANDING) & (lengths(solution[3:]) < DAMPED_STEP / 2)


def is_alone(tangent: Tangent, u: Array) -> Mask:
    """For three conditions, by the map's quadratic here: another answer is δ away if δ = −½ A⁻¹H[δ, δ]."""
    rows, size, inverse = tangent.jacobian, lengths(u), _inverse(tangent.jacobian)
    thin, long = np.einsum("i,ian->an", _ANY_DIRECTION, inverse), rows[0].copy()
    for _ in range(2):
        long = np.einsum("in,ian->an", np.einsum("ian,an->in", rows, long), rows)
        long /= lengths(long)
    thin -= long * dot(thin, long)
    thin /= lengths(thin)
    axes = np.array([long, cross(thin, long), thin])
    bends = np.einsum("kin,ipn->kpn", np.einsum("kan,ian->kin", axes, inverse), tangent.bends(axes))
    # A cheaper answer is within 2|u|. That equation then bounds δ along each axis, more closely each round.
    first, second = np.triu_indices(3)
    sizes, room = np.abs(bends) * np.where(first == second, 0.5, 1.0)[:, None], np.tile(2 * size, (3, 1))
    for _ in range(_NARROWINGS):
        room = np.minimum(room, _UNSEEN_BENDING * np.einsum("kpn,pn->kn", sizes, room[first] * room[second]))
    alone = room.max(axis=0) < _NO_ROOM * size
    if alone.all():
        return alone
    # Where the set is folded along one line, the answer beyond the fold may still be plainly dearer.
    offset, straightness = beyond_fold(tangent)
    dearer = lengths(u + offset) > size + _DEARER * lengths(offset)
    return alone | (dearer & (straightness > _ONE_FOLD))


def beyond_fold(tangent: Tangent) -> tuple[Array, Array]:
    """For three conditions: how far off the nearest fold puts a second answer, and how nearly, up to 1, the
    bending is along that one line."""
    inverse = _inverse(tangent.jacobian)
    way, bending = np.einsum("i,ian->an", _ANY_DIRECTION, inverse), np.zeros(inverse.shape[2])
    for _ in range(2):
        before = way / lengths(way)
        way = np.einsum("in,ian->an", tangent.bend_in_impulse(before, before), inverse)
        bending = np.maximum(bending, lengths(way))
    along = dot(way, before)
    return -2 * before / along, np.abs(along) / bending


def _inverse(rows: Array) -> Array:
    inverse = np.array([cross(rows[1], rows[2]), cross(rows[2], rows[0]), cross(rows[0], rows[1])])
    return inverse / dot(inverse[0], rows[0])


def newton_step(
    tangent: Tangent, u: Array, softness: Array, balancings: int
) -> tuple[Array, Array, Array, Array]:
    """Newton's step in u, the multiplier, the softness that they are for, and a better softness."""
    goal, better = tangent.miss + np.einsum("ian,an->in", tangent.jacobian, u), softness
    for _ in range(balancings):
        softness, root = better, np.sqrt(better)
        linear, basis = shortest(goal, tangent.jacobian, root)
        multiplier = linear[3:] / root
        # Newton's method on 1/|λ| = softness, which is nearly linear (Moré and Sorensen).
        size = lengths(multiplier) + 1e-300
        share = (np.einsum("ijn,jn->in", basis[:, 3:], multiplier / size) ** 2).sum(axis=0)
        lead, rate = 1 / size - softness, 1 - share / (softness * size)
        better = np.where(rate > 1e-9, softness + lead / rate, np.where(lead > 0, 1e3 * softness, 0.0))
        better = np.clip(np.maximum(better, np.minimum(1 / size, softness) * 1e-3), *SOFTNESS_RANGE)
    step = linear[:3] - u

    # Along the set of impulses that reach the target, that step ignores the curvature. Put it back.
    free = step - np.einsum("in,ian->an", np.einsum("an,ian->in", step, basis[:, :3]), basis[:, :3])
    weight = dot(free, step) + 1e-300
    if (weight > SHORT_STEP[2] ** 4).any():
        stiffness = np.maximum(
            weight - dot(multiplier, tangent.bend_in_impulse(free, free)), _LEAST_CURVATURE * weight
        )
        pull = dot(multiplier, tangent.bend_in_impulse(free, step)) / stiffness
        step = step + free * np.clip(pull, -1 / _LEAST_CURVATURE, 1 / _LEAST_CURVATURE)
    return step, multiplier, softness, better
