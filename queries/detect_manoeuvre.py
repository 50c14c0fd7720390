"""Could a sighting be Gateway, and did it burn? Angles are seen from the relay, 36 h after last contact."""

from pathlib import Path

import numpy as np

import rsmaps

NOISE = np.radians(10 / 3600)
SIGHTINGS = {"A": (-167.085, -46.175), "B": (-167.079, -46.487), "C": (-165.0, -46.2)}  # γ and δ in degrees

with rsmaps.open_catalog(Path(__file__).parents[1] / "catalog" / "sample.nc") as catalog:
    sky = catalog["gateway"].at("36 h").sky("relay")
    expected = sky.evaluate([0, 0, 0])
    doubt = 3 * NOISE + sky.error
    for name, degrees in SIGHTINGS.items():
        seen = np.radians(degrees)
        margin = sky.margin(seen)
        drift = np.hypot(np.sin(seen[0] - expected[0]) * np.cos(seen[1]), seen[1] - expected[1])
        if margin < -doubt:
            verdict = f"not Gateway: {np.degrees(-margin):.2f}° beyond any burn of {sky.dv_max:g} m/s"
        elif margin < doubt:
            verdict = "too near the edge of the set to tell"
        elif drift < doubt:
            verdict = "Gateway, with no burn needed"
        else:
            # Two angles leave the range free, so this is a lower bound on the burn that was flown.
            dv = sky.min_impulse(seen, frame="VNB")
            verdict = f"could be Gateway, after at least {np.linalg.norm(dv):.2f} m/s (VNB {dv.round(2)})"
        print(f"{name}: {verdict}")
