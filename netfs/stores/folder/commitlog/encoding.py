"""Updates as bytes in the log.

An append is one or more parts. A part is a 32-bit length, that much JSON, and the
content of its rows' small files, one after another. The JSON is a list of objects: each
starts an update, or has more rows for the last one.
"""

import json
import struct
from collections.abc import Iterable, Iterator
from typing import Any

from netfs.core.records import NO_OPTIONS, PLAIN, Attributes, Entry
from netfs.stores.folder.catalog.damage import StateDamaged
from netfs.stores.folder.catalog.reader import JournalRecord, Row
from netfs.stores.folder.catalog.update import Update

#: Encoding a part holds the interpreter for under a millisecond.
_ROWS_PER_PART = 200
_LENGTH = struct.Struct("!I")
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def encode(updates: Iterable[Update]) -> Iterator[bytes]:
    """Yield the parts of an append."""
    objects: list[dict[str, Any]] = []
    bodies: list[bytes] = []
    count = 0
    for update in updates:
        rows: list[tuple[object, ...]] = []
        objects.append(_without_rows(update, rows))
        for row, record in zip(update.rows, update.records, strict=True):
            if (count := count + 1) > _ROWS_PER_PART:
                yield _part(objects, bodies)
                rows, bodies, count = [], [], 1
                objects = [{"rows": rows}]
            name, size, sha512, mtime_ns, stamp, attributes, damage, _ = row.entry
            said = work = None
            if attributes is not PLAIN:
                said = attributes[0], dict(attributes.options), attributes.executable
            if record:
                work = record.staged, record.body is not None
                bodies.append(record.body or b"")
            rows.append(
                (name, size, sha512, mtime_ns, stamp, said, damage, *row[1:], work)
            )
    yield _part(objects, bodies)


def _without_rows(update: Update, rows: object) -> dict[str, Any]:
    totals = update.files, update.size, update.damaged
    found = {"update": (update.change, update.time_ns, *totals), "rows": rows}
    if update.by_hand:
        found["by_hand"] = True
    if update.commit:
        found["commit"] = update.commit
    if update.members:
        found["members"] = update.members
    if update.accepts:
        found["accepts"] = update.accepts
    if update.applies:
        found["applies"] = update.applies
    if update.learned:
        found["learned"] = update.learned
    return found


def _part(objects: list[dict[str, Any]], bodies: list[bytes]) -> bytes:
    text = _to_json(objects).encode()
    return b"".join([_LENGTH.pack(len(text)), text, *bodies])


def decode(data: bytes) -> list[Update]:
    """Return the updates of one append, whose checksum has been verified."""
    try:
        return _decode(data)
    except (ValueError, TypeError, LookupError, RecursionError, struct.error):
        raise StateDamaged("the log has an append that netfs cannot read") from None


def _decode(data: bytes) -> list[Update]:
    updates: list[Update] = []
    at = 0
    while at < len(data):
        start = at + _LENGTH.size
        at = start + _LENGTH.unpack_from(data, at)[0]
        for found in json.loads(data[start:at]):
            if "update" in found:
                updates.append(_new_update(found))
            update = updates[-1]
            for *values, work in found["rows"]:
                row, record = _row(*values), None
                if work:
                    (staged, carried), body = work, None
                    if carried:
                        if not 0 <= row.entry.size <= len(data) - at:
                            raise ValueError
                        body, at = data[at : at + row.entry.size], at + row.entry.size
                    record = JournalRecord(row, update.time_ns, staged, body)
                update.rows.append(row)
                update.records.append(record)
    return updates


def _new_update(found: dict[str, Any]) -> Update:
    change, time_ns, *totals = found["update"]
    update = Update(change, time_ns, by_hand="by_hand" in found)
    update.files, update.size, update.damaged = totals
    update.members, update.learned = found.get("members"), found.get("learned", ())
    update.accepts, update.applies = found.get("accepts"), found.get("applies")
    if "commit" in found:
        update.commit = tuple(found["commit"])
    return update


def _row(
    name: str,
    size: int,
    sha512: str,
    mtime_ns: int,
    stamp: str,
    said: list[Any] | None,
    damage: str | None,
    change: int,
    disk_mtime_ns: int,
    crc32: int | None,
) -> Row:
    attributes = Attributes(said[0], said[1] or NO_OPTIONS, said[2]) if said else PLAIN
    entry = Entry(name, size, sha512, mtime_ns, stamp, attributes, damage)
    return Row(entry, change, disk_mtime_ns, crc32)
