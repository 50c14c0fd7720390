"""The state map's first half: from a start to the state at each s."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array, Indices
from rsmaps.builder import terms
from rsmaps.builder.plan import DESIRED, Plan
from rsmaps.builder.sampling import OUTPUTS, S_CHECKS, S_NODES, Flights, Segment, Stride, miss_of
from rsmaps.builder.starts import Starts
from rsmaps.builder.survey import Accuracy
from rsmaps.flow.series import Terms
from rsmaps.flow.state_map import START
from rsmaps.patches.ball_fits import ball_fit, combined
from rsmaps.patches.sparse import Monomials
from rsmaps.patches.vectors import lengths
from rsmaps.taylor.integrator import T

# The earliest trajectory is taken to be so many times as early as the ellipsoid's tangent says.
_EARLIER = 1.25
# The share of the desired error by which a Chebyshev series may miss a flight.
_ROUGHNESS = 0.5
_NODES_AND_BETWEEN = np.union1d(S_NODES, S_CHECKS)
_IS_NODE = np.isin(_NODES_AND_BETWEEN, S_NODES)


class Leg(NamedTuple):
    """A segment, with the flights that fix the map's linear terms."""

    segment: Segment
    samples: Array  # (nodes of s, 7, the nominal and both ends of each axis)
    accuracy: Accuracy
    speed: float

    @property
    def desired(self) -> float:
        """km."""
        return DESIRED * self.accuracy.tolerance

    @property
    def nominal(self) -> Array:
        return self.samples[:, :, :1]

    @property
    def slopes(self) -> Array:
        """(nodes of s, 7, start)."""
        return (self.samples[:, :, 1 : 1 + START] - self.samples[:, :, 1 + START :]) / 2


def fly_legs(plan: Plan, starts: Starts, advance: Callable[[float], None]) -> list[Leg] | None:
    """Cuts the flight into segments that Chebyshev's series can follow. None if a trajectory is lost."""
    states = starts.states(plan.integration, ball_fit(1, START).nodes)
    flights, stride = Flights(plan.integration, states, plan.first_s), Stride(plan.first_s, plan.goal)
    legs, earliest = [], 0.0
    while stride.s < plan.goal or earliest < plan.end:
        segment = stride.next()
        samples, accuracy = flights.sample(segment, _NODES_AND_BETWEEN), plan.accuracy(segment)
        if np.isnan(samples).any() or stride.s > 2 * plan.goal + 1:
            return None
        leg = Leg(segment, samples[_IS_NODE], accuracy, plan.speed(samples[:, :, :1]))
        roughness = _miss_between_nodes(samples) / (_ROUGHNESS * leg.desired)
        if roughness > 1 and segment.can_be_halved:
            stride.halve()
            continue
        legs.append(leg)
        flights.advance()
        stride.accept(was_easy=roughness < 0.01)
        earliest = samples[-1, T, 0] - _EARLIER * np.linalg.norm(leg.slopes[-1, T])
        advance(stride.s / plan.goal)
    return legs


def _miss_between_nodes(samples: Array) -> float:
    """A gravity field's terms fall off too slowly for the series' last ones to tell this."""
    series = terms.to_chebyshev(samples[_IS_NODE][:, OUTPUTS], 0)
    between = np.tensordot(chebyshev.chebvander(_NODES_AND_BETWEEN[~_IS_NODE], len(series) - 1), series, 1)
    return miss_of(between - samples[~_IS_NODE][:, OUTPUTS], samples[~_IS_NODE]).whole


class Orders(NamedTuple):
    """Of the terms that are fitted with the cheap forces, and of those that are corrected with all."""

    rough: int
    fine: int  # 0 for a model whose forces are all cheap


class Coast(NamedTuple):
    """Over one leg."""

    powers: Indices  # (terms, start), by degree and without the constant
    coefficients: Array  # (nodes of s, 7, terms)
    blames_fine: bool  # whether the costly forces leave more unfitted than the cheap ones

    def stored(self, leg: Leg) -> Terms:
        scales, length = np.array([1, 1, 1, leg.speed]), leg.segment.length
        nominal = terms.listed(np.zeros((1, START), int), leg.nominal[:, OUTPUTS])
        return terms.joined(
            terms.thinned(nominal, terms.NOMINAL_SHARE * leg.desired, scales, length),
            terms.thinned(
                terms.listed(self.powers, self.coefficients[:, OUTPUTS]), leg.desired, scales, length
            ),
        )


class CoastFitter:
    """Give it the legs in turn."""

    def __init__(self, plan: Plan, starts: Starts, orders: Orders) -> None:
        self._orders, full, rough = orders, plan.integration, plan.integration.rough
        self._rough_fit, self._fine_fit = ball_fit(orders.rough, START), ball_fit(max(orders.fine, 1), START)
        self._rough = Flights(rough, starts.states(rough, self._rough_fit.nodes), plan.first_s)
        if orders.fine > 1:
            self._fine = Flights(full, starts.states(full, self._fine_fit.nodes), plan.first_s)
        self._at_fine_nodes = Monomials(self._rough_fit.powers).at(self._fine_fit.nodes)

    def fit(self, leg: Leg) -> Coast:
        coefficients, left = self._rough_fit.fit(_changes(self._rough, leg.segment))
        if not self._orders.fine:
            return Coast(self._rough_fit.powers, coefficients, blames_fine=False)
        changes = (
            _changes(self._fine, leg.segment)
            if self._orders.fine > 1
            else leg.samples[:, :, 1:] - leg.nominal
        )
        correction, fine_left = self._fine_fit.fit(changes - combined(coefficients, self._at_fine_nodes))
        coefficients[:, :, : correction.shape[2]] += correction
        rough_miss, fine_miss = (miss_of(own[:, OUTPUTS], leg.nominal).whole for own in (left, fine_left))
        return Coast(self._rough_fit.powers, coefficients, fine_miss > 2 * rough_miss)


def _changes(flights: Flights, segment: Segment) -> Array:
    samples = flights.sample(segment)
    flights.advance()
    return samples[:, :, 1:] - samples[:, :, :1]


def gains(legs: list[Leg]) -> Array:
    """(legs, start): the most that each number of a start moves any later position, in desired errors.

    The leg before counts too, since a query may look at both.
    """
    each = []
    for leg in legs:
        moves = leg.slopes[:, :3] - leg.nominal[:, 3:6] * leg.slopes[:, T:]
        each.append(
            lengths(moves.transpose(1, 0, 2).reshape(3, -1)).reshape(-1, START).max(axis=0) / leg.desired
        )
    later = np.maximum.accumulate(np.array(each)[::-1])[::-1]
    return np.vstack([later[:1], later[:-1]]) + 1e-6
