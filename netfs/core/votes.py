"""What backends keep so that a majority of them acts as one server.

``docs/internals.rst`` has the protocol, and the argument for it. The duties of
:mod:`netfs.core.store` apply, and all that is promised here is durable.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

#: What a backend has voted for, and what it knows to be decided.
COMMIT, ABORT, COMMITTED, ABORTED = "commit", "abort", "committed", "aborted"
#: The ballot of a commit's own proxy, and one for a commit that is known to be applied.
FIRST_BALLOT, FINAL_BALLOT = 0, 2**62

#: A backend's standing. No proxy has given it a vote yet.
NEW = "new"
#: It votes, but its fleet began with different files, which it may not all have yet.
FOUNDER = "founder"
LEVEL = "level"
#: It has lost something that it once had.
BEHIND = "behind"
VOTING = (FOUNDER, LEVEL)


class Vote(NamedTuple):
    """What one backend says about one commit."""

    #: One of the four words above, or empty.
    value: str = ""
    #: That in which it cast the vote, and the highest that it has promised.
    ballot: int = FIRST_BALLOT
    promised: int = FIRST_BALLOT
    stamp: str = ""
    #: It could apply the commit, having its files.
    has_content: bool = False
    #: It has restarted since, and so may have applied the commit and lost that.
    has_restarted: bool = False


class Written(NamedTuple):
    """One name of a commit that is in doubt."""

    name: str
    #: The stamp of the version on which the write was judged; empty if there was none.
    base: str
    is_file: bool


class Mark(NamedTuple):
    """How far a backend is known to have got, durably."""

    #: Rises whenever the backend admits to having gone back.
    generation: int
    epoch: str
    change: int
    #: Where it was: the proxy's address for it, its folder, and that one's mount point.
    place: tuple[str, str, str]


class Greeting(NamedTuple):
    """What a proxy tells a backend at each health check."""

    #: The proxy's own id, and its settings for other proxies to compare.
    proxy: str
    settings: Mapping[str, Any]
    #: The marks that anybody has of this backend.
    marks: Sequence[Mark]
    #: Those of the others, by store id, for it to remember.
    others: Mapping[str, Mark]
    #: A standing to take, if its process is still the one that has this epoch.
    standing: tuple[str, str] | None = None


class Voter(Protocol):
    """A backend's part in deciding commits, and in knowing who may."""

    async def inquire(self, key: str, ballot: int) -> Vote:
        """Promise to heed no lower ballot, if this is the highest. Return its vote."""

    def written(self, key: str, after: str, limit: int) -> list[Written]:
        """Return the names of a commit whose content it holds, in order."""

    async def vote(
        self, key: str, ballot: int, stamp: str, names: Sequence[Written] | None
    ) -> None:
        """Vote for the commit of `names`, or with None for its abort.

        It refuses a ballot below its promise, and a commit that conflicts with what it
        has or holds. A vote for a commit keeps all other writers from its names.
        """

    async def decide(self, key: str, ballot: int, commit: bool) -> bool:
        """Carry out what a majority has voted for. Return whether it has the commit.

        Without the content it cannot apply one, and holds the names until repair has.
        """

    async def require_resolved(self) -> None:
        """Raise if its listings may lack a commit that it applied before a crash."""

    async def greet(self, greeting: Greeting) -> dict[str, Any]:
        """Take in a health check, and return what proxies need to know, as JSON."""

    def has_replaced(self, name: str, stamp: str) -> bool:
        """Whether it had this version and has another now, as far as others need."""
