"""Cells: boxes within a piece, each with a Taylor model of first order: a tangent and a remainder."""

import numpy as np

from rsmaps._types import Array
from rsmaps.geometry.inverse.problem import Problem, Record, Workspace, terms_of
from rsmaps.geometry.pieces import SPREAD, S
from rsmaps.small.plain import IDENTITY, ONES, length, outer, read, trace, whitening_of, write
from rsmaps.small.terms import monomials_at, shift, sum_terms, take_sizes

# Keeps a whitening finite where the tangent has lost rank.
_RIDGE = 1e-12
# In choosing a cut, the weight of what it takes from the image's thickness, and that of the image's length.
_THICKNESS, _LENGTH = 0.75, 1 / 16


def copy(search: Record, source: Array, target: Array) -> None:
    for j in range(search["variables"]):
        target[j] = source[j]


def _add_cell(
    room: Workspace, search: Record, piece: int, centre: Array, half: Array, whitening: Array
) -> Record:
    cell = room.cells[search["cells"]]
    search["cells"] += 1
    cell["piece"], cell["is_expanded"], cell["children"], cell["depth"] = piece, False, 0, 0
    copy(search, centre, cell["centre"])
    copy(search, half, cell["half"])
    write(cell["whitening"], read(whitening))
    return cell


def plant(problem: Problem, room: Workspace, search: Record) -> None:
    """Starts again, with one cell for each piece."""
    search["cells"] = 0
    for piece in range(len(problem.boxes)):
        box = problem.boxes[piece]
        _add_cell(room, search, piece, box["centre"], box["half"], box["axes"])


def halve(room: Workspace, search: Record, parent: Record) -> None:
    """The first child is the one nearer to zero, where the cheaper answers are."""
    parent["children"], cut = search["cells"], parent["cut"]
    for side in (-1, 1):
        cell = _add_cell(room, search, parent["piece"], parent["centre"], parent["half"], parent["whitening"])
        cell["half"][cut], cell["depth"] = parent["half"][cut] / 2, parent["depth"] + 1
        cell["centre"][cut] += side * np.copysign(cell["half"][cut], parent["centre"][cut])


def expand(problem: Problem, room: Workspace, search: Record, cell: Record) -> None:
    """Gives a cell its Taylor model, from the piece's polynomial about the cell's centre."""
    box, coefficients = problem.boxes[cell["piece"]], room.coefficients
    terms, count, centre, half = terms_of(problem, box), search["variables"], search["x"], search["next"]
    for j in range(count):
        centre[j] = (cell["centre"][j] - box["centre"][j]) / box["half"][j]
        half[j] = cell["half"][j] / box["half"][j]
    shift(terms, problem.coefficients[cell["piece"]], centre, coefficients)
    monomials_at(terms, half, room.monomials)

    # The tangent is taken out of the polynomial. It is whitened from the parent's axes, to keep its digits.
    before = read(cell["whitening"])
    covariance = search["slack"] ** 2 * (before @ before.T) + _RIDGE * read(IDENTITY)
    write(cell["jets"][0], read(coefficients[0]))
    room.monomials[0] = 0.0
    for j in range(count):
        slope = read(coefficients[terms.starts[j]]) * (1 / box["half"][j])
        write(cell["jets"][1 + j], slope)
        room.monomials[terms.starts[j]] = 0.0
        covariance += outer(before @ slope, before @ slope) * cell["half"][j] ** 2
    write(cell["whitening"], whitening_of(covariance) @ before)

    # The sizes of the other terms bound the remainder and its derivatives.
    take_sizes(terms, coefficients, cell["whitening"])
    sum_terms(terms, coefficients, room.monomials, search["jets"])
    _assess(search, cell, search["jets"])
    cell["least_cost"] = _nearest(cell, 0, S) if _nearest(cell, SPREAD, count) <= 1 else np.inf
    cell["is_expanded"] = True


def _assess(search: Record, cell: Record, bounds: Array) -> None:
    """Sets a cell's reach, whether it is flat, and its cut, from bounds on the remainder's jets."""
    whitening, remainder = read(cell["whitening"]), read(bounds[0])
    reach = remainder + search["slack"] * (abs(whitening) @ read(ONES))
    change, best = 0.0 * whitening, -1.0
    for j in range(search["variables"]):
        linear, curved = abs(whitening @ read(cell["jets"][1 + j])) * cell["half"][j], read(bounds[1 + j])
        # By the inequality of the means, a term is at most half its powers times its variables' squares.
        write(cell["bending"][j], curved * (0.5 / cell["half"][j] ** 2))
        reach += linear
        change += outer(curved, linear)
        # Halving a variable that gives the image its thickness leaves the cell no flatter.
        gain = length(curved - _THICKNESS * remainder * linear * linear)
        gain += _LENGTH * length(linear) if j < SPREAD else 0.0
        if gain > best:
            cell["cut"], best = j, gain
    write(cell["remainder"], remainder)
    write(cell["reach"], reach)
    # Beeck's test. `change` bounds the Jacobian's relative change. If its spectral radius is under 1, the
    # Jacobian keeps its rank, so the cell has no fold.
    square = change @ change
    cell["is_flat"] = trace(square @ square) < 1


def _nearest(cell: Record, first: int, last: int) -> float:
    """How near to zero these variables come."""
    square = 0.0
    for j in range(first, last):
        square += max(abs(cell["centre"][j]) - cell["half"][j], 0.0) ** 2
    return np.sqrt(square)
