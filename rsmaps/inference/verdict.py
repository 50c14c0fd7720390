"""Decides between a coast, a burn and neither."""

from dataclasses import dataclass, replace

import numpy as np

from rsmaps._statistics import chi_square_limit, chi_square_tail
from rsmaps._types import Array
from rsmaps._units import format_duration
from rsmaps.errors import MapError
from rsmaps.inference import search
from rsmaps.inference.finding import Finding
from rsmaps.inference.fit import Ellipsoids, Fits, Fitter, triangle_of
from rsmaps.inference.measurements import Measurements
from rsmaps.spaces.flown import Flown

# The noise is worked out again if the burn moves a sighting by more than this many radians along the orbit.
_NOISE_REACH = 0.2
# Sightings whose removal is tried in full, and up to which factor sigmas are worth blaming.
_SUSPECTS, _PLAUSIBLE_FACTOR = 2, 10


@dataclass
class _Trial:
    fitter: Fitter
    coast: Fits
    burns: Fits
    best: Fits
    verdict: str
    chance: float  # that each test may take of being wrong
    allowance: float  # of χ², within which burns fit

    @property
    def chosen(self) -> Fits:
        return self.coast if self.verdict == "coast" else self.best


def _tried(flown: Flown, seen: Measurements, confidence: float, thorough: bool = True) -> _Trial:
    fitter = Fitter(flown, seen, flown.flow.nominal(seen.times).s)
    coast = fitter.fit(np.zeros(1), np.zeros((1, fitter.nuisances + 3)), np.inf)
    rows, window = fitter.count, flown.case.has_window
    # Any one burn before all sightings is some change of the state, which has six numbers, or three at a
    # known time. Sightings within the window can each be met by a later burn, as if it had that many more.
    within = int(seen.rows[seen.times < flown.case.window].sum())
    freedom = min(rows, 6 + min(within, 3) if window else 3)
    # With rows to spare, a coast can be missed by either of two tests, so each takes half of the chance.
    chance = (1 - confidence) / (1 + (rows > freedom))
    allowance = chi_square_limit(1 - confidence, min(rows, 3 + 2 * window))
    passing = chi_square_limit(chance, rows)
    burns = search.refined(fitter, search.first_pass(fitter, coast), allowance)
    if thorough and burns.chi_square.min() > passing:
        burns = search.refined(fitter, search.from_other_starts(fitter, burns), allowance)
    best = burns.take([burns.objective.argmin()])
    if (
        flown.flow.noise
        and np.abs(best.s - coast.s).max() > _NOISE_REACH
        and best.chi_square[0] < coast.chi_square[0]
    ):
        fitter = Fitter(flown, seen, best.s[0])
        starts = np.c_[np.zeros((len(burns.places), fitter.nuisances)), burns.u]
        burns = search.refined(fitter, fitter.fit(burns.places, starts), allowance)
        best = burns.take([burns.objective.argmin()])
    if not np.isfinite([best.chi_square[0], coast.chi_square[0]]).all():
        raise MapError(
            f"the sightings cannot be fitted, as they lead case {flown.case.name!r} out of its stored flow"
        )
    needed = coast.chi_square[0] - best.chi_square[0] > chi_square_limit(chance, freedom)
    verdict = "burn" if needed else "coast"
    if best.chi_square[0] > passing:
        verdict = "unexplained"
    if verdict == "burn":
        best = burns.take([burns.likeliest(min(allowance, passing - best.chi_square[0]))])
    return _Trial(fitter, coast, burns, best, verdict, chance, allowance)


def _residuals(fitter: Fitter, fit: Fits) -> Array:
    misses = -fitter.linearised(fit.places, fit.unknowns)[0][0]
    misses[fitter.seen.is_angles, 2] = np.nan
    return misses[:, :2] if fitter.seen.is_angles.all() else misses


