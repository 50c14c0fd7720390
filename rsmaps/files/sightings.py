"""Recognises a file of sightings from its content."""

from pathlib import Path

from rsmaps.files import ades, astrometry, tdm
from rsmaps.files.ccsds import message_kind
from rsmaps.files.selection import Selection
from rsmaps.files.sighting import Sighting
from rsmaps.files.sighting_table import read_sighting_table
from rsmaps.files.text import read_text

_MAX_BYTES = 16 * 2**20


def read_sightings(path: Path, selection: Selection) -> list[Sighting]:
    text = read_text(path, _MAX_BYTES)
    if message_kind(text) == "TDM":
        return tdm.read_tdm(text, selection)
    if ades.is_ades(text):
        return ades.read_ades(text, selection)
    if kind := astrometry.fixed_format(text):
        return (astrometry.read_mpc if kind == "MPC" else astrometry.read_iod)(text, selection)
    return read_sighting_table(text, selection)
