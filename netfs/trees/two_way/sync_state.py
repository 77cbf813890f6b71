"""What a synced folder remembers, in ``.netfs/``, as lines of JSON.

``sync_state.jsonl`` is the base: what both sides held when they last agreed. While a
sync changes them, ``next_sync_state.jsonl`` lists its steps, so that the next run can
tell those that were done from edits.
"""

import collections
import contextlib
import json
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from netfs.core.names import STATE_FOLDER
from netfs.errors import StorageError, from_os_error
from netfs.trees.filestores import mounts
from netfs.trees.interface import File
from netfs.trees.two_way.merge import FileVersion, MergeResult, version
from netfs.util import disk
from netfs.util.disk import make_folder

FORMAT = 1
#: The last line of the steps, once the server has committed its part.
_PUSHED = "pushed"


class SyncState:
    """Reads and writes a synced folder's state files. Its methods block."""

    def __init__(self, root: str) -> None:
        self._folder = os.path.join(root, STATE_FOLDER)
        self._base = os.path.join(self._folder, "sync_state.jsonl")
        self._next = os.path.join(self._folder, "next_sync_state.jsonl")
        #: The server's stamp for each file of the base; loaded and saved with it.
        self.stamps: dict[str, str] = {}
        #: So are the folders that the server had marked, and the mounts in this one.
        self.folders: set[str] = set()
        self.mounts: mounts.Mounts = {}

    def header(self) -> dict[str, Any] | None:
        """Return how the user named the server (``remote``), and its ``location``."""
        with self._reading(self._base) as lines:
            if (header := next(lines, None)) is None:
                return None
            if header["format"] != FORMAT:
                raise StorageError(f"{self._base!r} is from a later netfs; upgrade")
            return {key: str(header[key]) for key in ("remote", "location")}

    def base(self) -> dict[str, FileVersion]:
        with self._reading(self._base) as lines:
            header: Any = next(lines, {})
            self.folders = set(map(str, header.get("folders", ())))
            self.mounts = mounts.checked(header.get("mounts"))
            base = {}
            for path, sha512, executable, stamp in lines:
                path = sys.intern(path)
                base[path] = sys.intern(sha512), bool(executable)
                self.stamps[path] = sys.intern(stamp)
            return base

    def recover(
        self,
        base: dict[str, FileVersion],
        ours: Mapping[str, File],
        theirs: Mapping[str, File],
        conflicts: dict[str, str] | None = None,
    ) -> bool:
        """Move `base` on by the steps that reached both sides. False if none began.

        `conflicts` gains those that the steps settled, which were never reported.
        """
        with self._reading(self._next) as lines:
            last = list(collections.deque(lines, maxlen=1))
        pushed = last == [_PUSHED]
        with self._reading(self._next) as lines:
            steps = (line for line in lines if line != _PUSHED)
            for path, target, pulls, pushes, conflict in steps:
                target = target and (sys.intern(target[0]), bool(target[1]))
                here = not pulls or version(ours.get(path)) == target
                if here and (
                    not pushes or pushed or version(theirs.get(path)) == target
                ):
                    advance(base, sys.intern(path), target)
                    if conflict and conflicts is not None:
                        conflicts[path] = conflict
        return bool(last)

    def save(self, header: Mapping[str, str], base: Mapping[str, FileVersion]) -> None:
        """Record the base, which then has no unfinished steps."""
        files = (
            [path, *each, self.stamps.get(path, "")] for path, each in base.items()
        )
        more = {"folders": sorted(self.folders), "mounts": self.mounts}
        self._write(self._base, [{"format": FORMAT, **header, **more}], files)
        self.drop_steps()

    def drop_steps(self) -> None:
        with self._failing(), contextlib.suppress(FileNotFoundError):
            os.unlink(self._next)
            disk.sync_path(self._folder)

    def begin(self, merged: MergeResult) -> None:
        pulls, pushes = ({c.path for c in side} for side in (merged.pull, merged.push))
        changes = [*merged.pull, *(c for c in merged.push if c.path not in pulls)]
        conflict = merged.conflicts.get
        steps = (
            [path, version(new), path in pulls, path in pushes, conflict(path)]
            for path, _, new in changes
        )
        self._write(self._next, steps)

    def pushed(self) -> None:
        with self._reading(self._next) as steps:
            self._write(self._next, steps, [_PUSHED])

    def _write(self, path: str, *parts: Iterable[object]) -> None:
        with self._failing():
            make_folder(self._folder)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(f"{path}.new")
            with open(f"{path}.new", "x", encoding="ascii") as file:
                for part in parts:
                    file.writelines(json.dumps(line) + "\n" for line in part)
                file.flush()
                disk.sync(file.fileno())
            os.replace(f"{path}.new", path)
            disk.sync_path(self._folder)

    @contextlib.contextmanager
    def _reading(self, path: str) -> Iterator[Iterator[Any]]:
        if not os.path.exists(path):
            yield iter(())
            return
        try:
            with self._failing(), open(path, encoding="utf-8-sig") as file:
                yield (json.loads(line) for line in file if line.strip())
        except (ValueError, TypeError, LookupError, RecursionError):
            harmless = "deletes nothing and " if path == self._base else ""
            raise StorageError(
                f"{path!r} is damaged; remove it, and the next sync {harmless}"
                "keeps both versions where it is in doubt"
            ) from None

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise from_os_error(error, f"use {self._folder!r}") from error


def advance(base: dict[str, FileVersion], path: str, to: FileVersion | None) -> None:
    if to is None:
        base.pop(path, None)
    else:
        base[path] = to
