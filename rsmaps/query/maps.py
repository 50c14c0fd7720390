"""The questions that one map answers."""

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rsmaps._cache import Cache
from rsmaps._types import Array, Mask
from rsmaps.astro.names import spoken
from rsmaps.astro.units import format_duration
from rsmaps.dynamics.crossings import Nominal
from rsmaps.dynamics.variables import IMPULSE_ALONE
from rsmaps.errors import ImpactWarning, InputError, MapError, RsmapsWarning
from rsmaps.flow.case import CaseRecord
from rsmaps.geometry.inverse.solver import Solutions
from rsmaps.observables.coordinates import Coordinates
from rsmaps.observables.names import OBSERVABLES
from rsmaps.observables.observable import Observable, Setting
from rsmaps.observables.slack import SLACK
from rsmaps.observables.state_views import Scaled
from rsmaps.polynomials.patches import ROUNDING
from rsmaps.polynomials.splitting import Unusable
from rsmaps.query.arguments import (
    BurnTimes,
    Impulses,
    broadcast,
    budget,
    field_side,
    frame_axes,
    from_model,
    sigmas_for,
    to_model,
    vectors,
)
from rsmaps.query.images import FlowImage, Image, PatchImage
from rsmaps.store.records import EpochRecord, MapRecord

if TYPE_CHECKING:
    from daceypy import ADS
    from shapely import Geometry

    from rsmaps.geometry.region import Region

ENVELOPE_METHODS = ("folds", "rays", "anchors")
# Slacks along some axis that cross both the slack and the error, whichever way the boundary faces.
_MARGINAL_STEP = 3.2
_MOST_EXPORTED = 2000


class MapContents(NamedTuple):
    """What a map is made from. Pictures, commands and `validate` read it; users' programs need not."""

    case: CaseRecord
    epoch: EpochRecord
    record: MapRecord
    image: Image | None
    function: Observable | None = None  # for a map that no catalog stores

    @property
    def title(self) -> str:
        return (
            f"{self.record.label} of {self.case.name!r} at "
            f"{format_duration(self.epoch.time, self.case.period)}"
        )

    @property
    def observable(self) -> Observable:
        """For geometric places, and in the units of queries."""
        if self.function:
            return self.function.unscaled if isinstance(self.function, Scaled) else self.function
        nominal = Nominal(self.epoch.time, self.epoch.position, self.epoch.velocity / 1e3, np.nan, np.inf)
        setting = Setting.at(nominal, self.case.earliest_burn, self.record.observer_position)
        return OBSERVABLES[self.record.space](setting)

    @property
    def coordinates(self) -> Coordinates:
        return (self.function or OBSERVABLES[self.record.space]).coordinates

    @property
    def nominal_values(self) -> Array:
        observable = self.observable
        return observable.values(observable.setting.nominal)[:, 0]


def impact_warning(title: str, fraction: float, body: str) -> ImpactWarning:
    return ImpactWarning(
        f"{title}: about {100 * fraction:.2g}% of full-size impulses have passed below the surface of "
        f"{spoken(body)} by now, and the map treats it as a point mass"
    )


class Bounds(NamedTuple):
    """Each has a value for each coordinate."""

    least: Array
    greatest: Array


class _Extent(NamedTuple):
    """Which set is meant."""

    radius: float  # the budget over dv_max
    sigmas: float  # of the uncertainty; 0 for none


