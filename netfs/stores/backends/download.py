"""A download that checks its content, and goes on elsewhere if its backend dies."""

import hashlib
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Entry, Selection
from netfs.core.replica import Peek
from netfs.errors import Damaged, NetfsError, Unreachable
from netfs.stores.backends import calls
from netfs.stores.backends.backend import Backend

#: A file up to this size is verified before any of it is passed on.
_CHECKED_FIRST = 256 * 1024


class Tap(NamedTuple):
    """One backend's answer to a read. Content follows while ``link.in_body``."""

    backend: Backend
    link: ServerConnection
    peek: Peek
    #: Whether the link is from the pool, rather than a transaction's.
    pooled: bool = True

    def close(self) -> None:
        if self.pooled:
            self.backend.pool.release(self.link)
        elif self.link.in_body:
            self.link.close()


async def open_tap(backend: Backend, name: str, selection: Selection) -> Tap:
    link, peek = await backend.hold(lambda link: calls.peek(link, name, selection))
    return Tap(backend, link, peek)


class Sources(NamedTuple):
    """Where a download can get its content."""

    backends: Callable[[], Sequence[Backend]]
    open: Callable[[Backend, str, Selection], Awaitable[Tap]]
    #: Is told the name when a copy fails its digest.
    suspect: Callable[[str], None]


class ReplicatedDownload:
    """See :class:`netfs.core.streams.Download`. Call ``start`` first."""

    def __init__(
        self, entry: Entry, selection: Selection, sources: Sources, tap: Tap | None
    ) -> None:
        self.entry = entry._replace(damage=None)
        self.length = selection.length_in(entry)
        self._offset, self._sources, self._tap = selection.offset, sources, tap
        self._verify, self._done = selection.verify, 0
        self._hash = hashlib.sha512() if self.length == entry.size else None
        self._ready: bytes | None = None
        #: Why each backend is of no use; None if it just lacks the content.
        self._tried: dict[Backend, NetfsError | None] = {}

    async def start(self) -> None:
        """Raise now, while a reply can still say why, if there is no content."""
        try:
            if self._hash and 0 < self.length <= _CHECKED_FIRST:
                self._ready = await self._fetch_verified()
            elif self.length and not self._tap:
                await self._reopen()
            elif not self.length:
                await self._finish_tap()
        except BaseException:
            await self.aclose()
            raise

    async def next_piece(self) -> bytes | None:
        if self._ready is not None:
            ready, self._ready = self._ready, None
            return ready
        if self._done == self.length:
            return None
        data, _ = await self._receive()
        self._tried.clear()
        # The reader will notice too. Its retry then waits for the check.
        if self._done == self.length and not self._matches():
            self._sources.suspect(self.entry.name)
            if self._verify:
                raise Damaged(f"{self.entry.name!r} fails its digest")
        return data

    async def aclose(self) -> None:
        self._close_tap()

    async def _fetch_verified(self) -> bytes:
        while True:
            pieces = []
            while self._done < self.length:
                data, backend = await self._receive()
                pieces.append(data)
            if self._matches():
                return b"".join(pieces)
            self._sources.suspect(self.entry.name)
            self._tried[backend] = Damaged("it fails its digest")
            self._done, self._hash = 0, hashlib.sha512()

    def _matches(self) -> bool:
        return self._hash is None or self._hash.hexdigest() == self.entry.sha512

    async def _receive(self) -> tuple[bytes, Backend]:
        while True:
            tap = self._tap or await self._reopen()
            try:
                data = await tap.link.next_data() if tap.link.in_body else None
                if data is None or len(data) > self.length - self._done:
                    raise Damaged("it sent the wrong number of bytes")
            except NetfsError as error:
                tap.backend.blame(error, f"reading {self.entry.name!r}")
                self._tried[tap.backend] = error
                self._close_tap()
                continue
            self._done += len(data)
            if self._hash:
                self._hash.update(data)
            if self._done == self.length:
                await self._finish_tap()
            return bytes(data), tap.backend

    async def _reopen(self) -> Tap:
        name = self.entry.name
        rest = Selection(
            self._offset + self._done, self.length - self._done, verify=self._verify
        )
        for backend in self._sources.backends():
            if backend in self._tried:
                continue
            try:
                self._tap = tap = await self._sources.open(backend, name, rest)
            except NetfsError as error:
                self._tried[backend] = error
                continue
            found = tap.peek.entry
            if found and found.sha512 == self.entry.sha512 and not found.damage:
                return tap
            self._close_tap()
            replaced = found and found.stamp > self.entry.stamp
            self._tried[backend] = Unreachable("it was replaced") if replaced else None
        for backend, failure in self._tried.items():
            if failure and not isinstance(failure, Damaged):
                raise type(failure)(f"cannot read {name!r} from {backend}: {failure}")
        if not self._tried:
            raise Unreachable(f"no backend is left to read {name!r} from")
        raise Damaged(f"{name!r} is damaged or missing on every backend that is up")

    async def _finish_tap(self) -> None:
        """Read the end of the body, so that the link can be used again."""
        try:
            if self._tap and self._tap.link.in_body:
                await self._tap.link.next_data()
        except NetfsError as error:
            assert self._tap
            self._tap.backend.blame(error, f"reading {self.entry.name!r}")
        self._close_tap()

    def _close_tap(self) -> None:
        tap, self._tap = self._tap, None
        if tap:
            tap.close()
