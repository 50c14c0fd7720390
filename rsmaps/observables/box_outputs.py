"""What the boxes of a view's searches fit, and the first of those boxes."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rsmaps._types import Array
from rsmaps.flow.deviations import partials_along
from rsmaps.flow.intervals import Interval, even_edges, intervals_over
from rsmaps.observables.burn_boxes import FirstBox, InputBox, Outputs
from rsmaps.observables.events import MARGIN
from rsmaps.observables.observable import central_differences
from rsmaps.observables.state_views import StateView
from rsmaps.observables.views import View

# From (6, n) states to values.
OfStates = Callable[[Array], Array]

# s is free if the set covers so many radians of its orbit, and is so many times as long as it is at one s.
_LONG = 0.25
_SHORTER = 3
# Radians of s in one of the first boxes.
_LONGEST_ARC = 1.0
# The lateness is resolved until it moves no coordinate by more than this share of its tolerance.
_LATENESS_SHARE = 1 / 3
_MOST_OUTPUTS = 4  # of the solver


@dataclass(frozen=True)
class BoxFunction:
    """A function of the view's states, with a tolerance for each value, for so many sigmas."""

    view: View
    sigmas: float
    of_states: OfStates
    tolerances: Array
    period: float = np.inf  # of the first value

    def at_event(self) -> list[FirstBox]:
        def meet(inputs: Array, _: Array) -> tuple[Array, Array]:
            states, s = self.view.meet(self.view.craft, inputs)
            return self.of_states(states), s

        outputs = self._outputs(meet, self.tolerances)
        return [FirstBox(InputBox.whole(interval), outputs) for interval in self._intervals()]

    def straightest(self) -> list[FirstBox]:
        """With s free, wherever that is possible and takes out a bend."""
        view = self.view
        at_event = self.at_event()
        has_room = len(at_event[0].outputs.tolerances) < _MOST_OUTPUTS
        if not (isinstance(view, StateView) and has_room and self._bends_with_orbit(view)):
            return at_event

        s = view.outline.widest.s
        stored = view.craft.flow.segments.s
        margin = MARGIN * np.ptp(s)
        first, last = np.clip([s.min() - margin, s.max() + margin], stored.min(), stored.max())
        arcs = list(pairwise(even_edges(first, last, _LONGEST_ARC)))
        outputs = self._with_lateness(view)
        # The flow holds no trajectory before its burn. But so late a burn causes little delay.
        late = [own for own in at_event if own.box.interval.last > first]
        early = [own.box.interval for own in at_event if own.box.interval.last <= first]
        return [FirstBox(InputBox.whole(interval, arc), outputs) for interval in early for arc in arcs] + late

    def _intervals(self) -> list[Interval]:
        craft = self.view.craft
        return intervals_over(craft.flow, 0.0, craft.last_burn_s(self.view.event.time))

    def _outputs(self, meet: Callable[[Array, Array], tuple[Array, Array]], tolerances: Array) -> Outputs:
        """`meet` goes from inputs and a box's s, to values and the s at which it took them."""
        craft = self.view.craft

        def with_clearance(inputs: Array, s: Array) -> Array:
            values, s = meet(inputs, s)
            return np.vstack([values, craft.clearances(inputs, s)])

        axes = craft.error_axes(self.view.nominal.s, self.sigmas)
        clear = Outputs(lambda inputs, s: meet(inputs, s)[0], tolerances, axes, self.period)
        if not self.view.may_fall:
            return clear
        return Outputs(with_clearance, np.append(tolerances, craft.floor_tolerance), axes, self.period, clear)

    @np.errstate(all="ignore")
    def _bends_with_orbit(self, view: StateView) -> bool:
        if np.ptp(view.outline.widest.s) < _LONG:
            return False
        inputs = view.craft.scattered(view.event.time, self.sigmas)
        at_one_time = self.of_states(view.meet(view.craft, inputs)[0])
        at_one_s = self.of_states(view.at_s(inputs, np.full(inputs.shape[1], view.nominal.s)).states)
        return bool((np.ptp(at_one_time, axis=1) > _SHORTER * np.ptp(at_one_s, axis=1)).any())

    def _with_lateness(self, view: StateView) -> Outputs:
        """That is the seconds by which a trajectory reaches s after the view's time."""
        of_nominal = self.of_states(view.observable.setting.nominal)

        @np.errstate(all="ignore")
        def meet(inputs: Array, s: Array) -> tuple[Array, Array]:
            found = view.at_s(inputs, s)
            values = self.of_states(found.states)
            # A function need have no value at other times than the view's, and there any will do.
            values = np.where(np.isfinite(values), values, of_nominal)
            return np.vstack([values, found.point[3] - view.event.time]), s

        states, s, _ = view.outline.widest
        by_delay = partials_along(view.craft.flow, central_differences(self.of_states, states), states, s)[
            :, -1
        ]
        tolerances_a_second = (np.abs(by_delay).max(axis=1) / self.tolerances).max()
        return self._outputs(meet, np.append(self.tolerances, _LATENESS_SHARE / tolerances_a_second))
