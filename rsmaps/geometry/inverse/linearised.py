"""One step of Gauss-Newton: the cheapest answer on the tangent at x, for x's own burn time.

    minimise |u'|   subject to   |f(x) + J (x' - x) - y| ≤ slack,   |ξ'| ≤ 1

A move along the target's ray costs nothing, and nor does one in s, so both directions are projected out. That
leaves A u' + B ξ' + C e = r, which `discrepancy` solves. A and B are J's columns for u and ξ, C e is the miss
that the slack allows, with |e| ≤ 1, and r is what is left to cover. Then s takes up the rest along the path.

A relaxed step minimises |u' - (1 - relaxation) u| instead, as in a proximal method.
"""

import numpy as np

from rsmaps.dynamics.variables import BURN_TIME
from rsmaps.geometry.inverse.discrepancy import BALL_TOLERANCE, LARGEST_IMPULSE, solve_discrepancy
from rsmaps.geometry.inverse.problem import U_END, XI_START, Problem
from rsmaps.geometry.inverse.records import FlagPerVariable, PerVariable, Record, Vector, VectorPerVariable
from rsmaps.geometry.inverse.small import (
    IDENTITY,
    ZERO,
    ZERO_MATRIX,
    Small,
    across,
    length,
    outer,
    read,
    unit,
    write,
)
from rsmaps.geometry.inverse.tables import combine, gram, project

# An answer aims so many tolerances past the slack. A bound rules out only what is past the slack, so the two
# overlap, and every target falls to one or the other.
_OVERLAP = 5 / 3


class Iterate(Record):
    """Where a local search stands."""

    x: PerVariable
    value: Vector  # f(x)
    jacobian: VectorPerVariable  # a row for each variable
    # What a step is given.
    relaxation: float  # 1 for a full step
    is_held: FlagPerVariable  # an axis of u, or s, that stays as it is in `proposal`
    # What it gives.
    proposal: PerVariable  # x'
    multiplier: Vector  # λ, along the whitened axes. It is the normal to the set of all images.
    cost_slope: float  # d(|u|²/2)/db
    # What `descent` keeps.
    last_step: PerVariable
    trust_radius: float  # the longest step in s, where the path curls
    scratch: PerVariable


def solve_linearised(problem: Problem, iterate: Iterate, whitening: Small) -> float:
    """Sets the proposal, and gives its cost. That is NaN if the tangent has no answer.

    A ray is first taken as a whole line. If the answer is then behind its start, that start is the target.
    """
    ray = read(problem.direction)
    direction = ray
    while True:
        cost, is_behind = _solve_along(problem, iterate, whitening, direction)
        if not is_behind:
            break
        direction = read(ZERO)
    if (read(iterate.multiplier) @ whitening) @ (ray - direction) < 0:
        # A normal that runs against the ray would prove nothing.
        write(iterate.multiplier, read(ZERO))
    return cost


