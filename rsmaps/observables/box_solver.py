"""The inverse problem for any function y of a trajectory, above the ground if need be:

    minimise |u|   subject to   |y(u, b, ξ, η) − target| ≤ slack in each coordinate,   clearance ≥ 0

It is branch and bound over `burn_boxes`, which are made when a target first needs them. The `Solver` is given
a box's polynomial p, with its miss added to the slack. So its cost is a lower bound, and a box for which it
has no answer holds none. Where that miss is within the tolerance, its answer stands. Elsewhere the answer is
mended by defect correction, which solves

    p(x′) = target − (y(x) − p(x))

until y itself meets the target. A box is halved only while it may hold a cheaper answer than that. So a kink,
such as that of the eccentricity at zero, costs few boxes.
"""

import threading
import warnings
from collections import deque
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE, S_VARIABLE, UNCERTAINTY
from rsmaps.errors import RsmapsWarning
from rsmaps.flow.intervals import even_edges
from rsmaps.geometry.inverse.problem import TOLERANCE
from rsmaps.geometry.inverse.solver import Solutions, Solver
from rsmaps.geometry.pieces import Targets, on_principal_axes, with_floor
from rsmaps.observables.burn_boxes import PLACE_OF_S, BoxFitter, FirstBox, InputBox, Outputs, miss_of
from rsmaps.polynomials.mixed_fits import MixedFit
from rsmaps.polynomials.piece import Piece

# The share of a box's tolerance, or of its miss, that the terms which it drops may take.
_DROPPED = 0.4
# A corrected answer aims within this share of the slack, and leaves the rest to its last defect.
_AIM = 0.75
_MOST_CORRECTIONS = 6
# A correction proves nothing, so it is given up after so many of the solver's cells.
_CELLS_TO_CORRECT = 150
# A box that takes more cells than this is quicker to halve. Many targets share them.
_CELLS_IN_A_BOX = 3000
# The solver takes a flat cell to have one valley of cost, and errors can make a whole box flat. So it then
# gets pieces with so many radians of burn times.
_BURNS_IF_UNCERTAIN = 0.5
# A rough box needs only a rough answer.
_TOLERANCE_IF_ROUGH = 0.2
# A box is not halved for a burn that is cheaper by less than this share of dv_max.
_SAME_COST = 1e-3
# Halving has stalled if the errors cause the miss, and so many halvings have not cut it to this share.
_STALLED = 5, 0.6
_MOST_HALVINGS = 40
# For bounds, a box may miss by so many tolerances. Its loose slack then puts the bound further out.
_EXCESS_IN_BOUNDS = 5.0
# A box that stalls with so many times the slack has its answers corrected, or else warned of.
_MOST_SLACKS = 30
# One query may add so many boxes. A target that needs more is undecided.
_MOST_BOXES = 4000
# A box is clear of the ground if its sample is, by this share of that sample's range.
_CLEAR = 0.25


