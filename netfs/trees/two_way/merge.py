"""The three-way merge of a sync. It does no I/O."""

import itertools
import posixpath
from collections.abc import Collection, Mapping
from typing import NamedTuple

from netfs.core.names import MAX_SEGMENT_BYTES, ancestors
from netfs.trees.interface import Change, File, Listing, Plan

#: A digest and an executable bit.
FileVersion = tuple[str, bool]


class MergeResult(NamedTuple):
    """The changes that bring both sides of a sync to the same tree."""

    #: What the folder must do, and what the server must.
    pull: list[Change]
    push: list[Change]
    #: A sentence for each path that both sides changed.
    conflicts: dict[str, str]


def version(file: File | None) -> FileVersion | None:
    return file.version if file else None


def paths_of(one: Mapping[str, object], other: Mapping[str, object]) -> list[str]:
    """Return the keys of either, in a fraction of the room that a set takes."""
    return [*one, *(path for path in other if path not in one)]


def merge(
    base: Mapping[str, FileVersion],
    ours: Mapping[str, File],
    theirs: Mapping[str, File],
) -> MergeResult:
    """Merge two trees, keeping every version that either has made since `base`."""
    #: Where the outcome is not what both sides already have.
    outcome: dict[str, File | None] = {}
    conflicts: dict[str, str] = {}

    def set_aside(path: str, file: File, whose: str, why: str) -> None:
        number = 0
        while not is_free(name := _conflict_name(path, file, number), file):
            number += 1
        outcome[name] = file
        conflicts[path] = f"{why}; the {whose} version is kept as {name!r}"

    def is_free(name: str, file: File) -> bool:
        return all(
            version(side.get(name)) in (None, file.version)
            for side in (ours, theirs, outcome)
        )

    losers = []
    for path in paths_of(ours, theirs):
        mine, other = ours.get(path), theirs.get(path)
        if version(mine) == version(other):
            if other and other.damaged:
                outcome[path] = mine
        elif version(mine) == base.get(path):
            outcome[path] = other
        elif version(other) == base.get(path):
            outcome[path] = mine
        elif mine and other:
            outcome[path] = other
            if mine.sha512 != other.sha512:
                losers.append(mine)
        else:
            outcome[path] = mine or other
            conflicts[path] = "one side changed it and the other deleted it; it is kept"
    for mine in losers:
        set_aside(mine.path, mine, "local", "both sides changed it")

    new = (path for path, file in outcome.items() if file)
    for folder in {folder for path in new for folder in ancestors(path)}:
        if file := outcome.get(folder, ours.get(folder)):
            outcome[folder] = None
            whose = "local" if file is ours.get(folder) else "remote"
            set_aside(
                folder, file, whose, "it is a file on one side, a folder on the other"
            )
    return MergeResult(_changes(ours, outcome), _changes(theirs, outcome), conflicts)


def merge_folders(
    base: Collection[str], ours: Listing, theirs: Listing, merged: MergeResult
) -> tuple[Plan, Plan]:
    """Return the plans of the folder and the server, with their empty folders.

    `base` has the folders that the server had marked after the last sync.
    """
    pull, push = (Plan(each, conditional=True) for each in (merged.pull, merged.push))
    marked = {folder for folder in theirs.marked if not ours.hides(folder, True)}
    empty = {
        f
        for f in ours.empty_folders
        if not (ours.hides(f, True) or theirs.hides(f, True))
    }
    if not (marked or empty):
        return pull, push
    gone = {change.path for change in merged.pull if change.new is None}
    new = {change.path for change in merged.pull if change.new}
    files = itertools.chain((path for path in ours.files if path not in gone), new)
    filled = {folder for path in files for folder in ancestors(path)}

    def is_taken(folder: str) -> bool:
        return any(
            path in new or (path in ours.files and path not in gone)
            for path in (folder, *ancestors(folder))
        )

    unmarked = {f for f in empty - marked - filled if not is_taken(f)}
    removed_there = unmarked.intersection(base)
    removed_here = {f for f in marked - ours.folders - filled if f in base}
    unmark = removed_here.union(filter(is_taken, marked))
    # Removing the last thing in a folder removes the folder too.
    at_risk = {folder for path in gone | removed_there for folder in ancestors(path)}
    make = (marked - unmark - filled) - (ours.folders - at_risk)
    return (
        pull._replace(make=sorted(make), prune=sorted(removed_there)),
        push._replace(make=sorted(unmarked - removed_there), prune=sorted(unmark)),
    )


def _changes(
    side: Mapping[str, File], outcome: Mapping[str, File | None]
) -> list[Change]:
    changes = []
    for path in sorted(outcome):
        old, new = side.get(path), outcome[path]
        if version(old) != version(new) or (old and new and old.damaged > new.damaged):
            changes.append(Change(path, old, new))
    return changes


def _conflict_name(path: str, file: File, number: int) -> str:
    """By content, so that an attempt that is repeated chooses the same name."""
    folder, leaf = posixpath.split(path)
    stem, extension = posixpath.splitext(leaf)
    if len(extension) > 16:
        stem, extension = leaf, ""
    ending = f".conflict-{file.sha512[:8]}{f'-{number}' if number else ''}{extension}"
    room = MAX_SEGMENT_BYTES - len(ending.encode())
    return posixpath.join(folder, stem.encode()[:room].decode(errors="ignore") + ending)
