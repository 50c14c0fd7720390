"""The values of χ² at which the tests decide."""

from dataclasses import dataclass

from rsmaps.dynamics.variables import FreeVariables
from rsmaps.estimation.measurements import Measurements
from rsmaps.estimation.statistics import chi_square_limit, f_test
from rsmaps.flow.case import CaseRecord


@dataclass(frozen=True)
class Limits:
    confidence: float
    rows: int
    free: FreeVariables
    rows_within: int  # of sightings within the window
    stretches: int  # into which those cut the window

    @classmethod
    def of(cls, seen: Measurements, case: CaseRecord, confidence: float) -> "Limits":
        within = seen.times < case.window
        rows = seen.rows.sum(axis=1)
        stretches = 1 + len(set(seen.times[within]))
        return cls(confidence, int(rows.sum()), case.free, int(rows[within].sum()), stretches)

    @property
    def _reachable(self) -> int:
        """How many numbers of the sightings any burns can change.

        For those after the window, burns are only a change of the state: six numbers, or three at one time.
        """
        changed = (6 + self.rows_within) if self.free.burn_time else 3
        return min(self.rows, changed)

    @property
    def _chance(self) -> float:
        """With rows to spare, a coast can be missed by either of two tests, so each takes half."""
        has_spare_rows = self.rows > min(self._reachable, 6)
        return (1 - self.confidence) / (2 if has_spare_rows else 1)

    @property
    def passing(self) -> float:
        """A fit must be within this."""
        return chi_square_limit(self._chance, self.rows)

    def freedom(self, burns: int, long_burns: int) -> int:
        """The degrees of freedom that a fit of so many burns leaves. A long one also has its length."""
        return max(self.rows - self.free.burn_rows * burns - long_burns, 1)

    def another_burn(self, burns: int) -> float:
        """By how much one more than so many must lower χ².

        Within each stretch a burn is some change of the state, and Bonferroni's bound covers them all.
        """
        left = max(self._reachable - 3 * burns, 1)
        return min(chi_square_limit(self._chance, left), chi_square_limit(self._chance / self.stretches, 6))

    @property
    def length(self) -> float:
        """By how much a burn's length must lower χ²."""
        return chi_square_limit(self._chance, 1)

    def is_significant(self, gain: float, added: int, misfit: float, unknowns: int, tries: float) -> bool:
        """Whether the best of so many `tries` at adding unknowns gains more than small sigmas explain."""
        return f_test(gain, added, misfit, self.rows - unknowns) < (1 - self.confidence) / tries

    def delta_chi_square(self, burns: int = 1) -> float:
        """Each of so many burns fits wherever χ² is within this of its least."""
        # A free time is counted as two unknowns, to be safe, since it also turns the impulse's effect.
        unknowns = 5 if self.free.burn_time else 3
        return chi_square_limit((1 - self.confidence) / burns, min(self.rows, unknowns))
