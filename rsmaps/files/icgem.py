"""Gravity fields in the ICGEM format."""

import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.errors import InputError, RsmapsWarning
from rsmaps.files.text import read_blocks


class Field(NamedTuple):
    gm: float  # km³/s²
    radius: float  # km
    cosines: Array  # [degree, order], fully normalised
    sines: Array


def log_normaliser(n: int, m: int) -> float:
    return (math.log((2 - (m == 0)) * (2 * n + 1)) + math.lgamma(n - m + 1) - math.lgamma(n + m + 1)) / 2


def _number(text: str) -> float:
    value = float(text.replace("d", "e").replace("−", "-"))
    if not math.isfinite(value):
        raise ValueError
    return value


def read_field(path: Path, degree: int) -> Field:
    header: dict[str, str] = {}
    terms, seen = np.zeros((2, degree + 1, degree + 1)), np.zeros((degree + 1, degree + 1), bool)
    varies, highest = False, -1
    lines = (line for block in read_blocks(path) for line in block.lower().splitlines())
    for count, line in enumerate(lines, 1):
        key, *cells = line.split() or [""]
        if key in ("gfc", "gfct"):
            try:
                n, m = int(cells[0]), int(cells[1])
                if not 0 <= m <= n:
                    raise ValueError
                if n <= degree:
                    terms[:, n, m], seen[n, m] = (_number(cells[2]), _number(cells[3])), True
            except (ValueError, IndexError):
                raise InputError(f"{path}, line {count}: expected a degree, an order, C and S") from None
            highest, varies = max(highest, n), varies or key == "gfct"
        elif cells and highest < 0:
            header["gm" if key.endswith("gravity_constant") else key] = cells[0]
    try:
        gm, radius = _number(header["gm"]) / 1e9, _number(header["radius"]) / 1e3
    except (KeyError, ValueError):
        raise InputError(
            f"{path} is not an ICGEM gravity field: its header needs earth_gravity_constant and radius"
        ) from None
    if highest < degree:
        raise InputError(f"{path} goes to degree {max(highest, 0)}, not to {degree}")
    if (
        not seen[degree].all()
        and seen[2:, 1:].any()
        and header.get("max_degree", str(highest)) != str(highest)
    ):
        raise InputError(f"{path} is cut short: it lacks terms of degree {degree}")
    if varies:
        warnings.warn(f"{path} varies with time; only its static terms are used", RsmapsWarning, stacklevel=2)
    if header.get("norm", "").startswith("un"):
        for n, m in zip(*np.nonzero(seen), strict=True):
            terms[:, n, m] *= math.exp(-log_normaliser(n, m))
    return Field(gm, radius, *terms)
