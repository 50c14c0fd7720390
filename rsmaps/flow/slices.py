"""The part of the flow near one time, as pieces for the inverse problem.

Their outputs are r, and the time from that one multiplied by a speed, so that all four are in km.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rsmaps._types import Array
from rsmaps.flow.flow import Flow
from rsmaps.flow.form import EXPANSION_SHARE, Expansion, reach_of
from rsmaps.geometry.pieces import Piece, S, aligned, contracted, thinned
from rsmaps.patches.polynomial import narrowing
from rsmaps.patches.sparse import powers_of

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
    last_burn: float | None  # the s of the latest burn that counts; None without a window
    sigmas: float  # the radius of the uncertainty; 0 for none
    error: float  # km, of the map across the path
    slack: float  # km
    negligible: float  # terms are dropped while together they are under this
    most_terms: float = 600  # a piece with more is halved, up to twice

    def pieces(self) -> list[Piece]:
        segments = np.intersect1d(self.flow.segments_over(*self.s), self.flow.segments_at(*self.times))
        allowed = EXPANSION_SHARE * self.error / np.array([1, 1, 1, self.speed])
        return [
            piece
            for segment in segments
            for expansion in self.flow.form.expansions(segment, self.sigmas, self.last_burn or 0.0, allowed)
            for piece in self._cut(expansion, self.flow.segments.s[segment])
        ]

    def _cut(self, whole: Expansion, segment: Array) -> Iterator[Piece]:
        table = whole.table * np.array([1, 1, 1, self.speed])[:, None]
        table[0, 3, 0] -= self.speed * self.time
        # What the last output must lie between, with room for the slack and for the terms that are dropped.
        levels = self.speed * (np.array(self.times) - self.time) + 2 * self.slack * np.array([-1, 1])
        middle, half = segment.mean(), np.ptp(segment) / 2
        ends = np.clip((np.array(self.s) - middle) / half, -1, 1)
        # Time rises with s, so the ends move in to where bounds on the time are still early or already late.
        for _ in range(3 if np.isfinite(levels).all() else 0):
            grid = ends[0] + _GRID * (ends[1] - ends[0])
            clock = table[:, 3] @ powers_of(grid, table.shape[2] - 1)
            reach = reach_of(whole.powers, clock, whole.upper - whole.lower)
            early, late = clock[0] + reach < levels[0], clock[0] - reach > levels[1]
            if early[-1] or late[0]:
                return
            ends = np.array([grid[early].max(initial=ends[0]), grid[late].min(initial=ends[1])])
        pending = list(pairwise(np.linspace(ends[0], ends[1], 2 + int(np.ptp(ends) * half / _LONGEST))))
        for low, high in pending:
            part = whole._replace(table=table @ narrowing(table.shape[2], low, high))
            # A quarter of what is negligible goes first, which makes the turn cheap.
            piece = thinned(self._piece(part, middle + half * np.array([low, high])), self.negligible / 4)
            if reachable := contracted(aligned(piece), *levels):
                piece = thinned(reachable, 3 * self.negligible / 4)
                if len(piece.powers) > self.most_terms and (high - low) * half > _LONGEST / 4:
                    pending += pairwise([low, (low + high) / 2, high])
                else:
                    yield piece

    def _piece(self, part: Expansion, s: Array) -> Piece:
        """The same terms in the order of a piece's variables, with those of the noise."""
        own, clock = np.repeat(part.powers, part.table.shape[2], axis=0), np.arange(part.table.shape[2])
        powers = np.insert(own, S, np.resize(clock, len(own)), axis=1)
        coefficients = part.table.transpose(0, 2, 1).reshape(-1, 4)
        if not self.sigmas:
            powers = powers[:, : S + 1 + (self.last_burn is not None)]
        elif self.flow.noise:
            roots = self.sigmas * self.flow.noise.root(s).T * np.array([1, 1, 1, self.speed])
            noise = np.zeros((8, powers.shape[1] + 4), int)
            noise[:, -4:], noise[4:, S] = np.tile(np.eye(4, dtype=int), (2, 1)), 1
            powers = np.vstack([np.pad(powers, ((0, 0), (0, 4))), noise])
            coefficients = np.vstack([coefficients, (roots[1] + roots[0]) / 2, (roots[1] - roots[0]) / 2])
        lower = np.r_[part.lower[:3], s[0], part.lower[3], -np.ones(10)][: powers.shape[1]]
        upper = np.r_[part.upper[:3], s[1], part.upper[3], np.ones(10)][: powers.shape[1]]
        return Piece(powers, coefficients, lower, upper, part.rotation)
