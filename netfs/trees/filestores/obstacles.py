"""Finds what would stop a plan half-way in a local folder, before it starts."""

import os
import stat
import tempfile
import unicodedata
from collections.abc import Callable, Iterable

from netfs.core.filetree import FileTree
from netfs.core.names import ancestors
from netfs.errors import NameClash
from netfs.trees.filestores.mounts import Mounts
from netfs.trees.interface import LeftOut, Listing, Plan

Fold = Callable[[str], str]
_READ_ONLY = "its folder is read-only"


def folding(folder: str) -> Fold | None:
    """Return how the disk at `folder` folds case and Unicode forms, if it does."""
    with tempfile.TemporaryDirectory(dir=folder) as probe:
        place = os.fsencode(probe)
        os.mkdir(place + "/a\u00e9".encode())
        case = os.path.exists(place + "/A\u00e9".encode())
        form = os.path.exists(place + "/ae\u0301".encode())

    def fold(name: str) -> str:
        name = name.casefold() if case else name
        return unicodedata.normalize("NFD", name) if form else name

    return fold if case or form else None


def check(
    tree: FileTree, plan: Plan, listing: Listing, fold: Fold | None, mounts: Mounts
) -> None:
    """Raise if anything on the disk would keep `plan` from being applied whole."""
    removed = {change.path for change in plan.changes if change.new is None}
    written = [change for change in plan.changes if change.new]
    if fold:
        staying = (path for path in listing.files if path not in removed)
        _require_distinct([*staying, *(c.path for c in written), *plan.make], fold)
        removed = set(map(fold, removed))

    def is_removed(path: str) -> bool:
        return (fold(path) if fold else path) in removed

    writable: set[str] = set()
    reasons = {}
    for path, old, new in plan.changes:
        if path in mounts:
            reasons[path] = "something is mounted on it"
        elif not _check(tree, path, is_removed, writable, bool(old) or not new):
            reasons[path] = _READ_ONLY
    for folder in plan.make:
        if not _check(tree, f"{folder}/.", is_removed, writable, replaces=True):
            reasons[folder] = _READ_ONLY
    for folder in plan.prune:
        parent = tree.furthest(folder)[2]
        if not os.access(".", os.W_OK | os.X_OK, dir_fd=parent):
            reasons[folder] = _READ_ONLY
        os.close(parent)
    if reasons:
        raise LeftOut(reasons)


def _check(
    tree: FileTree,
    path: str,
    is_removed: Callable[[str], bool],
    writable: set[str],
    replaces: bool,
) -> bool:
    """Return whether its folder can be written. Raise if something is in the way."""
    reached, found, parent = tree.furthest(path)
    try:
        if (folder := reached.rpartition("/")[0]) not in writable:
            if not os.access(".", os.W_OK | os.X_OK, dir_fd=parent):
                return False
            writable.add(folder)
    finally:
        os.close(parent)
    if found is None or reached.endswith("/."):
        return True
    if stat.S_ISDIR(found.st_mode):
        inside = (name for name, kind in tree.walk(path) if kind != stat.S_IFDIR)
        if other := next((name for name in inside if not is_removed(name)), None):
            raise _blocked(path, f"it is a folder, and {other!r} has to stay")
    elif not stat.S_ISREG(found.st_mode):
        raise _blocked(path, f"{reached!r} is a symlink or a special file")
    elif not (is_removed(reached) or (replaces and reached == path)):
        raise _blocked(path, f"the file {reached!r} is in the way")
    return True


def _require_distinct(paths: Iterable[str], fold: Fold) -> None:
    spellings: dict[str, str] = {}
    for path in paths:
        for name in *ancestors(path), path:
            if (other := spellings.setdefault(fold(name), name)) != name:
                raise NameClash(
                    f"this disk takes {other!a} and {name!a} for one name, so nothing "
                    "was changed; rename or ignore one of them"
                )


def _blocked(path: str, why: str) -> NameClash:
    return NameClash(f"cannot write {path.removesuffix('/.')!r}: {why}")
