"""Where content waits for its place in a local folder. Everything here blocks."""

import contextlib
import hashlib
import os
import shutil

from netfs.core.names import STATE_FOLDER, ancestors
from netfs.errors import InvalidArgument
from netfs.trees.filestores.mounts import Mounts
from netfs.trees.interface import File

_NEW = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW


class Stage:
    """Files by digest in ``.netfs/stage/``, of the root or of a disk mounted in it.

    A file that is shorter than its content is the start of an interrupted transfer.
    """

    def __init__(self, root: str, mounts: Mounts) -> None:
        self._root = root
        #: The stage of each mount point that can have one.
        self._folders = {
            point: os.path.join(top, STATE_FOLDER, "stage")
            for point in ("", *mounts)
            if os.path.isdir(top := os.path.join(root, _native(point)))
            and (not point or os.access(top, os.W_OK))
        }
        self.folder = self._folders[""]
        self._made: set[str] = set()
        #: The stage that has each verified content.
        self._verified: dict[str, str] = {}
        #: It lists the drafts beside their targets, for the run after a kill.
        self._drafts = os.path.join(self.folder, "drafts")
        for folder in self._folders.values():
            for path in os.path.dirname(folder), folder:
                if os.path.islink(path):
                    raise InvalidArgument(f"{path!r} must not be a symlink")

    def make(self, path: str = "") -> str:
        """Return the stage for a file at `path`, which then exists."""
        folder = self._folders[self.mount_of(path)]
        if folder not in self._made:
            # Private, because a file gets its own mode only at the end.
            os.makedirs(folder, 0o700, exist_ok=True)
            self._made.add(folder)
        return folder

    def mount_of(self, path: str) -> str:
        around = ancestors(path) if len(self._folders) > 1 else ()
        return max(filter(self._folders.__contains__, around), default="")

    def path(self, sha512: str) -> str | None:
        """Return where verified content is."""
        folder = self._verified.get(sha512)
        return folder and f"{folder}/{sha512}"

    def has(self, file: File) -> bool:
        """Whether it is staged. What an interrupted run left is verified first."""
        if (
            file.sha512 not in self._verified
            and (size := self.left_of(file)) is not None
        ):
            if size < file.size:
                return False
            with open(self._place(file), "rb") as left:
                digest = hashlib.file_digest(left, "sha512").hexdigest()
            self.keep(file) if digest == file.sha512 else self.drop(file)
        return file.sha512 in self._verified

    def left_of(self, file: File) -> int | None:
        try:
            return os.lstat(self._name(file)).st_size
        except FileNotFoundError:
            return None

    def open(self, file: File, anew: bool = True) -> int:
        return os.open(self._place(file), _NEW | os.O_TRUNC * anew, 0o600)

    def keep(self, file: File) -> None:
        self._verified[file.sha512] = self.make(file.path)

    def drop(self, file: File) -> None:
        self._verified.pop(file.sha512, None)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._name(file))

    def draft_in(self, folder: str) -> str:
        """Return a name in one of the tree's folders that no scan lists."""
        draft = os.path.join(folder, f"{STATE_FOLDER}-{os.urandom(8).hex()}")
        self.make()
        with open(self._drafts, "ab") as listed:
            listed.write(draft.encode(errors="surrogateescape") + b"\0")
        return draft

    def take_drafts(self) -> list[str]:
        """Return and forget the drafts that may still be in the tree."""
        try:
            with open(self._drafts, "rb") as listed:
                found = listed.read().decode(errors="surrogateescape").split("\0")
        except FileNotFoundError:
            return []
        os.unlink(self._drafts)
        return found[:-1]

    def clear(self) -> None:
        for folder in self._folders.values():
            shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        """Remove the stages that are empty."""
        for folder in self._folders.values():
            for path in folder, os.path.dirname(folder):
                with contextlib.suppress(OSError):
                    os.rmdir(path)

    def _place(self, file: File) -> str:
        self.make(file.path)
        return self._name(file)

    def _name(self, file: File) -> str:
        return f"{self._folders[self.mount_of(file.path)]}/{file.sha512}"


def _native(path: str) -> str:
    """Names are UTF-8 on the disk, whatever the locale."""
    return os.fsdecode(path.encode(errors="surrogateescape"))
