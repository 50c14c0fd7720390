"""The inverse problem for a window, which has too many pieces to make them all for a few targets.

least |u| over the flow = the least, over its short arcs, of the least |u| on each
"""

from dataclasses import replace

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array, Indices, Mask
from rsmaps.astro.vectors import lengths
from rsmaps.flow.form import Arc
from rsmaps.flow.slices import Slice
from rsmaps.geometry.inverse.solver import Solutions, Solver
from rsmaps.geometry.pieces import Targets

# Solvers that are kept, which is enough for a set that goes right round its orbit.
_KEPT = 64


class ArcSolvers:
    """A `Solver` for each short arc, which is made when a target first lies near it.

    With an uncertain orbit the coasts are tried first, since nothing is cheaper than no burn.
    """

    def __init__(self, whole: Slice) -> None:
        if not whole.flow.form.expands_exactly:
            # Its terms come from the burn's time more than from s, so shorter pieces would only be more.
            whole = replace(whole, most_terms=np.inf)
        self._whole = whole
        self._arc_of = {part: arc for arc in whole.arcs() for part in whole.parts(arc)}
        self._solvers = Cache(_KEPT)
        self._expansions = Cache(_KEPT)

    def _solver(self, part: Arc, has_burn: bool) -> Solver | None:
        def made() -> Solver | None:
            whole = replace(self._whole, has_burn=has_burn)
            arc = self._arc_of[part]
            expansions = self._expansions.get((arc, has_burn), lambda: whole.expansions(arc))
            pieces, slack = whole.pieces_over(part, expansions)
            return Solver(pieces, slack) if pieces else None

        return self._solvers.get((part, has_burn), made)

    def cheapest(self, targets: Targets, radius: float = 1.0, any_will_do: bool = False) -> Solutions:
        """As `Solver.cheapest`."""
        count = targets.points.shape[1]
        free = self._whole.free
        best = Solutions.of_none(count, free.uncertain_rows)
        costs = np.full(count, np.inf)
        was_tried = np.zeros(count, bool)

        def is_open() -> Mask:
            return np.isinf(costs) if any_will_do else costs > 0

        is_near = {part: self._whole.may_reach(part, targets) for part in self._arc_of}
        tries_coasts = free.is_uncertain and targets.burns is None
        for has_burn in (False, True) if tries_coasts else (True,):
            for part in self._arc_of:
                asked = np.flatnonzero(is_near[part] & is_open())
                solver = self._solver(part, has_burn) if len(asked) else None
                if solver is None:
                    continue
                repeats = int(was_tried[asked].sum())
                was_tried[asked] = True
                found = solver.cheapest(
                    targets.take(asked), radius, any_will_do or not has_burn, repeats=repeats
                )
                _keep_cheaper(best, costs, asked, found)
                # What the coasts leave undecided is tried again with the burns.
                if has_burn:
                    best.undecided[asked] |= found.undecided
        return best._replace(undecided=best.undecided & is_open())


def _keep_cheaper(best: Solutions, costs: Array, asked: Indices, found: Solutions) -> None:
    """Updates the best and their costs, with what was found for the targets that were asked."""
    new_costs = lengths(found.u)
    is_cheaper = new_costs < costs[asked]
    improved = asked[is_cheaper]
    costs[improved] = new_costs[is_cheaper]
    best.u[:, improved] = found.u[:, is_cheaper]
    best.burn[improved] = found.burn[is_cheaper]
    best.errors[:, improved] = found.errors[:, is_cheaper]
    best.s[improved] = found.s[is_cheaper]
