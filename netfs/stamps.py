"""Version stamps: strings whose plain order is the order of versions.

A stamp is a rank digit, a 16-digit clock and a 16-digit tie-break, all in hex.
A version edited by hand appends an 8-digit counter and another tie-break.
"""

import os
import time

_ADOPTED, _COMMITTED = "0", "1"
_BASE = 33


class Clock:
    """A hybrid logical clock: near wall time, but never going back."""

    def __init__(self) -> None:
        self._last = 0

    def stamp(self, above: str) -> str:
        """Return a commit's stamp, higher than `above` and all it gave before."""
        seen = int(above[1:17], 16) if above.startswith(_COMMITTED) else 0
        self._last = max(time.time_ns(), self._last + 1, seen + 1)
        return f"{_COMMITTED}{self._last:016x}{os.urandom(8).hex()}"


def adopted(mtime_ns: int, sha512: str) -> str:
    """Rank a file that nobody committed: below all commits, by mtime and digest."""
    return f"{_ADOPTED}{max(mtime_ns, 0):016x}{sha512[:16]}"


def just_above(stamp: str, sha512: str) -> str:
    """Rank a hand edit: above `stamp`, and below any later commit."""
    edits = int(stamp[_BASE : _BASE + 8] or "0", 16)
    return f"{stamp[:_BASE]}{edits + 1:08x}{sha512[:16]}"
