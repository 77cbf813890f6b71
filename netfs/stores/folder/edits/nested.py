"""Recognises the state of another server whose folder lies inside this one."""

from netfs.core import stamps
from netfs.core.filetree import FileTree
from netfs.core.names import STATE_FOLDER, ancestors
from netfs.errors import AccessDenied
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.edits import hand_edits

#: Only a name that contains this needs a look.
INNER_STATE = f"/{STATE_FOLDER}"
#: No server starts in a folder without changing one of these.
_WITNESSES = ("lock", "catalog.db", "catalog.db-wal")


class InnerStates:
    """Tells such a state from a copy of one that a client has stored here."""

    def __init__(self, tree: FileTree, catalog: FolderCatalog) -> None:
        self._tree, self._catalog = tree, catalog

    def contain(self, name: str) -> bool:
        return INNER_STATE in name and any(
            self._is_foreign(f"{folder}/{witness}")
            for folder in [*ancestors(name), name]
            if folder.endswith(INNER_STATE)
            for witness in _WITNESSES
        )

    def require_outside(self, name: str) -> None:
        if self.contain(name):
            raise AccessDenied(f"{name!r} is in the state of another netfs server")

    def _is_foreign(self, name: str) -> bool:
        try:
            seen = hand_edits.fingerprint(self._tree.lstat(name))
        except OSError:
            return True
        row = self._catalog.get(name)
        ours = row and stamps.is_commit(row.entry.stamp) and row.entry.sha512
        return seen is not None and not (row and ours and seen[1] == row.entry.size)
