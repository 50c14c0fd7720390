"""The part of the flow near one time, as pieces for the inverse problem.

Their outputs are r, and the time from that one multiplied by a speed, so that all four are in km.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.flow.blocks import BURN, IMPULSE, SIGMA_RADIUS, STATE, Block, narrowing, reach_of
from rsmaps.flow.flow import Flow
from rsmaps.geometry.pieces import Piece, Variables
from rsmaps.patches.sparse import SparsePolynomial, distinct_rows, powers_of

# A piece is at most this many radians long. High powers of s then fall away, which keeps its bounds tight,
# and the noise is nearly linear in s.
_LONGEST = 0.3
_GRID = np.linspace(0, 1, 25)


@dataclass(frozen=True)
class Slice:
    flow: Flow
    time: float
    speed: float  # km/s
    times: tuple[float, float]  # between which trajectories are wanted; infinite for any
    s: tuple[float, float]  # the same for s
    last_burn: float | None  # the place of the latest burn that counts; None without a window
    sigmas: float  # the radius of the uncertainty; 0 for none
    slack: float  # km
    negligible: float  # terms are dropped while together they are under this

    @property
    def variables(self) -> Variables:
        spread = (6 + 4 * bool(self.flow.noise)) * bool(self.sigmas)
        return Variables(True, self.last_burn is not None, spread)

    def pieces(self) -> list[Piece]:
        first, last = self.times
        segments = np.intersect1d(self.flow.segments_over(*self.s), self.flow.segments_at(first, last))
        found: list[Piece] = []
        for segment in segments:
            coast, *burns = self.flow.blocks(segment)
            started = [block for block in burns if self.last_burn is None or block.lower[3] < self.last_burn]
            for block in (None, *started):
                found += self._cut(segment, coast, block)
        return found

    def _terms(self, coast: Block, block: Block | None, last: float) -> tuple[Indices, Array]:
        parts = [coast.series(bool(self.sigmas)), *([block.series(bool(self.sigmas), last)] if block else [])]
        powers, which = distinct_rows(np.vstack([part.powers for part in parts]))
        table = np.zeros((len(powers), 4, max(part.table.shape[2] for part in parts)))
        for part, rows in zip(parts, np.split(which, [len(parts[0].powers)]), strict=False):
            table[rows, :, : part.table.shape[2]] += part.table
        table *= ((self.sigmas / SIGMA_RADIUS) ** powers[:, STATE].sum(axis=1))[:, None, None]
        return powers, table

    def _cut(self, segment: int, coast: Block, block: Block | None) -> Iterator[Piece]:
        box = block or coast
        upper = box.upper[3] if self.last_burn is None or not block else min(box.upper[3], self.last_burn)
        powers, table = self._terms(
            coast, block, 1.0 if upper == box.upper[3] else (upper - box.centre[3]) / box.half[3]
        )
        start, stop = self.flow.segments.s[segment]
        middle, half = (stop + start) / 2, (stop - start) / 2
        ends = np.clip((np.array(self.s) - middle) / half, -1, 1)
        # Time rises with s, so the ends move in to where bounds on the time are still early or already late.
        for _ in range(3 if np.isfinite(self.times).all() else 0):
            grid = ends[0] + _GRID * (ends[1] - ends[0])
            clock = table[:, 3] @ powers_of(grid, table.shape[2] - 1)
            reach = reach_of(powers, clock, bool((box.half[:3] == 1).all())) + self.slack / self.speed
            early, late = clock[0] + reach < self.times[0], clock[0] - reach > self.times[1]
            if early[-1] or late[0]:
                return
            ends = np.array([grid[early].max(initial=ends[0]), grid[late].min(initial=ends[1])])
        table[0, 3, 0] -= self.time
        table[:, 3] *= self.speed
        edges = np.linspace(ends[0], ends[1], 2 + int(np.ptp(ends) * half / _LONGEST))
        for low, high in pairwise(edges):
            s = middle + half * np.array([low, high])
            lower = np.r_[
                box.lower[:3], s[0], [box.lower[3]] * self.variables.window, -np.ones(self.variables.spread)
            ]
            top = np.r_[box.upper[:3], s[1], [upper] * self.variables.window, np.ones(self.variables.spread)]
            polynomial = self._polynomial(powers, table @ narrowing(table.shape[2], low, high), s)
            yield Piece(polynomial, (top + lower) / 2, (top - lower) / 2, box.rotation, coast=not block)

    def _polynomial(self, powers: Indices, table: Array, s: Array) -> SparsePolynomial:
        sizes = np.abs(table).sum(axis=1).ravel()
        ranked = np.argsort(sizes)
        monomial, clock = np.divmod(ranked[np.cumsum(sizes[ranked]) > self.negligible], table.shape[2])
        own, spread = powers[monomial], self.variables.spread
        columns = [
            own[:, IMPULSE],
            clock,
            own[:, BURN:][:, : int(self.variables.window)],
            own[:, STATE][:, :spread],
        ]
        terms, coefficients = np.column_stack(columns), table[monomial, :, clock].T
        if spread > 6 and self.flow.noise:
            roots = self.sigmas * self.flow.noise.root(s) * np.array([1, 1, 1, self.speed])[:, None, None]
            noise = np.zeros((8, terms.shape[1] + 4), int)
            noise[:, -4:], noise[4:, 3] = np.tile(np.eye(4, dtype=int), (2, 1)), 1
            terms = np.vstack([np.pad(terms, ((0, 0), (0, 4))), noise])
            coefficients = np.hstack([coefficients, roots.mean(axis=2), np.diff(roots)[:, :, 0] / 2])
        return SparsePolynomial(terms, coefficients, curved=self.variables.boxed)
