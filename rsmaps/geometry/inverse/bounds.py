"""Proofs that a cell cannot meet the target within the budget: planes that separate the two.

A plane with the normal n does so if

    n·(y - value) - slack |n|  >  max n·(f - value)   over the cell, with |u| ≤ budget and |ξ| ≤ 1

By weak duality, for any multiplier μ ≥ 0 on each ball, that maximum is at most the one over the cell alone of

    L(d) = g·d + dᵀH d/2 - Σ μ (|centre + d|² - radius²)/2 + remainder

where d is the step from the centre, and g and H are the gradient and Hessian of n·f there. The gap is the
left side less a bound on L, so a positive gap is a proof. A first bound leaves H to the remainder. A second
expands L about the first one's step. It has no term in b², b s or s², as those are in the cell's remainder.
"""

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import BURN_TIME
from rsmaps.geometry.inverse.cells import Cell
from rsmaps.geometry.inverse.problem import U_END, XI_START, Problem
from rsmaps.geometry.inverse.records import PerVariable, Record
from rsmaps.geometry.inverse.small import Small, across, clip, length, read, unit
from rsmaps.geometry.inverse.tables import hessian_sizes_times, hessian_times, project


class Lagrangian(Record):
    """L for one cell and one normal."""

    gradient: PerVariable  # g; later that of L at `step`
    step: PerVariable  # the d at which L is greatest without H; zero for b and s
    multiplier: PerVariable  # μ of the variable's ball; zero for b and s
    weight: PerVariable  # of Gershgorin's discs
    product: PerVariable  # room for H times a vector


def is_ruled_out(problem: Problem, lagrangian: Lagrangian, cell: Cell, hessians: Array) -> bool:
    """Tries the cost of the cell's box, then its whitened axes as normals, and then the way to the target."""
    if cell.least_cost > problem.budget:
        return True
    whitening = read(cell.whitening)
    direction = read(problem.direction)
    miss = whitening @ (read(problem.point) - read(cell.value))
    beyond = miss - clip(miss, read(cell.extent))
    if beyond @ beyond > 0 and direction @ direction == 0:
        return True
    normal = _towards_target(miss, unit(whitening @ direction), read(cell.linear_remainder))
    return normal @ normal > 0 and separates(problem, lagrangian, cell, hessians, normal)


def _towards_target(miss: Small, ray: Small, remainder: Small) -> Small:
    """From the remainder's box to the target's nearest point, but never against a ray. All are whitened."""
    is_ahead = miss @ ray < 0
    nearest = across(miss, ray) if is_ahead else miss
    normal = nearest - clip(nearest, remainder)
    return across(normal, ray) if is_ahead or normal @ ray < 0 else normal


def separates(problem: Problem, lagrangian: Lagrangian, cell: Cell, hessians: Array, whitened: Small) -> bool:
    """Whether a plane does so whose normal is this along the whitened axes. It must not run against a ray."""
    normal = whitened @ read(cell.whitening)
    project(cell.jacobian[: problem.variables], normal, lagrangian.gradient)
    gap = normal @ (read(problem.point) - read(cell.value)) - problem.slack * length(normal)
    gap -= _maximum_in_ball(lagrangian, cell, 0, U_END, problem.budget)
    gap -= _maximum_in_ball(lagrangian, cell, XI_START, problem.s, 1.0)

    linear_gap = gap - _maximum_over_times(problem, lagrangian, cell)
    if linear_gap > abs(whitened) @ read(cell.linear_remainder):
        return True
    if not (linear_gap > 0 or cell.is_flat):
        return False

    hessian = hessians[cell.index]
    gap -= abs(whitened) @ read(cell.quadratic_remainder)
    gap -= _expand_about_step(problem, lagrangian, cell, hessian, normal)
    gap -= _maximum_over_times(problem, lagrangian, cell)
    return gap > 0 and gap > _rise_from_step(problem, lagrangian, cell, hessian, normal, gap)


def _is_in_ball(problem: Problem, variable: int) -> bool:
    """u and ξ each lie in a ball. b and s lie only in the cell's box."""
    return variable != BURN_TIME and variable != problem.s


