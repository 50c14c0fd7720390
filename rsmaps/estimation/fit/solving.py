"""Fits one stretch of data: the reference coast, its faults, and the estimate about it."""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.estimation.fit.correction import corrected, grown
from rsmaps.estimation.fit.estimate import Diagonalised, Estimate
from rsmaps.estimation.fit.faults import Fault, find_faults, likeliest_break
from rsmaps.estimation.fit.reference import SCALES, STATE, ReferenceOrbit

# A break that cuts off no more than so many outermost observations only shows that they are wild.
_FEW = 3
# In radians of flight: below this sigma an orbit's errors are linear,
_STRAIGHT = 2e-4
# and above this one it is no orbit.
UNDETERMINED = 0.02

# The seconds of the observations on each side.
Break = tuple[float, float]


class OrbitSolution(NamedTuple):
    reference: ReferenceOrbit
    is_used: Mask
    estimate: Estimate
    is_settled: bool
    suspect: Break | None  # where a burn is likeliest, if the residuals call for a force

    @property
    def residuals(self) -> Array:
        """From the coast that was fitted; see `FitRecord`."""
        reference = self.reference
        residuals = -(reference.residuals + reference.slopes @ self.estimate.step).T
        for observable, which in reference.seen.by_observable:
            size = len(observable.coordinates)
            residuals[:size, which] = observable.as_reported(
                residuals[:size, which], reference.states[:, which]
            )
        return reference.seen.blank_idle(residuals.T)


def _sides(fault: Fault, times: Array) -> Break:
    before = times[fault.number]
    return before, times[times > before].min(initial=times.max())


def _spoiled(fault: Fault, times: Array) -> Mask:
    """The observations that are to be left out for it. A break keeps the side of the epoch."""
    if not fault.is_break:
        return np.arange(len(times)) == fault.number
    before, after = _sides(fault, times)
    return times <= before if before + after < 0 else times >= after


def _widened(estimate: Estimate, system: Diagonalised, reference: ReferenceOrbit, is_used: Mask) -> Estimate:
    """Orbits that fit an observer's sightings lie on a curve. The ellipsoid must hold three sigmas of it."""
    sigma, step = reference.longest_axis(estimate.covariance)
    if not (system.seen.has_observer.any() and _STRAIGHT < sigma < UNDETERMINED):
        return estimate
    change = step[STATE] / reference.arc.integration.units[STATE, 0]
    ahead = ReferenceOrbit.flown(reference.problem, reference.state + change, reference.scales + step[SCALES])
    behind = ReferenceOrbit.flown(
        reference.problem, reference.state - change, reference.scales - step[SCALES]
    )
    if not (ahead and behind):
        return estimate
    second_order = (ahead.residuals + behind.residuals) / 2 - reference.residuals
    # At three sigmas it is nine times as large, which three of these hold.
    sagitta = 3 * system.response(estimate.variances, second_order[is_used])
    return estimate._replace(covariance=estimate.covariance + np.outer(sagitta, sagitta))


def solved(reference: ReferenceOrbit, noise_time: float) -> OrbitSolution | Break:
    """Without the wild observations. If there are breaks, it gives the one nearest to the epoch."""
    reference = grown(reference)
    is_used = np.ones(len(reference.seen), bool)
    while True:
        reference, step, is_settled = corrected(reference, is_used)
        system = Diagonalised(reference, is_used, noise_time, reference.scales + step[SCALES])
        times = reference.problem.observations.seconds[is_used]
        faults = find_faults(system, int((~is_used).sum()))
        if not faults:
            break
        if breaks := [_sides(fault, times) for fault in faults if _spoiled(fault, times).sum() > _FEW]:
            return min(breaks, key=lambda sides: min(map(abs, sides)))
        is_used[is_used] = ~np.any([_spoiled(fault, times) for fault in faults], axis=0)

    estimate = _widened(system.estimate(), system, reference, is_used)
    variances = estimate.variances
    suspect = _sides(likeliest_break(system, variances), times) if variances.shows_force else None
    return OrbitSolution(reference, is_used, estimate, is_settled, suspect)
