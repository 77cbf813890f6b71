"""The mounts in and around a local folder, and those that are missing."""

import contextlib
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator

from netfs.core.names import STATE_FOLDER, covers

#: Mount points, each with its file system's id. Those below a root have relative paths.
Mounts = dict[str, int]

#: Tables, and the column that has the mount point.
_MOUNTED, _EXPECTED = ("/proc/self/mountinfo", 4), ("/etc/fstab", 1)
_ESCAPE = re.compile(rb"\\([0-3][0-7]{2})")
_OF_AN_EMPTY_DISK = {"lost+found", STATE_FOLDER}


def below(root: str) -> Mounts:
    """Find what Linux lists. Bind mounts show nowhere else."""
    return {path: identity(root, path) for path in _inside(root, _listed(*_MOUNTED))}


def around(root: str) -> Mounts:
    """Find the mounts that hold `root`, other than the system's own."""
    return dict.fromkeys(_outside(root, _listed(*_MOUNTED)), 0)


def shared(one: str, other: str) -> Iterator[tuple[str, str, bool]]:
    """Find where bind mounts show the same folder or file in two roots.

    Yield its path in each, and whether it is the roots' own mounts that overlap.
    """
    table = {point: disk + top for disk, top, point in _rows(_MOUNTED[0], 2, 5)}
    ours, theirs = (_origins(root, table) for root in (one, other))
    for (point, origin), (other_point, other_origin) in itertools.product(ours, theirs):
        if covers(origin, other_origin) or covers(other_origin, origin):
            inner = max(origin, other_origin)
            here = (point + inner[len(origin) :]).strip("/")
            there = (other_point + inner[len(other_origin) :]).strip("/")
            with contextlib.suppress(OSError):  # another mount may cover either
                if os.path.samefile(_encode(one, here), _encode(other, there)):
                    yield here, there, not (point or other_point)


def identity(root: str, path: str) -> int:
    try:
        return os.statvfs(_encode(root, path)).f_fsid
    except OSError:
        return 0


def absent(root: str, before: Mounts, now: Mounts) -> list[str]:
    """Return the mount points whose disks are not there."""
    listed = list(_listed(*_EXPECTED))
    expected = *_inside(root, listed), *_outside(root, listed)
    found = [path for path in expected if path not in now and _is_bare(root, path)]
    for path, disk in before.items():
        if os.path.isabs(path):  # a root that has files is there, on whichever disk
            is_gone = path not in now and (
                _is_bare(root, "") or not os.path.exists(root)
            )
        else:
            is_gone = path not in now or (now[path] != disk and _is_bare(root, path))
        found += [path] * is_gone
    return found


def load(path: str) -> Mounts:
    with contextlib.suppress(OSError, ValueError), open(path, "rb") as file:
        return checked(json.load(file))
    return {}


def save(path: str, mounts: Mounts) -> None:
    with contextlib.suppress(OSError):
        os.makedirs(os.path.dirname(path), 0o700, exist_ok=True)
        with open(draft := f"{path}.{os.getpid()}", "w", encoding="ascii") as file:
            json.dump(mounts, file)
        os.replace(draft, path)


def checked(value: object) -> Mounts:
    pairs = value.items() if isinstance(value, dict) else ()
    return {path: disk for path, disk in pairs if isinstance(disk, int)}


def _listed(table: str, column: int) -> Iterator[bytes]:
    return (point for (point,) in _rows(table, column, column + 1))


def _rows(table: str, start: int, stop: int) -> Iterator[list[bytes]]:
    with contextlib.suppress(OSError), open(table, "rb") as file:
        for words in map(bytes.split, file):
            if len(words) >= stop and not words[0].startswith(b"#"):
                yield [
                    _ESCAPE.sub(lambda m: bytes([int(m[1], 8)]), word).rstrip(b"/")
                    for word in words[start:stop]
                ]


def _origins(root: str, table: dict[bytes, bytes]) -> list[tuple[str, str]]:
    """Pair `root` and each mount in it with its device and its path on that."""
    top = os.fsencode(root).rstrip(b"/")
    found = {p[len(top) + 1 :]: table[p] for p in table if p.startswith(top + b"/")}
    if holders := [point for point in table if (top + b"/").startswith(point + b"/")]:
        found[b""] = table[max(holders)] + top[len(max(holders)) :]
    return [
        (path.decode(errors="surrogateescape"), origin.decode(errors="surrogateescape"))
        for path, origin in found.items()
    ]


def _inside(root: str, points: Iterable[bytes]) -> list[str]:
    top = os.fsencode(root).rstrip(b"/") + b"/"
    found = (point[len(top) :] for point in points if point.startswith(top))
    return [path.decode(errors="surrogateescape") for path in found]


def _outside(root: str, points: Iterable[bytes]) -> list[str]:
    top = os.fsencode(root) + b"/"
    found = (point for point in points if point and top.startswith(point + b"/"))
    return [path.decode(errors="surrogateescape") for path in found]


def _is_bare(root: str, path: str) -> bool:
    try:
        return _OF_AN_EMPTY_DISK.issuperset(
            map(os.fsdecode, os.listdir(_encode(root, path)))
        )
    except OSError:
        return False


def _encode(root: str, path: str) -> bytes:
    return os.path.join(os.fsencode(root), path.encode(errors="surrogateescape"))
