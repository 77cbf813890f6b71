"""Joins a cluster, unless the backends show that etcd is not the one they had."""

import contextlib
import json
import logging
import os
from collections.abc import Mapping, Sequence
from functools import partial

import trio

from netfs.errors import NoSpace, Unreachable
from netfs.net.address import Address
from netfs.stores.backends.answers import Answers, gather, naming
from netfs.stores.backends.backend import Backend
from netfs.stores.backends.backend_set import require_backend
from netfs.stores.cluster.catalog import records
from netfs.stores.cluster.catalog.catalog import Catalog, require_finished
from netfs.stores.cluster.catalog.identity import (
    REBUILD,
    ClusterIdentity,
    WrongEtcd,
    other_data,
)
from netfs.stores.cluster.etcd import kv
from netfs.stores.cluster.manifests import marks
from netfs.stores.cluster.members import ACTIVE, Members

log = logging.getLogger("netfs.cluster")

#: Seconds between readings of the backends' marks, and that a request waits for one.
_INTERVAL, _PATIENCE = 1, 1


class Joiner:
    """Founds or joins the cluster, and keeps the catalog's ``floor`` up to date."""

    def __init__(
        self, catalog: Catalog, members: Members, given: Sequence[Address]
    ) -> None:
        self._catalog, self._members = catalog, members
        self._given = list(dict.fromkeys(given))
        #: The position that each backend has last been seen to know.
        self.positions: dict[Backend, int] = {}
        self._is_confirmed = False
        catalog.ask_backends = self._confirm

    async def join(self) -> None:
        """Raise ``Unreachable`` while that cannot be done safely."""
        catalog, members = self._catalog, self._members
        reads = [kv.get(catalog.identity_key), kv.get(members.key)]
        found, listed = (await catalog.etcd.txn([], reads, probe=True)).found
        if found.value is None:
            await self._found()
            found, listed = (await catalog.etcd.txn([], reads, probe=True)).found
        identity = ClusterIdentity.load(found.value or "", catalog.prefix)
        require_finished(identity)
        states = json.loads(listed.value or "{}")
        newcomers = await self._newcomers(identity, states)
        if not catalog.joined:
            members.take(listed)
            catalog.adopt(found.items[0].value)
        with contextlib.suppress(NoSpace):  # they join at the next start
            await members.change(
                lambda states: dict.fromkeys(newcomers - states.keys(), ACTIVE)
            )

    async def follow(self) -> None:
        """Notice a backend that comes back and knows of later commits than etcd."""
        while True:
            await trio.sleep(_INTERVAL)
            await self._read_marks()

    async def _found(self) -> None:
        catalog = self._catalog
        nothing = kv.count(catalog.under()), kv.count(catalog.identity_key)
        keys, founded = (await catalog.etcd.txn([], nothing, probe=True)).found
        if founded.total:
            return
        if keys.total:
            raise other_data(catalog.prefix)
        answers = await self._ask(self._given)
        for backend, held in answers.ok.items():
            if held:
                raise WrongEtcd(
                    f"etcd is empty below {catalog.prefix!r}, but {backend} holds the "
                    f"files of cluster {min(held)}; {REBUILD}"
                )
        if len(answers.failed) >= min(self._members.copies, len(self._given)) > 0:
            raise _unanswered("an empty etcd is a new one", answers)
        states = records.to_json(dict.fromkeys(map(str, self._given), ACTIVE))
        founding = [
            kv.put(catalog.identity_key, ClusterIdentity(os.urandom(8).hex()).dump()),
            kv.put(catalog.head_key, ""),
            kv.put(self._members.key, states),
        ]
        await catalog.etcd.txn([kv.absent(catalog.under())], founding, probe=True)

    async def _newcomers(
        self, identity: ClusterIdentity, states: Mapping[str, str]
    ) -> set[str]:
        """Return the given backends that are to join. Raise if etcd is not theirs."""
        new = [address for address in self._given if str(address) not in states]
        answers, is_ours = await self._ask(new), len(new) < len(self._given)
        is_ours |= any(identity.id in held for held in answers.ok.values())
        newcomers = set(map(str, new))
        for backend, held in answers.ok.items():
            if held and identity.id not in held:
                error = _foreign(identity, backend, held)
                if not is_ours:
                    raise error
                log.warning(
                    "%s holds another cluster's files, and is left out", backend
                )
                newcomers.remove(str(backend))
        if new and not (is_ours or answers.ok):
            raise _unanswered("etcd holds their cluster", answers)
        return newcomers

    async def _ask(self, addresses: Sequence[Address]) -> Answers[set[str]]:
        async def ask(backend: Backend) -> set[str]:
            with contextlib.closing(await backend.connections.lease()) as connection:
                require_backend(connection)
                return await marks.clusters(connection)

        return await gather(map(self._members.make_backend, addresses), ask)

    async def _confirm(self) -> None:
        """Ask the backends now. The first time, insist on an answer."""
        members, identity = self._members, self._catalog.identity
        if self._is_confirmed or not members.by_address:
            with trio.move_on_after(_PATIENCE):
                await self._read_marks()
            return
        await members.wait_for_first_checks()
        answers = await gather(members.backend_set.up, lambda b: b.call(marks.clusters))
        if not any(identity.id in held for held in answers.ok.values()):
            for backend, held in answers.ok.items():
                if held:
                    raise _foreign(identity, backend, held)
        if not await self._read_marks():
            for backend in members.backend_set.down:
                answers.failed[backend] = Unreachable(backend.last_error or "down")
            raise _unanswered("etcd is up to date", answers)
        self._is_confirmed = True

    async def _read_marks(self) -> bool:
        catalog = self._catalog

        async def read(backend: Backend) -> None:
            position = await backend.call(partial(marks.position, paths=catalog.paths))
            self.positions[backend] = position
            catalog.floor = max(catalog.floor, position)

        return bool((await gather(self._members.backend_set.up, read)).ok)


def _foreign(identity: ClusterIdentity, backend: Backend, held: set[str]) -> WrongEtcd:
    return WrongEtcd(
        f"etcd holds cluster {identity.id}, but {backend} holds the files of cluster "
        f"{min(held)}; {REBUILD}"
    )


def _unanswered(doubt: str, answers: Answers[set[str]]) -> Unreachable:
    why = "; ".join(naming(backend, error) for backend, error in answers.failed.items())
    return Unreachable(f"too few backends answer to tell whether {doubt} ({why})")
