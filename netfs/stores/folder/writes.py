"""Pending writes to a folder."""

from collections.abc import AsyncIterator, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import trio

from netfs.core.pending import Pending
from netfs.core.records import Entry
from netfs.stores.folder.staging import Staged

_T = TypeVar("_T")

#: Names handled between chances for other connections to run.
TURN = 200


@dataclass(slots=True)
class FolderWrite:
    entry: Entry
    #: None for a delete, and for a repair that brings no content.
    staged: Staged | None
    #: The pending write it replaced, kept for ``withdraw``.
    earlier: "FolderWrite | None" = None

    def tokens(self) -> Iterator[str]:
        """Yield the files in staging that it keeps."""
        for write in (self, self.earlier):
            if write and write.staged:
                yield write.staged.token


Writes = Pending[FolderWrite]


class in_turns(AsyncIterator[_T]):
    """Iterates on the event loop without holding it for long. Not cancellable."""

    def __init__(self, items: Iterable[_T]) -> None:
        self._items = enumerate(items, start=1)

    async def __anext__(self) -> _T:
        for count, item in self._items:
            if count % TURN == 0:
                await trio.lowlevel.cancel_shielded_checkpoint()
            return item
        raise StopAsyncIteration
