"""Recognises the formats of sightings that have fixed columns."""

import re

MPC_LINE = re.compile(r"(?m)^.{15}\d{4} \d\d \d\d\.[\d ]{6}\d\d \d\d[ .].{6}[-+]\d\d \d\d")
IOD_LINE = re.compile(r"(?m)^[\dA-Z ]{5} .{9} \d{4} . \d{12}[\d ]{5} ")


def fixed_format(text: str) -> str:
    """ "MPC", "IOD", or nothing."""
    return "MPC" if MPC_LINE.search(text) else "IOD" if IOD_LINE.search(text) else ""
