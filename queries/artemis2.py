"""Finds two correction burns of Artemis II from where it was seen afterwards.

python queries/artemis2.py [PICTURE.png]

It builds catalog/artemis2.nc if that is missing, which needs the ephemeris extra.
"""

import sys
from pathlib import Path

import numpy as np

import rsmaps

ROOT = Path(__file__).parents[1]
CATALOG = ROOT / "catalog" / "artemis2.nc"
# Earth-centred ICRF, in km, from the NASA/JSC trajectory in JPL Horizons.
FLOWN = {
    ("OTC-3", "3 h"): [-122265.672089881, -319001.413971875, -174741.164256563],
    ("OTC-3", "6 h"): [-122960.311433245, -324480.624320322, -177718.050905273],
    ("OTC-3", "12 h"): [-124838.360622739, -334563.364626793, -183242.706502969],
    ("RTC-1", "3 h"): [-110443.291421535, -298663.529355627, -170869.648595113],
}


def draw(case, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5.2), layout="constrained")
    ax, reach = figure.add_subplot(), case.at("12 h")
    for budget, color in ((5, "#9db8d9"), (3, "#4a7bb7"), (2, "#1b3a63")):
        rsmaps.plot.envelope(ax, reach.section, dv_max=budget, color=color, label=f"{budget} m/s")
    burn = reach.position.min_impulse(FLOWN["OTC-3", "12 h"])
    ax.plot(*reach.section.evaluate(burn), "*", color="#d1495b", markersize=14, label="as flown")
    ax.set_title("Artemis II, 12 h after OTC-3")
    ax.legend(loc="upper left")
    figure.savefig(path, dpi=110)


if not CATALOG.exists():
    try:
        rsmaps.build(ROOT / "builders" / "artemis2.toml", CATALOG)
    except rsmaps.RsmapsError as error:
        sys.exit(f"Error: {error}")
with rsmaps.open_catalog(CATALOG) as catalog:
    print("burn   seen after  cost (m/s)  impulse, ICRF (m/s)  within 2 m/s")
    for (name, epoch), position in FLOWN.items():
        reach = catalog[name].at(epoch).position
        dv, cheap = reach.min_impulse(position), reach.contains(position, dv_max=2.0)
        parts = " ".join(f"{part:5.2f}" for part in dv)
        print(f"{name}  {epoch:>10}  {np.linalg.norm(dv):10.3f}  {parts:>19}  {'yes' if cheap else 'no'}")
    if len(sys.argv) > 1:
        draw(catalog["OTC-3"], sys.argv[1])
