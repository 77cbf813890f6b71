"""Short ways to use a Store."""

import contextlib
import os

from netfs.core.records import WHOLE
from netfs.core.streams import FileSpan
from netfs.stores.folder.store import open_folder_store
from support.data import digest


@contextlib.asynccontextmanager
async def opened(folder):
    """A FolderStore whose first scan is over."""
    async with open_folder_store(folder, scan_interval=0) as store:
        await store.scanner.caught_up.wait()
        yield store


async def put(transaction, name, data, **how):
    upload = await transaction.put(name, len(data), **how)
    try:
        await upload.write(data)
        return await upload.finish(digest(data))
    finally:
        await upload.abort()


async def drain(download):
    data = b""
    async with contextlib.aclosing(download):
        while (piece := await download.next_piece()) is not None:
            if isinstance(piece, FileSpan):
                piece = os.pread(piece.fd, piece.length, piece.offset)
            data += piece
    return data


async def read(transaction, name, selection=WHOLE):
    return await drain(await transaction.read(name, selection))


async def names(transaction, prefix="", limit=100):
    found, after = [], ""
    while after is not None:
        page = await transaction.list(prefix, after, limit)
        assert len(page.entries) <= limit
        found += [entry.name for entry in page.entries]
        after = page.next
    return found


async def commit(store, changes, commit_id=None):
    """Apply {name: content, or None to delete} in one transaction."""
    transaction = store.begin()
    try:
        for name, data in changes.items():
            await (
                transaction.delete(name)
                if data is None
                else put(transaction, name, data)
            )
        return await transaction.commit(commit_id)
    finally:
        await transaction.rollback()


async def contents(store):
    transaction = store.begin()
    try:
        return {
            name: await read(transaction, name) for name in await names(transaction)
        }
    finally:
        await transaction.rollback()
