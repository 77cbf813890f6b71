"""A folder's :class:`~netfs.core.votes.Voter`."""

import itertools
from typing import Any

import trio

from netfs.core.votes import Greeting
from netfs.stores.folder.catalog.catalog import FolderCatalog
from netfs.stores.folder.replication.accepted import AcceptedCommits
from netfs.stores.folder.replication.acceptor import Acceptor
from netfs.stores.folder.replication.standing import Standing

#: Commits in doubt that one reply names.
_NAMED = 250


class FolderVoter:
    """Joins the votes on commits to the standing that makes them count."""

    def __init__(
        self,
        catalog: FolderCatalog,
        accepted: AcceptedCommits,
        acceptor: Acceptor,
        standing: Standing,
    ) -> None:
        self.accepted, self.acceptor, self.standing = accepted, acceptor, standing
        self.inquire, self.written = acceptor.inquire, acceptor.written
        self.vote, self.decide = acceptor.vote, acceptor.decide
        self.has_replaced = catalog.has_replaced
        self.require_resolved = accepted.require_resolved

    def in_doubt(self) -> list[str]:
        """Return the keys of the commits whose own proxies have gone quiet."""
        now, held = trio.current_time(), self.accepted.held
        quiet = (key for key, commit in held.items() if commit.quiet_at <= now)
        return [
            *itertools.islice(
                itertools.chain(quiet, self.acceptor.reservations), _NAMED
            )
        ]

    async def greet(self, greeting: Greeting) -> dict[str, Any]:
        standing = self.standing
        await standing.greet(greeting)
        unfinished = itertools.chain(
            (number for each, number in standing.open.items() if each.pending),
            (commit.number for commit in self.accepted.held.values()),
            [0] * bool(self.acceptor.reservations),
        )
        return standing.describe() | {
            "in_doubt": self.in_doubt(),
            "number": (number := next(standing.numbers)),
            "oldest": min(unfinished, default=number),
        }
