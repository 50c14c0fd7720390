"""The cheapest impulse that a map takes to a point.

The problem is: minimise |u| such that |F(u) - y| <= slack. With the map's error as the slack, the answer is
never dearer than the true cheapest impulse, and a collapsed or folded map needs no special case.

On a nearly linear map one Newton run settles it: where the Lagrangian is convex over the ball, a stationary
point is the global minimum. Otherwise the ball is cut into cells, each with an ellipsoid round its image,
and Newton runs from every cell that may hold a cheaper answer.
"""

from functools import cached_property
from itertools import product

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.patches import polynomial
from rsmaps.patches.piecewise import Patches, spread_directions

_CHUNK = 4096
# Iterates stay this near, as the polynomial soon means nothing outside its box.
_REACH = 1.25
# A solution may lie this far past its patch's edge, or one on a seam could belong to neither side.
_SEAM = 1.02
_CONVERGED = 1e-4
_STENCIL = np.array(list(product((-1.0, 0.0, 1.0), repeat=3))).T
_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("in,in->n", a, b)


def _norm(a: Array) -> Array:
    return np.sqrt(_dot(a, a))


class Preimage:
    def __init__(self, patches: Patches, slack: float) -> None:
        self.patches, self.slack = patches, slack
        self.outputs = patches.outputs
        self.origin = patches.at(np.zeros((3, 1)))
        curvature = patches.hessians[:, :, _UPPER[0], _UPPER[1]]
        # Second derivatives only steer, so the terms past the fourth degree are not worth their cost.
        self._curvature = np.ascontiguousarray(curvature[..., : polynomial.term_count(4)])

    def cheapest(self, targets: Array) -> Array:
        """(3, n) chart points for (outputs, n) targets; NaN where the ball has none."""
        result = np.full((3, targets.shape[1]), np.nan)
        settled = _norm(targets - self.origin) <= self.slack
        result[:, settled] = 0.0
        with np.errstate(all="ignore"):
            if self._convexity is not None:
                for chunk in _chunks(np.flatnonzero(~settled), _CHUNK):
                    result[:, chunk], settled[chunk] = self._from_linear_guess(targets[:, chunk])
            for chunk in _chunks(np.flatnonzero(~settled), _CHUNK):
                result[:, chunk] = self._from_cells(targets[:, chunk])
        return result

    @cached_property
    def _convexity(self) -> tuple[Array, Array, Array] | None:
        """The linear part, its principal axes, and a bound on the Hessian along each; None if of no use."""
        if len(self.patches) > 1:
            return None
        linear = self.patches.at(np.zeros((3, 1)), self.patches.jets)[:, 1:, 0]
        axes, stretch, _ = np.linalg.svd(linear, full_matrices=False)
        hessians = np.einsum(
            "ik,iabn->knab", axes, self.patches.at(_REACH * spread_directions(96), self.patches.hessians)
        )
        bound = 1.1 * np.abs(np.linalg.eigvalsh(hessians)).max(axis=(1, 2))
        useful = stretch[-1] > 10 * self.slack and (bound < 4 * stretch).all()
        return (np.linalg.pinv(linear), axes.T, bound) if useful else None

    def _from_linear_guess(self, targets: Array) -> tuple[Array, Mask]:
        assert self._convexity is not None
        inverse, axes, bound = self._convexity
        guess = inverse @ (targets - self.origin)
        u, multiplier, converged = self._newton(0, guess, targets, np.full(3, 1.0), rounds=8)
        proven = converged & (bound @ np.abs(axes @ multiplier) < 1)
        result = self._within_ball(0, u, targets, converged)
        return result, proven

    @cached_property
    def _cells(self) -> tuple[Indices, Array, Array, Array, Array, Array]:
        """Each cell's patch, half-width, starting point and least |u|, and its ellipsoid's centre and metric."""
        patches = self.patches
        owners, centres, halves = [], [], []
        for patch, (lower, half) in enumerate(zip(patches.lower, patches.half, strict=True)):
            counts = np.maximum(np.ceil(half * 8 - 1e-3), 3).astype(int)
            steps = np.indices(tuple(counts)).reshape(3, -1).T
            centres.append(lower + (2 * steps + 1) * half / counts)
            halves.append(np.broadcast_to(half / counts, steps.shape))
            owners.append(np.full(len(steps), patch))
        owner, centre, half = np.concatenate(owners), np.concatenate(centres).T, np.concatenate(halves).T
        least = _norm(np.maximum(np.abs(centre) - half, 0))
        keep = least < 1
        owner, centre, half, least = owner[keep], centre[:, keep], half[:, keep], least[keep]
        probes = (centre[:, :, None] + half[:, :, None] * _STENCIL[:, None]).reshape(3, -1)
        images = (
            patches.at(probes, patch=np.repeat(owner, 27)).reshape(self.outputs, -1, 27).transpose(1, 0, 2)
        )
        middle = images.mean(axis=2)
        images = images - middle[:, :, None]
        axes, spread, _ = np.linalg.svd(images, full_matrices=False)
        metric = axes.transpose(0, 2, 1) / (spread + 4 * self.slack)[:, :, None]
        radius = np.linalg.norm(metric @ images, axis=1).max(axis=1)
        metric /= (1.15 * radius + 0.5 * 4 * self.slack / (spread[:, -1] + 4 * self.slack))[:, None, None]
        return owner, half, centre, least, middle, metric

    def _candidates(self, targets: Array) -> tuple[Indices, Indices]:
        """Pairs of a target and a cell whose ellipsoid holds it."""
        *_, middle, metric = self._cells
        shifted = np.concatenate([metric, -metric @ (middle - self.origin.T)[:, :, None]], axis=2)
        rows = np.ascontiguousarray(shifted.transpose(1, 2, 0))
        lifted = np.vstack([targets - self.origin, np.ones(targets.shape[1])]).T
        points, cells = [], []
        for chunk in _chunks(np.arange(len(lifted)), max(1, 2**15 // len(middle))):
            scaled = lifted[chunk] @ rows
            point, cell = np.divmod(
                np.flatnonzero(np.einsum("inc,inc->nc", scaled, scaled) <= 1), len(middle)
            )
            points.append(chunk[point])
            cells.append(cell)
        return np.concatenate(points), np.concatenate(cells)

    def _from_cells(self, targets: Array) -> Array:
        owner, half, centre, least, *_ = self._cells
        point, cell = self._candidates(targets)
        ranked = np.lexsort((least[cell], point))
        point, cell = point[ranked], cell[ranked]
        rank = np.arange(len(point)) - np.searchsorted(point, point)
        best, cost = np.full((3, targets.shape[1]), np.nan), np.full(targets.shape[1], np.inf)
        # The cells nearest the origin go first, since their answer rules out most of the others.
        for batch in (rank < 3, rank >= 3):
            batch &= least[cell] < cost[point]
            for patch in np.unique(owner[cell[batch]]):
                for pairs in _chunks(np.flatnonzero(batch & (owner[cell] == patch)), _CHUNK):
                    start, aim = cell[pairs], targets[:, point[pairs]]
                    u, _, converged = self._newton(
                        patch, centre[:, start], aim, 2 * half[:, start[0]], rounds=24
                    )
                    u = self._within_ball(patch, u, aim, converged)
                    found = _norm(u)
                    np.fmin.at(cost, point[pairs], found)
                    better = found == cost[point[pairs]]
                    best[:, point[pairs[better]]] = u[:, better]
        return best

    def _within_ball(self, patch: int, u: Array, targets: Array, converged: Mask) -> Array:
        """`u` where it solves the problem inside the ball and the patch, else NaN."""
        size = _norm(u)
        u = u / np.maximum(size, 1.0)
        local = self.patches.local(patch, u)
        good = (size < 1.01) & (np.abs(local).max(axis=0) <= _SEAM)
        doubt = np.flatnonzero(good & ~(converged & (size <= 1)))
        miss = polynomial.evaluate(self.patches.coefficients[patch], local[:, doubt]) - targets[:, doubt]
        good[doubt] = _norm(miss) <= 2 * self.slack
        return np.where(good, u, np.nan)

    def _newton(
        self, patch: int, u: Array, targets: Array, stride: Array, rounds: int
    ) -> tuple[Array, Array, Mask]:
        """The last iterates, their Lagrange multipliers, and which converged. No step exceeds `stride`."""
        count, outputs = u.shape[1], self.outputs
        result, multipliers, converged = (
            np.empty((3, count)),
            np.zeros((outputs, count)),
            np.zeros(count, bool),
        )
        lower, upper = (
            self.patches.centre[patch] + sign * _REACH * self.patches.half[patch] for sign in (-1, 1)
        )
        jets, curvature = self.patches.jets[patch].reshape(4 * outputs, -1), self._curvature[patch]
        index, strayed = np.arange(count), np.zeros(count, int)
        softness = np.full(count, self.slack**2)
        u = u * np.minimum(1.0, _REACH / _norm(u))
        for _ in range(rounds):
            values = polynomial.evaluate_together([jets, curvature], self.patches.local(patch, u))
            jet = values[0].reshape(outputs, 4, -1)
            step, multiplier = _step(u, targets - jet[:, 0], jet[:, 1:], values[1], softness)
            # At the solution the miss is softness * multiplier, and it should use up the slack.
            pull = _norm(multiplier)
            balanced = np.abs(softness * pull / self.slack - 1) < 0.05
            softness = np.clip(
                self.slack / pull,
                1e-4 * self.slack**2,
                1e3 * np.maximum(softness, self.slack * _norm(jet[0, 1:])),
            )
            length = (np.abs(step) / stride[:, None]).max(axis=0)
            free = u + step / np.maximum(length, 1.0)
            u = np.clip(free * np.minimum(1.0, _REACH / _norm(free)), lower[:, None], upper[:, None])
            outside = (u != free).any(axis=0)
            strayed = strayed + outside
            # The step leaves an error of its square times the curvature, which must be well under the slack.
            bend = np.sqrt(np.einsum("ikn,ikn->n", values[1], values[1]))
            done = (
                (length < _CONVERGED * 10)
                & (bend * _dot(step, step) < 0.2 * self.slack)
                & balanced
                & ~outside
            )
            result[:, index], multipliers[:, index], converged[index] = u, multiplier, done
            going = np.flatnonzero(~done & (strayed < 3) & np.isfinite(length))
            if not len(going):
                break
            index, u, targets = index[going], u[:, going], targets[:, going]
            softness, strayed = softness[going], strayed[going]
        return result, multipliers, converged


def _step(u: Array, miss: Array, jacobian: Array, hessians: Array, softness: Array) -> tuple[Array, Array]:
    """Newton's step and the multiplier λ, for u = Jᵀλ and miss = softness·λ."""
    outputs = len(miss)
    # Gram-Schmidt on the rows of [J, √softness·I], which keeps its digits on a needle-thin set.
    basis: list[Array] = []
    goal, along = miss + np.einsum("ian,an->in", jacobian, u), []
    root = np.sqrt(softness)
    for i in range(outputs):
        row = np.zeros((3 + outputs, u.shape[1]))
        row[:3], row[3 + i] = jacobian[i], root
        left = goal[i]
        for earlier, amount in zip(basis, along, strict=True):
            overlap = _dot(row, earlier)
            row -= overlap * earlier
            left = left - overlap * amount
        scale = 1 / _norm(row)
        basis.append(row * scale)
        along.append(left * scale)
    linear = sum(amount * row for amount, row in zip(along, basis, strict=True))
    step, multiplier = linear[:3] - u, linear[3:] / root

    # Along the set of impulses that reach the target, that step ignores the curvature. Put it back.
    free = step - sum(_dot(step, row[:3]) * row[:3] for row in basis)
    bent = np.einsum("abn,bn->an", np.einsum("in,ikn->kn", multiplier, hessians)[_SYMMETRIC], free)
    weight = _dot(free, step) + 1e-300
    stiffness = np.maximum(weight - _dot(bent, free), 0.05 * weight)
    return step + free * np.clip(_dot(bent, step) / stiffness, -20, 20), multiplier


def _chunks(indices: Indices, size: int) -> list[Indices]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]
