"""Right ascensions and declinations in a CCSDS Tracking Data Message, KVN or XML."""

import numpy as np

from rsmaps._dates import format_date
from rsmaps.astro.frames import frame_named
from rsmaps.errors import InputError
from rsmaps.files.ccsds import Item, number, read_dates, read_items
from rsmaps.files.sighting import Sighting, checked_angles, from_equinox


def read_tdm(text: str, source: str) -> list[Sighting]:
    blocks: list[tuple[dict[str, Item], dict[str, dict[str, Item]]]] = []
    epoch = ""
    for item in read_items(text, source, "TDM"):
        if item.key == "META_START":
            blocks.append(({}, {}))
        elif item.key == "EPOCH":
            epoch = item.value
        elif item.key in ("ANGLE_1", "ANGLE_2") and blocks:
            *stamp, value = item.value.split() or [""]
            pair = blocks[-1][1].setdefault(" ".join(stamp) or epoch, {})
            if pair.setdefault(item.key, item._replace(value=value)).value != value:
                raise InputError(f"{item.where(source)}: a second, different {item.key} at one time")
        elif blocks:
            blocks[-1][0][item.key] = item
    return [found for meta, pairs in blocks if pairs for found in _sightings(meta, pairs, source)]


def _sightings(items: dict[str, Item], pairs: dict[str, dict[str, Item]], source: str) -> list[Sighting]:
    meta = {key: item.value for key, item in items.items()}
    kind, frame = meta.get("ANGLE_TYPE", "").upper(), frame_named(meta.get("REFERENCE_FRAME", "ICRF"))
    if kind != "RADEC" or frame not in ("ICRF", "EME2000", "TOD", "MOD"):
        raise InputError(
            f"{source}: the angles must have ANGLE_TYPE = RADEC in ICRF, EME2000, TOD or MOD, "
            f"not {kind} in {meta.get('REFERENCE_FRAME')}"
        )
    if meta.get("TIMETAG_REF", "").upper() == "TRANSMIT":
        raise InputError(f"{source}: times must be those of reception, not TIMETAG_REF = TRANSMIT")
    # Files disagree on the direction of PATH, but by custom the station comes first and the object second.
    site, name = meta.get("PARTICIPANT_1", ""), meta.get("PARTICIPANT_2", "")
    applied = meta.get("CORRECTIONS_APPLIED", "YES").upper() == "YES"
    keys = ("ANGLE_1", "ANGLE_2")
    bias = [
        0.0 if applied or f"CORRECTION_{key}" not in items else number(items[f"CORRECTION_{key}"], source)
        for key in keys
    ]
    sightings = []
    for date, pair in zip(
        read_dates(list(pairs), meta.get("TIME_SYSTEM", "(none)"), source), pairs.values(), strict=True
    ):
        where = next(iter(pair.values())).where(source)
        if len(pair) < 2:
            raise InputError(f"{where}: the sighting at {format_date(date)} has only one of its two angles")
        angles = checked_angles(np.radians(np.add([number(pair[key], source) for key in keys], bias)), where)
        if frame != "ICRF":
            angles = from_equinox(angles, 0.0 if frame == "EME2000" else date, true=frame == "TOD")
        sightings.append(Sighting(where, format_date(date, "TDB", 6), angles, np.full(2, np.nan), site, name))
    return sightings
