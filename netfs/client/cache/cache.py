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
from collections.abc import Callable, Iterator
from typing import NamedTuple

from netfs.client.cache import drafts
from netfs.client.cache.drafts import Draft
from netfs.client.cache.ledger import Ledger
from netfs.client.cache.notes import Note, Notes, fingerprint
from netfs.client.settings import ClientSettings
from netfs.core.filetree import FileTree
from netfs.core.names import STATE_FOLDER
from netfs.core.records import Entry
from netfs.errors import InvalidArgument, NameClash, StorageError, from_os_error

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
        self._prefix = os.path.join(root, "")
        self._ready = False

    def path(self, name: str) -> str:
        return self._prefix + drafts.local_form(name)

    def draft(self) -> Draft:
        return Draft(self._draft_path, self._set_up, self._make_room)

    def has(self, name: str) -> bool:
        with self._tree() as tree:
            return _fingerprint_at(tree, name) is not None

    def find(self, name: str) -> CachedFile | None:
        if self._ready and not os.access(self.path(name), os.F_OK):
            return None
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
                self._record(tree, ledger, entry, seen, self._notes.get(entry.name))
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
            os.utime(draft.path, ns=(time.time_ns(), entry.mtime_ns))

            def place() -> None:
                try:
                    tree.place(draft.path, entry.name)
                except OSError:
                    self._remove_obstacles(tree, ledger, entry.name)
                    tree.place(draft.path, entry.name)

            drafts.with_room(place, lambda: self._free_some(tree, ledger, entry.name))
            draft.path = ""
            seen = _fingerprint_at(tree, entry.name) or ""
            self._record(tree, ledger, entry, seen, note)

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
            with self._tree() as tree, self._locked() as ledger:
                if (note := self._notes.get(name)) and seen in (
                    None,
                    _fingerprint_at(tree, name),
                ):
                    blank = note._replace(sha512="", stamp="", fingerprint="")
                    drafts.with_room(
                        lambda: self._notes.put(blank, self._draft_path()),
                        lambda: self._free_some(tree, ledger, name),
                    )

    def _record(
        self, tree: FileTree, ledger: Ledger, entry: Entry, seen: str, old: Note | None
    ) -> None:
        now = time.time_ns()
        note = Note(now, now, entry.name, entry.size, entry.sha512, entry.stamp, seen)

        def put() -> None:
            try:
                self._notes.put(note, self._draft_path() if old else None)
            except (FileExistsError, FileNotFoundError):  # unreadable, or no folder
                self._set_up()
                self._notes.put(note, self._draft_path())

        drafts.with_room(put, lambda: self._free_some(tree, ledger, entry.name))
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

    def _make_room(self) -> bool:
        with (
            contextlib.suppress(StorageError),
            self._tree() as tree,
            self._locked() as ledger,
        ):
            return self._free_some(tree, ledger, "")
        return False

    def _free_some(self, tree: FileTree, ledger: Ledger, spare: str) -> bool:
        """Evict the oldest files from a full disk. Return whether there were any."""
        files = sorted((n.used_ns, n.name) for n in self._notes if n.name != spare)
        for _, name in files[: len(files) // _HEADROOM + 1]:
            self._remove(tree, ledger, name)
        return bool(files)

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
        if not self._ready:
            self._set_up()
        return f"{self._drafts}/{os.urandom(12).hex()}"

    def _locked(self) -> Ledger:
        path, flags = f"{self._state}/ledger", os.O_RDWR | os.O_CREAT
        if not (self._ready and os.access(self._drafts, os.F_OK)):
            self._set_up()
        return Ledger(os.open(path, flags, 0o666), self._settings.timeout)

    def _set_up(self) -> None:
        """Make the state folders if they are missing: people empty caches in use."""
        if os.path.exists(os.path.join(self.root, STATE_FOLDER, "format")):
            raise InvalidArgument(
                f"cachedir {self.root!r} is a server's folder; choose another"
            )
        os.makedirs(self._notes.folder, exist_ok=True)
        os.makedirs(self._drafts, exist_ok=True)
        drafts.sweep(self._drafts)
        self._ready = True

    def _tree(self) -> "_OpenCache":
        return _OpenCache(self.root, self._set_up)


class _OpenCache:
    """A block with the cache's folder open, in which an ``OSError`` is put in words."""

    def __init__(self, root: str, set_up: Callable[[], None]) -> None:
        self._root, self._set_up = root, set_up

    def __enter__(self) -> FileTree:
        try:
            try:
                self._tree = FileTree(self._root)
            except (FileNotFoundError, NotADirectoryError):
                self._set_up()
                self._tree = FileTree(self._root)
        except OSError as error:
            raise self._worded(error) from error
        return self._tree

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        self._tree.close()
        if isinstance(error, OSError):
            raise self._worded(error) from error

    def _worded(self, error: OSError) -> StorageError:
        return from_os_error(error, f"use the cache {self._root!r}")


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
