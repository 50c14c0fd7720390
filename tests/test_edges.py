"""Windows and uncertain states of random orbits, against edges that integration alone has found.

Set RSMAPS_ORBITS to try more orbits.
"""

import os

import edges
import numpy as np
import pytest
import shapely
import truth
from helpers import J2
from scipy.stats import chi2

OBSERVER = np.array([90000.0, 50000, 30000])
CRTBP = {"model": "crtbp", "system": "earth-moon"}


def reach_of(make, watch):
    is_halo = watch.acceleration is edges.earth_and_moon
    units = np.repeat([truth.LU, truth.LU / truth.TU], 3) if is_halo else 1.0
    keys = {"burn": {"until": f"{watch.window} s"}, "span": f"{max(watch.time, watch.window)} s"}
    if watch.sigmas.any():
        keys["uncertainty"] = {"position": f"{watch.sigmas[0]} km", "velocity": f"{watch.sigmas[3]} km/s"}
    state = (watch.state / units).tolist()
    reach = make(CRTBP if is_halo else J2, state=state, dv_max=f"{watch.dv_max} m/s", **keys)["c"].at(
        watch.time
    )
    return reach, reach.sky({"position": (OBSERVER / (truth.LU if is_halo else 1)).tolist()})


@pytest.mark.filterwarnings("error:.*neither reached")
@pytest.mark.parametrize("seed", range(int(os.environ.get("RSMAPS_ORBITS", 0))) or [1, 3, 4, 6, 8, 10, 24])
def test_the_true_edge_is_inside_and_the_envelope_is_reached(make, seed):
    watch = edges.random_watch(seed)
    reach, sky = reach_of(make, watch)
    points = watch.edge(lambda states: states[:3], 40)[0]
    assert (np.linalg.norm(reach.position.min_impulse(points), axis=1) <= watch.dv_max * (1 + 1e-6)).all()

    for found, view in ((sky, watch.in_sky(OBSERVER)), (reach.section, watch.on_section())):
        points, envelope = watch.edge(view, 80)[0], found.envelope()
        assert (found.margin(points) >= 0).all()
        assert found.contains(points).all()

        size = np.linalg.norm(np.ptp(np.reshape(envelope.bounds, (2, 2)), axis=0))
        inset = min(1e-3 * size, 0.04 * envelope.area / envelope.length)
        outline = envelope.buffer(-inset).boundary
        inside = shapely.get_coordinates(outline.interpolate(np.arange(40) / 40, normalized=True))
        impulses, burns = found.min_impulse(inside, return_burn=True)
        assert np.isfinite(impulses).all()
        needed = watch.sigmas_needed(
            view, inside, impulses, burns, max(3 * found.error, inset * watch.sigmas.any())
        )
        assert needed.max() <= 1.02 * np.sqrt(chi2.ppf(0.99, 2))
