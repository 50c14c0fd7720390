"""The flow stored as one map in the state, which serves every burn time and the uncertainty.

A trajectory is named by its start: seven numbers for r, v and t at the s of the case's own state, had it
always coasted. An error in that state is a start. A burn is a change of the start.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rsmaps._cache import Cache
from rsmaps._types import Array, Indices
from rsmaps.flow import refit
from rsmaps.flow.flow import Flow, Located, Segments
from rsmaps.flow.form import CAUSE_BURN, CAUSE_IMPULSE, CAUSE_STATE, SIGMA_RADIUS, Arc, Expansion, Leeway
from rsmaps.flow.series import Series, Terms
from rsmaps.patches.polynomial import narrowing
from rsmaps.patches.sparse import powers_of
from rsmaps.patches.vectors import groups

START = 7
_CACHE_BYTES, _BYTES_A_TERM = 2**27, 300


class StateSegment(NamedTuple):
    coast: Terms  # from the start and s to r and t
    burn: Terms  # from u, the state's error and the s of a burn, to its change of the start; may be empty
    reach: Array  # a bound on how far r and t stray from the nominal's


@dataclass(frozen=True, eq=False)
class _Loaded:
    terms: StateSegment

    @cached_property
    def coast(self) -> Series:
        return Series.of(self.terms.coast)

    @cached_property
    def clock(self) -> Series:
        """The coast's t alone."""
        return Series(self.coast.powers, self.coast.table[:, 3:])

    @cached_property
    def burn(self) -> Series:
        return Series.of(self.terms.burn)

    @cached_property
    def exact_burn(self) -> Series:
        """Without the terms in the state's error."""
        own = ~self.burn.powers[:, 3:].any(axis=1)
        return Series(self.burn.powers[own, :3], self.burn.table[own])


class _Burns(NamedTuple):
    s: Array  # each trajectory's own, when it burns
    slopes: Array  # (7, n): its derivatives in the burn's row of the causes, and in the state's


