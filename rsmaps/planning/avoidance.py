"""The cheapest burn that leaves a keep-out zone, by the convex-concave procedure (Lipp and Boyd, 2016).

A convex zone is left by crossing one of its tangents. The elements are all but linear in the impulse, so the
cheapest burn across a tangent with the normal λ is u ∝ Aᵀλ, at the time when Aᵀλ is longest. The encounter
is then linearised again at that burn, which gives the next tangent.

Where that burn would fall, the clearance is linearised too, and the burn must also cross its tangent.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import matvec
from rsmaps.errors import MapError
from rsmaps.flow.ground import NUDGE
from rsmaps.planning.collision import UNCHANGED, Plane
from rsmaps.planning.keep_out import KeepOut, outline
from rsmaps.planning.look_ahead import LookAhead

# Radians between burn times. A cost between two of them is lower by 0.03% at most.
_STEP = 0.05
# The share of the budget for finite differences.
_DIFFERENCE = 0.01
# Tangents that are tried all round the zone, for the first burns.
_TANGENTS = 72
# A burn aims this share of its way past the edge.
_SPARE = 5e-4
# Its cost has settled once it changes by less than this share.
_SETTLED = 1e-4
_MOST_ROUNDS = 30


class TrialBurns(NamedTuple):
    u: Array  # (n, 3)
    nodes: Indices  # among the burn times

    @property
    def costs(self) -> Array:
        """Infinite where there is none."""
        return np.nan_to_num(np.linalg.norm(self.u, axis=1), nan=np.inf)

    @property
    def cheapest(self) -> "TrialBurns | None":
        best = [self.costs.argmin()]
        return TrialBurns(self.u[best], self.nodes[best]) if np.isfinite(self.costs[best]) else None


class _Tangents(NamedTuple):
    """A burn crosses one if its linear change of the elements, along the normal, is at least the distance."""

    normals: Array  # (n, 6)
    distances: Array  # km

    def take(self, which: Indices) -> "_Tangents":
        return _Tangents(self.normals[which], self.distances[which])


def _valleys(costs: Array) -> tuple[Indices, ...]:
    """The tangents, along the first axis, that are no dearer than their neighbours."""
    return np.nonzero((costs <= np.roll(costs, 1, axis=0)) & (costs <= np.roll(costs, -1, axis=0)))


class Avoidance:
    """The `time` is that of the message's states. Burns change those by as much as they change the case's."""

    def __init__(self, look_ahead: LookAhead, time: float, keep_out: KeepOut) -> None:
        self._look_ahead = look_ahead
        self._craft = craft = look_ahead.craft
        self._time = time
        self.keep_out = keep_out
        first = craft.s_at_time_0
        last = craft.last_burn_s(time)
        self.burn_s = np.linspace(first, last, 1 + int(np.ceil((last - first) / _STEP)))
        self._coast = self._elements(np.zeros((3, 1)))
        self._error = craft.flow.error_at(time, time)

    def _elements(self, inputs: Array) -> Array:
        return self.keep_out.encounter.first.elements_of(self._craft.at_time(inputs, self._time).states)

    def changes(self, burns: TrialBurns) -> Array:
        """(n, 6), of the elements."""
        return self._elements(np.vstack([burns.u.T, self.burn_s[burns.nodes]])) - self._coast

    @cached_property
    def slopes(self) -> Array:
        """(burn times, elements, impulse)."""
        count = len(self.burn_s)
        steps = TrialBurns(np.tile(_DIFFERENCE * np.eye(3), (count, 1)), np.repeat(np.arange(count), 3))
        return self.changes(steps).reshape(count, 3, 6).mT / _DIFFERENCE

    def _gains(self, tangents: _Tangents) -> Array:
        """(tangents, burn times): the km across each that the whole budget buys."""
        moves = np.tensordot(tangents.normals, self.slopes, (1, 1))
        return np.sqrt(np.einsum("nki,nki->nk", moves, moves))

    def _across(self, tangents: _Tangents, nodes: Indices | None) -> TrialBurns:
        """The cheapest at these times, or else at any. One that is too dear is cut to the budget."""
        nodes = np.nan_to_num(self._gains(tangents)).argmax(axis=1) if nodes is None else nodes
        moves = np.einsum("ni,nij->nj", tangents.normals, self.slopes[nodes])
        gains = np.linalg.norm(moves, axis=1)
        costs = (1 + _SPARE) * tangents.distances / np.maximum(gains - self._error, 0.0)
        return TrialBurns(np.nan_to_num(moves * (costs.clip(0, 1) / gains)[:, None]), nodes)

    def clearances(self, burns: TrialBurns) -> Array:
        """(n,): the km by which each keeps above the floors."""
        inputs = np.vstack([np.nan_to_num(burns.u).T, self.burn_s[burns.nodes]])
        return self._look_ahead.clearances(inputs, np.full(len(burns.u), self._time))

    def _lifted(
        self, burns: TrialBurns, tangents: _Tangents, near: TrialBurns, clearances: Array
    ) -> TrialBurns:
        """The cheapest that also keep above the floors, by the tangents of `near` ones' `clearances`."""
        steps = (self.clearances(near._replace(u=near.u + NUDGE * axis)) - clearances for axis in np.eye(3))
        upwards = np.stack(list(steps), axis=1) / NUDGE
        needed = self._craft.deepest_graze - clearances + np.vecdot(upwards, near.u)
        across = np.einsum("ni,nij->nj", tangents.normals, self.slopes[burns.nodes])
        distances = (1 + _SPARE) * tangents.distances + self._error * near.costs

        # The least u that meets the floor alone, and the least that meets both.
        alone = upwards * (needed / np.vecdot(upwards, upwards))[:, None]
        inverses: Any = np.linalg.pinv(np.stack([across, upwards], axis=1))
        both = matvec(inverses, np.c_[distances, needed])
        u = np.where((np.vecdot(across, alone) >= distances)[:, None], alone, both)
        u = np.where((np.vecdot(upwards, burns.u) >= needed)[:, None], burns.u, np.nan_to_num(u))
        return burns._replace(u=u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1.0))

    @cached_property
    def _first_tangents(self) -> _Tangents:
        plane = self.keep_out.encounter.likeliest(UNCHANGED).in_plane()
        edge = outline(self.keep_out, plane.covariances[0], _TANGENTS)
        distances = ((edge.points - plane.misses) * edge.normals).sum(axis=1)
        return _Tangents(edge.normals @ plane.by_elements[0], distances)

    def _next_tangents(self, burns: TrialBurns, plane: Plane) -> tuple[_Tangents, Array]:
        """With the km by which each burn is clear of the zone."""
        edge = self.keep_out.edge(plane.misses, plane.covariances)
        margins = ((plane.misses - edge.points) * edge.normals).sum(axis=1)
        normals = np.einsum("ni,nij->nj", edge.normals, plane.by_elements)
        so_far = np.einsum("ni,nij,nj->n", normals, self.slopes[burns.nodes], burns.u)
        return _Tangents(normals, so_far - margins), margins

    def _settled(
        self, tangents: _Tangents, nodes: Indices | None = None, may_fall: bool = False
    ) -> tuple[TrialBurns, bool]:
        """From each tangent, the cheapest burn on the way that is clear by more than the flow's error.

        It also tells whether every search settled. One is lost where the encounter is not short.
        """
        burns = self._across(tangents, nodes)
        guess = None
        best = TrialBurns(np.full(burns.u.shape, np.nan), burns.nodes.copy())
        for _ in range(_MOST_ROUNDS):
            guess = self.keep_out.encounter.likeliest(self.changes(burns), guess)
            tangents, margins = self._next_tangents(burns, guess.in_plane())
            is_better = (margins >= self._error * burns.costs) & (burns.costs < best.costs)
            clearances = self.clearances(burns) if may_fall else np.zeros(len(is_better))
            is_better &= clearances >= 0
            best.u[is_better] = burns.u[is_better]
            best.nodes[is_better] = burns.nodes[is_better]
            last = burns
            burns = self._across(tangents, nodes)
            if may_fall:
                burns = self._lifted(burns, tangents, last, clearances)
            if (np.abs(burns.costs - last.costs) <= _SETTLED * last.costs).all():
                return best, bool(np.isfinite(margins).all())
        return best, False

    def _first_costs(self) -> Array:
        """(first tangents, burn times)."""
        costs = self._first_tangents.distances[:, None] / self._gains(self._first_tangents)
        return np.where(np.isnan(costs), np.inf, costs)

    def cheapest(self) -> tuple[TrialBurns | None, bool]:
        """One burn or None; and whether every search settled, so that None means too small a budget."""
        (valleys,) = _valleys(self._first_costs().min(axis=1))
        found, is_sure = self._settled(self._first_tangents.take(valleys))
        best = found.cheapest
        if best and self.clearances(best)[0] < 0:
            found, is_sure = self._at_each_time()
            best = found.cheapest
            if not (best or is_sure):
                raise MapError("the cheapest burn falls, and another could be neither found nor ruled out")
        return best, is_sure

    def _at_each_time(self) -> tuple[TrialBurns, bool]:
        """As `_settled`: the cheapest that does not fall, in each valley at each burn time."""
        valleys, nodes = _valleys(self._first_costs())
        tangents = self._first_tangents.take(valleys)
        found, is_sure = self._settled(tangents, nodes)
        falls = np.flatnonzero(np.isfinite(found.costs) & (self.clearances(found) < 0))
        if len(falls):
            flying, has_settled = self._settled(tangents.take(falls), nodes[falls], may_fall=True)
            found.u[falls] = flying.u
            is_sure &= has_settled
        return found, is_sure

    def by_burn_time(self) -> Array:
        """The least cost at each, which is infinite where the budget will not do."""
        found, _ = self._at_each_time()
        costs = np.full(len(self.burn_s), np.inf)
        np.minimum.at(costs, found.nodes, found.costs)
        return costs
