"""The plot command."""

from pathlib import Path

import click

from rsmaps.cli.output import output_file
from rsmaps.cli.querying import budget_option, catalog_argument, degrees_option, space_option
from rsmaps.errors import InputError
from rsmaps.query.catalog import open_catalog

_KINDS = ("envelope", "overlay", "tube", "domains", "history")
_FORMATS = ("png", "svg", "pdf")


@click.command()
@catalog_argument
@click.argument("case")
@click.argument("epochs", nargs=-1, metavar="[EPOCH]...")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="A .png, .svg or .pdf file.",
)
@click.option("--kind", type=click.Choice(_KINDS), help="Default: envelope for one epoch, else overlay.")
@space_option()
@degrees_option
@budget_option
@click.option("--samples", type=int, default=0, help="Impulses to draw, coloured by separation angle.")
def plot(
    catalog: Path,
    case: str,
    epochs: tuple[str, ...],
    output: Path,
    kind: str | None,
    space: str,
    degrees: bool,
    dv_max: float | None,
    samples: int,
) -> None:
    """Draw a case's reachable sets."""
    kind, suffix = kind or ("envelope" if len(epochs) == 1 else "overlay"), output.suffix[1:].lower()
    if suffix not in _FORMATS:
        raise InputError(f"{output} must end in .png, .svg or .pdf")
    if kind in ("envelope", "domains") and len(epochs) != 1:
        raise InputError(f"--kind {kind} takes exactly one epoch")
    if kind == "history" and epochs:
        raise InputError("--kind history draws every epoch, so it takes none")
    if kind != "envelope" and (samples or dv_max is not None):
        raise InputError("--samples and --dv-max go only with the envelope of one epoch")
    if kind == "tube" and space != "section":
        raise InputError("the tube is made of sections, so it takes no --space")

    from matplotlib.figure import Figure

    from rsmaps import plot as draw

    figure = Figure(figsize=(7.5, 4.2 if kind == "domains" else 5.8), layout="constrained")
    with open_catalog(catalog) as cases:
        found = cases[case]
        if kind == "envelope":
            draw.envelope(
                figure.add_subplot(),
                found.at(epochs[0]).map(space),
                dv_max=dv_max,
                samples=samples,
                degrees=degrees,
            )
        elif kind == "overlay":
            draw.overlay(figure.add_subplot(), found, epochs or None, space=space, degrees=degrees)
        elif kind == "tube":
            draw.tube(figure.add_subplot(projection="3d"), found, epochs or None)
        elif kind == "domains":
            draw.domains(figure.add_subplot(), found.at(epochs[0]).map(space))
        else:
            quantities = ("area", "error", "patches")[space.lower() == "position" :]
            for row, (ax, quantity) in enumerate(
                zip(figure.subplots(len(quantities), sharex=True), quantities, strict=True)
            ):
                draw.history(ax, found, quantity, space=space)
                ax.label_outer()
                if row:
                    ax.set_title("")
    with output_file(output) as draft:
        figure.savefig(draft, format=suffix, dpi=130)
    click.echo(f"Wrote {output}", err=True)
