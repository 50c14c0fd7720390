"""Points and impulses from options or from a table, and the names of their columns."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from rsmaps._types import Array
from rsmaps.astro.units import SPEED
from rsmaps.cli.output import Columns
from rsmaps.errors import InputError
from rsmaps.files.headings import SKY_COLUMNS, Column
from rsmaps.observables.coordinates import RADIANS, Coordinates
from rsmaps.polynomials.patches import ROUNDING


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of vector, each with the unit that the user sees, and that unit's size."""

    columns: list[Column]
    units: tuple[str, ...]
    factors: Array

    def named(self, values: Array) -> Columns:
        return [
            (heading_of(column.names[0], unit), own)
            for column, unit, own in zip(self.columns, self.units, (values / self.factors).T, strict=True)
        ]


def heading_of(name: str, unit: str) -> str:
    return f"{name}_{unit.replace('/', '_')}" if unit else name


def point_layout(coordinates: Coordinates, degrees: bool) -> Layout:
    if degrees and RADIANS not in coordinates.units:
        raise InputError("--degrees goes only with --space sky:NAME, or with elements that are angles")
    columns = list(map(_column_for, coordinates.names, (unit.factors for unit in coordinates.units)))
    return Layout(columns, *coordinates.shown(degrees))


def _column_for(name: str, units: Mapping[str, float]) -> Column:
    """Some coordinates have other spellings too."""
    return next((column for column in SKY_COLUMNS if name in column.names), Column((name,), units))


def impulse_layout(frame: str) -> Layout:
    axes = "xyz" if frame == "model" else frame
    return Layout(
        [Column((f"dv_{axis}", f"delta_v_{axis}", f"Δv_{axis}"), SPEED) for axis in axes],
        ("m/s",) * 3,
        np.ones(3),
    )


def input_options(flag: str, text: str) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        command = click.option(
            "--columns", metavar="A,B", help="The table's columns to use, by heading or from 1."
        )(command)
        command = click.option(
            "--input", "table", metavar="FILE", help="A table of them; - for standard input."
        )(command)
        return click.option(flag, "typed", multiple=True, metavar="A,B[,C]", help=f"{text} May be repeated.")(
            command
        )

    return decorate


def typed_vector(text: str, layout: Layout) -> Array:
    try:
        values = [float(part) for part in text.replace("−", "-").strip("()[] ").replace(",", " ").split()]
    except ValueError:
        values = []
    if len(values) != len(layout.columns) or not all(map(math.isfinite, values)):
        names = ",".join(column.names[0] for column in layout.columns)
        raise InputError(f"expected {len(layout.columns)} finite numbers, {names}, not {text!r}")
    return np.array(values) * layout.factors


def read_vectors(
    layout: Layout,
    flag: str,
    typed: tuple[str, ...],
    table: str | None,
    columns: str | None,
    largest: float = math.inf,
) -> Iterator[tuple[Array, Columns]]:
    """Blocks of the vectors in base units, with the input's columns to carry to the output.

    A row of a table whose size is beyond `largest` is refused by its line.
    """
    if bool(typed) == bool(table):
        raise click.UsageError(f"give either {flag} or --input")
    if not table:
        values = np.array([typed_vector(text, layout) for text in typed])
        yield values, layout.named(values)
        return
    # Imported here, to keep a command with typed points quick.
    from rsmaps.files.table import read_tables
    from rsmaps.files.text import read_blocks

    chosen = [name.strip() for name in columns.split(",")] if columns else []
    if chosen and len(chosen) != len(layout.columns):
        raise InputError(f"--columns must name {len(layout.columns)} columns, not {len(chosen)}")
    blocks = read_blocks(None if table == "-" else Path(table))
    for read in read_tables(blocks, "standard input" if table == "-" else table, layout.columns, chosen):
        values = read.values * np.where(read.stated, 1.0, layout.factors)
        if largest < math.inf:
            sizes = np.hypot.reduce(values, axis=1)
            if (beyond := sizes > largest * (1 + ROUNDING)).any():
                row = int(beyond.argmax())
                raise InputError(
                    f"{read.where(row)}: the impulse is {sizes[row]:.9g} m/s, beyond dv_max = {largest:g} m/s"
                )
        yield values, [*read.extras, *layout.named(values)]
