"""Puts a large file together in the pool, from new bytes and from those of others."""

import contextlib
import hashlib

import trio

from netfs.core import chunks
from netfs.core.store import Store
from netfs.core.streams import Upload
from netfs.errors import InvalidArgument, NetfsError

#: Seconds that a lost connection may spend on keeping what has arrived.
_KEEPING = 10


class Assembly:
    """One stash that takes several requests.

    If it is cut short, its start is stashed instead, as content of its own. So a client
    can go on from there through any server of the store, which keeps no other state.
    """

    def __init__(self, store: Store, sha512: str, size: int, executable: bool) -> None:
        self.target = sha512, size, executable
        self._transaction = store.begin()
        self._upload: Upload | None = None
        #: Bytes that have arrived. Those past a multiple of ``KEPT_IN`` are held back.
        self.position, self._held = 0, bytearray()
        self._digest = hashlib.sha512()

    async def write(self, data: bytes | memoryview) -> None:
        if self.position + len(data) > self.target[1]:
            raise InvalidArgument("the content is longer than was announced")
        self._held += data
        self.position += len(data)
        while len(self._held) >= chunks.KEPT_IN:
            piece = bytes(memoryview(self._held)[: chunks.KEPT_IN])
            del self._held[: chunks.KEPT_IN]
            try:
                upload = await self._started()
                if not upload.hashes:
                    await trio.to_thread.run_sync(self._digest.update, piece)
                await upload.write(piece)
            except BaseException:  # what it holds may no longer be what it has hashed
                await self.aclose()
                raise

    async def finish(self) -> None:
        upload = await self._started()
        await upload.write(bytes(self._held))
        await upload.finish(self.target[0])

    async def keep_start(self) -> None:
        """Clean up, but keep what has arrived."""
        with (
            trio.move_on_after(_KEEPING, shield=True),
            contextlib.suppress(NetfsError),
        ):
            if upload := self._upload:
                await upload.finish(None if upload.hashes else self._digest.hexdigest())
                note = chunks.note_of_interruption(self.target[0])
                self._upload = await self._transaction.stash(len(note), False)
                await self._upload.write(note)
                await self._upload.finish(hashlib.sha512(note).hexdigest())
        await self.aclose()

    async def aclose(self) -> None:
        """Clean up."""
        upload, self._upload, self.position = self._upload, None, -1
        if upload:
            await upload.abort()
        await self._transaction.rollback()

    async def _started(self) -> Upload:
        if self._upload is None:
            _, size, executable = self.target
            # A full disk refuses this. The real one may end early, so it has no size.
            await (await self._transaction.stash(size, executable)).abort()
            self._upload = await self._transaction.stash(None, executable)
        return self._upload
