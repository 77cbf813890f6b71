"""What one caller may do."""

import functools
import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from netfs.core.names import ancestors, covers
from netfs.core.records import Reach
from netfs.errors import AccessDenied


class NotSignedIn(AccessDenied):
    """The token is missing or invalid, as opposed to granting too little."""


class Prefixes:
    """A set of name prefixes; the empty prefix covers every name."""

    def __init__(self, prefixes: Iterable[str] = ()) -> None:
        self._all = frozenset(prefixes)
        self.everything = "" in self._all

    def __bool__(self) -> bool:
        return bool(self._all)

    def __or__(self, other: "Prefixes") -> "Prefixes":
        return Prefixes(self._all | other._all)

    def cover(self, name: str) -> bool:
        return self.everything or not self._all.isdisjoint([name, *ancestors(name)])

    def within(self, prefix: str) -> list[str]:
        """Return the covered parts of `prefix`, in order, none inside another."""
        if self.cover(prefix):
            return [prefix]
        inside = (each for each in self._all if covers(prefix, each))
        return sorted(each for each in inside if self._all.isdisjoint(ancestors(each)))

    @functools.cached_property
    def outermost(self) -> tuple[str, ...]:
        return tuple(self.within(""))


ALL = Prefixes([""])


class Grant(NamedTuple):
    """The rights of one caller, and how long they last."""

    read: Prefixes = Prefixes()
    write: Prefixes = Prefixes()
    admin: bool = False
    #: The token's ``sub``.
    subject: str | None = None
    #: Tells one caller's stashed content from another's.
    sender: str = ""
    #: It may use the content pool even without `write`.
    publisher: bool = False
    #: The caller has neither a token nor a trusted address.
    anonymous: bool = False
    #: Seconds since the epoch.
    expires: float = math.inf
    #: Whether the key that signed the token has been withdrawn since.
    revoked: Callable[[], bool] = lambda: False
    #: It may see the status and the metrics, as an admin may.
    monitor: bool = False
    #: The access key that it comes from, if any.
    key_id: str = ""
    #: Where it may see the names of deleted files: not where it reads as anybody.
    deleted: Prefixes = Prefixes()

    @property
    def is_void(self) -> bool:
        """Whether it allows nothing at all."""
        return self.anonymous and not self.read

    @property
    def reach(self) -> Reach:
        return Reach(self.sender, self.read.outermost)

    def require_valid(self) -> None:
        if self.is_void:
            raise NotSignedIn("the server needs a token")
        if time.time() >= self.expires:
            raise NotSignedIn("the token has expired")
        if self.revoked():
            what = "access key" if self.key_id else "token's key"
            raise NotSignedIn(f"the {what} has been withdrawn")

    def require(self, allowed: bool, action: str) -> None:
        """Raise unless `allowed`. `action` completes "may not ..."."""
        self.require_valid()
        if allowed:
            return
        if self.anonymous:
            raise NotSignedIn(f"the server needs a token to {action}")
        who = "a peer without a token" if self.expires == math.inf else "the token"
        who = "the access key" if self.key_id else who
        raise AccessDenied(f"{who} may not {action}")

    def require_read(self, name: str) -> None:
        self.require(self.read.cover(name), f"read {name!r}")

    def require_pool(self) -> None:
        self.require(bool(self.write or self.publisher), "use the content pool")

    def require_proxy(self, action: str = "act as a proxy") -> None:
        self.require(
            self.admin and self.read.everything and self.write.everything,
            f"{action}, which takes 'admin', and 'read' and 'write' on everything",
        )

    def require_monitor(self) -> None:
        self.require(
            self.admin or self.monitor,
            "see the status, which takes the claim 'admin' or 'monitor'",
        )

    def require_admin(self, action: str) -> None:
        self.require(self.admin, f"{action}, which takes the claim 'admin'")


#: The grant of every caller on a server that checks no tokens.
EVERYTHING = Grant(ALL, ALL, admin=True, deleted=ALL)
