"""Finds the catalog's rows in the bytes of SQLite's files, without following its trees.

SQLite gives up at the first damaged page, and so loses all that lies behind it. The
layout is that of https://www.sqlite.org/fileformat.html, for tables WITHOUT ROWID.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from typing import Any

_WAL_HEADER, _FRAME_HEADER = 32, 24
#: The length of a page's header, by its first byte, for the pages of an index.
_INDEX_PAGES = {2: 12, 10: 8}
_TABLE_PAGES = (5, 13)
#: Several times a row with the longest name and options.
_MAX_RECORD = 64 << 10
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}


class Pages:
    """The pages of a catalog, and then those in its WAL, oldest first."""

    def __init__(
        self, paths: tuple[str, str | None], cleanup: contextlib.ExitStack
    ) -> None:
        self._size = 4096
        #: Where the newest copy of each page in the WAL is.
        self._newer: dict[int, int] = {}
        self._file, self._wal = (_open(path, cleanup) for path in paths)
        stated = int.from_bytes(_read(self._file, 2, 16))
        if stated >= 512 and stated.bit_count() == 1:
            self._size = stated

    def __iter__(self) -> Iterator[bytes]:
        size, self._newer = self._size, {}
        for at in range(size, _length(self._file), size):  # the first has the schema
            yield _read(self._file, size, at)
        frames = range(_WAL_HEADER, _length(self._wal), _FRAME_HEADER + size)
        for at in frames:
            number = int.from_bytes(_read(self._wal, 4, at))
            self._newer[number] = at + _FRAME_HEADER
        for at in frames:
            yield _read(self._wal, size, at + _FRAME_HEADER)

    def records(self, page: bytes) -> Iterator[tuple[bytes, bool]]:
        """Yield what may be a page's records, and whether its header lists each."""
        if len(page) < 12 or page[0] in _TABLE_PAGES:
            return
        known = _INDEX_PAGES.get(page[0])
        for header in [known] if known else _INDEX_PAGES.values():
            waiting, seen = _pointers(page, header), set[int]()
            listed = set(waiting[: int.from_bytes(page[3:5])] if known else ())
            while waiting:
                if (start := waiting.pop()) in seen:
                    continue
                seen.add(start)
                with contextlib.suppress(IndexError, ValueError):
                    record, end = self._cell(page, start + header - 8)
                    waiting.append(end)  # the next cell's own pointer may be damaged
                    if record:
                        yield record, start in listed

    def _cell(self, page: bytes, at: int) -> tuple[bytes, int]:
        length, at = _varint(page, at)
        if not 2 < length <= _MAX_RECORD:
            raise ValueError("not a record")
        size = self._size
        most, least = (size - 12) * 64 // 255 - 23, (size - 12) * 32 // 255 - 23
        if length <= most:
            return page[at : at + length], at + length
        local = least + (length - least) % (size - 4)
        end = at + (local if local <= most else least)
        record, number = page[at:end], int.from_bytes(page[end : end + 4])
        while len(record) < length:
            overflow = self._page(number)
            record, number = record + overflow[4:], int.from_bytes(overflow[:4])
        return record[:length], end + 4

    def _page(self, number: int) -> bytes:
        if number in self._newer:
            page = _read(self._wal, self._size, self._newer[number])
        else:
            page = _read(self._file, self._size, max(number - 1, 0) * self._size)
        if len(page) < self._size:
            raise ValueError("no such page")
        return page


def columns(record: bytes) -> tuple[Any, ...]:
    """Decode a record. Return nothing if it is none."""
    values: list[Any] = []
    try:
        body, at = _varint(record, 0)
        end = body
        while at < end:
            kind, at = _varint(record, at)
            if kind in _CONSTANTS:
                values.append(_CONSTANTS[kind])
                continue
            length = _INTEGER_BYTES[kind] if kind < 12 else (kind - 12) // 2
            data, body = record[body : body + length], body + length
            if kind < 12:
                values.append(int.from_bytes(data, signed=True))
            else:
                values.append(data.decode() if kind % 2 else data)
    except (IndexError, KeyError, UnicodeDecodeError):
        return ()
    return tuple(values) if body == len(record) else ()


def _pointers(page: bytes, header: int) -> list[int]:
    """Return where the cells start, even if their count is too low."""
    room = page[header : len(page) // 2]
    found: list[int] = []
    count = int.from_bytes(page[3:5])
    for (pointer,) in struct.iter_unpack("!H", room[: len(room) // 2 * 2]):
        if not pointer and len(found) >= count:
            break
        found.append(pointer)
    return [pointer for pointer in found if header < pointer < len(page)]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for byte in data[at : at + 4]:  # nothing here needs more
        value, at = value << 7 | byte & 0x7F, at + 1
        if byte < 0x80:
            return value, at
    raise IndexError("the number does not end")


def _open(path: str | None, cleanup: contextlib.ExitStack) -> int | None:
    if path is None or not os.path.exists(path):
        return None
    return cleanup.enter_context(open(path, "rb")).fileno()


def _length(fd: int | None) -> int:
    return 0 if fd is None else os.fstat(fd).st_size


def _read(fd: int | None, length: int, at: int) -> bytes:
    try:
        return b"" if fd is None else os.pread(fd, length, at)
    except OSError:  # a bad sector
        return b""
