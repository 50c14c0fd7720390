"""The cheapest impulse that a map takes to a target, or the proof that there is none.

With the map's error as the slack, an answer is never dearer than the true cheapest impulse, and a collapsed
or folded map needs no special case. Cells are halved, and dropped as their bounds rule a target out. Newton's
method runs from each tame cell that is left and may hold a cheaper answer. Where it finds nothing, halving
goes on until the bounds leave no cell, or a smaller cell gives a better start.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.geometry.cells import Cells, Pairs
from rsmaps.geometry.guess import Guess, fit_guess
from rsmaps.geometry.newton import REACH, Answers, Newton
from rsmaps.geometry.pieces import Piece, Targets, Variables
from rsmaps.patches.vectors import groups, lengths

# Targets that are searched together, and pairs or starts whose arrays fit the processor's cache.
_TARGETS, _BLOCK = 32_768, 4096
_MOST_LEVELS = 60
# Halvings between one search for a target and the next, and how many cells each later search tries.
_LEVELS_BETWEEN_TRIES, _CELLS_A_RETRY = 3, 6
# Past this many pairs, targets go on in two halves. One target with so many is given up.
_MOST_PAIRS, _MOST_PAIRS_A_TARGET = 400_000, 50_000
_ROUNDS, _QUICK_ROUNDS, _HANDOVERS = 50, 14, 4
# With a spread, a plain search that is slow is left to a careful one, whose steps soon shrink to nothing.
_SPREAD_ROUNDS = 16, 30
_ROUNDING = 2e-7
# So many targets repay a test of the whole map for folds, in place of one at each answer.
_MANY_TARGETS = 200


class Solutions(NamedTuple):
    """NaN where there is none."""

    u: Array  # (3, n), in the model's axes
    burn: Array  # in the pieces' own measure; NaN for a coast
    undecided: Mask  # neither reached nor ruled out


class Seeds(NamedTuple):
    """Points of a set that is nearly linear at a fixed s, from which to start."""

    points: Array  # (outputs, n)
    places: Array  # (4, n): u and s
    is_unfolded: Callable[[], bool]  # whether the map is one to one, so that any answer is the cheapest

    def nearest(self, points: Array) -> Array:
        """The place of the seed nearest to each point."""
        own, offsets = (part[:3] - self.points[:3, :1] for part in (self.points, points))
        # Single precision is enough to choose a start, and twice as fast.
        scores = np.vstack([own, -(own**2).sum(axis=0) / 2]).astype(np.float32)
        lifted = np.vstack([offsets, np.ones(points.shape[1])]).T.astype(np.float32)
        blocks = np.split(lifted, range(256, len(lifted), 256))
        return self.places[:, np.concatenate([(block @ scores).argmax(axis=1) for block in blocks])]


class Preimage:
    def __init__(
        self, pieces: Sequence[Piece], variables: Variables, slack: float, seeds: Seeds | None = None
    ) -> None:
        self.pieces, self.variables, self.slack, self.seeds = pieces, variables, slack, seeds

    @cached_property
    def guess(self) -> Guess | None:
        simple = len(self.pieces) == 1 and self.variables == Variables()
        return fit_guess(self.pieces[0], self.slack) if simple else None

    @cached_property
    def roots(self) -> Cells:
        centre = np.zeros((self.variables.total, len(self.pieces)))
        return Cells(self.pieces, self.variables, self.slack, np.arange(len(self.pieces)), centre, centre + 1)

    def cheapest(self, targets: Targets, radius: float = 1.0, any_will_do: bool = False) -> Solutions:
        """Among impulses with |u| <= radius. If `any_will_do`, the search ends with the first."""
        count = targets.points.shape[1]
        solutions = Solutions(np.full((3, count), np.nan), np.full(count, np.nan), np.zeros(count, bool))
        with np.errstate(all="ignore"):
            for start in range(0, count if self.pieces else 0, _TARGETS):
                own = np.arange(start, min(start + _TARGETS, count))
                for whole, part in zip(
                    solutions, _Search(self, targets.take(own), radius, any_will_do).run(), strict=True
                ):
                    whole[..., start : start + _TARGETS] = part
        return solutions

    def at_burns(self, target: Targets, places: Array) -> Array:
        """The least |u| that Newton's method finds for one target at each of these burns; NaN for none."""
        costs, row = np.full(len(places), np.inf), self.variables.burn
        for piece in self.pieces:
            own = np.flatnonzero(
                piece.coast | (np.abs(places - piece.centre[row]) <= piece.half[row] * (1 + _ROUNDING))
            )
            x = np.zeros((self.variables.total, len(own)))
            x[row] = 0.0 if piece.coast else (places[own] - piece.centre[row]) / piece.half[row]
            with np.errstate(all="ignore"):
                found = Newton(piece, self.variables, self.slack).solve(
                    x, target.take(0 * own), np.ones((3, 1)), _ROUNDS, True
                )
            costs[own] = np.minimum(
                costs[own], np.where(piece.coast & np.isfinite(found.cost), 0.0, found.cost)
            )
        return np.where(np.isfinite(costs), costs, np.nan)


