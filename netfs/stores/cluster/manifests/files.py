"""The files beside the content, below ``cluster-ID`` on the backends. No I/O.

``manifests/EPOCH.TRANSACTION.TRY.PART``
    The versions that a large transaction is about to commit.
``seals/POSITION-RANDOM``
    Which manifests were committed, and the versions of small commits, whose manifests
    get no file of their own. The position is inverted, so that a listing starts with
    the latest. A seal file with no lines only tells the position.
``snapshots/POSITION-RANDOM/PART`` and ``…/end``
    All versions as of one commit. ``end`` is written last.

Manifests and snapshots have a line for each version, and are cut into parts anywhere.
"""

import json
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from netfs.errors import Damaged
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.identity import epoch_of
from netfs.stores.cluster.catalog.records import ContentPaths, Record
from netfs.stores.cluster.etcd.kv import KeyValue

MANIFESTS, SEALS, SNAPSHOTS, END = "manifests", "seals", "snapshots", "end"
_LAST_POSITION = (1 << 64) - 1
_MANIFEST = re.compile(r".+\.[0-9]{1,9}")


class Seal(NamedTuple):
    """Says that etcd has committed a manifest."""

    position: int
    stamp: str = ""
    #: ``EPOCH.TRANSACTION.TRY.PARTS``, with the number of parts.
    manifest: str = ""
    #: Or else the lines of the manifest, with their stamps.
    lines: bytes = b""

    def dump(self) -> bytes:
        if not self.manifest:
            return self.lines
        return f"{self.position:x} {self.stamp} {self.manifest}\n".encode()


class SnapshotEnd(NamedTuple):
    """What a snapshot consists of, and the backends at its time."""

    parts: int
    #: By address: the state, and the id of the store if it was known.
    states: dict[str, str]
    stores: dict[str, str]
    #: Where the catalog was in etcd.
    prefix: str = ""


def line(record: Record) -> bytes:
    name, fields = records.to_json(record.entry.name), records.dump(record)
    return f"{name}\t{fields}\n".encode()


def read_line(data: bytes) -> Record:
    try:
        name, fields = data.decode().split("\t")
        return records.load(json.loads(name), KeyValue("", fields, 0))
    except (ValueError, Damaged):
        raise Damaged("a line does not hold a record") from None


def cut(buffer: bytearray, size: int, everything: bool) -> Iterator[bytes]:
    """Take whole parts from the front of `buffer`, or else `everything`."""
    while len(buffer) >= (1 if everything else size):
        part = bytes(buffer[:size])
        del buffer[:size]
        yield part


def folder(paths: ContentPaths, kind: str) -> str:
    return f"{paths.root}/{kind}"


def manifest_parts(paths: ContentPaths, manifest: str) -> Iterator[str]:
    stem, _, count = manifest.rpartition(".")
    return (f"{folder(paths, MANIFESTS)}/{stem}.{part}" for part in range(int(count)))


def transaction_in(stored: str) -> str:
    return stored.rpartition("/")[2].partition(".")[2].partition(".")[0]


def seal_files(
    paths: ContentPaths, seals: Sequence[Seal], size: float
) -> Iterator[tuple[str, bytes]]:
    """Return the names and contents of files with these seals, of up to that size."""
    position = _LAST_POSITION - max(seal.position for seal in seals)
    contents = [b""]
    for data in map(Seal.dump, seals):
        if contents[-1] and len(contents[-1]) + len(data) > size:
            contents.append(b"")
        contents[-1] += data
    for content in contents:
        yield f"{folder(paths, SEALS)}/{position:016x}-{os.urandom(6).hex()}", content


def read_seals(data: bytes) -> tuple[list[Seal], list[Record]]:
    seals, versions = [], []
    try:
        for each in data.splitlines():
            if each.startswith(b'"'):
                versions.append(read_line(each))
            else:
                position, stamp, manifest = each.decode().split(" ")
                if not _MANIFEST.fullmatch(manifest):
                    raise ValueError
                seals.append(Seal(int(position, 16), stamp, manifest))
    except ValueError:
        raise Damaged("a line does not hold a seal") from None
    return seals, versions


def new_snapshot(paths: ContentPaths, position: int) -> str:
    inverted = _LAST_POSITION - position
    return f"{folder(paths, SNAPSHOTS)}/{inverted:016x}-{os.urandom(6).hex()}"


def position_in(stored: str) -> int:
    """Return the position of a seal or a snapshot, or 0 for a stray file."""
    try:
        return _LAST_POSITION - int(stored.split("/")[2].partition("-")[0], 16)
    except (ValueError, IndexError):
        return 0


def epoch_in(stored: str) -> int:
    if stored.split("/")[1] != MANIFESTS:
        return epoch_of(position_in(stored))
    epoch = stored.rpartition("/")[2].partition(".")[0]
    return int(epoch) if epoch.isdecimal() else 0
