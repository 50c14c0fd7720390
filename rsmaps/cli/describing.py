"""What a catalog holds."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import click
import numpy as np

from rsmaps._names import spoken
from rsmaps.cli.output import brief, by_column, emit, output_options
from rsmaps.cli.querying import catalog_argument
from rsmaps.query.case import Case, Reach, stored_case
from rsmaps.query.catalog import Catalog, open_catalog

_MOST_NOTES = 30


def _case_row(case: Case) -> dict[str, Any]:
    stored = stored_case(case)
    usable = stored.table("status") == 0
    errors = np.where(usable, stored.table("error"), -np.inf)
    labels = [
        Reach(case, index).label
        for index in (range(len(usable)) if len(usable) <= 5 else (0, len(usable) - 1))
    ]
    worst = {"km": errors[:, :2].max(), "rad": errors[:, 2:].max(initial=-np.inf)}
    return {
        "case": case.name,
        "dv_max_m_s": case.dv_max,
        "method": case.method,
        "epochs": ", ".join(labels) if len(usable) <= 5 else f"{len(usable)} from {labels[0]} to {labels[1]}",
        "observers": ", ".join(case.observers),
        "usable_maps": f"{usable.sum()} of {usable.size}",
        "patches": int(stored.table("patch_count").sum()),
        **{f"error_{unit}": brief(error) if error >= 0 else np.nan for unit, error in worst.items()},
    }


def _map_rows(case: Case) -> Iterator[dict[str, Any]]:
    for index, counts in enumerate(stored_case(case).table("patch_count")):
        reach = Reach(case, index)
        for slot, count in enumerate(counts):
            record = stored_case(case).map(index, slot)
            yield {
                "epoch": reach.label,
                **({"date": reach.date} if reach.date else {}),
                "space": record.label,
                "status": record.status,
                "patches": int(count),
                "error": brief(record.error),
                "tolerance": brief(record.tolerance),
                "unit": record.unit,
                **({"crossing": record.crossing} if case.method == "angles" else {}),
            }


def _notes(case: Case) -> Iterator[str]:
    """One line for each kind of trouble in each space, and one for impacts."""
    statuses = stored_case(case).table("status")
    for slot, column in enumerate(statuses.T):
        for status in np.unique(column[column > 0]):
            epochs = np.flatnonzero(column == status)
            record = stored_case(case).map(epochs[0], slot)
            more = f" (and {len(epochs) - 1} later epochs)" if len(epochs) > 1 else ""
            if record.status != "not-built":
                which = f"{record.label} at {Reach(case, epochs[0]).label}{more}"
                yield f"{case.name}: {which} is {record.status}: {record.message}"
    hit = [reach for index in range(len(statuses)) if (reach := Reach(case, index)).impact_fraction > 0]
    if hit:
        yield (
            f"{case.name}: impact from {hit[0].label} on: about {100 * hit[-1].impact_fraction:.2g}% "
            f"of full-size impulses have passed below the surface of {spoken(hit[-1].nearest_body)} "
            f"by {hit[-1].label}"
        )


def case_rows(catalog: Catalog, most: int | None = None) -> list[dict[str, Any]]:
    return [_case_row(case) for case in islice(catalog.values(), most)]


def echo_notes(cases: Iterator[Case]) -> None:
    count = 0
    for case in cases:
        for note in _notes(case):
            count += 1
            if count <= _MOST_NOTES:
                click.echo(note, err=True)
    if count > _MOST_NOTES:
        click.echo(f"and {count - _MOST_NOTES} more such notes; see rsmaps info CATALOG CASE", err=True)


@click.command()
@catalog_argument
@click.argument("case", required=False)
@output_options()
def info(catalog: Path, case: str | None, style: str | None, output: Path | None) -> None:
    """List a catalog's cases, or every map of one case."""
    with open_catalog(catalog) as cases:
        emit(by_column(case_rows(cases) if case is None else list(_map_rows(cases[case]))), style, output)
        echo_notes(iter(cases.values() if case is None else [cases[case]]))
