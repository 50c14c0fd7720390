"""From data and a first guess to an orbit and its uncertainty, or to the reason why there is none."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rsmaps._dates import format_date
from rsmaps._records import FitRecord
from rsmaps._types import Array, Mask
from rsmaps._units import format_duration
from rsmaps.astro.frames import local_axes
from rsmaps.builder.integration import MAX_REVOLUTIONS
from rsmaps.determination.budget import ScaledForces, Uncertainty, periodic_covariance
from rsmaps.determination.data import Chosen, Data
from rsmaps.determination.estimate import Diagonalised, Estimate
from rsmaps.determination.faults import find_faults
from rsmaps.determination.reference import SCALES, STATE, Problem, Reference, converged
from rsmaps.errors import InputError, RsmapsWarning
from rsmaps.flow.noise import noise_time
from rsmaps.tracking.measuring import Observations, seconds_at
from rsmaps.tracking.sgp4_terms import WINDOW

# A state has six numbers, and a fit needs some to spare.
_FEWEST_NUMBERS = 8
# An orbit is undetermined if a sigma is above this share of a radian of flight.
_UNDETERMINED = 0.02
# Residuals of so many times their sigmas get a warning, and a refusal.
_LARGE_FACTOR, _HOPELESS_FACTOR = 2.5, 10.0
# So does a missing force of so many times the expected one, and one of this share of gravity.
_LARGE_FORCE, _HOPELESS_FORCE = 30.0, 1e-3


class Fitted(NamedTuple):
    record: FitRecord
    uncertainty: Uncertainty


class _Solution(NamedTuple):
    reference: Reference
    is_used: Mask
    estimate: Estimate
    is_settled: bool
    breaks: list[tuple[float, float]]  # the seconds of the observations on each side


def _solved(reference: Reference, time: float) -> _Solution:
    """Without the wild observations. It stops short if there is a break."""
    is_used = np.ones(len(reference.seen), bool)
    while True:
        reference, step, is_settled = converged(reference, is_used)
        least = reference.budget.shortfall(reference.scales + step[SCALES], np.zeros(2)).acceleration
        system, used = Diagonalised(reference, is_used, time, least), np.flatnonzero(is_used)
        faults, times = find_faults(system, len(is_used) - len(used)), system.seen.times
        befores = [times[fault.number] for fault in faults if fault.is_break]
        breaks = [(before, times[times > before].min(initial=times.max())) for before in befores]
        if breaks or not faults:
            return _Solution(reference, is_used, system.estimate(), is_settled, breaks)
        is_used[used[[fault.number for fault in faults]]] = False


def _residuals(solution: _Solution) -> Array:
    """From the coast that was fitted."""
    reference = solution.reference
    residuals = -reference.misses - reference.slopes @ solution.estimate.step
    axes = local_axes("rtn", reference.states[:3].T, reference.states[3:].T)
    turned = np.einsum("nij,nj->ni", np.where(np.isnan(axes), np.eye(3), axes), residuals)
    return np.where(reference.seen.is_angles[:, None], residuals * [1, 1, np.nan], turned)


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
        self._where, self._data, self._forces, self._guess, self._period = where, data, forces, guess, period
        self._burn, self._doubt = math.nan, ""

    def _when(self, seconds: float) -> str:
        date = self._data.lines.case.date + seconds
        return f"{seconds / 3600:.4g} h" if math.isnan(date) else format_date(date, digits=0)

    def _fault(self, cause: str) -> InputError:
        if not self._doubt:
            return InputError(f"{self._where}: {cause}")
        return InputError(
            f"{self._where}: {self._doubt}, and without the data beyond it there is no fit: {cause}; "
            "or set time before the burn"
        )

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self._where}: {message}", RsmapsWarning, stacklevel=2)

    def _note_burn(self, time: float, said: str) -> None:
        self._burn, self._doubt = time, f"the orbit changes {said}, as by a burn"

    def _first_reference(self, chosen: Chosen) -> Reference:
        data, sightings = self._data, chosen.sightings
        if sum(len(own.values) for own in sightings) < _FEWEST_NUMBERS or _count(chosen) < 2:
            raise self._fault(f"too little data: only {_counted(chosen)} to fit; give it more")
        seconds = seconds_at(data.lines.case, sightings)
        first, last = min(seconds.min(), 0.0), max(seconds.max(), 0.0)
        if last - first > MAX_REVOLUTIONS * self._period:
            raise self._fault(f"the fit would fly more than the limit of {MAX_REVOLUTIONS} revolutions")
        observations = Observations(data.lines, sightings, seconds, None, data.observer)
        if observations.are_elements:
            # What SGP4 lacks is known best in the middle of a window, so the coast flies on past the data.
            last = max(last, min(first + WINDOW, seconds.max() + WINDOW / 2))
        problem = Problem(self._forces(first, last), observations, first, last)
        reference = Reference.flown(problem, self._guess, problem.forces.given)
        if not reference:
            raise self._fault(
                "the fit cannot start, as its first guess hits a body; check that and its units"
            )
        return reference

    def _check(self, solution: _Solution, chosen: Chosen) -> None:
        reference, (_, covariance, variances) = solution.reference, solution.estimate
        length, pace = reference.radian
        scales = np.repeat([length, length / pace], 3)
        worst = math.sqrt(np.linalg.eigvalsh(covariance[STATE, STATE] / np.outer(scales, scales))[-1])
        is_misfit = self._data.has_sigmas and variances.factor > _HOPELESS_FACTOR
        is_misfit |= variances.acceleration > _HOPELESS_FORCE * length / pace**2
        if worst > _UNDETERMINED and not is_misfit:
            lasting = format_duration(float(f"{np.ptp(reference.seen.times):.2g}"))
            raise self._fault(
                f"too little data: {_counted(chosen)} over {lasting} leave the orbit uncertain by "
                f"{100 * worst:.2g}% of its size; give it a longer arc"
            )
        if is_misfit or not solution.is_settled:
            raise self._fault(
                "the fit does not converge to a coast that matches the data; check the first guess, the "
                "sigmas and the sites, and that the data are of one object that made no burn"
            )

    def _tell(self, solution: _Solution, wild: list[str], expected: float) -> None:
        variances, times = solution.estimate.variances, np.abs(solution.reference.seen.times)
        if self._doubt:
            self._warn(f"{self._doubt}; the fit leaves out the data beyond it")
        if wild:
            more = f"; and {len(wild) - 3} more" * (len(wild) > 3)
            nearest = "; the one nearest to the case's time may instead show a burn"
            doubt = nearest * (not solution.is_used[times.argmin()])
            self._warn(f"the fit leaves out {len(wild)} as wild: {'; '.join(wild[:3])}{more}{doubt}")
        if self._data.has_sigmas and variances.factor > _LARGE_FACTOR:
            self._warn(
                f"the residuals are {variances.factor:.2g} times their sigmas, which the fit allows for"
            )
        if variances.acceleration > _LARGE_FORCE * expected > 0:
            self._warn(
                f"the residuals call for an acceleration of {1e3 * variances.acceleration:.2g} m/s², "
                "which the fit allows for; the model lacks a force, or the spacecraft thrusts"
            )

    def _fitted(self, solution: _Solution, chosen: Chosen) -> Fitted:
        reference, (step, covariance, variances) = solution.reference, solution.estimate
        (state, scales), sigmas = reference.moved(step), np.sqrt(covariance.diagonal()[SCALES])
        expected, scatter = reference.budget.shortfall(scales, sigmas)
        if not self._data.has_sigmas:
            scatter = max(scatter, variances.factor * reference.scatter)
        left_out = [
            own.where for own, used in zip(chosen.sightings, solution.is_used, strict=True) if not used
        ]
        wild = list(dict.fromkeys([*chosen.wild, *left_out]))
        self._tell(solution, wild, expected)

        used = [own for own, used in zip(chosen.sightings, solution.is_used, strict=True) if used]
        is_given, integration = reference.problem.forces.given > 0, reference.arc.integration
        record = FitRecord(
            data=_counted(chosen._replace(sightings=used)),
            wild=len(wild),
            burn=self._burn,
            state=state * integration.units[STATE, 0],
            scales=np.where(is_given, scales, np.nan),
            scale_sigmas=np.where(is_given, sigmas, np.nan),
            times=reference.problem.observations.seconds,
            residuals=_residuals(solution),
            is_used=solution.is_used,
        )
        of_state = covariance[STATE, STATE] + periodic_covariance(integration, scatter)
        return Fitted(record, Uncertainty(of_state, max(expected, variances.acceleration), scatter))

    def run(self) -> Fitted:
        first, last = -math.inf, math.inf
        # One thread, so that a build that resumes finds the same orbit.
        with np.errstate(all="ignore"), threadpool_limits(1, "blas"):
            while True:
                chosen = self._data.between(first, last)
                if math.isfinite(chosen.burn):
                    self._note_burn(chosen.burn, f"at about {self._when(chosen.burn)}")
                solution = _solved(self._first_reference(chosen), noise_time(self._period))
                if not solution.breaks:
                    self._check(solution, chosen)
                    return self._fitted(solution, chosen)
                before, after = min(solution.breaks, key=lambda times: min(map(abs, times)))
                self._note_burn((before + after) / 2, f"between {self._when(before)} and {self._when(after)}")
                # The side of the epoch is kept.
                if before + after < 0:
                    first = (before + 3 * after) / 4
                else:
                    last = (3 * before + after) / 4


def _count(chosen: Chosen) -> int:
    """A set of elements gives several positions."""
    sightings = chosen.sightings
    return len({own.where for own in sightings}) if chosen.kind == "element set" else len(sightings)


def _counted(chosen: Chosen) -> str:
    return f"{_count(chosen)} {chosen.kind}{'s' * (_count(chosen) != 1)}"
