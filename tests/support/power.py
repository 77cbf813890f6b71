"""A model of what a power cut may leave of a folder, fed by the real system calls.

- A file keeps what it had at its last sync. Of each later write, any sector may be
  there, missing, or garbage.
- Changes to folders reach the disk in order, as on a journalling file system. Syncing
  a folder keeps all up to the last one in that folder.
- What a failed sync did not write stays unwritten, though reads show it.
- SQLite is taken at its word: a transaction is there once it has committed.
"""

import contextlib
import errno
import functools
import os
import stat
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import trio

from netfs import errors
from netfs.stores.folder.catalog.writer import CatalogWriter
from netfs.stores.folder.workers import Workers
from netfs.util import disk

SECTOR = 512
_NAMING = ["mkdir", "rmdir", "unlink", "rename", "link", "open"]
_WRITING = ["write", "pwrite", "ftruncate", "posix_fallocate", "utime"]
_SYNCING = ["fsync", "fdatasync"]
_READING = ["pread", "read"]


class Inline(Workers):
    """No threads, so that the calls come in the same order every time."""

    async def run(self, lane, work, *args):
        await trio.lowlevel.checkpoint()
        return work(*args)

    def dedicated(self):
        return contextlib.nullcontext(functools.partial(self.run, "writer"))


class Version(NamedTuple):
    data: bytes
    mode: int
    mtime_ns: int


