"""Whether the window is too short: burns are fitted as if it lasted until the last sighting.

A state map does not depend on when a burn is made, so it serves for one after the window too.
"""

from dataclasses import replace

import numpy as np

from rsmaps.dynamics.variables import FreeVariables
from rsmaps.estimation.explain import several
from rsmaps.estimation.explain.error_model import ErrorModel
from rsmaps.estimation.explain.limits import Limits
from rsmaps.estimation.explain.linearisation import Linearisation
from rsmaps.estimation.explain.several import Manoeuvres
from rsmaps.estimation.explain.trial import Trial


def _fit_in_whole_span(trial: Trial, most: int) -> Linearisation | None:
    craft = trial.burned.model.craft
    seen = trial.burned.model.seen
    case = replace(craft.case, window=float(seen.times.max()))
    model = ErrorModel.along_nominal(replace(craft, case=case), seen)
    first = several.linearised_from_nominal(model)
    if np.isinf(first.chi_square):
        return None
    limits = Limits.of(seen, case, trial.limits.confidence)
    return several.fit_burns(first, trial.coast.chi_square, Manoeuvres(most), limits)


def _is_clearly_better(trial: Trial, fit: Linearisation) -> bool:
    count = len(fit.burns)
    added = max(count - len(trial.burned.burns), 1)
    # A burn's time is searched for, and each radian of flight is about one try.
    tries = max(fit.window[1], 1.0) ** added
    gain = trial.burned.chi_square - fit.chi_square
    # A late burn has a time to find, even if the case's own burn has none.
    unknowns = FreeVariables(burn_time=True).burn_rows
    return trial.limits.is_significant(gain, unknowns * added, fit.chi_square, unknowns * count, tries)


def late_burns(trial: Trial, most: int) -> list[float]:
    """The times of up to so many burns that fit, if one is after the window; and else none.

    They must fit clearly better than the trial's burns, or else be fewer.
    """
    model = trial.burned.model
    if not (model.craft.serves_several and model.seen.times.max() > model.craft.case.window):
        return []
    fit = _fit_in_whole_span(trial, most)
    if not fit or fit.chi_square > trial.limits.passing:
        return []
    times = sorted(fit.quadrature(fit.burns.middles, fit.burns.half_lengths).times.tolist())
    is_late = times[-1] > model.craft.case.window
    is_simpler = len(times) < len(trial.burned.burns)
    return times if is_late and (is_simpler or _is_clearly_better(trial, fit)) else []
