"""The questions that one map answers."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmaps._cache import Cache
from rsmaps._names import spoken
from rsmaps._records import CaseRecord, EpochRecord, MapRecord
from rsmaps._types import Array, Mask
from rsmaps._units import format_duration
from rsmaps.errors import ImpactWarning, InputError, MapError
from rsmaps.geometry.pieces import Targets, Variables, pieces_of
from rsmaps.geometry.preimage import Preimage
from rsmaps.patches import Patches
from rsmaps.patches.piecewise import spread_directions
from rsmaps.query.arguments import ROUNDING, budget, frame_axes, require_finite, vectors

if TYPE_CHECKING:
    from shapely import Geometry

    from rsmaps.geometry.region import Region

ENVELOPE_METHODS = ("folds", "rays", "anchors")
# The true error can lie between the points where it was measured.
_SLACK = 1.25


class MapContents(NamedTuple):
    """What a map was made from, for the rest of rsmaps."""

    case: CaseRecord
    epoch: EpochRecord
    record: MapRecord
    patches: Patches | None


def contents(found: "Map") -> MapContents:
    return MapContents(found._case, found._epoch, found._record, found._stored)


def usable_patches(found: "Map") -> Patches:
    return found._usable()


class Map:
    """From an impulse, in m/s, to where the spacecraft then is. This class alone is the position map.

    `frame` is "model", "RTN" or "VNB". A map whose `status` is not "ok" raises MapError on every query.
    """

    def __init__(
        self, case: CaseRecord, epoch: EpochRecord, record: MapRecord, patches: Patches | None
    ) -> None:
        self._case, self._epoch, self._record, self._stored = case, epoch, record, patches
        self._regions = Cache(4)
        self.space = record.label
        self.unit = record.unit
        self.status = record.status
        self.message = record.message
        self.error = record.error
        self.tolerance = record.tolerance
        self.crossing = record.crossing
        self.dv_max = case.dv_max
        self.patch_count = len(patches) if patches else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._case, self._epoch, self._record, self._stored)

    def _title(self) -> str:
        return (
            f"{self.space} of {self._case.name!r} at {format_duration(self._epoch.time, self._case.period)}"
        )

    def __repr__(self) -> str:
        detail = (
            f"{self.patch_count} patches, error {self.error:.2g} {self.unit}" if self._stored else self.status
        )
        return f"<{self._title()}: {detail}>"

    def _usable(self) -> Patches:
        """Every public query calls this first, so that a warning points at its caller."""
        if self._stored is None:
            raise MapError(f"the {self._title()} has status {self.status}: {self.message}")
        if self._epoch.impact_fraction > 0:
            warnings.warn(
                f"{self._title()}: about {100 * self._epoch.impact_fraction:.2g}% of full-size impulses "
                f"have passed below the surface of {spoken(self._epoch.body)} by now, "
                "and the map treats it as a point mass",
                ImpactWarning,
                stacklevel=3,
            )
        return self._stored

    def _sphere_only(self, what: str) -> MapError:
        return MapError(
            f'the {self._title()} was built with method = "angles", '
            f'which covers only |dv| = {self.dv_max:g} m/s; {what} needs the default method, "cartesian"'
        )

    def _axes(self, frame: str) -> Array | None:
        return frame_axes(frame, self._case.position, self._case.velocity)

    def _points(self, points: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        flat, shape = vectors(points, 3 if self.space == "position" else 2, "points")
        if self.unit == "rad" and len(flat) and max(flat[:, 1].max(), -flat[:, 1].min()) > np.pi / 2 + 1e-9:
            raise InputError("the elevation δ must be within ±π/2; are the angles in degrees?")
        return flat, shape

    def evaluate(self, dv: ArrayLike, *, frame: str = "model") -> Array:
        """The images of (..., 3) impulses. An impulse beyond dv_max is an error."""
        patches = self._usable()
        impulses, shape = vectors(dv, 3, "impulses", check=False)
        axes = self._axes(frame)
        values, largest = patches.evaluate(impulses if axes is None else impulses @ axes, self.dv_max)
        if not largest <= (1 + ROUNDING) ** 2:
            require_finite(impulses, "impulses")
            sizes = np.hypot.reduce(impulses, axis=1)
            raise InputError(
                f"impulse number {sizes.argmax() + 1} is {sizes.max():.9g} m/s, "
                f"beyond dv_max = {self.dv_max:g} m/s"
            )
        if patches.on_sphere and (np.linalg.norm(impulses, axis=1) < self.dv_max * (1 - ROUNDING)).any():
            raise self._sphere_only("a smaller impulse")
        return values.reshape(*shape, patches.outputs)

    @cached_property
    def _slack(self) -> float:
        """How near a point must be to count as reached."""
        assert self._stored
        stretch = np.linalg.svd(self._stored.coefficients[0, :, 1:], compute_uv=False)
        collapsed = stretch[-1] < self._record.resolution
        return max(_SLACK * self.error, self._record.resolution if collapsed else 0.0)

    @cached_property
    def _preimage(self) -> Preimage:
        assert self._stored
        return Preimage(pieces_of(self._stored), Variables(), self._slack)

    def _cheapest(self, points: Array) -> Array:
        """(n, 3) in units of dv_max."""
        assert self._stored
        if self._stored.on_sphere:
            raise self._sphere_only("min_impulse")
        targets = points.T.copy()
        if self.unit == "rad":
            targets[0] -= (
                2 * np.pi * np.rint((targets[0] - self._stored.at(np.zeros((3, 1)))[0]) / (2 * np.pi))
            )
        return self._preimage.cheapest(Targets(targets)).u.T

    def min_impulse(self, points: ArrayLike, *, frame: str = "model") -> Array:
        """(..., 3): the cheapest impulse that reaches each point, to within the map's error; else NaN."""
        self._usable()
        flat, shape = self._points(points)
        axes = self._axes(frame)
        impulses = self._cheapest(flat) * self.dv_max
        return (impulses if axes is None else impulses @ axes.T).reshape(*shape, 3)

    def _contains(self, points: Array, radius: float) -> Mask:
        return np.linalg.norm(self._cheapest(points), axis=1) <= radius * (1 + ROUNDING)

    def contains(self, points: ArrayLike, dv_max: float | None = None) -> Mask:
        """Whether some impulse within the budget, by default the one built, reaches each point."""
        self._usable()
        flat, shape = self._points(points)
        return self._contains(flat, budget(dv_max, self.dv_max)).reshape(shape)[()]

    def _marginal(self, points: Array, radius: float) -> Mask:
        verdict, result = self._contains(points, radius), np.zeros(len(points), bool)
        # Far enough along some axis to cross the slack and the error, whichever way the boundary faces.
        for step in 3.2 * self._slack * np.vstack([np.eye(3), -np.eye(3)]):
            result |= self._contains(points + step, radius) != verdict
        return result

    def is_marginal(self, points: ArrayLike, dv_max: float | None = None) -> Mask:
        """Whether each point is so near the boundary that the map's error could change the verdict."""
        self._usable()
        flat, shape = self._points(points)
        return self._marginal(flat, budget(dv_max, self.dv_max)).reshape(shape)[()]

    def sensitive_direction(self, *, frame: str = "model") -> Array:
        """The unit impulse that moves the image furthest: the top eigenvector of the Cauchy-Green tensor JᵀJ.

        Its opposite is as sensitive. J is the Jacobian at no impulse.
        """
        return self._sensitive(self._usable(), frame)

    def _sensitive(self, patches: Patches, frame: str) -> Array:
        if patches.on_sphere:
            # These patches leave out the origin, so J is the best linear fit over the sphere.
            u = spread_directions(2000)
            jacobian = np.linalg.lstsq(np.c_[u.T, np.ones(2000)], patches.at(patches.chart(u)).T)[0][:3].T
            elevation = patches.at(patches.chart(u))[1].mean()
        else:
            jets = patches.at(np.zeros((3, 1)), patches.jets)[:, :, 0]
            jacobian, elevation = jets[:, 1:] @ patches.rotation, jets[1, 0]
        if self.unit == "rad":
            jacobian = jacobian * [[np.cos(elevation)], [1.0]]
        direction = np.linalg.eigh(jacobian.T @ jacobian)[1][:, -1]
        direction = direction * np.sign(direction[np.abs(direction).argmax()])
        axes = self._axes(frame)
        return direction if axes is None else axes @ direction

    def separation_angle(self, dv: ArrayLike, *, frame: str = "model") -> Array:
        """From each impulse to the sensitive direction or its opposite: 0 to π/2, or NaN for no impulse."""
        direction = self._sensitive(self._usable(), frame)
        impulses, shape = vectors(dv, 3, "impulses")
        angles = np.arctan2(
            np.linalg.norm(np.cross(impulses, direction), axis=1), np.abs(impulses @ direction)
        )
        return np.where(impulses.any(axis=1), angles, np.nan).reshape(shape)[()]


