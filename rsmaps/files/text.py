"""The one place that turns a file into text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO, Any

from rsmaps.errors import InputError

MAX_BYTES = 256 * 2**20
_BLOCK_BYTES = 2**21
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_BINARY = (_ZIP, b"\xd0\xcf\x11\xe0", b"\x89HDF", b"DAF/")


def read_text(path: Path | None, limit: int = MAX_BYTES) -> str:
    """The text of a file, or of standard input for None, with plain newlines."""
    blocks, size = [], 0
    too_large = InputError(f"{path or 'standard input'} is larger than the limit of {limit // 2**20} MiB")
    if path and os.path.isfile(path) and os.path.getsize(path) > limit:
        raise too_large
    for block in read_blocks(path):
        blocks.append(block)
        if (size := size + len(block)) > limit:
            raise too_large
    return "".join(blocks)


def read_blocks(path: Path | None) -> Iterator[str]:
    """The same text, some whole lines at a time."""
    name = str(path or "standard input")
    try:
        with nullcontext(sys.stdin.buffer) if path is None else path.open("rb") as stream:
            yield from _decoded(_unpacked(stream, name), name)
    except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from None


def _unpacked(raw: Any, name: str) -> IO[bytes]:
    stream = raw if hasattr(raw, "peek") else io.BufferedReader(raw)
    head = stream.peek(8)
    for mark, opener in _COMPRESSIONS.items():
        if head.startswith(mark):
            return opener(stream)
    if head.startswith(b"\x1f\x9d"):
        raise InputError(f"{name} is packed with Unix compress (.Z); unpack it first, with gzip -d")
    if head.startswith(_ZIP) and stream.seekable():
        with suppress(zipfile.BadZipFile, RuntimeError):
            archive = zipfile.ZipFile(stream)
            files = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
            if len(files) == 1:
                return archive.open(files[0])
    if head.startswith(_BINARY):
        raise InputError(
            f"{name} is a workbook, an archive of several files or another binary file; it must be plain text"
        )
    return stream


def _encoding(head: bytes) -> str:
    if declared := re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!utf)([\w.-]+)""", head, re.IGNORECASE):
        return declared[1].decode()
    encoding = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _decoded(stream: IO[bytes], name: str) -> Iterator[str]:
    data = stream.read(_BLOCK_BYTES)
    encoding, lines, waiting = _encoding(data[:200]), 0, 0
    unfinished: list[str] = []
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise InputError(f"{name} declares the unknown encoding {encoding}; save the file as UTF-8") from None
    while True:
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            line = lines + error.object.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name}, line {line}: byte {error.object[error.start]:#04x} is not {encoding.upper()}, "
                "and the code page is ambiguous; save the file as UTF-8"
            ) from None
        if not data:
            # DOS ends a file with Ctrl-Z.
            yield _plain("".join(unfinished) + text).rstrip("\x1a\0")
            return
        # A final carriage return may be half of a line's end.
        end = (text.rfind("\n") + 1) or (text.rstrip("\r").rfind("\r") + 1)
        if end:
            block = _plain("".join(unfinished) + text[:end])
            lines, unfinished, waiting = lines + block.count("\n"), [], 0
            yield block
        unfinished.append(text[end:])
        if (waiting := waiting + len(data)) > MAX_BYTES:
            raise InputError(f"{name} has a line longer than the limit of {MAX_BYTES // 2**20} MiB")
        data = stream.read(_BLOCK_BYTES)


def _plain(text: str) -> str:
    # Joined files keep their byte-order marks.
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
