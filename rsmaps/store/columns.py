"""Between records and the columns of a catalog."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from rsmaps.flow.case import CaseRecord
from rsmaps.polynomials.dense import order_of
from rsmaps.polynomials.patches import Patches
from rsmaps.store.polynomials import block_rows, state_rows
from rsmaps.store.records import BuiltCase, BuiltFlow, FitRecord
from rsmaps.store.schema import (
    BLOCK_VARIABLES,
    BURN_VARIABLES,
    COAST_VARIABLES,
    FIXED_DIMENSIONS,
    PARTS,
    PATCH_VARIABLES,
    SUMMAND_VARIABLES,
    VARIABLES,
    Columns,
    checksum,
    level_of,
)

_SEGMENT_TABLES = BLOCK_VARIABLES + SUMMAND_VARIABLES + COAST_VARIABLES + BURN_VARIABLES
# Each table that a segment points into, and one of its variables.
_COUNTED = {level_of(name): name for name in _SEGMENT_TABLES}


def column(name: str, values: Any) -> Any:
    variable = VARIABLES[name]
    shape = [FIXED_DIMENSIONS[dimension] for dimension in variable.shape]
    if variable.dtype == "S1":
        cut = [text.encode()[: shape[0]].decode(errors="ignore").encode() for text in values]
        return np.array(cut, f"S{shape[0]}").view("S1").reshape(-1, *shape)
    if variable.flags:
        values = [variable.flags.index(value) for value in values]
    return np.asarray(values, variable.dtype).reshape(-1, *shape)


def _firsts(counts: Sequence[int]) -> Any:
    return np.cumsum([0, *counts])[:-1]


def _joined(parts: Sequence[Columns], names: Sequence[str]) -> Columns:
    return {
        name: np.concatenate([column(name, []), *(column(name, part[name]) for part in parts)])
        for name in names
    }


def to_columns(built: BuiltCase) -> Columns:
    """All but `case_checksum`, as if the case stood alone in its file."""
    maps = [entry for epoch in built.maps for entry in epoch]
    values: Columns = {name: [] for name in VARIABLES if name != "case_checksum"}
    levels: dict[str, list[Any]] = {
        "case": [built.case],
        "epoch": built.epochs,
        "map": [record for record, _ in maps],
    }
    for level, records in levels.items():
        for record in records:
            for field in fields(record):
                values[f"{level}_{field.name}"].append(getattr(record, field.name))
    parts = [_patch_rows(patches) for _, patches in maps]
    map_counts = [len(epoch) for epoch in built.maps]
    patch_counts = [len(part["patch_lower"]) for part in parts]
    values |= _joined(parts, PATCH_VARIABLES) | {
        "case_window": [built.case.window or np.nan],
        "case_first_epoch": [0],
        "case_first_fit": [0],
        "case_fit_count": [bool(built.fit)],
        "case_first_weather": [0],
        "case_weather_count": [len(built.weather.day) if built.weather else 0],
        "case_start_spread": np.zeros((1, 7, 6)),
        "case_epoch_count": [len(built.epochs)],
        "epoch_first_map": _firsts(map_counts),
        "epoch_map_count": map_counts,
        "map_order": [order_of(patches.coefficients.shape[2]) if patches else 0 for _, patches in maps],
        "map_rotation": [patches.rotation if patches else np.eye(3) for _, patches in maps],
        "map_first_patch": _firsts(patch_counts),
        "map_patch_count": patch_counts,
        "map_first_coefficient": _firsts([len(part["coefficient"]) for part in parts]),
        "map_checksum": [checksum(part, PATCH_VARIABLES) for part in parts],
    }
    if built.flow:
        values |= _flow_columns(built.flow)
    if built.fit:
        values |= _fit_columns(built.fit)
    if built.weather:
        values |= {f"weather_{name}": rows for name, rows in vars(built.weather).items()}
    counts = {level_of(name): len(rows) for name, rows in values.items()}
    values |= {"case_first_row": [[0] * len(PARTS)], "case_row_count": [[counts[level] for level in PARTS]]}
    return {name: column(name, rows) for name, rows in values.items()}


def _patch_rows(patches: Patches | None) -> Columns:
    if not patches:
        return {name: [] for name in PATCH_VARIABLES}
    return {
        "patch_lower": patches.lower,
        "patch_upper": patches.upper,
        "coefficient": patches.coefficients.ravel(),
    }


def _fit_columns(fit: FitRecord) -> Columns:
    values: Columns = {"fit_first_observation": [0], "fit_observation_count": [len(fit.times)]}
    for name, value in vars(fit).items():
        values |= {f"fit_{name}": [value]} if f"fit_{name}" in VARIABLES else {f"observation_{name}": value}
    return values


def _flow_columns(flow: BuiltFlow) -> Columns:
    values = {
        f"{level}_{name}": rows
        for level, table in (("segment", flow.segments), ("approach", flow.approaches), ("node", flow.noise))
        for name, rows in (vars(table) if table else {}).items()
        if f"{level}_{name}" in VARIABLES
    }
    parts = [block_rows(blocks) for blocks in flow.blocks] + [state_rows(segment) for segment in flow.states]
    parts = [dict.fromkeys(_SEGMENT_TABLES, ()) | part for part in parts]
    for level, name in _COUNTED.items():
        counts = [len(part[name]) for part in parts]
        values[f"segment_first_{level}"] = _firsts(counts)
        if f"segment_{level}_count" in VARIABLES:
            values[f"segment_{level}_count"] = counts
    arc_counts = [len(track.starts) for track in flow.tracks]
    arcs = [{"arc_times": np.c_[t.starts, t.stops], "arc_coefficients": t.coefficients} for t in flow.tracks]
    return {
        **values,
        **_joined(parts, _SEGMENT_TABLES),
        **_joined(arcs, ("arc_times", "arc_coefficients")),
        **{
            f"track_{name}": [getattr(t, name) for t in flow.tracks]
            for name in ("name", "radius", "tolerance", "site")
        },
        "track_first_arc": _firsts(arc_counts),
        "track_arc_count": arc_counts,
        "case_start_spread": [flow.start_spread],
        "segment_reach": [segment.reach for segment in flow.states] or np.full((len(parts), 4), np.nan),
        "segment_checksum": [checksum(part, _SEGMENT_TABLES) for part in parts],
    }


def texts(rows: Any) -> list[str]:
    return [text.decode() for text in np.ascontiguousarray(rows).view(f"S{rows.shape[1]}")[:, 0].tolist()]


def to_case_record(columns: Columns) -> CaseRecord:
    """The format has NaN for a window of no length."""
    window = float(np.nan_to_num(columns["case_window"][0]))
    return to_record(CaseRecord, "case", columns, 0, window=window)


def to_record(kind: Any, level: str, columns: Columns, row: int, **values: Any) -> Any:
    """From one row of a table. `values` are the fields that come from elsewhere."""
    for field in fields(kind):
        if field.name in values:
            continue
        name = f"{level}_{field.name}"
        variable = VARIABLES[name]
        value = columns[name][row]
        if variable.dtype == "S1":
            values[field.name] = texts(value[None])[0]
        elif variable.flags:
            values[field.name] = variable.flags[value]
        else:
            values[field.name] = value if variable.shape else value.item()
    return kind(**values)
