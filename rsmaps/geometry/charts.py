"""For each of many images, coordinates along it and across its bent spine. A thin arc is convex in them."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.polynomial import polynomial

from rsmaps._types import Array, Indices

# A strip is drawn in so many straight parts.
_STRIP_PARTS = 4


class Charts(NamedTuple):
    """Methods take (2, n) points, and the number of each one's chart."""

    origin: Array  # (2, charts)
    axes: Array  # (2, 2, charts): along and across
    size: Array  # (charts,): how far the image reaches along
    spine: Array  # (powers, charts): its offset across, as a polynomial in the distance along over the size
    period: float  # of the first output; infinite for none

    def _offsets(self, images: Array, chart: Indices) -> Array:
        offsets = images - self.origin[:, chart]
        if np.isfinite(self.period):
            offsets[0] -= self.period * np.rint(offsets[0] / self.period)
        return np.einsum("ijn,jn->in", self.axes[..., chart], offsets)

    def straightened(self, images: Array, on_spine: int, pad: float) -> "Charts":
        """For (2, charts, k) images, the first so many of which run along the spine."""
        _, count, each = images.shape
        x, y = self._offsets(images.reshape(2, -1), np.arange(count).repeat(each)).reshape(images.shape)
        size, x, y = np.abs(x).max(axis=1) + 1e-100, x[:, :on_spine], y[:, :on_spine]
        powers = polynomial.polyvander(x / size[:, None], on_spine - 1)
        spine = (np.linalg.pinv(powers, 1e-6) @ y[:, :, None])[:, :, 0]
        # A spine that turns back, or nearly, is left straight.
        is_graph = (np.diff(x) > np.abs(np.diff(y))).all(axis=1) & (np.abs(spine).sum(axis=1) < size)
        # So is one that is too short to be continued under a pad, which is at most 0.1% of the longest.
        is_graph &= size > 10 * max(pad, 1e-3 * size.max())
        return self._replace(size=size, spine=spine.T * is_graph)

    def forward(self, images: Array, slopes: Array, chart: Indices) -> tuple[Array, Array]:
        """Also turns the images' (2, variables, n) derivatives."""
        x, y = self._offsets(images, chart)
        dx, dy = np.einsum("ijn,jan->ian", self.axes[..., chart], slopes)
        spine, along = self.spine[:, chart], x / self.size[chart]
        y = y - polynomial.polyval(along, spine, tensor=False)
        dy = dy - polynomial.polyval(along, polynomial.polyder(spine), tensor=False) / self.size[chart] * dx
        return np.array([x, y]), np.array([dx, dy])

    def back(self, points: Array, chart: Indices) -> Array:
        x, y = points
        y = y + polynomial.polyval(x / self.size[chart], self.spine[:, chart], tensor=False)
        return self.origin[:, chart] + np.einsum("ijn,in->jn", self.axes[..., chart], np.array([x, y]))

    def _curvature(self, chart: Indices) -> Array:
        return (np.abs(polynomial.polyder(self.spine, 2)).sum(axis=0) / self.size**2)[chart]

    def shapes_back(self, shapes: Any, chart: Indices, pad: float) -> Any:
        """Polygons, grown by the pad. Their edges stay true to an eighth of it."""
        shapes = shapely.buffer(shapes, pad, join_style="mitre", mitre_limit=1.1)
        shapes = shapely.segmentize(shapes, np.sqrt(pad / (self._curvature(chart) + 1e-100)))
        points, shape = shapely.get_coordinates(shapes, return_index=True)
        return shapely.set_coordinates(shapes, self.back(points.T, chart[shape]).T)

    def strips(self, first: Array, last: Array, normal: Array, room: Array, chart: Indices) -> Any:
        """Polygons, back in the plane, that reach at least `room` to each side of these lines."""
        sag = self._curvature(chart) * ((last - first)[0] / _STRIP_PARTS) ** 2 / 8
        line, offset = np.linspace(first, last, _STRIP_PARTS + 1, axis=2), ((room + sag) * normal)[:, :, None]
        ring = np.dstack([line + offset, line[:, :, ::-1] - offset])
        points = self.back(ring.reshape(2, -1), chart.repeat(ring.shape[2]))
        return shapely.polygons(points.reshape(ring.shape).transpose(1, 2, 0))
