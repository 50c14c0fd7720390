"""How far from its nominal path can a budget put Gateway, at a conjunction 36 h after the burn?"""

from pathlib import Path

import numpy as np
import shapely

import rsmaps

with rsmaps.open_catalog(Path(__file__).parents[1] / "catalog" / "sample.nc") as catalog:
    section = catalog["gateway"].at("36 h").section
    print("budget (m/s)  best miss (km)  in any direction (km)  burn for the best, RTN (m/s)")
    for budget in (0.1, 0.5, 1.0, 5.0, 10.0):
        outline = shapely.get_coordinates(section.envelope(dv_max=budget))
        furthest = outline[np.linalg.norm(outline, axis=1).argmax()]
        # The outline is drawn a hair outside the set, so aim just short of it.
        burn = section.min_impulse(0.999 * furthest, frame="RTN")
        anywhere = section.margin([0, 0], dv_max=budget)
        print(f"{budget:12.1f} {np.linalg.norm(furthest):15.1f} {anywhere:22.1f}  {burn.round(3)}")
