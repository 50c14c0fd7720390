"""A polynomial for any function of a burn, over one box, from samples of it:

    y(u, times, w) ≈ Σ Tⱼ(times) · (exactⱼ(u) + addedⱼ(u, w))

u is in a box within the unit ball, and w, the errors, in a unit ball of their own. It is fitted by Chebyshev
interpolation in each time, and by least squares in the rest. The first error must be the one that matters
most. The others act almost linearly, and so count as two degrees each.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.astro.vectors import lengths
from rsmaps.polynomials.ball_fits import along_first_axis, combined
from rsmaps.polynomials.dense import chebyshev_transform, evaluate, exponents, gradient, term_count
from rsmaps.polynomials.design import LeastSquares, nodes_of, on_sphere
from rsmaps.polynomials.powers import largest_on_ball, monomials_at
from rsmaps.polynomials.sparse import Polynomial
from rsmaps.polynomials.splitting import WHOLE, Box

# The last terms of each Chebyshev series are left out, and tell its error.
_TAIL = 2
# Most errors lie on their sphere, where a fit misses most.
_SHELLS = [1.0, 1.0, 0.7]
# Even a fit with few terms has so many nodes to spare.
_SPARE_NODES = 24

# From (3 or 3 + errors, n) points to (outputs, the nodes of each time in turn, n) values.
Sample = Callable[[Array], Array]


class _Design(NamedTuple):
    powers: Indices
    nodes: Array
    in_box: Array  # the nodes, with u from -1 to 1 across the box
    squares: LeastSquares


class MixedFit(NamedTuple):
    """Each miss is the largest by leave-one-out cross-validation at the nodes, for each output."""

    powers: Indices  # (terms, 3 + errors)
    coefficients: Array  # (outputs, the nodes of each time in turn, terms)
    by_impulse: Array
    by_errors: Array
    by_times: Array  # (times, outputs)
    values: Array  # (outputs, all that were sampled)
    design: _Design  # of the terms in u alone

    @property
    def miss(self) -> Array:
        return np.maximum(self.by_impulse, self.by_errors) + self.by_times.sum(axis=0)

    def polynomial(self) -> Polynomial:
        """In u, the times, and the errors. It leaves out the tail of each series."""
        series = _to_degrees(self.coefficients)
        table = series[(slice(None), *(slice(_kept(nodes)) for nodes in series.shape[1:-1]))]
        times = list(range(3, table.ndim + 1))
        return Polynomial.from_table(self.powers, table.swapaxes(0, -1), times, chebyshev=times)

    def truncated(self, scales: Array, budget: float) -> Polynomial:
        """For its first outputs, without small terms that together move them by `budget` of their scales."""
        whole = self.polynomial()
        whole = whole.with_coefficients(whole.coefficients[:, : len(scales)])
        in_errors = whole.powers[:, self.coefficients.ndim + 1 :]
        sizes = lengths((whole.coefficients / scales).T) * largest_on_ball(in_errors)
        if not in_errors.size:
            return whole.truncated(sizes, budget)
        # So many terms peak at different places, and reach about twice their root sum of squares.
        return whole.truncated(sizes**2, (budget / 2) ** 2)

    def curvature(self, output: int) -> Array:
        """(3, 3): Σ g·gᵀ over the box, for the gradient g in u of what a quadratic leaves of an output.

        u runs from -1 to 1 across the box. The axes in which this is largest are the ones to halve.
        """
        terms = len(self.design.powers)
        series = self.coefficients[output, ..., :terms].reshape(-1, terms).copy()
        # A kink may be even, and then shows in no term between the second degree and the fourth.
        lower = term_count(2 if terms >= term_count(4) else 1)
        series[:, :lower] -= self.design.squares.fit(series @ self.design.squares.functions, lower)
        slopes = evaluate(gradient(series), self.design.in_box)
        return np.einsum("tin,tjn->ij", slopes, slopes)


def _in_box(box: Box, nodes: Array) -> Array:
    return np.vstack([(nodes[:3] - box.centre[:, None]) / box.half[:, None], nodes[3:]])


def _design(box: Box, powers: Indices, nodes: Array) -> _Design:
    in_box = _in_box(box, nodes)
    return _Design(powers, nodes, in_box, LeastSquares(monomials_at(powers, in_box)))


@lru_cache(64)
def _exact_design(lower: tuple[float, ...], upper: tuple[float, ...], order: int) -> _Design:
    """The box's cheapest impulse is among its nodes, since a function is likeliest to have a kink there."""
    box = Box(np.array(lower), np.array(upper))
    nodes = nodes_of(WHOLE if np.allclose(box.half, 1) else box, order)
    cheapest = np.clip(0.0, box.lower, box.upper)
    return _design(box, exponents(order), np.c_[nodes / np.maximum(lengths(nodes), 1.0), cheapest])


