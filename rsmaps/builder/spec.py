"""What either builder of a flow is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.builder.recipe import Recipe, recipe_for
from rsmaps.builder.sampling import Miss, Segment
from rsmaps.builder.survey import Accuracy, Survey
from rsmaps.builder.task import Settings
from rsmaps.dynamics.integration import Integration
from rsmaps.dynamics.variables import FreeVariables
from rsmaps.flow.blocks import Block
from rsmaps.flow.flow import Segments
from rsmaps.flow.state_map import START, StateSegment
from rsmaps.polynomials.splitting import Unusable

# An error must be under this share of the tolerance, which leaves room for what queries add ...
REQUIRED = 0.6
# ... and is desired under this share.
DESIRED = 1 / 3
# A section is far smaller than its set, so an error across the path is desired under this share.
FINEST_SECTION = 1 / 30


@dataclass(frozen=True)
class FlowSpec:
    integration: Integration
    survey: Survey
    settings: Settings
    free: FreeVariables  # in the fit, so never the noise
    window: float  # seconds; 0 for one burn time
    last_burn: float  # the nominal's s
    noise_lag: float  # the radians by which the noise may have put a trajectory behind at the first burn
    goal: float  # the furthest s that a query may need

    @property
    def recipe(self) -> Recipe:
        return recipe_for(self.free)

    # From an exact state, a burn is made at the nominal's s. From any other it may be early or late.

    @property
    def first_s(self) -> float:
        """Where the flow begins."""
        return self.burn_range()[0]

    def burn_range(self, drifts: tuple[float, float] = (0.0, 0.0)) -> tuple[float, float]:
        """The least s of any trajectory at the first burn, and the greatest s of any burn.

        A state map's s may be off by the `drifts` at those ends.
        """
        early = late = 0.0
        if self.free.state_error:
            early = self.survey.shift(0.0) + drifts[0]
            late = self.survey.shift(self.window) + drifts[1]
        return -early - self.noise_lag, self.last_burn + late

    def last_burn_by(self, s: float) -> float:
        """The nominal's s at the latest burn that some trajectory has made by its own s."""
        return s + self.survey.lag(s) if self.free.state_error else s

    @property
    def end(self) -> float:
        """Seconds."""
        return float(self.survey.times[-1])

    def accuracy(self, segment: Segment) -> Accuracy:
        return self.survey.accuracy(segment.first, segment.last, self.settings.tolerance)

    def is_even(self, segment: Segment) -> bool:
        """Whether the tolerance at its start is no great burden on the rest."""
        end = self.accuracy(Segment(segment.last, segment.last))
        return self.accuracy(segment).tolerance > end.tolerance / 3

    def speed(self, nominal: Array) -> float:
        """The greatest, of any trajectory near these (x, 7, 1) samples."""
        return float(np.linalg.norm(nominal[:, 3:6], axis=1).max()) + self.integration.dv_max


class Measured(NamedTuple):
    """One row of `Segments`."""

    segment: Segment
    nominal_times: Array
    times: Array
    exact: Miss
    uncertain: Miss
    accuracy: Accuracy


def widened_times(bounds: Array, miss: Miss, speed: float) -> Array:
    """The earliest and the latest time, with room for the fit's miss and for rounding."""
    return bounds + np.array([-1, 1]) * (miss.whole / speed + 1e-6)


@dataclass
class FittedFlow:
    """It has either blocks or a state map."""

    rows: list[Measured] = field(default_factory=list)
    blocks: list[list[Block]] = field(default_factory=list)
    states: list[StateSegment] = field(default_factory=list)
    start_spread: Array = field(default_factory=lambda: np.zeros((START, 6)))
    end: float = 0.0  # seconds to which it is good
    failure: Unusable | None = None

    def segments(self) -> Segments:
        rows = self.rows
        return Segments(
            s=np.array([row.segment for row in rows]),
            nominal_times=np.array([row.nominal_times for row in rows]),
            times=np.array([row.times for row in rows]),
            error=np.array([row.exact.whole for row in rows]),
            across_error=np.array([row.exact.across for row in rows]),
            spread_error=np.array([row.uncertain.whole for row in rows]),
            spread_across_error=np.array([row.uncertain.across for row in rows]),
            tolerance=np.array([row.accuracy.tolerance for row in rows]),
            resolution=np.array([row.accuracy.resolution for row in rows]),
        )
