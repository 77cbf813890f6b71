"""The steps of a check and of a rebuild. Everything here blocks."""

import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice

from netfs.core.filetree import FileTree
from netfs.errors import StorageError, from_os_error
from netfs.stores.folder import backup_marker, formats
from netfs.stores.folder.catalog import wal
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.catalog.damage import CatalogDamage, StateDamaged
from netfs.stores.folder.catalog.reader import (
    CatalogReader,
    JournalRecord,
    LogPosition,
    Row,
)
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.check.files import FileChecker
from netfs.stores.folder.check.report import CheckReport, Remark
from netfs.stores.folder.check.salvage import Salvage, open_logs
from netfs.stores.folder.commitlog import recovery
from netfs.stores.folder.commitlog.files import follow
from netfs.stores.folder.edits import hand_edits
from netfs.stores.folder.layout import FolderLayout
from netfs.util import disk

Progress = Callable[[int, int | None], None]

#: Rows to a write.
_BATCH = 1000


def check_folder(folder: str, rebuild: bool, progress: Progress) -> CheckReport:
    """Examine a stopped folder. Unless asked to `rebuild`, change nothing in it."""
    layout = FolderLayout(folder)
    try:
        layout.require_served()
        misplaced = [
            Remark("catalog", os.path.relpath(path, folder), "the wrong kind of file")
            for path in layout.misplaced()
        ]
        if misplaced and not rebuild:
            return CheckReport(damage=misplaced)
        for path in layout.misplaced():
            os.rename(path, f"{path}.replaced-{os.urandom(2).hex()}")
        with contextlib.ExitStack() as cleanup:
            lock = (
                layout.locked(any_format=True)
                if rebuild
                else layout.locked_for_reading()
            )
            cleanup.enter_context(lock)
            tree = FileTree(layout.root, access_times=False)
            cleanup.callback(tree.close)
            checker = FolderChecker(layout, tree, progress)
            report = checker.rebuild() if rebuild else checker.check()
            report.mended += misplaced
            return report
    except OSError as error:
        raise from_os_error(error, f"check {error.filename or folder!r}") from error


