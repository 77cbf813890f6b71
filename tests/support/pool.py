"""Short ways to use the content pool, and frozen views."""

import contextlib
from pathlib import Path

from netfs.core.records import Attributes, Entry
from support.data import digest
from support.stores import read

MTIME_NS = 1_500_000_000 * 10**9


async def stash(transaction, data, executable=False, sha512=None, **how):
    upload = await transaction.stash(len(data), executable, **how)
    try:
        await upload.write(data)
        return await upload.finish(sha512 or digest(data))
    finally:
        await upload.abort()


def entry(name, data, **attributes):
    return Entry(name, len(data), digest(data), MTIME_NS, "", Attributes(**attributes))


async def lacks(transaction, data, **how):
    return list(await transaction.missing([digest(data)], **how)) == [digest(data)]


async def share(store, data, *names, executable=False):
    """Stash `data`, and commit links to it."""
    transaction = store.begin()
    try:
        await stash(transaction, data, executable)
        for name in names:
            await transaction.link(entry(name, data, executable=executable))
        await transaction.commit()
    finally:
        await transaction.rollback()


@contextlib.asynccontextmanager
async def frozen(store, prefix="", room=100):
    async with contextlib.aclosing(await store.freeze(prefix, room)) as view:
        yield view


async def shown(view, prefix=""):
    """Return a view's files, listed in small pages."""
    found, after = {}, ""
    while after is not None:
        page = await view.list(prefix, after, 2)
        for each in page.entries:
            if not each.deleted:
                found[each.name] = await read(view, each.name)
                assert digest(found[each.name]) == each.sha512
        after = page.next
    return found


def pooled(folder, data):
    return Path(folder, ".netfs/pool", digest(data)[:2], digest(data))


def pool_files(folder):
    return sorted(Path(folder, ".netfs/pool").glob("*/*"))


def edit(path, data):
    """Write in place, as somebody who overrides the read-only mode."""
    path.chmod(0o644)
    path.write_bytes(data)


def link_fields(name, data):
    return {"name": name, "size": len(data), "sha512": digest(data)}
