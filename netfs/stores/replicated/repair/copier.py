"""Copies versions to one backend, a whole commit at a time."""

import contextlib
import hashlib
import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import trio

from netfs.client.server_connection import ServerConnection
from netfs.core import stamps
from netfs.core.records import MISSING, WHOLE, Entry
from netfs.core.votes import VOTING
from netfs.errors import Damaged, LimitExceeded, Locked, NetfsError
from netfs.protocol import fields, wire
from netfs.protocol.parser import size_limit, too_large
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls, limits
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import BackendSet
from netfs.stores.backends.download import BackendDownload, DownloadSources, open_read
from netfs.stores.replicated.repair.suspects import Suspects

#: Unrelated commits share a repair, and so a sync, up to this many files or bytes.
_BATCH_FILES, _BATCH_BYTES = 100, 32 << 20
#: A file up to this size comes with the reply to ``peek``, and is pipelined.
_SMALL = 64 * 1024
#: How often a client may get in the way before the work is put off, and the pause.
_ATTEMPTS, _PAUSE = 4, 0.02


class Wanted(NamedTuple):
    """A version that the receiver lacks, and a backend that has it or a newer one.

    For a damaged file, `source` is the receiver, and any backend gives the content.
    """

    name: str
    stamp: str
    source: Backend


class _Lacking(NamedTuple):
    """A source's version that the receiver needs, beside the receiver's own."""

    entry: Entry
    ours: Entry | None
    has_siblings: bool
    #: Its first bytes; all of them if it is small.
    content: bytes


