"""The local search, by Gauss-Newton: solve the problem on the tangent, move there, and repeat."""

import numpy as np

from rsmaps._types import Array
from rsmaps.geometry.inverse.cells import copy
from rsmaps.geometry.inverse.problem import Problem, Record, Workspace, terms_of
from rsmaps.geometry.inverse.tangent import AIM, solve_tangent
from rsmaps.geometry.pieces import BURN, S
from rsmaps.small.plain import across, length, read
from rsmaps.small.tables import scale
from rsmaps.small.terms import monomials_at, sum_terms

_MOST_STEPS = 30
# A step is the last if the map's curvature over it is under this share of the slack.
_BENT = 0.1
# A short step leaves this share of the miss.
_SHORT = 0.1
# Steps that shrink by less than this factor are accelerated.
_SLOW = 0.2
# The best burn time is found to this share of the cost.
_SETTLED = 1e-7
# A derivative is a sum of terms over their variable, so a variable is kept this far from zero.
_OFF_ZERO = 1e-20


def take_tangent(problem: Problem, room: Workspace, search: Record, piece: int) -> None:
    box, local, jets, count = problem.boxes[piece], search["spare"], search["jets"], search["variables"]
    terms, x, centre, half = terms_of(problem, box), search["x"], box["centre"], box["half"]
    for j in range(count):
        offset = (x[j] - centre[j]) / half[j]
        local[j] = offset + (_OFF_ZERO if offset >= 0 else -_OFF_ZERO)
    monomials_at(terms, local, room.monomials)
    sum_terms(terms, problem.coefficients[piece], room.monomials, jets)
    for j in range(count):
        local[j] = 1 / (local[j] * half[j])
    scale(jets[1 : 1 + count], local, jets[1:])


def whole_step(search: Record, cell: Record, jets: Array) -> float:
    """Sets `next` to the tangent's answer. Gives its cost, or NaN."""
    return solve_tangent(search, read(cell["whitening"]), jets, AIM * search["slack"])


def short_step(search: Record, cell: Record, jets: Array) -> float:
    """Removes only most of the miss, as in Hanke's form of Levenberg and Marquardt's method.

    On a thin set, the tangent's own error can make the whole step call for a huge impulse.
    """
    left = _SHORT * length(across(read(search["point"]) - read(jets[0]), read(search["direction"])))
    is_shorter = left > AIM * search["slack"]
    return solve_tangent(search, read(cell["whitening"]), jets, left) if is_shorter else np.nan


def _outermost(search: Record, box: Record) -> int:
    """The variable of `next` that is furthest outside the piece, or -1."""
    worst, excess, new = -1, 1.0, search["next"]
    for j in range(min(BURN, search["variables"])):
        offset = abs(new[j] - box["centre"][j]) / box["half"][j]
        # Past dv_max an answer is too dear anyway.
        if offset > excess and not search["is_held"][j] and (j == S or abs(new[j]) < 1):
            worst, excess = j, offset
    return worst


def _keep_in_piece(search: Record, cell: Record, box: Record, cost: float) -> float:
    """An active set method: a variable that leaves the piece is held at its edge. Gives the new cost.

    If the piece has no answer, that is infinite, and `next` stays outside.
    """
    new, slope = search["next"], search["slope"]
    copy(search, new, search["spare"])
    j = _outermost(search, box)
    while j >= 0 and not np.isnan(cost):
        new[j] = box["centre"][j] + np.copysign(box["half"][j], new[j] - box["centre"][j])
        search["is_held"][j] = True
        cost = whole_step(search, cell, search["jets"])
        j = _outermost(search, box)
    for j in range(BURN):
        search["is_held"][j] = False
    if np.isnan(cost):
        copy(search, search["spare"], new)
        search["slope"], cost = slope, np.inf
    return cost


def _advance(search: Record, may_accelerate: bool) -> None:
    """Moves x on. Slow steps get Anderson's acceleration, and those that swing wider a shorter stride."""
    x, new, last_step, last_next = search["x"], search["next"], search["last_step"], search["last_next"]
    now, before, shared = 0.0, 0.0, 0.0
    for j in range(search["variables"]):
        now += (new[j] - x[j]) ** 2
        before += last_step[j] ** 2
        shared += (new[j] - x[j]) * last_step[j]
    is_slow = may_accelerate and _SLOW**2 * before < now <= before
    if may_accelerate and now > before and shared < 0:
        search["stride"] *= _SLOW
    for j in range(search["variables"]):
        last_step[j], x[j] = new[j] - x[j], new[j]
        if is_slow:
            x[j] -= (now - shared) / (now - 2 * shared + before) * (new[j] - last_next[j])
        last_next[j] = new[j]


def descend(problem: Problem, room: Workspace, search: Record, cell: Record) -> float:
    """Takes x to the cheapest answer nearby with the same burn time, and keeps that if it is the best so far.

    It starts with the tangent taken. It gives the cost: infinite outside the piece, and NaN if there is none.
    """
    box, search["stride"] = problem.boxes[cell["piece"]], 1.0
    for turn in range(_MOST_STEPS):
        cost = whole_step(search, cell, search["jets"])
        is_whole = not np.isnan(cost)
        if not is_whole and np.isnan(short_step(search, cell, search["jets"])):
            break
        if is_whole and _outermost(search, box) >= 0:
            cost = _keep_in_piece(search, cell, box, cost)
        bent = 0.0
        for j in range(search["variables"]):
            bent += box["bending"][j] * (search["next"][j] - search["x"][j]) ** 2
        if is_whole and bent <= _BENT * search["slack"] * search["stride"] ** 2:
            copy(search, search["next"], search["x"])
            if cost <= search["budget"]:
                search["cost"], search["budget"], search["piece"] = cost, cost, cell["piece"]
                copy(search, search["x"], search["best"])
            return cost
        _advance(search, turn > 0 and is_whole)
        take_tangent(problem, room, search, cell["piece"])
    return np.nan


def descend_over_burns(problem: Problem, room: Workspace, search: Record, cell: Record) -> bool:
    """Whether it found the cheapest over the cell's burn times, by false position on the cost's slope."""
    near, near_slope = search["x"][BURN], search["slope"]
    far, far_slope = cell["centre"][BURN] - np.copysign(cell["half"][BURN], near_slope), np.nan
    for turn in range(_MOST_STEPS):
        burn = far if turn == 0 else far - far_slope * (far - near) / (far_slope - near_slope)
        search["x"][BURN] = burn
        take_tangent(problem, room, search, cell["piece"])
        cost = descend(problem, room, search, cell)
        slope = search["slope"]
        if np.isnan(cost):
            return False
        if turn == 0 and slope * near_slope >= 0:
            return True
        if slope * far_slope < 0:
            near, near_slope = far, far_slope
        elif turn > 0:
            # The Illinois rule keeps one end from standing still.
            near_slope /= 2
        far, far_slope = burn, slope
        # The squared cost is at most this much lower anywhere between the ends.
        fall = 2 * abs(slope * (far - near))
        if fall <= _SETTLED * cost**2 or cost**2 - fall > search["budget"] ** 2:
            return True
    return False
