"""Files that had to give way are kept in ``.netfs/conflicts/TIME-RANDOM/NAME``."""

import contextlib
import logging
import os
import time

from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.stores.folder.layout import FolderLayout
from netfs.util import disk
from netfs.util.disk import make_folder

log = logging.getLogger("netfs.folder")


class Conflicts:
    """Moves files out of the served folder that must not be overwritten and lost."""

    def __init__(self, layout: FolderLayout, tree: FileTree) -> None:
        self._layout, self._tree = layout, tree

    def set_aside(self, name: str, why: str) -> None:
        """Move the file at `name` there, durably. Blocks."""
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        folder = os.path.join(self._layout.conflicts, f"{now}-{os.urandom(4).hex()}")
        make_folder(folder)
        with contextlib.closing(FileTree(folder)) as aside:
            self._tree.move_to(aside, name)
            fds = map(aside.open_folder, ["", *ancestors(name)])
            disk.sync_each((fd for fd in fds if fd is not None), lambda: None)
        log.warning("%r %s; it is now in %s", name, why, folder)

    def count(self) -> int:
        try:
            return len(os.listdir(self._layout.conflicts))
        except OSError:
            return 0
