"""The cheapest impulse to each of some targets: in plain Python for a few, and compiled for many."""

import time
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.inverse import search
from rsmaps.geometry.inverse.allowance import OF_PROCESS
from rsmaps.geometry.inverse.guess import fit_guess, guesses_for
from rsmaps.geometry.inverse.packing import pack
from rsmaps.geometry.inverse.problem import TOLERANCE, U_END, free_in
from rsmaps.geometry.inverse.search import Answers, TargetRows
from rsmaps.geometry.inverse.workspace import new_workspace
from rsmaps.geometry.pieces import Targets
from rsmaps.polynomials.patches import ROUNDING, Patches
from rsmaps.polynomials.piece import Piece

# A target that needs more cells than this is undecided.
MOST_CELLS = 2**16
# With an uncertain state it gets this many times fewer, as bounds in so many variables may never close.
_FEWER_IF_UNCERTAIN = 8
# Plain Python takes seconds for so many cells, and then hands the target on to compiled code.
_PLAIN_CELLS = 2000
# So many targets repay the fitting of a guess.
_GUESSED_FROM = 2000
# Compiled code cannot be interrupted, so it first gets so many targets ...
_FIRST_PART = 100
# ... and then four times as many, while a part takes under so many seconds.
_MOMENT = 0.1

Engine = Literal["auto", "plain", "compiled"]


class Solutions(NamedTuple):
    """NaN where there is none."""

    u: Array  # (3, n), over dv_max and in the model's axes
    burn: Array  # its s; NaN for a map that has no b
    errors: Array  # ξ and η, in the unit ball, and zero for no answer; no rows for an exact state
    s: Array  # at which the target is met; NaN for a map of one time
    undecided: Mask  # the search ran out of cells, so an answer, or a cheaper one, may have been missed

    @classmethod
    def of_none(cls, count: int, uncertain_rows: int) -> "Solutions":
        return cls(
            u=np.full((3, count), np.nan),
            burn=np.full(count, np.nan),
            errors=np.zeros((uncertain_rows, count)),
            s=np.full(count, np.nan),
            undecided=np.zeros(count, bool),
        )


class Solver:
    """A target counts as reached from within the `slack`, so that the map's error makes no burn dearer.

    An answer may miss by a few times the `tolerance` more, which is a share of the slack. The "auto" engine
    goes by the process's `allowance`. The "plain" one still hands on a target that takes very many cells.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        slack: float,
        tolerance: float = TOLERANCE,
        engine: Engine = "auto",
        most_cells: int | None = None,
    ) -> None:
        self._pieces = pieces
        self._slack = slack
        self._tolerance = tolerance
        self._engine = engine
        self._packed = pack(pieces, slack)
        self._variables = pieces[0].polynomial.variables
        self._free = free_in(self._variables)
        self._most_cells = most_cells

    def cheapest(
        self,
        targets: Targets,
        radius: float = 1.0,
        any_will_do: bool = False,
        light: bool = False,
        repeats: int = 0,
    ) -> Solutions:
        """Among impulses with |u| <= radius. If `any_will_do`, a search ends with its first answer.

        A `light` call does not count towards loading compiled code, nor do `repeats` of earlier targets.
        """
        batch = self._batch(targets)
        count = len(batch.points)
        answers = self._no_answers(count)
        budget = radius * (1 + ROUNDING)
        enough = budget if any_will_do else 0.0

        is_charged = self._engine == "auto" and not light
        if is_charged:
            OF_PROCESS.spend(targets=count - repeats)
        done = self._run_plain(batch, answers, budget, enough, is_charged) if self._is_plain else 0
        if done < count:
            self._run_compiled(batch, answers, done, budget, enough)
        return Solutions(answers.u.T, answers.burn_times, answers.errors.T, answers.s, answers.undecided)

    @property
    def _is_plain(self) -> bool:
        return self._engine == "plain" or (self._engine == "auto" and not OF_PROCESS.is_spent)

    @property
    def _cell_limit(self) -> int:
        if self._most_cells is not None:
            return self._most_cells
        return MOST_CELLS // _FEWER_IF_UNCERTAIN if self._free.is_uncertain else MOST_CELLS

    @cached_property
    def _guess(self) -> Patches | None:
        if len(self._pieces) > 1 or self._variables > U_END:
            return None
        return fit_guess(self._pieces[0], lambda points, radius: self.cheapest(Targets(points.T), radius).u.T)

    def _batch(self, targets: Targets) -> TargetRows:
        """Each array has the same type in every call, or numba would compile again."""
        points = np.require(targets.points.T, float, ["C", "W"])
        may_be_guessed = targets.directions is None and len(targets.points) > 1
        if len(points) >= _GUESSED_FROM and may_be_guessed and self._guess:
            guesses, tangents = guesses_for(self._guess, self._pieces[0], points)
        else:
            guesses = np.zeros((0, 3))
            tangents = np.zeros((0, 2, 4))
        return TargetRows(
            points=points,
            directions=np.zeros((0, 4)) if targets.directions is None else targets.directions.T.copy(),
            burn_times=np.zeros(0) if targets.burns is None else targets.burns.copy(),
            costs_to_beat=np.zeros(0) if targets.costs_to_beat is None else targets.costs_to_beat.copy(),
            guesses=guesses,
            guess_tangents=tangents,
        )

    def _no_answers(self, count: int) -> Answers:
        return Answers(
            u=np.full((count, 3), np.nan),
            burn_times=np.full(count, np.nan),
            errors=np.zeros((count, self._free.uncertain_rows)),
            s=np.full(count, np.nan),
            undecided=np.zeros(count, bool),
        )

    def _run_plain(
        self, batch: TargetRows, answers: Answers, budget: float, enough: float, is_charged: bool
    ) -> int:
        """Gives how many targets it answered."""
        work = new_workspace(self._packed, self._slack, self._tolerance, min(_PLAIN_CELLS, self._cell_limit))
        for target in range(len(batch.points)):
            if not self._is_plain:
                return target
            start = time.process_time()
            with np.errstate(all="ignore"):
                search.solve_each(self._packed, work, batch, answers, target, target + 1, budget, enough)
            if is_charged:
                OF_PROCESS.spend(seconds=time.process_time() - start)
            if answers.undecided[target]:
                return target
        return len(batch.points)

    def _run_compiled(
        self, batch: TargetRows, answers: Answers, first: int, budget: float, enough: float
    ) -> None:
        from rsmaps.geometry.inverse.compiled import solve_each

        OF_PROCESS.spend_all()
        work = new_workspace(self._packed, self._slack, self._tolerance, self._cell_limit)
        size = _FIRST_PART
        while first < len(batch.points):
            end = min(first + size, len(batch.points))
            start = time.perf_counter()
            solve_each(self._packed, work, batch, answers, first, end, budget, enough)
            if time.perf_counter() - start < _MOMENT:
                size *= 4
            first = end
