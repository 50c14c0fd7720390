"""Precise orbits in the SP3 format, versions a to d."""

import re

import numpy as np

from rsmaps._dates import from_calendar
from rsmaps._types import Array, Indices
from rsmaps.astro.frames import frame_named, to_icrf
from rsmaps.errors import InputError
from rsmaps.files.trajectory import Segment, Trajectory, segments_of

_FIRST_LINE = re.compile(r"(?m)^#[a-dA-D ][PV ]\d{4} ")
# Versions a and b have a placeholder there, and are in GPS time.
_SCALES = {"CCC": "GPS", "": "GPS", "GLO": "UTC", "BDS": "BDT"}
_DECIMETRE = 1e-4  # km
_MANOEUVRE_COLUMN = 78
# Some writers mark a missing value so, where the format asks for zeros.
_MISSING = 999999.0


def is_sp3(text: str) -> bool:
    return bool(_FIRST_LINE.search(text[:2000]))


def _satellite(field: str) -> str:
    """Version a numbers its satellites, which are all GPS's."""
    return (field[0].strip().upper() or "G") + field[1:].replace(" ", "0")


def read_sp3(text: str, source: str) -> list[Trajectory]:
    lines = text.split("\n")
    first = next(line for line in lines if _FIRST_LINE.match(line))
    scale = next((line[9:12].strip().upper() for line in lines if line.startswith("%c")), "")
    # The format is Earth-fixed, under many names, unless it says that it is not.
    frame = frame_named(first[46:51]) or "ITRF"
    if re.match(r"ECI|INERT|EME|J2K", first[46:51].strip().upper()):
        raise InputError(
            f"{source}: the frame {first[46:51].strip()!r} is not supported; SP3 is read as ITRF"
        )
    epochs: list[tuple[float, ...]] = []
    # For each satellite and epoch: position, velocity, and whether it manoeuvred since the epoch before.
    rows: dict[str, dict[int, Array]] = {}
    for count, line in enumerate(lines, 1):
        try:
            if line.startswith("* "):
                year, month, day, hour, minute, second = map(float, line[1:].split())
                epochs.append((year, month, day, hour, minute, second))
            elif line[:1] in ("P", "V") and epochs:
                vector = np.array([float(line[start : start + 14]) for start in (4, 18, 32)])
                if len(line) < 46:
                    raise ValueError
                row = rows.setdefault(_satellite(line[1:4]), {}).setdefault(
                    len(epochs) - 1, np.full(7, np.nan)
                )
                if not vector.any() or np.abs(vector).max() > _MISSING:
                    vector[:] = np.nan
                if line[0] == "P":
                    row[:3], row[6] = vector, line[_MANOEUVRE_COLUMN : _MANOEUVRE_COLUMN + 1] == "M"
                else:
                    row[3:6] = vector * _DECIMETRE
        except ValueError:
            raise InputError(
                f"{source}, line {count}: {line[:50]!r} is not a record of an SP3 file"
            ) from None
    if not rows:
        raise InputError(f"{source} has no state vectors")
    dates = from_calendar(_SCALES.get(scale, scale), list(zip(*epochs, strict=True)), f"a date in {source}")
    trajectories = [
        Trajectory(source, segments, (name,))
        for name, own in rows.items()
        if (segments := _segments(frame, dates, np.array(list(own)), np.array(list(own.values()))))
    ]
    if not trajectories:
        raise InputError(f"{source} has no satellite with 4 good rows in a run, or with a velocity")
    return trajectories


def _segments(frame: str, dates: Array, epochs: Indices, rows: Array) -> list[Segment]:
    """A bad row, a gap and a manoeuvre each end a segment."""
    good = np.isfinite(rows[:, 0])
    epochs, rows = epochs[good], rows[good]
    ends = np.flatnonzero((np.diff(epochs) != 1) | (rows[1:, 6] == 1)) + 1
    segments = []
    for own, run in zip(np.split(epochs, ends), np.split(rows, ends), strict=True):
        states = run[:, : 6 if np.isfinite(run[:, 3]).all() else 3]
        if len(own) >= (1 if states.shape[1] == 6 else 4):
            segments += segments_of("earth", dates[own], to_icrf(frame, dates[own], states))
    return segments
