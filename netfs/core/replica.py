"""The replication interface: what a backend offers to its proxy.

The duties of :mod:`netfs.core.store` apply. A replica never replaces a version with one
of a lower stamp, and never holds part of a commit: if it has one name at a commit's
stamp, it has the commit's other names at that stamp or a higher one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from netfs.core.records import Entry, Page, Reach, Selection
from netfs.core.streams import Download, Upload
from netfs.core.votes import Voter
from netfs.errors import NetfsError


class Peek(NamedTuple):
    """A name's committed version on one replica, and whether it is being written."""

    #: It may be a tombstone, or damaged. None if the name was never used.
    entry: Entry | None
    #: A client is writing the name.
    locked: bool
    #: Its commit wrote other names too. Only told to those who ask.
    siblings: bool = False


class Claim(NamedTuple):
    """What a replica says about a name that it has locked."""

    entry: Entry | None
    #: The commit's stamp must be above this too.
    floor: str
    #: Why a file cannot have the name here, if it cannot.
    clash: str | None


class Holdings(NamedTuple):
    """The stamps that a replica has for some names, and their state."""

    #: Without the names that were never used.
    stamps: dict[str, str]
    locked: set[str]
    damaged: set[str]


class Feed(NamedTuple):
    """Part of the change feed, as names and stamps."""

    stamps: dict[str, str]
    cursor: str
    more: bool


class Replica(Protocol):
    """A store as one connection from a proxy uses it.

    It shares that connection's transaction. ``claim``, ``promise`` and ``commit`` serve
    the proxy's commits; ``copy``, ``note`` and ``repair`` bring in versions from other
    replicas; the rest let the proxy compare replicas.
    """

    async def join(self, renew: bool, greets: bool = True) -> str:
        """Stop adopting hand edits, for good. Return the store's id, new if `renew`.

        A proxy that never `greets` is of a release without votes.
        """

    async def peek(
        self, name: str, selection: Selection | None, siblings: bool
    ) -> tuple[Peek, Download | None]:
        """Describe a name, and open it if there is sound content to select."""

    def versions(self, prefix: str, after: str, limit: int, damaged: bool) -> Page:
        """List committed versions with the tombstones, or just the damaged ones."""

    def holdings(self, names: Sequence[str]) -> Holdings:
        """Return the stamps of these names, and which are locked or damaged."""

    async def holders(
        self, digests: Sequence[str], root: str, reach: Reach | None
    ) -> tuple[list[str], dict[str, list[str]]]:
        """Return the digests that are pooled, and some files below `root` for each.

        The prefixes of `reach` are relative to `root`. The files may be out of reach.
        """

    def members(self, stamp: str, after: str, limit: int) -> list[str] | None:
        """Return the names that a commit wrote, in order; None if none still has it."""

    def feed(self, cursor: str | None, limit: int) -> Feed:
        """Return the names that changed after `cursor`, with their stamps."""

    def backlog(self, cursor: str | None) -> int:
        """Count the changes past `cursor`, up to some large number."""

    async def cursor(self, source: str, save: str | None) -> str | None:
        """Store `save`, if given. Return our place in the feed of store `source`."""

    async def settle(self, cursor: str) -> None:
        """Hear that every other backend has followed our feed up to `cursor`.

        ``members`` may then leave out the names that those commits have lost since.
        """

    async def claim(self, name: str, delete: bool) -> Claim:
        """Lock `name` for the next ``put`` or ``delete``, which the proxy has judged.

        That ``delete`` writes a tombstone even if there is no file.
        """

    def release(self) -> None:
        """Give up a claim that was not used."""

    async def promise(self, stamp: str) -> None:
        """Prepare, and keep every later claim's floor at `stamp` or above, durably."""

    async def commit(self, commit_id: str | None, stamp: str) -> str:
        """Commit with the proxy's stamp; fail whole on meeting a higher one."""

    async def accept(self, stamp: str) -> None:
        """Vote for the commit in the first ballot: make it durable, but not visible.

        The transaction is empty afterwards, and the commit keeps its locks.
        """

    @property
    def voter(self) -> Voter:
        """The store's part in deciding commits."""

    @property
    def repairs(self) -> str:
        """Changes with each ``repair`` that has brought anything."""

    # These are like the methods of ``Express``: they do all, or decline.

    def write_now(self, entry: Entry, content: bytes) -> Claim | None:
        """A ``claim`` and a whole ``put``."""

    def commit_soon(
        self,
        commit_id: str | None,
        stamp: str,
        accept: bool,
        done: Callable[[str | NetfsError], None],
    ) -> bool:
        """Start a ``commit``, or an ``accept``."""

    def apply_soon(self, key: str, done: Callable[[NetfsError | None], None]) -> bool:
        """Start to apply a commit that was decided in the first ballot."""

    def lease(self, wanted: bool) -> bool:
        """Take or give up the turn at background repair; return whether we have it.

        It only keeps proxies from doing the same work, and lapses without progress.
        """

    def copy(self, entry: Entry, content: bool, rival: str = "") -> Upload | None:
        """Stage another replica's version for ``repair``, without locking it.

        If it replaces a file with the stamp `rival`, that is kept among the conflicts.

        Without `content` it is a tombstone, or a file whose content is already here,
        or, if it is marked as damaged, one whose content is lost.
        """

    def note(self, stamp: str, names: Sequence[str]) -> None:
        """Stage the fact that these names are members of a commit."""

    async def repair(self) -> list[str]:
        """Commit the staged versions that outrank ours, and return no names.

        If they clash with other names, return those first, so that their newest
        versions can be staged too. ``Locked`` also leaves everything staged.
        """

    async def rollback(self) -> None:
        """Clean up: drop what is staged for ``repair``."""

    @property
    def awaits_decision(self) -> bool:
        """Whether the commit that it accepted last is neither applied nor dropped."""

    @property
    def staged(self) -> int:
        """How many names are staged for ``repair``."""
