"""Where a spacecraft is from its target over a box, as a polynomial that the solver can take.

    offset(u, pass, burn, w) = axes(pass) · (r - r of the target),   in km, at the time of the pass

w are the errors of `pairs`. Where plans may fall, their clearance is a fourth output.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array
from rsmaps.dynamics.variables import IMPULSE
from rsmaps.planning.look_ahead import LookAhead
from rsmaps.planning.pairs import Pair
from rsmaps.planning.pass_boxes import BURN_SHARE, PASS, PassBox
from rsmaps.polynomials.mixed_fits import MixedFit, fit_exact, with_errors
from rsmaps.polynomials.sparse import Polynomial
from rsmaps.polynomials.splitting import Box

# The order in the impulse, and with the errors. A box that needs more is halved.
_ORDER = 3
_NODES = chebyshev.chebpts2(8)
# Between its nodes a fit is taken to miss by so many times as much as at them.
_UNSEEN = 1.5
_OFFSET = slice(0, 3)
_CLEARANCE = 3


class Offsets(NamedTuple):
    """Its errors are in km."""

    polynomial: Polynomial  # in plain powers of the box's variables, each from -1 to 1, and then of w
    error: float
    error_by_w: float  # the part of that which comes from w
    clearance_error: float
    roughest: int  # the variable to halve for a closer fit


def fit_offsets(
    pair: Pair,
    box: PassBox,
    radius: float,
    negligible: float,
    look_ahead: LookAhead | None,
    floor_margin: float,
) -> Offsets:
    """For impulses up to the `radius`. Dropped terms may add `negligible` km, or half the fit's error.

    The clearance's miss matters once it is a like share of the `floor_margin`.
    """
    part = Box(box.lower[IMPULSE] / radius, box.upper[IMPULSE] / radius)
    sample = partial(_sampled, pair, box, radius, look_ahead)
    fit = fit_exact(sample, part, _ORDER)
    if pair.variables:
        fit = with_errors(fit, sample, part, _ORDER, pair.variables)

    error = _UNSEEN * float(np.linalg.norm(fit.miss[_OFFSET]))
    # The solver is faster with fewer terms.
    dropped = np.full(len(fit.miss), max(negligible, error / 2))
    worst = int(fit.miss[_OFFSET].argmax())
    clearance_error = 0.0
    if look_ahead:
        clearance_error = _UNSEEN * float(fit.miss[_CLEARANCE])
        dropped[_CLEARANCE] = max(floor_margin / 8, clearance_error / 2)
        worst = _CLEARANCE if clearance_error / floor_margin > error / (8 * negligible) else worst
        clearance_error += dropped[_CLEARANCE]
    by_w = _UNSEEN * float(np.linalg.norm(fit.by_errors[_OFFSET]))
    polynomial = fit.truncated(dropped, 1.0).in_powers()
    return Offsets(polynomial, error + dropped[0], by_w, clearance_error, _roughest(fit, worst))


def _roughest(fit: MixedFit, output: int) -> int:
    by_pass, by_burn = fit.by_times[:, output]
    if fit.by_impulse[output] >= max(by_pass, by_burn):
        return int(fit.curvature(output).diagonal().argmax())
    return PASS if by_pass >= by_burn else BURN_SHARE


def _sampled(pair: Pair, box: PassBox, radius: float, look_ahead: LookAhead | None, points: Array) -> Array:
    """(outputs, nodes of the pass, nodes of the burn, points)."""
    s = box.values_of(PASS, _NODES)
    shares = box.values_of(BURN_SHARE, _NODES)
    burns = len(shares) * points.shape[1]
    times = np.tile(pair.craft.flow.nominal_times(s), burns)
    # The passes of one burn stand together, so that the flow works out its trajectory once.
    inputs = np.moveaxis(box.inputs(radius * points[IMPULSE], s[:, None], shares), 1, -1).reshape(4, -1)
    w = np.repeat(np.tile(points[IMPULSE.stop :], len(shares)), len(s), axis=1)

    offsets = pair.offsets(inputs, times, np.tile(s, burns), w).reshape(3, burns, len(s))
    values = (box.passes.axes(s) @ offsets.transpose(2, 0, 1)).swapaxes(0, 1)
    if look_ahead:
        values = np.vstack([values, look_ahead.clearances(inputs, times).reshape(1, burns, len(s)).mT])
    return values.reshape(len(values), len(s), len(shares), -1)
