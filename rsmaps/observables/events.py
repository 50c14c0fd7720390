"""Where along a trajectory its state is taken: where it crosses a plane in position and time,

    n · (r, t) = level.

That plane is the event: either a time, or a section plane. To make a map, a sample of trajectories is flown
to the event (`Outline`). That shows which part of the stored flow the map needs, and how good the flow is
there (`Passage`). Derivatives at an event are in `flow/deviations.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.crossings import LARGEST_MOVE, Crossings, Nominal
from rsmaps.dynamics.variables import FULL_SIZE, IMPULSE
from rsmaps.flow.flow import TIME, Flow
from rsmaps.flow.spacecraft import Spacecraft
from rsmaps.flow.times import GRACE
from rsmaps.observables.coordinates import extent
from rsmaps.polynomials.splitting import Unusable

# What is measured on a sample of trajectories is widened by this share, for those between them.
MARGIN = 0.25
_ANY = -np.inf, np.inf


class Source(Protocol):
    """Of trajectories: the integrator, or a stored flow. For `inputs`, see `dynamics/variables.py`."""

    def at_time(self, inputs: Array, time: float) -> Crossings: ...

    def crossings(self, inputs: Array, nominal: Nominal) -> Crossings: ...


class Flown(NamedTuple):
    """A `Source` for one epoch, of trajectories that were integrated through many epochs at once."""

    then: Crossings
    on_the_section: Callable[[], Crossings]

    def at_time(self, inputs: Array, time: float) -> Crossings:
        return self.then

    def crossings(self, inputs: Array, nominal: Nominal) -> Crossings:
        return self.on_the_section()


class Passage(NamedTuple):
    """The part of a flow in which every trajectory meets an event, and its errors there, in km."""

    times: tuple[float, float]  # the first and the last, in seconds; infinite for any
    s: tuple[float, float]  # the same in s
    error: float  # from the exact state
    uncertain_error: float  # from any state that the maps hold for
    uncertain_across_error: float  # the part of that across the path
    tolerance: float  # the error that the build aimed for
    resolution: float  # the width below which a set counts as collapsed


@dataclass(frozen=True)
class Outline:
    """A sample of a flow's trajectories at an event, which outlines the set."""

    craft: Spacecraft
    event: "Event"

    @cached_property
    def _exact_inputs(self) -> Array:
        return self.craft.scattered(self.event.time)

    @cached_property
    def exact(self) -> Crossings:
        """From the exact state."""
        return self.event.cross(self.craft, self._exact_inputs)

    @cached_property
    def widest(self) -> Crossings:
        """With all the uncertainty that the maps hold for."""
        sigmas = self.craft.free.sigmas
        if not sigmas:
            return self.exact
        return self.event.cross(self.craft, self.craft.scattered(self.event.time, sigmas))

    def require_room_for_noise(self) -> None:
        """Raises if the noise shifts trajectories past an end of the flow. The set would lack them."""
        first, last = self.craft.flow.times_with_noise()
        if self.event.time > last + GRACE:
            raise _too_uncertain()
        if self.event.time < first - GRACE:
            raise Unusable(
                "too-uncertain",
                "so near the earliest burn, the uncertainty reaches back past the start of the stored flow; "
                "use a later time, or build the case again",
            )

    def require_whole(self) -> None:
        """Raises if some trajectory does not meet the event, or if the orbit is too uncertain by then."""
        if np.isnan(self.exact.s).any():
            raise self.event.failure(self._exact_inputs, self.exact, self.craft.dv_max, are_even=True)
        # Only for what it raises, which says more than a lost crossing would.
        _errors_of(self.craft.flow, _segments_at(self.craft.flow, self.event.time)[1])
        if np.isnan(self.widest.s).any():
            raise self.event.failure_by_uncertainty()


def _too_uncertain() -> Unusable:
    cause = "by this time the uncertainty has grown too large for the maps to follow"
    return Unusable("too-uncertain", f"{cause}; use a smaller uncertainty or an earlier time")


def _segments_at(flow: Flow, time: float, leeway: float = 0.0) -> tuple[tuple[float, float], Indices]:
    """Bounds on the flow's t before the missing forces shift it, and the segments that hold those times."""
    leeway += flow.late_by_noise(time)
    times = time - leeway, time + leeway
    return times, flow.segments_at(*times)


def _errors_of(flow: Flow, chosen: Indices) -> Passage:
    """The largest among these segments, with no limit on t or s. Raises if the orbit is too uncertain."""
    segments = flow.segments
    passage = Passage(
        times=_ANY,
        s=_ANY,
        error=float(segments.error[chosen].max()),
        uncertain_error=float(segments.spread_error[chosen].max()),
        uncertain_across_error=float(segments.spread_across_error[chosen].max()),
        tolerance=float(segments.tolerance[chosen].max()),
        resolution=float(segments.resolution[chosen].max()),
    )
    if np.isinf(passage.uncertain_error):
        raise _too_uncertain()
    return passage


