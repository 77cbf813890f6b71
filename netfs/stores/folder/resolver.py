"""The read path of a folder: from a name to its committed version and content."""

import contextlib
import hashlib
import logging
import os
import time
import zlib
from collections.abc import Iterable
from typing import NamedTuple

import trio

from netfs.core.filetree import FileTree
from netfs.core.records import CORRUPT, WHOLE, Entry, Selection
from netfs.core.streams import FileSpan
from netfs.errors import (
    Busy,
    Damaged,
    NetfsError,
    StorageError,
    from_os_error,
    reason,
)
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import Row
from netfs.stores.folder.catalog.update import Update
from netfs.stores.folder.commitlog.checkpoint import Checkpointer
from netfs.stores.folder.commitlog.journal import Journal
from netfs.stores.folder.commitlog.writer import GroupWriter
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.edits.conflicts import Conflicts
from netfs.stores.folder.edits.hand_edits import Finding, Fingerprint
from netfs.stores.folder.edits.nested import InnerStates
from netfs.stores.folder.health.failures import FileFailures
from netfs.stores.folder.layout import FolderLayout
from netfs.stores.folder.locks import FolderLocks
from netfs.stores.folder.pool.files import PoolFiles
from netfs.stores.folder.recent import RecentFiles
from netfs.stores.folder.replication.identity import Identity
from netfs.stores.folder.staging import SMALL
from netfs.stores.folder.workers import Workers

log = logging.getLogger("netfs.folder")

#: How often a file may change under a hash before a reader gives up.
_ATTEMPTS = 4
#: The longest span; the wire gives a chunk's length in an int32.
_SPAN = 64 << 20
#: The largest file that is read and sent in one piece.
_AT_ONCE = 256 << 10
#: Corrupt files that are remembered, which takes about a megabyte.
_CORRUPT_KEPT = 1000


class Resolved(NamedTuple):
    """A name's version, with its content open for reading."""

    entry: Entry | None
    #: The content, or an open descriptor to read it from.
    source: bytes | int | None
    #: What the open file looked like, if it is in place under its name.
    seen: Fingerprint = None
    #: See ``Row.crc32``.
    crc32: int | None = None

    def close(self) -> None:
        if isinstance(self.source, int):
            os.close(self.source)


