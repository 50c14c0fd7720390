"""The cheapest impulse that a map takes to a point.

The problem is: minimise |u| such that |F(u) - y| <= slack. With the map's error as the slack, the answer is
never dearer than the true cheapest impulse, and a collapsed or folded map needs no special case.

On a map that is simple enough to have one stationary point for each target, one Newton run settles it.
Otherwise Newton runs from every cell of the ball that may hold a cheaper answer.
"""

from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Mask
from rsmaps.geometry.cells import Cells, chunks
from rsmaps.patches import polynomial
from rsmaps.patches.piecewise import Patches, spread_directions
from rsmaps.patches.vectors import cross, dot, lengths

_CHUNK = 4096
# Iterates stay this near, as the polynomial soon means nothing outside its box.
_REACH = 1.2
# A solution may lie this far past its patch's edge, or one on a seam could belong to neither side.
_SEAM = 1.02
# The length of a damped step, in units of dv_max.
_DAMPED = 0.1
_SECOND_STARTS = 0.6 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_UPPER = np.triu_indices(3)
_SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


class _Simple(NamedTuple):
    """For a map with one answer to each target: a first guess, and planes that fence in its image."""

    whitening: Array
    guess: Array
    normals: Array
    limits: Array


class Preimage:
    def __init__(self, patches: Patches, slack: float) -> None:
        self.patches, self.slack = patches, slack
        self.origin = patches.at(np.zeros((3, 1)))
        # Second derivatives only steer, so the terms past the fourth degree are not worth their cost.
        curvature = patches.hessians[:, :, _UPPER[0], _UPPER[1], : polynomial.term_count(4)]
        self._curvature = np.ascontiguousarray(curvature)

    def cheapest(self, targets: Array) -> Array:
        """(3, n) chart points for (outputs, n) targets; NaN where the ball has none."""
        result = np.full((3, targets.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            settled = lengths(targets - self.origin) <= self.slack
            result[:, settled] = 0.0
            if simple := self._simple:
                for chunk in chunks(np.flatnonzero(~settled), _CHUNK):
                    white = simple.whitening @ (targets[:, chunk] - self.origin)
                    near = (simple.normals @ white <= simple.limits).all(axis=0)
                    settled[chunk] = True
                    chunk, aim = chunk[near], targets[:, chunk[near]]
                    guess = simple.guess @ _features(white[:, near])
                    u, settled[chunk] = self._newton(0, guess, aim, np.ones(3), rounds=8)
                    result[:, chunk] = self._within_ball(0, u, aim, settled[chunk])
            for chunk in chunks(np.flatnonzero(~settled), 4 * _CHUNK):
                result[:, chunk] = self._from_cells(targets[:, chunk])
        return result

    def _conditions(self, u: Array) -> Array:
        """The outputs; and for two of them, how far u is from stationary along its curve of equal images."""
        jets = self.patches.at(u, self.patches.jets)
        if len(jets) == 3:
            return jets[:, 0]
        along = cross(jets[0, 1:], jets[1, 1:])
        return np.vstack([jets[:, 0], dot(along, u) / lengths(along)])

    @cached_property
    def _simple(self) -> _Simple | None:
        """None unless the conditions are one to one on the ball.

        The test is Gale and Nikaido's, on a sample: every principal minor of their Jacobian is positive.
        """
        if len(self.patches) > 1:
            return None
        outputs = self.patches.outputs
        axes, stretch, chart = np.linalg.svd(self.patches.jets[0, :, 1:, 0])
        if stretch[-1] < 100 * self.slack:
            return None
        rim = spread_directions(300)
        u = np.hstack([rim, _REACH * rim[:, ::2], 0.75 * rim[:, ::3], 0.4 * rim[:, ::8], np.zeros((3, 1))])
        base, *shifted = (
            self._conditions(u + step[:, None]) for step in np.vstack([np.zeros(3), 1e-6 * chart])
        )
        slopes = (np.array(shifted) - base).transpose(2, 1, 0)
        if not np.isfinite(slopes).all():
            return None
        slopes = np.linalg.solve(slopes[-1], slopes)
        subsets = [list(subset) for size in (1, 2, 3) for subset in combinations(range(3), size)]
        if min(np.linalg.det(slopes[:, subset][:, :, subset]).min() for subset in subsets) < 0.1:
            return None
        whitening = axes.T / stretch[:, None]
        white = whitening @ (base[:outputs] - self.origin)
        normals = spread_directions(64)[:outputs].T
        limits = 1.05 * (normals @ white[:, :300]).max(axis=1, keepdims=True) + 0.02
        answers, converged = self._newton(0, u, base[:outputs], np.ones(3), rounds=8)
        guess = np.linalg.lstsq(_features(white[:, converged]).T, answers[:, converged].T)[0].T
        return _Simple(whitening, np.asarray(guess, float), normals, limits)

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.patches, self.slack)

    def _from_cells(self, targets: Array) -> Array:
        cells = self._cells
        point, cell = cells.holding(targets)
        ranked = np.lexsort((cells.least[cell], point))
        point, cell = point[ranked], cell[ranked]
        rank = np.arange(len(point)) - np.searchsorted(point, point)
        best, cost = np.full((3, targets.shape[1]), np.nan), np.full(targets.shape[1], np.inf)

        def search(batch: Mask, shift: Array, damped: int) -> None:
            batch = batch & (cells.least[cell] < cost[point])
            for patch in np.unique(cells.owner[cell[batch]]):
                for pairs in chunks(np.flatnonzero(batch & (cells.owner[cell] == patch)), _CHUNK):
                    own, aim, half = point[pairs], targets[:, point[pairs]], cells.half[:, cell[pairs[0]]]
                    start = cells.centre[:, cell[pairs]] + (shift * half)[:, None]
                    u, converged = self._newton(patch, start, aim, 2 * half, 30, damped)
                    u = self._within_ball(patch, u, aim, converged)
                    np.fmin.at(cost, own, lengths(u))
                    better = lengths(u) == cost[own]
                    best[:, own[better]] = u[:, better]

        # The cells nearest the origin go first, since their answer rules out most of the others.
        search(rank < 2, np.zeros(3), 1)
        search(rank >= 2, np.zeros(3), 1)
        # "Unreachable" is the answer that must not be wrong, so it is put to the test from other starts.
        for shift in _SECOND_STARTS:
            search(np.isinf(cost[point]), shift, 4)
        return best

    def _lands(self, miss: Array) -> Mask:
        return lengths(miss) <= 1.5 * self.slack

    def _within_ball(self, patch: int, u: Array, targets: Array, converged: Mask) -> Array:
        """`u` where it solves the problem inside the ball and the patch, else NaN."""
        size = lengths(u)
        u = u / np.maximum(size, 1.0)
        local = self.patches.local(patch, u)
        good = (size < 1.01) & _in_patch(local)
        doubt = np.flatnonzero(good & ~(converged & (size <= 1)))
        miss = polynomial.evaluate(self.patches.coefficients[patch], local[:, doubt]) - targets[:, doubt]
        good[doubt] = self._lands(miss)
        return np.where(good, u, np.nan)

    def _newton(
        self, patch: int, u: Array, targets: Array, stride: Array, rounds: int, damped: int = 0
    ) -> tuple[Array, Mask]:
        """The answers, and which converged. No step exceeds `stride`; each follows `damped` short ones."""
        patches, slack, count = self.patches, self.slack, u.shape[1]
        result, converged = np.empty((3, count)), np.zeros(count, bool)
        passed = np.full((3, count), np.nan)
        lower, upper = (
            (patches.centre[patch] + side * patches.half[patch])[:, None] for side in (-_REACH, _REACH)
        )
        index, strayed, softness = np.arange(count), np.zeros(count, int), np.full(count, slack**2)
        stiffest = 1e3 * ((patches.jets[patch, :, 1:, 0] ** 2).sum() + slack**2)
        u = u * np.minimum(1.0, _REACH / lengths(u))
        for _ in range(rounds):
            for _ in range(damped):
                u = np.clip(u + self._damped_step(patch, u, targets), lower, upper)
            local = patches.local(patch, u)
            jets, hessians = polynomial.evaluate_together(
                [patches.jets[patch], self._curvature[patch]], local
            )
            miss = targets - jets[:, 0]
            if damped:
                # Near a fold the iterates can pass through an answer and leave it again.
                cheaper = lengths(u) < np.fmin(lengths(passed[:, index]), 1.0)
                hit = cheaper & self._lands(miss) & _in_patch(local)
                passed[:, index[hit]] = u[:, hit]
            step, multiplier = _step(u, miss, jets[:, 1:], hessians, softness)
            # At the solution the miss is softness times the multiplier, and it should use up the slack.
            wanted = slack / lengths(multiplier)
            balanced = np.abs(softness / wanted - 1) < 0.05
            softness = np.clip(wanted, 1e-4 * slack**2, stiffest)
            length = (np.abs(step) / stride[:, None]).max(axis=0)
            free = u + step / np.maximum(length, 1.0)
            u = np.clip(free * np.minimum(1.0, _REACH / lengths(free)), lower, upper)
            outside = (u != free).any(axis=0)
            strayed = strayed + outside
            # A step leaves an error of its square times the curvature, which must be well under the slack.
            left = np.sqrt(np.einsum("ikn,ikn->n", hessians, hessians)) * dot(step, step)
            done = (length < 1e-3) & (left < 0.2 * slack) & balanced & ~outside
            result[:, index], converged[index] = u, done
            going = np.flatnonzero(~done & (strayed < 3) & np.isfinite(length))
            if not len(going):
                break
            index, u, targets = index[going], u.take(going, axis=1), targets.take(going, axis=1)
            softness, strayed = softness[going], strayed[going]
        return np.where(converged | np.isnan(passed[0]), result, passed), converged

    def _damped_step(self, patch: int, u: Array, targets: Array) -> Array:
        """A short step towards the target.

        On a thin, curved set, the miss that it removes would throw Newton's step far along the direction
        in which the image hardly moves.
        """
        jets = polynomial.evaluate(self.patches.jets[patch], self.patches.local(patch, u))
        miss = targets - jets[:, 0]
        size = lengths(miss)
        return np.where(size > 1.4 * self.slack, _linear(miss, jets[:, 1:], size / _DAMPED)[0][:3], 0.0)


def _in_patch(local: Array) -> Mask:
    return np.asarray(np.abs(local).max(axis=0) <= _SEAM)


def _features(white: Array) -> Array:
    """The monomials, to the fifth degree, of two or three coordinates."""
    terms = polynomial.monomials(np.pad(white, ((0, 3 - len(white)), (0, 0))), 5)
    return terms if len(white) == 3 else terms[polynomial.exponents(5)[:, 2] == 0]


def _linear(goal: Array, jacobian: Array, root: Array) -> tuple[Array, Array]:
    """The shortest x with [J, root·I] x = goal, and an orthonormal basis of that matrix's rows."""
    # Gram-Schmidt keeps its digits on a needle-thin set.
    basis, along = np.zeros((len(goal), 3 + len(goal), goal.shape[1])), goal.copy()
    for i, row in enumerate(basis):
        row[:3], row[3 + i] = jacobian[i], root
        for earlier in range(i):
            overlap = dot(row, basis[earlier])
            row -= overlap * basis[earlier]
            along[i] -= overlap * along[earlier]
        scale = 1 / lengths(row)
        row *= scale
        along[i] *= scale
    return np.einsum("in,ian->an", along, basis), basis


def _step(u: Array, miss: Array, jacobian: Array, hessians: Array, softness: Array) -> tuple[Array, Array]:
    """Newton's step and the multiplier λ, for u = Jᵀλ and miss = softness·λ."""
    root = np.sqrt(softness)
    linear, basis = _linear(miss + np.einsum("ian,an->in", jacobian, u), jacobian, root)
    step, multiplier = linear[:3] - u, linear[3:] / root

    # Along the set of impulses that reach the target, that step ignores the curvature. Put it back.
    free = step - np.einsum("in,ian->an", np.einsum("an,ian->in", step, basis[:, :3]), basis[:, :3])
    bent = np.einsum("abn,bn->an", np.einsum("in,ikn->kn", multiplier, hessians)[_SYMMETRIC], free)
    weight = dot(free, step) + 1e-300
    stiffness = np.maximum(weight - dot(bent, free), 0.05 * weight)
    return step + free * np.clip(dot(bent, step) / stiffness, -20, 20), multiplier
