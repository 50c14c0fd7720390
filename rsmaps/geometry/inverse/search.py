"""Branch and bound (Land and Doig, 1960), for one target at a time.

A cell is dropped if a bound shows that it holds nothing cheaper than the best answer so far, or than the
budget. A flat cell, over which the Jacobian keeps its rank, is searched by Gauss-Newton. Any other is halved.

Until there is an answer, only a bound drops a cell, so "unreachable" is a proof. After that, or if the caller
gives a cost to beat, a search also settles its cell. So "cheapest" assumes one valley in each flat cell.
"""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.dynamics.variables import BURN_TIME
from rsmaps.geometry.inverse.bounds import is_ruled_out, separates
from rsmaps.geometry.inverse.cells import Cell, halve, make_model, reset
from rsmaps.geometry.inverse.descent import gauss_newton, linearise, path_curls, search_burn_times
from rsmaps.geometry.inverse.frontier import add_halves, clear, defer, is_empty, take
from rsmaps.geometry.inverse.guess import GUESS_ERROR
from rsmaps.geometry.inverse.linearised import solve_linearised
from rsmaps.geometry.inverse.packing import PackedMap
from rsmaps.geometry.inverse.problem import NO_PIECE, U_END, XI_START, Incumbent, Problem
from rsmaps.geometry.inverse.records import Records
from rsmaps.geometry.inverse.small import ONES, read, unit, write
from rsmaps.geometry.inverse.tables import copy, copy_rows
from rsmaps.geometry.inverse.workspace import Workspace

# What a visit to a cell finds. A searched cell waits in the queue, to see whether any answer turns up.
_NOTHING_BETTER = 0
_SEARCHED = 1
_STILL_OPEN = 2
# While there is no answer, a search over the burn's time is tried once in so many halvings.
_HALVINGS_BETWEEN_TRIES = 3
# A search may settle its cell if it ends within so many half sides of the centre: in it, or in a neighbour.
_NEIGHBOURHOOD = 3.0
# A piece for the whole ball is on its principal axes, so this part of the impulse moves the image least.
_WEAKEST = U_END - 1
# A burn time on the face between two cells is in both, whatever the rounding.
_FACE_MARGIN = 1e-9


class TargetRows(NamedTuple):
    """A row for each target. Any array but the points may have no rows. See `Targets`."""

    points: Array
    directions: Array
    burn_times: Array
    costs_to_beat: Array
    guesses: Array  # (targets, 3)
    guess_tangents: Array  # (targets, outputs, the value there and its three derivatives)


class Answers(NamedTuple):
    """A row for each target. See `Solutions`."""

    u: Array
    burn_times: Array
    errors: Array
    s: Array
    undecided: Mask


def solve_each(
    pieces: PackedMap,
    work: Workspace,
    batch: TargetRows,
    answers: Answers,
    first: int,
    end: int,
    budget: float,
    enough: float,
) -> None:
    """Answers these targets. A search stops at an answer that costs no more than `enough`."""
    tree = work.tree
    if tree.size.in_use == 0:
        reset(tree, work.problem, pieces.domains)
    for target in range(first, end):
        _pose(work.problem, work.best, batch, target, budget)
        is_decided = len(batch.guesses) > 0 and _follow_guess(pieces, work, batch, target)
        # If the cells run out and earlier targets have left some, this one gets a second try with none.
        tries = 2 if tree.size.in_use > len(pieces.domains) else 1
        while tries > 0 and not is_decided:
            tries -= 1
            is_decided = _branch_and_bound(pieces, work, enough)
            if not is_decided:
                reset(tree, work.problem, pieces.domains)
        answers.undecided[target] = not is_decided
        _report(pieces.domains, work.problem, work.best, answers, target)


def _pose(problem: Problem, best: Incumbent, batch: TargetRows, target: int, budget: float) -> None:
    for axis in range(batch.points.shape[1]):
        problem.point[axis] = batch.points[target, axis]
    if len(batch.directions):
        write(problem.direction, unit(read(batch.directions[target])))
    is_burn_time_given = problem.has_burn_time and len(batch.burn_times) > 0
    problem.burn_time = batch.burn_times[target] if is_burn_time_given else np.nan
    best.cost = batch.costs_to_beat[target] if len(batch.costs_to_beat) else np.inf
    best.piece = NO_PIECE
    problem.budget = min(budget, best.cost)