class Resolver:
    """Opens a name's committed version, allowing for people who touch the folder.

    It compares the file with its row, and hashes it only if they differ.
    """

    def __init__(
        self,
        layout: FolderLayout,
        tree: FileTree,
        catalog: FolderCatalog,
        writer: GroupWriter,
        checkpointer: Checkpointer,
        journal: Journal,
        locks: FolderLocks,
        identity: Identity,
        conflicts: Conflicts,
        pool_files: PoolFiles,
        recent: RecentFiles,
        inner_states: InnerStates,
        failures: FileFailures,
        workers: Workers,
    ) -> None:
        self._layout, self._tree, self._catalog = layout, tree, catalog
        self._writer, self._checkpointer = writer, checkpointer
        self._journal, self._locks = journal, locks
        self._identity, self._conflicts = identity, conflicts
        self._pool_files, self._recent, self._workers = pool_files, recent, workers
        self._inner_states, self._failures = inner_states, failures
        #: Set while the folder is a copy that no scan has been through.
        self.is_fresh_copy = False
        self._started_ns = time.time_ns()
        #: A count that goes up while clients read.
        self.opened = 0
        #: How often findings could not be written down.
        self.unrecorded = 0
        self._examining: dict[str, trio.Event] = {}
        #: Files known to be corrupt, so that not every request hashes them again.
        self._corrupt: dict[str, Finding] = {}

    async def open(self, name: str, selection: Selection = WHOLE) -> Resolved:
        """Return the committed version with its content. The caller closes it.

        If the selection says ``verify``, a file that fails comes back as damaged.
        """
        self.opened += 1
        if self._locks.owner(name) is None and (kept := self._recent.get(name)):
            return Resolved(kept.entry, kept.content)
        try:
            version = await self._open(name)
            entry, source, seen, crc32 = version
            if not (selection.verify and entry and isinstance(source, int)):
                return version
            if entry.damage:
                return version
            try:
                quick = crc32 if selection.checks else None
                verified = await self._verify(entry, source, seen, quick)
            finally:
                version.close()
        except OSError as error:
            raise self._failures.read_failed(name, error) from error
        if verified is not None:
            return Resolved(entry, verified)
        await self.refresh_rows([name], verify=True)
        return Resolved(entry._replace(damage=CORRUPT), None)

    def read_now(self, name: str, selection: Selection) -> tuple[Entry, bytes] | None:
        """Return a small file that nobody is writing, if all is well with it."""
        if self._locks.owner(name):
            return None
        self.opened += 1
        if kept := self._recent.get(name):
            return kept.entry, kept.content
        row = self._catalog.get(name)
        if row is None or self._journal.stuck:
            return None
        entry, _, _, crc32 = row
        if not entry.sha512 or entry.size > _AT_ONCE:
            return None
        if selection.verify and entry.size > SMALL and not (selection.checks and crc32):
            return None  # hashing it takes a thread
        try:
            if (opened := self._tree.open(name)) is None:
                return None
            try:
                if not hand_edits.agrees(
                    row, seen := hand_edits.fingerprint(opened[1])
                ):
                    return None
                if selection.unless_digest == entry.sha512 and not selection.verify:
                    return entry, b""
                content = os.read(opened[0], entry.size)
            finally:
                os.close(opened[0])
        except OSError:
            return None
        if len(content) != entry.size:
            return None
        if selection.verify and entry.size > SMALL:
            return (entry, content) if zlib.crc32(content) == crc32 else None
        if selection.verify:
            if hashlib.sha512(content).hexdigest() != entry.sha512:
                return None
            self._recent.keep(entry, content, seen)
        return entry, content

    async def entry(self, name: str) -> Entry | None:
        """Return the committed version, which may be a tombstone."""
        version = await self.open(name)
        version.close()
        return version.entry

    async def refresh_rows(
        self, names: Iterable[str], *, verify: bool = False
    ) -> tuple[list[Finding], dict[str, str]]:
        """Bring the rows of `names` up to date.

        Return the findings, and why each unreadable file is so.
        """
        rows = {}
        for name in names:
            await self._locks.settled(name)
            unknown = name in self._journal.stuck or self._is_in_doubt(name)
            if not (unknown or self._inner_states.contain(name)):
                rows[name] = self._catalog.get(name)
        found: list[Finding | None] = []
        unreadable = {}

        def examine_all() -> None:
            for name, row in rows.items():
                try:
                    found.append(self._examine_now(name, row, verify))
                except OSError as error:
                    unreadable[name] = error

        await self._workers.run("survey", examine_all)
        for name, error in unreadable.items():
            if rows[name]:
                self._failures.read_failed(name, error)
        reasons = {name: reason(error) for name, error in unreadable.items()}
        return await self._record([item for item in found if item]), reasons

    async def _open(self, name: str) -> Resolved:
        finding = self._corrupt.get(name)
        attempts = 0
        while attempts < _ATTEMPTS:
            await self._locks.resolved(name)
            await self._locks.settled(name)
            if self._is_in_doubt(name):
                raise Busy(
                    f"a commit of {name!r} is in doubt until a proxy resolves it"
                )
            row = self._catalog.get(name)
            if version := self._open_if_known(name, row, finding):
                return version
            if self._inner_states.contain(name):
                return Resolved(None, None)
            if name in self._examining:
                await self._examining[name].wait()
            else:
                attempts += 1
                finding = await self._examine(name, row)
        raise StorageError(f"{name!r} is being changed on the server's disk")

    def _is_in_doubt(self, name: str) -> bool:
        owner = self._locks.owner(name)
        return owner is not None and owner.in_doubt is not None

    async def _verify(
        self, entry: Entry, fd: int, seen: Fingerprint, crc32: int | None
    ) -> bytes | int | None:
        """Return the content or a new descriptor, unless the digest is wrong."""
        if crc32 is not None and zlib.crc32(os.pread(fd, entry.size, 0)) == crc32:
            return os.dup(fd)
        if entry.size > SMALL:
            step = self._workers.step
            digest = await self._workers.run("examine", hand_edits.digest_of, fd, step)
            return os.dup(fd) if digest == entry.sha512 else None
        content = os.pread(fd, entry.size, 0)
        if hashlib.sha512(content).hexdigest() != entry.sha512:
            return None
        if seen:
            self._recent.keep(entry, content, seen)
        return content

    def _open_if_known(
        self, name: str, row: Row | None, finding: Finding | None
    ) -> Resolved | None:
        """Open a file that needs no hashing. With no await, no commit can intervene."""
        if row and (stuck := self._journal.stuck.get(name)):
            source = self._journal.open_stuck(stuck.record)
            if row.entry.deleted or source is not None:
                return Resolved(row.entry, source)
        fd, found = self._tree.open(name) or (None, None)
        seen = hand_edits.fingerprint(found)
        if finding and finding.seen == seen and row in (finding.before, finding.after):
            row = finding.after  # true even if a full disk kept it from the catalog
        elif not hand_edits.agrees(row, seen):
            Resolved(None, fd).close()
            return None
        return Resolved(row.entry, fd, seen, row.crc32) if row else Resolved(None, fd)

    async def _examine(self, name: str, row: Row | None) -> Finding | None:
        # Other readers of the name wait for this hash instead of repeating it.
        self._examining[name] = trio.Event()
        try:
            finding = await self._workers.run(
                "examine", self._examine_now, name, row, False
            )
            if finding:
                await self._record([finding])
            return finding
        finally:
            self._examining.pop(name).set()

    def _examine_now(self, name: str, row: Row | None, verify: bool) -> Finding | None:
        step = self._workers.step
        finding = hand_edits.examine(self._tree, name, row, step, verify=verify)
        if finding:
            finding = hand_edits.without_shared_edits(finding, self._layout)
        if finding and self.is_fresh_copy:
            finding = hand_edits.without_leftovers(finding, self._started_ns)
        if finding and self._identity.is_replica:
            return hand_edits.without_edits(finding)
        return finding

    async def _record(self, found: list[Finding]) -> list[Finding]:
        """Write the rows that changed. Return the findings that are still true."""
        news = [item for item in found if item.after != item.before or item.unwanted]
        for item in news:
            if item.before is None:
                self._catalog.stored.confirm_absent(item.name)
        overtaken: set[str] = set()
        # The pool may share a corrupt file, and must not trust it after a repair.
        doubted = [
            (item.after.entry.sha512, item.after.entry.attributes.executable)
            for item in news
            if item.after and item.after.entry.damage == CORRUPT
        ]

        def confirm(rows: dict[str, Row]) -> None:
            for item in news:
                if not self._holds(item, rows.get(item.name)):
                    overtaken.add(item.name)
                elif item.unwanted:
                    why = "was changed by hand, or is left from an older copy"
                    self._conflicts.set_aside(item.name, why)

        async def plan(update: Update) -> None:
            update.by_hand = True
            rows = self._catalog.rows(item.name for item in news)
            await self._workers.run("commit", confirm, rows)
            for item in sorted(news, key=lambda item: item.name):
                if item.after and item.name not in overtaken:
                    row = item.after._replace(change=item.after.change or update.change)
                    update.add(row, item.before, None)

        if news:
            try:
                if doubted:
                    await self._pool_files.doubt(doubted)
                await self._checkpointer.make_room()
                await self._writer.submit(plan, alone=True)
            except NetfsError as error:
                log.warning("cannot record changes made by hand: %s", error)
                self.unrecorded += 1
            else:
                for item in news:
                    if item.name not in overtaken:
                        hand_edits.report(item)
        found = [item for item in found if item.name not in overtaken]
        for item in found:
            self._corrupt.pop(item.name, None)
            if item.after != item.before:
                self._recent.forget(item.name)
            if item.after and item.after.entry.damage == CORRUPT:
                if len(self._corrupt) >= _CORRUPT_KEPT:
                    del self._corrupt[next(iter(self._corrupt))]
                self._corrupt[item.name] = item
        return found

    def _holds(self, finding: Finding, row: Row | None) -> bool:
        """Whether a finding is still true. Call it between two commits."""
        name = finding.name
        if name in self._journal.stuck or row != finding.before:
            return False
        with contextlib.suppress(OSError):
            return hand_edits.fingerprint(self._tree.lstat(name)) == finding.seen
        return False


class FolderDownload:
    """A :class:`~netfs.core.streams.Download` of an open file, which it closes."""

    def __init__(self, version: Resolved, selection: Selection) -> None:
        assert version.entry and version.source is not None
        self._version: Resolved | None = version
        self._source = version.source
        self.entry = version.entry
        self.length = selection.length_in(self.entry)
        self._offset = selection.offset
        self._end = selection.offset + self.length

    async def next_piece(self) -> bytes | FileSpan | None:
        offset, length = self._offset, min(self._end - self._offset, _SPAN)
        self._offset += length
        if not length:
            return None
        if isinstance(self._source, bytes):
            return self._source[offset : offset + length]
        if length > SMALL:
            return FileSpan(self._source, offset, length)
        # As bytes, so that the whole reply leaves in one packet.
        try:
            data = os.pread(self._source, length, offset)
        except OSError as error:
            raise from_os_error(error, f"read {self.entry.name!r}") from error
        if len(data) < length:
            raise Damaged(f"{self.entry.name!r} shrank while it was being read")
        return data

    async def aclose(self) -> None:
        version, self._version = self._version, None
        if version:
            version.close()
