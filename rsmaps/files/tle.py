"""Two-line element sets, with or without a title line."""

import re

from rsmaps._dates import from_julian
from rsmaps.errors import InputError
from rsmaps.files.elements import ElementSet, MeanElements, by_object, type_fault

_TLE_LINE = re.compile(r"[12] [ \dA-Z][ \d]{3}\d[ A-Z].{60}\d?")
# sgp4 reads what it can of a damaged number, and says nothing.
_NUMBERS = {"1": re.compile(r".{18}[ \d]{5}\.[ \d]{8} [-+.\d ]{29}.*"), "2": re.compile(r".{8}[.\d ]{55}.*")}


def is_tle(text: str) -> bool:
    return bool(re.search(r"(?m)^\s*1 [ \dA-Z]{5}[ A-Z] .*\n\s*2 ", text[:10_000]))


def _check(line: str, where: str) -> None:
    if len(line) not in (68, 69):
        raise InputError(f"{where}: a line of a TLE has 69 fixed columns, not {len(line)}")
    if not _TLE_LINE.fullmatch(line) or not _NUMBERS[line[0]].fullmatch(line):
        raise InputError(f"{where}: a field of the TLE is not a number, or is out of its columns")
    total = sum(int(c) if c.isdigit() else c == "-" for c in line[:68])
    if line[68:] and total % 10 != int(line[68]):
        raise InputError(f"{where}: the checksum is wrong, so the TLE is damaged")


def read_tle(text: str, source: str) -> list[MeanElements]:
    from sgp4.api import Satrec

    text = text.replace("\xa0", " ").replace("−", "-")
    lines = [
        (f"{source}, line {k}", line.strip()) for k, line in enumerate(text.split("\n"), 1) if line.strip()
    ]
    sets, title = [], ""
    for place, (where, line) in enumerate(lines):
        if not re.match(r"[12] [ \dA-Z][ \d]{3}\d", line):
            title = line.removeprefix("0 ")
            continue
        _check(line, where)
        other = place + 1 if line[0] == "1" else place - 1
        mate_where, mate = lines[other] if 0 <= other < len(lines) else ("", "")
        if mate[:7] != "21"[line[0] == "2"] + line[1:7]:
            raise InputError(f"{where}: the other line of this TLE is missing")
        if line[0] == "2":
            record = Satrec.twoline2rv(mate, line)
            date = float(from_julian("UTC", (record.jdsatepoch, record.jdsatepochF), mate_where))
            number, designator = line[2:7].strip().lstrip("0"), mate[9:17].strip().replace(" ", "0")
            sets.append(ElementSet(mate_where, number, title, designator, date, record, type_fault(mate[62])))
            title = ""
    return by_object(source, "a TLE", sets)
