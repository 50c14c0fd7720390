"""Physical constants and named orbits."""

from typing import NamedTuple

from rsmaps.astro.units import AU

# km³/s², from DE440 (Park et al. 2021). From Mars outward they include the planet's moons.
GM = {
    "sun": 132712440041.279419,
    "mercury": 22031.868551,
    "venus": 324858.592,
    "earth": 398600.435507,
    "moon": 4902.800118,
    "mars": 42828.375816,
    "jupiter": 126712764.1,
    "saturn": 37940584.8418,
    "uranus": 5794556.4,
    "neptune": 6836527.10058,
    "pluto": 975.5,
}
LIGHT_SPEED = 299792.458  # km/s
RADIUS = {"sun": 695700.0, "earth": 6378.1363, "moon": 1737.4, "mars": 3396.19}
# A spacecraft this many km above the Earth has re-entered.
ENTRY_ALTITUDE = 80.0
J2 = {"earth": 1.08262668e-3, "moon": 2.0323e-4, "mars": 1.9566e-3}


class System(NamedTuple):
    mu: float
    length: float  # km
    time: float  # s
    bodies: tuple[str, str]


_EARTH_AND_MOON = GM["earth"] + GM["moon"]
SYSTEMS = {
    # The values of Zhou, Armellin, Qiao and Li (arXiv:2502.11280), for which the named orbits are periodic.
    "earth-moon": System(0.0121505839, 384400.0, 375190.464423878, ("earth", "moon")),
    "sun-earth": System(
        _EARTH_AND_MOON / (GM["sun"] + _EARTH_AND_MOON),
        AU,
        (AU**3 / (GM["sun"] + _EARTH_AND_MOON)) ** 0.5,
        ("sun", "earth"),
    ),
    # Those of JPL's Three-Body Periodic Orbits catalog.
    "jpl-earth-moon": System(1.215058560962404e-2, 389703.264829278, 382981.289129055, ("earth", "moon")),
    "jpl-sun-earth": System(3.0542e-6, AU, 5022635.34820215, ("sun", "earth")),
}

# State at apolune and period in the Earth-Moon CRTBP, from the same paper.
ORBITS = {
    "nrho-stable": (
        (1.07523949148639, 0.0, -0.202146176080457, 0.0, -0.192431661980241, 0.0),
        2.26679784217712,
    ),
    "nrho-9-2": ((1.02202815472411, 0.0, -0.182101352652963, 0.0, -0.103270818092086, 0.0), 1.51119865689808),
}
