"""From trajectories at Chebyshev's nodes in s to the terms of a block, and how far a block misses others."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import cho_factor, cho_solve

from rsmaps._types import Array, Indices
from rsmaps.builder.integration import Integration
from rsmaps.flow.blocks import CLOCK
from rsmaps.patches.design import on_sphere
from rsmaps.patches.polynomial import exponents
from rsmaps.patches.sparse import Monomials, distinct_rows
from rsmaps.patches.vectors import lengths
from rsmaps.taylor.integrator import T

# Places in a segment, from -1 to 1, where trajectories are sampled for the fit, and for the checks.
S_NODES = chebyshev.chebpts2(21)
S_CHECKS = np.array([-0.97, -0.75, -0.38, 0.08, 0.52, 0.85, 1.0])
BURN_NODES = chebyshev.chebpts2(11)
OUTPUTS = [0, 1, 2, T]
# The largest error may lie between the checked trajectories. It is taken as this many times the largest seen.
_UNSEEN = 1.5
# A term's effect on the velocity is weighed as its effect on the position over this many radians.
_VELOCITY_WEIGHT = 0.02
# Keeps the normal equations positive against rounding.
_RIDGE = 1e-14


class Lanes:
    """Trajectories that are carried from segment to segment."""

    def __init__(self, integration: Integration, causes: Array, s: float) -> None:
        self._integration = integration
        self._states = self._ahead = integration.to_s(integration.launch(causes), s)

    def sample(self, first: float, last: float, places: Array) -> Array:
        """(places, 7, n) in km, km/s and seconds. The last place is the segment's end."""
        self._ahead, found = self._states, []
        for s in first + (last - first) * (places + 1) / 2:
            self._ahead = self._integration.to_s(self._ahead, s)
            found.append(self._ahead)
        return self._integration.measured(np.array(found))

    def advance(self) -> None:
        """To the end of the segment that was sampled last."""
        self._states = self._ahead


class Terms(NamedTuple):
    powers: Indices  # (terms, 11)
    coefficients: Array  # (terms, 4)


class Miss(NamedTuple):
    """In km, at the same time."""

    whole: float
    across: float  # the part across the velocity

    def over(self, limit: "Miss") -> float:
        return max(self.whole / limit.whole, self.across / limit.across)


def miss_of(errors: Array, truth: Array) -> Miss:
    """For (places, r and t, ...) errors at a fixed s, and the (places, 7, ...) true states."""
    velocity = truth[:, 3:6]
    error = errors[:, :3] - velocity * errors[:, 3:]
    whole = (error * error).sum(axis=1)
    across = whole - (error * velocity).sum(axis=1) ** 2 / ((velocity * velocity).sum(axis=1) + 1e-300)
    found = _UNSEEN * np.sqrt([whole.max(), max(across.max(), 0.0)])
    return Miss(*np.nan_to_num(found, nan=np.inf).tolist())


@cache
def _transform(count: int) -> Array:
    nodes = chebyshev.chebpts2(count) if count > 1 else np.zeros(1)
    return np.asarray(np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), float)


def to_chebyshev(values: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(_transform(values.shape[axis]), values, (1, axis)), 0, axis)


def tail(values: Array, axis: int, speed: float) -> float:
    """The size in km of the last two Chebyshev terms along an axis of (places, r and t, ...) values."""
    if values.shape[axis] == 1:
        return 0.0
    last = np.abs(np.moveaxis(np.tensordot(_transform(values.shape[axis])[-2:], values, (1, axis)), 0, axis))
    return float(max(last[:, :3].max(), speed * last[:, 3].max()))


def listed(monomials: Indices, values: Array) -> Terms:
    """From (places, r and t, burn nodes, monomials) coefficients, in the first nine variables."""
    table = to_chebyshev(to_chebyshev(values, 0), 2).transpose(3, 2, 0, 1)
    monomial, burn, clock = np.indices(table.shape[:3]).reshape(3, -1)
    return Terms(np.column_stack([monomials[monomial], burn, clock]), table.reshape(-1, 4))


def thinned(terms: Terms, budget: float, speed: float, length: float) -> Terms:
    """Without the terms and digits that together are worth less than `budget` km, on a segment this long."""
    scales = np.array([1.0, 1.0, 1.0, speed])
    weights = 1 + _VELOCITY_WEIGHT * terms.powers[:, CLOCK] ** 2 * 2 / length
    sizes = lengths((terms.coefficients * scales).T) * weights
    small = np.flatnonzero(sizes < budget)
    ranked = small[np.argsort(sizes[small])]
    kept = np.ones(len(sizes), bool)
    kept[ranked[np.cumsum(sizes[ranked]) <= budget]] = False
    kept[0] = True
    # Binary digits that are zero cost nothing once the catalog is compressed.
    grain = 2.0 ** np.floor(np.log2(budget / (2 * np.sqrt(kept.sum()) * weights[kept, None] * scales)))
    return Terms(terms.powers[kept].astype(np.int8), np.round(terms.coefficients[kept] / grain) * grain)


def joined(first: Terms, second: Terms) -> Terms:
    """They must have no term in common."""
    return Terms(
        np.vstack([first.powers, second.powers]), np.vstack([first.coefficients, second.coefficients])
    )


class StateDesign(NamedTuple):
    """For the terms in the state's error, which fills a unit ball here."""

    monomials: Indices  # (terms, 9)
    nodes: Array  # (6, n)


@cache
def state_design(impulse_orders: tuple[int, ...], principal: int = 0, impulse_weight: int = 1) -> StateDesign:
    """Terms of degree k + 1 in the state's error go with those of the impulse up to `impulse_orders[k]`.

    So do all terms up to the degree `principal`, if each of the five lesser axes counts twice, and the
    impulse counts `impulse_weight` times.
    """
    monomials = []
    for own in exponents(max(len(impulse_orders), principal), 6)[1:]:
        plain = impulse_orders[own.sum() - 1] if own.sum() <= len(impulse_orders) else -1
        if (order := max(plain, (principal - 2 * own.sum() + own[0]) // impulse_weight)) >= 0:
            monomials += [[*u, *own] for u in exponents(order)]
    count = 2 * len(monomials) + 4
    radii = np.resize([1.0, 0.85, 1.0, 0.55], count) if len(impulse_orders) > 1 else 1.0
    return StateDesign(distinct_rows(np.array(monomials))[0], on_sphere(count, 6, seed=1) * radii)


class StateSquares:
    """Least squares by the normal equations. These terms need few digits, and there are many of them."""

    def __init__(self, design: StateDesign, local_impulses: Array) -> None:
        self._functions = Monomials(design.monomials).at(np.vstack([local_impulses, design.nodes]))
        gram = self._functions @ self._functions.T
        self._factor = cho_factor(gram + _RIDGE * np.diag(np.diag(gram)))

    def fit(self, values: Array) -> Array:
        """(..., nodes) gives (..., terms)."""
        sums = self._functions @ values.reshape(-1, values.shape[-1]).T
        return cho_solve(self._factor, sums, check_finite=False).T.reshape(*values.shape[:-1], -1)
