"""Boxes within pieces, each with planes that bound its image. Only these bounds ever rule a target out.

On a box with centre c and half-widths h, a polynomial differs from its quadratic about c by no more than
M(|c| + h) does from M's quadratic about |c|, where M has the absolute values of its coefficients. That holds
term by term, so it is a proof.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array, Indices, Mask
from rsmaps.geometry.pieces import CLOCK, Piece, Targets, Variables
from rsmaps.patches.vectors import groups, lengths

# A cell is tame, and has one answer for a target, if its image bends by less than this share of its extent.
_TAME = 0.5
# Cells that stay wild are searched at these half-widths: of the impulse, in dv_max and as a share of the
# piece; and of regularised time, in radians.
_FINEST_IMPULSE, _FINEST_SHARE, _FINEST_CLOCK = 0.13, 0.3, 0.002
# With a window or a spread there are too many cells of that size, and this half-width has to do.
_FINEST_OF_MANY = 0.5
# The cost has at most one least value over this half-width of burn times, in radians.
_WIDEST_BURN = 0.15
# An axis is halved along with the worst one if it bends the image at least this much as that does.
_NEARLY_WORST = 0.4
_EVERY_DEGREE = 1000
# A cell about no impulse has no outward side, and its last plane is all zeros. This lets every ray through.
_NOT_ZERO = 1e-200


class Pairs(NamedTuple):
    """Targets that a cell may reach."""

    target: Indices
    cell: Indices


class Cells:
    def __init__(
        self,
        pieces: Sequence[Piece],
        variables: Variables,
        slack: float,
        owner: Indices,
        centre: Array,
        half: Array,
    ) -> None:
        """`centre` and `half` are (variables, cells), in the variables of each cell's piece, `owner`."""
        self._pieces, self._variables, self._slack = pieces, variables, slack
        self.owner, self.centre, self.half = owner, centre, half
        count, outputs, boxed = len(owner), len(pieces[0].polynomial.coefficients), variables.boxed
        jets, bend = np.empty((2, count, outputs, 1 + len(centre)))
        axes, scale, chart = np.empty((count, outputs, outputs)), np.empty_like(half), np.empty((3, count))
        first, second = pieces[0].polynomial.pairs
        curves = np.empty((count, outputs, len(first)))
        # Each second derivative's largest effect in a cell, and its part in each variable's bending.
        areas = half[first] * half[second] * np.where(first == second, 0.5, 1.0)[:, None]
        shares = np.eye(len(centre))[first] + np.eye(len(centre))[second]
        for index, own in groups(owner):
            piece = pieces[index]
            values, seconds = piece.polynomial.jets(centre[:, own], _EVERY_DEGREE)
            jets[own], curves[own] = values.transpose(2, 0, 1), (seconds * areas[:, own]).transpose(2, 0, 1)
            axes[own], bend[own] = (
                piece.majorant[0],
                _remainder(piece, centre[:, own], half[:, own], areas[:, own], shares),
            )
            scale[:, own], chart[:, own] = piece.half[:, None], piece.chart(centre[:, own])
        self.widths = half * scale
        self.least = lengths(np.maximum(np.abs(chart) - self.widths[:3], 0))

        # The image lies in the sum of: a segment for each boxed variable, the spread's ellipsoid, a segment
        # for each second derivative and for the remainder along each principal axis, and the slack's ball.
        edges, remainder = (
            jets[:, :, 1:] * half.T[:, None],
            np.concatenate([curves, axes * bend[:, None, :, 0]], axis=2),
        )
        ball = np.broadcast_to(
            slack * np.eye(outputs)[:, : outputs - variables.clock],
            (count, outputs, outputs - variables.clock),
        )
        turn, extents, back = np.linalg.svd(
            np.concatenate([edges, remainder, ball], axis=2), full_matrices=False
        )
        whitening = turn.transpose(0, 2, 1) / np.maximum(extents, 1e-15 * extents[:, :1])[:, :, None]
        inverse = back[:, :, : variables.burn].transpose(0, 2, 1) @ whitening
        # The last plane touches the image of the sphere of impulses, on the side where the cell lies.
        outward = np.einsum("an,nai->ni", chart * self.widths[:3], inverse[:, :3])
        rows = np.concatenate([whitening, inverse, outward[:, None]], axis=1)
        along = rows @ edges
        middle = np.einsum("nji,ni->nj", rows, jets[:, :, 0])
        others = np.abs(along[:, :, 3:boxed]).sum(axis=2) + np.linalg.norm(along[:, :, boxed:], axis=2)
        others += np.abs(rows @ remainder).sum(axis=2) + np.linalg.norm(rows @ ball, axis=2)
        limits = others + np.abs(along[:, :, :3]).sum(axis=2)
        # Rounding in a plane's own arithmetic.
        rounding = 1e-14 * np.einsum("nji,ni->nj", np.abs(rows), np.abs(jets[:, :, 0])) + _NOT_ZERO
        limits += rounding
        slope = along[:, -1, :3].T / self.widths[:3]
        self._planes = np.concatenate([rows, -middle[:, :, None], limits[:, :, None]], axis=2).transpose(
            1, 2, 0
        )
        self._planes = np.ascontiguousarray(self._planes)
        self._base = others[:, -1] + rounding[:, -1] - (slope * chart).sum(axis=0)
        self._gain = lengths(slope) + 1e-300

        bends = np.abs(whitening @ axes) @ bend[:, :, 1:] + np.abs(whitening @ curves) @ shares
        self._bends = bends[:, :, :boxed].max(axis=1).T
        self._stretches = np.abs(along[:, :outputs, :boxed]).max(axis=1).T
        self.tame = self._bends.sum(axis=0) < _TAME
        self._too_wide = self._above_finest()
        self.searchable: Mask = ~np.asarray(self._too_wide.any(axis=0))

    def _above_finest(self) -> Mask:
        """(boxed, cells): the axes to halve before a cell is a good start for Newton's method."""
        wide = np.zeros(self._bends.shape, bool)
        wide[:3] = (self.widths[:3] > _FINEST_IMPULSE) | (self.half[:3] > _FINEST_SHARE)
        wide[3:] = self.widths[3 : len(wide)] > _FINEST_CLOCK
        if self._variables.window or self._variables.spread:
            wide[:3], wide[3:] = self.widths[:3] > _FINEST_OF_MANY, False
        bends = np.where(wide, self._bends, 0.0)
        if self._variables.clock:
            # Cutting s finer than the impulses spread it only makes more cells for each target.
            bends[CLOCK] *= self._bends[CLOCK] >= _NEARLY_WORST * self._bends.max(axis=0)
        wide &= ~self.tame & (bends >= _NEARLY_WORST * bends.max(axis=0)) & (bends > _TAME / 8)
        if self._variables.window:
            wide[-1] |= self.widths[len(wide) - 1] > _WIDEST_BURN
        return wide

    def test(self, targets: Targets, pairs: Pairs, radius: Array) -> tuple[Array, Array]:
        """A lower bound on each pair's |u|, infinite if the cell cannot reach the target within `radius`;
        and where in the cell, from -1 to 1, its tangent map would."""
        planes, points = self._planes.take(pairs.cell, axis=2), targets.points.take(pairs.target, axis=1)
        heights, limits = np.einsum("jin,in->jn", planes[:, :-2], points) + planes[:, -2], planes[:, -1]
        base, gain, bound = self._base[pairs.cell], self._gain[pairs.cell], self.least[pairs.cell]
        outputs = len(points)
        if targets.lines is None:
            inside = (np.abs(heights) <= limits).all(axis=0)
            bound = np.maximum(bound, (heights[-1] - base) / gain)
        else:
            # Each pair of planes admits an interval of the ray, and these must overlap.
            rates = np.einsum("jin,in->jn", planes[:, :-2], targets.lines.take(pairs.target, axis=1)) + 1e-300
            upper = np.vstack([limits[:-1], np.minimum(limits[-1], base + gain * radius)])
            ends = np.array([-limits - heights, upper - heights]) / rates
            first, last = ends.min(axis=0).max(axis=0, initial=0.0), ends.max(axis=0).min(axis=0)
            inside = (first <= last) & (upper[-1] >= -limits[-1])
            heights += rates * (first + last) / 2
        return np.where(inside & (bound <= radius), bound, np.inf), heights[outputs:-1]

    def start(self, cell: Indices, place: Array) -> Array:
        """A point of each cell, from the second result of `test`."""
        x = self.centre[:, cell]
        x[: len(place)] += self.half[: len(place), cell] * np.clip(place, -1, 1)
        return x

    def halved(self, pairs: Pairs) -> tuple["Cells", Pairs, Indices]:
        """Smaller cells for these pairs, the new pairs, and the old pair that each comes from."""
        used, cell = np.unique(pairs.cell, return_inverse=True)
        # The sphere's own curvature counts as bending, since one plane stands in for it.
        bends = self._bends[:, used] + self._stretches[:, used] * np.minimum(
            self.widths[: len(self._bends), used], 1.0
        )
        if self._variables.clock:
            bends[CLOCK] = self._bends[CLOCK, used]
        split = np.where(
            self.searchable[used], bends >= _NEARLY_WORST * bends.max(axis=0), self._too_wide[:, used]
        )
        parent, centre, half = np.arange(len(used)), self.centre[:, used], self.half[:, used]
        for axis in np.flatnonzero(split.any(axis=1)):
            source = np.repeat(np.arange(len(parent)), 1 + split[axis, parent])
            second = np.append(False, source[1:] == source[:-1])
            parent, centre, half = parent[source], centre[:, source], half[:, source]
            half[axis] /= 1 + split[axis, parent]
            centre[axis] += split[axis, parent] * np.where(second, half[axis], -half[axis])
        children = np.bincount(parent)
        source = np.repeat(np.arange(len(cell)), children[cell])
        rank = np.arange(len(source)) - (np.cumsum(children[cell]) - children[cell])[source]
        cells = Cells(self._pieces, self._variables, self._slack, self.owner[used][parent], centre, half)
        return (
            cells,
            Pairs(pairs.target[source], (np.cumsum(children) - children)[cell[source]] + rank),
            source,
        )


def _remainder(piece: Piece, centre: Array, half: Array, areas: Array, shares: Array) -> Array:
    """(cells, outputs, 1 + variables): the bound beyond the quadratic, then each variable's part."""
    majorant = piece.majorant[1]
    (inner, seconds), outer = (
        majorant.jets(np.abs(centre), _EVERY_DEGREE),
        majorant.jets(np.abs(centre) + half)[0],
    )
    rest, quadratic = (outer - inner).transpose(2, 0, 1), (seconds * areas).transpose(2, 0, 1)
    rest[:, :, 0] += (1e-14 * outer[:, 0] - (inner[:, 1:] * half).sum(axis=1)).T - quadratic.sum(axis=2)
    rest[:, :, 1:] = rest[:, :, 1:] * half.T[:, None] - quadratic @ shares
    return np.maximum(rest, 0.0)