def _solve_along(
    problem: Problem, iterate: Iterate, whitening: Small, direction: Small
) -> tuple[float, bool]:
    """For the target and this direction from it. Also gives whether the answer fails by lying behind it."""
    is_s_free = problem.has_s and not iterate.is_held[problem.s]
    free = read(ZERO_MATRIX)
    axes = whitening
    if is_s_free or direction @ direction > 0:
        path = read(iterate.jacobian[problem.s]) if is_s_free else read(ZERO)
        free = _projection_on(whitening @ direction, whitening @ path)
        axes = (read(IDENTITY) - free) @ whitening

    r = _right_hand_side(problem, iterate)
    slack = (1 + _OVERLAP * problem.tolerance) * problem.slack
    multiplier, w, p = solve_discrepancy(
        _impulse_shape(iterate, axes),
        gram(iterate.jacobian[XI_START : problem.s], axes),
        slack**2 * (axes @ axes.T),
        free,
        axes @ r,
        problem.tolerance,
    )
    write(iterate.multiplier, multiplier - free @ multiplier)

    normal = multiplier @ axes
    miss = r - _propose_impulse(iterate, normal, w)
    by_uncertainty = _propose_uncertainty(problem, iterate, normal, p)
    miss -= by_uncertainty
    if is_s_free:
        miss -= _propose_s(problem, iterate, miss, direction)
    if problem.has_burn_time:
        iterate.proposal[BURN_TIME] = iterate.x[BURN_TIME]
        iterate.cost_slope = -w / iterate.relaxation * (normal @ read(iterate.jacobian[BURN_TIME]))

    # Rounding can spoil λ, so the miss and p |ξ'|² are measured again. A ray runs one way only.
    ahead = miss @ direction
    miss -= min(ahead, 0.0) * direction
    is_met = length(miss) <= slack * (1 + 2 * problem.tolerance)
    is_in_ball = by_uncertainty @ normal <= p * (1 + 2 * BALL_TOLERANCE) ** 2
    u = iterate.proposal
    cost = np.sqrt(u[0] ** 2 + u[1] ** 2 + u[2] ** 2)
    is_sound = is_in_ball and cost < LARGEST_IMPULSE
    return cost if is_met and is_sound else np.nan, is_sound and not is_met and ahead > 0


def _projection_on(first: Small, second: Small) -> Small:
    """On the span of two vectors, either of which may be zero."""
    first = unit(first)
    second = unit(across(second, first))
    return outer(first, first) + outer(second, second)


def _right_hand_side(problem: Problem, iterate: Iterate) -> Small:
    """r: from the tangent's image with the free impulse and the uncertainty taken back, to the target."""
    x = iterate.x
    jacobian = iterate.jacobian
    r = read(problem.point) - read(iterate.value) + combine(x[XI_START:], jacobian[XI_START : problem.s])
    for j in range(U_END):
        if iterate.is_held[j]:
            r -= (iterate.proposal[j] - x[j]) * read(jacobian[j])
        else:
            r += iterate.relaxation * x[j] * read(jacobian[j])
    s = problem.s
    if iterate.is_held[s]:
        r -= (iterate.proposal[s] - x[s]) * read(jacobian[s])
    return r


def _impulse_shape(iterate: Iterate, axes: Small) -> Small:
    """AAᵀ along these axes."""
    shape = read(ZERO_MATRIX)
    for j in range(U_END):
        if not iterate.is_held[j]:
            column = axes @ read(iterate.jacobian[j])
            shape += outer(column, column)
    return shape


def _propose_impulse(iterate: Iterate, normal: Small, w: float) -> Small:
    """Sets u' = (1 - relaxation) u + w Aᵀλ. Gives how far the second part moves the image."""
    moved = read(ZERO)
    for j in range(U_END):
        if not iterate.is_held[j]:
            column = read(iterate.jacobian[j])
            change = w * (normal @ column)
            iterate.proposal[j] = change + (1 - iterate.relaxation) * iterate.x[j]
            moved += change * column
    return moved


def _propose_uncertainty(problem: Problem, iterate: Iterate, normal: Small, p: float) -> Small:
    """Sets ξ' = Bᵀλ / p, and gives B ξ'."""
    columns = iterate.jacobian[XI_START : problem.s]
    xi = iterate.proposal[XI_START:]
    project(columns, normal * (1 / p if p > 0 else 0.0), xi)
    return combine(xi, columns)


def _propose_s(problem: Problem, iterate: Iterate, miss: Small, direction: Small) -> Small:
    """Sets the s' that leaves the least miss across the ray. Gives how far it moves the image."""
    path = read(iterate.jacobian[problem.s])
    sideways = across(path, direction)
    # A map may have s only to fill its place.
    change = (miss @ sideways) / (sideways @ sideways) if path @ path > 0 else 0.0
    iterate.proposal[problem.s] = iterate.x[problem.s] + change
    return change * path
