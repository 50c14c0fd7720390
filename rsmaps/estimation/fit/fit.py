"""From data and a first guess to an orbit and its uncertainty, or to the reason why there is none."""

import math
import warnings
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rsmaps._types import Array
from rsmaps.dynamics.integration import MAX_REVOLUTIONS
from rsmaps.errors import InputError, RsmapsWarning
from rsmaps.estimation.fit.budget import ScaledForces, Uncertainty, periodic_covariance
from rsmaps.estimation.fit.data import Chosen, Data, ListedSightings
from rsmaps.estimation.fit.reference import SCALES, STATE, FitProblem, ReferenceOrbit
from rsmaps.estimation.fit.solving import UNDETERMINED, Break, OrbitSolution, solved
from rsmaps.estimation.measuring import Observations, seconds_at
from rsmaps.estimation.sgp4_terms import WINDOW
from rsmaps.files.element_rows import LAG
from rsmaps.files.trajectory import GRACE
from rsmaps.flow.noise import noise_time
from rsmaps.flow.times import rough_time
from rsmaps.store.records import FitRecord

# A state has six numbers, and a fit needs some to spare. It needs more if it has chosen which to keep.
_FEWEST_NUMBERS = 8
_SPARE = 4
_LEAST_KEPT = 2 / 3
# Residuals of so many times their sigmas get a warning, and a refusal.
_LARGE_FACTOR = 2.5
_HOPELESS_FACTOR = 10.0
# A missing force of this share of gravity gets a refusal too.
_HOPELESS_FORCE = 1e-3


class FittedOrbit(NamedTuple):
    record: FitRecord
    uncertainty: Uncertainty
    quiet_until: float  # seconds after the epoch, up to which the data rule out a burn
    unconfirmed: str  # see `Chosen`


