"""Which impulse moves Gateway 300 km along x in 36 hours? The map is handed to daceypy, which inverts it."""

from pathlib import Path

import numpy as np

import rsmaps

with rsmaps.open_catalog(Path(__file__).parents[1] / "catalog" / "sample.nc") as catalog:
    position = catalog["gateway"].at("36 h").position
    (patch,) = position.to_daceypy()

    # Both are polynomials in the patch's three variables, which run from -1 to 1.
    impulse, displacement = patch.box, patch.manifold - patch.manifold.cons()
    print("km for each m/s:", (displacement.linear() @ np.linalg.inv(impulse.linear())).round(1), sep="\n")

    steering = impulse.eval(displacement.invert())
    dv = steering.eval(np.array([300.0, 0.0, 0.0]))
    moved = position.evaluate(dv) - position.evaluate([0, 0, 0])
    print(f"The impulse {dv.round(4)} m/s moves it by {moved.round(3) + 0.0} km.")