class Event(ABC):
    time: float  # at which the nominal meets it
    normal: Array  # n
    crossing: str  # how a catalog says that it was found

    @abstractmethod
    def cross(self, source: Source, inputs: Array) -> Crossings:
        """NaN for a trajectory that does not meet it."""

    def cross_within(self, passage: Passage, craft: Spacecraft, inputs: Array) -> Crossings:
        """The same, for trajectories that are known to meet it there."""
        return self.cross(craft, inputs)

    @abstractmethod
    def passage(self, outline: Outline) -> Passage: ...

    @abstractmethod
    def failure(self, inputs: Array, found: Crossings, dv_max: float, are_even: bool = False) -> Unusable:
        """Why some of these do not meet it. `dv_max` is in km/s. Inputs that `are_even` cover the sphere."""

    def failure_by_uncertainty(self) -> Unusable:
        return _too_uncertain()


@dataclass(frozen=True)
class AtTime(Event):
    time: float
    seconds_a_km: float = 0.0  # 1/c if light takes time, as a trajectory further off is then taken sooner

    normal = TIME
    crossing = "none"

    def cross(self, source: Source, inputs: Array) -> Crossings:
        return source.at_time(inputs, self.time)

    def passage(self, outline: Outline) -> Passage:
        leeway = 0.0
        if self.seconds_a_km:
            leeway = (1 + MARGIN) * extent(outline.widest.states[:3]) * self.seconds_a_km
        times, segments = _segments_at(outline.craft.flow, self.time, leeway)
        return _errors_of(outline.craft.flow, segments)._replace(times=times)

    def failure(self, inputs: Array, found: Crossings, dv_max: float, are_even: bool = False) -> Unusable:
        return cannot_be_integrated()


def cannot_be_integrated() -> Unusable:
    fault = "some allowed trajectories cannot be integrated to this epoch"
    cause = "they meet a singularity of the model, such as a body's centre"
    return Unusable("integration-failed", f"{fault}: {cause}; try a smaller dv_max or an earlier epoch")


class AtPlane(Event):
    """Through the nominal position, across the nominal velocity."""

    crossing = "regularised"

    def __init__(self, nominal: Nominal) -> None:
        self._nominal = nominal
        self.time = nominal.time
        self.normal = np.append(nominal.direction, 0.0)

    def cross(self, source: Source, inputs: Array) -> Crossings:
        return source.crossings(inputs, self._nominal)

    def cross_within(self, passage: Passage, craft: Spacecraft, inputs: Array) -> Crossings:
        if np.ptp(passage.s) >= LARGEST_MOVE:
            return self.cross(craft, inputs)
        # So short a stretch has no other crossing to land on, and Newton's method needs no continuation.
        found = craft.meet_plane(inputs, self._nominal, np.full(inputs.shape[1], self._nominal.s))
        return Crossings(found.states, found.s, np.ones(len(found.s)))

    def passage(self, outline: Outline) -> Passage:
        """Only an error across the path moves a crossing, and the more so the more the path slants."""
        flow = outline.craft.flow
        widest = outline.widest
        margin = MARGIN * np.ptp(widest.s) + 1e-6
        s = widest.s.min() - margin, widest.s.max() + margin
        segments = flow.segments_over(*s)
        velocities = widest.states[3:]
        cosine = (self._nominal.direction @ velocities / lengths(velocities)).min()

        passage = _errors_of(flow, segments)
        error = flow.segments.across_error[segments].max() / cosine
        uncertain = passage.uncertain_across_error / cosine
        return passage._replace(s=s, error=error, uncertain_error=uncertain, uncertain_across_error=uncertain)

    def failure(self, inputs: Array, found: Crossings, dv_max: float, are_even: bool = False) -> Unusable:
        sizes = lengths(inputs[IMPULSE])
        is_lost = found.shares < 1
        lost = np.mean(is_lost[sizes > FULL_SIZE]) if are_even else 0.0
        which = f"about {lost:.0%} of full-size impulses" if lost >= 0.01 else "some impulses"
        largest_that_crosses = np.min((found.shares * sizes)[is_lost & (sizes > 0)], initial=1.0)
        advice = f"use a smaller dv_max (under about {0.9 * largest_that_crosses * 1e3 * dv_max:.2g} m/s)"
        return Unusable("no-crossing", f"{which} lose their crossing of the section plane; {advice}")

    def failure_by_uncertainty(self) -> Unusable:
        return Unusable("no-crossing", "some uncertain states lose their crossing of the section plane")
