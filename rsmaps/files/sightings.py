"""Recognises a file of sightings from its content."""

from pathlib import Path

from rsmaps.errors import InputError
from rsmaps.files import ades, astrometry, tdm
from rsmaps.files.ccsds import message_kind
from rsmaps.files.orbit_rows import orbit_sightings
from rsmaps.files.orbits import orbit_reader
from rsmaps.files.periodic import PeriodicOrbits
from rsmaps.files.selection import Selection
from rsmaps.files.sighting import Sighting
from rsmaps.files.sighting_table import read_sighting_table
from rsmaps.files.text import read_text

_MAX_BYTES = 16 * 2**20


def read_sightings(path: Path, selection: Selection) -> list[Sighting]:
    text = read_text(path)
    if reader := orbit_reader(text):
        orbits = reader(text, selection.source)
        if isinstance(orbits, PeriodicOrbits):
            raise InputError(f"{path} lists periodic orbits, which have no dates and so are no sightings")
        return orbit_sightings(orbits, selection)
    if len(text) > _MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {_MAX_BYTES // 2**20} MiB")
    if message_kind(text) == "TDM":
        return tdm.read_tdm(text, selection)
    if ades.is_ades(text):
        return ades.read_ades(text, selection)
    if kind := astrometry.fixed_format(text):
        return (astrometry.read_mpc if kind == "MPC" else astrometry.read_iod)(text, selection)
    return read_sighting_table(text, selection)
