"""Computes digests, and moves content from a source to a writer."""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial

import trio

from netfs.core import chunks
from netfs.errors import ConditionFailed, Damaged, NotFound, from_os_error
from netfs.trees.delta import Similar
from netfs.trees.interface import (
    Changed,
    ContentSource,
    File,
    LeftOut,
    Listing,
    Part,
    Producer,
    Sink,
    Source,
    TreeWriter,
)
from netfs.trees.pacing import Pace
from netfs.trees.run import Run
from netfs.util import tasks

_UNLIMITED = Pace()
#: Pieces that a source may be ahead of its sink.
_AHEAD = 2


def read_ahead(producer: Producer) -> Producer:
    """Let `producer` go on reading while its sink is busy."""

    async def buffered(sink: Sink) -> None:
        send, receive = trio.open_memory_channel[bytes](_AHEAD)

        async def produce() -> None:
            await producer(send.send)
            send.close()  # not after a failure, which must not look like the end

        async with tasks.group() as nursery:
            nursery.start_soon(produce)
            async for data in receive:
                await sink(data)

    return buffered


def producer_of(source: ContentSource, file: File) -> Producer:
    return read_ahead(partial(source.stream, file))


async def fill_in_digests(
    run: Run,
    source: Source,
    listing: Listing,
    wanted: Callable[[File], bool] = lambda file: True,
    writer: TreeWriter | None = None,
) -> dict[str, str]:
    """Fill in the digests that are not known. Return the files that defy it, with why.

    What is fetched, or is small, goes on to `writer`, rather than be read again.
    """
    unknown = [f for f in listing.files.values() if not f.sha512 and wanted(f)]
    pace = run.pace if source.is_remote else _UNLIMITED
    forwarder = _Forwarder(run, writer) if writer else None

    async def work(batch: list[File]) -> None:
        if pace.is_small(batch[0]):
            contents = await source.read_small(batch)
            known = await trio.to_thread.run_sync(_with_digests, batch, contents)
            if forwarder:
                await forwarder.small(known, contents)
        elif forwarder and source.is_remote:
            known = [await forwarder.large(batch[0], producer_of(source, batch[0]))]
        else:
            known = [await _hash(batch[0], producer_of(source, batch[0]))]
        source.remember(known)
        listing.files.update((file.path, file) for file in known)
        run.hashed += sum(file.size for file in known)

    label = "transferring" if writer and not source.is_remote else "reading"
    return await _in_batches(run, label, pace, unknown, lambda batch, _: work(batch))


async def add_missing(
    run: Run,
    source: ContentSource,
    writer: TreeWriter,
    files: Iterable[File],
    similar: Similar | None = None,
) -> None:
    """Add to `writer` whatever it lacks of these files of `source`."""
    await add(run, source, writer, await missing_content(writer, files), similar)


async def missing_content(writer: TreeWriter, files: Iterable[File]) -> list[File]:
    """Return one file for each content that has to be added."""
    unique: dict[str, File] = {}
    for file in files:
        if file.sha512 not in unique or unique[file.sha512].damaged:
            unique[file.sha512] = file
    return await writer.missing(list(unique.values())) if unique else []


async def add(
    run: Run,
    source: ContentSource,
    writer: TreeWriter,
    files: Sequence[File],
    similar: Similar | None = None,
    counts: bool = True,
) -> None:
    pace = run.pace if counts else _UNLIMITED

    async def work(batch: list[File], count: Callable[[int], None]) -> None:
        def arrived(size: int) -> None:
            run.transferred += counts * size
            count(size)

        try:
            if pace.is_small(batch[0]):
                await writer.add_small(batch, await source.read_small(batch))
                arrived(sum(file.size for file in batch))
            else:
                await _add_large(source, writer, batch[0], similar, arrived)
        except Damaged:
            source.remember([file._replace(sha512="") for file in batch])
            raise

    label = "transferring" if counts else "reusing"
    if failed := await _in_batches(run, label, pace, files, work):
        raise LeftOut(failed)


