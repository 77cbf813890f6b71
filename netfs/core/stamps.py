"""Version stamps: strings whose plain order is the order of versions.

A stamp is a rank digit, a 16-digit clock and a 16-digit tie-break, all in hex. A
version that no commit made, but that follows another, appends an 8-digit counter
and another tie-break.
"""

import hashlib
import os
import random
import re
import time
from collections.abc import Callable

_ADOPTED, _COMMITTED = "0", "1"
_BASE_LENGTH = 33
_DEFEAT = "f" * 16
# The clock stays within an int64, which leaves room to count on from there.
_VALID = re.compile("[01][0-7][0-9a-f]{31}([0-7][0-9a-f]{23})?")


class Clock:
    """A hybrid logical clock: near wall time, but never going back."""

    def __init__(self, now: Callable[[], int] = time.time_ns) -> None:
        self.now = now
        self._last = 0
        self._random = random.Random(os.urandom(16)).getrandbits

    def stamp(self, above: str, key: str | None = None) -> str:
        """Return a commit's stamp, higher than `above` and all it gave before.

        Its tie-break is `key`, or else random.
        """
        seen = int(above[1:17], 16) if above.startswith(_COMMITTED) else 0
        self._last = max(self.now(), self._last + 1, seen + 1)
        return f"{_COMMITTED}{self._last:016x}{key or f'{self._random(64):016x}'}"


def key_for(commit_id: str) -> str:
    """Return the tie-break of a replicated commit, so that its stamp implies its id."""
    return hashlib.sha256(commit_id.encode()).hexdigest()[:16]


def key_of(stamp: str) -> str:
    return stamp[17:_BASE_LENGTH]


def adopted(mtime_ns: int, sha512: str) -> str:
    """Rank a file that nobody committed: below all commits, by mtime and digest."""
    return f"{_ADOPTED}{max(mtime_ns, 0):016x}{sha512[:16]}"


def just_above(stamp: str, sha512: str) -> str:
    """Rank a hand edit: above `stamp`, and below any later commit."""
    edits = int(stamp[_BASE_LENGTH : _BASE_LENGTH + 8] or "0", 16)
    return f"{stamp[:_BASE_LENGTH]}{edits + 1:08x}{sha512[:16]}"


def defeat(stamp: str) -> str:
    """Rank the tombstone of a version that lost a clash between file and folder."""
    return just_above(stamp, _DEFEAT)


def ahead(stamp: str, nanoseconds: int) -> str:
    """Return a stamp that is that much later than a commit's."""
    return f"{_COMMITTED}{int(stamp[1:17], 16) + nanoseconds:016x}{'0' * 16}"


def time_ns(stamp: str) -> int:
    """Return when a version was committed, or else the mtime that it was found with."""
    return int(stamp[1:17], 16)


def is_valid(text: str) -> bool:
    return bool(_VALID.fullmatch(text))


def is_commit(stamp: str) -> bool:
    return len(stamp) == _BASE_LENGTH and stamp.startswith(_COMMITTED)


def is_adopted(stamp: str) -> bool:
    return stamp.startswith(_ADOPTED)


def is_defeat(stamp: str) -> bool:
    return len(stamp) > _BASE_LENGTH and stamp.endswith(_DEFEAT)
