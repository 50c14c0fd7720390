"""Delimited tables of numbers, as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsmaps._types import Array
from rsmaps.errors import InputError

# The header and the delimiter are looked for in this many lines.
_HEAD = 100
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TIDY = str.maketrans({"−": "-", "\u200b": None})


class Column(NamedTuple):
    """A wanted column: the names it may have, and the units that its heading may state."""

    names: tuple[str, ...]
    units: Mapping[str, float]


@dataclass
class Table:
    values: Array  # (rows, wanted columns)
    stated: list[bool]  # whether each column's heading gave its unit, so that it is in the base unit
    extras: list[tuple[str, list[str]]]  # the other columns, as text


def _tidy(cell: str) -> str:
    return cell.translate(_TIDY).strip().lstrip("'")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell)))


def _key(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold().replace("°", "deg"))


def _factor(heading: str, column: Column, source: str) -> float | None:
    """None if this is not the column's heading; 0 if it is, with no unit; else the unit's factor."""
    bare = re.split(r"[(\[]", heading)[0]
    for name in map(_key, column.names):
        for unit, factor in {"": 0.0, **column.units}.items():
            if _key(heading) == name + _key(unit):
                return factor
    if _key(bare) in map(_key, column.names):
        raise InputError(
            f"{source}: the unit of column {heading.strip()!r} must be one of: {', '.join(column.units)}"
        )
    return None


def _split(text: str, delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(head: str, needed: int) -> str:
    """The one that gives most rows of enough numbers. A comma comes last, as it may be the decimal mark."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = list(_split(head, delimiter))
        return sum(sum(map(_is_number, row)) >= needed for row in rows), sum(
            len(row) >= needed for row in rows
        )

    return (
        max(";\t|,", key=score)
        if max(map(score, ";\t|,"))[0] >= max(score(" ")[0], 1) or not score(" ")[0]
        else " "
    )


def read_table(text: str, source: str, wanted: Sequence[Column], chosen: Sequence[str] = ()) -> Table:
    """Finds the wanted columns by name, or else by position. `chosen` gives their headings or numbers."""
    try:
        delimiter = _delimiter("\n".join(text[: 2**17].split("\n")[:_HEAD]), len(wanted))
        reader = _split(text.replace("\t", " ") if delimiter == " " else text, delimiter)
        rows, lines = [], []
        for row in reader:
            if "".join(row).strip():
                rows.append(tuple(row))
                lines.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"{source} is not a table that can be read: {error}") from None
    start, header, places = _layout(rows[:_HEAD], source, wanted, chosen)
    # A comment has no numbers where they belong; a label such as "#12" in the first column does.
    kept = [
        k
        for k in range(start, len(rows))
        if rows[k] != header
        and not (
            rows[k][0].startswith("#")
            and (0 in places or not all(_is_number(_cell(rows[k], p)) for p in places))
        )
    ]
    if not kept:
        raise InputError(f"{source} has no rows of data")
    rows, lines = [rows[k] for k in kept], [lines[k] for k in kept]
    width = len(header or rows[0])
    for row, line in zip(rows, lines, strict=True):
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"{source}, line {line}: {len(row)} fields where {width} were expected; "
                "is a comma a decimal mark?"
            )
    headings = [_cell(header, place).strip().lstrip("# ") for place in range(width)]
    cells = [[row[place] if place < len(row) else "" for row in rows] for place in range(width)]
    factors = [_factor(headings[place], column, source) for place, column in zip(places, wanted, strict=True)]
    names = [headings[place] or str(place + 1) for place in places]
    values = _numbers([cells[place] for place in places], names, lines, source)
    values = values * [factor or 1.0 for factor in factors]
    extras = [
        (headings[place] or f"column{place + 1}", cells[place])
        for place in range(width)
        if place not in places and (headings[place] or any(map(str.strip, cells[place])))
    ]
    return Table(values, [bool(factor) for factor in factors], extras)