def _report(domains: Records, problem: Problem, best: Incumbent, answers: Answers, target: int) -> None:
    """The answers start as NaN, and stay so where there is none."""
    if best.piece == NO_PIECE:
        return
    x = best.x
    rotation = domains[best.piece].rotation
    for axis in range(U_END):
        answers.u[target, axis] = (
            rotation[0, axis] * x[0] + rotation[1, axis] * x[1] + rotation[2, axis] * x[2]
        )
    if problem.has_burn_time:
        answers.burn_times[target] = x[BURN_TIME]
    if problem.has_s:
        answers.s[target] = x[problem.s]
    for axis in range(min(answers.errors.shape[1], problem.s - XI_START)):
        answers.errors[target, axis] = x[XI_START + axis]


def _follow_guess(pieces: PackedMap, work: Workspace, batch: TargetRows, target: int) -> bool:
    """Gives whether there is an answer next to the guess, which is then the cheapest."""
    problem = work.problem
    iterate = work.iterate
    guess = batch.guesses[target]
    if not guess[0] ** 2 + guess[1] ** 2 + guess[2] ** 2 < (problem.budget + GUESS_ERROR) ** 2:
        return False
    copy(U_END, guess, iterate.x)
    tangent = batch.guess_tangents[target]
    for output in range(len(tangent)):
        iterate.value[output] = tangent[output, 0]
        for j in range(U_END):
            iterate.jacobian[j, output] = tangent[output, 1 + j]
    gauss_newton(pieces, work.monomials, problem, work.best, iterate, work.tree.cells[0])
    return work.best.piece != NO_PIECE and _are_near(problem, iterate.x, guess, ONES, 2 * GUESS_ERROR)


def _branch_and_bound(pieces: PackedMap, work: Workspace, enough: float) -> bool:
    """Gives whether there were cells enough to finish."""
    tree = work.tree
    frontier = work.frontier
    clear(frontier)
    for piece in range(len(pieces.domains)):
        tree.cells[piece].was_searched = False
        defer(frontier, piece)

    while not is_empty(frontier) and work.best.cost > enough:
        cell = tree.cells[take(frontier)]
        if cell.was_searched:
            # A search is no proof. It settles the cell only if some answer has been found by now.
            outcome = _NOTHING_BETTER if work.best.cost < np.inf else _STILL_OPEN
        else:
            outcome = _visit(pieces, work, cell)

        if outcome == _SEARCHED:
            cell.was_searched = True
            defer(frontier, cell.index)
        elif outcome == _STILL_OPEN:
            if not cell.children:
                if tree.size.in_use + 2 > len(tree.cells):
                    return False
                halve(tree, work.problem, cell)
            tree.cells[cell.children].was_searched = False
            tree.cells[cell.children + 1].was_searched = False
            # Flat cells are where answers are found, so the search makes for them first.
            add_halves(frontier, cell.children, not cell.is_flat)
    return True


def _visit(pieces: PackedMap, work: Workspace, cell: Cell) -> int:
    problem = work.problem
    if abs(problem.burn_time - cell.centre[BURN_TIME]) > cell.half[BURN_TIME] * (1 + _FACE_MARGIN):
        return _NOTHING_BETTER
    if not cell.has_model:
        make_model(pieces, work.tree, work.monomials, problem, cell)
    if is_ruled_out(problem, work.lagrangian, cell, work.tree.hessians):
        return _NOTHING_BETTER
    if not cell.is_flat:
        return _STILL_OPEN

    cost = _solve_on_tangent(pieces, work, cell)
    if cost == np.inf or _holds_incumbent(problem, work.best, cell):
        return _NOTHING_BETTER
    if not _is_worth_searching(problem, work.best, cell, cost):
        return _STILL_OPEN
    return _SEARCHED if _search_cell(pieces, work, cell) else _STILL_OPEN


