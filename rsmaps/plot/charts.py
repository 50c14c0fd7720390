"""How a map was split, and how a case's maps change with time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from rsmaps.astro.names import counted
from rsmaps.astro.vectors import angles_of, direction_of
from rsmaps.errors import InputError
from rsmaps.geometry.folds import Sphere
from rsmaps.geometry.rays import characteristic_points
from rsmaps.observables.coordinates import area_unit
from rsmaps.plot.common import (
    ACCENT,
    INK,
    map_at,
    map_title,
    plane,
    set_title,
    time_axis,
    times_of,
    with_unit,
)
from rsmaps.query.case import Case
from rsmaps.query.images import PatchImage
from rsmaps.query.maps import Map

_MEASURES: dict[str, Callable[[Map], float]] = {
    "area": lambda found: plane(found).envelope().area,
    "error": lambda found: np.ravel(found.error)[0],
    "patches": lambda found: found.patch_count,
}


def domains(ax: Axes, found: Map) -> None:
    """The patches on the sphere of full-size impulses, and the characteristic curves g = 0 on it."""
    image = found.usable_image()
    if not isinstance(image, PatchImage):
        raise InputError("this map is read straight from the flow, so it has no patches of its own to draw")
    patches = image.patches
    beta, alpha = np.meshgrid(
        (np.arange(1024) + 0.5) * np.pi / 512 - np.pi, (np.arange(512) + 0.5) * np.pi / 512 - np.pi / 2
    )
    owner = patches.locate(patches.chart(direction_of(np.array([alpha.ravel(), beta.ravel()])))).reshape(
        alpha.shape
    )
    edges = (owner != np.roll(owner, 1, axis=1)) | (np.diff(owner, axis=0, prepend=owner[:1]) != 0)
    shades = ListedColormap(["#f4f8fb", "#e2edf6", "#d0e2f0", "#ebf1ea", "#f6f1e4", INK])
    ax.imshow(
        np.where(edges, 5, owner % 5),
        cmap=shades,
        vmin=-0.5,
        vmax=5.5,
        origin="lower",
        extent=(-180, 180, -90, 90),
    )
    if patches.on_sphere:
        local = characteristic_points(patches, "rays")
        roots = np.abs(local).max(axis=1) < 1 - 1e-9
        curves = [
            (patches.centre[:, :2, None] + patches.half[:, :2, None] * local).transpose(1, 0, 2)[:, roots]
        ]
    else:
        folds = Sphere(patches, 1.0, density=8).folds() if patches.outputs == 2 else []
        curves = [angles_of(patches.rotation.T @ curve.points) for curve in folds]
    if curves:
        points = np.degrees(np.hstack(curves))
        ax.plot(points[1], points[0], ".", color=ACCENT, markersize=2, label="g = 0")
        ax.legend(loc="lower right", markerscale=4)
    ax.set(
        xlabel="impulse azimuth β (deg)",
        ylabel="impulse elevation α (deg)",
        xticks=range(-180, 181, 90),
        yticks=range(-90, 91, 45),
    )
    set_title(ax, f"{map_title(found, found.dv_max)}, {counted(len(patches), 'patch')}")


def history(
    ax: Axes,
    case: Case,
    quantity: str = "area",
    *,
    space: str = "section",
    observer: Any = None,
    astrometric: bool = False,
) -> None:
    """The "area", "error" or "patches" of a space over time. A map that cannot be used leaves a gap."""
    if quantity not in _MEASURES:
        raise InputError(f"quantity must be one of {', '.join(_MEASURES)}, not {quantity!r}")
    times = times_of(case)
    values = np.full((len(times), 2), np.nan)
    for row, epoch in enumerate(times):
        found = map_at(case, epoch, space, observer, astrometric)
        if found.status == "ok":
            values[row] = _MEASURES[quantity](found), np.ravel(found.tolerance)[0]
    unit, label = time_axis(case)
    ax.plot(times / unit, values[:, 0], ".-", color=INK, markersize=4, linewidth=1, label="measured")
    if quantity == "error":
        ax.plot(times / unit, values[:, 1], "--", color=ACCENT, linewidth=1, label="tolerance")
        ax.set_yscale("log")
        ax.legend(loc="lower right", ncols=2, fontsize=8)
    else:
        ax.set_ylim(0, 1.1 * np.nanmax(values[:, 0], initial=0.0) or 1.0)
    if quantity == "patches":
        ax.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    ax.set_xlabel(label)
    units, _ = found.coordinates.shown(degrees=False)
    error = f"error of {found.coordinates.labels[0]}" if found.contents.function else "error"
    labels = {"area": with_unit("area", area_unit(units[:2])), "error": with_unit(error, units[0])}
    ax.set_ylabel(labels.get(quantity, quantity))
    ax.grid(alpha=0.25)
    set_title(ax, f"{case.name}: {found.space}, {case.dv_max:g} m/s")
