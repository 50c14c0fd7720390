"""The local search: the cheapest answer near a point, within one piece.

For one burn time b it is Gauss-Newton, which solves the problem on the tangent, moves there, and repeats.
That also gives the slope of the cost in b, whose root is the best burn time.
"""

import numpy as np

from rsmaps._types import Array
from rsmaps.dynamics.variables import BURN_TIME
from rsmaps.geometry.inverse.cells import Cell
from rsmaps.geometry.inverse.linearised import Iterate, solve_linearised
from rsmaps.geometry.inverse.packed_terms import sum_terms, take_monomials
from rsmaps.geometry.inverse.packing import Domain, PackedMap, terms_of
from rsmaps.geometry.inverse.problem import U_END, Incumbent, Problem
from rsmaps.geometry.inverse.small import read, write
from rsmaps.geometry.inverse.tables import copy, scale

# A search that has not ended by then is given up, and its cell is halved.
_MOST_STEPS = 30
# A step is the last if the map leaves its tangent by under so many tolerances over it.
_LAST_STEP_ERROR = 10 / 3
# A path, which is f as s alone changes, curls if its radius of curvature may be under so many slacks.
_CURL_RADIUS = 4.0
# A step that swings wider than the one before multiplies the relaxation by this.
_UNDER_RELAXATION = 0.2
# The best burn time is found to this share of the squared cost.
_COST_TOLERANCE = 1e-7
# ∂f/∂xⱼ is found as (Σ kⱼ · term) / xⱼ, so a variable is kept this far from zero.
_OFF_ZERO = 1e-20
_NO_VARIABLE = -1


def linearise(pieces: PackedMap, monomials: Array, problem: Problem, iterate: Iterate, piece: int) -> None:
    """Sets the iterate's value and Jacobian, at its x."""
    domain = pieces.domains[piece]
    terms = terms_of(pieces, domain)
    x = iterate.x
    centre = domain.centre
    half = domain.half
    local = iterate.scratch
    for j in range(problem.variables):
        offset = (x[j] - centre[j]) / half[j]
        local[j] = offset + (_OFF_ZERO if offset >= 0 else -_OFF_ZERO)
    take_monomials(terms, local, monomials)
    write(iterate.value, sum_terms(terms, pieces.coefficients[piece], monomials, iterate.jacobian))
    # Row j now holds localⱼ ∂f/∂localⱼ.
    for j in range(problem.variables):
        local[j] = 1 / (local[j] * half[j])
    scale(iterate.jacobian[: problem.variables], local, iterate.jacobian)


def gauss_newton(
    pieces: PackedMap, monomials: Array, problem: Problem, best: Incumbent, iterate: Iterate, cell: Cell
) -> float:
    """Takes a linearised iterate to the cheapest answer nearby, and keeps that if it is the best so far.

    It gives the cost: infinite if the answer is outside the piece, and NaN if there is none.
    """
    domain = pieces.domains[cell.piece]
    iterate.relaxation = 1.0
    iterate.trust_radius = cell.half[problem.s]
    iterate.last_step[problem.s] = 0.0
    for step_number in range(_MOST_STEPS):
        cost = solve_linearised(problem, iterate, read(cell.whitening))
        if np.isnan(cost):
            break
        if path_curls(problem, domain, iterate.jacobian):
            cost = _keep_in_trust_region(problem, iterate, cell, cost)
        cost = _keep_in_piece(problem, iterate, cell, domain, cost)

        if _is_last_step(problem, iterate, domain):
            copy(problem.variables, iterate.proposal, iterate.x)
            if cost <= problem.budget:
                problem.budget = cost
                best.cost = cost
                best.piece = cell.piece
                copy(problem.variables, iterate.x, best.x)
            return cost

        swings_wider = _take_step(problem, iterate)
        if swings_wider and step_number > 0:
            iterate.relaxation *= _UNDER_RELAXATION
        linearise(pieces, monomials, problem, iterate, cell.piece)
    return np.nan


def _is_last_step(problem: Problem, iterate: Iterate, domain: Domain) -> bool:
    """Whether the tangent still holds at the proposal, so that this is an answer on the map too."""
    x = iterate.x
    proposal = iterate.proposal
    curvature = domain.curvature
    error = 0.0
    for j in range(problem.variables):
        error += curvature[j] * (proposal[j] - x[j]) ** 2
    return error <= _LAST_STEP_ERROR * problem.tolerance * problem.slack * iterate.relaxation**2


def _take_step(problem: Problem, iterate: Iterate) -> bool:
    """Moves x to the proposal. Gives whether that step turns back, and is longer than the one before."""
    x = iterate.x
    proposal = iterate.proposal
    last = iterate.last_step
    growth = 0.0
    alignment = 0.0
    for j in range(problem.variables):
        step = proposal[j] - x[j]
        growth += step**2 - last[j] ** 2
        alignment += step * last[j]
        last[j] = step
        x[j] = proposal[j]
    return growth > 0 and alignment < 0


