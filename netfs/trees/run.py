"""One command's settings, and its account of what it did."""

import contextlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from netfs.client.settings import ClientSettings
from netfs.client.transfers import Progress, ignore_progress
from netfs.errors import Damaged, LimitExceeded, NetfsError
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import Change, Changed, LeftOut, Listing
from netfs.trees.pacing import Pace

_T = TypeVar("_T")

#: More would exceed the sockets that a client keeps, and gain nothing.
MAX_TRANSFERS = 64
#: Seconds before each further attempt, after something changed under one.
_PAUSES = (0.0, 0.1, 0.3, 1.0)
#: After this many attempts, a file that changes while it is read is left out.
_PATIENCE = 2
_RESTLESS = "it keeps changing"


@dataclass
class Run:
    """The settings of one copy, sync or checkout, and the totals that it reports."""

    pace: Pace = field(default_factory=Pace)
    transfers: int = 4
    dry_run: bool = False
    global_ignores: Sequence[str] = ()
    #: Makes a progress bar with a label.
    progress: Callable[[str], contextlib.AbstractContextManager[Progress]] = (
        lambda label: contextlib.nullcontext(ignore_progress)
    )
    ignores: bool = True
    max_delete: int | None = None
    forget_mounts: bool = False
    timeout: float = ClientSettings.timeout

    #: Bytes that were read for their digest, and bytes that went to a writer.
    hashed: int = 0
    transferred: int = 0
    ignored: int = 0
    ignored_files: int = 0
    #: Symlinks, empty folders and the like that were passed over, each with why.
    skipped: dict[str, str] = field(default_factory=dict)
    #: The same for files and folders with content, which makes the command fail.
    left_out: dict[str, str] = field(default_factory=dict)
    #: Files that were written without their proper mode, group or date.
    inexact: dict[str, str] = field(default_factory=dict)
    #: What has turned out to be unreadable, unwritable or never still.
    avoided: dict[str, str] = field(default_factory=dict)
    #: Whether a file that changes while it is read is worth another attempt.
    is_patient: bool = True

    def rules(self) -> IgnoreRules:
        return IgnoreRules(self.global_ignores, self.ignores)

    def reasons_in(self, error: Changed | LeftOut) -> dict[str, str]:
        """Return the files to leave out because of an error, if that is the answer."""
        if isinstance(error, LeftOut):
            return error.reasons
        return {} if self.is_patient or not error.path else {error.path: _RESTLESS}

    def require_few_deletes(self, changes: Iterable[Change], where: str) -> None:
        count = sum(1 for change in changes if change.new is None)
        if self.max_delete is not None and count > self.max_delete:
            raise LimitExceeded(
                f"{count:,} file{'s' * (count > 1)} would be deleted in {where}, and "
                f"--max-delete is {self.max_delete:,}; nothing was changed"
            )

    def record_skipped(self, listings: Sequence[Listing], keeps_folders: bool) -> None:
        """Record what these scans passed over."""
        self.ignored = sum(listing.ignored for listing in listings)
        self.ignored_files = sum(listing.ignored_files for listing in listings)
        self.skipped, self.left_out = {}, dict(self.avoided)
        for listing in listings:
            self.skipped.update(listing.special)
            self.left_out.update(listing.unstorable)
            if not keeps_folders:
                empty = dict.fromkeys(listing.empty_folders, "an empty folder")
                self.skipped.update(empty)


async def with_retries(run: Run, attempt: Callable[[], Awaitable[_T]]) -> _T:
    """Repeat `attempt` if files change under it, or have to be left out.

    Digests and added content are kept.
    """
    failures, damaged = 0, False
    while True:
        try:
            return await attempt()
        except Damaged:
            # Once, for a digest that was out of date or a bad copy beside a good one.
            if damaged:
                raise
            damaged = True
        except (Changed, LeftOut) as error:
            if (reasons := run.reasons_in(error)).keys() - run.avoided.keys():
                run.avoided.update(reasons)
                continue
            if failures == len(_PAUSES):
                why = f"{error}, on each of {failures + 1} attempts"
                raise NetfsError(why) from None
            await trio.sleep(_PAUSES[failures])
            failures += 1
            run.is_patient = failures < _PATIENCE
