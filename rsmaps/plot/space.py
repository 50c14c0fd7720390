"""Pictures in three dimensions: the tube of sections, and the set of positions."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from rsmaps.astro.vectors import spread_directions
from rsmaps.errors import InputError, MapError
from rsmaps.flow.times import Epoch
from rsmaps.plot.common import (
    burn_times,
    map_title,
    outlines,
    set_title,
    time_axis,
    times_of,
    usable_maps,
    with_unit,
)
from rsmaps.query.arguments import budget
from rsmaps.query.case import Case
from rsmaps.query.maps import Map, SectionMap

_SAMPLES = 12_000
_MOST_SAMPLES = 1_000_000


def _need_3d(ax: Any) -> None:
    if ax.name != "3d":
        raise InputError('this picture needs Axes made with projection="3d"')


def tube(ax: Any, case: Case, epochs: Iterable[Epoch] | None = None) -> None:
    """Each section where it lies along the nominal orbit, and nearby bodies to scale. `ax` must be 3-D."""
    _need_3d(ax)
    maps = cast(list[SectionMap], usable_maps(case, "section", epochs))
    unit, label = time_axis(case)
    colors = ScalarMappable(Normalize(0, times_of(case)[-1] / unit), "viridis")
    record = case.stored.record
    drawn = [np.array([record.position, *(case.at(epoch).nominal_position for epoch in times_of(case, 200))])]
    # A line through a few epochs would pass for the orbit, which it is not.
    ax.plot(*drawn[0].T, "-" if len(drawn[0]) > 20 else ".", color="black", linewidth=0.7)
    for found in maps:
        for line in outlines(found.envelope()):
            drawn.append(found.to_position(line))
            ax.plot(
                *drawn[-1].T, color=colors.to_rgba(np.array(found.contents.epoch.time / unit)), linewidth=0.9
            )
    points = np.vstack(drawn)
    points = points[np.isfinite(points).all(axis=1)]
    turn, polar = np.meshgrid(np.linspace(0, 2 * np.pi, 33), np.linspace(0, np.pi, 17))
    ball = np.array([np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)])
    extent = np.ptp(points, axis=0).max()
    for name, radius, centre in zip(
        record.body_names.split("\n"), record.body_radii, record.body_positions, strict=False
    ):
        if radius > 0 and np.linalg.norm(points - centre, axis=1).min() < extent + radius:
            ax.plot_surface(*(centre[:, None, None] + radius * ball), color="0.65", linewidth=0)
            ax.text(
                *(centre - [0, 0, radius + 0.06 * extent]), name, parse_math=False, ha="center", fontsize=9
            )
            points = np.vstack([points, centre - radius, centre + radius])
    half = 0.52 * np.maximum(np.ptp(points, axis=0), 0.5 * np.ptp(points, axis=0).max())
    for name, middle, reach in zip("xyz", (points.min(axis=0) + points.max(axis=0)) / 2, half, strict=True):
        ax.set(**{f"{name}lim": (middle - reach, middle + reach)})
        axis = getattr(ax, f"{name}axis")
        axis.set_major_locator(MaxNLocator(4))
        axis.set_major_formatter(lambda value, _: f"{value / 1e3:g}")
        axis.set_label_text(f"{name} (1000 km)")
    ax.set_box_aspect(half, zoom=0.92)
    ax.view_init(18, -35)
    ax.figure.colorbar(colors, ax=ax, label=label, shrink=0.7, pad=0.08)
    set_title(ax, f"{case.name}: sections along the nominal orbit, {case.dv_max:g} m/s")


def position(ax: Any, found: Map, *, dv_max: float | None = None, samples: int = 0) -> None:
    """The set about the nominal, coloured by the size or time of the burn.

    `ax` must be 3-D. An uncertain orbit is drawn for its mean.
    """
    _need_3d(ax)
    if len(found.coordinates) != 3 or not 0 <= samples <= _MOST_SAMPLES:
        raise InputError(
            "this picture takes a map of three dimensions, such as the position map, "
            f"and from 0 to the limit of {_MOST_SAMPLES} samples"
        )
    count = samples or _SAMPLES
    size = found.dv_max * budget(dv_max, found.dv_max)
    shares = np.resize([1.0, 1.0, 0.75, 1.0, 0.5, 1.0, 0.25], count)
    burns = burn_times(found, count)
    offsets = found.evaluate((size * shares * spread_directions(count)).T, burn=burns)
    offsets -= found.contents.nominal_values
    is_flying = np.isfinite(offsets[:, 0])
    if not is_flying.any():
        raise MapError(
            f"the {found.contents.title} is empty, as every trajectory has passed below min_altitude"
        )
    offsets = offsets[is_flying]
    colors, label = (
        (burns / 3600, "time of the burn (h)") if burns.any() else (size * shares, "impulse (m/s)")
    )
    dots = ax.scatter(*offsets.T, c=colors[is_flying], s=2, linewidths=0, depthshade=False, rasterized=True)
    ax.plot([0], [0], [0], "+", color="black", markersize=9, zorder=5)
    units, _ = found.coordinates.shown(degrees=False)
    is_to_scale = len(set(units)) == 1 and bool(units[0])
    widths = np.ptp(offsets, axis=0)
    half = 0.55 * np.maximum(widths, is_to_scale * 0.45 * widths.max() + 1e-12)
    middle = (offsets.min(axis=0) + offsets.max(axis=0)) / 2
    for k, (name, label_of_axis) in enumerate(zip("xyz", found.coordinates.labels, strict=True)):
        # A shadow on each back wall shows the shape that one view hides.
        shadow = offsets[::3].copy()
        shadow[:, k] = middle[k] + (half[k] if name == "y" else -half[k])
        ax.plot(*shadow.T, ".", color="0.8", markersize=1, zorder=0, rasterized=True)
        ax.set(
            **{
                f"{name}lim": (middle[k] - half[k], middle[k] + half[k]),
                f"{name}label": with_unit(f"Δ{label_of_axis}", units[k]),
            }
        )
        getattr(ax, f"{name}axis").set_major_locator(MaxNLocator(4))
    ax.set_box_aspect(half if is_to_scale else np.ones(3), zoom=0.88)
    ax.view_init(22, -55)
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.7, pad=0.1)
    set_title(ax, map_title(found, size))
