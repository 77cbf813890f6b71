"""Multipart uploads as service files: a record for each, and its parts."""

import contextlib
import logging
import os
import time

import trio

from netfs.core.names import SERVICE_FOLDER
from netfs.core.records import Entry
from netfs.core.store import Reader, Store, Transaction
from netfs.errors import Locked, NetfsError, NotFound

log = logging.getLogger("netfs.server")

#: ``RECORDS/BUCKET/ID`` and ``PARTS/ID/NUMBER``.
RECORDS, PARTS = f"{SERVICE_FOLDER}/uploads", f"{SERVICE_FOLDER}/parts"
#: The most seconds between looks for abandoned uploads.
_INTERVAL = 3600


def new_id() -> str:
    """Ids sort by the time at which their uploads began."""
    return f"{time.time_ns():016x}{os.urandom(16).hex()}"


def last_segment(entry: Entry) -> str:
    return entry.name.rpartition("/")[2]


async def below(reader: Reader, folder: str) -> list[Entry]:
    found: list[Entry] = []
    after: str | None = ""
    while after is not None:
        page = await reader.list(folder, after, 1000)
        found += page.entries
        after = page.next
    return found


async def parts_of(reader: Reader, upload_id: str) -> list[Entry]:
    return await below(reader, f"{PARTS}/{upload_id}")


async def remove(transaction: Transaction, parts: list[Entry], most: int) -> None:
    """Delete what fits the transaction. The next sweep gets the others."""
    for entry in parts[: max(most - transaction.pending, 0)]:
        with contextlib.suppress(NotFound, Locked):
            await transaction.delete(entry.name)


async def expire(store: Store, lifetime: float, most: int) -> None:
    """Keep removing the uploads that have had no new part for `lifetime` seconds."""
    while True:
        await trio.sleep(min(lifetime / 2, 60))
        transaction = store.begin()
        try:
            await _sweep(transaction, time.time_ns() - int(lifetime * 10**9), most)
        except NetfsError as error:
            log.warning("cannot expire multipart uploads: %s", error)
        finally:
            await transaction.rollback()
        await trio.sleep(min(lifetime / 2, _INTERVAL))


async def _sweep(transaction: Transaction, horizon: int, most: int) -> None:
    # Parts first: an upload that begins meanwhile must not seem to lack its record.
    ids, after = set(), ""
    while (page := await transaction.list(PARTS, after, 1)).entries or page.next:
        if page.entries:
            folder = page.entries[0].name.rpartition("/")[0]
            ids.add(folder.rpartition("/")[2])
        after = f"{folder}0" if page.entries else page.next or ""
    for record in await below(transaction, RECORDS):
        ids.discard(upload_id := last_segment(record))
        if record.mtime_ns < horizon:
            parts = await parts_of(transaction, upload_id)
            if all(part.mtime_ns < horizon for part in parts):
                with contextlib.suppress(NotFound, Locked):
                    await transaction.delete(record.name)
                    await remove(transaction, parts, most)
                    await transaction.commit()
                    log.info("the multipart upload %s has expired", upload_id)
    for upload_id in ids:
        await remove(transaction, await parts_of(transaction, upload_id), most)
        await transaction.commit()
