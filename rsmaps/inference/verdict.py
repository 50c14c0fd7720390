"""Turns a trial into a finding: its ranges, its residuals, and the reason in words."""

import math
from dataclasses import replace

import numpy as np

from rsmaps._records import CaseRecord
from rsmaps._statistics import chi_square_tail
from rsmaps._types import Array
from rsmaps._units import format_duration
from rsmaps.inference import misfit
from rsmaps.inference.finding import Burn, Finding
from rsmaps.inference.measurements import Measurements
from rsmaps.inference.ranges import Runs, fitting_ranges, merged
from rsmaps.inference.several import Manoeuvres
from rsmaps.inference.solution import Solution
from rsmaps.inference.trial import Trial, serves_several

# Up to this factor, sigmas are worth blaming.
_PLAUSIBLE_FACTOR = 10
# A burn's time is loose if it may range over more than so many radians.
_LOOSE = 0.5
_MORE, _LONGER = "max_burns (--max-burns)", "max_duration (--max-duration)"
_BETTER = {
    "long": f"a long burn fits far better, so try {_LONGER}, or else {_MORE}",
    "pair": f"two burns fit far better, so try {_MORE}, or else {_LONGER}",
}


def _columns(seen: Measurements, residuals: Array) -> Array:
    residuals[seen.is_angles, 2] = np.nan
    return residuals[:, :2] if seen.is_angles.all() else residuals


def _one_profile(burns: tuple[Burn, ...], profiles: list[Array]) -> Array:
    """At each time, that of the nearest burn."""
    times = np.array([burn.time for burn in burns])
    return np.vstack([own[np.abs(own[:, :1] - times).argmin(axis=1) == k] for k, own in enumerate(profiles)])


def _rounded_up(bound: float) -> float:
    """To three digits."""
    unit = 10 ** (math.floor(math.log10(bound)) - 2)
    return math.ceil(bound / unit) * unit


def finding_of(trial: Trial, allowed: Manoeuvres, names: list[str]) -> Finding:
    """`names` are those of the sightings, for the message."""
    chosen = trial.coast if trial.verdict == "coast" else trial.burned
    (craft, seen), burns = (chosen.model.craft, chosen.model.seen), chosen.burns
    largest = max(burns, key=lambda burn: burn.cost, default=None)
    fitted = sum(3 + craft.case.has_window + bool(burn.duration) for burn in burns)
    finding = Finding(
        craft.case.name,
        trial.verdict,
        "",
        chi_square_tail(float(chosen.vector @ chosen.vector), max(trial.limits.rows - fitted, 1)),
        largest.impulse if largest else np.zeros(3),
        largest.time if largest else None,
        burns=burns,
        times=seen.times + seen.waits,
        residuals=_columns(seen, chosen.model.residuals(chosen.vector)),
        coast_residuals=_columns(seen, -seen.misses(craft.flow.nominal(seen.times).states)[0]),
    )
    if trial.verdict == "unexplained":
        return _unexplained(finding, trial, allowed, names)
    finding = _with_ranges(finding, trial)
    message = _of_burns(finding, craft.case) if burns else _of_coast(finding)
    if seen.lag and _is_too_recent(seen, finding.burn_ranges):
        message += f"; mean elements can take {format_duration(seen.lag)} to show a burn in full"
    return replace(finding, message=message)


def _runs_of_several(best: Solution, each: list[Runs]) -> Runs:
    """Each burn's times were found with the others near their best, which holds only if all are sharp.

    Sightings cut the window into stretches, within which burns can stand in for each other. A burn whose time
    is loose gets the whole of every stretch that it may be in.
    """
    window = best.model.craft.case.window
    found: list[tuple[float, float]] = []
    edges = np.unique(np.clip([0.0, *best.model.seen.times, window], 0.0, window))
    for runs, pace in zip(each, best.paces, strict=True):
        if runs[-1][1] - runs[0][0] > _LOOSE * pace:
            runs = tuple((edges[edges <= first].max(), edges[edges >= last].min()) for first, last in runs)
        found += runs
    return merged((float(first), float(last)) for first, last in found)


def _is_too_recent(seen: Measurements, runs: Runs) -> bool:
    """Whether a burn at the last of these times may not have shown yet, in which case any burn fits."""
    return bool(seen.times.max() - seen.lag < runs[-1][1])


