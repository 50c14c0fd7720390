"""The rsmaps command. Data goes to standard output, and all else to standard error."""

import os
import sys
import warnings
from typing import Any

import click

from rsmaps._version import __version__
from rsmaps.cli import (
    avoiding,
    building,
    describing,
    explaining,
    intercepting,
    planning,
    plotting,
    propagating,
    querying,
)
from rsmaps.errors import RsmapsError, RsmapsWarning


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        shown = set()

        def show(message: object, *_: object) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                # A console that lacks a character must not end the command.
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            warnings.simplefilter("always", RsmapsWarning)
            try:
                return super().invoke(ctx)
            except RsmapsError as error:
                raise click.ClickException(str(error)) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
                raise click.ClickException(f"{where}{error.strerror or error}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="rsmaps")
def main() -> None:
    """Where a spacecraft can be after one impulse of bounded size."""


for _command in (
    building.init,
    building.build,
    describing.info,
    querying.envelope,
    querying.evaluate,
    querying.contains,
    querying.min_impulse,
    querying.screen,
    propagating.propagate,
    explaining.explain,
    avoiding.avoid,
    intercepting.intercept,
    querying.pointings,
    planning.plan,
    plotting.plot,
    building.validate,
):
    main.add_command(_command)
