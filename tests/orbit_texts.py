"""Orbit files, written from a circular orbit whose state is known at every time."""

from datetime import datetime, timedelta

import numpy as np
import truth

NOON, ASKED = datetime(2026, 4, 6, 12), "2026-04-06T12:32:30 TDB"
MINUTES = range(0, 65, 5)


def circle(seconds):
    rate = (truth.GM_EARTH / 20000**3) ** 0.5
    first, second = np.array([[1, 0, 0], [0, 0.6, 0.8]])
    cos, sin = np.cos(rate * seconds), np.sin(rate * seconds)
    return 20000 * np.array([cos * first + sin * second, rate * (cos * second - sin * first)])


def horizons(csv=True, au=False, ecliptic=False, velocities=True, center="Earth (399)"):
    names = ["X", "Y", "Z", "VX", "VY", "VZ"][: 6 if velocities else 3]
    lines = [
        f"Center body name: {center}    {{source: DE441}}",
        "Center-site name: BODY CENTER",
        "Start time      : A.D. 2026-Apr-06 12:00:00.0000 TDB",
        f"Output units    : {'AU-D' if au else 'KM-S'}",
        "Output type     : GEOMETRIC cartesian states",
        f"Reference frame : {'Ecliptic of J2000.0' if ecliptic else 'ICRF'}",
        "*" * 40,
        *(
            [f"  JDTDB, Calendar Date (TDB), {', '.join(names)},"]
            if csv
            else ["JDTDB", " X Y Z", " ".join(names[3:])]
        ),
        "*" * 40,
        "$$SOE",
    ]
    tilt = np.radians(23.439291111) if ecliptic else 0.0
    turn = np.array([[1, 0, 0], [0, np.cos(tilt), np.sin(tilt)], [0, -np.sin(tilt), np.cos(tilt)]])
    for minute in MINUTES:
        state = circle(60 * minute) @ turn.T * (np.array([[1], [86400]]) / 149597870.7 if au else 1)
        stamp = (
            f"{2461137 + minute / 1440:.9f}",
            f"A.D. {NOON + timedelta(minutes=minute):%Y-Apr-%d %H:%M:%S}.0000",
        )
        cells = [
            f"{'' if csv else f'{name:2}='}{x: .15E}" for name, x in zip(names, state.ravel(), strict=False)
        ]
        plain = [" = ".join(stamp) + " TDB", " " + " ".join(cells[:3]), " " + " ".join(cells[3:])]
        lines += [", ".join([*stamp, *cells]) + ","] if csv else plain
    return "\n".join([*lines, "$$EOE", ""])


