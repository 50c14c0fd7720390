"""Proofs that a cell cannot reach a target within the budget: planes that part the two."""

import numpy as np

from rsmaps.geometry.inverse.problem import Record
from rsmaps.geometry.pieces import SPREAD, S
from rsmaps.small.plain import ZERO, Small, across, clip, length, read, unit


def _support(cell: Record, normal: Small, weights: Small, first: int, last: int, radius: float) -> float:
    """A bound on how far these variables move the image along a normal, within the box and a ball.

    `weights` turn their bending into its part along the normal.
    """
    square = 0.0
    for j in range(first, last):
        square += (normal @ read(cell["jets"][1 + j])) ** 2
    # Lagrange's bound holds for any multiplier, and this one is exact for a tangent on the ball alone.
    multiplier = np.sqrt(square) / radius
    in_box, in_ball = 0.0, multiplier * radius**2 / 2
    for j in range(first, last):
        gain, bend = normal @ read(cell["jets"][1 + j]), weights @ read(cell["bending"][j])
        centre, half = cell["centre"][j], cell["half"][j]
        in_box += abs(gain) * half + bend * half**2
        slope, curvature = abs(gain - multiplier * centre), multiplier - 2 * bend
        step = slope / curvature if slope < curvature * half else half
        in_ball += slope * step - (curvature * step**2 + multiplier * centre**2) / 2
    return min(in_box, in_ball)


def separates(search: Record, cell: Record, whitened: Small) -> bool:
    """Whether a plane with this normal parts the target from the image. A ray must not run against it."""
    count, normal = search["variables"], whitened @ read(cell["whitening"])
    gap = normal @ (read(search["point"]) - read(cell["jets"][0])) - search["slack"] * length(normal)
    # In a flat cell the bending is the closer bound, as the balls' own curvature makes up for much of it.
    weights = abs(whitened) if cell["is_flat"] else read(ZERO)
    gap -= (abs(whitened) - weights) @ read(cell["remainder"])
    for j in range(S, min(SPREAD, count)):
        gap -= abs(normal @ read(cell["jets"][1 + j])) * cell["half"][j]
        gap -= (weights @ read(cell["bending"][j])) * cell["half"][j] ** 2
    if gap > 0:
        gap -= _support(cell, normal, weights, 0, S, search["budget"])
    return gap > 0 and gap > _support(cell, normal, weights, SPREAD, count, 1.0)


def _overshoot(search: Record, cell: Record, whitened: Small) -> Small:
    """What is left of a miss when the least-squares step that would remove it is cut off at the box."""
    whitening = read(cell["whitening"])
    normal, left = whitened @ whitening, read(ZERO)
    for j in range(search["variables"]):
        slope, half = read(cell["jets"][1 + j]), cell["half"][j]
        left -= min(max((normal @ slope) * half**2, -half), half) * slope
    return whitened + whitening @ left


def is_ruled_out(search: Record, cell: Record) -> bool:
    """Tries the cell's own axes as normals, then the way to the target from its centre, and from its box."""
    whitening, direction = read(cell["whitening"]), read(search["direction"])
    miss = whitening @ (read(search["point"]) - read(cell["jets"][0]))
    beyond = miss - clip(miss, read(cell["reach"]))
    if cell["least_cost"] > search["budget"] or (beyond @ beyond > 0 and direction @ direction == 0):
        return True
    ray = unit(whitening @ direction)
    is_ahead = miss @ ray < 0
    nearest = across(miss, ray) if is_ahead else miss
    normal = nearest - clip(nearest, read(cell["remainder"]))
    for _ in range(2):
        if is_ahead or normal @ ray < 0:
            normal = across(normal, ray)
        if separates(search, cell, normal):
            return True
        normal = _overshoot(search, cell, normal)
    return False
