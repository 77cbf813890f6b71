"""Gathers the newest version of each name from what the backends hold."""

import contextlib
import hashlib
import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from netfs.client.server_connection import ServerConnection
from netfs.core import stamps
from netfs.core.records import Entry
from netfs.errors import Damaged, NetfsError
from netfs.stores.backends import calls
from netfs.stores.backends.answers import naming
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.identity import epoch_of
from netfs.stores.cluster.catalog.records import ContentPaths, Record
from netfs.stores.cluster.content.copies import stored_entries
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.manifests import files, marks
from netfs.stores.cluster.manifests.files import SnapshotEnd

#: Files that are fetched at a time.
_AT_ONCE = 64
_SCHEMA = """
CREATE TABLE versions (name TEXT PRIMARY KEY, stamp, id, line) WITHOUT ROWID;
CREATE TABLE content (id, backend, name, PRIMARY KEY (id, backend)) WITHOUT ROWID;
CREATE TABLE parts (name TEXT PRIMARY KEY, data);
CREATE TABLE seals (manifest TEXT PRIMARY KEY, stamp, position);
"""
_TAKE = (
    "INSERT INTO versions VALUES (?, ?, ?, ?) ON CONFLICT (name) DO UPDATE "
    "SET stamp = excluded.stamp, id = excluded.id, line = excluded.line "
    "WHERE excluded.stamp > stamp"
)
_CLASHES = (
    "SELECT a.stamp, a.name, b.stamp, b.name FROM versions AS a JOIN versions AS b "
    "ON b.name > a.name || '/' AND b.name < a.name || '0' WHERE a.id != '' "
    "AND b.id != ''"
)


