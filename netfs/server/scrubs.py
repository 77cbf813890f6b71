"""Follows the progress of a scrub, which its client drives one step at a time."""

import time
from dataclasses import dataclass

from netfs.core.records import Scrubbed


@dataclass
class ScrubProgress:
    """The sum of a scrub's steps so far."""

    prefix: str
    #: Where its last step began, and where it ended: None at the end of the scrub.
    after: str = ""
    next: str | None = ""
    files: int = 0
    size: int = 0
    damaged: int = 0
    mended: int = 0
    #: Whether a backend was left out.
    is_partial: bool = False
    #: When its last step ended, in seconds since 1970.
    at: float = 0


class Scrubs:
    """Keeps the scrub that began last."""

    def __init__(self) -> None:
        self.latest: ScrubProgress | None = None

    def note(self, prefix: str, after: str, step: Scrubbed) -> None:
        scrub = self.latest
        if not after:
            scrub = self.latest = ScrubProgress(prefix)
        # A proxy goes on from where its slowest backend ended, which may be earlier.
        elif not (
            scrub
            and scrub.prefix == prefix
            and scrub.next is not None
            and scrub.after < after <= scrub.next
        ):
            return
        scrub.after, scrub.next, scrub.at = after, step.next, time.time()
        scrub.files += step.files
        scrub.size += step.size
        scrub.damaged += len(step.damaged)
        scrub.mended += step.mended
        scrub.is_partial |= bool(step.unchecked)
