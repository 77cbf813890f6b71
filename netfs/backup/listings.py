"""Compares a server's listing with a backup's, holding a page of each."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import dataclass, field

import trio

from netfs.core.records import Entry, Page
from netfs.trees.interface import File
from netfs.util import tasks

#: The server's version of a name, and the backup's.
Pair = tuple[Entry | None, Entry | None]
#: Content above this size is worth a hard link, where several names have it.
SHARED_ABOVE = 16 << 10


@dataclass
class BackupReport:
    """What a backup or a restore has done."""

    #: All the files in the backup, and their bytes.
    files: int = 0
    size: int = 0
    written: int = 0
    removed: int = 0
    #: Bytes of content that went over the network.
    transferred: int = 0
    #: When the backup was taken, in seconds since the epoch.
    time: float = 0
    #: The files that could not be copied, each with the reason.
    left_out: dict[str, str] = field(default_factory=dict)


def is_same(one: Entry, other: Entry) -> bool:
    """Whether content and attributes agree. Stamps are each store's own."""
    return one[:4] == other[:4] and one.attributes == other.attributes


def as_file(entry: Entry) -> File:
    name, size, sha512, mtime_ns = entry[:4]
    return File(name, size, mtime_ns, None, sha512, entry.attributes)


async def compare(
    page: Callable[[str], Awaitable[Page]],
    ours: Iterable[Entry],
    handle: Callable[[list[Pair]], Awaitable[None]],
) -> None:
    """Pass `handle` every name of either side, in order, a page or so at a time."""
    send, receive = trio.open_memory_channel[Page](1)

    async def fetch() -> None:
        with send:
            after: str | None = ""
            while after is not None:
                await send.send(found := await page(after))
                after = found.next

    local = _Peekable(iter(ours))
    async with tasks.group() as nursery:
        nursery.start_soon(fetch)
        async for found in receive:
            for pairs in _pairs(found, local):
                await handle(pairs)


class _Peekable:
    """An iterator of entries whose next one can be seen."""

    def __init__(self, entries: Iterator[Entry]) -> None:
        self._entries = entries
        self.next = next(entries, None)

    def take(self) -> Entry | None:
        taken, self.next = self.next, next(self._entries, None)
        return taken


def _pairs(page: Page, local: _Peekable) -> Iterator[list[Pair]]:
    pairs: list[Pair] = []
    for theirs in [*page.entries, *([None] if page.next is None else [])]:
        while local.next and (theirs is None or local.next.name < theirs.name):
            pairs.append((None, local.take()))
            if len(pairs) % tasks.TURN == 0:
                yield pairs
                pairs = []
        if theirs and not theirs.deleted:
            matches = local.next and local.next.name == theirs.name
            pairs.append((theirs, local.take() if matches else None))
            # In turns, so that the request for the next page goes out meanwhile.
            if len(pairs) % tasks.TURN == 0:
                yield pairs
                pairs = []
    yield pairs