class Map:
    """From an impulse, in m/s, to where the spacecraft then is. This class alone is for three coordinates.

    `frame` is "model", "RTN" or "VNB". With an uncertain orbit, a set holds the spacecraft with at least the
    `confidence`. A map whose `status` is not "ok" raises MapError on every query.
    """

    def __init__(self, contents: MapContents) -> None:
        self.contents = contents
        self._case, self._epoch, record, self._image, function = contents
        self.coordinates = contents.coordinates
        # The image has each coordinate over its scale.
        self._scales = function.scales if isinstance(function, Scaled) else np.ones(len(self.coordinates))
        self._regions = Cache(4)
        self.space = record.label
        units = tuple(unit.name for unit in self.coordinates.units)
        self.unit = units[0] if len(set(units)) == 1 else units
        self.status = record.status
        self.message = record.message
        self.error: Any = function.in_each(record.error) if isinstance(function, Scaled) else record.error
        self.tolerance: Any = self.error * (record.tolerance / record.error) if function else record.tolerance
        self.crossing = record.crossing
        self.dv_max = self._case.dv_max
        self.patch_count = self._image.patch_count if self._image else 0

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.contents,)

    def __repr__(self) -> str:
        errors = zip(np.atleast_1d(self.error), self.coordinates.units, strict=False)
        error = " and ".join(f"{size:.2g} {unit.name}".strip() for size, unit in errors)
        detail = f"{self.patch_count} patches, error {error}" if self._image else self.status
        return f"<{self.contents.title}: {detail}>"

    def usable_image(self) -> Image:
        """Every public query calls this first, so that a warning points at its caller."""
        title = self.contents.title
        if self._image is None:
            raise MapError(f"the {title} has status {self.status}: {self.message}")
        has_flow = self._epoch.time <= self._case.flow_end
        if self._epoch.impact_fraction > 0 and not has_flow:
            warnings.warn(impact_warning(title, self._epoch.impact_fraction, self._epoch.body), stacklevel=3)
        if self.message:
            warnings.warn(f"{title}: {self.message}", RsmapsWarning, stacklevel=3)
        return self._image

    def _refuse_sphere(self, what: str) -> None:
        if self._case.method == "angles":
            raise MapError(
                f'the {self.contents.title} was built with method = "angles", '
                f'which covers only |dv| = {self.dv_max:g} m/s; {what} needs the default method, "cartesian"'
            )

    def _axes(self, frame: str, burns: Array | None = None) -> Array | None:
        return frame_axes(
            frame, self._case, self._image.craft if isinstance(self._image, FlowImage) else None, burns
        )

    @property
    def _outputs(self) -> int:
        return len(self.coordinates)

    def _points(self, points: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        flat, shape = vectors(points, self._outputs, "points")
        self.coordinates.check(flat.T)
        return flat, shape

    def _for_image(self, points: Array) -> Array:
        """From (n, outputs) points in the units of queries to the image's (outputs, n)."""
        if self.coordinates.wrapping:
            return (
                self.coordinates.nearest_to(points.T, self._nominal_values[:, None]) / self._scales[:, None]
            )
        return (points / self._scales).T if self.contents.function else points.T

    def _from_image(self, values: Array) -> Array:
        """Of (..., outputs) values, which it may change."""
        if self.contents.function:
            values *= self._scales
        return values

    @cached_property
    def _nominal_values(self) -> Array:
        return self.contents.nominal_values

    def _extent(self, dv_max: float | None, confidence: float) -> _Extent:
        sigmas = sigmas_for(self._case, confidence, self._outputs)
        return _Extent(budget(dv_max, self.dv_max), sigmas)

    def evaluate(self, dv: ArrayLike, *, frame: str = "model", burn: Any = None) -> Array:
        """The images of (..., 3) impulses. One beyond dv_max is an error.

        With a window, `burn` gives their times and broadcasts with them. A trajectory that has passed below
        `min_altitude` has NaN.
        """
        image = self.usable_image()
        impulses = Impulses(self._case, dv)
        burns = BurnTimes(self._case, burn, impulses.values)
        shape = broadcast(impulses=impulses.shape, burn=burns.shape)
        if isinstance(image, FlowImage):
            times = burns.flat(shape)
            values = image.values(impulses.scaled(shape, frame, image.craft, times), times)
            return self._from_image(np.ascontiguousarray(values.T)).reshape(*shape, self._outputs)
        values, largest = image.patches.evaluate(to_model(impulses.values, self._axes(frame)), self.dv_max)
        impulses.check(largest)
        if (
            image.patches.on_sphere
            and (np.linalg.norm(impulses.values, axis=1) < self.dv_max * (1 - ROUNDING)).any()
        ):
            self._refuse_sphere("a smaller impulse")
        values = self._from_image(values).reshape(*impulses.shape, self._outputs)
        return values if shape == impulses.shape else np.broadcast_to(values, (*shape, self._outputs)).copy()

    def _cheapest(self, points: Array, extent: _Extent, any_will_do: bool = False) -> Solutions:
        assert self._image
        self._refuse_sphere("min_impulse")
        solutions = self._image.cheapest(self._for_image(points), *extent, any_will_do)
        if solutions.undecided.any():
            self._warn_of_undecided(np.isfinite(solutions.u[0, solutions.undecided]))
        return solutions

    def _warn_of_undecided(self, is_reached: Mask) -> None:
        counts = {
            "could be neither reached nor ruled out; they count as outside, and as marginal": (
                ~is_reached
            ).sum(),
            "were reached, but a cheaper burn could not be ruled out": is_reached.sum(),
        }
        for outcome, count in counts.items():
            if count:
                message = f"{self.contents.title}: {count} of the points {outcome}"
                warnings.warn(message, RsmapsWarning, stacklevel=5)

    def min_impulse(
        self, points: ArrayLike, *, frame: str = "model", confidence: float = 0.99, return_burn: bool = False
    ) -> Any:
        """(..., 3): the cheapest impulse that reaches each point, to within the map's error; else NaN.

        With `return_burn`, also the seconds at which each is made, which are 0 where none is needed.
        """
        self.usable_image()
        flat, shape = self._points(points)
        self._axes(frame)
        u, burns, *_ = self._cheapest(flat, self._extent(None, confidence))
        impulses = from_model(u.T * self.dv_max, self._axes(frame, burns)).reshape(*shape, 3)
        if not return_burn:
            return impulses
        return impulses, np.where(np.isnan(u[0]), np.nan, np.nan_to_num(burns)).reshape(shape)[()]

    def costs_by_burn_time(self, point: ArrayLike, confidence: float) -> tuple[Array, Array]:
        """Times in the window, and the least impulse at each that reaches one point, or NaN."""
        image = self.usable_image()
        flat, shape = self._points(point)
        if not isinstance(image, FlowImage) or not self._case.free.burn_time or shape:
            raise InputError("cost against burn time takes one point, and a case with a burn window")
        times, costs = image.by_burn_time(self._for_image(flat).copy(), self._extent(None, confidence).sigmas)
        return times, costs * self.dv_max

    def _contains(self, points: Array, extent: _Extent) -> Mask:
        return np.isfinite(self._cheapest(points, extent, any_will_do=True).u[0])

    def contains(self, points: ArrayLike, dv_max: float | None = None, *, confidence: float = 0.99) -> Mask:
        """Whether some impulse within the budget, by default the one built, reaches each point."""
        self.usable_image()
        flat, shape = self._points(points)
        return self._contains(flat, self._extent(dv_max, confidence)).reshape(shape)[()]

    def bounds(self, dv_max: float | None = None, *, confidence: float = 0.99) -> Bounds:
        """The least value of each coordinate over the whole set, and the greatest. NaN if all has fallen."""
        image = self.usable_image()
        extent = self._extent(dv_max, confidence)
        if extent.radius < 1 - ROUNDING:
            self._refuse_sphere("a smaller budget")
        least, greatest = self._from_image(image.bounds(*extent))
        unsigned = list(self.coordinates.unsigned)
        least[unsigned] = np.maximum(least[unsigned], 0.0)
        return Bounds(least, greatest)

    def _marginal(self, points: Array, extent: _Extent) -> Mask:
        image = self._image
        assert image
        axes = _MARGINAL_STEP * image.slack_box
        nearby = self._for_image(points).T[:, None] + np.vstack([np.zeros(self._outputs), axes, -axes])
        self._refuse_sphere("min_impulse")
        found = image.cheapest(nearby.reshape(-1, self._outputs).T, *extent, any_will_do=True)
        reached, undecided = (
            part.reshape(nearby.shape[:2]) for part in (np.isfinite(found.u[0]), found.undecided)
        )
        return (undecided | (reached != reached[:, :1])).any(axis=1)

    def is_marginal(
        self, points: ArrayLike, dv_max: float | None = None, *, confidence: float = 0.99
    ) -> Mask:
        """Whether each point is so near the boundary that the map's error could change the verdict."""
        self.usable_image()
        flat, shape = self._points(points)
        return self._marginal(flat, self._extent(dv_max, confidence)).reshape(shape)[()]

    def sensitive_direction(self, *, frame: str = "model", burn: Any = None) -> Array:
        """The unit impulse that moves the image furthest: the top eigenvector of the Cauchy-Green tensor JᵀJ.

        Its opposite is as sensitive. J is the Jacobian at no impulse. With a window it is for one `burn`
        time, by default the first.
        """
        return self._sensitive(self.usable_image(), frame, burn)

    def _sensitive(self, image: Image, frame: str, burn: Any) -> Array:
        burns = BurnTimes(self._case, burn)
        if burns.shape:
            raise InputError("the sensitive direction is for one burn time")
        centre, jacobian = image.tangent(times := burns.flat(()))
        # Coordinates with no unit in common are compared by their scales.
        scales = self._scales if self.unit and isinstance(self.unit, str) else 1.0
        jacobian = (scales * self.coordinates.scale_factors(centre))[:, None] * jacobian
        direction = np.linalg.eigh(jacobian.T @ jacobian)[1][:, -1]
        direction = direction * np.sign(direction[np.abs(direction).argmax()])
        return from_model(direction[None], self._axes(frame, times))[0]

    def separation_angle(self, dv: ArrayLike, *, frame: str = "model", burn: Any = None) -> Array:
        """From each impulse to the sensitive direction or its opposite: 0 to π/2, or NaN for no impulse."""
        direction = self._sensitive(self.usable_image(), frame, burn)
        impulses, shape = vectors(dv, 3, "impulses")
        angles = np.arctan2(
            np.linalg.norm(np.cross(impulses, direction), axis=1), np.abs(impulses @ direction)
        )
        return np.where(impulses.any(axis=1), angles, np.nan).reshape(shape)[()]

    def to_daceypy(self) -> list["ADS"]:
        """The map's patches, as polynomials in variables that run from -1 to 1.

        A patch's `box` gives the impulse in m/s, or α and β for method = "angles", and its `manifold` the
        image. A setup of daceypy's that exists is used as it is.
        """
        from rsmaps.polynomials.dace import to_ads

        image = self.usable_image()
        if self._case.free != IMPULSE_ALONE:
            raise MapError(
                f"the {self.contents.title} has a burn window or an uncertain orbit, and to_daceypy gives "
                "maps of the impulse alone; build the case without them"
            )
        room = self.contents.record.tolerance - self.contents.record.error
        try:
            if isinstance(image, PatchImage):
                return to_ads(image.patches, self.dv_max, room, self._scales)
            patches, error = image.view.fitted(room, _MOST_EXPORTED)
            return to_ads(patches, self.dv_max, room - error, self._scales)
        except Unusable:
            raise MapError(
                f"the {self.contents.title} is too curved for the limit on exported patches; build the case "
                "with a smaller dv_max or a looser tolerance"
            ) from None


class PlaneMap(Map):
    """A map with two coordinates, which has an envelope."""

    def _region(self, extent: _Extent, method: str = "folds") -> "Region":
        # Imported here, so that evaluating never loads shapely.
        from rsmaps.geometry.region import Region

        image = self._image
        assert image
        if extent.radius < 1 - ROUNDING:
            self._refuse_sphere("a smaller budget")

        def make() -> Region:
            geometry, pad = image.outline(*extent)
            if method != "folds" and isinstance(image, PatchImage) and geometry.area > 0:
                from rsmaps.geometry.rays import merged

                geometry = merged(image.patches, method)
                pad = 0.0
            slack = max(SLACK * self.contents.record.error, self.contents.record.resolution)
            return Region(geometry, pad, slack, self.coordinates.is_spherical)

        return self._regions.get((extent, method), make)

    def envelope(
        self, dv_max: float | None = None, *, method: str = "folds", confidence: float = 0.99
    ) -> "Geometry":
        """The reachable set: a polygon or several, or a line or a point where the set has collapsed.

        "rays" and "anchors" are the paper's two methods, for maps built with method = "angles".
        """
        self.usable_image()
        if method not in ENVELOPE_METHODS:
            raise InputError(f"method must be one of {', '.join(ENVELOPE_METHODS)}, not {method!r}")
        if method != "folds" and self._case.method != "angles":
            raise MapError(
                f'the envelope by {method} needs a map built with method = "angles"; leave method out'
            )
        geometry = self._region(self._extent(dv_max, confidence), method).geometry()
        if not self.contents.function:
            return geometry
        from shapely import transform

        return transform(geometry, self._from_image)

    def _for_region(self, points: Array) -> Array:
        """(n, 2). A region of the sky finds the right turn of an azimuth itself."""
        return self._for_image(points).T if self.contents.function else points

    def _contains(self, points: Array, extent: _Extent) -> Mask:
        if isinstance(self._image, FlowImage):
            # Its envelope is coarser than the map, and slower to trace than a few points are to solve for.
            return super()._contains(points, extent)
        return self._region(extent).contains(self._for_region(points))

    def _marginal(self, points: Array, extent: _Extent) -> Mask:
        if not isinstance(self._image, PatchImage):
            return super()._marginal(points, extent)
        region = self._region(extent)
        return region.is_near_boundary(self._for_region(points), self._image.slack + region.pad)

    def margin(self, points: ArrayLike, dv_max: float | None = None, *, confidence: float = 0.99) -> Array:
        """The distance to the boundary, positive inside.

        It is in km on a section, great-circle rad in the sky, and otherwise in widths of the set.
        """
        self.usable_image()
        flat, shape = self._points(points)
        return (
            self._region(self._extent(dv_max, confidence)).margin(self._for_region(flat)).reshape(shape)[()]
        )

    def pointings(self, fov: float | str, dv_max: float | None = None, *, confidence: float = 0.99) -> Array:
        """(n, 2): the centres of square fields, north up, that cover a sky set; the cheapest burns first.

        `fov` is a field's side, in rad or as text such as "20 arcmin".
        """
        raise InputError("pointings are for a sky map")


class SkyMap(PlaneMap):
    def pointings(self, fov: float | str, dv_max: float | None = None, *, confidence: float = 0.99) -> Array:
        from rsmaps.geometry.fields import cover, nearest_points

        image = self.usable_image()
        extent = self._extent(dv_max, confidence)
        side = field_side(fov)
        self._warn_if_badly_lit()
        geometry = self._region(extent).geometry()
        if geometry.is_empty:
            return np.zeros((0, 2))
        centres, parts = cover(geometry, side)
        points = nearest_points(parts, image.tangent(None)[0])
        costs = np.zeros(points.shape[:2])
        if self._case.method != "angles":
            found = image.cheapest(np.ascontiguousarray(self._for_image(points.reshape(-1, 2))), *extent)
            costs = np.nan_to_num(np.linalg.norm(found.u, axis=0), nan=2.0).reshape(costs.shape)
        # Among fields that need no burn, the nearest to the nominal comes first.
        apart = np.linalg.norm(points[:, 0] - image.tangent(None)[0], axis=1)
        return centres[np.lexsort((apart, costs.min(axis=1)))]

    def _warn_if_badly_lit(self) -> None:
        from rsmaps.observables.lighting import bad_light

        observer = self.contents.record.observer_position
        if faults := bad_light(self._case, self._epoch.time, observer, self._epoch.position):
            warnings.warn(f"{self.contents.title}: {faults}", RsmapsWarning, stacklevel=3)


class SectionMap(PlaneMap):
    """(x_p, z_p) on the plane through the nominal position, across the nominal velocity."""

    @property
    def origin(self) -> Array:
        return self._epoch.position.copy()

    @property
    def axes(self) -> Array:
        """Rows are the unit vectors of x_p, y_p and z_p in the model's frame."""
        if np.isnan(self._epoch.axes).any():
            self.usable_image()
        return self._epoch.axes.copy()

    def to_position(self, points: ArrayLike) -> Array:
        """(..., 2) section points as (..., 3) positions."""
        flat, shape = self._points(points)
        return (self.origin + flat @ self.axes[::2]).reshape(*shape, 3)

    def from_position(self, positions: ArrayLike) -> Array:
        """(..., 3) positions as section points. One off the plane is projected straight onto it."""
        flat, shape = vectors(positions, 3, "positions")
        return ((flat - self.origin) @ self.axes[::2].T).reshape(*shape, 2)
