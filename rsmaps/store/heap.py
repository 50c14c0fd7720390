"""HDF5's global heap has no checksum, and the library loops for ever on one whose sizes are damaged."""

import struct
from pathlib import Path

# The heap links variables to their dimensions, so it is written before any data.
_HEAD_BYTES = 2**18
_SIGNATURE = b"GCOL\x01\0\0\0"
_ENTRY = struct.Struct("<H6xQ")


def heap_is_sound(path: Path) -> bool:
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    start = head.find(_SIGNATURE)
    if start < 0:
        return True
    end = start + int.from_bytes(head[start + 8 : start + 16], "little")
    place = start + 16
    while place + _ENTRY.size <= min(end, len(head)):
        index, size = _ENTRY.unpack_from(head, place)
        # Entry 0 is the free space, whose size counts its own header.
        step = _ENTRY.size + size + -size % 8 if index else size
        if step < _ENTRY.size or place + step > end:
            return False
        place += step
    return True
