"""Finds a name's committed version, allowing for people who touch the folder."""

import contextlib
import hashlib
import logging
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import trio

from netfs.core.records import CORRUPT, Entry
from netfs.errors import NetfsError, StorageError, from_os_error, reason
from netfs.stores.folder import hand_edits
from netfs.stores.folder.catalog.reader import CatalogReader, Row
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.hand_edits import Finding, Fingerprint
from netfs.stores.folder.staging import SMALL

if TYPE_CHECKING:
    from netfs.stores.folder.parts import Parts

log = logging.getLogger("netfs.folder")

#: How often a file may change under a hash before a reader gives up.
_ATTEMPTS = 4
#: A megabyte or so of findings.
_CORRUPT_KEPT = 1000


class Resolved(NamedTuple):
    entry: Entry | None
    #: The content, or an open descriptor to read it from.
    source: bytes | int | None
    #: Of the descriptor's file, if that is in place under its name.
    seen: Fingerprint = None

    def close(self) -> None:
        if isinstance(self.source, int):
            os.close(self.source)


class Resolver:
    def __init__(self, parts: "Parts") -> None:
        self._tree, self._catalog, self._locks = parts.tree, parts.catalog, parts.locks
        self._journal, self._writer = parts.journal, parts.writer
        self._standing, self._conflicts = parts.standing, parts.conflicts
        self._workers, self._recent = parts.workers, parts.recent
        self._layout, self._pool = parts.layout, parts.pool
        #: A count that goes up while clients read.
        self.opened = 0
        self._examining: dict[str, trio.Event] = {}
        #: Rotten files, so that not every request hashes them again.
        self._corrupt: dict[str, Finding] = {}

    async def open(self, name: str, verify: bool = False) -> Resolved:
        """Return the committed version with its content. The caller closes it.

        With `verify`, a file that has rotted comes back as damaged.
        """
        self.opened += 1
        if self._locks.owner(name) is None and (kept := self._recent.get(name)):
            return Resolved(kept.entry, kept.content)
        try:
            version = await self._open(name)
            entry, source, _ = version
            if not (verify and entry and not entry.damage and isinstance(source, int)):
                return version
            try:
                verified = await self._verify(entry, source, version.seen)
            finally:
                version.close()
        except OSError as error:
            raise from_os_error(error, f"read {name!r}") from error
        if verified is not None:
            return Resolved(entry, verified)
        await self.survey([name], verify=True)
        return Resolved(entry._replace(damage=CORRUPT), None)

    async def entry(self, name: str) -> Entry | None:
        """Return the committed version, which may be a tombstone."""
        version = await self.open(name)
        version.close()
        return version.entry

    async def survey(
        self, names: Iterable[str], *, verify: bool = False
    ) -> tuple[list[Finding], dict[str, str]]:
        """Bring the rows of `names` up to date.

        Return the findings, and why each unreadable file is so.
        """
        rows = {}
        for name in names:
            await self._locks.settled(name)
            if name not in self._journal.stuck:
                rows[name] = self._catalog.get(name)
        found: list[Finding | None] = []
        unreadable = {}

        def examine_all() -> None:
            for name, row in rows.items():
                try:
                    found.append(self._examine_now(name, row, verify))
                except OSError as error:
                    unreadable[name] = reason(error)

        await self._workers.run("survey", examine_all)
        return await self._record([item for item in found if item]), unreadable

    async def _open(self, name: str) -> Resolved:
        finding = self._corrupt.get(name)
        attempts = 0
        while attempts < _ATTEMPTS:
            await self._locks.settled(name)
            row = self._catalog.get(name)
            if version := self._open_if_known(name, row, finding):
                return version
            if name in self._examining:
                await self._examining[name].wait()
            else:
                attempts += 1
                finding = await self._examine(name, row)
        raise StorageError(f"{name!r} is being changed on the server's disk")

    async def _verify(
        self, entry: Entry, fd: int, seen: Fingerprint
    ) -> bytes | int | None:
        """Return the content or a new descriptor, unless the digest is wrong."""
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
        """Must not await: that is what makes the row and the file belong together."""
        if row and (stuck := self._journal.stuck.get(name)):
            source = self._journal.open_stuck(stuck.record, self._catalog)
            if row.entry.deleted or source is not None:
                return Resolved(row.entry, source)
        fd, found = self._tree.open(name) or (None, None)
        seen = hand_edits.fingerprint(found)
        if finding and finding.seen == seen and row in (finding.before, finding.after):
            row = finding.after  # true even if a full disk kept it from the catalog
        elif not hand_edits.agrees(row, seen):
            Resolved(None, fd).close()
            return None
        return Resolved(row.entry if row else None, fd, seen)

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
        if finding and self._standing.is_replica:
            return hand_edits.without_edits(finding)
        return finding

    async def _record(self, found: list[Finding]) -> list[Finding]:
        """Write what is news. Return the findings that were not overtaken."""
        news = [item for item in found if item.after != item.before or item.intruder]
        overtaken: set[str] = set()
        # The pool may share the file, and must doubt it even once the name is mended.
        doubted = [
            (item.after.entry.sha512, item.after.entry.attributes.executable)
            for item in news
            if item.after and item.after.entry.damage == CORRUPT
        ]
        for key in doubted:
            self._pool.forget(key)

        def record(catalog: CatalogWriter) -> None:
            for key in doubted:
                catalog.drop_from_pool(key)
            overtaken.update(i.name for i in news if not self._holds(i, catalog))
            for item in news:
                if item.after and item.name not in overtaken:
                    if item.intruder:
                        self._conflicts.set_aside(item.name, "was changed by hand")
                    change = item.after.change or catalog.last_change() + 1
                    catalog.put(item.after._replace(change=change))

        if news:
            try:
                await self._writer.submit(record)
            except NetfsError as error:
                log.warning("cannot record changes made by hand: %s", error)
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

    def _holds(self, finding: Finding, catalog: CatalogReader) -> bool:
        """In the writer, where no commit is half-way."""
        name = finding.name
        if name in self._journal.stuck or catalog.get(name) != finding.before:
            return False
        with contextlib.suppress(OSError):
            return hand_edits.fingerprint(self._tree.lstat(name)) == finding.seen
        return False