class Disk:
    """Calls `hook(label)` before each call on the folder. The hook may raise."""

    def __init__(self, folder, hook):
        self._folder, self._hook, self._inside = Path(folder), hook, False
        #: By inode. They stay open, so that no inode is used twice.
        self._fds = {}
        #: By inode: the version on the disk, and then each later one.
        self._versions = {}
        #: By inode: the sectors that a failed sync has dropped.
        self._dropped = {}
        #: Each state of the names, as {path: inode}, since the one that is on disk.
        self._trees = [self._walk()]
        for inode in self._versions:
            self._versions[inode] = [self._read(inode)]

    @contextlib.contextmanager
    def installed(self):
        calls = [(os, name) for name in _NAMING + _WRITING + _SYNCING + _READING]
        with contextlib.ExitStack() as stack:
            stack.callback(lambda: list(map(os.close, self._fds.values())))
            for owner, name in [*calls, (CatalogWriter, "commit"), (disk, "_syncfs")]:
                wrapper = self._wrap(name, getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, wrapper))
            yield self

    def after_power_cut(self, rng):
        """Return one possible folder, as {path: Version, or None for a folder}."""
        inside, self._inside = self._inside, True
        tree = rng.choice([self._trees[0], self._trees[-1], rng.choice(self._trees)])
        image = {
            path: self._survivor(inode, rng) if inode in self._versions else None
            for path, inode in tree.items()
        }
        for path in self._folder.glob(".netfs/catalog.db*"):
            image.setdefault(".netfs", None)
            image[f".netfs/{path.name}"] = Version(path.read_bytes(), 0o644, 0)
        self._inside = inside
        return image

    def _survivor(self, inode, rng):
        versions = self._versions[inode]
        chosen = rng.choice(versions)
        if len(versions) == 1 or rng.random() < 0.5:
            return chosen
        data = bytearray(chosen.data)
        for at in range(0, len(data), SECTOR):
            sectors = [version.data[at : at + SECTOR] for version in versions]
            size = min(SECTOR, len(data) - at)
            if len({s.ljust(SECTOR, b"\0") for s in sectors}) > 1:
                options = [sectors[-1]] * 6 + sectors + [rng.randbytes(size)]
                data[at : at + size] = rng.choice(options)[:size].ljust(size, b"\0")
        return chosen._replace(data=bytes(data))

    def _wrap(self, name, real):
        def call(*args, **kwargs):
            if self._inside:
                return real(*args, **kwargs)
            self._inside = True
            try:
                return self._call(name, real, args, kwargs)
            finally:
                self._inside = False

        return call

    def _call(self, name, real, args, kwargs):
        inode = None
        if name in _WRITING + _SYNCING + _READING:
            inode = os.stat(args[0]).st_ino
            if inode not in self._versions and name not in _SYNCING:
                return real(*args, **kwargs)
        elif name == "open" and not args[1] & os.O_CREAT:
            return real(*args, **kwargs)
        try:
            self._hook(name)
        except OSError as error:
            return self._fail(name, real, args, inode, error)
        if name in _SYNCING:
            return self._sync(inode)
        if name == "_syncfs":
            self._trees = self._trees[-1:]
            return sum(self._sync(inode) or 0 for inode in self._versions)
        result = real(*args, **kwargs)
        if name in _WRITING:
            self._wrote(inode, args if name == "pwrite" else None)
        elif name in _NAMING and (tree := self._walk()) != self._trees[-1]:
            self._trees.append(tree)
        return result

    def _fail(self, name, real, args, inode, error):
        if name == "commit":
            raise errors.from_os_error(error, "commit")
        if name == "_syncfs":
            for each in self._versions:
                self._drop(each)
            return -1
        if name in _SYNCING and inode in self._versions:
            self._drop(inode)
        if name == "pwrite" and error.errno == errno.ENOSPC and len(args[1]) > 4096:
            args = args[0], args[1][:4096], args[2]  # a short write comes first
            real(*args)
            self._wrote(inode, args)
            return 4096
        raise error

    def _drop(self, inode):
        old, new = self._versions[inode][0].data, self._versions[inode][-1].data
        self._dropped.setdefault(inode, set()).update(
            at
            for at in range(0, len(new), SECTOR)
            if old[at : at + SECTOR] != new[at : at + SECTOR]
        )

    def _wrote(self, inode, pwrite):
        self._versions[inode].append(self._read(inode))
        if pwrite and inode in self._dropped:  # whole pages become dirty again
            _, data, offset = pwrite
            pages = range(
                offset // 4096 * 4096, -(-(offset + len(data)) // 4096) * 4096
            )
            self._dropped[inode] = {s for s in self._dropped[inode] if s not in pages}

    def _sync(self, inode):
        if versions := self._versions.get(inode):
            data = bytearray(versions[-1].data)
            for at in self._dropped.get(inode, ()):
                size = len(data[at : at + SECTOR])
                data[at : at + size] = (
                    versions[0].data[at : at + size].ljust(size, b"\0")
                )
            self._versions[inode] = [versions[-1]._replace(data=bytes(data))]
            return
        children = [self._children(tree, inode) for tree in self._trees]
        while any(each != children[0] for each in children):
            del self._trees[0], children[0]

    @staticmethod
    def _children(tree, inode):
        folders = {path for path in tree if tree[path] == inode}
        return {p: i for p, i in tree.items() if p and os.path.dirname(p) in folders}

    def _walk(self):
        tree = {"": self._folder.stat().st_ino}
        for path in self._folder.rglob("*"):
            if path.name.startswith("catalog.db") or path.name == "ballast":
                continue
            found = path.lstat()
            tree[str(path.relative_to(self._folder))] = inode = found.st_ino
            if inode not in self._fds:
                self._fds[inode] = os.open(path, os.O_RDONLY)
                if stat.S_ISREG(found.st_mode):
                    self._versions[inode] = [self._read(inode)]
        return tree

    def _read(self, inode):
        found = os.fstat(self._fds[inode])
        data = os.pread(self._fds[inode], found.st_size, 0)
        return Version(data, stat.S_IMODE(found.st_mode), found.st_mtime_ns)


def restore(image, folder):
    """Make a real folder of what ``after_power_cut`` returned."""
    for path, version in sorted(image.items()):
        target = Path(folder, path)
        if version is None:
            target.mkdir()
        else:
            target.write_bytes(version.data)
            target.chmod(version.mode)
            os.utime(target, ns=(version.mtime_ns, version.mtime_ns))
    return Path(folder)
