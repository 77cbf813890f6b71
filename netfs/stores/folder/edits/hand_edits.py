"""Detects files that were changed, added or damaged behind the server's back."""

import contextlib
import errno
import hashlib
import logging
import os
import stat
from collections.abc import Callable
from typing import NamedTuple

from netfs.core import stamps
from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.core.records import CORRUPT, MISSING, PLAIN, Entry
from netfs.stores.folder.catalog.reader import JournalRecord, Row
from netfs.stores.folder.layout import FolderLayout
from netfs.util import disk

log = logging.getLogger("netfs.folder")

_READ_SIZE = 1 << 20
#: The change number of a row that is a new version, until it is recorded.
NEW = 0
#: A file modified this long after a commit is not from that commit or an earlier
#: one, even on a file system with coarse times.
_CLOCK_SLACK_NS = 2 * 10**9
#: The kernel's clock for files lags the real one by up to this much.
_TICK_NS = 10**7
#: What archives and other file systems round times to, in nanoseconds.
_ROUNDINGS = (100, 10**3, 10**6, 10**7, 10**9, 2 * 10**9)

#: Inode, size, mtime and ctime.
Fingerprint = tuple[int, int, int, int] | None


class Finding(NamedTuple):
    """The result of comparing a file with its row.

    Given the row `before` and the file `seen`, the row should be `after`.
    """

    name: str
    before: Row | None
    seen: Fingerprint
    after: Row | None
    #: The file must not be served, and is to be moved to conflicts.
    unwanted: bool = False


def fingerprint(found: os.stat_result | None) -> Fingerprint:
    if found is None or not stat.S_ISREG(found.st_mode):
        return None
    if not -(2**63) <= (mtime_ns := found.st_mtime_ns) < 2**63:
        mtime_ns = _mtime(found)
    return found.st_ino, found.st_size, mtime_ns, found.st_ctime_ns


def _mtime(found: os.stat_result) -> int:
    """Within an int64, which ends in the year 2262."""
    return min(max(found.st_mtime_ns, -(2**63)), 2**63 - 1)


def agrees(row: Row | None, seen: Fingerprint) -> bool:
    """Whether the row describes the file, as far as one can tell without hashing."""
    if row is None or row.entry.deleted or row.entry.damage == MISSING:
        return seen is None
    return _unchanged(row, seen) and not row.entry.damage


def examine(
    tree: FileTree,
    name: str,
    row: Row | None,
    step: Callable[[], None],
    *,
    verify: bool,
) -> Finding | None:
    """Hash the file if it is in doubt, or if `verify`. None if it is changing."""
    step()
    seen = fingerprint(tree.lstat(name))
    if agrees(row, seen) and not (verify and seen):
        return Finding(name, row, seen, row)
    opened = tree.open(name)
    if opened is None:
        live = row and not row.entry.deleted
        return Finding(name, row, None, marked(row, MISSING) if row and live else row)
    fd, found = opened
    seen = fingerprint(found)
    try:
        if verify:
            disk.release_cache(fd)  # to read the disk, not the page cache
        digest = digest_of(fd, step)
        if fingerprint(os.fstat(fd)) != seen:
            return None
    except OSError as error:
        if error.errno != errno.EIO or row is None or row.entry.deleted:
            raise
        return Finding(name, row, seen, marked(row, CORRUPT))
    finally:
        os.close(fd)
    return Finding(name, row, seen, judge(name, row, found, digest))


def without_edits(finding: Finding) -> Finding:
    """Turn a hand edit into damage, as a replica must: the others lack the edit."""
    before, after = finding.before, finding.after
    if before is None or after is None or after.change != NEW:
        return finding
    after = before if before.entry.deleted else marked(before, MISSING)
    return finding._replace(after=after, unwanted=True)


def without_shared_edits(finding: Finding, layout: FolderLayout) -> Finding:
    """Turn a hand edit into damage, if other names share the file's content."""
    before, after, seen = finding.before, finding.after, finding.seen
    if before and after and seen and after.change == NEW and not before.entry.deleted:
        entry = before.entry
        if layout.is_shared(entry.sha512, entry.attributes.executable, seen[0]):
            return finding._replace(after=marked(before, CORRUPT))
    return finding


