"""Where to sample a box of impulses, and the least-squares polynomial through the samples.

A fit spreads its error over the whole ball, so for one order it is some hundred times closer than a Taylor
series about the centre.
"""

from functools import cache, lru_cache

import numpy as np

from rsmaps._types import Array
from rsmaps.astro.vectors import lengths, spread_directions
from rsmaps.polynomials.dense import monomials, term_count
from rsmaps.polynomials.splitting import WHOLE, Box

# Nodes of a box reach this far past its faces and past the sphere, so that its polynomial holds on a seam.
_OVERLAP = 1.02
# Holds down coefficients that the nodes leave free, as in a sliver of the ball.
_RIDGE = 1e-9


def evenly(count: int, dimensions: int) -> Array:
    """(dimensions, count) in the unit cube: Roberts's sequence, which leaves no large gap."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (dimensions + 1))
    steps: Array = root ** -np.arange(1.0, dimensions + 1)
    return (0.5 + steps[:, None] * np.arange(1.0, count + 1)) % 1


def on_sphere(count: int, dimensions: int, seed: int) -> Array:
    directions = np.random.default_rng(seed).normal(size=(dimensions, count))
    return directions / lengths(directions)


@cache
def ball_checks(count: int = 170) -> Array:
    """An even cover of the sphere, its six poles, and points inside."""
    return np.hstack([spread_directions(count), np.eye(3), -np.eye(3), 0.6 * spread_directions(count // 10)])


@cache
def _ball_nodes(order: int) -> Array:
    """Shells at Chebyshev's radii, each with half as many nodes again as the harmonics that it must fix."""
    shells = order // 2 + 1
    return np.hstack(
        [
            np.cos(np.pi * k / (order + 1))
            * np.roll(spread_directions(3 * (order - 2 * k + 1) ** 2 // 2 + 3), k + 1, axis=0)
            for k in range(shells)
        ]
    )


def _pulled_in(points: Array, inner: Array, radius: float) -> Array:
    """Each point, moved towards its `inner` one until it is within the radius."""
    way = points - inner
    a = (way * way).sum(axis=0)
    b = (way * inner).sum(axis=0)
    c = (inner * inner).sum(axis=0) - radius**2
    return inner + way * np.clip((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / np.maximum(a, 1e-300), 0, 1)


@cache
def _faces() -> tuple[Array, Array]:
    """Points round the rim of each face of the cube and at its middle, and which axis each face fixes."""
    grid = np.linspace(-1, 1, 5)
    rim = np.array([(a, b) for a in grid for b in grid if max(abs(a), abs(b)) == 1 or a == b == 0])
    points = [np.insert(rim, axis, side, axis=1) for axis in range(3) for side in (-1, 1)]
    return np.concatenate(points).T, np.repeat(np.eye(3, dtype=bool), 2 * len(rim), axis=1)


def _box_checks(box: Box) -> Array:
    """The box's corners, edges and faces, each moved along its face onto the sphere if it is outside."""
    centre = box.centre[:, None]
    half = box.half[:, None]
    nearest = np.clip(0.0, box.lower, box.upper)[:, None]
    faces, fixed = _faces()
    points = centre + half * faces
    points = np.unique(_pulled_in(points, np.where(fixed, points, nearest), 1.0).round(12), axis=1)
    inside = _pulled_in(centre + half * (2 * evenly(24, 3)[::-1] - 1), nearest, 1.0)
    points = np.hstack([points, inside])
    return points / np.maximum(lengths(points), 1.0)


def _box_nodes(box: Box, order: int) -> Array:
    """Chebyshev's density on the box. A node outside the ball is moved onto the sphere, where fits miss most.

    That alone would leave the inside of a cap unfixed, so every other such node also gets one beneath it.
    """
    corners = np.indices((3, 3, 3)).reshape(3, -1) - 1.0
    local = np.hstack([np.cos(np.pi * evenly(2 * term_count(order), 3)), corners])
    nearest = np.clip(0.0, box.lower, box.upper)[:, None]
    points = box.centre[:, None] + _OVERLAP * box.half[:, None] * local
    nodes = _pulled_in(points, nearest, _OVERLAP)
    rays = nodes[:, lengths(points) > _OVERLAP][:, ::2] - nearest
    beneath = nearest + rays * np.sin(np.pi / 2 * evenly(rays.shape[1], 1))
    return np.hstack([nodes, beneath])


def nodes_of(box: Box, order: int) -> Array:
    """(3, n): enough to fix a polynomial of this order."""
    return _ball_nodes(order) if box is WHOLE else _box_nodes(box, order)


class LeastSquares:
    """Fits by the first so many of some functions, all from one factorisation."""

    def __init__(self, functions: Array) -> None:
        """`functions` are (terms, nodes)."""
        self.functions = functions
        orthogonal, triangle = np.linalg.qr(np.vstack([functions.T, _RIDGE * np.eye(len(functions))]))
        self._orthogonal = orthogonal[: functions.shape[1]]
        self._inverse = np.linalg.inv(triangle)

    def fit(self, values: Array, terms: int | None = None) -> Array:
        """(..., nodes) gives (..., terms)."""
        flat = (
            values.reshape(-1, values.shape[-1])
            @ self._orthogonal[:, :terms]
            @ self._inverse[:terms, :terms].T
        )
        return flat.reshape(*values.shape[:-1], -1)

    def left_out(self, residuals: Array) -> Array:
        """What each node's residual would be if the fit were made without it: Allen's PRESS residuals."""
        leverages = (self._orthogonal**2).sum(axis=1)
        return residuals / (1 - leverages)


class Design:
    """The `nodes` that fix a box's polynomial and the `checks` that test it, as (3, n) chart points."""

    def __init__(self, box: Box, order: int) -> None:
        self.box = box
        self.order = order
        # On the whole ball, what is fitted is the change from no impulse, which has no constant term.
        self._skipped = int(box is WHOLE)
        self.nodes = nodes_of(box, order)
        self.checks = ball_checks(min(term_count(order), 170)) if box is WHOLE else _box_checks(box)
        self._squares = LeastSquares(self.monomials(self.nodes)[self._skipped :])

    def monomials(self, points: Array) -> Array:
        return monomials((points - self.box.centre[:, None]) / self.box.half[:, None], self.order)

    def fit(self, values: Array, order: int) -> Array:
        """(..., nodes) gives (..., terms), for any order up to the design's."""
        terms = self._squares.fit(values, term_count(order) - self._skipped)
        return np.concatenate([np.zeros((*terms.shape[:-1], self._skipped)), terms], axis=-1)


@cache
def whole_design(order: int) -> Design:
    return Design(WHOLE, order)


def design_of(box: Box, order: int) -> Design:
    """Neighbouring epochs mostly split alike, and a design costs as much as its trajectories."""
    return _recent_design(tuple(box.lower), tuple(box.upper), order)


@lru_cache(24)
def _recent_design(lower: tuple[float, ...], upper: tuple[float, ...], order: int) -> Design:
    return Design(Box(np.array(lower), np.array(upper)), order)