def _with_ranges(finding: Finding, trial: Trial) -> Finding:
    best, case, is_coast = trial.burned, trial.burned.model.craft.case, not finding.burns
    each = [fitting_ranges(own, trial.limits.allowance(len(best.burns)), is_coast) for own in best.valleys]
    least = each[0].least if best.least_cost is None else best.least_cost
    greatest = min(sum(own.greatest for own in each), 1.0)
    runs = each[0].runs if len(each) == 1 else _runs_of_several(best, [own.runs for own in each])
    if is_coast:
        # A burn that is small enough fits at any time.
        least, runs = 0.0, ((0.0, float(np.nan_to_num(case.window))),)
    if _is_too_recent(best.model.seen, runs):
        greatest = 1.0
    return replace(
        finding,
        cost_range=(min(least * case.dv_max, finding.cost), max(greatest * case.dv_max, finding.cost)),
        fills_budget=greatest >= 1,
        burn_ranges=runs,
        profile=_one_profile(best.burns, [own.profile for own in each]),
    )


def _of_coast(finding: Finding) -> str:
    greatest = finding.cost_range[1]
    if finding.fills_budget:
        return (
            "no burn is needed, but by size the sightings rule out no burn within the budget: "
            f"one of {greatest:g} m/s fits too, and a larger one may"
        )
    return f"no burn is needed, and within the budget none above {_rounded_up(greatest):g} m/s fits"


def _of_burns(finding: Finding, case: CaseRecord) -> str:
    def described(burn: Burn) -> str:
        length = f" over {format_duration(round(burn.duration))}" * bool(burn.duration)
        return f"{burn.cost:.4g} m/s{length}" + f" at {format_duration(round(burn.time))}" * case.has_window

    *earlier, last = map(described, finding.burns)
    parts = [f"a burn of {last} fits, and a coast does not"]
    if earlier:
        parts = [f"{len(finding.burns)} burns fit, and fewer do not: {', '.join(earlier)} and {last}"]
    if earlier and finding.cost_range[1] > 2 * finding.cost:
        parts.append("very different burns fit too, and these are the cheapest")
    if finding.fills_budget:
        subject = "so do burns that take" if earlier else "so does"
        parts.append(f"{subject} the whole budget of {case.dv_max:g} m/s, and a larger burn may")
    return "; ".join(parts)


def _advice(trial: Trial, allowed: Manoeuvres) -> list[str]:
    """Which options to try."""
    if trial.better:
        return [_BETTER[trial.better]]
    if not serves_several(trial.burned.model.craft):
        return []
    options = [f"for more burns try {_MORE}"] * (len(trial.burned.burns) == allowed.most)
    return options + [f"for a long burn try {_LONGER}"] * (not allowed.longest)


def _unexplained(finding: Finding, trial: Trial, allowed: Manoeuvres, names: list[str]) -> Finding:
    best, dv_max = trial.burned, trial.burned.model.craft.case.dv_max
    factor, residuals = misfit.grown_sigmas(best, trial.limits.passing)
    reasons, spoiler = [f"the sigmas would have to be {factor:.3g} times as large"] * (factor > 1), None
    if found := misfit.outlier(trial, allowed):
        spoiler, rest = found
        others = f"a {rest.verdict}" if len(rest.burned.burns) == 1 else f"{len(rest.burned.burns)} burns"
        reasons.append(f"without sighting {spoiler + 1} ({names[spoiler]}) the others fit {others}")
    elif 1 < factor < _PLAUSIBLE_FACTOR and not trial.better:
        reasons[0] = f"the sigmas look too small, and would have to be {_rounded_up(factor):g} times as large"
    fills_budget = finding.cost > 0.999 * dv_max
    if fills_budget:
        reasons.append("the best fit takes the whole budget, so a larger burn may explain them")
    opening = f"no burn of up to {dv_max:g} m/s fits"
    if allowed.most > 1:
        opening += f", nor do up to {allowed.most} that sum to that"
    return replace(
        finding,
        message=f"{opening}: {'; '.join(reasons + _advice(trial, allowed))}",
        fills_budget=fills_budget,
        residuals=_columns(best.model.seen, residuals),
        profile=_one_profile(best.burns, [own[0].profile() for own in best.valleys]),
        sigma_factor=factor,
        outlier=spoiler,
    )
