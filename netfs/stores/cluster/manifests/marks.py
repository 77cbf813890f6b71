"""Asks a backend which clusters it has served, and how far they had got."""

import re
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog.records import ContentPaths
from netfs.stores.cluster.manifests import files

#: Names at the top of a folder that are looked at. A backend has one.
_LOOKS = 50


async def clusters(connection: ServerConnection) -> set[str]:
    found, after = set(), "cluster-"
    for _ in range(_LOOKS):
        entries = (await connection.page("", after, 1)).entries
        if not (entries and entries[0].name.startswith("cluster-")):
            break
        top, slash, _ = entries[0].name.partition("/")
        if slash and re.fullmatch("cluster-[0-9a-f]{16}", top):
            found.add(top.removeprefix("cluster-"))
        after = top + "0" if slash else top
    return found


async def position(connection: ServerConnection, paths: ContentPaths) -> int:
    """Return the position of the latest commit that a backend has heard of."""
    page = await connection.page(files.folder(paths, files.SEALS), "", 1)
    return max((files.position_in(entry.name) for entry in page.entries), default=0)


def listing(
    backend: Backend, prefix: str
) -> "aclosing[AsyncGenerator[list[Entry], None]]":
    """Give a backend's files under `prefix`, a page at a time."""
    return aclosing(_list(backend, prefix))


async def _list(backend: Backend, prefix: str) -> AsyncGenerator[list[Entry], None]:
    after: str | None = ""
    while after is not None:
        page = await backend.call(
            partial(ServerConnection.page, prefix=prefix, after=after)
        )
        yield page.entries
        after = page.next