class PlaneMap(Map):
    """A map with two outputs, which has an envelope: a sky map, or the section."""

    def _region(self, radius: float, method: str = "folds") -> "Region":
        # Imported here, so that evaluating never loads shapely.
        from rsmaps.geometry.envelope import envelope
        from rsmaps.geometry.region import Region

        patches = self._stored
        assert patches
        if patches.on_sphere and radius < 1 - ROUNDING:
            raise self._sphere_only("a smaller budget")

        def make() -> Region:
            geometry, pad = envelope(
                patches,
                radius,
                self.error,
                self._record.resolution,
                lambda y: self._preimage.cheapest(Targets(y)).u,
            )
            if method != "folds" and geometry.area > 0:
                from rsmaps.geometry.rays import merged

                geometry, pad = merged(patches, method), 0.0
            return Region(
                geometry, pad, max(_SLACK * self.error, self._record.resolution), self.unit == "rad"
            )

        return self._regions.get((radius, method), make)

    def envelope(self, dv_max: float | None = None, *, method: str = "folds") -> "Geometry":
        """The reachable set: a polygon or several, or a line or a point where the set has collapsed.

        "rays" and "anchors" are the paper's two methods, for maps built with method = "angles".
        """
        patches = self._usable()
        if method not in ENVELOPE_METHODS:
            raise InputError(f"method must be one of {', '.join(ENVELOPE_METHODS)}, not {method!r}")
        if method != "folds" and not patches.on_sphere:
            raise MapError(
                f'the envelope by {method} needs a map built with method = "angles"; leave method out'
            )
        return self._region(budget(dv_max, self.dv_max), method).geometry()

    def _contains(self, points: Array, radius: float) -> Mask:
        return self._region(radius).contains(points)

    def _marginal(self, points: Array, radius: float) -> Mask:
        region = self._region(radius)
        return np.abs(region.margin(points)) <= self._slack + region.pad

    def margin(self, points: ArrayLike, dv_max: float | None = None) -> Array:
        """The distance to the boundary, positive inside: km, or great-circle rad in the sky."""
        self._usable()
        flat, shape = self._points(points)
        return self._region(budget(dv_max, self.dv_max)).margin(flat).reshape(shape)[()]


class SectionMap(PlaneMap):
    """(x_p, z_p) on the plane through the nominal position, across the nominal velocity."""

    @property
    def origin(self) -> Array:
        return self._epoch.position.copy()

    @property
    def axes(self) -> Array:
        """Rows are the unit vectors of x_p, y_p and z_p in the model's frame."""
        if np.isnan(self._epoch.axes).any():
            self._usable()
        return self._epoch.axes.copy()

    def to_position(self, points: ArrayLike) -> Array:
        """(..., 2) section points as (..., 3) positions."""
        flat, shape = self._points(points)
        return (self.origin + flat @ self.axes[::2]).reshape(*shape, 3)

    def from_position(self, positions: ArrayLike) -> Array:
        """(..., 3) positions as section points. One off the plane is projected straight onto it."""
        flat, shape = vectors(positions, 3, "positions")
        return ((flat - self.origin) @ self.axes[::2].T).reshape(*shape, 2)
