"""The state map's first half: from a start z to the state at each s.

    state(z, s) = nominal(s) + Σₖ cₖ(s) zᵏ

The cₖ are fitted by least squares at each node of s, to flights with just the cheap forces. With a costly
model, the lowest are then corrected by a fit to what all the forces add.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array, Indices
from rsmaps.builder import terms
from rsmaps.builder.sampling import OUTPUTS, S_CHECKS, S_NODES, Flights, Segment, Stride, miss_of
from rsmaps.builder.spec import DESIRED, FlowSpec
from rsmaps.builder.starts import Starts
from rsmaps.builder.survey import Accuracy
from rsmaps.dynamics.integration import SCOUTING, TOLERANCE
from rsmaps.dynamics.runge_kutta import S, T
from rsmaps.flow.state_map import START
from rsmaps.polynomials.ball_fits import BallFit, ball_fit
from rsmaps.polynomials.dense import exponents
from rsmaps.polynomials.powers import largest_on_ball
from rsmaps.polynomials.sparse import Polynomial

# The earliest trajectory is taken to be so many times as early as the linear terms say.
_EARLIER = 1.25
# The share of the desired error by which a Chebyshev series may miss a flight.
_ROUGHNESS = 0.5
# No order follows flights whose even part is over this share of their odd part.
_MOST_NONLINEARITY = 0.25
# A segment is lengthened if it takes under this share of the miss that is allowed.
_EASY = 0.01
# Flights for each term of a fit.
_NODES_A_TERM = 1.8
_NODES_AND_BETWEEN = np.union1d(S_NODES, S_CHECKS)
_IS_NODE = np.isin(_NODES_AND_BETWEEN, S_NODES)


class Leg(NamedTuple):
    """A segment, with the flights that fix the map's linear terms."""

    segment: Segment
    samples: Array  # (nodes of s, 7, the nominal and both ends of each axis)
    accuracy: Accuracy
    speed: float
    has_burns: bool

    @property
    def desired(self) -> float:
        """km."""
        return DESIRED * self.accuracy.tolerance

    @property
    def nominal(self) -> Array:
        return self.samples[:, :, :1]

    @property
    def changes(self) -> Array:
        return self.samples[:, :, 1:] - self.nominal

    @property
    def nonlinearity(self) -> float:
        """The even part of the change in position, over the odd part."""
        positions = self.changes[:, :3]
        even = (positions[:, :, :START] + positions[:, :, START:]) / 2
        return float(np.abs(even).max() / np.abs(self.slopes[:, :3]).max())

    @property
    def slopes(self) -> Array:
        """(nodes of s, 7, start)."""
        return (self.samples[:, :, 1 : 1 + START] - self.samples[:, :, 1 + START :]) / 2


def fly_legs(spec: FlowSpec, starts: Starts, advance: Callable[[float], None]) -> list[Leg] | None:
    """Cuts the flight into segments that Chebyshev's series can follow. None if no state map can do."""
    drifts = starts.drift(spec.integration, 0.0), starts.drift(spec.integration, spec.last_burn)
    first, last_burn = spec.burn_range(drifts)
    stride = Stride(first, spec.goal, spec.is_even)
    flights = starts.flights(spec.integration, ball_fit(1, START).nodes, first)
    legs: list[Leg] = []
    while stride.s < stride.goal:
        # Later burns would leave the cloud, so a segment ends at the last one.
        has_burns = not legs or stride.s < last_burn - 1e-9
        segment = stride.next(until=last_burn if has_burns else np.inf)
        samples = flights.sample(segment, _NODES_AND_BETWEEN)
        if np.isnan(samples).any() or stride.s > 2 * spec.goal + 1:
            return None
        speed = spec.speed(samples[:, :, :1])
        leg = Leg(segment, samples[_IS_NODE], spec.accuracy(segment), speed, has_burns)
        if leg.nonlinearity > _MOST_NONLINEARITY:
            return None
        roughness = _miss_between_nodes(samples) / (_ROUGHNESS * leg.desired)
        if roughness > 1 and segment.can_be_halved:
            stride.halve(segment)
            continue
        legs.append(leg)
        flights.advance()
        stride.accept(segment, was_easy=roughness < _EASY)
        if stride.s >= stride.goal:
            stride.goal = stride.s + _still_needed(spec, starts, leg)
        advance(stride.s / spec.goal)
    return legs


def _still_needed(spec: FlowSpec, starts: Starts, leg: Leg) -> float:
    """The s by which the earliest trajectory falls short of the span's end after this leg."""
    earliest = leg.nominal[-1, T, 0] - _EARLIER * np.abs(leg.slopes[-1, T] @ starts.cloud).max()
    return float((spec.end - earliest) * leg.segment.length / np.ptp(leg.nominal[:, T]))


