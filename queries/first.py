"""Where can Gateway be one orbit after a burn of up to 10 m/s?"""

from pathlib import Path

import rsmaps

with rsmaps.open_catalog(Path(__file__).parents[1] / "catalog" / "sample.nc") as catalog:
    section = catalog["gateway"].at("1T").section
    print(f"The set covers {section.envelope().area:,.0f} km², mapped to {1e3 * section.error:.1f} m.")
    x_p, z_p = section.evaluate([1, 0, -2])
    print(f"The impulse (1, 0, -2) m/s leads to x_p = {x_p:.1f} km, z_p = {z_p:.1f} km.")
    for point in ([500, -500], [5000, 5000]):
        print(f"{point} km is {'inside' if section.contains(point) else 'outside'} it.")