class FolderChecker:
    """One check or rebuild of a locked folder."""

    def __init__(
        self, layout: FolderLayout, tree: FileTree, progress: Progress
    ) -> None:
        self._layout, self._tree, self._progress = layout, tree, progress
        self._report = CheckReport()
        self._format: int | None = None
        self._use_wal = wal.has_content(layout)
        self._is_copy = False

    def check(self) -> CheckReport:
        if os.path.exists(self._layout.rebuilt):
            raise StorageError("a rebuild was interrupted; run it again, or a server")
        with contextlib.ExitStack() as cleanup:
            if state := self._check_state(cleanup):
                files = self._file_checker(state[0])
                files.check_pool()
                for _ in chain(
                    files.check_rows(state[1]), files.check_others({}, False)
                ):
                    pass
                return self._report
        with tempfile.TemporaryDirectory(prefix="netfs-check-") as place:
            self._build(os.path.join(place, "catalog.db"))
        return self._report

    def rebuild(self) -> CheckReport:
        layout, report = self._layout, self._report
        formats.finish_rebuild(layout)
        with contextlib.ExitStack() as cleanup:
            self._check_state(cleanup)
        with tempfile.TemporaryDirectory(dir=layout.staging) as place:
            damaged_pool = self._build(draft := os.path.join(place, "catalog.db"))
            report.kept = self._keep_aside()
            for inode, path in damaged_pool.items():
                if ".damaged-" not in path:
                    name = os.path.basename(path)
                    key = name[:128], name[128:130] == ".x"
                    os.rename(path, layout.damaged_pooled(*key, inode))
            disk.sync_path(draft)
            os.rename(draft, layout.rebuilt)
            disk.sync_path(layout.state)
        formats.finish_rebuild(layout)
        found, report.damage = report.damage, []
        for each in found:
            left = each.part in ("file", "backup") or each.what.startswith("unreadable")
            (report.damage if left else report.mended).append(each)
        return report

    def _check_state(
        self, cleanup: contextlib.ExitStack
    ) -> tuple[FolderCatalog, dict[str, JournalRecord]] | None:
        """Check catalog and log. Return what they hold, if that is sound format 2."""
        layout, stored = self._layout, None
        with self._reporting("catalog", layout.format):
            self._format = layout.read_format()
        with self._reporting("catalog", layout.catalog):
            formats.require_catalog(layout)
            if wal.is_stale(layout):
                self._use_wal = False
                self._note("catalog", layout.wal, "left from an older copy; not used")
            cleanup.enter_context(wal.leaving_no_index(layout))
            how = wal.WITH_WAL if self._use_wal else wal.ALONE
            stored = CatalogReader(layout.catalog, CatalogDamage(), how)
            cleanup.callback(stored.close)
            self._format = formats.format_of(self._format, stored, layout.has_log())
            if self._format == 1:
                self._is_copy = formats.looks_copied(layout)
                stored.verify_structure(lambda: None)
                return None
            state, stored.damage = stored.state(), CatalogDamage()
            self._is_copy = not os.path.exists(layout.lock) or (
                state.home != layout.home()
            )
            with self._reporting("log", layout.logs[0][:-1] + "*"):
                found = follow(open_logs(layout, cleanup), state)
                appends = [data for _, data in found if data is not None]
            stored.verify(lambda: None)
        if stored is None or self._report.damage:
            return None
        catalog = FolderCatalog(stored)
        records = {each.name: each for each in recovery.read_log(appends, catalog)}
        if records:
            what = f"a server will complete the commits to {len(records)} files"
            self._note("log", layout.logs[0][:-1] + "*", what)
        return catalog, records

    def _build(self, path: str) -> Mapping[int, str]:
        """Make a catalog at `path`. Return the pool's damaged files, by inode."""
        layout = self._layout
        lost = any(each.part != "pool" for each in self._report.damage)
        salvage = Salvage(layout, self._format != 1, self._use_wal)
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        with contextlib.closing(CatalogWriter(path, CatalogDamage())) as new:
            new.set_up()
            new.create()
            known = not self._is_copy and os.path.exists(layout.lock)
            new.upgrade(
                LogPosition(os.urandom(16), 0, 0), layout.home() if known else ""
            )
            new.write(salvage.fill)
            # After damage, a record may be older than a commit that is lost.
            records = {
                name: record
                for name, record in salvage.records.items()
                if not (lost and hand_edits.is_in_the_way(self._tree, record, False))
            }
            files = self._file_checker(FolderCatalog(new))
            files.commits_are_lost = any(r.part == "log" for r in self._report.damage)
            files.check_pool()
            rows = chain(
                files.check_rows(records),
                files.check_others(salvage.lost_files(self._tree), lost),
            )
            new.write(lambda _: _record(new, rows, records))
        return files.damaged_pool

    def _file_checker(self, catalog: FolderCatalog) -> FileChecker:
        lacking = backup_marker.shortfall(self._layout, catalog)
        self._report.damage += [Remark("backup", *each) for each in lacking]
        return FileChecker(
            self._layout,
            self._tree,
            catalog,
            self._report,
            self._progress,
            self._is_copy,
        )

    def _keep_aside(self) -> str:
        layout = self._layout
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        folder = os.path.join(layout.state, f"replaced-{now}-{os.urandom(2).hex()}")
        disk.make_folder(folder)
        for path in filter(os.path.exists, [layout.catalog, layout.wal, *layout.logs]):
            kept = os.path.join(folder, os.path.basename(path))
            try:
                os.link(path, kept)
            except OSError:
                shutil.copyfile(path, kept)
                disk.sync_path(kept)
        disk.sync_path(folder)
        return folder

    @contextlib.contextmanager
    def _reporting(self, part: str, path: str) -> Iterator[None]:
        try:
            yield
        except StateDamaged as error:
            name = os.path.relpath(path, self._layout.root)
            self._report.damage.append(Remark(part, name, error.what))

    def _note(self, part: str, path: str, what: str) -> None:
        name = os.path.relpath(path, self._layout.root)
        self._report.notes.append(Remark(part, name, what))


def _record(
    new: CatalogWriter, rows: Iterator[Row], records: Mapping[str, JournalRecord]
) -> None:
    change = new.last_change() + 1
    while some := list(islice(rows, _BATCH)):
        new.put(
            (row._replace(change=row.change or change) for row in some), lambda: None
        )
    new.replace_journal(records.values())