class Gathered:
    """What is known of one cluster, in a temporary database."""

    def __init__(self, paths: ContentPaths) -> None:
        self._paths = paths
        self._db = sqlite3.connect("")
        self._db.executescript(_SCHEMA)
        #: The latest that any file tells of.
        self.epoch = 0
        #: The end of the latest snapshot.
        self.latest: SnapshotEnd | None = None
        #: By epoch, the position of its latest whole snapshot.
        self._covered: dict[int, int] = {}
        self._read: set[str] = set()
        #: Files of seals that cannot be read, and so may hide a commit.
        self._damaged: set[str] = set()
        #: What is known to be lost, in sentences.
        self.losses: list[str] = []

    def close(self) -> None:
        self._db.close()

    def take(self, versions: Iterable[Record]) -> None:
        rows = ((r.entry.name, r.entry.stamp, r.id, files.line(r)) for r in versions)
        self._db.executemany(_TAKE, rows)

    async def read(self, backend: Backend) -> None:
        """Take in all that one backend has. Call ``finish`` after the last."""
        paths = self._paths
        try:
            # Snapshots last, since a keeper deletes the others once it has written one.
            for kind in files.SEALS, files.MANIFESTS:
                async with marks.listing(backend, files.folder(paths, kind)) as pages:
                    async for page in pages:
                        for some in kv.batches([e.name for e in page], len, _AT_ONCE):
                            await self._read_files(backend, kind, some)
            await self._read_snapshots(backend)
            async with marks.listing(backend, paths.files) as pages:
                async for page in pages:
                    await self._read_content(backend, [entry.name for entry in page])
        except NetfsError as error:
            raise type(error)(naming(backend, error)) from None

    def finish(self) -> None:
        """Apply each manifest that has a seal, whole or not at all."""
        for manifest, stamp, position in self._db.execute("SELECT * FROM seals"):
            if int(position, 16) <= self._covered.get(epoch_of(int(position, 16)), 0):
                continue
            try:
                for _ in self._versions_in(manifest):
                    pass
            except Damaged:
                if epoch_of(int(position, 16)) >= max(self._covered, default=0):
                    self.losses.append(f"the commit {stamp}: its manifest is lost")
            else:
                found = self._versions_in(manifest)
                self.take(records.stamped(record, stamp) for record in found)
        self.losses += [
            f"the commits in {name}: it is damaged"
            for name in sorted(self._damaged)
            if files.position_in(name) > max(self._covered.values(), default=0)
        ]

    def settle_clashes(self) -> None:
        """Delete the older of a file and a file below its name.

        They can both be there if one was written while the other's backends were gone.
        """
        losers = {}
        for row in self._db.execute(_CLASHES).fetchall():
            (stamp, loser), (_, winner) = sorted([row[:2], row[2:]])
            losers[loser] = stamp, winner
        for name, (stamp, winner) in losers.items():
            entry = Entry(name, 0, "", stamps.time_ns(stamp), stamps.defeat(stamp))
            self.take([Record(entry)])
            self.losses.append(f"{name!r}: the newer {winner!r} has taken its place")

    def versions(self) -> Iterator[Record]:
        """Return all, in order. Each names the backends that have its content."""
        for line, holders in self._db.execute(
            "SELECT line, (SELECT group_concat(backend, ' ') FROM content AS c "
            "WHERE c.id = v.id) FROM versions AS v ORDER BY name"
        ):
            yield files.read_line(line)._replace(
                backends=tuple((holders or "").split())
            )

    def unexplained(self) -> Iterator[str]:
        """Return the content from before there were manifests that no name has."""
        for content_id, name in self._db.execute(
            "SELECT id, min(name) FROM content "
            "WHERE id NOT IN (SELECT id FROM versions) GROUP BY id"
        ):
            if records.epoch_in(content_id) is None:
                yield name

    def _versions_in(self, manifest: str) -> Iterator[Record]:
        rest = b""
        for name in files.manifest_parts(self._paths, manifest):
            found = self._db.execute("SELECT data FROM parts WHERE name = ?", [name])
            if (row := found.fetchone()) is None:
                raise Damaged(name)
            *lines, rest = (rest + row[0]).split(b"\n")
            yield from map(files.read_line, lines)

    async def _read_files(self, backend: Backend, kind: str, names: list[str]) -> None:
        for name, data in zip(names, await _fetch(backend, names), strict=True):
            self.epoch = max(self.epoch, files.epoch_in(name))
            if kind == files.MANIFESTS:
                if data is not None:
                    self._db.execute("REPLACE INTO parts VALUES (?, ?)", [name, data])
                continue
            try:
                if data is None:
                    raise Damaged(name)
                seals, versions = files.read_seals(data)
            except Damaged:
                self._damaged.add(name)
            else:
                rows = [(s.manifest, s.stamp, f"{s.position:x}") for s in seals]
                self._db.executemany("REPLACE INTO seals VALUES (?, ?, ?)", rows)
                self.take(versions)

    async def _read_content(self, backend: Backend, listed: list[str]) -> None:
        """A listing still has what has gone from the disk since the last scan."""
        found = await backend.call(partial(stored_entries, names=listed))
        self._db.executemany(
            "INSERT OR IGNORE INTO content VALUES (?, ?, ?)",
            (
                (self._paths.id_in(name), str(backend), name)
                for name, entry in found.items()
                if not entry.damage
            ),
        )

    async def _read_snapshots(self, backend: Backend) -> None:
        ends = []
        prefix = files.folder(self._paths, files.SNAPSHOTS)
        async with marks.listing(backend, prefix) as pages:
            async for page in pages:
                ends += [e.name for e in page if e.name.endswith("/" + files.END)]
        for name in ends:
            position = files.position_in(name)
            self.epoch = max(self.epoch, epoch := epoch_of(position))
            # Commits of format 1 leave the position as it is.
            if position >= self._covered.get(epoch, 0):
                with contextlib.suppress(Damaged):  # others have it too
                    await self._read_snapshot(backend, name, position)

    async def _read_snapshot(self, backend: Backend, last: str, position: int) -> None:
        folder, rest = last.rpartition("/")[0], b""
        if folder in self._read:
            return
        (data,) = await _fetch(backend, [last])
        try:
            end = SnapshotEnd(**json.loads(data or b""))
        except (ValueError, TypeError):
            raise Damaged(last) from None
        names = [f"{folder}/{part}" for part in range(end.parts)]
        if not await backend.call(partial(_all_sound, names=names)):
            raise Damaged(folder)
        for name in names:
            (data,) = await _fetch(backend, [name])
            if data is None:
                raise Damaged(name)
            *lines, rest = (rest + data).split(b"\n")
            self.take(map(files.read_line, lines))
        self._read.add(folder)
        self._covered[epoch_of(position)] = position
        if position >= max(self._covered.values()):
            self.latest = end


async def _all_sound(connection: ServerConnection, names: Sequence[str]) -> bool:
    found = await stored_entries(connection, names, verify=True)
    return all(name in found and not found[name].damage for name in names)


async def _fetch(backend: Backend, names: Sequence[str]) -> list[bytes | None]:
    """Return each file's content, or None if it is damaged or gone."""
    ask = partial(calls.peek_all, names=names, read=True, verify=True)
    return [
        data
        if peek.entry and peek.entry.sha512 == hashlib.sha512(data).hexdigest()
        else None
        for peek, data in await backend.call(ask)
    ]
