"""Uploads or downloads one file on a server connection, checking it on the way."""

import contextlib
import functools
import logging
from collections.abc import Callable

from netfs.client.runtimes.interface import Runtime
from netfs.client.server_connection import Put, Reading, ServerConnection
from netfs.client.session import Session
from netfs.client.sources import UploadSource
from netfs.client.targets import DownloadTarget, MemoryTarget
from netfs.core.records import SUSPECT, Entry, Selection
from netfs.errors import Damaged, NetfsError, StorageError, TimedOut, Unreachable
from netfs.util.hashing import Hasher

log = logging.getLogger(__name__)

#: Called with the bytes done so far, and the total if it is known.
Progress = Callable[[int, int | None], None]

#: Bytes gathered for each write, which in an event loop is a trip to a thread.
_BATCH = 2 << 20
#: Hashing this many bytes is quicker than such a trip.
_UNTHREADED = 64 * 1024


def ignore_progress(done: int, total: int | None) -> None:
    """The ``Progress`` for callers that show none."""


async def send(
    connection: ServerConnection,
    runtime: Runtime,
    put: Put,
    source: UploadSource,
    progress: Progress,
) -> Entry:
    """Upload an open source from its start."""
    if source.size is None and connection.needs_size:
        await source.spool(runtime)
    connection.require_fit(source.size or 0)
    put = Put(put.name, source.size, *put[2:])
    if source.whole is not None:
        return await connection.put_whole(put, source.whole, source.sha512)
    await source.run(runtime, source.rewind)
    await connection.start_put(put)
    try:
        await _send_pieces(connection, runtime, source, progress)
    except Exception:
        if not connection.closed:
            await connection.abandon_body()
        raise
    return await connection.end_put(put, source.sha512)


async def _send_pieces(
    connection: ServerConnection,
    runtime: Runtime,
    source: UploadSource,
    progress: Progress,
) -> None:
    done = 0
    while piece := await source.run(runtime, source.read):
        done += len(piece)
        connection.require_fit(done)
        if source.size is not None and done > source.size:
            break
        await connection.send_data(piece)
        progress(done, source.size)
    if source.size not in (None, done):
        raise StorageError("the file changed its size while it was being sent")


class Fetch:
    """One download into a target, verified and perhaps in several attempts."""

    def __init__(
        self,
        name: str,
        selection: Selection,
        target: DownloadTarget,
        progress: Progress,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        self._is_in_memory = isinstance(target, MemoryTarget)
        self._name, self._selection, self._meanwhile = name, selection, meanwhile
        self._target, self._progress = target, progress
        #: The server has begun to send content in the current attempt.
        self._begun = False
        #: It has done so in any attempt.
        self.ever_begun = False
        #: Bytes have arrived that fail their digest.
        self._mismatch = False

    async def run(self, session: Session, runtime: Runtime, retry: int) -> Reading:
        """Try a damaged or broken transfer `retry` more times."""
        # A proxy need not hash what we can ask for again.
        selection = Selection(*self._selection[:-1], checks=retry > 0)
        while True:
            try:
                return await session.run(
                    functools.partial(self._attempt, runtime, selection),
                    repeatable=lambda: not self._begun,
                )
            except (Damaged, Unreachable) as error:
                hopeless = isinstance(error, TimedOut) or session.lost
                if hopeless or not (retry and self._begun):
                    raise
                log.info("trying again: %s", error)
            if self._mismatch and selection.checks:
                with contextlib.suppress(NetfsError):  # the retry will tell
                    await session.run(self._report_damage)
            retry, self._begun, selection = retry - 1, False, self._selection
            await runtime.offload(self._target.undo)

    async def _report_damage(self, connection: ServerConnection) -> None:
        """Have the server check its copies, so that the retry gets a good one."""
        await connection.start_read(self._name, SUSPECT)
        while connection.in_body:
            await connection.next_data()

    async def _attempt(
        self, runtime: Runtime, selection: Selection, connection: ServerConnection
    ) -> Reading:
        connection.meanwhile = self._meanwhile
        try:
            reading = await connection.start_read(self._name, selection)
        finally:
            connection.meanwhile = None
        if reading.length is None:
            return reading
        self._begun = self.ever_begun = True
        digest = Hasher()
        batch: list[memoryview] = []
        done = written = 0

        def write(last: bool) -> None:
            data = b"".join(batch)
            digest.update(data)
            # The last bytes are held back, so that a damaged file is never whole.
            if last:
                self._verify(reading, done, digest.hexdigest())
            self._target.write(data)
            if last:
                self._target.finish()

        while (data := await connection.next_data()) is not None:
            if done - written >= _BATCH:
                await runtime.offload(write, False)
                batch, written = [], done
                self._progress(done, reading.length)
            batch.append(data)
            done += len(data)
        if self._is_in_memory and done <= _UNTHREADED:
            write(True)
        else:
            await runtime.offload(write, True)
        self._progress(done, reading.length)
        return reading

    def _verify(self, reading: Reading, size: int, sha512: str) -> None:
        whole = reading.length == reading.entry.size
        if size != reading.length or (whole and sha512 != reading.entry.sha512):
            self._mismatch = True
            raise Damaged(
                f"{self._name!r} does not match its SHA-512; "
                "`netfs scrub` tells whether the server's copy is damaged"
            )