class OrbitFit:
    """`forces` gives the model between two times. The guess is at the epoch, in the model's units."""

    def __init__(
        self,
        where: str,
        data: Data,
        forces: Callable[[float, float], ScaledForces],
        guess: Array,
        period: float,
    ) -> None:
        self._where = where
        self._data = data
        self._forces = forces
        self._guess = guess
        self._period = period
        self._burn = math.nan  # about the time of one that cut the data short
        self._doubt = ""  # that in words

    def _when(self, seconds: float) -> str:
        return rough_time(self._data.lines.case, seconds)

    def _between(self, times: Break) -> str:
        return f"between {self._when(times[0])} and {self._when(times[1])}"

    def _fault(self, cause: str) -> InputError:
        if not self._doubt:
            return InputError(f"{self._where}: {cause}")
        doubt = self._doubt
        advice = "set time before that burn, or well after it"
        if isinstance(self._data, ListedSightings):
            doubt = f"either the first guess is too poor, or {doubt}"
            advice = f"check the first guess, and if it is good, {advice}"
        outcome = f"the data on the side of the case's time give no fit ({cause})"
        return InputError(f"{self._where}: {doubt}; {outcome}, so {advice}")

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._where}: {message}", RsmapsWarning, stacklevel=2)

    def _note_burn(self, time: float, said: str) -> None:
        self._burn = time
        self._doubt = f"the orbit changes {said}, as by a burn"

    def _first_reference(self, chosen: Chosen) -> ReferenceOrbit:
        data = self._data
        sightings = chosen.sightings
        numbers = sum(len(own.values) for own in sightings)
        if numbers < _FEWEST_NUMBERS + (_SPARE if self._doubt else 0) or chosen.how_many < 2:
            raise self._fault(f"too little data: only {chosen.in_words} to fit")
        seconds = seconds_at(data.lines.case, sightings)
        if not np.ptp(seconds) > GRACE:
            raise self._fault("too little data: they are all of one instant")
        first = min(seconds.min(), 0.0)
        last = max(seconds.max(), 0.0)
        if last - first > MAX_REVOLUTIONS * self._period:
            raise self._fault(f"the fit would fly more than the limit of {MAX_REVOLUTIONS} revolutions")
        observations = Observations(data.lines, sightings, seconds, None, data.observer)
        if observations.are_elements:
            # What SGP4 lacks is known best in the middle of a window, so the coast flies on past the data.
            last = max(last, min(first + WINDOW, seconds.max() + WINDOW / 2))
        problem = FitProblem(self._forces(first, last), observations, first, last)
        reference = ReferenceOrbit.flown(problem, self._guess, problem.forces.given)
        if not reference:
            raise self._fault(
                "the fit cannot start, as its first guess hits a body; check that and its units"
            )
        return reference

    def _check(self, solution: OrbitSolution, chosen: Chosen) -> None:
        reference = solution.reference
        variances = solution.estimate.variances
        length, pace = reference.radian
        worst, _ = reference.longest_axis(solution.estimate.covariance)
        is_misfit = self._data.has_sigmas and variances.factor > _HOPELESS_FACTOR
        is_misfit |= variances.acceleration > _HOPELESS_FORCE * length / pace**2
        if not solution.is_used.all():
            numbers = reference.seen.rows[solution.is_used].sum()
            is_misfit |= numbers < _FEWEST_NUMBERS + _SPARE or solution.is_used.mean() < _LEAST_KEPT
        if worst > UNDETERMINED and not is_misfit:
            lasting = f"{np.ptp(reference.seen.times) / 3600:.3g} h"
            raise self._fault(
                f"too little data: {chosen.in_words} over {lasting} leave the orbit uncertain by "
                f"{100 * worst:.2g}% of its size; give it a longer arc"
            )
        if is_misfit or not solution.is_settled:
            raise self._fault(
                "the fit does not converge to a coast that matches the data; check the first guess, the "
                "sigmas and the sites, and that the data are of one object that made no burn"
            )

    def _tell(self, solution: OrbitSolution, wild: list[str]) -> None:
        variances = solution.estimate.variances
        if self._doubt:
            self._warn(f"{self._doubt}; the fit leaves out the data beyond it")
        if wild:
            more = f"; and {len(wild) - 3} more" if len(wild) > 3 else ""
            is_nearest_used = solution.is_used[np.abs(solution.reference.seen.times).argmin()]
            doubt = "" if is_nearest_used else "; the one nearest to the case's time may instead show a burn"
            self._warn(f"the fit leaves out {len(wild)} as wild: {'; '.join(wild[:3])}{more}{doubt}")
        if self._data.has_sigmas and variances.factor > _LARGE_FACTOR:
            self._warn(
                f"the residuals are {variances.factor:.2g} times their sigmas, which the fit allows for"
            )
        if solution.suspect:
            self._warn(
                f"the residuals call for an acceleration of {1e3 * variances.acceleration:.2g} m/s², "
                f"which the fit allows for; the model lacks a force, or there was a burn, likeliest "
                f"{self._between(solution.suspect)}"
            )

    def _fitted(self, solution: OrbitSolution, chosen: Chosen) -> FittedOrbit:
        reference = solution.reference
        step, covariance, variances = solution.estimate
        state, scales = reference.moved(step)
        sigmas = np.sqrt(covariance.diagonal()[SCALES])
        expected, scatter = reference.budget.shortfall(scales, sigmas)
        if not self._data.has_sigmas:
            scatter = max(scatter, variances.factor * reference.scatter)
        used = list(compress(chosen.sightings, solution.is_used))
        left_out = [own.where for own in compress(chosen.sightings, ~solution.is_used)]
        wild = list(dict.fromkeys([*chosen.wild, *left_out]))
        self._tell(solution, wild)

        is_given = reference.problem.forces.given > 0
        integration = reference.arc.integration
        record = FitRecord(
            data=chosen._replace(sightings=used).in_words,
            wild=len(wild) + bool(chosen.unconfirmed),
            burn=self._burn,
            state=state * integration.units[STATE, 0],
            scales=np.where(is_given, scales, np.nan),
            scale_sigmas=np.where(is_given, sigmas, np.nan),
            times=reference.problem.observations.seconds,
            residuals=solution.residuals,
            is_used=solution.is_used,
            observables=reference.seen.names,
        )
        of_state = covariance[STATE, STATE] + periodic_covariance(integration, scatter)
        uncertainty = Uncertainty(of_state, max(expected, variances.acceleration), scatter)
        return FittedOrbit(record, uncertainty, self._quiet_until(solution), chosen.unconfirmed)

    def _quiet_until(self, solution: OrbitSolution) -> float:
        observations = solution.reference.problem.observations
        last = observations.seconds[solution.is_used].max()
        shown = last
        if observations.are_elements:
            shown = last - LAG
        elif not solution.reference.seen.rows.all():
            # A burn along the line of sight shows in angles only once the orbit has turned.
            shown = max(last - self._period / 4, observations.seconds.min())
        # The fitted coast begins at a burn that cut off the earlier data.
        return float(max(shown, self._burn) if self._burn < last else shown)

    def run(self) -> FittedOrbit:
        first = -math.inf
        last = math.inf
        # One thread, so that a build that resumes finds the same orbit.
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            while True:
                chosen = self._data.between(first, last)
                if math.isfinite(chosen.burn):
                    self._note_burn(chosen.burn, f"at about {self._when(chosen.burn)}")
                solution = solved(self._first_reference(chosen), noise_time(self._period))
                if isinstance(solution, OrbitSolution):
                    self._check(solution, chosen)
                    return self._fitted(solution, chosen)
                before, after = solution
                self._note_burn((before + after) / 2, self._between(solution))
                if before < 0 < after:
                    raise self._fault("it is not known which side that is")
                # Only the data on the epoch's side are kept, to a quarter of the gap from its near end.
                if after <= 0:
                    first = (before + 3 * after) / 4
                else:
                    last = (3 * before + after) / 4
