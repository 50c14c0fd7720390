"""Builds the flow as one map in the state: sample, fit, measure, and refine the orders until it is true."""

from collections.abc import Callable
from typing import NamedTuple

from rsmaps.builder.burns import NO_BURN, BurnFitter, Extent
from rsmaps.builder.checks import Checks
from rsmaps.builder.coasts import CoastFitter, CoastOrders, Leg, fly_legs, sensitivities
from rsmaps.builder.progress import Progress
from rsmaps.builder.sampling import Miss
from rsmaps.builder.spec import REQUIRED, FittedFlow, FlowSpec, Measured, widened_times
from rsmaps.builder.starts import Starts, sample_starts
from rsmaps.dynamics.runge_kutta import T
from rsmaps.flow.form import EXPANSION_SHARE
from rsmaps.flow.state_map import StateSegment

# The order in the start that is tried first.
_FIRST_ORDER = 3
# The cloud has too few starts for a higher one.
_TOP_ORDER = 5
# Of the correction for the costly forces, whose flights take most of a build.
_TOP_CORRECTION_ORDER = 3
# At the top order, the error from an uncertain state may be so many of an exact state's tolerances.
_UNCERTAIN_LIMIT = 30
# An order is not tried unless the miss would be mended if each one divided it by this.
_MOST_IMPROVEMENT = 30
# The exact error is never stated under this share of the tolerance, for the dropped terms that no check saw.
_LEAST_STATED = 0.03


class _Failure(NamedTuple):
    excess: float  # the miss over what is required
    needs_correcting: bool = False


def build_state_map(spec: FlowSpec, progress: Progress) -> FittedFlow | None:
    """None if it cannot meet the tolerance."""
    starts = sample_starts(spec)
    legs = starts and fly_legs(spec, starts, progress.stage("choosing segments", 0.1))
    if not starts or not legs:
        return None
    checks = Checks(spec, starts)
    top = min(spec.settings.order, _TOP_ORDER)
    correction = 1 if spec.integration.equations.is_costly else 0
    orders: CoastOrders | None = CoastOrders(min(_FIRST_ORDER, top), correction)
    while orders:
        advance = progress.stage(f"fitting to order {orders.cheap}", 0.95)
        outcome = _attempt(spec, starts, legs, checks, orders, orders.cheap == top, advance)
        if isinstance(outcome, FittedFlow):
            return outcome
        orders = _refined(orders, outcome, top)
    return None


def _attempt(
    spec: FlowSpec,
    starts: Starts,
    legs: list[Leg],
    checks: Checks,
    orders: CoastOrders,
    is_last: bool,
    advance: Callable[[float], None],
) -> FittedFlow | _Failure:
    """It stops at the first segment that misses."""
    coasts = CoastFitter(spec, starts, orders, legs)
    burns = BurnFitter(spec, starts)
    extent = Extent(starts)
    fitted = FittedFlow(start_spread=starts.error_to_start, end=spec.end)
    for leg, sensitivity in zip(legs, sensitivities(legs), strict=True):
        coast = coasts.fit(leg)
        burn = burns.fit(coast, sensitivity) if leg.has_burns else NO_BURN
        if burn is None:
            # A higher order may give a coast that can be inverted.
            return _Failure(excess=1.0)
        stored = coast.stored(leg)
        exact, uncertain = checks.measure(leg.segment, stored, burn)
        exact = _with_room(exact, least=_LEAST_STATED * leg.accuracy.tolerance)
        # An exact orbit has no such checks, and so states a miss of 0.
        uncertain = _with_room(uncertain)
        excess = _excess(leg, exact, uncertain, is_last)
        if excess > 1:
            return _Failure(excess, coast.needs_correcting)
        if len(burn):
            extent.add(burn)
        times = widened_times(extent.times(stored), exact, leg.speed)
        fitted.rows.append(
            Measured(leg.segment, leg.nominal[[0, -1], T, 0], times, exact, uncertain, leg.accuracy)
        )
        fitted.states.append(StateSegment(stored, burn, extent.reach(stored)))
        advance(len(fitted.rows) / len(legs))
    return fitted


def _with_room(miss: Miss, least: float = 0.0) -> Miss:
    """The error that is stated. It leaves room for the expansions that queries make."""
    return Miss(*(max(part / (1 - EXPANSION_SHARE), least) for part in miss))


def _excess(leg: Leg, exact: Miss, uncertain: Miss, is_last: bool) -> float:
    tolerance = leg.accuracy.tolerance
    limit = max(tolerance, _UNCERTAIN_LIMIT * leg.accuracy.if_exact) if is_last else tolerance
    return max(exact.whole / (REQUIRED * tolerance), uncertain.whole / limit)


def _refined(orders: CoastOrders, failure: _Failure, top: int) -> CoastOrders | None:
    if failure.needs_correcting:
        can_rise = orders.correction < min(_TOP_CORRECTION_ORDER, top)
        return orders._replace(correction=orders.correction + 1) if can_rise else None
    has_hope = orders.cheap < top and failure.excess < _MOST_IMPROVEMENT ** (top - orders.cheap)
    return orders._replace(cheap=orders.cheap + 1) if has_hope else None
