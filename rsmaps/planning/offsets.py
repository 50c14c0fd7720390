"""Where a spacecraft is from its target over a box, as a polynomial that the solver can take.

    offset(u, pass, burn) = axes(pass) · (r - r of the target),   in km, at the time of the pass

It is fitted by least squares in u, and by Chebyshev interpolation in the two times.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from rsmaps._types import Array
from rsmaps.astro.vectors import lengths
from rsmaps.dynamics.variables import IMPULSE
from rsmaps.errors import MapError
from rsmaps.flow.flow import Flow
from rsmaps.planning.pass_boxes import BURN_SHARE, PASS, PassBox
from rsmaps.planning.targets import Target
from rsmaps.polynomials.dense import chebyshev_transform, exponents, monomials
from rsmaps.polynomials.design import LeastSquares, design_of
from rsmaps.polynomials.sparse import Polynomial
from rsmaps.polynomials.splitting import WHOLE, Box

# The order in the impulse. A box that needs more is halved.
_ORDER = 3
# The terms of each Chebyshev series that are kept. Two more tell its error.
_KEPT = 6
_NODES = chebyshev.chebpts2(_KEPT + 2)
# Between its nodes a fit is taken to miss by so many times as much as at them.
_UNSEEN = 1.5


class Offsets(NamedTuple):
    polynomial: Polynomial  # in plain powers of the box's variables, each from -1 to 1
    error: float  # km
    roughest: int  # the variable to halve for a closer fit


def fit_offsets(flow: Flow, target: Target, box: PassBox, radius: float, negligible: float) -> Offsets:
    """For impulses up to the `radius`. Dropped terms may add `negligible` km, or half the fit's error."""
    part = Box(box.lower[IMPULSE] / radius, box.upper[IMPULSE] / radius)
    nodes = design_of(WHOLE if np.allclose(part.half, 1) else part, _ORDER).nodes
    squares = LeastSquares(monomials((nodes - part.centre[:, None]) / part.half[:, None], _ORDER))
    offsets = _sampled(flow, target, box, radius * nodes)
    series = _to_chebyshev(offsets)
    table = squares.fit(series[:, :_KEPT, :_KEPT])

    by_impulse = _largest(offsets - squares.fit(offsets) @ squares.functions)
    by_pass = _largest(np.abs(series[:, _KEPT:]).sum(axis=(1, 2)))
    by_burn = _largest(np.abs(series[:, :, _KEPT:]).sum(axis=(1, 2)))
    roughest = (_most_curved(table), PASS, BURN_SHARE)[np.argmax([by_impulse, by_pass, by_burn])]
    error = _UNSEEN * (by_impulse + by_pass + by_burn)

    times = [PASS, BURN_SHARE]
    polynomial = Polynomial.from_table(exponents(_ORDER), table.transpose(3, 1, 2, 0), times, chebyshev=times)
    # The solver is faster with fewer terms.
    negligible = max(negligible, error / 2)
    polynomial = polynomial.truncated(lengths(polynomial.coefficients.T), negligible)
    return Offsets(polynomial.with_variables(range(len(box.lower))).in_powers(), error + negligible, roughest)


def _sampled(flow: Flow, target: Target, box: PassBox, impulses: Array) -> Array:
    """(3, nodes of the pass, nodes of the burn, impulses)."""
    s = box.values_of(PASS, _NODES)
    shares = box.values_of(BURN_SHARE, _NODES)
    times = flow.nominal_times(s)
    burns = len(shares) * impulses.shape[1]
    # The passes of one burn stand together, so that the flow works out its trajectory once.
    inputs = np.moveaxis(box.inputs(impulses, s[:, None], shares), 1, -1).reshape(4, -1)
    positions = flow.at_times(inputs, np.tile(times, burns), np.tile(s, burns)).point[:3]
    if np.isnan(positions).any():
        raise MapError("some allowed trajectories leave the stored flow")
    offsets = positions.reshape(3, burns, len(s)) - target.states(times)[:3, None]
    turned = box.passes.axes(s) @ offsets.transpose(2, 0, 1)
    return turned.swapaxes(0, 1).reshape(3, len(s), len(shares), -1)


def _to_chebyshev(sampled: Array) -> Array:
    """From the nodes of both times to their degrees."""
    _, passes, burns, _ = sampled.shape
    return np.einsum("ps,isbn->ipbn", chebyshev_transform(passes), chebyshev_transform(burns) @ sampled)


def _largest(vectors: Array) -> float:
    return float(np.sqrt((vectors * vectors).sum(axis=0).max(initial=0.0)))


def _most_curved(table: Array) -> int:
    """The axis of the impulse that has most of the highest terms."""
    powers = exponents(_ORDER)
    is_highest = powers.sum(axis=1) == _ORDER
    sizes = np.abs(table).sum(axis=(0, 1, 2))
    return int((sizes[is_highest] @ powers[is_highest]).argmax())