class _Node:
    """A box with its polynomial."""

    def __init__(
        self, box: InputBox, fit: MixedFit, outputs: Outputs, slacks: Array, is_for_bounds: bool
    ) -> None:
        self.box = box
        self.halves: list[_Node] = []
        self._fit = fit
        self._is_for_bounds = is_for_bounds
        # The outputs that must equal their aims. A clearance may pass its own.
        self._equalities = len(slacks) + box.has_free_s

        self.has_fallen = self.has_floor = False
        if outputs.when_clear:
            clearances = fit.values[-1]
            doubt = _CLEAR * np.ptp(clearances) + miss_of(fit)[-1]
            self.has_fallen = clearances.max() + doubt < 0
            self.has_floor = bool(clearances.min() - doubt <= 0)

        # A box that is clear of the ground drops its clearance, and so do its halves.
        self.outputs = outputs if self.has_floor else outputs.when_clear or outputs
        self._tolerances = self.outputs.tolerances
        kept = len(self._tolerances)
        self._misses = np.maximum(miss_of(fit)[:kept] / (1 - _DROPPED), self._tolerances)
        # tight = slack + tolerance, and loose = slack + max(miss, tolerance).
        # Whatever is within the tight slack on the function is within the loose one on the fit.
        self._tight = np.pad(slacks, (0, kept - len(slacks))) + self._tolerances
        self._loose = self._tight + self._misses - self._tolerances
        self._worst = int((self._misses / self._tolerances).argmax())
        self.excess = float(self._misses[self._worst] / self._tolerances[self._worst])

    @cached_property
    def is_final(self) -> bool:
        """Whether its answers stand."""
        halvings, share = _STALLED
        earlier = self.box.excesses
        fit = self._fit
        is_by_errors = fit.by_errors[self._worst] > 2 * fit.by_impulse[self._worst]
        most_excess = _EXCESS_IN_BOUNDS if self._is_for_bounds else 1.0
        # Bounds may miss by more in the coordinates, but not at the floor.
        is_close = self.excess <= most_excess and (self._misses <= self._tolerances)[self._equalities :].all()
        has_stalled = is_by_errors and len(earlier) >= halvings and self.excess > share * earlier[-halvings]
        return bool(is_close or has_stalled or len(earlier) >= _MOST_HALVINGS)

    @property
    def may_be_halved(self) -> bool:
        """Even a final box is, if the solver runs out of cells. But that is no help among the errors."""
        helps_solver = not len(self.outputs.error_axes) and self.box.depth < _MOST_HALVINGS
        return helps_solver or not self.is_final

    @property
    def slack_ratio(self) -> float:
        return float((self._loose / self._tight).max())

    @property
    def roughest(self) -> int:
        """The variable to halve."""
        fit = self._fit
        by_b, by_s = fit.by_times[:, self._worst]
        if max(by_b, by_s) > max(fit.by_impulse[self._worst], fit.by_errors[self._worst]):
            return BURN_TIME if by_b >= by_s else PLACE_OF_S
        return int(self.curvature.diagonal().argmax())

    @property
    def curvature(self) -> Array:
        return self._fit.curvature(self._worst)

    def ranges(self) -> Array:
        """(2, coordinates): bounds on its values."""
        polynomial = self._piece.polynomial
        centre = polynomial.coefficients[polynomial.degrees == 0].sum(axis=0)
        reach = polynomial.bound() - np.abs(centre) + self._loose
        return np.array([centre - reach, centre + reach])[:, : self._equalities]

    @cached_property
    def _piece(self) -> Piece:
        """In u, b, the errors and s."""
        polynomial = self._fit.truncated(self._misses, _DROPPED).plus_constant(np.zeros(len(self._misses)))
        errors = range(PLACE_OF_S + 1, polynomial.variables)
        return Piece.on(polynomial, *self.box.ends).with_variables([*range(PLACE_OF_S), *errors, PLACE_OF_S])

    def _solver(self, slacks: Array, share: float, tolerance: float, most_cells: int | None) -> Solver:
        """Its outputs are over their slacks. A ball of this radius holds the box that those make."""
        piece = self._piece
        piece = piece.with_polynomial(
            piece.polynomial.with_coefficients(piece.polynomial.coefficients / slacks)
        )
        if not (self.box.has_window or len(self.outputs.error_axes)):
            # The solver is quicker without the variables that are idle.
            s = [PLACE_OF_S] if self.box.has_free_s else []
            piece = piece.with_variables([*range(IMPULSE.stop), *s])
        piece = on_principal_axes(piece.with_polynomial(piece.polynomial.in_powers()))
        pieces = [piece]
        if self.box.has_window and len(self.outputs.error_axes):
            edges = even_edges(piece.lower[BURN_TIME], piece.upper[BURN_TIME], _BURNS_IF_UNCERTAIN)
            pieces = [piece.narrowed(BURN_TIME, first, last) for first, last in pairwise(edges)]
        return Solver(pieces, share * np.sqrt(len(slacks)), tolerance, most_cells=most_cells)

    @cached_property
    def _loose_solver(self) -> Solver:
        tolerance = _TOLERANCE_IF_ROUGH if self.excess > 1 else TOLERANCE
        is_last_word = not (self.may_be_halved or self._is_for_bounds)
        return self._solver(self._loose, 1.0, tolerance, None if is_last_word else _CELLS_IN_A_BOX)

    @cached_property
    def _tight_solver(self) -> Solver:
        return self._solver(self._tight, _AIM, TOLERANCE, _CELLS_TO_CORRECT)

    def _aims(self, targets: Targets) -> Array:
        """(outputs, n)."""
        points = self.outputs.nearest_to(targets.points, self._fit.values[0].mean())
        return np.pad(points, ((0, len(self._tolerances) - len(points)), (0, 0)))

    def _solved(
        self, solver: Solver, targets: Targets, points: Array, radius: float, any_will_do: bool
    ) -> Solutions:
        targets = targets._replace(points=points)
        return solver.cheapest(with_floor(targets) if self.has_floor else targets, radius, any_will_do)

    def lower_bound(self, targets: Targets, radius: float, any_will_do: bool) -> Solutions:
        """In the box's own variables."""
        points = self._aims(targets) / self._loose[:, None]
        return self._solved(self._loose_solver, targets, points, radius, any_will_do)

    def variables_of(self, found: Solutions) -> Array:
        b = found.burn if self.box.has_window else np.full(len(found.burn), self.box.interval.first)
        return np.vstack([found.u, b, found.errors[: len(self.outputs.error_axes)], np.nan_to_num(found.s)])

    def inputs_at(self, x: Array) -> Array:
        return self.box.inputs(x[:S_VARIABLE], self.outputs.error_axes)

    def corrected(self, targets: Targets, x: Array, radius: float, any_will_do: bool) -> Array:
        """From (variables, n) answers on the polynomial, to ones on the function itself; or else NaN."""
        aims = self._aims(targets)
        answers = np.full(x.shape, np.nan)
        active = np.arange(x.shape[1])
        for _ in range(_MOST_CORRECTIONS):
            values = self.outputs.function(self.inputs_at(x), x[S_VARIABLE])
            values = self.outputs.nearest_to(values, self._fit.values[0].mean())
            misses = (values - aims[:, active]) / self._tight[:, None]
            misses[self._equalities :] = np.minimum(misses[self._equalities :], 0.0)
            is_met = lengths(misses) <= np.sqrt(len(misses))
            answers[:, active[is_met]] = x[:, is_met]

            defects = (values - self._piece.at(x))[:, ~is_met]
            active = active[~is_met]
            if not len(active):
                break
            points = (aims[:, active] - defects) / self._tight[:, None]
            x = self.variables_of(
                self._solved(self._tight_solver, targets.take(active), points, radius, any_will_do)
            )
            is_found = np.isfinite(x[0])
            x = x[:, is_found]
            active = active[is_found]
            if not len(active):
                break
        return answers


