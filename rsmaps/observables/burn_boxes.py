"""Boxes of burns, each with a polynomial of its own for any function of a trajectory.

A box has five variables: the impulse's three, in axes that turn with the orbit; the burn's time b; and s. It
spans the whole ball of errors. Its polynomial is fitted to samples of the function, and has a measured miss.

s is mostly idle, and each trajectory is taken where it meets the map's event. But a set that is long bends
with its orbit, while at one s it is short and nearly linear. There s is free, and one more output says how
late a trajectory is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array
from rsmaps.dynamics.variables import BURN_TIME, IMPULSE, UNCERTAINTY
from rsmaps.errors import MapError
from rsmaps.flow.intervals import Interval
from rsmaps.polynomials.mixed_fits import MixedFit, fit_exact, with_errors
from rsmaps.polynomials.splitting import Box, trimmed

# The place of s among a box's variables. Among the solver's it comes after the errors.
PLACE_OF_S = BURN_TIME + 1
# Enough for half a revolution on a round orbit.
_NODES = chebyshev.chebpts2(13)
# The orders that are tried in the impulse, and with the errors.
_ORDERS = 2, 4, 6, 8
_ERROR_ORDERS = 2, 3, 4, 5
# Below this one a fit lacks the squares of the lesser errors, so its miss tells nothing of the next.
_TELLING_ORDER = 4
# A higher one is not tried unless the miss would be mended if each step divided it by this.
_MOST_IMPROVEMENT = 300
# A box that has been cut is likely to be near a kink, and is given less hope.
_MOST_IMPROVEMENT_IF_CUT = 20
# A step that gains less than this has met a kink, where only a smaller box helps.
_LEAST_IMPROVEMENT = 5
# Between its nodes a fit is taken to miss by so many times as much as at them, even at a kink.
_UNSEEN = 2.0


class Outputs(NamedTuple):
    """What is fitted: the coordinates, then the lateness if s is free, and then the clearance if any."""

    function: Callable[[Array, Array], Array]  # from (inputs, n) and (n,) s, to (outputs, n)
    tolerances: Array  # (outputs,)
    error_axes: Array  # from a unit ball to the uncertainty in sigmas, the most important first; or (0, 0)
    period: float = np.inf  # of the first output
    when_clear: "Outputs | None" = None  # if these have the clearance, the same without. It is the dearest.

    def nearest_to(self, values: Array, reference: float) -> Array:
        if np.isinf(self.period):
            return values
        turns = np.rint((values[:1] - reference) / self.period)
        return np.concatenate([values[:1] - self.period * turns, values[1:]])


@dataclass(frozen=True, eq=False)
class InputBox:
    interval: Interval
    ends: Box
    rotation: Array  # from the interval's axes to its own
    has_free_s: bool
    excesses: tuple[float, ...] = ()  # the misses over the tolerances, of the boxes that it was cut from

    @classmethod
    def whole(cls, interval: Interval, free_s: tuple[float, float] | None = None) -> "InputBox":
        lower, upper = np.transpose([(-1, 1)] * 3 + [(interval.first, interval.last), free_s or (-1, 1)])
        return cls(interval, Box(lower, upper), np.eye(3), has_free_s=bool(free_s))

    @property
    def depth(self) -> int:
        return len(self.excesses)

    @property
    def impulses(self) -> Box:
        return Box(self.ends.lower[IMPULSE], self.ends.upper[IMPULSE])

    @property
    def has_window(self) -> bool:
        return self.interval.last > self.interval.first

    def inputs(self, points: Array, error_axes: Array) -> Array:
        """From rows of its own u and b, and perhaps of the errors."""
        axes = self.rotation @ self.interval.axes(points[BURN_TIME])
        u = np.einsum("nij,in->jn", axes, points[IMPULSE])
        errors = points[UNCERTAINTY]
        return np.vstack([u, points[BURN_TIME], error_axes @ errors if len(errors) else errors])

    def nodes(self, variable: int, is_free: bool) -> Array:
        """At which b or s is sampled."""
        return self.ends.centre[variable] + self.ends.half[variable] * (_NODES if is_free else np.zeros(1))

    def halves(self, variable: int, excess: float) -> list["InputBox"]:
        halves = []
        for half in self.ends.halves(variable):
            in_ball = trimmed(Box(half.lower[IMPULSE], half.upper[IMPULSE]))
            ends = Box(*(np.append(part, end[BURN_TIME:]) for part, end in zip(in_ball, half, strict=True)))
            halves.append(replace(self, ends=ends, excesses=(*self.excesses, excess)))
        return halves

    def turned_to(self, curvature: Array) -> "InputBox":
        """A box of the whole ball, with its axes along those of a `MixedFit.curvature`."""
        return replace(self, rotation=np.linalg.eigh(curvature)[1].T[::-1] @ self.rotation)


class FirstBox(NamedTuple):
    """One of those that cover all the burns, with what is fitted on it."""

    box: InputBox
    outputs: Outputs


def miss_of(fit: MixedFit) -> Array:
    """(outputs,): anywhere in the box."""
    return _UNSEEN * fit.miss


class BoxFitter:
    """Each whole box starts from the orders that the one before needed."""

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self._steps: dict[tuple[int, ...], int] = {_ORDERS: 0, _ERROR_ORDERS: 0}

    def fit(self, box: InputBox) -> MixedFit:
        sample = self._sampler(box)
        exact = self._refined(
            box, _ORDERS, partial(fit_exact, sample, box.impulses), attrgetter("by_impulse")
        )
        count = len(self._outputs.error_axes)
        if not count:
            return exact
        fit = partial(with_errors, exact, sample, box.impulses, errors=count)
        return self._refined(box, _ERROR_ORDERS, fit, attrgetter("by_errors"))

    def _refined(
        self,
        box: InputBox,
        orders: tuple[int, ...],
        fit: Callable[[int], MixedFit],
        part: Callable[[MixedFit], Array],
    ) -> MixedFit:
        """Up the orders, while that promises to bring this part of the miss well within the tolerance."""
        hope = _MOST_IMPROVEMENT_IF_CUT if box.depth else _MOST_IMPROVEMENT
        before = np.inf
        for step in range(1 if box.depth else self._steps[orders], len(orders)):
            trial = fit(orders[step])
            excess = (2 * _UNSEEN * part(trial) / self._outputs.tolerances).max()
            if orders[step] > _TELLING_ORDER and excess > max(before / _LEAST_IMPROVEMENT, 1):
                break
            found = trial
            if excess <= 1 and not box.depth:
                self._steps[orders] = step
            is_hopeless = orders[step] >= _TELLING_ORDER and excess > hope ** (len(orders) - 1 - step)
            if excess <= 1 or is_hopeless:
                break
            before = excess
        return found

    def _sampler(self, box: InputBox) -> Callable[[Array], Array]:
        outputs = self._outputs
        b = box.nodes(BURN_TIME, box.has_window)
        s = box.nodes(PLACE_OF_S, box.has_free_s)
        # An angle is continued from its first value in the box.
        reference: list[float] = []

        def sample(points: Array) -> Array:
            each_time = np.insert(np.tile(points, len(b)), BURN_TIME, np.repeat(b, points.shape[1]), axis=0)
            inputs = box.inputs(each_time, outputs.error_axes)
            # The places of one trajectory stand together, so that the flow works it out once.
            values = outputs.function(np.repeat(inputs, len(s), axis=1), np.tile(s, inputs.shape[1]))
            if not np.isfinite(values).all():
                raise MapError("some allowed trajectories leave the stored flow, or have no finite value")
            reference.append(values[0, -1])
            values = outputs.nearest_to(values, reference[0])
            return values.reshape(len(values), len(b), -1, len(s)).swapaxes(2, 3)

        return sample
