"""A hook at every step by which a FolderStore changes its disk."""

import contextlib
import os
import shutil
import stat
import threading
from pathlib import Path
from unittest import mock

from netfs.stores.folder.catalog.writer import CatalogWriter

_CALLS = ["mkdir", "rmdir", "unlink", "rename", "write", "utime", "fsync", "open"]


class Steps:
    """Calls `hook(label)` before each step, and keeps track of unsynced files."""

    def __init__(self, hook):
        self._hook = hook
        self._lock, self._inside = threading.RLock(), False
        self.unsynced = set()

    @contextlib.contextmanager
    def installed(self):
        with contextlib.ExitStack() as stack:
            for owner, name in [*((os, n) for n in _CALLS), (CatalogWriter, "commit")]:
                wrapper = self._wrap(name, getattr(owner, name))
                stack.enter_context(mock.patch.object(owner, name, wrapper))
            yield self

    def _wrap(self, name, real):
        def step(*args, **kwargs):
            if name == "open" and not args[1] & os.O_CREAT:
                return real(*args, **kwargs)
            if name == "write" and not stat.S_ISREG(os.fstat(args[0]).st_mode):
                return real(*args, **kwargs)
            with self._lock:
                if self._inside:
                    return real(*args, **kwargs)
                self._inside = True
                try:
                    self._hook(name)
                    result = real(*args, **kwargs)
                finally:
                    self._inside = False
                if name == "write":
                    self.unsynced.add(os.fstat(args[0]).st_ino)
                elif name == "fsync":
                    self.unsynced.discard(os.fstat(args[0]).st_ino)
                return result

        return step


def snapshot(folder, copy, lose=()):
    """Copy a folder as a crash would leave it, the inodes in `lose` emptied."""

    def copy_file(source, target):
        if Path(source).name == "ballast" or os.stat(source).st_ino in lose:
            Path(target).touch()
            shutil.copystat(source, target)  # a later time would look like a hand edit
        else:
            shutil.copy2(source, target)

    ignore = shutil.ignore_patterns("*-shm")
    return shutil.copytree(folder, copy, copy_function=copy_file, ignore=ignore)
