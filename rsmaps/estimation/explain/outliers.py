"""Whether one wild sighting explains a misfit, or a burn, by leaving one out.

In a linear fit with residuals e and the hat matrix H, leaving out the sighting i lowers χ² by

    eᵢᵀ (I − Hᵢᵢ)⁻¹ eᵢ.

That names the suspects. It is taken for each account of the sightings, which is a coast or some burns, and at
every time of a burn, since a wild sighting drags that time away. The whole trial is then run again without
each suspect, and that alone decides.
"""

from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.estimation.explain.error_model import ErrorModel
from rsmaps.estimation.explain.one_burn import fit_coast
from rsmaps.estimation.explain.several import Manoeuvres
from rsmaps.estimation.explain.solution import Solution, Valley
from rsmaps.estimation.explain.trial import Trial, tried
from rsmaps.estimation.measurements import ROWS
from rsmaps.estimation.nuisances import Elimination

# A trial is slow, so each account of the sightings names at most so many suspects.
_SUSPECTS = 2
# Added to I − H, which is singular for a sighting that the fit follows wherever it is.
_ROUNDING = 1e-9
# A direction of the impulse is not fitted if the whole budget moves the sightings by fewer sigmas than this.
_UNSEEN = 1e-6


class Outlier(NamedTuple):
    sighting: int
    rest: Trial  # of the others


class Deletions(NamedTuple):
    """One account of the sightings, to first order and with no budget."""

    with_all: float  # its least χ²
    without: Array  # the same without each sighting


def _each_sighting(model: ErrorModel) -> Array:
    """(rows, n, ROWS): the whitened residuals for a unit error in each coordinate of each sighting."""
    count = len(model.seen)
    return model.whitened(np.eye(ROWS * count).reshape(count, ROWS, -1)).reshape(-1, count, ROWS)


def deletions(residuals: Array, slopes: Array, by_sighting: Array) -> Deletions:
    """From (fits, rows) residuals, their (fits, rows, free unknowns) slopes, and `_each_sighting`.

    The nuisances have been eliminated from all three.
    """
    fits, rows = residuals.shape
    # A late burn is seen in few directions, or in none.
    directions, sizes, _ = np.linalg.svd(slopes, full_matrices=False)
    basis = directions * (sizes > _UNSEEN)[:, None]
    e = residuals - np.einsum("frk,fk->fr", basis, np.einsum("frk,fr->fk", basis, residuals))
    chi_square = (e**2).sum(axis=1)

    # With whitened columns Cᵢ in place of unit vectors, I − Hᵢᵢ is CᵢᵀCᵢ less the part that the fit explains.
    columns = by_sighting.reshape(rows, -1)
    e_i = (e @ columns).reshape(fits, -1, ROWS, 1)
    gram = np.einsum("rni,rnj->nij", by_sighting, by_sighting)
    explained = (columns.T @ basis).reshape(fits, len(gram), ROWS, -1)
    rounding = _ROUNDING * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(ROWS)
    gains = e_i.mT @ np.linalg.solve(gram - explained @ explained.mT + rounding, e_i)
    without = np.maximum(chi_square[:, None] - gains[:, :, 0, 0], 0.0)
    return Deletions(float(chi_square.min()), without.min(axis=0))


def _of_coast(coast: Solution) -> Deletions:
    by_sighting = Elimination(coast.system().by_nuisances[0]).remainder(_each_sighting(coast.model))
    return deletions(coast.residuals[None], np.zeros((1, len(coast.residuals), 0)), by_sighting)


def _by_sighting(valley: Valley) -> Array:
    best = valley.fits.guesses[[valley.fits.objective.argmin()]]
    return valley.fitter.without_nuisances(best, _each_sighting(valley.fitter.model))


def _of_burns(valley: Valley) -> Deletions:
    fits = valley.fits[np.isfinite(valley.fits.chi_square)]
    return deletions(fits.residuals, fits.slopes, _by_sighting(valley))


def _of_one_less(valley: Valley) -> Deletions:
    """Without the burn of this valley."""
    unburned = valley.fits[[valley.fits.objective.argmin()]].moved(np.zeros((1, 3)))
    return deletions(unburned.residuals, unburned.slopes[:, :, :0], _by_sighting(valley))


def _stands_out(trial: Trial, rest: Trial) -> bool:
    """Small sigmas, or a burn that is over the budget, leave some good sighting the worst, but not by far."""
    best = trial.burned
    limits = trial.limits
    # If the rest coast, two coasts are compared, since a burn would hide part of this sighting's miss.
    with_it = trial.coast.chi_square if rest.verdict == "coast" else best.least_with_any_budget
    without = rest.chosen.chi_square
    rows = limits.rows - rest.limits.rows
    unknowns = rows + limits.free.burn_rows * len(rest.chosen.burns)
    return limits.is_significant(with_it - without, rows, without, unknowns, tries=len(best.model.seen))


def _suspects(accounts: list[Deletions], enough: float) -> list[int]:
    """Those that cause most of some account's excess of χ² over what is small `enough`; the best first.

    A wild sighting causes all of it. But it may drag the fit so far that the first order shows only a part.
    """
    found = []
    for with_all, without in accounts:
        for sighting in np.argsort(without)[:_SUSPECTS].tolist():
            if with_all > enough and without[sighting] < (with_all + enough) / 2:
                found.append((without[sighting], sighting))
    return list(dict.fromkeys(sighting for _, sighting in sorted(found)))


def _without(trial: Trial, sighting: int, allowed: Manoeuvres) -> Trial:
    model = trial.burned.model
    return tried(model.craft, model.seen.without(sighting), trial.limits.confidence, allowed)


def outlier_of_misfit(trial: Trial, allowed: Manoeuvres) -> Outlier | None:
    """For a trial that is unexplained: the one sighting without which the others fit."""
    best = trial.burned
    if len(best.model.seen) < 3:
        return None
    accounts = [_of_coast(trial.coast), *(_of_burns(each[0]) for each in best.valleys)]
    for suspect in _suspects(accounts, trial.limits.passing):
        rest = _without(trial, suspect, allowed)
        if rest.verdict != "unexplained" and _stands_out(trial, rest):
            return Outlier(suspect, rest)
    return None


def outlier_behind_burn(trial: Trial, allowed: Manoeuvres) -> Outlier | None:
    """For a verdict of burns: the one sighting whose being wild would explain them all with a burn less."""
    best = trial.burned
    seen = best.model.seen
    burns = len(best.burns)
    if len(seen) < 2:
        return None
    as_good = best.chi_square + trial.limits.delta_chi_square()
    accounts = [_of_coast(trial.coast)]
    if burns > 1:
        accounts += [_of_one_less(each[0]) for each in best.valleys]
    for suspect in _suspects(accounts, as_good):
        # A coast is quick to fit, and mostly settles it.
        others = ErrorModel.along_nominal(best.model.craft, seen.without(suspect))
        if burns == 1 and fit_coast(others, trial.coast).chi_square > as_good:
            continue
        rest = _without(trial, suspect, allowed)
        is_simpler = rest.verdict != "unexplained" and len(rest.chosen.burns) < burns
        if is_simpler and rest.chosen.chi_square <= as_good:
            return Outlier(suspect, rest)
    return None
