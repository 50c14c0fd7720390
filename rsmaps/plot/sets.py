"""Sets of two coordinates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, ScalarFormatter

from rsmaps._types import Array
from rsmaps.astro.names import counted
from rsmaps.astro.vectors import spread_directions
from rsmaps.errors import InputError
from rsmaps.flow.times import Epoch
from rsmaps.plot.common import (
    ACCENT,
    INK,
    burn_times,
    map_title,
    outlines,
    plane,
    set_title,
    time_axis,
    usable_maps,
    with_unit,
)
from rsmaps.query.arguments import budget, field_side
from rsmaps.query.case import Case
from rsmaps.query.maps import Map

MAX_SAMPLES = 1_000_000
_MOST_NUMBERS = 80


def _is_equatorial(found: Map) -> bool:
    return found.coordinates.is_spherical and bool(found.contents.case.center)


def _label_axes(ax: Axes, found: Map, degrees: bool) -> Array:
    """Also gives the factors from the map's units to those drawn."""
    units, sizes = found.coordinates.shown(degrees)
    names = found.coordinates.labels
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
    if _is_equatorial(found):
        names = ("right ascension", "declination")
        turn = 360 if degrees else 2 * np.pi
        # A set that lies across 0 is drawn whole, and its ticks start again there.
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{round(x, 10) % turn:.9g}"))
    ax.set(xlabel=with_unit(names[0], units[0]), ylabel=with_unit(names[1], units[1]))
    if not found.contents.function:
        ax.set_aspect("equal", adjustable="datalim")
    ax.grid(alpha=0.25)
    return 1 / sizes


def _shifts(maps: list[Map]) -> Array:
    """(maps, 2): whole turns that bring right ascensions between 0 and 2π, but keep neighbours together."""
    shifts = np.zeros((len(maps), 2))
    if _is_equatorial(maps[0]):
        azimuths = np.array([found.contents.nominal_values[0] for found in maps])
        ordered = np.sort(azimuths % (2 * np.pi))
        gaps = np.diff(ordered, prepend=ordered[-1] - 2 * np.pi)
        # Sets within half of the sky are drawn side by side, even across 0.
        first = ordered[gaps.argmax()] if gaps.max() > np.pi else 0.0
        shifts[:, 0] = 2 * np.pi * np.ceil((first - azimuths) / (2 * np.pi) - 1e-9)
    return shifts


def _draw(
    ax: Axes, geometry: Any, shift: Array, factor: Array, color: Any, fill: float, label: str | None = None
) -> None:
    lines = [(line + shift) * factor for line in outlines(geometry)]
    if geometry.area:
        path = Path.make_compound_path(*(Path(line, closed=True) for line in lines))
        ax.add_patch(
            PathPatch(
                path, facecolor=to_rgba(color, fill), edgecolor=color, linewidth=1.3, label=label, zorder=2
            )
        )
        ax.autoscale_view()
    elif not geometry.is_empty:
        ax.plot(*lines[0].T, color=color, marker="o", markersize=4, markevery=[0, -1], label=label)


def envelope(
    ax: Axes,
    found: Map,
    *,
    dv_max: float | None = None,
    samples: int = 0,
    degrees: bool = False,
    color: Any = INK,
    label: str | None = None,
    confidence: float = 0.99,
) -> None:
    """A plane set, with `samples` impulses coloured by their angle from the sensitive direction."""
    if not 0 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples must be from 0 to the limit of {MAX_SAMPLES}")
    factor = _label_axes(ax, plane(found), degrees)
    size = found.dv_max * budget(dv_max, found.dv_max)
    geometry = plane(found).envelope(dv_max, confidence=confidence)
    (shift,) = _shifts([found])
    _draw(ax, geometry, shift, factor, color, 0.0 if samples else 0.2, label)
    if samples:
        impulses = size * spread_directions(samples).T[np.random.default_rng(0).permutation(samples)]
        angles = np.degrees(found.separation_angle(impulses))
        x, y = (factor * (found.evaluate(impulses, burn=burn_times(found, samples)) + shift)).T
        dots = ax.scatter(x, y, c=angles, s=4, linewidths=0, vmin=0, vmax=90, rasterized=True)
        ax.figure.colorbar(dots, ax=ax, label="angle from the most sensitive impulse (deg)")
    # The paper's maps cover only full-size impulses.
    is_on_sphere = found.contents.case.method == "angles"
    nominal = found.contents.nominal_values if is_on_sphere else found.evaluate(np.zeros(3))
    ax.plot(*(factor * (nominal + shift)), "+", color="black", markersize=8, zorder=3)
    set_title(ax, map_title(found, size))


def overlay(
    ax: Axes,
    case: Case,
    epochs: Iterable[Epoch] | None = None,
    *,
    space: str = "section",
    degrees: bool = False,
    observer: Any = None,
    astrometric: bool = False,
    confidence: float = 0.99,
) -> None:
    """The envelopes of several epochs, by default all that can be used, coloured by time."""
    maps = [plane(found) for found in usable_maps(case, space, epochs, observer, astrometric)]
    unit, label = time_axis(case)
    colors = ScalarMappable(Normalize(0, max(found.contents.epoch.time for found in maps) / unit), "viridis")
    factor = _label_axes(ax, maps[0], degrees)
    for found, shift in zip(maps, _shifts([*maps]), strict=True):
        color = colors.to_rgba(np.array(found.contents.epoch.time / unit))
        _draw(ax, found.envelope(confidence=confidence), shift, factor, color, 0.0)
    if maps[0].coordinates.is_spherical and ax.dataLim.width > factor[0] * np.pi / 2:
        # Equal scales would run past the poles.
        ax.set_aspect("auto")
    ax.figure.colorbar(colors, ax=ax, label=label)
    set_title(ax, f"{case.name}: {maps[0].space}, {case.dv_max:g} m/s")


def pointings(
    ax: Axes,
    found: Map,
    fov: float | str,
    *,
    dv_max: float | None = None,
    confidence: float = 0.99,
    degrees: bool = False,
) -> None:
    """A sky set and the fields that cover it, numbered from the cheapest."""
    centres = plane(found).pointings(fov, dv_max, confidence=confidence) + _shifts([found])
    envelope(ax, found, dv_max=dv_max, degrees=degrees, confidence=confidence)
    factor = 180 / np.pi if degrees else 1.0
    side = field_side(fov)
    for number, centre in enumerate(centres, 1):
        size = factor * side * np.array([1 / np.cos(centre[1]), 1.0])
        ax.add_patch(
            Rectangle(tuple(factor * centre - size / 2), *size, fill=False, edgecolor=ACCENT, linewidth=0.7)
        )
        if len(centres) <= _MOST_NUMBERS:
            ax.annotate(
                str(number), tuple(factor * centre), color=ACCENT, fontsize=7, ha="center", va="center"
            )
    ax.set_aspect(1 / np.cos(centres[:, 1].mean()), adjustable="datalim")
    ax.autoscale_view()
    set_title(ax, f"{ax.get_title()}, {counted(len(centres), 'field')}")
