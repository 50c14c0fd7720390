"""Arguments and options that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rsmaps.astro.units import SPEED, quantity, split_quantity
from rsmaps.errors import InputError
from rsmaps.query.case import Case
from rsmaps.query.catalog import Catalog
from rsmaps.query.maps import Map
from rsmaps.query.reach import choose_map

OBSERVER_HELP = (
    "A name in the scenario, an MPC code, LAT,LON[,HEIGHT_M], body=NAME, position=X,Y,Z or file=PATH."
)


def read_budget(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    number, unit = split_quantity(text)
    return float(number) if number and not unit else quantity(text, SPEED, "--dv-max")


def _number_or_text(text: str) -> float | str:
    number, unit = split_quantity(text)
    return float(number) if number and not unit else text.strip()


def observer_from(text: str | None, names: tuple[str, ...] = ()) -> Any:
    """As `Reach.sky` takes it. `names` are those of the scenario's observers."""
    if text is None or text in names:
        return text
    if "=" in text:
        pairs = [part.partition("=") for part in re.split(r",\s*(?=\w+=)", text)]
        keys: dict[str, Any] = {key.strip().lower(): value for key, _, value in pairs}
        if len(keys) < len(pairs):
            raise InputError(f"--observer gives a key twice, in {text!r}")
        for key in ("latitude", "longitude", "position"):
            if key in keys:
                values = list(map(_number_or_text, keys[key].split(",")))
                keys[key] = values if key == "position" else values[0]
        return keys
    if "," in text:
        latitude, longitude, *height = map(_number_or_text, text.split(","))
        if len(height) > 1:
            raise InputError(f"--observer takes LAT,LON[,HEIGHT_M], not {text!r}")
        above = height[0] if height else 0.0
        return {
            "latitude": latitude,
            "longitude": longitude,
            "height": above if isinstance(above, str) else f"{above} m",
        }
    return {"code": text} if re.fullmatch(r"[\dA-Za-z]\d\d", text) else text


def named_case(catalog: Catalog, name: str | None) -> Case:
    """A catalog of one case needs no name."""
    if name is None and len(catalog) > 1:
        raise InputError(f"{catalog.path} has {len(catalog)} cases; name one after the catalog")
    return catalog[next(iter(catalog)) if name is None else name]


def find_map(case: Case, epoch: Any, space: str, observer: str | None, astrometric: bool) -> Map:
    return choose_map(
        case.at(epoch), case.observers, space, observer_from(observer, case.observers), astrometric
    )


def stacked(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


catalog_argument = click.argument("catalog", type=click.Path(path_type=Path))
degrees_option = click.option("--degrees", is_flag=True, help="Angles in degrees, not radians.")
budget_option = click.option(
    "--dv-max", metavar="M/S", callback=read_budget, help="A smaller budget than was built."
)
confidence_option = click.option(
    "--confidence", type=float, default=0.99, show_default=True, help="For an uncertain orbit."
)
burn_option = click.option("--burn", metavar="TIME", help="When in its window the impulse is made.")
frame_option = click.option(
    "--frame",
    type=click.Choice(["model", "rtn", "vnb"], case_sensitive=False),
    default="model",
    help="Axes of the impulse.",
)


def space_options(default: str = "section") -> Callable[[Any], Any]:
    return stacked(
        click.option(
            "--space",
            default=default,
            show_default=True,
            help="section, position, velocity, sky:NAME, radar:NAME or such as elements:a,e.",
        ),
        click.option("--observer", help=f"The sky, or the radar, from here. {OBSERVER_HELP}"),
        click.option("--astrometric", is_flag=True, help="Sky places as telescopes report them."),
        degrees_option,
    )


def map_arguments(default: str = "section") -> Callable[[Any], Any]:
    return stacked(catalog_argument, click.argument("case"), click.argument("epoch"), space_options(default))
