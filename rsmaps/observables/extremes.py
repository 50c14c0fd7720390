"""The least and the greatest value of a coordinate over a set.

Levels are set close together, from the ends of a sample out to loose bounds. The `BoxSolver` says which of
them any trajectory comes within half a step of. So no value lies beyond the furthest of those.
"""

from collections.abc import Callable

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.pieces import Targets
from rsmaps.observables.box_solver import BoxSolver
from rsmaps.observables.burn_boxes import FirstBox

# The step between levels, as a share of the sample's width.
_STEP = 2e-3
# Where most of the sample has fallen, the rest counts as at least this share of its width.
_LEAST_SHARE = 0.03
_MOST_LEVELS = 200_000


def extremes(
    first_boxes: Callable[[Array], list[FirstBox]],
    sample: Array,
    is_flying: Mask,
    radius: float,
    finest: float,
    least: float = -np.inf,
) -> tuple[float, float]:
    """NaN if nothing is reached. No value can be under the `least`.

    `first_boxes` fit this coordinate alone, to a (1,) tolerance.
    """

    def solver_within(slack: float) -> BoxSolver:
        return BoxSolver(first_boxes(np.array([slack])), np.array([slack]), is_for_bounds=True)

    known = sample[is_flying]
    width = max(np.ptp(known) if len(known) else 0.0, _LEAST_SHARE * np.ptp(sample))
    step = max(_STEP * width, finest)
    solver = solver_within(step / 2)
    (lowest,), (highest,) = solver.ranges()
    if highest - lowest > _MOST_LEVELS * step:
        step = (highest - lowest) / _MOST_LEVELS
        solver = solver_within(step / 2)

    levels = np.arange(max(lowest, least), highest + step, step)
    if len(known):
        levels = levels[(levels < known.min()) | (levels > known.max())]
    found = solver.cheapest(Targets(levels[None]), radius, any_will_do=True)
    reached = np.append(levels[np.isfinite(found.u[0]) | found.undecided], known)
    if not len(reached):
        return np.nan, np.nan
    return max(reached.min() - step / 2, least), reached.max() + step / 2