def _maximum_in_ball(lagrangian: Lagrangian, cell: Cell, first: int, end: int, radius: float) -> float:
    """A bound on g·d for these variables, within the box and a ball. Sets their step and their μ."""
    g = lagrangian.gradient
    d = lagrangian.step
    centre = cell.centre
    half = cell.half
    square = 0.0
    for j in range(first, end):
        square += g[j] ** 2
    # Two multipliers are tried. This one is exact for the ball alone, and zero is exact for the box alone.
    mu = np.sqrt(square) / radius
    with_ball = mu * radius**2 / 2
    box_alone = 0.0
    for j in range(first, end):
        d[j] = min(max(g[j] / mu - centre[j], -half[j]), half[j])
        with_ball += g[j] * d[j] - mu * (centre[j] + d[j]) ** 2 / 2
        box_alone += abs(g[j]) * half[j]
    multiplier = lagrangian.multiplier
    if with_ball < box_alone:
        for j in range(first, end):
            multiplier[j] = mu
        return with_ball
    for j in range(first, end):
        multiplier[j] = 0.0
        d[j] = np.copysign(half[j], g[j])
    return box_alone


def _maximum_over_times(problem: Problem, lagrangian: Lagrangian, cell: Cell) -> float:
    """Of gradient·d for b and s."""
    total = 0.0
    if problem.has_s:
        total += abs(lagrangian.gradient[problem.s]) * cell.half[problem.s]
    if problem.has_burn_time:
        total += abs(lagrangian.gradient[BURN_TIME]) * cell.half[BURN_TIME]
    return total


def _expand_about_step(
    problem: Problem, lagrangian: Lagrangian, cell: Cell, hessian: Array, normal: Small
) -> float:
    """Makes `gradient` that of L at the step d. Gives what H adds to L there, which is dᵀH d/2."""
    d = lagrangian.step
    h_d = lagrangian.product
    gradient = lagrangian.gradient
    hessian_times(hessian, normal, d, h_d)
    added = 0.0
    for j in range(problem.variables):
        gradient[j] += h_d[j] - lagrangian.multiplier[j] * (cell.centre[j] + d[j])
        added += h_d[j] * d[j] / 2
    return added


def _rise_from_step(
    problem: Problem, lagrangian: Lagrangian, cell: Cell, hessian: Array, normal: Small, gap: float
) -> float:
    """A bound on how far L rises as u and ξ move by some e from the step.

    Gershgorin's discs part the variables: eᵀH e ≤ Σ eⱼ² (|H| w)ⱼ / wⱼ, for any weights w > 0. Each is then
    left with a parabola. Where its ball curves that down more than the map curves it up, little is lost.
    """
    mu = lagrangian.multiplier
    w = lagrangian.weight
    h_w = lagrangian.product
    gradient = lagrangian.gradient
    d = lagrangian.step
    half = cell.half
    s = problem.s
    for j in range(problem.variables):
        # These weights favour the variables that are loosely held.
        w[j] = 1 / np.sqrt(mu[j] + gap / half[j] ** 2) if _is_in_ball(problem, j) else 0.0
    hessian_sizes_times(hessian, normal, w, h_w)

    rise = 0.0
    for j in range(problem.variables):
        if not _is_in_ball(problem, j):
            continue
        concavity = mu[j] - h_w[j] / w[j]
        # b and s can change this variable's slope by so much.
        coupling = 0.0
        if problem.has_s:
            coupling += abs(normal @ read(hessian[j, s])) * half[s]
        if problem.has_burn_time:
            coupling += abs(normal @ read(hessian[j, BURN_TIME])) * half[BURN_TIME]
        upwards = _top_of_parabola(coupling + gradient[j], concavity, half[j] - d[j])
        downwards = _top_of_parabola(coupling - gradient[j], concavity, half[j] + d[j])
        rise += max(upwards, downwards)
    return rise


def _top_of_parabola(slope: float, concavity: float, room: float) -> float:
    """The most of slope e - concavity e²/2, for e from 0 to `room`."""
    e = slope / concavity if 0 < slope < concavity * room else room
    return max(slope * e - concavity * e**2 / 2, 0.0)
