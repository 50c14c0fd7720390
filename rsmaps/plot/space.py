"""The tube of sections in three dimensions."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from rsmaps.errors import InputError
from rsmaps.plot.common import outlines, set_title, time_axis, usable_maps
from rsmaps.query.case import Case, stored_case
from rsmaps.query.epochs import Epoch
from rsmaps.query.maps import SectionMap, contents


def tube(ax: Any, case: Case, epochs: Iterable[Epoch] | None = None) -> None:
    """Each section where it lies along the nominal orbit, and nearby bodies to scale. `ax` must be 3-D."""
    if ax.name != "3d":
        raise InputError('the tube needs Axes made with projection="3d"')
    maps = cast(list[SectionMap], usable_maps(case, "section", epochs))
    unit, label = time_axis(case)
    colors = ScalarMappable(Normalize(0, case.epochs[-1] / unit), "viridis")
    record = stored_case(case).record
    drawn = [np.array([record.position, *(case.at(epoch).nominal_position for epoch in case.epochs)])]
    # A line through a few epochs would pass for the orbit, which it is not.
    ax.plot(*drawn[0].T, "-" if len(case.epochs) >= 20 else ".", color="black", linewidth=0.7)
    for found in maps:
        for line in outlines(found.envelope()):
            drawn.append(found.to_position(line))
            ax.plot(
                *drawn[-1].T, color=colors.to_rgba(np.array(contents(found).epoch.time / unit)), linewidth=0.9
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
