"""What became of a commit whose reply was lost."""

import time
from collections import OrderedDict

import trio

from netfs.errors import CommitFailed, CommitUnknown, InvalidArgument
from netfs.stores.folder.catalog.reader import CatalogReader
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.writer import Writer

#: An id is remembered for an hour, and the newest ones for longer, in case the
#: server's clock jumps.
KEPT_SECONDS = 3600
KEPT_COUNT = 10_000
#: An unknown id that is older than this may have been forgotten.
MAX_AGE = KEPT_SECONDS / 2
#: About 20 MiB of fences.
MAX_FENCES = 100_000
#: Expired ids are dropped each time this many have been added.
_FORGET_EVERY = 256


def remember(catalog: CatalogWriter, commit_id: str, stamp: str) -> None:
    """Record an id as part of its commit."""
    if catalog.add_commit(commit_id, stamp) % _FORGET_EVERY == 0:
        catalog.forget_commits(time.time_ns() - KEPT_SECONDS * 10**9, KEPT_COUNT)


class FolderOutcomes:
    def __init__(self, catalog: CatalogReader, writer: Writer) -> None:
        self._catalog, self._writer = catalog, writer
        self._landing: dict[str, trio.Event] = {}
        # Memory is enough: a commit in flight dies with its connection, and so
        # with this process.
        self._fenced: OrderedDict[str, float] = OrderedDict()

    def begin(self, commit_id: str | None) -> None:
        """Start the step that decides a commit. Refuses a fenced or used id."""
        if commit_id is None:
            return
        if commit_id in self._fenced:
            raise CommitFailed("this commit has already been reported as failed")
        if commit_id in self._landing or self._catalog.stamp_of(commit_id):
            raise InvalidArgument("this commit id has been used before")
        self._landing[commit_id] = trio.Event()

    def end(self, commit_id: str | None) -> None:
        if commit_id is not None:
            self._landing.pop(commit_id).set()

    async def ask(self, commit_id: str, age: float) -> str | None:
        """See :meth:`netfs.core.store.Store.outcome`."""
        while commit_id in self._landing:
            await self._landing[commit_id].wait()
        if stamp := self._catalog.stamp_of(commit_id):
            return stamp
        if self._writer.halted:
            raise CommitUnknown(self._writer.halted)
        if age > MAX_AGE:
            raise CommitUnknown("the commit is too long ago for the server to know")
        self._fence(commit_id)
        return None

    def _fence(self, commit_id: str) -> None:
        now = trio.current_time()
        while self._fenced and next(iter(self._fenced.values())) < now:
            self._fenced.popitem(last=False)
        if len(self._fenced) >= MAX_FENCES:
            raise CommitUnknown("the server was asked about too many commits")
        self._fenced[commit_id] = now + KEPT_SECONDS
        self._fenced.move_to_end(commit_id)