def oem(xml=False, **changes):
    """Two segments. The first is another orbit, so that interpolating across the join would show."""
    parts = []
    for minutes, sign in ((range(-40, 35, 5), -1), (range(30, 65, 5), 1)):
        dates = [(NOON + timedelta(minutes=minute)).isoformat() for minute in minutes]
        meta = {
            "OBJECT_NAME": "A",
            "OBJECT_ID": "1",
            "CENTER_NAME": "EARTH",
            "REF_FRAME": "ICRF",
            "TIME_SYSTEM": "TDB",
        }
        meta |= {"START_TIME": dates[0], "STOP_TIME": dates[-1], **changes}
        rows = [
            [date, *map(str, sign * circle(60 * m).ravel())] for date, m in zip(dates, minutes, strict=True)
        ]
        if xml:
            names = ["EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
            data = [("stateVector", tags(zip(names, row, strict=True))) for row in rows]
            parts.append(tags([("segment", tags([("metadata", tags(meta.items())), ("data", tags(data))]))]))
        else:
            parts += ["META_START", *map(" = ".join, meta.items()), "META_STOP", *map(" ".join, rows)]
    header = {"CREATION_DATE": NOON.isoformat(), "ORIGINATOR": "test"}
    if xml:
        inner = tags([("header", tags(header.items())), ("body", "".join(parts))])
        return f'<?xml version="1.0"?>\n<oem id="CCSDS_OEM_VERS" version="2.0">{inner}</oem>'
    return "\n".join(["CCSDS_OEM_VERS = 2.0", *map(" = ".join, header.items()), *parts, ""])


def tags(pairs):
    return "".join(f"<{name}>{text}</{name}>\n" for name, text in pairs)


def periodic(separator=",", mu=truth.MU):
    names = "Id ,x0 (LU) ,y0 (LU) ,z0 (LU) ,vx0 (LU/TU) ,vy0 (LU/TU) ,vz0 (LU/TU) ,"
    names += "Period (TU) ,Period (days) ,Mass ratio"
    orbits = [
        (7, truth.STABLE, truth.STABLE_PERIOD),
        (8, truth.STABLE, 2.0),
        (9, truth.GATEWAY, truth.GATEWAY_PERIOD),
    ]
    rows = [
        names.split(","),
        *([number, *state, period, period * truth.TU / 86400, mu] for number, state, period in orbits),
    ]
    return "\n".join(separator.join(f'"{cell}"' for cell in row) for row in rows)


def opm(frame, state, epoch="2004-04-06T07:51:28.386009", extra=""):
    names = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
    lines = ["CCSDS_OPM_VERS = 2.0", "OBJECT_NAME = A", "CENTER_NAME = EARTH", f"REF_FRAME = {frame}"]
    lines += ["TIME_SYSTEM = UTC", f"EPOCH = {epoch}"]
    lines += [f"{n} = {x} [km{'/s' * (len(n) > 1)}]" for n, x in zip(names, state, strict=True)]
    return "\n".join([*lines, extra])


# Vallado, Crawford, Hujsak and Kelso (2006), appendix C, and Vallado's example 3-15: one state in two frames.
GCRF = [5102.508958, 6123.011401, 6378.136928, -4.74322016, 0.79053650, 5.533755728]
ITRF = [-1033.4793830, 7901.2952754, 6380.3565958, -3.225636520, -2.872451450, 5.531924446]
MIDDLE = "2004-04-06T07:51:28.386009 UTC"


def sp3(version="c", scale="UTC", velocities=True, edit=lambda row, line: line):
    """G01 passes through ITRF at the middle row, and G02 is opposite."""
    lines = [f"#{version}{'PV'[velocities]}2004  4  6  7 41 28.38600900      21 ORBIT IGS08 FIT  XYZ"]
    lines.append(f"%c G  cc {scale} ccc")
    first = NOON.replace(2004, 4, 6, 7, 41, 28, 386009) + timedelta(
        seconds={"UTC": 0, "TAI": 32}.get(scale, 13)
    )
    for row in range(21):
        when, t = first + timedelta(minutes=row), 60.0 * (row - 10)
        lines.append(f"*  {when:%Y %m %d %H %M %S.%f}")
        for name, sign in (("  1", 1), ("  2", -1)) if version == "a" else (("G01", 1), ("G02", -1)):
            r, v = sign * (np.array(ITRF[:3]) + t * np.array(ITRF[3:])), sign * 1e4 * np.array(ITRF[3:])
            lines.append(edit(row, f"P{name}" + "".join(f"{x:14.6f}" for x in (*r, 999999.999999))))
            lines += [f"V{name}" + "".join(f"{x:14.6f}" for x in (*v, 0))] * velocities
    return "\n".join([*lines, "EOF"])


# The first test case of Vallado, Crawford, Hujsak and Kelso (2006).
TLE = [
    "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753",
    "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667",
]
OMM = {
    "OBJECT_NAME": "VANGUARD 1",
    "EPOCH": "2000-06-27T18:50:19.733568",
    "MEAN_MOTION": 10.82419157,
    "ECCENTRICITY": 0.1859667,
    "INCLINATION": 34.2682,
    "RA_OF_ASC_NODE": 348.7242,
    "ARG_OF_PERICENTER": 331.7664,
    "MEAN_ANOMALY": 19.3264,
    "NORAD_CAT_ID": 5,
    "BSTAR": 2.8098e-5,
}