def path_curls(problem: Problem, domain: Domain, jacobian: Array) -> bool:
    """Whether the path may curl within the slack. Gauss-Newton takes it as straight, and then overshoots."""
    if not problem.has_s:
        return False
    velocity = read(jacobian[problem.s])
    return velocity @ velocity < 2 * domain.curvature[problem.s] * _CURL_RADIUS * problem.slack


def _keep_in_trust_region(problem: Problem, iterate: Iterate, cell: Cell, cost: float) -> float:
    """Limits the step in s to a radius that halves when a step turns back. Gives the new cost."""
    s = problem.s
    step = iterate.proposal[s] - iterate.x[s]
    if step * iterate.last_step[s] < 0:
        iterate.trust_radius = min(iterate.trust_radius, abs(iterate.last_step[s]) / 2)
    if abs(step) <= iterate.trust_radius:
        return cost
    iterate.proposal[s] = iterate.x[s] + np.copysign(iterate.trust_radius, step)
    iterate.is_held[s] = True
    cost = solve_linearised(problem, iterate, read(cell.whitening))
    iterate.is_held[s] = False
    if np.isnan(cost):
        # No answer lies within the radius, so the full step stands.
        return solve_linearised(problem, iterate, read(cell.whitening))
    return cost


def _keep_in_piece(problem: Problem, iterate: Iterate, cell: Cell, domain: Domain, cost: float) -> float:
    """An active set method: a variable that leaves the piece is held at its edge. Gives the new cost.

    If the piece has no answer, that is infinite, and the proposal stays outside.
    """
    j = _furthest_outside(problem, iterate, domain)
    if j == _NO_VARIABLE:
        return cost
    proposal = iterate.proposal
    unheld_slope = iterate.cost_slope
    unheld_proposal = iterate.scratch
    copy(problem.variables, proposal, unheld_proposal)
    while j != _NO_VARIABLE and not np.isnan(cost):
        proposal[j] = domain.centre[j] + np.copysign(domain.half[j], proposal[j] - domain.centre[j])
        iterate.is_held[j] = True
        cost = solve_linearised(problem, iterate, read(cell.whitening))
        j = _furthest_outside(problem, iterate, domain)
    for j in range(problem.variables):
        iterate.is_held[j] = False
    if np.isnan(cost):
        copy(problem.variables, unheld_proposal, proposal)
        iterate.cost_slope = unheld_slope
        return np.inf
    return cost


def _furthest_outside(problem: Problem, iterate: Iterate, domain: Domain) -> int:
    """Of the proposal's u and s, the free variable that is furthest outside the piece, if any is."""
    proposal = iterate.proposal
    furthest = _NO_VARIABLE
    largest = 1.0
    for j in range(U_END):
        offset = abs(proposal[j] - domain.centre[j]) / domain.half[j]
        # Past dv_max an answer is too dear anyway.
        if offset > largest and not iterate.is_held[j] and abs(proposal[j]) < 1:
            furthest = j
            largest = offset
    s = problem.s
    if (
        problem.has_s
        and not iterate.is_held[s]
        and abs(proposal[s] - domain.centre[s]) / domain.half[s] > largest
    ):
        return s
    return furthest


def search_burn_times(
    pieces: PackedMap, monomials: Array, problem: Problem, best: Incumbent, iterate: Iterate, cell: Cell
) -> bool:
    """Goes on from an answer to the cheapest over the cell's burn times. Gives whether it found that.

    It is false position on the cost's slope, with the Illinois rule (Dowell and Jarratt, 1971). The root lies
    between an older b and the newest. The first b to be tried is the cell's downhill end.
    """
    older = iterate.x[BURN_TIME]
    older_slope = iterate.cost_slope
    newest = np.nan
    newest_slope = np.nan
    b = cell.centre[BURN_TIME] - np.copysign(cell.half[BURN_TIME], older_slope)
    for step_number in range(_MOST_STEPS):
        iterate.x[BURN_TIME] = b
        linearise(pieces, monomials, problem, iterate, cell.piece)
        cost = gauss_newton(pieces, monomials, problem, best, iterate, cell)
        if np.isnan(cost):
            return False
        slope = iterate.cost_slope
        if step_number == 0:
            if slope * older_slope >= 0:
                # The cost falls all the way to the end.
                return True
        elif slope * newest_slope < 0:
            older = newest
            older_slope = newest_slope
        else:
            # The Illinois rule keeps one end from standing still.
            older_slope /= 2
        newest = b
        newest_slope = slope

        # The squared cost is at most this much lower anywhere between the two.
        fall = 2 * abs(slope * (newest - older))
        if fall <= _COST_TOLERANCE * cost**2 or cost**2 - fall > problem.budget**2:
            return True
        b = newest - newest_slope * (newest - older) / (newest_slope - older_slope)
    return False
