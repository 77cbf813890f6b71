"""Finds content by its digest, as far as one server would.

A backend keeps replaced and rolled-back content for a while, under names of its own.
That must not be found, so each such name is checked against the catalog.
"""

from collections.abc import Sequence
from functools import partial

from netfs.client.server_connection import ServerConnection
from netfs.core.records import Reach
from netfs.protocol import fields
from netfs.protocol.wire import Header, Job
from netfs.stores.backends import calls
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog.catalog import PAGE, Catalog
from netfs.stores.cluster.catalog.reader import RecordReader
from netfs.stores.cluster.members import Members

#: Pages of a folder that are searched for a name that is too long for a backend.
_SEARCHED = 20

#: The digests that a backend has pooled, and its names for each of the others.
_Holdings = tuple[set[str], dict[str, list[str]]]


class ClusterPool:
    """Says which backends have content that a caller may link."""

    def __init__(
        self, catalog: Catalog, reader: RecordReader, members: Members
    ) -> None:
        self._catalog, self._reader, self._members = catalog, reader, members

    async def find(
        self, digests: Sequence[str], reach: Reach | None
    ) -> dict[str, list[Backend]]:
        ask = partial(self._ask, digests=digests, reach=reach)
        answers = await gather(self._members.backend_set.up, lambda b: b.call(ask))
        answers.require(1)
        usable = {digest for pooled, _ in answers.ok.values() for digest in pooled}
        stored = {
            each
            for _, named in answers.ok.values()
            for digest in named.keys() - usable
            for each in named[digest]
        }
        usable |= await self._committed(sorted(stored), reach)
        return {
            digest: [
                b for b, has in answers.ok.items() if any(digest in h for h in has)
            ]
            for digest in usable
        }

    async def _ask(
        self, connection: ServerConnection, digests: Sequence[str], reach: Reach | None
    ) -> _Holdings:
        if "holders" not in connection.abilities:  # an earlier release
            reply = await connection.call(
                Job.MISSING, {"digests": digests, **stash_reach(reach)}
            )
            return set(digests) - set(reply["missing"]), {}
        request = {"digests": digests, "root": self._catalog.paths.files}
        pooled: set[str] = set()
        named: dict[str, list[str]] = {}
        for part in list(calls.in_parts(reach.prefixes if reach else [], 0, 3)) or [[]]:
            within = reach and Reach(reach.sender, tuple(part))
            reply = await connection.call(
                Job.HOLDERS, request | fields.write_reach(within)
            )
            pooled.update(reply["pooled"])
            for digest, names in reply["names"].items():
                named.setdefault(digest, []).extend(names)
        return pooled, named

    async def _committed(self, stored: list[str], reach: Reach | None) -> set[str]:
        """Return the digests of those that are the content of a file within reach."""
        paths = self._catalog.paths
        ids = set(map(paths.id_in, stored))
        found = await self._reader.records(list(set(map(paths.name_in, stored))))
        cut = {
            paths.name_in(each).rpartition("/")[0]
            for each in stored
            if paths.is_cut(each)
        }
        for folder in cut:
            after: str | None = ""
            for _ in range(_SEARCHED):
                if after is not None:
                    page, after = await self._reader.page(folder, after, PAGE)
                    found += [record for record in page if record.id in ids]
        return {
            record.entry.sha512
            for record in found
            if record
            and record.id in ids
            and (not reach or reach.covers(record.entry.name))
        }


def stash_reach(reach: Reach | None) -> Header:
    """Return the fields that tell a backend who the sender is."""
    return fields.write_reach(reach and Reach(reach.sender, ()))