async def _add_large(
    source: ContentSource,
    writer: TreeWriter,
    file: File,
    similar: Similar | None,
    arrived: Callable[[int], None],
) -> None:
    def fetch(part: Part) -> Producer:
        store = similar.holder if similar and part.basis else source

        async def read(sink: Sink) -> None:
            await store.stream(part.basis or file, sink, part.offset, part.length)

        async def producer(sink: Sink) -> None:
            async def counting(data: bytes) -> None:
                await sink(data)
                arrived(0 if part.basis else len(data))

            await read_ahead(read)(counting)

        return producer

    whole = [Part(0, file.size)]
    if file.size < chunks.LARGE:
        return await writer.add(file, fetch(whole[0]))
    parts = [start] if (start := await writer.start_of(file, source)) else []
    if (done := start.length if start else 0) < file.size:
        rest = [Part(done, file.size - done)]
        parts += await similar.parts(source, file, done) if similar else rest
    if parts != whole:
        # What it leans on may have been damaged, replaced or collected.
        with contextlib.suppress(Damaged, NotFound, ConditionFailed, Changed):
            return await writer.add_parts(file, parts, fetch)
    return await writer.add_parts(file, whole, fetch)


async def _in_batches(
    run: Run,
    label: str,
    pace: Pace,
    files: Sequence[File],
    work: Callable[[list[File], Callable[[int], None]], Awaitable[None]],
) -> dict[str, str]:
    """Return the files to leave out. `work` may count a batch's bytes as it goes."""
    total, done = sum(file.size for file in files), 0
    failed: dict[str, str] = {}

    async def tracked(batch: list[File]) -> None:
        left = sum(file.size for file in batch)

        def count(size: int) -> None:
            nonlocal done, left
            done, left = done + size, left - size
            progress(done, total)

        while batch:
            try:
                await work(batch, count)
                break
            except (Changed, LeftOut) as error:
                reasons = run.reasons_in(error)
                if all(file.path not in reasons for file in batch):
                    raise
                failed.update(reasons)
                batch = [file for file in batch if file.path not in reasons]
        count(left)

    if files:
        with run.progress(label) as progress:
            await tasks.each(pace.batches(files), tracked, run.transfers)
    return failed


def _with_digests(files: Sequence[File], contents: Sequence[bytes]) -> list[File]:
    return [
        file._replace(sha512=sys.intern(hashlib.sha512(content).hexdigest()))
        for file, content in zip(files, contents, strict=True)
    ]


async def _hash(
    file: File, producer: Producer, keep: Callable[[bytes], object] | None = None
) -> File:
    digest = hashlib.sha512()

    def take(data: bytes) -> None:
        digest.update(data)
        if keep:
            keep(data)

    await producer(lambda data: trio.to_thread.run_sync(take, data))
    return file._replace(sha512=sys.intern(digest.hexdigest()))


class _Forwarder:
    """Gives a writer the content that was downloaded to be hashed, if it lacks that."""

    def __init__(self, run: Run, writer: TreeWriter) -> None:
        self._run, self._writer = run, writer
        self._seen: set[str] = set()

    async def small(self, files: Sequence[File], contents: Sequence[bytes]) -> None:
        content = {f.sha512: data for f, data in zip(files, contents, strict=True)}
        if wanted := await self._wanted(files):
            await self._writer.add_small(wanted, [content[f.sha512] for f in wanted])

    async def large(self, file: File, producer: Producer) -> File:
        async def replay(sink: Sink) -> None:
            for start in range(0, file.size, 1 << 20):
                fd = spool.fileno()
                await sink(await trio.to_thread.run_sync(os.pread, fd, 1 << 20, start))

        try:
            with tempfile.TemporaryFile() as spool:
                file = await _hash(file, producer, spool.write)
                spool.flush()
                if await self._wanted([file]):
                    await self._writer.add(file, replay)
        except OSError as error:
            doing = f"keep {file.path!r} in {tempfile.gettempdir()!r} (set TMPDIR)"
            raise from_os_error(error, doing) from error
        return file

    async def _wanted(self, files: Sequence[File]) -> list[File]:
        new = [file for file in files if file.sha512 not in self._seen]
        self._seen.update(file.sha512 for file in new)
        wanted = await missing_content(self._writer, new)
        self._run.transferred += sum(file.size for file in wanted)
        return wanted