def without_leftovers(finding: Finding, started_ns: int) -> Finding:
    """In a fresh copy of a folder, turn into damage what only looks like a hand edit.

    A copy over an older one keeps files that have been deleted since, and those that
    the copying tool took for unchanged. A plain ``cp`` gives corrupt files new times.
    """
    before, after, seen = finding.before, finding.after, finding.seen
    if not (before and after and seen) or after.change != NEW or seen[3] >= started_ns:
        return finding
    if before.entry.damage == CORRUPT:
        return finding._replace(after=before._replace(disk_mtime_ns=seen[2]))
    committed = stamps.time_ns(before.entry.stamp) - _TICK_NS
    return without_edits(finding) if seen[2] < committed else finding


def was_moved_in(tree: FileTree, name: str, since_ns: int) -> bool:
    """Whether a folder above `name` was renamed, which no time of a file shows."""
    with contextlib.suppress(OSError):
        for found in filter(None, map(tree.lstat, ancestors(name))):
            # A change to a folder's entries sets both times, and a rename only one.
            if since_ns < found.st_ctime_ns != found.st_mtime_ns:
                return True
    return False


def is_in_the_way(tree: FileTree, record: JournalRecord, moved_in: bool) -> bool:
    """Whether a replay of `record` would destroy a file that a person put there."""
    found = tree.lstat(record.name)
    if found is None or not stat.S_ISREG(found.st_mode):
        return False
    edited = found.st_mtime_ns > record.time_ns + _CLOCK_SLACK_NS
    touched = edited or moved_in or changed_since(found, record.time_ns)
    return touched and not is_own(tree, record)


def is_own(tree: FileTree, record: JournalRecord) -> bool:
    """Whether the file at a record's name is the one that the record put there."""
    if not record.staged or (opened := tree.open(record.name)) is None:
        return False
    with open(opened[0], "rb") as file:
        if _unchanged(record.row, fingerprint(opened[1])):
            return True
        if record.body is None or opened[1].st_size > len(record.body):
            return False
        # A power cut may have left zeros in place of some of the commit's own bytes.
        pairs = zip(file.read(len(record.body)), record.body, strict=False)
        return all(byte in (0, wanted) for byte, wanted in pairs)


def changed_since(found: os.stat_result, time_ns: int) -> bool:
    """Copying tools restore a file's mtime, but cannot restore its ctime."""
    return found.st_ctime_ns > time_ns


def report(finding: Finding) -> None:
    """Log what a person would want to know about a recorded finding."""
    name, before, after = finding.name, finding.before, finding.after
    if after is None or before is None:
        log.debug("adopted %r", name)
    elif after.entry.damage:
        log.error("%r is %s", name, after.entry.damage)
    elif after.change == NEW:
        log.warning("%r was changed by hand; serving what is there now", name)
    elif before.entry.damage:
        log.info("%r is sound again", name)


def judge(name: str, row: Row | None, found: os.stat_result, digest: str) -> Row:
    """Return the row for a file that has this digest."""
    mtime_ns = _mtime(found)
    if row is None:
        stamp, attributes = stamps.adopted(mtime_ns, digest), PLAIN
    elif row.entry.sha512 == digest:
        return marked(row, None)._replace(disk_mtime_ns=mtime_ns)
    elif not row.entry.deleted and _looks_unedited(row, found.st_size, mtime_ns):
        return marked(row, CORRUPT)._replace(disk_mtime_ns=mtime_ns)
    else:
        stamp = stamps.just_above(row.entry.stamp, digest)
        attributes = row.entry.attributes.for_other_content()
    attributes = attributes._replace(executable=bool(found.st_mode & stat.S_IXUSR))
    entry = Entry(name, found.st_size, digest, mtime_ns, stamp, attributes)
    return Row(entry, NEW, mtime_ns)


def _looks_unedited(row: Row, size: int, mtime_ns: int) -> bool:
    """Whether size and time are the row's, even if a copy has rounded the time."""
    off = abs(mtime_ns - row.disk_mtime_ns)
    same_time = not off or any(off < u and mtime_ns % u == 0 for u in _ROUNDINGS)
    return same_time and (size == row.entry.size or row.entry.damage == CORRUPT)


def _unchanged(row: Row, seen: Fingerprint) -> bool:
    # Not the inode: a folder that was copied or restored has new ones.
    return seen is not None and seen[1:3] == (row.entry.size, row.disk_mtime_ns)


def marked(row: Row, damage: str | None) -> Row:
    return row._replace(entry=row.entry._replace(damage=damage))


def digest_of(fd: int, step: Callable[[], None]) -> str:
    digest = hashlib.sha512()
    while data := os.read(fd, _READ_SIZE):
        digest.update(data)
        step()
    return digest.hexdigest()
