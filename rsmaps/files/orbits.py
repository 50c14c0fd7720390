"""Recognises an orbit file from its content."""

import re
from pathlib import Path

from rsmaps.errors import InputError
from rsmaps.files.ccsds import read_oem
from rsmaps.files.horizons import read_horizons
from rsmaps.files.periodic import PeriodicOrbits, read_periodic
from rsmaps.files.text import read_text
from rsmaps.files.trajectory import Trajectory


def read_orbits(path: Path) -> PeriodicOrbits | Trajectory:
    text = read_text(path)
    if "CCSDS_OEM_VERS" in text[:10_000]:
        return read_oem(text, str(path))
    if "$$SOE" in text:
        return read_horizons(text, str(path))
    if re.search(r"vx0", text[:10_000], re.IGNORECASE):
        return read_periodic(text, str(path))
    raise InputError(f"{path} is not a JPL periodic-orbit CSV, a Horizons vector table or a CCSDS OEM")