@cache
def _powers_with_errors(order: int, errors: int) -> Indices:
    return np.array(
        [
            [*leading, *others]
            for others in exponents(order // 2, errors - 1)
            for leading in exponents(order - 2 * others.sum(), 4)
            if leading[-1] or others.any()
        ]
    )


@lru_cache(64)
def _error_design(lower: tuple[float, ...], upper: tuple[float, ...], order: int, errors: int) -> _Design:
    powers = _powers_with_errors(order, errors)
    count = 3 * len(powers) // 2 + _SPARE_NODES
    w = np.where(np.arange(count) % 2, on_sphere(count, errors, seed=2), along_first_axis(count, errors))
    u = _exact_design(lower, upper, order).nodes
    u = u[:, np.random.default_rng(0).permutation(count) * u.shape[1] // count]
    return _design(
        Box(np.array(lower), np.array(upper)), powers, np.vstack([u, w * np.resize(_SHELLS, count)])
    )


def _largest(misses: Array) -> Array:
    return np.abs(misses).reshape(len(misses), -1).max(axis=1, initial=0.0)


def _miss(squares: LeastSquares, coefficients: Array, values: Array) -> Array:
    """(outputs,). A fit is drawn towards its own nodes, so each is judged by the fit to the others."""
    return _largest(squares.left_out(values - combined(coefficients, squares.functions)))


def _to_degrees(values: Array) -> Array:
    """From the nodes of each time to its degrees."""
    for axis in range(1, values.ndim - 1):
        values = np.moveaxis(
            np.tensordot(chebyshev_transform(values.shape[axis]), values, (1, axis)), 0, axis
        )
    return values


def _tails(values: Array) -> Array:
    """(times, outputs). A time with one node is held, and has no tail."""
    series = _to_degrees(values)
    times = tuple(range(1, series.ndim - 1))
    tails = (np.moveaxis(series, axis, 1)[:, _kept(series.shape[axis]) :] for axis in times)
    return np.array([_largest(np.abs(tail).sum(axis=times)) for tail in tails])


def _kept(nodes: int) -> int:
    return max(nodes - _TAIL, 1)


def fit_exact(sample: Sample, box: Box, order: int) -> MixedFit:
    """With no errors. `sample` takes the times at Chebyshev's points of the second kind."""
    design = _exact_design(tuple(box.lower), tuple(box.upper), order)
    values = sample(design.nodes)
    coefficients = design.squares.fit(values)
    return MixedFit(
        powers=design.powers,
        coefficients=coefficients,
        by_impulse=_miss(design.squares, coefficients, values),
        by_errors=np.zeros(len(values)),
        by_times=_tails(values),
        values=values.reshape(len(values), -1),
        design=design,
    )


def with_errors(exact: MixedFit, sample: Sample, box: Box, order: int, errors: int) -> MixedFit:
    """With the terms that so many errors add, up to this order."""
    design = _error_design(tuple(box.lower), tuple(box.upper), order, errors)
    values = sample(design.nodes)
    added = values - combined(exact.coefficients, monomials_at(exact.powers, design.in_box[:3]))
    coefficients = design.squares.fit(added)
    return MixedFit(
        powers=np.vstack([np.pad(exact.powers, ((0, 0), (0, errors))), design.powers]),
        coefficients=np.concatenate([exact.coefficients, coefficients], axis=-1),
        by_impulse=exact.by_impulse,
        by_errors=_miss(design.squares, coefficients, added),
        by_times=np.maximum(exact.by_times, _tails(values)),
        values=np.hstack([exact.values, values.reshape(len(values), -1)]),
        design=exact.design,
    )
