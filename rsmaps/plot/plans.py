"""An observing plan."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter

from rsmaps.errors import InputError
from rsmaps.plot.common import ACCENT, INK, set_title


def plan(figure: Any, rows: Sequence[Mapping[str, Any]]) -> None:
    """The rows of `Case.plan`, on a whole Figure: when to observe, and where the fields lie over the site."""
    if not len(rows):
        raise InputError("the plan has no rows, so there is nothing to draw")
    altitudes, azimuths, numbers = (
        np.array([row[name] for row in rows]) for name in ("altitude_deg", "azimuth_deg", "field")
    )
    dates = np.array([row["date"].removesuffix(" UTC") for row in rows], "datetime64[ms]")
    is_first = numbers == 1
    kinds = [(~is_first, INK, 5, "other fields"), (is_first, ACCENT, 16, "the likeliest field")]
    columns = figure.add_gridspec(1, 2, width_ratios=(3, 2))
    timeline, dome = figure.add_subplot(columns[0]), figure.add_subplot(columns[1], projection="polar")
    for own, color, size, label in kinds:
        if own.any():
            timeline.scatter(dates[own], altitudes[own], size, color, linewidths=0, label=label)
            dome.scatter(np.radians(azimuths[own]), altitudes[own], size, color, linewidths=0)

    timeline.set(xlabel="UTC", ylabel="altitude (deg)", ylim=(0, 90))
    timeline.xaxis.set_major_formatter(ConciseDateFormatter(timeline.xaxis.get_major_locator()))
    timeline.legend(fontsize=8)
    set_title(timeline, f"{len(rows):,} fields at {is_first.sum():,} times")
    # As the sky looks from below: north up, and east to the left.
    dome.set_theta_zero_location("N")
    dome.set_thetagrids([0, 90, 180, 270], ["N", "E", "S", "W"])
    dome.set_rgrids([30, 60], ["30°", "60°"], fontsize=8)
    dome.set_rlim(90, 0)
    for ax in (timeline, dome):
        ax.grid(alpha=0.25)
