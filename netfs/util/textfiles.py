"""Small text files, as editors really save them."""

import codecs
from typing import BinaryIO

from netfs.errors import InvalidArgument, reason
from netfs.util.units import format_size

#: Far more than any configuration, and far less than a file named by mistake.
MAX_BYTES = 1 << 20

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]


def read(path: str, what: str, limit: int = MAX_BYTES) -> str:
    """Return a file's text. `what` completes "too large for ..."."""
    try:
        with open(path, "rb") as file:
            return read_from(file, repr(path), what, limit)
    except OSError as error:
        raise InvalidArgument(f"cannot read {path!r}: {reason(error)}") from None


def read_from(file: BinaryIO, where: str, what: str, limit: int) -> str:
    raw = bytearray()
    while piece := file.read(MAX_BYTES):
        raw += piece
        if len(raw) > limit:
            size = format_size(limit)
            raise InvalidArgument(f"{where} is over {size}, too large for {what}")
    return decode(raw, where)


def encoding_of(raw: bytes | bytearray) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    return encoding or "utf-8"


def decode(raw: bytes | bytearray, where: str) -> str:
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InvalidArgument(f"{where} is not UTF-8 or UTF-16 text; save it as UTF-8")
    return text.replace("\ufeff", "")


def read_pem(path: str) -> str:
    """Return keys or certificates, without stray blanks or non-ASCII comments."""
    lines = map(str.strip, read(path, "a PEM file").splitlines())
    return "".join(f"{line}\n" for line in lines if line and line.isascii())
