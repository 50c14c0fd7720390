"""Wild observations, and breaks where the orbit changes.

Each is a few more unknowns: a wild one may be anywhere, and past a break the state may be any other. They are
added one at a time, the likeliest first, and a few more than seems to pay, since one fault can mask another
(Rosner, 1983). The variances are found anew each time, as a fault inflates them.
"""

from typing import NamedTuple

import numpy as np

from rsmaps._statistics import chi_square_limit
from rsmaps._types import Array
from rsmaps.determination.estimate import Diagonalised, Variances

# The chance of finding a fault among Gaussian errors. Real ones have longer tails, so it is small.
_CHANCE = 1e-5
_LOOK_AHEAD = 2
# At most this share of the observations can be wild, and so many.
_MOST_SHARE, _MOST = 0.25, 20
# A column that the others explain to this share is no unknown of its own.
_DEPENDENT = 1e-8


class Fault(NamedTuple):
    is_break: bool
    number: int  # among the observations that are used; for a break, the last before it
    columns: Array  # (rows, its unknowns)
    limit: float  # by which it must lower the misfit


def _likeliest(candidates: Array, weights: Array, fitted: Array) -> tuple[int, Array]:
    """Of (candidates, rows, k) columns. `fitted` is the weighted system, whose last column is the misses."""
    weighted = np.pad(weights[:, None] * candidates, ((0, 0), (0, len(fitted) - len(weights)), (0, 0)))
    scales = np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300
    basis = np.linalg.qr(fitted[:, :-1])[0]
    directions, sizes, turns = np.linalg.svd((weighted - basis @ (basis.T @ weighted)) / scales, False)
    residuals = fitted[:, -1] - basis @ (basis.T @ fitted[:, -1])
    best = int((((residuals @ directions) * (sizes > _DEPENDENT)) ** 2).sum(axis=1).argmax())
    return best, candidates[best] / scales[best] @ turns[best, sizes[best] > _DEPENDENT].T


def find_faults(system: Diagonalised, left_out: int) -> list[Fault]:
    """`left_out` is how many observations were found wild before."""
    count, ranked = len(system.seen), np.argsort(system.seen.times)
    wild = system.by_miss.transpose(1, 0, 2)
    breaks = np.cumsum((wild @ system.slopes[:, :, :6])[ranked], axis=0)[:-1]
    faults: list[Fault] = []
    free = np.zeros((len(system.by_miss), 0))
    variances = system.variances(free)
    scores = [variances.misfit]

    def tried(is_break: bool) -> tuple[Variances, Fault]:
        weights = system.weights(variances)
        index, columns = _likeliest(breaks if is_break else wild, weights, system.weighted(weights, free))
        limit = chi_square_limit(_CHANCE / count, max(columns.shape[1], 1))
        fault = Fault(is_break, int(ranked[index]) if is_break else index, columns, limit)
        return system.variances(np.c_[free, columns]), fault

    most = min(_MOST_SHARE * (count + left_out), _MOST) - left_out
    while len(faults) < most and len(faults) <= np.argmin(scores) + _LOOK_AHEAD:
        # A break that cuts off one observation is a wild one, so that kind wins a tie.
        variances, fault = min(
            map(tried, (False, True)), key=lambda own: own[0].misfit + own[1].limit + own[1].is_break
        )
        faults.append(fault)
        free = np.c_[free, fault.columns]
        scores.append(variances.misfit + sum(own.limit for own in faults))
    return faults[: int(np.argmin(scores))]
