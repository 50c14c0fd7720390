"""The least and the greatest value of a coordinate over a set.

Levels are set close together, from the ends of a sample out to loose bounds. The `BoxSolver` says which of
them any trajectory comes within half a step of. So no value lies beyond the furthest of those.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.box_solver import BoxSolver
from rsmaps.observables.observable import Cone

# The step between levels, as a share of the sample's width.
_STEP = 2e-3
# Where most of the sample has fallen, the rest counts as at least this share of its width.
_LEAST_SHARE = 0.03
_MOST_LEVELS = 200_000
# A cone is bounded by a pyramid with so many faces, which is 0.9% wider.
_FACES = 24
NO_LIMITS = -np.inf, np.inf


def extremes(
    solver_within: Callable[[float], BoxSolver],
    sample: Array,
    is_flying: Mask,
    radius: float,
    finest: float,
    limits: tuple[float, float] = NO_LIMITS,
) -> tuple[float, float]:
    """NaN if nothing is reached. `solver_within` gives a solver for this coordinate alone, with a slack.

    `limits` are bounds that are known already.
    """
    known = sample[is_flying]
    width = max(np.ptp(known) if len(known) else 0.0, _LEAST_SHARE * np.ptp(sample))
    step = max(_STEP * width, finest)
    solver = solver_within(step / 2)
    (lowest,), (highest,) = solver.ranges()
    if highest - lowest > _MOST_LEVELS * step:
        step = (highest - lowest) / _MOST_LEVELS
        solver = solver_within(step / 2)

    levels = np.arange(max(lowest, limits[0]), min(highest, limits[1]) + step, step)
    if len(known):
        levels = levels[(levels < known.min()) | (levels > known.max())]
    found = solver.cheapest(Targets(levels[None]), radius, any_will_do=True)
    reached = np.append(levels[np.isfinite(found.u[0]) | found.undecided], known)
    if not len(reached):
        return np.nan, np.nan
    return max(reached.min() - step / 2, limits[0]), min(reached.max() + step / 2, limits[1])


def extremes_of_cone(
    cone: Cone, extremes_of: Callable[[Callable[[Array], Array]], tuple[float, float]]
) -> tuple[float, float]:
    """By its support function. `extremes_of` bounds a smooth function of the states.

    A convex cone lies above each of its tangent planes, and below the pyramid that is drawn round it.
    """
    angles = np.linspace(0, 2 * np.pi, _FACES, endpoint=False)
    directions = [np.zeros(2), *np.c_[np.cos(angles), np.sin(angles)]]
    # With its sign, the cone is convex.
    each = cone.sign * np.array([extremes_of(partial(cone.plane, direction)) for direction in directions])
    lows, highs = np.sort(each).T
    axis = lows[0]
    pyramid = axis + (highs.max() - axis) / np.cos(np.pi / _FACES)
    least, greatest = np.sort(cone.sign * np.array([lows.max(), pyramid]))
    return least, greatest
