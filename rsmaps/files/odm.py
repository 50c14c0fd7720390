"""CCSDS orbit messages that hold state vectors: the OEM and the OPM."""

from dataclasses import dataclass, field

import numpy as np

from rsmaps._dates import format_date
from rsmaps._types import Array
from rsmaps.astro.frames import FRAMES, covariance_from_rtn, frame_named, to_icrf
from rsmaps.astro.kernel import NAIF_IDS
from rsmaps.errors import InputError
from rsmaps.files.ccsds import Item, number, read_dates, read_items
from rsmaps.files.trajectory import Trajectory, segments_of

_CENTERS = {
    **{name.upper(): name for name in NAIF_IDS},
    **dict.fromkeys(["EARTH BARYCENTER", "EARTH MOON BARYCENTER", "EMB"], "earth-moon barycenter"),
    "MARS BARYCENTER": "mars",
    "SSB": "solar system barycenter",
}
_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_COVARIANCE_KEYS = [f"C{_AXES[row]}_{_AXES[column]}" for row in range(6) for column in range(row + 1)]
_MOST_HERMITE_ROWS = 8


@dataclass
class _Covariance:
    epoch: str = ""
    frame: str = ""
    lower: list[float] = field(default_factory=list)


@dataclass
class _Block:
    """Metadata, and the data that they describe."""

    source: str
    meta: dict[str, str] = field(default_factory=dict)
    epochs: list[str] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)
    covariances: list[_Covariance] = field(default_factory=list)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.meta.get("OBJECT_NAME"), self.meta.get("OBJECT_ID"))))

    def dates(self, epochs: list[str]) -> Array:
        return read_dates(epochs, self.meta.get("TIME_SYSTEM", "(none)"), self.source)

    def trajectory(self) -> Trajectory:
        center, frame = (self.meta.get(key, "").upper() for key in ("CENTER_NAME", "REF_FRAME"))
        if center not in _CENTERS:
            raise InputError(
                f"{self.source}: the centre {center!r} (CENTER_NAME) is not supported; "
                "use the Sun, a planet, the Moon or the Earth-Moon barycentre"
            )
        known = frame_named(frame)
        if not known:
            raise InputError(f"{self.source}: the frame {frame!r} (REF_FRAME) is not supported; use {FRAMES}")
        if known not in ("ICRF", "EME2000") and (center != "EARTH" or "REF_FRAME_EPOCH" in self.meta):
            raise InputError(
                f"{self.source}: the frame {frame!r} is supported only about the Earth, "
                "and with no REF_FRAME_EPOCH"
            )
        times = self.dates(self.epochs)
        start, stop = (
            self.dates([self.meta[key]])[0] if self.meta.get(key) else default
            for key, default in (("USEABLE_START_TIME", -np.inf), ("USEABLE_STOP_TIME", np.inf))
        )
        hermite = 0
        if self.meta.get("INTERPOLATION", "").upper().startswith("HERMIT"):
            degree = self.meta.get("INTERPOLATION_DEGREE", "")
            hermite = int(np.clip(int(degree) // 2 + 1, 2, _MOST_HERMITE_ROWS)) if degree.isdecimal() else 4
        states = to_icrf(known, times, np.array(self.rows))
        segments = segments_of(_CENTERS[center], times, states, (start, stop), hermite)
        trajectory = Trajectory(self.source, segments, self.names)
        for covariance in self.covariances:
            date = self.dates([covariance.epoch or self.epochs[0]])[0]
            matrix = _in_icrf(covariance.lower, covariance.frame.upper() or frame, date, trajectory)
            trajectory.covariances.append((date, matrix))
        return trajectory


def _in_icrf(lower: list[float], frame: str, date: float, trajectory: Trajectory) -> Array | str:
    """Or else what is wrong with it, which matters only to a case that asks for it."""
    if len(lower) != len(_COVARIANCE_KEYS):
        return f"the covariance at {format_date(date)} has {len(lower)} of its 21 numbers"
    matrix = np.zeros((6, 6))
    matrix[np.tril_indices(6)] = lower
    matrix += np.tril(matrix, -1).T
    if frame in ("RTN", "RSW", "RIC", "QSW"):
        try:
            return covariance_from_rtn(matrix, trajectory.at(date)[1].state)
        except InputError as error:
            return str(error)
    if not (known := frame_named(frame)):
        return f"the covariance's frame {frame!r} is not supported; use RTN, {FRAMES}"
    turn = to_icrf(known, np.full(6, date), np.eye(6))
    return turn.T @ matrix @ turn


def _numbers(item: Item, cells: list[str], source: str) -> list[float]:
    return [number(item._replace(key="each value", value=cell), source) for cell in cells]


def read_oem(text: str, source: str) -> list[Trajectory]:
    blocks: list[_Block] = []
    in_covariance = False
    for item in read_items(text, source, "OEM"):
        if item.key == "META_START":
            blocks.append(_Block(source))
        if item.key in ("META_START", "COVARIANCE_START", "COVARIANCE_STOP"):
            in_covariance = item.key == "COVARIANCE_START"
        elif not blocks:
            continue
        elif in_covariance:
            covariances = blocks[-1].covariances
            if item.key == "EPOCH" or not covariances:
                covariances.append(_Covariance(item.value))
            elif item.key == "COV_REF_FRAME":
                covariances[-1].frame = item.value
            else:
                covariances[-1].lower += _numbers(item, item.value.split(), source)
        elif item.key:
            blocks[-1].meta[item.key] = item.value
        else:
            # Accelerations may follow.
            epoch, *cells = item.value.split()[:7] or [""]
            if len(cells) < 6:
                raise InputError(f"{item.where(source)}: a row of an OEM needs a date and six numbers")
            blocks[-1].epochs.append(epoch)
            blocks[-1].rows.append(_numbers(item, cells, source))
    if not any(block.rows for block in blocks):
        raise InputError(f"{source} is not a valid OEM: it has no META_START with state vectors after it")
    objects: dict[tuple[str, ...], Trajectory] = {}
    for part in (block.trajectory() for block in blocks if block.rows):
        whole = objects.setdefault(tuple(name.upper() for name in part.names), part)
        if whole is not part:
            whole.segments += part.segments
            whole.covariances += part.covariances
    return list(objects.values())


def keyword_messages(text: str, source: str, kind: str) -> list[dict[str, Item]]:
    """For messages that are keywords alone. A file may hold several, and each starts at its OBJECT_NAME."""
    messages: list[dict[str, Item]] = [{}]
    for item in read_items(text, source, kind):
        if item.key == "OBJECT_NAME" and item.key in messages[-1]:
            messages.append({})
        messages[-1][item.key] = item
    return messages


def read_opm(text: str, source: str) -> list[Trajectory]:
    trajectories = []
    for items in keyword_messages(text, source, "OPM"):
        for key in ("EPOCH", *_AXES):
            if key not in items:
                raise InputError(f"{source} is not a valid OPM: it has no {key}")
            if items[key].unit.lower() not in ("", "km", "km/s"):
                raise InputError(f"{items[key].where(source)}: {key} must be in km or km/s")
        meta = {key: item.value for key, item in items.items()}
        block = _Block(source, meta, [meta["EPOCH"]], [[number(items[key], source) for key in _AXES]])
        if lower := [number(items[key], source) for key in _COVARIANCE_KEYS if key in items]:
            block.covariances.append(_Covariance("", meta.get("COV_REF_FRAME", ""), lower))
        trajectories.append(block.trajectory())
        if "MAN_EPOCH_IGNITION" in items:
            trajectories[-1].caution = f"the manoeuvres that {source} lists are not flown"
    return trajectories


def write_oem(name: str, center: str, objects: list[list[tuple[Array, Array]]]) -> str:
    """KVN, in ICRF and UTC. Each object has segments of dates, and of (dates, 6) states in km and km/s."""
    lines = ["CCSDS_OEM_VERS = 2.0", f"CREATION_DATE = {np.datetime64('now')}", "ORIGINATOR = rsmaps"]
    for count, segments in enumerate(objects, 1):
        label = name if len(objects) == 1 else f"{name}-{count}"
        for dates, states in segments:
            stamps = [format_date(date, digits=6).removesuffix(" UTC") for date in dates]
            epochs = [stamp if "." in stamp else f"{stamp}.000000" for stamp in stamps]
            lines += ["", "META_START", f"OBJECT_NAME = {label}", f"OBJECT_ID = {label}"]
            lines += [f"CENTER_NAME = {center.upper()}", "REF_FRAME = ICRF", "TIME_SYSTEM = UTC"]
            lines += [f"START_TIME = {epochs[0]}", f"STOP_TIME = {epochs[-1]}", "META_STOP", ""]
            lines += [
                " ".join([epoch, *(f"{x:.15e}" for x in row)])
                for epoch, row in zip(epochs, states, strict=True)
            ]
    return "\n".join([*lines, ""])