def _cell(row: Sequence[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def _layout(
    head: list[tuple[str, ...]], source: str, wanted: Sequence[Column], chosen: Sequence[str]
) -> tuple[int, tuple[str, ...], list[int]]:
    """The first row of data, the header (empty if none), and where the wanted columns are."""
    expected = ", ".join(column.names[0] for column in wanted)
    # Data starts at the first row with enough numbers, or at an earlier, faulty one of the same shape.
    start = next((k for k, row in enumerate(head) if sum(map(_is_number, row)) >= len(wanted)), len(head))
    numbered = chosen and all(choice.isdecimal() for choice in chosen)
    named = [
        Column((choice,), column.units) for choice, column in zip(chosen, wanted, strict=False)
    ] or wanted
    for k, row in enumerate(() if numbered else head[:start]):
        found = [
            [p for p, cell in enumerate(row) if _factor(cell, column, source) is not None] for column in named
        ]
        if all(found):
            if twice := next((places for places in found if len(places) > 1), None):
                raise InputError(
                    f"{source}: columns {row[twice[0]]!r} and {row[twice[1]]!r} could both be meant; "
                    "rename one"
                )
            return k + 1, row, [places[0] for places in found]
    if start == len(head) or (chosen and not numbered):
        raise InputError(
            f"{source} has no rows with the {len(wanted)} columns {', '.join(chosen) or expected}"
        )
    first = head[start]
    header: tuple[str, ...] = ()
    while start and any(map(_is_number, head[start - 1])) and not head[start - 1][0].startswith("#"):
        start -= 1
    if (
        start
        and len(head[start - 1]) == len(first)
        and sum(bool(cell.strip()) for cell in head[start - 1]) >= len(wanted)
    ):
        header = head[start - 1]
    if numbered:
        if not all(1 <= int(choice) <= len(first) for choice in chosen):
            raise InputError(f"{source} has columns 1 to {len(first)}, not {', '.join(chosen)}")
        return start, header, [int(choice) - 1 for choice in chosen]
    places = [place for place, cell in enumerate(first) if _is_number(cell)]
    # Headings that half match, or that state a unit, say that position alone would be a guess.
    telling = any(
        _factor(cell, column, source) is not None
        or any(re.search(rf"[\W_]{re.escape(unit)}\W*$", cell) for unit in column.units)
        for cell in header
        for column in wanted
    )
    if header and (len(places) > len(wanted) or telling):
        raise InputError(
            f"{source}: cannot tell which of the columns {', '.join(header)[:200]} are {expected}; "
            "use those names"
        )
    return start, header, places[: len(wanted)]


def _numbers(columns: list[list[str]], names: list[str], lines: list[int], source: str) -> Array:
    try:
        values = np.array(columns, float)
        if np.isfinite(values).all():
            return values.T
    except ValueError:
        pass
    columns = [[_tidy(cell) for cell in column] for column in columns]
    commas = [cell for column in columns for cell in column if "," in cell]
    # A comma is the decimal mark only if it cannot be grouping thousands and no point competes with it.
    decimal = not all(map(_THOUSANDS.fullmatch, commas)) and not any(
        "." in cell for column in columns for cell in column
    )
    values = np.empty((len(lines), len(columns)))
    for k, row in enumerate(zip(*columns, strict=True)):
        for place, cell in enumerate(row):
            try:
                values[k, place] = float(cell.replace(",", ".") if decimal else cell)
            except ValueError:
                values[k, place] = np.nan
            if not np.isfinite(values[k, place]):
                ambiguous = "," in cell and _is_number(cell)
                fault = (
                    "is ambiguous; use a decimal point and no thousands mark"
                    if ambiguous
                    else "is not a finite number"
                )
                raise InputError(f"{source}, line {lines[k]}, column {names[place]}: {cell[:40]!r} {fault}")
    return values
