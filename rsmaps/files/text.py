"""The one place that turns a file into text."""

import codecs
import re
import sys
from pathlib import Path

from rsmaps.errors import InputError

MAX_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path | None, limit: int = MAX_BYTES) -> str:
    """The text of a file, or of standard input for None, with plain newlines."""
    name = path or "standard input"
    try:
        if path is None:
            data = sys.stdin.buffer.read(limit + 1)
        else:
            with path.open("rb") as stream:
                data = b"" if path.stat().st_size > limit else stream.read(limit + 1)
        if len(data) > limit or (path and path.stat().st_size > limit):
            raise InputError(f"{name} is larger than the limit of {limit // 2**20} MiB")
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"DAF/")):
        raise InputError(f"{name} is a workbook, an archive or another binary file; it must be plain text")
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w.-]+)""", head, re.IGNORECASE):
        encoding = declared[1].decode()
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"{name} declares the unknown encoding {encoding}; save the file as UTF-8") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: byte {data[error.start]:#04x} is not {encoding.upper()}, "
            "and the code page is ambiguous; save the file as UTF-8"
        ) from None
    # DOS ends a file with Ctrl-Z, and joined files keep their byte-order marks.
    return (
        text.replace("\ufeff", "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .rstrip("\x1a\0")
    )
