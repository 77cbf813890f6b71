"""The scan that all stores share. It blocks, so it runs in a thread."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import trio

from netfs.core.names import normalise
from netfs.errors import InvalidName, LimitExceeded, StorageError
from netfs.trees.ignores import IGNORE_FILES, IgnoreRules, is_own
from netfs.trees.interface import File, LeftOut, Listing
from netfs.util import textfiles

FOLDER = "a folder"


class FolderEntry(NamedTuple):
    """A file, a subfolder or a special file that is directly in a folder."""

    name: str
    #: The file, FOLDER, or what else it is.
    what: File | str


def join(folder: str, name: str) -> str:
    return f"{folder}/{name}" if folder else name


def walk(
    children: Callable[[str], Iterable[FolderEntry]],
    read: Callable[[File], bytes],
    rules: IgnoreRules,
    count: Callable[[str], int] = lambda folder: 0,
) -> Listing:
    """Go through the folders in order of path, and never into an ignored one.

    `count` says how many files there are below one of those, if that is cheap.
    """
    listing = Listing(rules)
    waiting: list[File | str] = [""]
    while waiting:
        if isinstance(item := waiting.pop(), File):
            listing.files[item.path] = item
            continue
        trio.from_thread.check_cancelled()
        try:
            found = sorted(children(item), key=_order)
            for name, what in found if rules.is_on else ():
                if name in IGNORE_FILES and isinstance(what, File):
                    rules.add(item, read(require_small(what)), repr(what.path))
        except LeftOut as error:  # without its rules, secrets could be copied
            if not item:
                raise StorageError(f"cannot scan the folder: {error}") from None
            listing.unstorable[item] = error.reasons.get(item) or str(error)
            continue
        if item:
            listing.folders.add(item)
            if not found:
                listing.empty_folders.append(item)
        waiting += reversed(_admit(item, found, listing, count))
    return listing


def by_folder(
    files: Iterable[File], folders: Iterable[str] = ()
) -> Callable[[str], list[FolderEntry]]:
    """Return the `children` argument of ``walk`` for a flat list of files."""
    found: dict[str, list[FolderEntry]] = {"": []}

    def add(path: str, what: File | str) -> None:
        while True:
            folder, slash, name = path.rpartition("/")
            if slash and not folder:  # no folder can have an empty name
                name = path
            known = folder in found
            found.setdefault(folder, []).append(FolderEntry(name, what))
            if known:
                return
            path, what = folder, FOLDER

    for file in files:
        add(file.path, file)
    for folder in folders:
        if folder not in found:
            found[folder] = []
            add(folder, FOLDER)
    return found.pop


def counting(children: Callable[[str], Iterable[FolderEntry]]) -> Callable[[str], int]:
    """Return the `count` argument of ``walk``, for `children` that cost nothing."""

    def count(top: str) -> int:
        total, waiting = 0, [top]
        while waiting:
            for name, what in children(folder := waiting.pop()):
                total += what is not FOLDER
                waiting += [join(folder, name)] * (what is FOLDER)
        return total

    return count


def require_small(file: File) -> File:
    if file.size > textfiles.MAX_BYTES:
        raise LimitExceeded(
            f"{file.path!r} is over 1 MiB, too large for an ignore file"
        )
    return file


def _order(child: FolderEntry) -> str:
    return child.name + "/" if child.what is FOLDER else child.name


def _admit(
    folder: str, found: list[FolderEntry], listing: Listing, count: Callable[[str], int]
) -> list[File | str]:
    """Return the files, and the paths of the folders, that are part of the tree."""
    admitted: list[File | str] = []
    folders = {name for name, what in found if what is FOLDER}
    for name, what in found:
        path = what.path if isinstance(what, File) else join(folder, name)
        if listing.rules.match(path, what is FOLDER):
            listing.ignored += 1
            if name != ".git" and not is_own(name):
                listing.ignored_files += count(path) if what is FOLDER else 1
        elif isinstance(what, str) and what is not FOLDER:
            listing.special[path] = what
        elif why := _fault(path, name):
            listing.unstorable[path or "/"] = why
        elif isinstance(what, File) and name in folders:
            listing.unstorable[path] = "a folder has the same name"
        else:
            admitted.append(what if isinstance(what, File) else path)
    return admitted


def _fault(path: str, name: str) -> str | None:
    try:
        if normalise(path) == path and "/" not in name:
            return None
    except InvalidName as error:
        return str(error).rpartition(": ")[2]
    return "its name is empty or '.'"
