"""Brings versions to one backend, a whole commit at a time."""

import contextlib
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import trio

from netfs.client.link import Link
from netfs.errors import Damaged, Locked, NetfsError
from netfs.protocol import fields
from netfs.protocol.parser import too_large
from netfs.protocol.wire import Job
from netfs.proxy import remote
from netfs.proxy.answers import gather
from netfs.proxy.backend import Backend
from netfs.proxy.download import ReplicatedDownload, Sources, open_tap
from netfs.proxy.fleet import Fleet
from netfs.proxy.suspects import Suspects
from netfs.records import MISSING, WHOLE, Entry
from netfs.replica import Peek

#: Unrelated commits share a repair, and so a sync, up to this many files or bytes.
_BATCH_FILES, _BATCH_BYTES = 100, 32 << 20
#: A file up to this size is sent without waiting for the go-ahead.
_SMALL = 256 * 1024
#: How often a client may get in the way before the work is put off, and the pause.
_ATTEMPTS, _PAUSE = 4, 0.02


class Wanted(NamedTuple):
    """A version that the receiver lacks, and a backend that has it or a newer one."""

    name: str
    stamp: str
    source: Backend


class Copier:
    def __init__(
        self,
        fleet: Fleet,
        suspects: Suspects,
        receiver: Backend,
        link: Link,
        pace: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
    ) -> None:
        self._fleet, self._suspects = fleet, suspects
        self._receiver, self._link, self._pace = receiver, link, pace
        self._staged: dict[str, str] = {}
        self._expanded: set[str] = set()
        self._bytes = 0

    async def copy(self, wanted: Sequence[Wanted]) -> dict[str, NetfsError]:
        """Return why each name that was left was. Raises if the link is lost."""
        left: dict[str, NetfsError] = {}
        hopeless: dict[str, NetfsError] = {}
        batch: list[Wanted] = []
        waiting, singly = deque(wanted), 0
        while waiting or batch:
            try:
                if waiting:
                    item = waiting.popleft()
                    singly -= 1
                    if item.stamp in hopeless and item.source is not self._receiver:
                        left[item.name] = hopeless[item.stamp]
                        continue
                    batch.append(item)
                    await self._bring(item.name, item.source)
                if singly >= 0 or not waiting or self._is_full():
                    await self._commit()
                    batch = []
            except NetfsError as error:
                await self._roll_back(error)
                if len(batch) == 1:
                    left[batch[0].name] = hopeless[batch[0].stamp] = error
                else:  # one at a time, so that a bad one does not hold up the rest
                    waiting.extendleft(reversed(batch))
                    singly = len(batch)
                batch = []
        return left

    def _is_full(self) -> bool:
        return len(self._staged) >= _BATCH_FILES or self._bytes >= _BATCH_BYTES

    async def _bring(self, name: str, source: Backend) -> None:
        """Stage the source's version, and whatever its commit cannot do without."""
        waiting, overtaken = deque([name]), 0
        while waiting:
            name = waiting.popleft()
            theirs = await self._peek(source, name)
            entry = theirs.entry
            if entry is None or self._staged.get(name, "") >= entry.stamp:
                continue
            ours, locked, _ = await remote.peek(self._link, name)
            mending = ours is not None and ours.stamp == entry.stamp
            if ours and ours.stamp >= entry.stamp and not (mending and ours.damage):
                continue
            if locked or overtaken == _ATTEMPTS:
                raise Locked(f"{name!r} is being written")
            if theirs.siblings and not mending and entry.stamp not in self._expanded:
                lacking = await self._expand(entry.stamp, source)
                if lacking is None:
                    overtaken += 1
                    waiting.append(name)
                    continue
                waiting.extend(other for other in lacking if other != name)
            await self._stage(entry, ours, source)
            self._staged[name] = entry.stamp
            await self._pace()

    async def _peek(self, source: Backend, name: str) -> Peek:
        return await source.call(lambda link: remote.peek(link, name, siblings=True))

    async def _expand(self, stamp: str, source: Backend) -> list[str] | None:
        """Return the commit's names that the receiver lacks; None if it is history."""
        names = await source.call(lambda link: remote.members(link, stamp))
        if names is None:
            return None
        await remote.note(self._link, stamp, names)
        self._expanded.add(stamp)
        held = (await remote.holdings(self._link, names)).stamps
        staged = self._staged
        return [n for n in names if max(held.get(n, ""), staged.get(n, "")) < stamp]

    async def _stage(self, entry: Entry, ours: Entry | None, source: Backend) -> None:
        if not (entry.deleted or (ours and ours.has_content_of(entry))):
            await self._suspects.cleared(entry.name)
            sources = Sources(
                lambda: sorted(self._fleet.up, key=lambda other: other is not source),
                open_tap,
                self._suspects.add,
            )
            download = ReplicatedDownload(entry, WHOLE, sources, None)
            try:
                await download.start()
            except Damaged:
                if ours and ours.stamp == entry.stamp:
                    raise
                # The rest of its commit must not be held up for ever.
                entry = entry._replace(damage=MISSING)
            else:
                async with contextlib.aclosing(download):
                    return await self._send(download)
        await self._link.call(Job.COPY, {"entry": fields.write_entry(entry)})
        return None

    async def _send(self, download: ReplicatedDownload) -> None:
        link, entry = self._link, download.entry
        if entry.size > link.max_file_size:
            raise too_large(link.max_file_size)
        header = {"entry": fields.write_entry(entry)}
        self._bytes += entry.size
        if entry.size <= _SMALL:
            data = b""
            while piece := await download.next_piece():
                data += piece
            await link.send_whole(Job.COPY, header, data, entry.sha512)
            return
        await link.start_body(Job.COPY, header)
        try:
            while piece := await download.next_piece():
                await link.send_data(piece)
                await self._pace()
        except NetfsError:
            await link.abandon_body()
            raise
        await link.end_body(entry.sha512)

    async def _commit(self) -> None:
        refusals = 0
        while self._staged:
            try:
                clashes = (await self._link.call(Job.REPAIR, {}))["clashes"]
            except Locked:
                if (refusals := refusals + 1) == _ATTEMPTS:
                    raise
                await trio.sleep(_PAUSE)
                continue
            if clashes:
                await self._bring_newest(clashes)
            else:
                self._forget()

    async def _bring_newest(self, names: list[str]) -> None:
        """Most clashes are with a file whose delete has not arrived yet."""
        held = await gather(
            self._fleet.up, lambda b: b.call(lambda link: remote.holdings(link, names))
        )
        for name in names:
            stamps = {b: found.stamps.get(name, "") for b, found in held.ok.items()}
            source = max(stamps, key=stamps.__getitem__, default=self._receiver)
            if stamps.get(source, "") > stamps.get(self._receiver, ""):
                await self._bring(name, source)

    async def _roll_back(self, error: NetfsError) -> None:
        self._forget()
        if not self._link.in_step:
            raise error
        await self._link.rollback()

    def _forget(self) -> None:
        self._staged, self._expanded, self._bytes = {}, set(), 0
