"""Reads every file of a stopped folder, and compares it with its row."""

import contextlib
import errno
import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice

from netfs.core import stamps
from netfs.core.filetree import FileTree
from netfs.core.names import SERVICE_FOLDER, normalise_stored
from netfs.core.records import CORRUPT, MISSING, Entry
from netfs.errors import InvalidName, reason
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.reader import JournalRecord, Row
from netfs.stores.folder.check.report import CheckReport, Remark
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.edits.hand_edits import NEW, Finding
from netfs.stores.folder.edits.nested import InnerStates
from netfs.stores.folder.layout import FolderLayout
from netfs.util import disk

_BATCH = 500
_READ_SIZE = 1 << 20


class FileChecker:
    """Hashes the pool and the files, and reports on them. All this blocks."""

    def __init__(
        self,
        layout: FolderLayout,
        tree: FileTree,
        catalog: FolderCatalog,
        report: CheckReport,
        progress: Callable[[int, int | None], None],
        is_copy: bool,
    ) -> None:
        self._layout, self._tree, self._catalog = layout, tree, catalog
        self._report, self._progress, self._is_copy = report, progress, is_copy
        # A backend and a backup hold only what was sent to them.
        self._edits_are_damage = catalog.stored.identity()[1] or os.path.exists(
            layout.backup
        )
        self.commits_are_lost = False
        #: These may have the old file or the new one, until a proxy has said which.
        self._undecided = {
            row.entry.name for each in catalog.accepted.values() for row in each.rows
        }
        #: The digests of files that have several names, by inode.
        self._shared: dict[int, bytes] = {}
        #: For the damaged files of the pool, by inode: the path.
        self.damaged_pool: dict[int, str] = {}

    def check_pool(self) -> None:
        for folder, _, names in os.walk(self._layout.pool):
            for name in names:
                path = os.path.join(folder, name)
                try:
                    with open(path, "rb", buffering=0) as file:
                        found = os.fstat(file.fileno())
                        if self._digest(file.fileno(), found) == name[:128]:
                            continue
                    what, self.damaged_pool[found.st_ino] = CORRUPT, path
                except OSError as error:
                    what = f"unreadable ({reason(error)})"
                if ".damaged-" not in name:  # else it is known, and no longer used
                    name = os.path.relpath(path, self._layout.root)
                    self._report.damage.append(Remark("pool", name, what))

    def check_rows(self, records: Mapping[str, JournalRecord]) -> Iterator[Row]:
        """Yield the rows that should change. `records` are yet to be carried out."""
        after = ""
        while rows := self._catalog.versions("", after, _BATCH):
            for row in rows:
                name = after = row.entry.name
                self._report.files += not row.entry.deleted
                self._report.size += row.entry.size
                if name in self._undecided:
                    continue
                if name in records and self._awaits_recovery(records[name]):
                    continue
                finding = self._examine(name, row)
                if finding and finding.after and (new := self._judge(finding)) != row:
                    yield new
                self._progress(self._report.size, self._catalog.size)

    def check_others(
        self, digest_starts: Mapping[str, set[bytes]], rows_are_lost: bool
    ) -> Iterator[Row]:
        """Yield rows for the files that have none."""
        absent, inner = set(digest_starts), InnerStates(self._tree, self._catalog)
        walk = self._names()
        while names := list(islice(walk, _BATCH)):
            known = self._catalog.rows(names)
            for name in names:
                absent.discard(name)
                if name in known or name in self._undecided or inner.contain(name):
                    continue
                finding = self._examine(name, None)
                if not (finding and finding.after and finding.seen):
                    continue
                self._report.files += 1
                self._report.size += finding.after.entry.size
                if rows_are_lost:
                    self._report.lost_attributes.append(name)
                else:
                    self._note(name, "new; a server will take it in")
                starts = digest_starts.get(name)
                yield self._unless_corrupt(finding.after, finding.seen[0], starts)
        for name in sorted(absent):
            self._report.damage.append(Remark("file", name, MISSING))
            digest = _padded(min(digest_starts[name]))
            entry = Entry(name, 0, digest, 0, stamps.adopted(0, digest), damage=MISSING)
            yield Row(entry, NEW, 0)

    def _unless_corrupt(self, row: Row, inode: int, starts: set[bytes] | None) -> Row:
        """Use what the pool and the old catalog's index still know about a file."""
        digest = row.entry.sha512
        if inode in self.damaged_pool:
            digest = os.path.basename(self.damaged_pool[inode])[:128]
        elif starts and not bytes.fromhex(digest).startswith(tuple(starts)):
            digest = _padded(min(starts))
        else:
            return row
        self._report.damage.append(Remark("file", row.entry.name, CORRUPT))
        # With the lowest stamp, so that it replaces no other backend's copy.
        stamp = stamps.adopted(0, digest)
        entry = row.entry._replace(sha512=digest, stamp=stamp, damage=CORRUPT)
        return row._replace(entry=entry)

    def _judge(self, finding: Finding) -> Row:
        """Report as a server would judge, and return the row to record."""
        name, before = finding.name, finding.before
        finding = hand_edits.without_shared_edits(finding, self._layout)
        if self._is_copy:
            finding = hand_edits.without_leftovers(finding, time.time_ns())
        assert before and finding.after
        after = finding.after
        if finding.unwanted and before.entry.deleted:
            self._note(name, "left from an older copy; a server will set it aside")
        elif finding.unwanted:
            self._report.damage.append(Remark("file", name, "an older version"))
        elif after.entry.damage:
            self._report.damage.append(Remark("file", name, after.entry.damage))
        elif after.change == NEW and self._edits_are_damage:
            self._report.damage.append(Remark("file", name, "changed by hand"))
        elif after.change == NEW and self.commits_are_lost:
            self._note(
                name, "changed by hand or by a lost commit; it cannot be verified"
            )
            self._report.lost_attributes.append(name)
        elif after.change == NEW:
            self._note(name, "changed by hand; a server will serve it as it is")
        # A server deals with those, as it would have without a rebuild.
        return before if finding.unwanted or after.change == NEW else after

    def _awaits_recovery(self, record: JournalRecord) -> bool:
        """Whether a start will replace the file. If so, check the new content."""
        digest = record.row.entry.sha512
        if record.body is not None:
            digest = hashlib.sha512(record.body).hexdigest()
        elif record.staged:
            try:
                with open(f"{self._layout.staging}/{record.staged}", "rb") as file:
                    digest = self._digest(file.fileno(), os.fstat(file.fileno()))
            except FileNotFoundError:
                return False
        if digest != record.row.entry.sha512:
            self._report.damage.append(Remark("file", record.name, CORRUPT))
        return True

    def _examine(self, name: str, row: Row | None) -> Finding | None:
        live = row if row and not row.entry.deleted else None
        try:
            if (opened := self._tree.open(name)) is None:
                return Finding(
                    name, row, None, live and hand_edits.marked(live, MISSING)
                )
            with open(opened[0], "rb", buffering=0) as file:
                digest = self._digest(file.fileno(), opened[1])
        except OSError as error:
            if live and error.errno == errno.EIO:
                return Finding(name, row, None, hand_edits.marked(live, CORRUPT))
            what = f"unreadable ({reason(error)})"
            self._report.damage.append(Remark("file", name, what))
            return None
        after = hand_edits.judge(name, row, opened[1], digest)
        return Finding(name, row, hand_edits.fingerprint(opened[1]), after)

    def _digest(self, fd: int, found: os.stat_result) -> str:
        if known := self._shared.get(found.st_ino):
            return known.hex()
        disk.release_cache(fd)  # to read the disk, not the page cache
        digest = hashlib.sha512()
        while data := os.read(fd, _READ_SIZE):
            digest.update(data)
        if found.st_nlink > 1:
            self._shared[found.st_ino] = digest.digest()
        return digest.hexdigest()

    def _names(self) -> Iterator[str]:
        for name, kind in chain(self._tree.walk(), self._tree.walk(SERVICE_FOLDER)):
            if isinstance(kind, OSError):
                what = f"a folder that cannot be read ({reason(kind)})"
                self._report.damage.append(Remark("file", name, what))
            elif kind == stat.S_IFREG:
                with contextlib.suppress(InvalidName):
                    yield normalise_stored(name)

    def _note(self, name: str, what: str) -> None:
        self._report.notes.append(Remark("file", name, what))


def _padded(start: bytes) -> str:
    """Stand in for a digest of which only the start is known. No file has it."""
    return start.hex().ljust(128, "0")
