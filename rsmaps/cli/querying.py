"""The commands that ask a map a question."""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np

from rsmaps._units import SPEED, quantity, split_quantity
from rsmaps.cli.inputs import impulse_layout, input_options, point_layout, read_vectors, typed_vector
from rsmaps.cli.output import emit, opened, output_options, style_for
from rsmaps.errors import InputError
from rsmaps.query.catalog import open_catalog
from rsmaps.query.maps import ENVELOPE_METHODS, Map, PlaneMap


def _budget(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    number, unit = split_quantity(text)
    return float(number) if number and not unit else quantity(text, SPEED, "--dv-max")


catalog_argument = click.argument("catalog", type=click.Path(path_type=Path))
degrees_option = click.option("--degrees", is_flag=True, help="Sky angles in degrees, not radians.")
budget_option = click.option(
    "--dv-max", metavar="M/S", callback=_budget, help="A smaller budget than was built."
)
_frame_option = click.option(
    "--frame",
    type=click.Choice(["model", "rtn", "vnb"], case_sensitive=False),
    default="model",
    help="Axes of the impulse.",
)


def space_option(default: str = "section") -> Any:
    return click.option("--space", default=default, show_default=True, help="section, position or sky:NAME.")


def _map_arguments(command: Any) -> Any:
    for decorate in (
        degrees_option,
        space_option(),
        click.argument("epoch"),
        click.argument("case"),
        catalog_argument,
    ):
        command = decorate(command)
    return command


def _find(catalog: Path, case: str, epoch: str, space: str) -> Map:
    with open_catalog(catalog) as cases:
        return cases[case].at(epoch).map(space)


@click.command()
@_map_arguments
@budget_option
@click.option(
    "--method", type=click.Choice(ENVELOPE_METHODS), default="folds", help="rays and anchors are the paper's."
)
@output_options("geojson")
def envelope(
    catalog: Path,
    case: str,
    epoch: str,
    space: str,
    degrees: bool,
    dv_max: float | None,
    method: str,
    style: str | None,
    output: Path | None,
) -> None:
    """Print the boundary of the reachable set.

    Ring 0 of each part is its outside, and later rings are holes.
    """
    import shapely

    found, layout = _find(catalog, case, epoch, space), point_layout(space, degrees)
    if not isinstance(found, PlaneMap):
        raise InputError(
            "the position map has three dimensions and no envelope; use contains, or the section"
        )
    geometry = shapely.orient_polygons(found.envelope(dv_max, method=method))
    area = geometry.area / layout.factor**2
    if style_for(style, output, "geojson") == "geojson":
        shape = json.loads(
            shapely.to_geojson(shapely.transform(geometry, lambda points: points / layout.factor))
        )
        facts = {"case": case, "epoch": epoch, "space": found.space, "unit": layout.unit, "area": area}
        with opened(output) as stream:
            stream.write(json.dumps({"type": "Feature", "properties": facts, "geometry": shape}) + "\n")
    else:
        rings = [
            (np.tile([part, ring], (shapely.get_num_coordinates(line), 1)), shapely.get_coordinates(line))
            for part, piece in enumerate(shapely.get_parts(geometry))
            for ring, line in enumerate(shapely.get_rings(piece) if area else [piece])
        ]
        labels, points = map(np.concatenate, zip(*rings, strict=True))
        emit([("part", labels[:, 0]), ("ring", labels[:, 1]), *layout.named(points)], style, output)
    click.echo(f"{geometry.geom_type}, area {area:.6g} {layout.unit}²", err=True)


@click.command()
@_map_arguments
@input_options("--dv", "An impulse in m/s.")
@_frame_option
@output_options()
def evaluate(
    catalog: Path,
    case: str,
    epoch: str,
    space: str,
    degrees: bool,
    frame: str,
    style: str | None,
    output: Path | None,
    **source: Any,
) -> None:
    """Print where each impulse takes the spacecraft."""
    found, layout = _find(catalog, case, epoch, space), point_layout(space, degrees)
    impulses, carried = read_vectors(impulse_layout(frame), "--dv", **source)
    emit([*carried, *layout.named(found.evaluate(impulses, frame=frame))], style, output)


@click.command()
@_map_arguments
@input_options("--point", "A point in km or rad.")
@budget_option
@output_options()
def contains(
    catalog: Path,
    case: str,
    epoch: str,
    space: str,
    degrees: bool,
    dv_max: float | None,
    style: str | None,
    output: Path | None,
    **source: Any,
) -> None:
    """Say whether each point can be reached.

    A verdict is marginal if the point is within the map's error of the boundary. The margin is the distance
    to the boundary, positive inside.
    """
    found, layout = _find(catalog, case, epoch, space), point_layout(space, degrees)
    points, carried = read_vectors(layout, "--point", **source)
    columns = [
        *carried,
        ("contained", found.contains(points, dv_max)),
        ("marginal", found.is_marginal(points, dv_max)),
    ]
    if isinstance(found, PlaneMap):
        columns.append((f"margin_{layout.unit}", found.margin(points, dv_max) / layout.factor))
    emit(columns, style, output)


@click.command("min-impulse")
@_map_arguments
@input_options("--point", "A point in km or rad.")
@_frame_option
@output_options()
def min_impulse(
    catalog: Path,
    case: str,
    epoch: str,
    space: str,
    degrees: bool,
    frame: str,
    style: str | None,
    output: Path | None,
    **source: Any,
) -> None:
    """Print the cheapest impulse that reaches each point, or nan."""
    found = _find(catalog, case, epoch, space)
    points, carried = read_vectors(point_layout(space, degrees), "--point", **source)
    impulses = found.min_impulse(points, frame=frame)
    emit(
        [*carried, *impulse_layout(frame).named(impulses), ("cost_m_s", np.linalg.norm(impulses, axis=1))],
        style,
        output,
    )


@click.command()
@catalog_argument
@click.argument("epoch")
@click.option("--point", required=True, metavar="A,B[,C]", help="The point in km or rad.")
@space_option("position")
@degrees_option
@_frame_option
@output_options()
def screen(
    catalog: Path,
    epoch: str,
    point: str,
    space: str,
    degrees: bool,
    frame: str,
    style: str | None,
    output: Path | None,
) -> None:
    """List the cases that can reach a point, cheapest first.

    Cases that could not be asked follow, with the reason. They are not ruled out.
    """
    with open_catalog(catalog) as cases:
        result = cases.screen(typed_vector(point, point_layout(space, degrees)), epoch, space, frame=frame)
    impulses = np.reshape([*result.impulses.values(), *([[np.nan] * 3] * len(result.undecided))], (-1, 3))
    verdicts = ["reaches"] * len(result.impulses) + [
        f"undecided: {reason}" for reason in result.undecided.values()
    ]
    names, costs = [*result.impulses, *result.undecided], np.linalg.norm(impulses, axis=1)
    emit(
        [("case", names), ("cost_m_s", costs), *impulse_layout(frame).named(impulses), ("verdict", verdicts)],
        style,
        output,
    )
    click.echo(
        f"{len(result.impulses)} reach the point, {len(result.unreachable)} do not, "
        f"{len(result.undecided)} undecided",
        err=True,
    )
