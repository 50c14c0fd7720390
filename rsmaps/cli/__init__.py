"""The rsmaps command. Data goes to standard output, and all else to standard error."""

import os
import re
import sys
import warnings
from collections import Counter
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
from rsmaps.errors import InputError, RsmapsError, RsmapsWarning


def _refuse_repeats(command: click.Command, words: list[str], parent: click.Context) -> None:
    """Of an option that is given twice, click would keep the last value and drop the other."""
    context = click.Context(command, parent, resilient_parsing=True)
    _, _, given = command.make_parser(context).parse_args(list(words))
    for option, count in Counter(given).items():
        if not isinstance(option, click.Option) or option.multiple or count == 1:
            continue
        if option.secondary_opts or not option.is_flag:
            names = " or ".join([option.opts[-1], *option.secondary_opts])
            raise InputError(f"{names} is given {count} times, but {command.name} takes it only once")


def _with_negative_times(command: click.Command, words: list[str]) -> list[str]:
    """click takes an argument such as -12h for options, unless a blank comes before it."""
    options = (option for option in command.params if isinstance(option, click.Option))
    takes_value = {name for option in options if not option.is_flag for name in option.opts}
    return [
        f" {word}" if re.fullmatch(r"-[\d.]+ ?[a-zA-Z]*", word) and before not in takes_value else word
        for before, word in zip(["", *words], words, strict=False)
    ]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            words = _with_negative_times(command, words)
            _refuse_repeats(command, words, ctx)
        return name, command, words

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
    querying.bounds,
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