class _Search:
    def __init__(self, problem: Preimage, targets: Targets, radius: float, any_will_do: bool) -> None:
        self._any_will_do = any_will_do
        # Whether a target sets as many conditions as there are variables, so that its answers are isolated.
        self._is_determined = targets.lines is None and len(targets.points) == problem.variables.total
        self._problem, self._targets, self._radius = problem, targets, radius * (1 + _ROUNDING)
        count = targets.points.shape[1]
        self._solutions = Solutions(
            np.full((3, count), np.nan), np.full(count, np.nan), np.zeros(count, bool)
        )
        self._cost = np.full(count, np.inf)
        # Where each answer lies, so that another cell need not find it again.
        self._piece, self._x = np.full(count, -1), np.zeros((problem.variables.total, count))

    def run(self) -> Solutions:
        problem, count = self._problem, len(self._cost)
        waits = np.zeros(count, int)
        if guess := problem.guess:
            start = guess(self._targets.points)
            near = np.flatnonzero(lengths(start) < REACH)
            self._newton(0, near, start[:, near], np.ones((3, count))[:, near], _QUICK_ROUNDS, careful=False)
            # What this did not reach is most likely outside, which the bounds show sooner than a search.
            waits += 4 * _LEVELS_BETWEEN_TRIES
        settled = self._from_seeds(problem.seeds) if problem.seeds else np.isfinite(self._cost)
        left, pieces = np.flatnonzero(~settled), len(problem.pieces)
        for part in np.array_split(left, 1 + len(left) * pieces // _MOST_PAIRS) if len(left) else []:
            pairs = Pairs(np.repeat(part, pieces), np.tile(np.arange(pieces), len(part)))
            self._descend(problem.roots, pairs, waits[pairs.target], np.zeros(len(pairs.cell), bool), 0)
        self._solutions.undecided[np.isfinite(self._cost)] = False
        return self._solutions

    def _from_seeds(self, seeds: Seeds) -> Mask:
        """One Newton run for each target, handed from piece to piece.

        Which targets need no further search.
        """
        problem, settled = self._problem, np.zeros(len(self._cost), bool)
        burns = [index for index, piece in enumerate(problem.pieces) if not piece.coast]
        places, pending, owner = (
            seeds.nearest(self._targets.points),
            np.arange(len(settled)),
            np.full(len(settled), -1),
        )
        unfolded = self._any_will_do or (len(settled) > _MANY_TARGETS and seeds.is_unfolded())
        for _ in range(_HANDOVERS if burns else 0):
            local = np.array([problem.pieces[index].variables_at(places[:, pending]) for index in burns])
            best = np.abs(local).max(axis=1).argmin(axis=0)
            moved = np.flatnonzero(best != owner[pending])
            pending, best, starts = pending[moved], best[moved], local[best[moved], :, moved].T
            owner[pending] = best
            for slot, members in groups(best):
                piece = problem.pieces[burns[slot]]
                newton = Newton(piece, problem.variables, problem.slack)
                for block in np.split(members, range(_BLOCK, len(members), _BLOCK)):
                    own = pending[block]
                    found = newton.solve(
                        starts[:, block],
                        self._targets.take(own),
                        np.ones((3, 1)),
                        _QUICK_ROUNDS,
                        confirm=not unfolded,
                    )
                    self._keep(burns[slot], own, found)
                    settled[own], places[:, own] = (
                        (found.alone | unfolded) & np.isfinite(self._cost[own]),
                        piece.place_of(found.x),
                    )
            pending = pending[np.isinf(self._cost[pending]) & np.isfinite(places[0, pending])]
        return settled

    def _tested(self, cells: Cells, pairs: Pairs) -> tuple[Array, Array]:
        radius = np.minimum(self._cost[pairs.target] * (1 - _ROUNDING) - 1e-300, self._radius)
        results = [
            cells.test(self._targets, Pairs(pairs.target[own], pairs.cell[own]), radius[own])
            for own in (slice(start, start + _BLOCK) for start in range(0, max(len(radius), 1), _BLOCK))
        ]
        return np.concatenate([bound for bound, _ in results]), np.hstack([place for _, place in results])

    def _descend(self, cells: Cells, pairs: Pairs, waits: Indices, tried: Mask, depth: int) -> None:
        """A pair `waits` some halvings before it is searched, and is then `tried`."""
        for level in range(depth, _MOST_LEVELS):
            bound, place = self._tested(cells, pairs)
            alive = np.isfinite(bound)
            due = np.flatnonzero(alive & (waits <= 0) & cells.searchable[pairs.cell])
            self._search(
                cells, Pairs(pairs.target[due], pairs.cell[due]), bound[due], place[:, due], tried[due]
            )
            waits = waits - 1
            waits[due] = _LEVELS_BETWEEN_TRIES - 1
            if self._problem.variables.spread:
                # The spread's variables are not halved, so the bounds cannot close. Two searches decide.
                alive[due[tried[due]]] = False
            tried[due] = True
            alive &= ~(tried & np.isfinite(self._cost[pairs.target])) & (bound < self._cost[pairs.target])
            crowded = np.bincount(pairs.target[alive], minlength=len(self._cost)) > _MOST_PAIRS_A_TARGET
            self._solutions.undecided[crowded] = True
            kept = np.flatnonzero(alive & ~crowded[pairs.target])
            if not len(kept):
                return
            pairs, waits, tried = Pairs(pairs.target[kept], pairs.cell[kept]), waits[kept], tried[kept]
            if len(kept) > _MOST_PAIRS // 4 and np.ptp(pairs.target):
                first = pairs.target <= (pairs.target.min() + pairs.target.max()) // 2
                for own in (first, ~first):
                    self._descend(
                        cells, Pairs(pairs.target[own], pairs.cell[own]), waits[own] + 1, tried[own], level
                    )
                return
            cells, pairs, source = cells.halved(pairs)
            waits, tried = waits[source], tried[source]
        self._solutions.undecided[pairs.target] = True

    def _search(self, cells: Cells, pairs: Pairs, bound: Array, place: Array, again: Mask) -> None:
        """A target's most promising cell goes first, since its answer rules out most of the others."""
        if not len(bound):
            return
        variables = self._problem.variables
        outside = np.clip(np.abs(place).max(axis=0) - 1, 0.0, 1.0)
        ranked = np.argsort(4.0 * pairs.target + bound + outside)
        rank = np.empty(len(bound), int)
        rank[ranked] = np.arange(len(bound)) - np.searchsorted(pairs.target[ranked], pairs.target[ranked])
        rank[again & (rank >= _CELLS_A_RETRY)] = -1
        first, last = 0, 1
        while len(own := np.flatnonzero((first <= rank) & (rank < last))):
            if first:
                own = own[np.isfinite(self._tested(cells, Pairs(pairs.target[own], pairs.cell[own]))[0])]
            target, cell = pairs.target[own], pairs.cell[own]
            if first and self._is_determined:
                # A tame cell has one answer, and it is known if the cell's tangent map points to it.
                known = (self._x[:, target] - cells.centre[:, cell]) / cells.half[:, cell]
                same = (self._piece[target] == cells.owner[cell]) & (
                    np.abs(known - place[:, own]).max(axis=0) < 1
                )
                own = own[~(same & cells.tame[cell])]
                target, cell = pairs.target[own], pairs.cell[own]
            for label, members in groups(2 * cells.owner[cell] + (again[own] | ~cells.tame[cell])):
                index, careful = divmod(label, 2)
                start, half = cells.start(cell[members], place[:, own[members]]), cells.half[:, cell[members]]
                ends = (
                    start[variables.burn] + np.outer([-1, 1], half[variables.burn])
                    if variables.window
                    else None
                )
                rounds = _SPREAD_ROUNDS[careful] if variables.spread else _ROUNDS
                self._newton(index, target[members], start, 2 * half[:3], rounds, bool(careful), ends)
            first, last = last, 4 * last

    def _newton(
        self,
        index: int,
        targets: Indices,
        start: Array,
        stride: Array,
        rounds: int,
        careful: bool,
        ends: Array | None = None,
    ) -> None:
        piece, variables = self._problem.pieces[index], self._problem.variables
        newton = Newton(piece, variables, self._problem.slack)
        for block in (slice(first, first + _BLOCK) for first in range(0, len(targets), _BLOCK)):
            own, aims = targets[block], self._targets.take(targets[block])
            found = newton.solve(start[:, block], aims, stride[:, block], rounds, careful)
            self._keep(index, own, found)
            best = np.flatnonzero(np.isfinite(found.cost) & (found.cost == self._cost[own]))
            if careful and self._is_determined and len(best):
                # One cell can hold both sides of a fold, and its search finds either.
                twins, starts = newton.mirrored(found.x[:, best], aims.take(best))
                if len(twins := best[twins]):
                    again = newton.solve(
                        starts, aims.take(twins), stride[:, block][:, twins], rounds, careful
                    )
                    self._keep(index, own[twins], again)
            if ends is not None and not piece.coast and len(left := np.flatnonzero(self._cost[own] > 0)):
                times, strides = ends[:, block][:, left], stride[:, block][:, left]
                found = newton.over_burn_times(
                    found.take(left), times, aims.take(left), strides, rounds, careful
                )
                self._keep(index, own[left], found)

    def _keep(self, index: int, targets: Indices, found: Answers) -> None:
        piece, variables = self._problem.pieces[index], self._problem.variables
        cost, before = (
            np.where(found.cost <= self._radius, 0.0 if piece.coast else found.cost, np.inf),
            self._cost[targets],
        )
        np.minimum.at(self._cost, targets, cost)
        better = np.flatnonzero((cost == self._cost[targets]) & (cost < before))
        own, x = targets[better], found.x.take(better, axis=1)
        self._piece[own], self._x[:, own] = index, x
        if self._any_will_do:
            self._cost[own] = 0.0
        self._solutions.u[:, own] = 0.0 if piece.coast else piece.rotation.T @ piece.chart(x)
        if variables.window:
            row = variables.burn
            self._solutions.burn[own] = (
                np.nan if piece.coast else piece.centre[row] + piece.half[row] * x[row]
            )
