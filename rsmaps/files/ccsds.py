"""What all CCSDS messages share: KVN or XML becomes one list of keywords."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from rsmaps._dates import from_calendar
from rsmaps._types import Array
from rsmaps.errors import InputError

_EPOCH = re.compile(r"\s*(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))[T ](\d\d):(\d\d):(\d\d(?:\.\d*)?)Z?\s*", re.I)
_KEYWORD = re.compile(r"([A-Za-z]\w*)\s*(?:=\s*(.*?)\s*(?:\[(.*)\])?)?")
# The XML elements that stand for KVN's markers.
_MARKERS = {"METADATA": "META_START", "COVARIANCEMATRIX": "COVARIANCE_START"}
_ROW = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


class Item(NamedTuple):
    """A keyword in capitals and its value. A row of data has no keyword."""

    key: str
    value: str
    unit: str = ""
    line: int = 0

    def where(self, source: str) -> str:
        return f"{source}, line {self.line}" if self.line else source


def message_kind(text: str) -> str:
    """ "OEM", "OPM", "OMM", "TDM" and so on, or nothing."""
    found = re.search(r"CCSDS_([A-Z]{3})_VERS|<(?:\w+:)?(oem|opm|omm|tdm)[\s>]", text[:20_000], re.IGNORECASE)
    return (found[1] or found[2]).upper() if found else ""


def parse_xml(text: str, source: str, kind: str) -> ElementTree.Element:
    """With namespaces dropped from its tags."""
    if "<!ENTITY" in text:
        raise InputError(f"{source} defines XML entities, which are not supported")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*(<\?xml[^>]*>)?", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"{source} is not a valid {kind}: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def read_items(text: str, source: str, kind: str) -> Iterator[Item]:
    if text.lstrip().startswith("<"):
        yield from _xml_items(parse_xml(text, source, kind), kind)
        return
    for number, line in enumerate(text.replace("−", "-").split("\n"), 1):
        line = line.strip()
        if not line or line.upper().startswith("COMMENT"):
            continue
        if keyword := _KEYWORD.fullmatch(line):
            yield Item(keyword[1].upper(), keyword[2] or "", keyword[3] or "", number)
        else:
            yield Item("", line, "", number)


def _xml_items(element: ElementTree.Element, kind: str) -> Iterator[Item]:
    tag = element.tag.upper()
    if tag == "STATEVECTOR" and kind == "OEM":
        cells = {child.tag.upper(): child.text or "" for child in element}
        yield Item("", " ".join(cells.get(name, "") for name in _ROW))
    elif len(element):
        if tag in _MARKERS:
            yield Item(_MARKERS[tag], "")
        for child in element:
            yield from _xml_items(child, kind)
    elif tag != "COMMENT":
        yield Item(tag, (element.text or "").strip(), element.get("units", ""))


def number(item: Item, source: str) -> float:
    try:
        return float(item.value.upper().replace("D", "E"))
    except ValueError:
        raise InputError(f"{item.where(source)}: {item.key} must be a number, not {item.value!r}") from None


def read_dates(epochs: Sequence[str], scale: str, source: str) -> Array:
    rows = []
    for epoch in epochs:
        match = _EPOCH.fullmatch(epoch)
        if not match or not 1000 < int(match[1]) < 9000:
            raise InputError(f"{source}: {epoch[:40]!r} is not a CCSDS date")
        year, month, day, ordinal, hour, minute = (int(part or 0) for part in match.groups()[:6])
        if ordinal:
            year, month, day = (date(year, 1, 1) + timedelta(ordinal - 1)).timetuple()[:3]
        rows.append((year, month, day, hour, minute, float(match[7])))
    return np.asarray(from_calendar(scale.upper(), list(zip(*rows, strict=True)), f"a date in {source}"))