class Copier:
    """Stages versions on a receiving backend, and commits them there.

    A version always comes with the rest of its commit, so that the receiver never has
    half of one.
    """

    def __init__(
        self,
        backend_set: BackendSet,
        suspects: Suspects,
        receiver: Backend,
        connection: ServerConnection,
        pace: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
    ) -> None:
        self._backend_set, self._suspects = backend_set, suspects
        self._receiver, self._connection, self._pace = receiver, connection, pace
        self._staged: dict[str, str] = {}
        self._expanded: set[str] = set()
        #: How many names it has brought.
        self.brought = 0

    async def copy(
        self, wanted: Sequence[Wanted], failed_commits: dict[str, NetfsError]
    ) -> dict[str, NetfsError]:
        """Copy versions, and return the error for each name that failed.

        It raises only if the connection is lost. `failed_commits` remembers errors by
        stamp, so that a commit is not tried again for each of its names.
        """
        left: dict[str, NetfsError] = {}
        batches = deque(_batches(wanted))
        while batches:
            batch = []
            for item in batches.popleft():
                if item.stamp in failed_commits and item.source is not self._receiver:
                    left[item.name] = failed_commits[item.stamp]
                else:
                    batch.append(item)
            try:
                if batch:
                    await self._bring([item.name for item in batch], batch[0].source)
                    await self._commit()
            except NetfsError as error:
                await self._roll_back(error)
                if len(batch) > 1:  # so that a bad one does not hold up the rest
                    batches.extendleft([item] for item in reversed(batch))
                    continue
                left[batch[0].name] = error
                if (
                    stamps.is_commit(batch[0].stamp)
                    and self._receiver is not batch[0].source
                ):
                    failed_commits[batch[0].stamp] = error
        return left

    async def _bring(self, names: list[str], source: Backend) -> None:
        """Stage the source's versions, and whatever their commits cannot do without."""
        waiting, overtaken = dict.fromkeys(names), 0
        divisible = len(names) > 1
        while part := list(itertools.islice(waiting, _BATCH_FILES)):
            lacking = await self._compare(part, source)
            if divisible and sum(each.entry.size for each in lacking) > _BATCH_BYTES:
                raise LimitExceeded("these are better brought one at a time")
            divisible, ready, again = False, [], []
            for each in lacking:
                if each.has_siblings and each.entry.stamp not in self._expanded:
                    members = await self._expand(each.entry.stamp, source)
                    if members is None:
                        again.append(each.entry.name)
                        continue
                    again += members
                ready.append(each)
            if len(ready) < len(lacking) and (overtaken := overtaken + 1) == _ATTEMPTS:
                raise Locked(f"{part[0]!r} is being written")
            await self._stage(ready, source)
            for name in part:
                del waiting[name]
            waiting.update(dict.fromkeys(again))
            await self._pace()

    async def _compare(self, names: list[str], source: Backend) -> list[_Lacking]:
        ours = await calls.peek_all(self._connection, names)
        theirs = await source.call(
            lambda connection: calls.peek_all(
                connection, names, siblings=True, read=True, length=_SMALL
            )
        )
        lacking = []
        for ((held, locked, _), _), (peek, content) in zip(ours, theirs, strict=True):
            entry = peek.entry
            if entry is None or self._staged.get(entry.name, "") >= entry.stamp:
                continue
            same_version = held is not None and held.stamp == entry.stamp
            if (
                held
                and held.stamp >= entry.stamp
                and not (same_version and held.damage)
            ):
                continue
            if locked:
                raise Locked(f"{entry.name!r} is being written")
            lacking.append(
                _Lacking(entry, held, peek.siblings and not same_version, content)
            )
        return lacking

    async def _expand(self, stamp: str, source: Backend) -> list[str] | None:
        """Return a commit's names that the receiver lacks; None if all are replaced."""
        names = await source.call(lambda connection: calls.members(connection, stamp))
        if names is None:
            return None
        held, locked, _ = await calls.holdings(self._connection, names)
        lacking = [name for name in names if held.get(name, "") < stamp]
        if blocked := locked.intersection(lacking):
            raise Locked(f"{min(blocked)!r} is being written")
        await calls.note(self._connection, stamp, names)
        self._expanded.add(stamp)
        return [name for name in lacking if self._staged.get(name, "") < stamp]

    async def _stage(self, lacking: list[_Lacking], source: Backend) -> None:
        requests, rivals = [], await self._rivals(lacking)
        for entry, ours, _, content in lacking:
            rival = {"rival": rivals[entry.name]} if entry.name in rivals else {}
            more = rival | limits.for_copy(entry.name)
            header = {"entry": fields.write_entry(entry), **more}
            if entry.deleted or (ours and ours.has_content_of(entry)):
                requests.append(wire.envelope(Job.COPY, header))
            elif entry.size > (
                most := size_limit(self._connection.max_file_size, more)
            ):
                raise too_large(most)
            elif (
                not entry.damage and hashlib.sha512(content).hexdigest() == entry.sha512
            ):
                requests.append(wire.with_body(Job.COPY, header, content, entry.sha512))
            else:
                await self._stream(entry, ours, source, more)
            self._staged[entry.name] = entry.stamp
        await calls.all_of(
            self._connection, [(Job.COPY, request) for request in requests]
        )

    async def _rivals(self, lacking: list[_Lacking]) -> dict[str, str]:
        """Return the receiver's versions that were replaced by none that knew of them.

        Without a majority, that is what the loser of a split looks like.
        """
        backend_set, receiver = self._backend_set, self._receiver
        others = [backend for backend in backend_set.up if backend is not receiver]
        if backend_set.is_majority or receiver.report.get("standing") not in VOTING:
            return {}
        doubted = {
            ours.name: ours.stamp
            for entry, ours, _, _ in lacking
            if ours and stamps.is_commit(ours.stamp) and ours.stamp < entry.stamp
            if ours.sha512 not in ("", entry.sha512)
        }
        if doubted and all("standing" in backend.report for backend in others):
            request = partial(calls.replaced, stamps=doubted)
            known = (await gather(others, lambda b: b.call(request))).ok.values()
            return {n: s for n, s in doubted.items() if not any(n in k for k in known)}
        return {}

    async def _stream(
        self, entry: Entry, ours: Entry | None, source: Backend, more: Header
    ) -> None:
        """Send a large file, or one whose content must come from another backend."""
        connection = self._connection
        sources = DownloadSources(
            lambda: sorted(self._backend_set.up, key=lambda other: other is not source),
            open_read,
            self._suspects.add,
        )
        await self._suspects.cleared(entry.name)
        download = BackendDownload(entry, WHOLE, sources, None)
        try:
            await download.start()
        except Damaged:
            if not entry.damage or (ours and ours.stamp == entry.stamp):
                raise
            if not source.votes and self._backend_set.down:
                raise  # the good copy is probably on a backend that is away
            # Its own source has lost it. The rest of its commit must not wait for ever.
            lost = fields.write_entry(entry._replace(damage=MISSING))
            await connection.call(Job.COPY, {"entry": lost})
            return
        async with contextlib.aclosing(download):
            await connection.start_body(
                Job.COPY, {"entry": fields.write_entry(download.entry), **more}
            )
            try:
                while piece := await download.next_piece():
                    await connection.send_data(piece)
                    await self._pace()
            except NetfsError:
                await connection.abandon_body()
                raise
        await connection.end_body(entry.sha512)

    async def _commit(self) -> None:
        refusals = 0
        while self._staged:
            try:
                clashes = (await self._connection.call(Job.REPAIR, {}))["clashes"]
            except Locked:
                if (refusals := refusals + 1) == _ATTEMPTS:
                    raise
                await trio.sleep(_PAUSE)
                continue
            if clashes:
                await self._bring_newest(clashes)
            else:
                self.brought += len(self._staged)
                self._forget()

    async def _bring_newest(self, names: list[str]) -> None:
        """Stage the newest version of clashing names, which is often a delete."""
        held = await gather(
            self._backend_set.up,
            lambda b: b.call(lambda connection: calls.holdings(connection, names)),
        )
        for name in names:
            ranks = {b: found.stamps.get(name, "") for b, found in held.ok.items()}
            source = max(ranks, key=ranks.__getitem__, default=self._receiver)
            if ranks.get(source, "") > ranks.get(self._receiver, ""):
                await self._bring([name], source)

    async def _roll_back(self, error: NetfsError) -> None:
        self._forget()
        if not self._connection.in_step:
            raise error
        await self._connection.rollback()

    def _forget(self) -> None:
        self._staged, self._expanded = {}, set()


def _batches(wanted: Sequence[Wanted]) -> Iterator[list[Wanted]]:
    for _, group in itertools.groupby(wanted, key=lambda item: item.source):
        items = list(group)
        for start in range(0, len(items), _BATCH_FILES):
            yield items[start : start + _BATCH_FILES]
