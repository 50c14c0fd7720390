"""Where must the relay point, and with what field of view, to keep Gateway in sight whatever it burns?"""

from pathlib import Path

import numpy as np
import shapely

import rsmaps


def smallest_cone(outline):
    """The centre (γ, δ) and the full angle of a cone round an outline that is less than a hemisphere."""
    gamma, delta = shapely.get_coordinates(outline).T
    rays = np.c_[np.cos(delta) * np.cos(gamma), np.cos(delta) * np.sin(gamma), np.sin(delta)]
    axis = rays.mean(axis=0)
    for _ in range(4):
        # Seen along its own axis a cone is a circle, so a few rounds settle it.
        across = np.linalg.svd(axis[None])[2][1:]
        flat = shapely.multipoints(rays @ across.T / (rays @ axis)[:, None])
        axis = axis + shapely.get_coordinates(shapely.minimum_bounding_circle(flat).centroid)[0] @ across
        axis /= np.linalg.norm(axis)
    return np.arctan2(axis[1], axis[0]), np.arcsin(axis[2]), 2 * np.arccos((rays @ axis).min())


with rsmaps.open_catalog(Path(__file__).parents[1] / "catalog" / "sample.nc") as catalog:
    case = catalog["gateway"]
    print("hours    γ (°)    δ (°)  field (°)  field for 1 m/s (°)")
    for epoch in case.epochs:
        sky = case.at(epoch).sky("relay")
        gamma, delta, field = np.degrees(smallest_cone(sky.envelope()))
        narrow = np.degrees(smallest_cone(sky.envelope(dv_max=1.0))[2])
        print(f"{epoch / 3600:5.0f} {gamma:8.2f} {delta:8.2f} {field:10.2f} {narrow:20.2f}")