def _solve_on_tangent(pieces: PackedMap, work: Workspace, cell: Cell) -> float:
    """The cost of the proposal, which is the answer on the tangent at the cell's centre; NaN if it has none.

    It is infinite if that answer's multiplier λ, taken as a normal, rules the cell out.
    """
    problem = work.problem
    iterate = work.iterate
    hessians = work.tree.hessians
    copy(problem.variables, cell.centre, iterate.x)
    write(iterate.value, read(cell.value))
    copy_rows(cell.jacobian[: problem.variables], iterate.jacobian)
    iterate.relaxation = 1.0
    cost = solve_linearised(problem, iterate, read(cell.whitening))
    if separates(problem, work.lagrangian, cell, hessians, read(iterate.multiplier)):
        return np.inf
    if not problem.is_uncertain or work.best.cost < np.inf or cost <= problem.budget:
        return cost

    # A cell spans most of the uncertainty, so a tangent at the bound's own step gives a truer plane.
    for j in range(problem.variables):
        iterate.x[j] += work.lagrangian.step[j]
    linearise(pieces, work.monomials, problem, iterate, cell.piece)
    cost = solve_linearised(problem, iterate, read(cell.whitening))
    if separates(problem, work.lagrangian, cell, hessians, read(iterate.multiplier)):
        return np.inf
    return cost


def _holds_incumbent(problem: Problem, best: Incumbent, cell: Cell) -> bool:
    """Whether the best answer is this cell's own valley. One that is merely near may lie across a fold."""
    if best.piece != cell.piece or problem.has_burn_time:
        return False
    return _are_near(problem, best.x, cell.centre, cell.half, 1.0)


def _is_worth_searching(problem: Problem, best: Incumbent, cell: Cell, tangent_cost: float) -> bool:
    if np.isnan(tangent_cost):
        return False
    if tangent_cost <= problem.budget or best.cost < np.inf:
        return True
    # An answer that is too dear is left to the bounds, but a burn time off the centre may be cheaper.
    return problem.has_burn_time and cell.depth % _HALVINGS_BETWEEN_TRIES == 0


def _search_cell(pieces: PackedMap, work: Workspace, cell: Cell) -> bool:
    """A local search from the proposal. Gives whether its outcome may settle the cell."""
    problem = work.problem
    iterate = work.iterate
    x = iterate.x
    copy(problem.variables, iterate.proposal, x)
    if path_curls(problem, pieces.domains[cell.piece], cell.jacobian):
        # The tangent's s means little there, so the search starts within the cell.
        s = problem.s
        x[s] = min(max(x[s], cell.centre[s] - cell.half[s]), cell.centre[s] + cell.half[s])
    is_burn_time_given = not np.isnan(problem.burn_time)
    if is_burn_time_given:
        x[BURN_TIME] = problem.burn_time

    linearise(pieces, work.monomials, problem, iterate, cell.piece)
    if np.isnan(gauss_newton(pieces, work.monomials, problem, work.best, iterate, cell)):
        return False
    if not problem.has_burn_time:
        is_near = _are_near(problem, x, cell.centre, cell.half, _NEIGHBOURHOOD)
        if _may_be_on_a_ridge(work, cell):
            _search_both_sides(pieces, work, cell)
        return is_near
    # With more variables most searches end far off, so where one ends is not held against it.
    if is_burn_time_given or iterate.cost_slope == 0:
        return True
    return search_burn_times(pieces, work.monomials, problem, work.best, iterate, cell)


def _may_be_on_a_ridge(work: Workspace, cell: Cell) -> bool:
    """Whether the Lagrangian ½|u|² − λ·f bends down along the weakest axis, at an answer where u = Jᵀλ."""
    iterate = work.iterate
    normal = read(iterate.multiplier) @ read(cell.whitening)
    cost_squared = 0.0
    along_u = 0.0
    for j in range(U_END):
        cost_squared += iterate.x[j] ** 2
        along_u += iterate.x[j] * (normal @ read(iterate.jacobian[j]))
    bend = normal @ read(work.tree.hessians[cell.index, _WEAKEST, _WEAKEST])
    return bend * cost_squared > along_u > 0


def _search_both_sides(pieces: PackedMap, work: Workspace, cell: Cell) -> None:
    """A ridge has a valley on each side."""
    iterate = work.iterate
    for side in (-1, 1):
        iterate.x[_WEAKEST] = side * work.problem.budget
        linearise(pieces, work.monomials, work.problem, iterate, cell.piece)
        if np.isnan(gauss_newton(pieces, work.monomials, work.problem, work.best, iterate, cell)):
            copy(work.problem.variables, cell.centre, iterate.x)


def _are_near(problem: Problem, a: Array, b: Array, half: Array, halves: float) -> bool:
    """Whether they are within so many half sides of each other, in every variable."""
    is_near = True
    for j in range(problem.variables):
        is_near &= abs(a[j] - b[j]) <= halves * half[j]
    return is_near
