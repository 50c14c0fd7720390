"""Every error and warning that rsmaps raises on purpose."""

from collections.abc import Iterable


class RsmapsError(Exception):
    """The base of all rsmaps errors."""


class InputError(RsmapsError, ValueError):
    """A scenario, an input file or an argument cannot be used."""


class NotFoundError(RsmapsError, KeyError):
    """The catalog has no such case, epoch or observer."""

    def __str__(self) -> str:
        # KeyError would put quotes round the message.
        return str(self.args[0])


class MapError(RsmapsError):
    """The map cannot answer: its status is not "ok", or its method does not cover the question."""


class CatalogError(RsmapsError):
    """A catalog is missing, damaged, foreign or too new, or cannot be written."""


class BuildError(RsmapsError):
    """One or more cases could not be built."""


class RsmapsWarning(UserWarning):
    """The answer stands, but there is something to know about it."""


class ImpactWarning(RsmapsWarning):
    """Some allowed impulses pass below a body's surface before this epoch."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else a short list."""
    import difflib

    names = list(known)
    folded = {other.casefold(): other for other in names[:5000]}
    close = difflib.get_close_matches(name.casefold()[:200], folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
