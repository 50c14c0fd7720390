"""Names of cases, observers and bodies."""

import unicodedata

NAME_BYTES = 128


def composed(name: str) -> str:
    """An accent can be saved in two ways that look the same. Names are stored and matched in this one."""
    return unicodedata.normalize("NFC", name) if isinstance(name, str) else name


def spoken(body: str) -> str:
    """A body's name as it stands in a sentence."""
    return f"the {body.title()}" if body in ("earth", "moon", "sun") else body


def counted(count: int, noun: str) -> str:
    ending = "" if count == 1 else "es" if noun.endswith("ch") else "s"
    return f"{count:,} {noun}{ending}"


def is_temporary(number: str) -> bool:
    """Whether a satellite's number is outside the catalogue, so that different objects may bear it."""
    return not number.strip("0") or (number.isdecimal() and 70_000 <= int(number) <= 99_999)
