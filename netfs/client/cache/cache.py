"""The cache: committed, verified files under their names. Everything here blocks.

Reading takes no lock. Changes take the ledger's lock, and replace files in one step. A
file without a note was not downloaded by netfs: it may be replaced, but is never
removed.
"""

import contextlib
import hashlib
import os
import stat
import time
from collections.abc import Iterator
from typing import NamedTuple

from netfs.client.cache import drafts
from netfs.client.cache.drafts import Draft
from netfs.client.cache.ledger import Ledger, locked
from netfs.client.cache.notes import Note, Notes, fingerprint
from netfs.client.settings import ClientSettings
from netfs.core.filetree import FileTree
from netfs.core.names import STATE_FOLDER
from netfs.core.records import Entry
from netfs.errors import InvalidArgument, NameClash, from_os_error

#: An eviction reads every note, so it also frees this share of the files in advance.
_HEADROOM = 10


class CachedFile(NamedTuple):
    """A file that was found in the cache, with the digest of its content."""

    name: str
    sha512: str
    fingerprint: str
    #: None unless a server has confirmed this content.
    note: Note | None


class Cache:
    """A local folder of copies of the server's files, which processes can share."""

    def __init__(self, root: str, settings: ClientSettings) -> None:
        self.root, self._settings = root, settings
        self._state = os.path.join(root, STATE_FOLDER, "cache")
        self._notes = Notes(os.path.join(self._state, "notes"))
        self._drafts = os.path.join(self._state, "drafts")
        self._ready = False

    def path(self, name: str) -> str:
        return os.path.join(self.root, drafts.local_form(name))

    def draft(self) -> Draft:
        return Draft(self._draft_path)

    def has(self, name: str) -> bool:
        with self._tree() as tree:
            return _fingerprint_at(tree, name) is not None

    def find(self, name: str) -> CachedFile | None:
        with self._tree() as tree:
            if (seen := _fingerprint_at(tree, name)) is None:
                return None
            note = self._notes.get(name)
            if note and note.fingerprint == seen:
                return CachedFile(name, note.sha512, seen, note)
            if (opened := tree.open(name)) is None:
                return None
            with open(opened[0], "rb", buffering=0) as file:
                sha512 = hashlib.file_digest(file, "sha512").hexdigest()
        confirmed = note if note and note.sha512 == sha512 else None
        return CachedFile(name, sha512, fingerprint(opened[1]), confirmed)

    def is_fresh(self, note: Note) -> bool:
        """Whether ``cache.max_age`` allows using a file without asking the server."""
        age = (time.time_ns() - note.checked_ns) / 10**9
        return 0 <= age < self._settings.cache_max_age

    def use(self, note: Note) -> None:
        self._notes.touch(note._replace(used_ns=time.time_ns()))

    def confirm(self, cached: CachedFile, entry: Entry) -> bool:
        """Record that `cached` is the server's version. False if it has gone since."""
        note, seen = cached.note, cached.fingerprint
        with self._tree() as tree:
            if note and (note.stamp, note.fingerprint) == (entry.stamp, seen):
                now = time.time_ns()
                self._notes.touch(note._replace(checked_ns=now, used_ns=now))
                return _fingerprint_at(tree, cached.name) == seen
            with self._locked() as ledger:
                if _fingerprint_at(tree, cached.name) != seen:
                    return False
                self._record(tree, ledger, entry, seen)
                return True

    def install(self, draft: Draft, entry: Entry, asked_ns: int) -> None:
        """Put a draft under its name. It was the server's version after `asked_ns`."""
        with self._tree() as tree, self._locked() as ledger:
            note = self._notes.get(entry.name)
            if (
                note
                and note.checked_ns >= asked_ns
                and note.stamp > entry.stamp
                and note.fingerprint == _fingerprint_at(tree, entry.name)
            ):
                return  # a newer version was installed meanwhile
            self._remove_obstacles(tree, ledger, entry.name)
            os.utime(draft.path, ns=(time.time_ns(), entry.mtime_ns))
            tree.place(draft.path, entry.name)
            self._record(tree, ledger, entry, _fingerprint_at(tree, entry.name) or "")

    def store_only_copy(self, draft: Draft, name: str) -> None:
        """Store a file durably, and without a note, so that it is never evicted."""
        with self._tree() as tree, self._locked() as ledger:
            draft.finish(sync=True)
            if obstacle := next(_obstacles(tree, name), None):
                raise NameClash(f"cannot write {name!r}: {obstacle!r} is in the way")
            self._forget(ledger, name)
            tree.place(draft.path, name)
            if (folder := tree.open_folder(name.rpartition("/")[0])) is not None:
                try:
                    os.fsync(folder)
                finally:
                    os.close(folder)

    def drop(self, name: str, seen: str | None = None) -> None:
        """Remove a deleted file, unless it is no longer the one that was `seen`."""
        if self._notes.get(name):
            with self._tree() as tree, self._locked() as ledger:
                if seen in (None, _fingerprint_at(tree, name)):
                    self._remove(tree, ledger, name)

    def invalidate(self, name: str, seen: str | None = None) -> None:
        """Force a check before the next use. The file stays: others may open it."""
        if self._notes.get(name):
            with self._tree() as tree, self._locked():
                if (note := self._notes.get(name)) and seen in (
                    None,
                    _fingerprint_at(tree, name),
                ):
                    blank = note._replace(sha512="", stamp="", fingerprint="")
                    self._notes.put(blank, self._draft_path())

    def _record(self, tree: FileTree, ledger: Ledger, entry: Entry, seen: str) -> None:
        old, now = self._notes.get(entry.name), time.time_ns()
        note = Note(now, now, entry.name, entry.size, entry.sha512, entry.stamp, seen)
        self._notes.put(note, self._draft_path())
        ledger.add(entry.size - (old.size if old else 0))
        limit = self._settings.cache_max_size
        if limit is not None and (ledger.used is None or ledger.used > limit):
            self._evict(tree, ledger, limit, spare=entry.name)

    def _evict(self, tree: FileTree, ledger: Ledger, limit: int, spare: str) -> None:
        files = sorted((note.used_ns, note.name, note.size) for note in self._notes)
        ledger.used = sum(size for _, _, size in files)
        extra = len(files) // _HEADROOM if ledger.used > limit else 0
        for _, name, _ in files:
            if ledger.used <= limit and (extra := extra - 1) < 0:
                break
            if name != spare:
                self._remove(tree, ledger, name)

    def _remove_obstacles(self, tree: FileTree, ledger: Ledger, name: str) -> None:
        """Make room for `name`: a file may have become a folder, or the reverse."""
        for obstacle in list(_obstacles(tree, name)):
            if not self._notes.get(obstacle):
                raise NameClash(
                    f"cannot cache {name!r}: {obstacle!r} in {self.root!r} is in the "
                    "way, and netfs did not put it there"
                )
            self._remove(tree, ledger, obstacle)

    def _remove(self, tree: FileTree, ledger: Ledger, name: str) -> None:
        tree.remove(name)
        self._forget(ledger, name)

    def _forget(self, ledger: Ledger, name: str) -> None:
        if note := self._notes.get(name):
            self._notes.remove(name)
            ledger.add(-note.size)

    def _draft_path(self) -> str:
        self._set_up()
        return f"{self._drafts}/{os.urandom(12).hex()}"

    def _locked(self) -> contextlib.AbstractContextManager[Ledger]:
        self._set_up()
        return locked(f"{self._state}/ledger", self._settings.timeout)

    def _set_up(self) -> None:
        """Make the state folders if they are missing: people empty caches in use."""
        if self._ready and os.path.isdir(self._drafts):
            return
        if os.path.exists(os.path.join(self.root, STATE_FOLDER, "format")):
            raise InvalidArgument(
                f"cachedir {self.root!r} is a server's folder; choose another"
            )
        os.makedirs(self._notes.folder, exist_ok=True)
        os.makedirs(self._drafts, exist_ok=True)
        drafts.sweep(self._drafts)
        self._ready = True

    @contextlib.contextmanager
    def _tree(self) -> Iterator[FileTree]:
        try:
            if not os.path.isdir(self.root):
                self._set_up()
            with contextlib.closing(FileTree(self.root)) as tree:
                yield tree
        except OSError as error:
            raise from_os_error(error, f"use the cache {self.root!r}") from error


def _fingerprint_at(tree: FileTree, name: str) -> str | None:
    found = tree.lstat(name)
    return fingerprint(found) if found and stat.S_ISREG(found.st_mode) else None


def _obstacles(tree: FileTree, name: str) -> Iterator[str]:
    """Yield what keeps a file from being put at `name`."""
    reached, found, parent = tree.furthest(name)
    os.close(parent)
    if found and stat.S_ISDIR(found.st_mode):
        yield from (inner for inner, kind in tree.walk(name) if kind != stat.S_IFDIR)
    elif found and reached != name:
        yield reached
