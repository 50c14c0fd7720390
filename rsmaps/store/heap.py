"""HDF5's global heap has no checksum, and the library loops for ever on one whose sizes are damaged."""

import mmap
import struct
from pathlib import Path

_SIGNATURE = b"GCOL\x01\0\0\0"
_ENTRY = struct.Struct("<H6xQ")
# Heaps hold long attributes and the links from variables to their dimensions, so all are written before any
# data. The longest attribute is the scenario, and the search ends this far past the last sign of one.
_GAP_BYTES = 2**20


def heaps_are_sound(path: Path) -> bool:
    if not path.stat().st_size:
        return True
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        place, found = 0, False
        # Until a heap is found, what is being passed may be a scenario of any length.
        while (start := data.find(_SIGNATURE, place, place + _GAP_BYTES if found else len(data))) >= 0:
            place, found = start + int.from_bytes(data[start + 8 : start + 16], "little"), True
            if not start + 16 <= place <= len(data) or not _is_sound(data, start + 16, place):
                return False
    return True


def _is_sound(data: mmap.mmap, place: int, end: int) -> bool:
    while place + _ENTRY.size <= end:
        index, size = _ENTRY.unpack_from(data, place)
        # Entry 0 is the free space, whose size counts its own header.
        step = _ENTRY.size + size + -size % 8 if index else size
        if step < _ENTRY.size or place + step > end:
            return False
        place += step
    return True
