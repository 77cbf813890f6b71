"""One command's settings, and its account of what it did."""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import trio

from netfs.client.transfers import Progress, ignore_progress
from netfs.errors import Damaged, NetfsError
from netfs.trees.ignores import IgnoreRules
from netfs.trees.interface import Changed, Listing
from netfs.trees.pacing import Pace

_T = TypeVar("_T")

#: Seconds before each further attempt, after something changed under one.
_PAUSES = (0.0, 0.1, 0.3, 1.0)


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

    #: Bytes that were read for their digest, and bytes that went to a writer.
    hashed: int = 0
    transferred: int = 0
    ignored: int = 0
    #: Symlinks, empty folders and the like that were passed over, each with why.
    skipped: dict[str, str] = field(default_factory=dict)
    #: The same for files and folders with content, which makes the command fail.
    left_out: dict[str, str] = field(default_factory=dict)

    def rules(self) -> IgnoreRules:
        return IgnoreRules(self.global_ignores)

    def record_skipped(self, listings: Sequence[Listing], keeps_folders: bool) -> None:
        """Record what these scans passed over."""
        self.ignored = sum(listing.ignored for listing in listings)
        self.skipped, self.left_out = {}, {}
        for listing in listings:
            self.skipped.update(listing.special)
            self.left_out.update(listing.unstorable)
            if not keeps_folders:
                empty = dict.fromkeys(listing.empty_folders, "an empty folder")
                self.skipped.update(empty)


async def with_retries(attempt: Callable[[], Awaitable[_T]]) -> _T:
    """Repeat `attempt` if files change under it. Digests and added content are kept."""
    pauses, damaged = iter(_PAUSES), False
    while True:
        try:
            return await attempt()
        except Damaged:
            # Once, for a digest that was out of date or a bad copy beside a good one.
            if damaged:
                raise
            damaged = True
        except Changed as error:
            if (pause := next(pauses, None)) is None:
                raise NetfsError(
                    f"{error}, on each of {len(_PAUSES) + 1} attempts"
                ) from None
            await trio.sleep(pause)
