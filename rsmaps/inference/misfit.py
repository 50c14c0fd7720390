"""What may be wrong when the best burns do not fit: the sigmas, or one sighting."""

import numpy as np

from rsmaps._types import Array
from rsmaps.inference.several import Manoeuvres
from rsmaps.inference.solution import Solution
from rsmaps.inference.tangent import Eliminated
from rsmaps.inference.trial import Trial, tried

# The logarithm of the largest factor on the sigmas, which is found to a part in 400.
_LARGEST, _BISECTIONS = 40.0, 14
# So many sightings get a search without them, if each seems to cause this share of the excess in χ².
_SUSPECTS, _BLAME = 2, 0.25


def grown_sigmas(best: Solution, passing: float) -> tuple[float, Array]:
    """The factor on the sensor's sigmas with which the best fit passes, and its residuals then."""
    (shares, axes), rows = best.model.sensor_shares(), best.model.rows
    measured, priors = np.split(best.system(), [rows])
    turned = axes.T @ measured

    def weights(factor: float) -> Array:
        return (1 + (factor**2 - 1) * shares) ** -0.5

    def refitted(factor: float) -> Array:
        fit = best.linearised(np.vstack([weights(factor)[:, None] * turned, priors]))
        return fit.moved(fit.ellipsoids().best()).vector[0]

    if best.chi_square <= passing:
        return 1.0, best.model.residuals(axes @ refitted(1.0)[:rows])
    low, high = 0.0, _LARGEST
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if (refitted(np.exp(middle)) ** 2).sum() > passing else (low, middle)
    # The best fit hides its misses in forces far past their sigmas. With the sigmas grown, it cannot.
    factor = float(np.exp(high))
    return factor, best.model.residuals(axes @ (weights(factor) * refitted(factor)[:rows]), factor)


def _gains_without_each(best: Solution) -> Array:
    """How far χ² falls, to first order, if a sighting may be anywhere."""
    model, count = best.model, len(best.model.seen)
    unknowns = Eliminated(best.system()[: model.rows, :-1])
    columns = unknowns.rest(model.whitened(np.eye(3 * count).reshape(count, 3, -1)))
    columns = columns.reshape(-1, count, 3).swapaxes(0, 1)
    pulls = best.vector[: model.rows] @ columns[:, : model.rows]
    inverses = np.linalg.pinv(columns.swapaxes(1, 2) @ columns, hermitian=True)
    return np.einsum("ni,nij,nj->n", pulls, inverses, pulls)


def outlier(trial: Trial, allowed: Manoeuvres) -> tuple[int, Trial] | None:
    """The one sighting without which the others fit, and their trial."""
    model, excess = trial.burned.model, trial.burned.chi_square - trial.limits.passing
    if len(model.seen) < 3:
        return None
    gains = _gains_without_each(trial.burned)
    for suspect in np.argsort(-gains)[:_SUSPECTS]:
        if gains[suspect] > _BLAME * excess:
            others = model.seen.take(np.arange(len(model.seen)) != suspect)
            rest = tried(model.craft, others, trial.limits.confidence, allowed)
            if rest.verdict != "unexplained":
                return int(suspect), rest
    return None