@dataclass(frozen=True, eq=False)
class StateMap:
    """A `Form`."""

    segments: Segments
    spread: Array  # (7, 6): from the state's error over SIGMA_RADIUS to the start
    burn_segments: int  # so many, from the first, have the terms of a burn
    load: Callable[[int], StateSegment]
    ramps: refit.Ramps | None = None  # see `up_to`
    _cache: Cache = field(default_factory=lambda: Cache(_CACHE_BYTES))
    _recent: Cache = field(default_factory=lambda: Cache(4))
    expands_exactly = False

    def _of(self, segment: int) -> _Loaded:
        def weigh(loaded: _Loaded) -> int:
            return _BYTES_A_TERM * (len(loaded.terms.coast.powers) + len(loaded.terms.burn.powers))

        return self._cache.get(segment, lambda: _Loaded(self.load(segment)), weigh)

    def box_count(self, segment: int) -> int:
        return 1

    def reach(self, segment: int) -> Array:
        return self._of(segment).terms.reach

    def _errors(self, causes: Array) -> Array:
        """(6, n) in the unit ball; no rows for an exact state."""
        return causes[CAUSE_STATE][: 6 * self.spread.any()] / SIGMA_RADIUS

    def _unburned(self, errors: Array) -> Array:
        return self.spread[:, : len(errors)] @ errors

    def starts(self, causes: Array) -> Array:
        starts = self._unburned(self._errors(causes))
        if len(own := np.flatnonzero(causes[CAUSE_IMPULSE].any(axis=0))):
            causes = causes[:, own]
            x = np.vstack([causes[CAUSE_IMPULSE], self._errors(causes)])
            for series, members, local, _ in self._burn_series(x, self._burns(causes).s):
                starts[:, own[members]] += series.at(x[:, members], local)[0]
        return starts

    def values(self, segment: int, starts: Array) -> Array:
        return self._of(segment).coast.in_s(starts)

    def slopes(self, causes: Array, segments: Indices, x: Array) -> Array:
        errors, burns = self._errors(causes), self._burns(causes)
        variables, starts = np.vstack([causes[CAUSE_IMPULSE], errors]), self._unburned(errors)
        by_causes = np.zeros((START, CAUSE_STATE.stop, len(x)))
        by_causes[:, CAUSE_STATE] = self.spread[:, :, None] / SIGMA_RADIUS
        for series, own, local, half in self._burn_series(variables, burns.s):
            change, rate = series.at(variables[:, own], local)
            slopes = series.slopes(variables[:, own], local)
            starts[:, own] += change
            added = np.zeros((START, CAUSE_STATE.stop, len(own)))
            added[:, CAUSE_IMPULSE] = slopes[:, :3]
            added[:, CAUSE_STATE][:, : len(errors)] = slopes[:, 3:] / SIGMA_RADIUS
            added[:, CAUSE_BURN:] += rate[:, None] / half * burns.slopes[:, own]
            by_causes[:, :, own] += added
        return np.einsum("izn,zjn->ijn", self._by_start(starts, segments, x), by_causes)

    def _by_start(self, starts: Array, segments: Indices, x: Array) -> Array:
        """(r and t, start, n): derivatives along a coast."""
        slopes = np.empty((4, START, len(x)))
        for segment, own in groups(segments):
            slopes[:, :, own] = self._of(segment).coast.slopes(starts[:, own], x[own])
        return slopes

    def _burn_series(self, variables: Array, s: Array) -> list[tuple[Series, Indices, Array, float]]:
        """For each segment with burns: its terms, which burns they are, its variable, and half its length."""
        found = []
        for segment, own in groups(np.minimum(self._flow.segment_of(s), self.burn_segments - 1)):
            loaded, (local, half) = self._of(segment), self._flow.local(segment, s[own])
            series = loaded.burn if len(variables) > 3 else loaded.exact_burn
            found.append((series, own, np.clip(local, -1, 1), half))
        return found

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self.segments, self, None)

    def _at_nominal_times(self, errors: Array, nominal_s: Array | float) -> _Burns:
        """Where each coast is when the nominal is at this s."""

        def found() -> _Burns:
            nominal = self._nominal(nominal_s)
            causes = np.vstack([np.zeros((CAUSE_STATE.start, errors.shape[1])), SIGMA_RADIUS * errors])
            coasts = self._flow.at_times(
                causes, nominal.point[3], np.broadcast_to(nominal_s, errors.shape[1])
            )
            starts, slopes = self._unburned(errors), np.empty((START, errors.shape[1]))
            segments, x = self._flow.in_segments(coasts.s)
            for segment, own in groups(segments):
                slopes[1:, own] = -self.spread.T @ self._of(segment).clock.slopes(starts[:, own], x[own])[0]
            slopes[0], slopes[1:] = nominal.rate[3], slopes[1:] / SIGMA_RADIUS
            return _Burns(coasts.s, slopes / coasts.rate[3])

        # Values and slopes are mostly asked for in turn.
        return self._recent.get((errors.tobytes(), np.asarray(nominal_s).tobytes()), found)

    def _nominal(self, s: Array | float) -> Located:
        s = np.atleast_1d(s)
        return self._recent.get(s.tobytes(), lambda: self._flow.at_s(np.zeros((START, len(s))), s))

    def _burns(self, causes: Array) -> _Burns:
        errors, count = self._errors(causes), causes.shape[1]
        b = causes[CAUSE_BURN] if len(causes) > CAUSE_BURN else np.zeros(count)
        if len(errors) and not self.ramps:
            return self._at_nominal_times(errors, b)
        burns = _Burns(b.copy(), np.repeat(np.eye(START, 1), count, axis=1))
        for end, weights, rise in self.ramps.weights(b) if self.ramps and len(errors) else ():
            if len(own := np.flatnonzero(weights)):
                at_end = self._at_nominal_times(errors[:, own], end)
                burns.s[own] += weights[own] * (at_end.s - end)
                burns.slopes[0, own] += rise * (at_end.s - end)
                burns.slopes[1:, own] += weights[own] * at_end.slopes[1:]
        return burns

    def at_burns(self, causes: Array) -> tuple[Array, Array]:
        return self._unburned(self._errors(causes)), self._burns(causes).s

    def up_to(self, last_burn: float) -> "StateMap":
        """An uncertain orbit is early or late, so a burn at a given time falls anywhere along it.

        A burn at a given s of its own has almost the same effect whatever the error, which makes the map
        nearly linear. So that is what the burn's row means here, but for a ramp to each end of the window.
        """
        shifts = [0.0, 0.0]
        for side, end in enumerate((0.0, last_burn) if self.spread.any() else ()):
            lateness = self._at_nominal_times(np.zeros((6, 1)), end).slopes[1:]
            furthest = lateness / (np.linalg.norm(lateness) + 1e-300) * [-1, 1]
            shifts[side] = np.abs(self._at_nominal_times(furthest, end).s - end).max()
        return replace(self, ramps=refit.Ramps.over(last_burn, *shifts))

    def _burned_at_each(self, u: Array, errors: Array, b: Array) -> Array:
        """A `refit.Burned`. What depends on a trajectory alone is worked out once."""
        assert self.ramps
        s = np.repeat(b[:, None], u.shape[1], axis=1)
        for end, weights, _ in self.ramps.weights(b) if len(errors) else ():
            if weights.any():
                s += np.outer(weights, self._at_nominal_times(errors, end).s - end)
        starts, x = np.repeat(self._unburned(errors)[:, None], len(b), axis=1), np.vstack([u, errors])
        for series, own, local, _ in self._burn_series(x, s.ravel()):
            rows, columns = np.divmod(own, u.shape[1])
            powers = np.zeros((series.table.shape[2], *s.shape))
            powers[:, rows, columns] = powers_of(local, len(powers) - 1)
            starts += (series.in_s(x).T @ powers.transpose(2, 0, 1)).transpose(1, 2, 0)
        return starts

    def expansions(self, arc: Arc, sigmas: float, last_burn: float | None, leeway: Leeway) -> list[Expansion]:
        form, whole = self if last_burn is None else self.up_to(last_burn), self._of(arc.segment).coast
        coast = Series(whole.powers, whole.table @ narrowing(whole.table.shape[2], arc.low, arc.high))
        sigmas *= self.spread.any()
        return refit.expansions(coast, self.spread, form._burned_at_each, form.ramps, sigmas, leeway)
