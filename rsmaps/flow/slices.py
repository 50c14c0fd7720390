"""The part of the flow near one time, as pieces for the solver.

    f(u, b, ξ, η, s) = (r, speed · (t - time)),   so that all four outputs are in km

An arc is part of a segment, and an expansion is the flow over an arc as one explicit polynomial; see `form`.
Each expansion is trimmed to the s at which some trajectory can have a time that is wanted, and is cut into
short pieces. Each piece's box is then shrunk to the impulses that can have such a time, and the piece loses
its negligible terms.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.variables import INPUTS, NOISE, S_VARIABLE, STATE_ERROR, FreeVariables
from rsmaps.errors import RsmapsWarning
from rsmaps.flow.flow import TIME, Flow
from rsmaps.flow.form import EXPANSION_SHARE, Arc, Expansions, ExpansionTolerance, reach_of
from rsmaps.geometry.pieces import Targets, contracted, on_principal_axes, truncated
from rsmaps.polynomials.piece import Piece
from rsmaps.polynomials.powers import powers_of
from rsmaps.polynomials.sparse import Polynomial

# A piece is at most this many radians long. High powers of s then fall away, which keeps its bounds tight,
# and the noise is nearly linear in s.
_LONGEST = 0.3
# One with too many terms is halved while it is longer than this, so up to twice.
_SHORTEST_HALVED = _LONGEST / 4
# The share of the slack that the error has kept for expansions. A slack is at most 1.8 errors.
_OF_SLACK = EXPANSION_SHARE / 1.8
# Expansions that need the slack to be so many times as large are warned of.
_MOST_SLACKS = 5
# This share of what is negligible is dropped before a piece is turned, which makes the turn cheap.
_DROPPED_FIRST = 1 / 4
# Shares of an arc at which it is sampled.
_GRID = np.linspace(0, 1, 25)
# Each round of trimming leaves at best one step of that grid.
_TRIMMING_ROUNDS = 3
# Places in a whole segment at which the nominal's time is sampled.
_FINE_GRID = np.linspace(-1, 1, 513)


class Pieces(NamedTuple):
    pieces: list[Piece]
    slack: float  # km, with whatever they miss the flow by beyond what its error allows for


@dataclass(frozen=True)
class Slice:
    flow: Flow
    time: float
    speed: float  # km/s
    times: tuple[float, float]  # between which trajectories are wanted; infinite for any
    s: tuple[float, float]  # the same for s
    last_burn: float  # the s of the latest burn that counts. That of the first is 0.
    sigmas: float  # the radius of the uncertainty, in sigmas; 0 for none
    slack: float  # km
    negligible: float  # km; terms are dropped while together they are under this
    most_terms: float = 600  # a piece with more is halved, up to twice
    has_burn: bool = True  # False for the coasts alone

    @property
    def free(self) -> FreeVariables:
        """They may be fewer than the case's, as the window may only just have opened.

        ξ keeps its place even if the noise is all the uncertainty.
        """
        has_errors = self.sigmas > 0
        return FreeVariables(self.last_burn > 0, has_errors, has_errors and self.flow.noise is not None)

    def pieces(self) -> Pieces:
        each = [self.pieces_over(arc, self.expansions(arc)) for arc in self.arcs()]
        return Pieces([piece for found in each for piece in found.pieces], max(found.slack for found in each))

    # Arcs.

    def arcs(self) -> list[Arc]:
        """One for each segment, outside which no trajectory is wanted."""
        flow = self.flow
        earliest, latest = self.times
        found = []
        for segment in np.intersect1d(flow.segments_over(*self.s), flow.segments_at(earliest, latest)):
            times = flow.nominal_in(segment, _FINE_GRID)[3]
            delay = flow.form.reach(segment)[3] + 2 * self.slack / self.speed
            (first, last), _ = flow.local(segment, np.array(self.s))
            low = max(first, _FINE_GRID[times + delay < earliest].max(initial=-1))
            high = min(last, _FINE_GRID[times - delay > latest].min(initial=1))
            if low < high:
                found.append(Arc(int(segment), float(low), float(high)))
        return found

    def parts(self, arc: Arc) -> list[Arc]:
        """Equal parts, each no longer than a piece may be."""
        first, last = self._ends_in_s(arc)
        edges = np.linspace(arc.low, arc.high, 2 + int((last - first) / _LONGEST)).tolist()
        return [Arc(arc.segment, low, high) for low, high in pairwise(edges)]

    def _ends_in_s(self, arc: Arc) -> Array:
        return self.flow.s_of(arc.segment, np.array([arc.low, arc.high]))

    def may_reach(self, arc: Arc, targets: Targets) -> Mask:
        """False for a target that is further from the nominal's arc than any trajectory strays."""
        path = self.flow.nominal_in(arc.segment, arc.low + _GRID * (arc.high - arc.low))[:3]
        reach = np.linalg.norm(self.flow.reach(arc.segment)[:3]) + lengths(np.diff(path)).max()
        rays = np.zeros((3, 1)) if targets.directions is None else targets.directions[:3]
        rays = rays / (lengths(rays) + 1e-300)
        is_near = np.zeros(targets.points.shape[1], bool)
        for place in path.T:
            offsets = targets.points[:3] - place[:, None]
            across_ray = offsets - rays * (rays * offsets).sum(axis=0)
            is_near |= lengths(across_ray) <= reach + 2 * self.slack
        return is_near

    # Expansions.

    @cached_property
    def _has_time(self) -> bool:
        """A section has no use for the time."""
        return bool(np.isfinite(self.times).all())

    @cached_property
    def _in_km(self) -> Array:
        return np.array([1, 1, 1, self.speed])

    @cached_property
    def _tolerance(self) -> ExpansionTolerance:
        km = _OF_SLACK * self.slack
        return ExpansionTolerance(km, km / self.speed if self._has_time else np.inf)

    def expansions(self, arc: Arc) -> Expansions:
        """Of f without the noise, in just the variables that can vary, and with s itself as the last."""
        last_burn = self.last_burn if self.has_burn else None
        found = self.flow.form.expansions(arc, self.sigmas, last_burn, self._tolerance)
        return found._replace(pieces=[self._for_solver(piece, arc.segment) for piece in found.pieces])

    def _for_solver(self, piece: Piece, segment: int) -> Piece:
        if not self.free.state_error:
            piece = piece.with_variables([*range(self.free.rows), S_VARIABLE])
        polynomial = piece.polynomial.with_coefficients(piece.polynomial.coefficients * self._in_km)
        polynomial = polynomial.plus_constant(-self.speed * self.time * TIME)
        first, last = self._ends_in_s(Arc(segment, piece.lower[S_VARIABLE], piece.upper[S_VARIABLE]))
        return piece.with_polynomial(polynomial).with_ends(S_VARIABLE, first, last)

    # Pieces.

    def pieces_over(self, part: Arc, expansions: Expansions) -> Pieces:
        """From the expansions of an arc that holds this part."""
        slack = self.slack + expansions.excess * self._tolerance.position
        if not slack < _MOST_SLACKS * self.slack:
            loosely = f"the set is so curved here that a point counts as reached from {slack:.2g} km away"
            warnings.warn(loosely, RsmapsWarning, stacklevel=1)
        # What the last output must lie between, with room for the slack and for the terms that are dropped.
        levels = self.speed * (np.array(self.times) - self.time) + 2 * slack * np.array([-1, 1])
        ends = self._ends_in_s(part)
        pieces: list[Piece] = []
        for whole in expansions.pieces:
            wanted = _trimmed(whole, ends, levels) if self._has_time else ends
            if wanted is not None:
                pieces += self._cut(whole, wanted, levels)
        return Pieces(pieces, slack)

    def _cut(self, whole: Piece, ends: Array, levels: Array) -> Iterator[Piece]:
        """Short pieces between these values of s."""
        pending = list(pairwise(np.linspace(ends[0], ends[1], 2 + int(np.ptp(ends) / _LONGEST))))
        while pending:
            first, last = pending.pop(0)
            piece = self._simplified(whole.narrowed(S_VARIABLE, first, last), levels)
            if piece is None:
                continue
            if len(piece.polynomial) > self.most_terms and last - first > _SHORTEST_HALVED:
                middle = (first + last) / 2
                pending += [(first, middle), (middle, last)]
            else:
                yield piece

    def _simplified(self, piece: Piece, levels: Array) -> Piece | None:
        """None if its last output cannot be between the levels."""
        piece = self._with_noise(truncated(piece, _DROPPED_FIRST * self.negligible))
        reachable = contracted(on_principal_axes(piece), *levels)
        if reachable is None:
            return None
        return truncated(reachable, (1 - _DROPPED_FIRST) * self.negligible)

    def _with_noise(self, piece: Piece) -> Piece:
        """Plus L(s) η, where L Lᵀ is the noise's covariance. L is taken as linear over the piece."""
        if not (self.free.noise and self.flow.noise):
            return piece
        ends = np.array([piece.lower[S_VARIABLE], piece.upper[S_VARIABLE]])
        first, last = self.sigmas * self.flow.noise.root(ends).T * self._in_km
        table = np.stack([(last + first) / 2, (last - first) / 2], axis=1)
        noise = Polynomial.from_table(np.eye(INPUTS, dtype=int)[NOISE], table, [S_VARIABLE])
        polynomial = piece.polynomial.with_new_variables(S_VARIABLE, INPUTS - STATE_ERROR.stop) + noise
        widened = Piece.on(polynomial, piece.lower[:S_VARIABLE], piece.upper[:S_VARIABLE], piece.rotation)
        return widened.with_ends(S_VARIABLE, *ends)


def _trimmed(piece: Piece, ends: Array, levels: Array) -> Array | None:
    """The part of these ends in s where the last output may be between the levels. None if there is none.

    Time rises with s. So each end moves in to where bounds on the time are still early, or already late.
    """
    series = piece.polynomial.series
    time_series = series.coefficients[:, :, 3]
    is_nominal = series.degrees == 0
    for _ in range(_TRIMMING_ROUNDS):
        s = ends[0] + _GRID * (ends[1] - ends[0])
        terms = time_series @ powers_of(piece.local(S_VARIABLE, s), time_series.shape[1] - 1)
        nominal = terms[is_nominal].sum(axis=0)
        reach = reach_of(series.powers, terms, piece.upper - piece.lower)
        is_early = nominal + reach < levels[0]
        is_late = nominal - reach > levels[1]
        if is_early[-1] or is_late[0]:
            return None
        if not (is_early.any() or is_late.any()):
            break
        ends = np.array([s[is_early].max(initial=ends[0]), s[is_late].min(initial=ends[1])])
    return ends
