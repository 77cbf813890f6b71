"""Writes small files to the backends, many to a commit."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import trio

from netfs.client.server_connection import ServerConnection
from netfs.errors import LimitExceeded, NetfsError
from netfs.protocol.parser import too_large
from netfs.stores.backends.answers import gather
from netfs.stores.backends.backend import Backend
from netfs.stores.cluster.catalog.catalog import Catalog
from netfs.stores.cluster.content.copies import COMMIT, EncodedRequest, put_whole
from netfs.stores.cluster.manifests import files
from netfs.stores.cluster.manifests.files import Seal
from netfs.stores.cluster.members import Members, is_crowded
from netfs.util.batching import Batcher

#: Requests that are sent before their replies are read, which must fit a socket.
_PIPELINED = 32
#: The most requests and bytes that are gathered for one commit of a backend.
MAX_FILES, MAX_BYTES = 256, 2 << 20
#: Seconds for which concurrent writes go to the same backends.
_TOGETHER = 0.5


class Parcel(NamedTuple):
    """A request that writes one file on a backend."""

    request: EncodedRequest
    size: int
    #: The backend's ``--max-file-size`` does not apply.
    generated: bool = False


class Placed(NamedTuple):
    """Where each of some parcels went, and why other backends did not take them."""

    holders: list[list[Backend]]
    failed: dict[Backend, NetfsError]


_Item = Sequence[Parcel | Seal]
_Errors = list[NetfsError | None]


class BackendWriter:
    """Commits the writes of concurrent transactions together, on each backend."""

    def __init__(self, catalog: Catalog, nursery: trio.Nursery) -> None:
        self._catalog, self.nursery = catalog, nursery
        self._batchers: dict[Backend, Batcher[_Item, _Errors]] = {}
        #: Bytes that all transactions hold back for their next commit.
        self.buffered = 0
        self._ranked: list[Backend] = []
        self._ranked_until = 0.0
        #: Whether the last commit of a backend served several transactions.
        self._is_shared = False

    def ranked(self, members: Members) -> list[Backend]:
        """Like ``Members.ranked``, but join the writes that are under way."""
        if not self._can_join(members):
            self._ranked = members.ranked()
            self._ranked_until = trio.current_time() + _TOGETHER
        return self._ranked

    def _can_join(self, members: Members) -> bool:
        return (
            trio.current_time() < self._ranked_until
            and (self._is_shared or any(b.is_busy for b in self._batchers.values()))
            and set(self._ranked) == set(members.writable)
        )

    async def place(
        self, parcels: _Item, candidates: Iterable[Backend], count: int
    ) -> Placed:
        """Write each parcel to `count` candidates, or the next if one fails."""
        placed, waiting = Placed([[] for _ in parcels], {}), list(candidates)

        async def send(backend: Backend) -> None:
            errors = await self._batcher(backend).submit(
                [parcels[index] for index in shares[backend]]
            )
            for index, error in zip(shares[backend], errors, strict=True):
                if error:
                    placed.failed[backend] = error
                else:
                    placed.holders[index].append(backend)

        while waiting:
            lacking = [count - len(holders) for holders in placed.holders]
            shares = {
                backend: [i for i, needed in enumerate(lacking) if needed > number]
                for number, backend in enumerate(waiting[: max(lacking, default=0)])
            }
            if not shares:
                break
            del waiting[: len(shares)]
            placed.failed.update((await gather(shares, send)).failed)
        return placed

    async def seal(self, seal: Seal, members: Members) -> bool:
        """Return whether any backend has heard of the commit."""
        backends = sorted(self.ranked(members), key=is_crowded)
        return bool((await self.place([seal], backends, members.copies)).holders[0])

    def _batcher(self, backend: Backend) -> Batcher[_Item, _Errors]:
        if backend not in self._batchers:
            send = partial(self._send, backend)
            self._batchers[backend] = Batcher(self.nursery, send, _fitting)
        return self._batchers[backend]

    async def _send(self, backend: Backend, items: list[_Item]) -> list[_Errors]:
        everything = [each for item in items for each in item]
        self._is_shared = len(items) > 1
        parcels = [each for each in everything if isinstance(each, Parcel)]
        count = len(parcels)
        if seals := [each for each in everything if isinstance(each, Seal)]:
            size = backend.max_file_size or MAX_BYTES
            for name, data in files.seal_files(self._catalog.paths, seals, size):
                parcels.append(Parcel(put_whole(name, data), len(data)))
        errors = await backend.call(partial(_commit, parcels=parcels))
        own, of_seals = iter(errors), next(filter(None, errors[count:]), None)
        return [
            [of_seals if isinstance(each, Seal) else next(own) for each in item]
            for item in items
        ]


async def _commit(connection: ServerConnection, parcels: list[Parcel]) -> _Errors:
    most = connection.max_file_size
    errors: _Errors = [
        too_large(most) if p.size > most and not p.generated else None for p in parcels
    ]
    waiting = [index for index, error in enumerate(errors) if not error]
    while waiting:
        requests = [*(parcels[index].request for index in waiting), COMMIT]
        replies = []
        for start in range(0, len(requests), _PIPELINED):
            replies += await connection.pipeline(requests[start : start + _PIPELINED])
        if isinstance(failure := replies.pop(), NetfsError):
            raise failure
        for index, reply in zip(waiting, replies, strict=True):
            errors[index] = reply if isinstance(reply, NetfsError) else None
        # A low --max-operations takes several commits.
        again = [index for index in waiting if isinstance(errors[index], LimitExceeded)]
        waiting = again if len(again) < len(waiting) else []
    return errors


def _fitting(items: Iterable[_Item]) -> int:
    count = size = total = 0
    for item in items:
        total += len(item)
        size += sum(each.size for each in item if isinstance(each, Parcel))
        if total > MAX_FILES or size > MAX_BYTES:
            break
        count += 1
    return count