class _Open(NamedTuple):
    """A box that is still to be searched, with the targets that it may serve."""

    parent: _Node | None
    number: int  # among that one's halves, or among the first boxes
    asked: Indices
    least_costs: Array


class BoxSolver:
    """It has a slack for each coordinate. A loose answer only widens bounds, so less is spent on those."""

    def __init__(self, firsts: list[FirstBox], slacks: Array, is_for_bounds: bool = False) -> None:
        self._wholes = firsts
        self._slacks = slacks
        self._is_for_bounds = is_for_bounds
        self._error_count = len(firsts[0].outputs.error_axes)
        self._fitters: dict[Callable[[Array, Array], Array], BoxFitter] = {}
        self._firsts: dict[int, _Node] = {}
        self._count = 0
        self._lock = threading.Lock()

    def _made(self, box: InputBox, outputs: Outputs) -> _Node:
        self._count += 1
        fitter = self._fitters.setdefault(outputs.function, BoxFitter(outputs))
        return _Node(box, fitter.fit(box), outputs, self._slacks, self._is_for_bounds)

    def _first(self, index: int) -> _Node:
        box, outputs = self._wholes[index]
        node = self._made(box, outputs)
        return node if node.is_final else self._made(box.turned_to(node.curvature), outputs)

    def _node(self, parent: _Node | None, index: int) -> _Node:
        with self._lock:
            if parent is None:
                if index not in self._firsts:
                    self._firsts[index] = self._first(index)
                return self._firsts[index]
            if not parent.halves:
                halves = parent.box.halves(parent.roughest, parent.excess)
                parent.halves = [self._made(half, parent.outputs) for half in halves]
            return parent.halves[index]

    def ranges(self) -> Array:
        """(2, coordinates): loose bounds on the function."""
        each = np.array([self._node(None, index).ranges() for index in range(len(self._wholes))])
        return np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)])

    def cheapest(self, targets: Targets, radius: float = 1.0, any_will_do: bool = False) -> Solutions:
        """As `Solver.cheapest`, but the burn is the nominal's s, and the errors are in sigmas."""
        count = targets.points.shape[1]
        inputs = np.full((UNCERTAINTY.start + self._error_count, count), np.nan)
        costs = np.full(count, np.inf) if targets.costs_to_beat is None else targets.costs_to_beat.copy()
        least_in_doubt = np.full(count, np.inf)

        def may_improve(asked: Indices, least_costs: Array) -> Mask:
            return np.isinf(costs[asked]) if any_will_do else least_costs < costs[asked] - _SAME_COST

        # Larger boxes go first, as their answers spare the halving of others.
        queue = deque(
            _Open(None, index, np.arange(count), np.full(count, -_SAME_COST))
            for index in range(len(self._wholes))
        )
        most_boxes = self._count + _MOST_BOXES
        while queue:
            parent, index, asked, least_costs = queue.popleft()
            is_wanted = may_improve(asked, least_costs)
            asked = asked[is_wanted]
            if self._count > most_boxes:
                least_in_doubt[asked] = np.minimum(least_in_doubt[asked], least_costs[is_wanted])
                continue
            if not len(asked) or (node := self._node(parent, index)).has_fallen:
                continue

            own = targets.take(asked)._replace(costs_to_beat=costs[asked])
            found = node.lower_bound(own, radius, any_will_do)
            least_costs = np.where(found.undecided, 0.0, lengths(found.u))
            x = self._answers(node, own, found, radius, any_will_do)
            is_cheaper = lengths(x[IMPULSE]) < costs[asked]
            costs[asked[is_cheaper]] = lengths(x[IMPULSE, is_cheaper])
            inputs[:, asked[is_cheaper]] = node.inputs_at(x[:, is_cheaper])

            is_left = found.undecided if node.is_final else np.isfinite(least_costs)
            if not node.may_be_halved:
                least_in_doubt[asked[is_left]] = 0.0
            elif is_left.any():
                queue += (_Open(node, half, asked[is_left], least_costs[is_left]) for half in (0, 1))

        undecided = np.isfinite(least_in_doubt) & may_improve(np.arange(count), least_in_doubt)
        errors = np.nan_to_num(inputs[UNCERTAINTY])
        return Solutions(inputs[IMPULSE], inputs[BURN_TIME], errors, np.full(count, np.nan), undecided)

    def _answers(
        self, node: _Node, targets: Targets, found: Solutions, radius: float, any_will_do: bool
    ) -> Array:
        """(variables, n): those that stand."""
        x = node.variables_of(found)
        has_one = np.flatnonzero(np.isfinite(x[0]))
        if not len(has_one):
            return x
        if node.is_final and (node.slack_ratio <= _MOST_SLACKS or self._is_for_bounds):
            return x
        corrected = node.corrected(targets.take(has_one), x[:, has_one], radius, any_will_do)
        is_loose = np.isnan(corrected[0]) & node.is_final
        x[:, has_one[~is_loose]] = corrected[:, ~is_loose]
        if is_loose.any():
            ratio = 10 ** np.ceil(np.log10(node.slack_ratio))
            loosely = f"a point counts as reached from up to {ratio:,.0f} times the map's error away"
            warnings.warn(f"the set is so curved here that {loosely}", RsmapsWarning, stacklevel=1)
        return x