def _miss_between_nodes(samples: Array) -> float:
    """A gravity field's terms fall off too slowly for the series' last ones to tell this."""
    series = terms.to_chebyshev(samples[_IS_NODE][:, OUTPUTS], 0)
    between = np.tensordot(chebyshev.chebvander(_NODES_AND_BETWEEN[~_IS_NODE], len(series) - 1), series, 1)
    return miss_of(between - samples[~_IS_NODE][:, OUTPUTS], samples[~_IS_NODE]).whole


class CoastOrders(NamedTuple):
    """Of the terms that are fitted with the cheap forces, and of those that are corrected with all."""

    cheap: int
    correction: int  # 0 for a model whose forces are all cheap


class CoastMap(NamedTuple):
    """Over one leg."""

    powers: Indices  # (terms, start), by degree and without the constant
    coefficients: Array  # (nodes of s, 7, terms)
    needs_correcting: bool  # whether the costly forces leave far more unfitted than the cheap ones

    def stored(self, leg: Leg) -> Polynomial:
        """(z, x) → r and t."""
        in_km = np.array([1, 1, 1, leg.speed])
        length = leg.segment.length
        nominal = terms.interpolated_in_s(np.zeros((1, START), int), leg.nominal[:, OUTPUTS])
        nominal = terms.for_storage(nominal, terms.NOMINAL_SHARE * leg.desired, in_km, length=length)
        changes = terms.interpolated_in_s(self.powers, self.coefficients[:, OUTPUTS])
        largest = largest_on_ball(changes.powers[:, :START])
        return nominal + terms.for_storage(changes, leg.desired, in_km, largest, length)


class CoastFitter:
    """Give it the legs in turn."""

    def __init__(self, spec: FlowSpec, starts: Starts, orders: CoastOrders, legs: list[Leg]) -> None:
        s = legs[0].segment.first
        full = spec.integration.loosened(_step_tolerance(spec, legs))
        self._cheap_fit = _cloud_fit(starts, orders.cheap)
        self._correction_fit = None
        self._full_flights = None
        nodes = self._cheap_fit.nodes
        if orders.correction == 1:
            # The legs have already flown both ends of each axis with all the forces.
            self._correction_fit = ball_fit(1, START)
        elif orders.correction:
            self._correction_fit = _cloud_fit(starts, orders.correction)
            self._full_flights = starts.flights(full, self._correction_fit.nodes, s)
        if self._correction_fit:
            nodes = np.hstack([nodes, self._correction_fit.nodes])
        distinct, self._which = np.unique(nodes, axis=1, return_inverse=True)
        self._cheap_flights = starts.flights(full.rough, distinct, s)

    def fit(self, leg: Leg) -> CoastMap:
        changes = _changes(self._cheap_flights, leg.segment)[:, :, self._which.ravel()]
        at_cheap_nodes, at_correction_nodes = np.split(changes, [self._cheap_fit.nodes.shape[1]], axis=2)
        coefficients, cheap_residuals = self._cheap_fit.fit(at_cheap_nodes)
        if not self._correction_fit:
            return CoastMap(self._cheap_fit.powers, coefficients, needs_correcting=False)

        with_all_forces = _changes(self._full_flights, leg.segment) if self._full_flights else leg.changes
        correction, residuals = self._correction_fit.fit(with_all_forces - at_correction_nodes)
        coefficients[:, :, : correction.shape[2]] += correction
        cheap_miss = miss_of(cheap_residuals[:, OUTPUTS], leg.nominal).whole
        correction_miss = miss_of(residuals[:, OUTPUTS], leg.nominal).whole
        return CoastMap(self._cheap_fit.powers, coefficients, correction_miss > 2 * cheap_miss)


def _cloud_fit(starts: Starts, order: int) -> BallFit:
    powers = exponents(order, START)[1:]
    return BallFit(powers, starts.cloud[:, : int(_NODES_A_TERM * len(powers))])


def _step_tolerance(spec: FlowSpec, legs: list[Leg]) -> float:
    """As loose as the desired error allows, if a step's error grows as the square of the flight."""
    radians = np.array([leg.segment.last for leg in legs]) - spec.integration.origin[S]
    shares = [leg.desired / (np.abs(leg.nominal[:, :3]).max() + leg.desired) for leg in legs]
    return float(np.clip((shares / (1 + np.abs(radians)) ** 2).min(), TOLERANCE, SCOUTING))


def _changes(flights: Flights, segment: Segment) -> Array:
    samples = flights.sample(segment)
    flights.advance()
    return samples[:, :, 1:] - samples[:, :, :1]


def sensitivities(legs: list[Leg]) -> Array:
    """(legs, start): the most that each number of a start moves any later position, in desired errors.

    The leg before counts too, since a query may look at both.
    """
    each = []
    for leg in legs:
        moves = leg.slopes[:, :3] - leg.nominal[:, 3:6] * leg.slopes[:, T:]
        each.append(np.linalg.norm(moves, axis=1).max(axis=0) / leg.desired)
    later = np.maximum.accumulate(np.array(each)[::-1])[::-1]
    # None is zero, as they are divided by.
    return np.vstack([later[:1], later[:-1]]) + 1e-6
