"""The commands that ask a map a question."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from rsmaps._types import Array
from rsmaps.astro.units import split_quantity
from rsmaps.cli.inputs import Layout, impulse_layout, input_options, point_layout, read_vectors, typed_vector
from rsmaps.cli.options import (
    budget_option,
    burn_option,
    catalog_argument,
    confidence_option,
    find_map,
    frame_option,
    map_arguments,
    observer_from,
    space_options,
)
from rsmaps.cli.output import Columns, emit, emit_blocks, opened, output_options, plot_option, style_for
from rsmaps.errors import InputError
from rsmaps.observables.coordinates import area_unit
from rsmaps.query.catalog import open_catalog
from rsmaps.query.maps import ENVELOPE_METHODS, Map, PlaneMap
from rsmaps.query.reach import space_for


def _find(options: dict[str, Any]) -> tuple[Map, Layout]:
    """Takes the map's own arguments out of a command's."""
    with open_catalog(options.pop("catalog")) as cases:
        found = find_map(
            cases[options.pop("case")], *map(options.pop, ("epoch", "space", "observer", "astrometric"))
        )
    return found, point_layout(found.coordinates, options.pop("degrees"))


@click.command()
@map_arguments()
@budget_option
@confidence_option
@click.option(
    "--method", type=click.Choice(ENVELOPE_METHODS), default="folds", help="rays and anchors are the paper's."
)
@output_options("geojson")
def envelope(
    dv_max: float | None,
    confidence: float,
    method: str,
    style: str | None,
    output: Path | None,
    **options: Any,
) -> None:
    """Print the boundary of the reachable set.

    Ring 0 of each part is its outside, and later rings are holes.
    """
    import shapely

    case = options["case"]
    epoch = options["epoch"]
    found, layout = _find(options)
    if not isinstance(found, PlaneMap):
        raise InputError(
            f"the {found.space} map has no envelope, which takes two dimensions; use bounds or contains"
        )
    geometry = shapely.orient_polygons(found.envelope(dv_max, method=method, confidence=confidence))
    area = geometry.area / layout.factors.prod()
    unit = layout.units[0] if len(set(layout.units)) == 1 else layout.units
    if style_for(style, output, "geojson") == "geojson":
        shape = json.loads(
            shapely.to_geojson(shapely.transform(geometry, lambda points: points / layout.factors))
        )
        facts = {"case": case, "epoch": epoch, "space": found.space, "unit": unit, "area": area}
        with opened(output) as stream:
            stream.write(json.dumps({"type": "Feature", "properties": facts, "geometry": shape}) + "\n")
    else:
        rings = [
            (np.tile([part, ring], (shapely.get_num_coordinates(line), 1)), shapely.get_coordinates(line))
            for part, piece in enumerate(shapely.get_parts(geometry))
            for ring, line in enumerate(shapely.get_rings(piece) if area else [piece])
        ]
        if geometry.is_empty:
            rings = [(np.zeros((0, 2), int), np.zeros((0, 2)))]
        labels, points = map(np.concatenate, zip(*rings, strict=True))
        emit([("part", labels[:, 0]), ("ring", labels[:, 1]), *layout.named(points)], style, output)
    click.echo(f"{geometry.geom_type}, area {area:.6g} {area_unit(layout.units)}".strip(), err=True)


@click.command()
@map_arguments()
@budget_option
@confidence_option
@output_options()
def bounds(
    dv_max: float | None, confidence: float, style: str | None, output: Path | None, **options: Any
) -> None:
    """Print the least and the greatest value of each coordinate."""
    found, layout = _find(options)
    emit(
        [
            ("bound", ["least", "greatest"]),
            *layout.named(np.array(found.bounds(dv_max, confidence=confidence))),
        ],
        style,
        output,
    )


@click.command()
@map_arguments()
@input_options("--dv", "An impulse in m/s.")
@burn_option
@frame_option
@output_options()
def evaluate(burn: str | None, frame: str, style: str | None, output: Path | None, **options: Any) -> None:
    """Print where each impulse takes the spacecraft, or nan if it has passed below min_altitude."""
    found, layout = _find(options)
    blocks = (
        [*carried, *layout.named(found.evaluate(impulses, frame=frame, burn=burn))]
        for impulses, carried in read_vectors(impulse_layout(frame), "--dv", **options, largest=found.dv_max)
    )
    emit_blocks(blocks, style, output)


@click.command()
@map_arguments()
@input_options("--point", "A point in km, m/s, rad or s.")
@budget_option
@confidence_option
@output_options()
def contains(
    dv_max: float | None, confidence: float, style: str | None, output: Path | None, **options: Any
) -> None:
    """Say whether each point can be reached.

    A verdict is marginal if the point is within the map's error of the boundary. The margin is the distance
    to the boundary, positive inside.
    """
    found, layout = _find(options)

    def verdicts(points: Array) -> Iterator[tuple[str, Any]]:
        yield "contained", found.contains(points, dv_max, confidence=confidence)
        yield "marginal", found.is_marginal(points, dv_max, confidence=confidence)
        if isinstance(found, PlaneMap):
            margins = found.margin(points, dv_max, confidence=confidence)
            if found.contents.function:
                yield "margin_widths", margins
            else:
                yield f"margin_{layout.units[0]}", margins / layout.factors[0]

    blocks = ([*carried, *verdicts(points)] for points, carried in read_vectors(layout, "--point", **options))
    emit_blocks(blocks, style, output)


@click.command("min-impulse")
@map_arguments()
@input_options("--point", "A point in km, m/s, rad or s.")
@frame_option
@confidence_option
@output_options()
def min_impulse(
    frame: str, confidence: float, style: str | None, output: Path | None, **options: Any
) -> None:
    """Print the cheapest impulse that reaches each point, or nan. With a window, its time too."""
    found, layout = _find(options)

    def answers(points: Array) -> Columns:
        impulses, burns = found.min_impulse(points, frame=frame, confidence=confidence, return_burn=True)
        when = [("burn_s", burns)] if found.contents.case.free.burn_time else []
        return [*impulse_layout(frame).named(impulses), ("cost_m_s", np.linalg.norm(impulses, axis=1)), *when]

    blocks = ([*carried, *answers(points)] for points, carried in read_vectors(layout, "--point", **options))
    emit_blocks(blocks, style, output)


@click.command()
@catalog_argument
@click.argument("epoch")
@click.option("--point", required=True, metavar="A,B[,C]", help="The point in km, m/s, rad or s.")
@space_options("position")
@frame_option
@confidence_option
@output_options()
def screen(
    catalog: Path,
    epoch: str,
    point: str,
    space: str,
    observer: str | None,
    degrees: bool,
    frame: str,
    style: str | None,
    output: Path | None,
    **options: Any,
) -> None:
    """List the cases that can reach a point, cheapest first.

    Cases that could not be asked follow, with the reason. They are not ruled out.
    """
    with open_catalog(catalog) as cases:
        vector = typed_vector(point, point_layout(space_for(space, observer).coordinates, degrees))
        chosen = observer_from(observer, next(iter(cases.values())).observers)
        result = cases.screen(vector, epoch, space, frame=frame, observer=chosen, **options)
        windows = any(cases[name].stored.record.free.burn_time for name in result.impulses)
    impulses = np.reshape([*result.impulses.values(), *([[np.nan] * 3] * len(result.undecided))], (-1, 3))
    verdicts = ["reaches"] * len(result.impulses) + [
        f"undecided: {reason}" for reason in result.undecided.values()
    ]
    names = [*result.impulses, *result.undecided]
    costs = np.linalg.norm(impulses, axis=1)
    when = [("burn_s", [result.burns.get(name, np.nan) for name in names])] * windows
    emit(
        [
            ("case", names),
            ("cost_m_s", costs),
            *impulse_layout(frame).named(impulses),
            *when,
            ("verdict", verdicts),
        ],
        style,
        output,
    )
    click.echo(
        f"{len(result.impulses)} reach the point, {len(result.unreachable)} do not, "
        f"{len(result.undecided)} undecided",
        err=True,
    )


@click.command()
@map_arguments("sky")
@click.option(
    "--fov", required=True, metavar="ANGLE", help='The side of a square field, such as "20 arcmin".'
)
@budget_option
@confidence_option
@plot_option("Also draw them, in this file.")
@output_options()
def pointings(
    fov: str,
    dv_max: float | None,
    confidence: float,
    plot: Path | None,
    style: str | None,
    output: Path | None,
    **options: Any,
) -> None:
    """List telescope fields that cover the set in the sky, the cheapest burns first."""
    found, layout = _find(options)
    if not isinstance(found, PlaneMap):
        raise InputError("pointings are for a sky map")
    number, unit = split_quantity(fov)
    side = float(number) * layout.factors[0] if number and not unit else fov
    centres = found.pointings(side, dv_max, confidence=confidence)
    if plot:
        from rsmaps.cli.plotting import picture
        from rsmaps.plot import pointings as draw

        with picture(plot) as figure:
            draw(
                figure.add_subplot(),
                found,
                side,
                dv_max=dv_max,
                confidence=confidence,
                degrees="deg" in layout.units,
            )
    emit([("field", np.arange(1, len(centres) + 1)), *layout.named(centres)], style, output)
