"""The Store interfaces: what a frontend may ask of whatever holds the files.

They are small, so that a caller can name just the ones that it needs::

    Store = Transactional + History + Upkeep + Health
    Transaction = FileTransaction (a Reader) + ContentPool + Replicable + Restorable
                  + Expedited
    View = Reader

Duties of every implementation, besides those written on each interface:

- Names and prefixes arrive in canonical form (:mod:`netfs.core.names`).
- Every failure is a :class:`~netfs.errors.NetfsError`. ``NotFound`` means known not
  to exist, never "could not tell".
- A method that raises leaves the transaction as it was, except ``commit``.
- A transaction is used by one task, for one operation at a time.
- Methods marked "Clean up" do their work even when cancelled, and do not raise.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol, runtime_checkable

from netfs.core.records import (
    ALWAYS,
    PLAIN,
    WHOLE,
    Attributes,
    Changes,
    Collected,
    Condition,
    Entry,
    Page,
    Reach,
    Scrubbed,
    Selection,
)
from netfs.core.replica import Replica
from netfs.core.streams import Download, Upload
from netfs.errors import NetfsError


class Reader(Protocol):
    """Lists files and opens them.

    It never shows part of a commit, or another transaction's pending writes. A file
    that is known to be damaged is listed, but not opened.
    """

    async def list(self, prefix: str, after: str, limit: int) -> Page:
        """Return up to `limit` files under `prefix`, in order, past `after`."""

    async def read(self, name: str, selection: Selection = WHOLE) -> Download:
        """Open the current version, or raise ``NotFound`` or ``Damaged``."""


class View(Reader, Protocol):
    """The committed files under a prefix, as they were at one moment.

    Its listings include tombstones. Once it cannot show that moment any more, it
    raises ``ConditionFailed``.
    """

    async def aclose(self) -> None:
        """Clean up."""


class FileTransaction(Reader, Protocol):
    """Writes that become visible together or not at all, and reads that include them.

    A write locks its name until the transaction ends. After ``commit`` or
    ``rollback`` the transaction is empty and ready for more.
    """

    @property
    def pending(self) -> int:
        """How many names it has written, and so holds locked."""

    @property
    def locked(self) -> Collection[str]:
        """Those names."""

    async def stat(self, name: str) -> Entry:
        """Return the current version, damaged or not, or raise ``NotFound``."""

    async def put(
        self,
        name: str,
        size: int | None,
        attributes: Attributes = PLAIN,
        condition: Condition = ALWAYS,
        mtime_ns: int | None = None,
    ) -> Upload:
        """Lock `name` and start writing it. `size`, if known, is binding.

        Never waits for another client's lock: raises ``Locked``, ``NameClash`` or
        ``ConditionFailed``. The lock keeps the condition true until the commit.
        """

    async def delete(self, name: str, condition: Condition = ALWAYS) -> None:
        """Lock `name` and make its removal pending, or raise ``NotFound``."""

    async def withdraw(self, name: str) -> None:
        """Undo the last write of `name`, or raise ``NotFound`` if there is none.

        If that write replaced a pending one, the earlier one is pending again.
        Only one earlier write is remembered.
        """

    async def prepare(self) -> None:
        """Do all the work and checks of ``commit`` that make nothing visible."""

    async def commit(self, commit_id: str | None = None) -> str:
        """Make all pending writes durable and visible at once; return their stamp.

        ``CommitUnknown`` means that they may yet appear; any other error, that none
        ever will. Either way the transaction is empty afterwards. Once past the
        point of no return, it completes even when cancelled.
        """

    async def rollback(self) -> None:
        """Clean up: drop all pending writes and their locks."""


class ContentPool(Protocol):
    """Content by its digest, so that bytes which the store has are not sent again.

    Content is verified before it can be linked. A `reach` limits the caller to what
    it has stashed itself or may read; None is everything.
    """

    async def missing(
        self, digests: Sequence[str], reach: Reach | None = None
    ) -> Sequence[str]:
        """Return those that ``link`` would not find, or not on every backend.

        Content outside `reach` is answered exactly like content that is not there.
        """

    async def stash(
        self, size: int | None, executable: bool, reach: Reach | None = None
    ) -> Upload:
        """Take content for a later ``link``. It outlasts a rollback."""

    async def link(
        self, entry: Entry, condition: Condition = ALWAYS, reach: Reach | None = None
    ) -> None:
        """Like a whole ``put``, with content that is there, or raise ``NotFound``."""


class Replicable(Protocol):
    """Lets a proxy use the store as one of its backends.

    :mod:`netfs.core.replica` has the duties of a backend.
    """

    def replica(self) -> Replica:
        """Return what a proxy needs to use the store, or raise ``Unsupported``."""


class Restorable(Protocol):
    """Lets a backup be restored whole."""

    def begin_restore(self) -> None:
        """From now on, also write the names that a wrapper keeps from other writers."""


class Express(Protocol):
    """A transaction's commonest operations on small files, without any waiting.

    Each either does all that the ordinary operation would, or declines: it changes
    nothing, and returns None or False, or raises. The caller then takes the ordinary
    way, which also says what is wrong.
    """

    def put_now(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        mtime_ns: int | None = None,
    ) -> Entry | None:
        """A whole ``put``, with its upload."""

    def put_soon(
        self,
        name: str,
        content: bytes,
        sha512: str,
        attributes: Attributes,
        condition: Condition,
        done: Callable[[Entry | NetfsError], None],
    ) -> bool:
        """Start one that is too large for ``put_now``, and end like ``commit_soon``."""

    def read_now(self, name: str, selection: Selection) -> tuple[Entry, bytes] | None:
        """A whole ``read``: the version, and the selected bytes."""

    def commit_soon(
        self, commit_id: str | None, done: Callable[[str | NetfsError], None]
    ) -> bool:
        """Start a ``commit``, and leave the transaction alone until `done` is called.

        That gets the stamp or the error, later and in another task, and must not raise.
        """


class Expedited(Protocol):
    """Offers a quicker way for small files."""

    def express(self) -> Express | None:
        """Return that way, or None if every operation has to wait for something."""


class Transaction(
    FileTransaction, ContentPool, Replicable, Restorable, Expedited, Protocol
):
    """All that ``begin`` returns. Only a store or a wrapper needs to name it."""


class Transactional(Protocol):
    """Begins transactions, and says what became of a commit whose reply was lost."""

    @property
    def id(self) -> str:
        """Identifies the store, and is the same on every server of it."""

    @property
    def can_replicate(self) -> bool:
        """Whether its transactions have a ``replica``."""

    def begin(self) -> Transaction:
        """Return an empty transaction. The caller ends it with ``rollback``."""

    async def outcome(self, commit_id: str, age: float) -> str | None:
        """Return the stamp of a commit sent `age` seconds ago, or None if it failed.

        After None, a commit with that id must not succeed. Raises ``CommitUnknown``
        where neither answer is certain.
        """


class History(Protocol):
    """Shows what has changed since some moment, or keeps showing one moment.

    Neither makes a writer wait.
    """

    async def changes(self, cursor: str | None, limit: int) -> Changes:
        """Return what changed since `cursor`.

        Start from the beginning if it is None or not of this store's own history.
        """

    async def freeze(self, prefix: str, room: int) -> View:
        """Open a view that survives the replacement of at least `room` names."""


class Upkeep(Protocol):
    """The maintenance that an operator asks for, done while the store is serving.

    It loses no committed file, and names each backend that it had to leave out.
    """

    async def scrub(self, prefix: str, after: str) -> Scrubbed:
        """Verify some files under `prefix`, past `after`, against their digests."""

    async def collect(self, max_age: float | None, dry_run: bool) -> Collected:
        """Remove stashed content that has had no name for `max_age` seconds.

        None is the store's own setting. No commit loses anything by it.
        """


class Health(Protocol):
    """Says whether the store works. Only ``status`` may wait or do I/O."""

    @property
    def serving(self) -> bool:
        """Whether it expects to answer requests, going by what it already knows."""

    @property
    def impaired(self) -> bool:
        """Whether it knows that writes, or reads at large, fail until somebody acts."""

    def stalled_for(self) -> float:
        """For how many seconds the slowest work under way has made no progress."""

    async def status(self, recount: bool = True) -> dict[str, Any]:
        """Describe the store in JSON values.

        Every store gives ``kind``, ``store``, ``serving``, ``impaired``, ``files``,
        ``bytes``, ``scanning`` and ``problems``, which is a list of sentences.
        Without `recount`, a count of files that takes a scan may be a recent one.
        """


class Store(Transactional, History, Upkeep, Health, Protocol):
    """A set of named files, changed through transactions."""


OpenStore = Callable[[], AbstractAsyncContextManager[Store]]


@runtime_checkable
class Recoverable(Protocol):
    """A store that gets over some failures only by being closed and opened again."""

    async def until_recovery_is_due(self) -> OpenStore:
        """Wait for that to be needed and likely to work, and return the way to open."""


@runtime_checkable
class Redirecting(Protocol):
    """A store whose backends can serve a download themselves."""

    def direct_url(self, entry: Entry, is_guarded: bool) -> str | None:
        """Return a URL of the content, if there is one that the caller may be given."""
