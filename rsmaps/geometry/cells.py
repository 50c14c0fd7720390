"""Cuts the ball into small cells, and finds those whose image may hold a point."""

from itertools import product
from typing import Any

import numpy as np

from rsmaps._types import Array, Indices
from rsmaps.patches.piecewise import Patches

_ACROSS_BALL = 8
_ACROSS_PATCH = 3
_STENCIL = np.array(list(product((-1.0, 0.0, 1.0), repeat=3))).T
# Room for the image between the stencil's points.
_GROWTH = 1.15


class Cells:
    """Each cell has an ellipsoid round its image, grown by `slack`, and each patch has a box round those."""

    def __init__(self, patches: Patches, slack: float) -> None:
        owners, centres, halves = [], [], []
        for patch, (lower, half) in enumerate(zip(patches.lower, patches.half, strict=True)):
            counts = np.maximum(np.ceil(half * _ACROSS_BALL - 1e-3), _ACROSS_PATCH).astype(int)
            steps = np.indices(tuple(counts)).reshape(3, -1).T
            centres.append(lower + (2 * steps + 1) * half / counts)
            halves.append(np.broadcast_to(half / counts, steps.shape))
            owners.append(np.full(len(steps), patch))
        centre, half = np.concatenate(centres).T, np.concatenate(halves).T
        least = np.linalg.norm(np.maximum(np.abs(centre) - half, 0), axis=0)
        keep = least < 1
        self.owner, self.least = np.concatenate(owners)[keep], least[keep]
        self.centre, self.half = centre[:, keep], half[:, keep]

        probes = (self.centre[:, :, None] + self.half[:, :, None] * _STENCIL[:, None]).reshape(3, -1)
        images = patches.at(probes, patch=np.repeat(self.owner, 27)).reshape(patches.outputs, -1, 27)
        middle = images.mean(axis=2).T
        offsets = images.transpose(1, 0, 2) - middle[:, :, None]
        axes, spread, _ = np.linalg.svd(offsets, full_matrices=False)
        widths = spread + 4 * slack
        metric = axes.transpose(0, 2, 1) / widths[:, :, None]
        radius = _GROWTH * np.linalg.norm(metric @ offsets, axis=1).max(axis=1) + 2 * slack / widths[:, -1]
        metric /= radius[:, None, None]
        self._rows = np.concatenate([metric, -metric @ middle[:, :, None]], axis=2).transpose(1, 2, 0)

        extent = np.linalg.norm(axes * widths[:, None], axis=2) * radius[:, None]
        self._first = np.append(np.flatnonzero(np.diff(self.owner, prepend=-1)), len(self.owner))
        self._lower = np.minimum.reduceat(middle - extent, self._first[:-1])
        self._upper = np.maximum.reduceat(middle + extent, self._first[:-1])

    def holding(self, targets: Array) -> tuple[Indices, Indices]:
        """Pairs of a column of `targets` and a cell."""
        lifted = np.vstack([targets, np.ones(targets.shape[1])]).T
        points, cells = [np.zeros(0, int)], [np.zeros(0, int)]
        boxed: Any = ((self._lower[:, :, None] <= targets) & (targets <= self._upper[:, :, None])).all(axis=1)
        for group in np.flatnonzero(boxed.any(axis=1)):
            first, last = self._first[group : group + 2]
            rows, near = np.ascontiguousarray(self._rows[:, :, first:last]), np.flatnonzero(boxed[group])
            for chunk in chunks(near, max(1, 2**14 // (last - first))):
                scaled = lifted[chunk] @ rows
                inside = np.flatnonzero(np.einsum("inc,inc->nc", scaled, scaled) <= 1)
                points.append(chunk[inside // (last - first)])
                cells.append(first + inside % (last - first))
        return np.concatenate(points), np.concatenate(cells)


def chunks(indices: Indices, size: int) -> list[Indices]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]