def judge(
    flown: Flown, seen: Measurements, confidence: float, names: list[str], thorough: bool = True
) -> Finding:
    """`names` are those of the sightings, for the message."""
    with np.errstate(all="ignore"):
        trial = _tried(flown, seen, confidence, thorough)
        case, fitter, burns, chosen = flown.case, trial.fitter, trial.burns, trial.chosen
        times, is_coast = fitter.burn_times(burns.places), trial.verdict == "coast"
        # A coast's nuisances are those of the first noise that was worked out.
        coaster = Fitter(flown, seen, flown.flow.nominal(seen.times).s) if flown.flow.noise else fitter
        coast_residuals = _residuals(coaster, trial.coast)
        finding = Finding(
            case.name,
            trial.verdict,
            "",
            chi_square_tail(
                chosen.chi_square[0], fitter.count if is_coast else max(fitter.count - 3 - case.has_window, 1)
            ),
            chosen.u[0] * case.dv_max,
            None if is_coast else float(fitter.burn_times(chosen.places)[0]),
            times=seen.times + seen.waits,
            residuals=coast_residuals if is_coast else _residuals(fitter, chosen),
            coast_residuals=coast_residuals,
            profile=np.c_[times, burns.chi_square, np.linalg.norm(burns.u, axis=1) * case.dv_max],
        )
        if trial.verdict == "unexplained":
            return _unexplained(finding, trial, confidence, names, thorough)
        limit = burns.chi_square.min() + trial.allowance
        least, greatest = search.cost_range(fitter, burns, limit)
    # A run reaches to the neighbours that do not fit, so that it covers all between.
    runs = [
        (float(times[max(first - 1, 0)]), float(times[min(last + 1, len(times) - 1)]))
        for first, last in search.fitting_runs(burns, limit)
    ]
    if is_coast:
        # A burn that is small enough fits at any time, and after the last sighting any burn does.
        runs, least = [(0.0, float(np.nan_to_num(case.window)))], 0.0
        greatest = 1.0 if seen.times.max() < case.window else greatest
        message = f"no burn is needed, and none above {greatest * case.dv_max:.3g} m/s fits"
    else:
        least = min(least, finding.cost / case.dv_max)
        when = f" at {format_duration(round(finding.burn or 0.0))}" if case.has_window else ""
        message = f"a burn of {finding.cost:.4g} m/s{when} fits, and a coast does not"
    costs = least * case.dv_max, max(greatest * case.dv_max, finding.cost)
    return replace(finding, message=message, cost_range=costs, burn_ranges=tuple(runs))


def _least_chi_square(system: Array, u: Array) -> float:
    """Of a linearised fit, with u in the ball."""
    upper = triangle_of(system)
    triangle = upper[:, system.shape[2] - 4 : system.shape[2] - 1, -4:]
    left = np.einsum("nij,nj->ni", triangle, np.c_[Ellipsoids(triangle, u).best() - u, 1.0])
    return float((left**2).sum() + (upper[0, system.shape[2] - 1 :, -1] ** 2).sum())


def _unexplained(
    finding: Finding, trial: _Trial, confidence: float, names: list[str], thorough: bool
) -> Finding:
    fitter, best, seen = trial.fitter, trial.best, trial.fitter.seen
    misses, jacobian, _ = fitter.linearised(best.places, best.unknowns)

    def refitted(whitening: Array) -> float:
        return _least_chi_square(fitter.system(misses, jacobian, best.unknowns, whitening), best.u)

    passing, low, high = chi_square_limit(trial.chance, fitter.count), 0.0, 40.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if refitted(seen.whitening(np.exp(middle))) > passing else (low, middle)
    factor, outlier, count = float(np.exp(high)), None, len(seen.times)
    if thorough and count > 2:
        # Those that miss most, and among them those whose absence helps most, get a search of their own.
        whitening = seen.whitening()
        worst = np.argsort(-np.linalg.norm(whitening @ misses[0, :, :, None], axis=(1, 2)))[:12]
        suspects = sorted(worst, key=lambda k: refitted(whitening * (np.arange(count) != k)[:, None, None]))
        for suspect in suspects[:_SUSPECTS]:
            rest = _tried(fitter.flown, seen.take(np.arange(count) != suspect), confidence, thorough=False)
            if rest.verdict != "unexplained":
                outlier, others = int(suspect), rest.verdict
                break
    reasons = [f"the sigmas would have to be {factor:.3g} times as large"]
    if outlier is not None:
        reasons.append(f"without sighting {outlier + 1} ({names[outlier]}) the others fit a {others}")
    elif factor < _PLAUSIBLE_FACTOR:
        reasons[0] = f"the sigmas look too small, and would have to be {factor:.2g} times as large"
    if finding.cost > 0.999 * fitter.flown.case.dv_max:
        reasons.append("the best fit takes the whole budget, so a larger burn may explain them")
    message = f"no burn of up to {fitter.flown.case.dv_max:g} m/s fits: " + "; ".join(reasons)
    return replace(finding, message=message, sigma_factor=factor, outlier=outlier)
